//! Functions in schema `hrdb` that stand in for those of PostgreSQL's whose value would differ
//! between replicas. They read what the driver sets before each statement, and keep the names, so
//! that result columns keep theirs. For someone who connects to a replica directly they give real
//! values, so that the tables' defaults still work.

use std::collections::BTreeMap;

use super::builtins::RANDOM;
use super::screen::start_of_name;
use crate::native::marks;
use crate::syntax::{Rewrite, Source};
use crate::{Dialect, Environment};

/// Name, result type, and the setting that each reads.
const CLOCKS: [(&str, &str, &str); 9] = [
    ("now", "timestamptz", "transaction_time"),
    ("transaction_timestamp", "timestamptz", "transaction_time"),
    ("statement_timestamp", "timestamptz", "statement_time"),
    ("clock_timestamp", "timestamptz", "statement_time"),
    ("current_timestamp", "timestamptz", "transaction_time"),
    ("current_date", "date", "transaction_time"),
    ("current_time", "timetz", "transaction_time"),
    ("localtimestamp", "timestamp", "transaction_time"),
    ("localtime", "time", "transaction_time"),
];

/// Name, the client's setting that each reads, and what it is without one.
const IDENTITY: [(&str, &str, &str); 6] = [
    ("current_user", "session_authorization", "current_user"),
    ("session_user", "session_authorization", "session_user"),
    ("current_role", "session_authorization", "current_user"),
    ("user", "session_authorization", "current_user"),
    ("current_catalog", "database", "current_catalog"),
    ("current_database", "database", "current_catalog"),
];

const OTHERS: &str = r#"
CREATE OR REPLACE FUNCTION hrdb.current_setting(name text, missing_ok boolean DEFAULT false) RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
DECLARE held jsonb := nullif(pg_catalog.current_setting('hrdb.settings', true), '');
BEGIN
    IF held ? lower(name) THEN RETURN held ->> lower(name); END IF;
    IF held IS NULL OR name NOT LIKE '%.%' THEN RETURN pg_catalog.current_setting(name, missing_ok); END IF;
    IF missing_ok THEN RETURN NULL; END IF;
    RAISE undefined_object USING MESSAGE = format('unrecognized configuration parameter "%s"', name);
END $$

CREATE OR REPLACE FUNCTION hrdb.draw(key text) RETURNS text LANGUAGE sql STABLE PARALLEL SAFE AS $$
SELECT encode(sha256(convert_to(concat(pg_catalog.current_setting('hrdb.seed', true), key), 'UTF8')), 'hex') $$

CREATE OR REPLACE FUNCTION hrdb.draw() RETURNS text LANGUAGE sql AS $$
SELECT hrdb.draw(CASE WHEN pg_catalog.current_setting('hrdb.seed', true) IS NULL THEN pg_catalog.gen_random_uuid()::text
    ELSE set_config('hrdb.draws', (pg_catalog.current_setting('hrdb.draws')::bigint + 1)::text, true) END) $$

CREATE OR REPLACE FUNCTION hrdb.fingerprint(anyelement) RETURNS bytea LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN RETURN pg_catalog.sha256(pg_catalog.convert_to($1::text, 'UTF8')); END $$

CREATE OR REPLACE FUNCTION hrdb.put_in_order(root regclass) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog AS $$
DECLARE t record;
BEGIN
    FOR t IN
        WITH RECURSIVE tree (id) AS (SELECT root::oid UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = id)
        SELECT c.oid::regclass AS name, c.relname, c.relnamespace::regnamespace AS schema,
            (SELECT x.relname FROM pg_index JOIN pg_class x ON x.oid = indexrelid WHERE indrelid = c.oid AND indisprimary) AS key,
            (SELECT x.relname FROM pg_index JOIN pg_class x ON x.oid = indexrelid WHERE indrelid = c.oid AND indisclustered) AS marked
        FROM tree JOIN pg_class c ON c.oid = id WHERE c.relkind = 'r'
    LOOP
        IF t.key IS NULL THEN EXECUTE format('CREATE INDEX hrdb_order ON %s (hrdb.fingerprint(%I.*))', t.name, t.relname); END IF;
        EXECUTE format('CLUSTER %s USING %I', t.name, coalesce(t.key, 'hrdb_order'));
        IF t.key IS NULL THEN EXECUTE format('DROP INDEX %s.hrdb_order', t.schema); END IF;
        EXECUTE format('ALTER TABLE %s %s', t.name, coalesce('CLUSTER ON ' || quote_ident(t.marked), 'SET WITHOUT CLUSTER'));
    END LOOP;
