//! What the shepherd knows of PostgreSQL's own functions. Any that is not named here computes its
//! result from its arguments alone.

pub(crate) const RANDOM: [&str; 3] = ["random", "gen_random_uuid", "uuid_generate_v4"];

/// Gives a new value each time, and is pinned.
pub fn draws(name: &str) -> bool {
    RANDOM.contains(&name) || listed("nextval currval lastval setval", name)
}

/// Whether the shepherd holds this setting for each client, so that all replicas show the same.
pub(super) fn is_clients_setting(name: &str) -> bool {
    name.contains('.')
        || listed(
            "application_name timezone search_path datestyle intervalstyle",
            &name.to_lowercase(),
        )
}

pub(crate) fn why_volatile(name: &str) -> Option<&'static str> {
    match name {
        _ if name.contains("advisory") => {
            Some("an advisory lock would live on one replica's connection")
        }
        _ if name.starts_with("lo_") => {
            Some("large objects have other numbers on each replica; use bytea")
        }
        "set_config" => Some("here it could not be followed; call it in a SELECT with no FROM"),
        "pg_notify" => Some("its events would live on one replica's connection"),
        _ => None,
    }
}

/// Changes something, runs SQL that we cannot see, or gives a new value each time.
pub fn is_volatile(name: &str) -> bool {
    const NAMES: &str = "random_normal setseed gen_random_bytes gen_salt timeofday set_config ts_stat ts_rewrite loread lowrite currtid2 current_query amvalidate \
        brin_summarize_new_values brin_summarize_range brin_desummarize_range gin_clean_pending_list uuidv4 uuidv7 \
        array_sample array_shuffle";
    const PREFIXES: [&str; 9] = [
        "pgp_sym_encrypt",
        "pgp_pub_encrypt",
        "set_limit",
        "lo_",
        "uuid_generate_",
        "dblink",
        "txid_",
        "binary_upgrade_",
        "plpgsql_",
    ];
    listed(NAMES, name)
        || PREFIXES.iter().any(|prefix| name.starts_with(prefix)) && !RANDOM.contains(&name)
        || name.contains("_to_xml")
        || name.starts_with("pg_") && !inspects_server(name)
}

/// Changes nothing, but tells of the server that it runs on.
pub fn inspects_server(name: &str) -> bool {
    const NAMES: &str = "version pg_sequence_last_value pg_tablespace_databases pg_jit_available current_schema current_schemas current_setting getpgusername \
        inet_client_addr inet_client_port inet_server_addr inet_server_port format_type obj_description col_description \
        shobj_description oidvectortypes row_security_active mxid_age pg_typeof pg_size_pretty pg_sleep pg_backend_pid \
        pg_encoding_to_char pg_char_to_encoding pg_client_encoding pg_is_in_recovery pg_options_to_table pg_has_role \
        pg_postmaster_start_time pg_describe_object pg_identify_object pg_tablespace_location pg_my_temp_schema \
        pg_is_other_temp_schema pg_collation_for";
    const PREFIXES: [&str; 6] =
        ["pg_get_", "pg_partition_", "pg_relation_", "pg_column_", "pg_index", "to_reg"];
    listed(NAMES, name)
        || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        || name.starts_with("pg_") && (name.ends_with("_is_visible") || name.ends_with("_size"))
        || name.starts_with("has_") && name.ends_with("_privilege")
}

/// A keyword or type whose value belongs to one server.
pub(crate) fn is_server_word(word: &str) -> bool {
    const WORDS: &str = "current_schema regclass regtype \
        regproc regprocedure regnamespace regrole";
    listed(WORDS, word)
}

pub fn is_aggregate(name: &str) -> bool {
    const OTHERS: &str = "count min max bool_and bool_or every bit_and bit_or bit_xor range_agg range_intersect_agg \
        mode percentile_cont percentile_disc rank dense_rank percent_rank cume_dist";
    listed(OTHERS, name) || accumulates(name) || collects(name)
}

/// An aggregate whose rounding, on floats, depends on the order of its rows.
pub(crate) fn accumulates(name: &str) -> bool {
    listed("sum avg corr variance", name)
        || ["stddev", "var_", "covar_", "regr_"].iter().any(|prefix| name.starts_with(prefix))
}

/// An aggregate whose result shows the order of its rows.
pub(crate) fn collects(name: &str) -> bool {
    listed("string_agg array_agg xmlagg any_value", name)
        || name.starts_with("json") && name.contains("agg")
}

fn listed(list: &str, name: &str) -> bool {
    list.split_ascii_whitespace().any(|entry| entry == name)
}

/// In a select list, it makes several rows of one.
pub(crate) fn returns_set(name: &str) -> bool {
    const PARTS: [&str; 6] =
        ["_array_elements", "_each", "_object_keys", "_recordset", "_to_table", "generate_s"];
    listed("unnest regexp_matches jsonb_path_query", name)
        || PARTS.iter().any(|part| name.contains(part))
}
