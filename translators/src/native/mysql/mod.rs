//! MySQL's statements. The clock needs no edit: the driver pins it with `SET timestamp`.

mod schema;

pub(crate) use self::schema::follow_counters;
pub use self::schema::notes;
use super::{Classified, ORDER_DECIDES, Screen, VARIES};
use crate::catalog::Catalog;
use crate::syntax::{Cursor, Kind, Rewrite, Source};
use crate::{Access, Keys, Result, SqlError, fail};

const QUERIES: [&str; 4] = ["select", "with", "values", "("];
const WRITES: [&str; 6] = ["insert", "replace", "update", "delete", "call", "do"];
const INQUIRIES: [&str; 5] = ["show", "describe", "desc", "explain", "help"];
const REFUSED: &str = "analyze backup binlog cache change check checksum deallocate execute flush get grant handler install kill load \
    lock optimize prepare purge repair reset revoke shutdown signal start stop uninstall xa";
const VOLATILE: &str = "rand uuid uuid_short sys_guid sysdate random_bytes encrypt des_encrypt get_lock release_lock release_all_locks \
    is_free_lock is_used_lock load_file found_rows last_insert_id row_count nextval lastval setval master_pos_wait master_gtid_wait \
    connection_id user current_user session_user system_user current_role version rownum";
const SERVER_SCHEMAS: [&str; 4] = ["information_schema", "performance_schema", "mysql", "sys"];

pub(crate) struct Mysql;

impl Screen for Mysql {
    fn admit(&self, rewrite: &mut Rewrite, catalog: &Catalog) -> Result<bool> {
        let source = rewrite.source;
        if source.names().any(|(_, name)| name.to_lowercase().starts_with("hrdb_")) {
            fail!(NO_PRIVILEGE, "names that start with hrdb_ are the shepherd's own");
        }
        if REFUSED.split_ascii_whitespace().any(|word| source.is(0, word)) {
            let command =
                if source.is(0, "load") { "LOAD DATA" } else { &source.raw(0).to_uppercase() };
            return Err(SqlError::refused(command, "it cannot be run alike on every replica"));
        }
        let is_inquiry = source.is_any(0, &INQUIRIES) && !source.is(1, "analyze")
            || asks_about_server(source, catalog);
        screen_values(source, is_inquiry)?;
        if source.is_ddl() {
            schema::admit(source, catalog)?;
        } else if !is_inquiry && !source.is_any(0, &QUERIES) && !source.is_any(0, &WRITES) {
            return Err(source.syntax_error(0));
        }
        Ok(is_inquiry)
    }

    fn untranslated(&self, _: &mut Rewrite, _: &[usize]) -> Result<()> {
        Ok(())
    }

    fn classify(&self, rewrite: &mut Rewrite, catalog: &Catalog) -> Result<Classified> {
        let source = rewrite.source;
        let access = if is_read(source, catalog) { Access::Read } else { Access::Write };
        screen_order(source, access)?;
        let counter = written_table(source, 0).and_then(|table| catalog.counters.get(&table));
        if counter.is_some()
            && source.level(0).any(|at| source.is(at, "select"))
            && source.find("order by").is_none()
        {
            return Err(SqlError::refused(
                "drawing keys for a SELECT without ORDER BY",
                ORDER_DECIDES,
            ));
        }
        let next_catalog = source.is_ddl().then(|| schema::follow(source, catalog));
        Ok(Classified {
            access,
            next_catalog,
            keys: counter.cloned().map_or(Keys::None, Keys::Open),
        })
    }
}

fn is_read(source: &Source, catalog: &Catalog) -> bool {
    source.is_any(0, &QUERIES)
        && !source.names().any(|(_, name)| catalog.routines.contains(&name.to_lowercase()))
}

fn is_server_schema(source: &Source, at: usize) -> bool {
    source.is(at + 1, ".")
        && source.name(at).is_some_and(|name| SERVER_SCHEMAS.contains(&&*name.to_lowercase()))
}

fn asks_about_server(source: &Source, catalog: &Catalog) -> bool {
    let asks = (0..source.len())
        .any(|at| is_server_schema(source, at) || source.raw(at).starts_with("@@"));
    let is_application = |at: usize| {
        let is_table = |name: &str| catalog.find(name).is_some() || catalog.native.contains(name);
        source.name(at).is_some_and(|name| is_table(&name))
            && !is_server_schema(source, at.wrapping_sub(2).min(source.len()))
    };
    asks && is_read(source, catalog) && !source.relations().into_iter().any(is_application)
}

/// `alone` says that one replica runs the statement, so that it may tell of itself.
fn screen_values(source: &Source, alone: bool) -> Result<()> {
    for at in 0..source.len() {
        let word = source.name(at).unwrap_or_default().to_lowercase();
        let is_call = source.is_call(at)
            && !source.is_any(at.wrapping_sub(1), &["key", "index", "insert", "replace", "ignore"]);
        if is_call && VOLATILE.split_ascii_whitespace().any(|name| name == word)
            || source.reads(at, "value for")
        {
            return Err(SqlError::refused(
                format_args!("{}() here", source.raw(at).to_uppercase()),
                VARIES,
            ));
        }
        let is_shared = source.raw(at).starts_with("@@") || is_server_schema(source, at);
        let is_variable = source.kind(at) == Some(Kind::Variable)
            && !is_shared
            && !source.is(at.wrapping_sub(3), "definer");
        if is_shared && !alone || is_variable {
            return Err(SqlError::refused(
                format_args!("{} in this statement", source.raw(at)),
                VARIES,
            ));
        }
        if source.is(at, "into")
            && (source.is_any(0, &QUERIES) || source.is_any(at + 1, &["outfile", "dumpfile"]))
        {
            return Err(SqlError::refused("SELECT … INTO", "its result would stay on a replica"));
        }
    }
    Ok(())
}

/// Without a tree, tie-breakers cannot be added. A read is trusted to its own ORDER BY.
fn screen_order(source: &Source, access: Access) -> Result<()> {
    let is_ordered = access == Access::Read && source.find("order by").is_some();
    for at in 0..source.len() {
        let collects = source.is_any(at, &["group_concat", "json_arrayagg", "json_objectagg"])
            && source.is(at + 1, "(");
        let joins = |end: usize| {
            source.level(at).take_while(|at| *at < end).any(|at| source.is_any(at, &["join", ","]))
        };
        let construct = if collects && !source.level(at + 2).any(|at| source.reads(at, "order by"))
        {
            format!("{}() without ORDER BY", source.raw(at).to_uppercase())
        } else if at == 0 && source.is(at, "update") && joins(source.until(at, &["set"])) {
            "an UPDATE of joined tables".into()
        } else if !is_ordered
            && (source.is(at, "limit") && source.find("from").or(source.find("update")).is_some()
                || source.reads(at, ") over"))
        {
            "LIMIT or a window function".into()
        } else {
            continue;
        };
        return Err(SqlError::refused(
            format_args!("{construct} in this statement"),
            ORDER_DECIDES,
        ));
    }
    Ok(())
}

/// The table of an INSERT, REPLACE or UPDATE that starts here.
fn written_table(source: &Source, at: usize) -> Option<String> {
    let cursor = &mut Cursor::new(source, at);
    let is_write = cursor.eat_any(&["insert", "replace", "update"]);
    while cursor.eat_any(&["low_priority", "high_priority", "delayed", "ignore", "into"]) {}
    cursor.list(".", Cursor::name).ok().filter(|_| is_write)?.pop()
}