EXCEPTION WHEN object_in_use THEN
    -- The client's own statement fails for the same reason.
    NULL;
END $$

CREATE OR REPLACE FUNCTION hrdb.replace_body(digest text, body text) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog SET check_function_bodies = off AS $$
DECLARE f record; quote text;
BEGIN
    FOR f IN
        SELECT pg_get_functiondef(oid) AS whole, prosrc FROM pg_proc
        WHERE oid >= 16384 AND prokind IN ('f', 'p') AND sha256(convert_to(prosrc, 'UTF8')) = decode(digest, 'hex')
    LOOP
        quote := substring(f.whole FROM '[$][a-z]+[$]\s*$');
        EXECUTE left(f.whole, -length(rtrim(quote, E'\n') || f.prosrc || quote)) || quote_literal(body);
    END LOOP;
END $$

CREATE OR REPLACE FUNCTION hrdb.sequences() RETURNS SETOF text LANGUAGE plpgsql SET search_path = pg_catalog AS $$
DECLARE s record; place record; own bigint; latest bigint;
BEGIN
    BEGIN latest := lastval(); EXCEPTION WHEN object_not_in_prerequisite_state THEN NULL; END;
    FOR s IN
        SELECT q.*, n.nspname, c.relname, (
            SELECT json_build_array(t.relname, a.attname) FROM pg_depend d JOIN pg_class t ON t.oid = d.refobjid
            JOIN pg_attribute a ON a.attrelid = t.oid AND a.attnum = d.refobjsubid
            WHERE d.objid = c.oid AND d.classid = 'pg_class'::regclass AND d.deptype IN ('a', 'i') LIMIT 1) AS owner
        FROM pg_sequence q JOIN pg_class c ON c.oid = q.seqrelid JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relpersistence <> 't'
    LOOP
        EXECUTE format('SELECT last_value AS value, is_called AS is_drawn FROM %s', s.seqrelid::regclass) INTO place;
        own := CASE WHEN place.is_drawn THEN place.value END;
        RETURN NEXT json_build_object('schema', s.nspname, 'name', s.relname, 'start', s.seqstart, 'increment', s.seqincrement,
            'min', s.seqmin, 'max', s.seqmax, 'cycles', s.seqcycle, 'owner', s.owner, 'position', to_json(place),
            'current', own, 'is_latest', coalesce(own = latest, false));
    END LOOP;
END $$"#;

/// The statements that create them.
pub fn functions() -> Vec<String> {
    let function = |signature: String, ty: &str, kind: &str, body: String| {
        format!(
            "CREATE OR REPLACE FUNCTION hrdb.{signature} RETURNS {ty} LANGUAGE sql {kind} AS $$ SELECT {body} $$"
        )
    };
    let stable = |name: &str, ty: &str, body: String| {
        function(format!("\"{name}\"()"), ty, "STABLE PARALLEL SAFE", body)
    };
    let mut all = Vec::from_iter(OTHERS.split("\n\n").map(String::from));
    for (name, ty, setting) in CLOCKS {
        let pinned = format!("pg_catalog.current_setting('hrdb.{setting}', true)::timestamptz");
        all.push(stable(name, ty, format!("coalesce({pinned}, pg_catalog.now())::{ty}")));
    }
    for (name, setting, real) in IDENTITY {
        let held = "nullif(pg_catalog.current_setting('hrdb.settings', true), '')::jsonb";
        all.push(stable(name, "name", format!("coalesce(({held} ->> '{setting}')::name, {real})")));
    }
    for name in RANDOM {
        for (parameter, key, kind) in [("", "", "VOLATILE"), ("text", "$1", "STABLE PARALLEL SAFE")]
        {
            let (ty, body) = match name {
                "random" => (
                    "float8",
                    format!(
                        "('x' || left(hrdb.draw({key}), 13))::bit(52)::bigint / 4503599627370496::float8"
                    ),
                ),
                _ => (
                    "uuid",
                    format!(
                        "overlay(overlay(left(hrdb.draw({key}), 32) PLACING '4' FROM 13) PLACING '8' FROM 17)::uuid"
                    ),
                ),
            };
            all.push(function(format!("{name}({parameter})"), ty, kind, body));
        }
    }
    all
}

fn is_keyword(name: &str) -> bool {
    let is_pinned = CLOCKS.iter().chain(&IDENTITY).any(|function| function.0 == name);
    is_pinned
        && name != "current_database"
        && ["current_", "local", "session_", "user"].iter().any(|start| name.starts_with(start))
}

/// The values of those functions in the statement that name the client's user or database.
pub(crate) fn identity(
    source: &Source,
    environment: &Environment,
) -> BTreeMap<&'static str, String> {
    let is_used = |name: &str| source.dialect == Dialect::Postgres && source.mentions(name);
    let value = |setting: &str| {
        let mut visible: BTreeMap<String, String> =
            serde_json::from_str(&environment.visible).ok()?;
        visible.remove(setting)
    };
    let used = IDENTITY.iter().filter(|function| is_used(function.0));
    used.filter_map(|(name, setting, _)| Some((*name, value(setting)?))).collect()
}

pub(super) fn tells_of_client(source: &Source, at: usize) -> bool {
    let name = source.name(at).unwrap_or_default();
    (name == "current_setting" || IDENTITY.iter().any(|function| function.0 == name))
        && source.is_keyword(at)
}

/// `alone` says that it is a query on the catalogs, which has to use the replica's own names for its user
/// and its database.
pub(super) fn pin(rewrite: &mut Rewrite, alone: bool) {
    let source = rewrite.source;
    for (at, name) in source.names() {
        let clock = CLOCKS.iter().find(|function| function.0 == name);
        let is_identity = !alone && IDENTITY.iter().any(|function| function.0 == name);
        let function = format!("hrdb.\"{name}\"");
        if name == "age" && !alone && source.is_call(at) && source.items(at + 2, &[]).len() == 1 {
            rewrite.insert(at + 2, "hrdb.\"current_date\"(),");
        } else if !is_keyword(&name) {
            let is_pinned = clock.is_some()
                || is_identity
                || RANDOM.contains(&&*name)
                || name == "current_setting";
            let start = if source.reads(at.wrapping_sub(2), "public .") {
                at - 2
            } else {
                start_of_name(source, at)
            };
            if is_pinned && source.is_call(at) {
                rewrite.replace(start..at + 1, function);
            }
        } else if source.is_keyword(at)
            && (clock.is_some()
                || is_identity && !source.is_any(at.wrapping_sub(1), &["to", "authorization"]))
        {
            let precision =
                clock.filter(|_| source.is(at + 1, "(")).map(|(_, ty, _)| format!("::{ty}"));
            rewrite.replace(at..at + 1, format!("{function}(){}", precision.unwrap_or_default()));
        }
    }
}

pub(super) fn unpin(definition: &str) -> String {
    let text = marks::unmark(definition, ["", ""]);
    let (mut plain, mut rest) = (String::new(), text.as_str());
    while let Some((head, call)) = rest.split_once("hrdb.")
        && let Some((name, arguments)) = call.split_once('(')
    {
        let name = name.trim_matches('"');
        let is_ours = CLOCKS.iter().chain(&IDENTITY).any(|function| function.0 == name)
            || RANDOM.contains(&name);
        plain += head;
        rest = if name == "current_setting" {
            plain += "current_setting(";
            arguments
        } else if is_ours {
            plain += &if is_keyword(name) { name.to_uppercase() } else { format!("{name}()") };
            let mut depth = 1;
            let closes = |c: char| {
                depth += i32::from(c == '(') - i32::from(c == ')');
                depth == 0
            };
            arguments.split_once(closes).map_or("", |(_, after)| after)
        } else {
            plain += "hrdb.";
            call
        };
    }
    plain + rest
}
