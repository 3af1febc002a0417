//! A MariaDB database's schema, as statements.

use anyhow::{Context, Result};
use hrdb_translators::mysql::{SQL_MODE, quote, quote_name};

use super::planning::{Statement, Usage};
use crate::repair::Reader;

const TABLES: &str =
    "SELECT table_name, table_type FROM information_schema.tables WHERE table_schema = DATABASE()
    AND table_name NOT IN ('hrdb_log', 'hrdb_meta', 'hrdb_progress', 'hrdb_outcome')
    ORDER BY table_type <> 'SEQUENCE', table_name";
/// The clock needs no edit: it is set for each statement.
const DRAWING_DEFAULTS: &str = "SELECT table_name, column_name, column_default FROM information_schema.columns
    WHERE table_schema = DATABASE() AND LEFT(column_default, 1) <> CHAR(39) AND column_default RLIKE 'uuid|rand|nextval|sysdate'
    AND table_name IN (SELECT table_name FROM information_schema.tables WHERE table_schema = DATABASE() AND table_type = 'BASE TABLE')";
const ROUTINES: &str = "SELECT routine_type, routine_name FROM information_schema.routines
    WHERE routine_schema = DATABASE() ORDER BY created, routine_name";
const TRIGGERS: &str = "SELECT 'TRIGGER', trigger_name FROM information_schema.triggers
    WHERE trigger_schema = DATABASE() ORDER BY action_order, trigger_name";
const EVENTS: &str =
    "SELECT event_name FROM information_schema.events WHERE event_schema = DATABASE()";

struct Dump<'r> {
    source: &'r mut Reader,
    /// The source's own name for its database, which other replicas do not share.
    qualifier: String,
    statements: Vec<Statement>,
}

pub(super) async fn statements(source: &mut Reader, is_mixed: bool) -> Result<Vec<Statement>> {
    let database = source.ask("SELECT DATABASE()").await?.concat().concat();
    let mut dump = Dump { source, qualifier: quote_name(&database) + ".", statements: Vec::new() };
    let (mut keys, mut views) = (Vec::new(), Vec::new());
    for [name, kind] in dump.list(TABLES).await? {
        match &*kind {
            "VIEW" => views.push((name.clone(), dump.show("VIEW", &name).await?.swap_remove(1))),
            "SEQUENCE" => dump.sequence(&name).await?,
            _ => keys.extend(dump.table(&name, is_mixed).await?),
        }
    }
    dump.statements.append(&mut keys);
    for [table, column, value] in dump.list(DRAWING_DEFAULTS).await? {
        let (quoted, column) = (quote_name(&table), quote_name(&column));
        let sql = format!("ALTER TABLE {quoted} ALTER COLUMN {column} SET DEFAULT ({value})");
        dump.push(format!("table {table}"), &sql, Usage::Again);
    }
    dump.programs(ROUTINES).await?;
    // A view comes after those that it names.
    while !views.is_empty() {
        let names = |sql: &str, other: &str| {
            sql.split_once(" AS ").is_some_and(|(_, query)| query.contains(&quote_name(other)))
        };
        let is_ready = |(own, sql): &(String, String)| {
            views.iter().all(|(other, _)| other == own || !names(sql, other))
        };
        let (name, sql) = views.remove(views.iter().position(is_ready).unwrap_or(0));
        dump.push(format!("view {name}"), &replacing_view(&sql), Usage::Again);
    }
    dump.programs(TRIGGERS).await?;
    for [name] in dump.list(EVENTS).await? {
        dump.push(format!("event {name}"), "events are not supported", Usage::Refused);
    }
    Ok(dump.statements)
}

/// Without the clauses that say nothing, or name the source's account.
fn replacing_view(sql: &str) -> String {
    let (clauses, rest) = sql.split_once(" VIEW `").unwrap_or_default();
    let kept =
        ["ALGORITHM=MERGE ", "ALGORITHM=TEMPTABLE "].into_iter().filter(|it| clauses.contains(it));
    format!("CREATE OR REPLACE {}VIEW `{rest}", String::from_iter(kept))
}

impl Dump<'_> {
    fn push(&mut self, object: String, sql: &str, usage: Usage) {
        // MariaDB names the database only there. Elsewhere the same text could name a table.
        let unqualify = |sql: String, call: &str| {
            sql.replace(&format!("{call}({}", self.qualifier), &format!("{call}("))
        };
        let sql = ["nextval", "lastval", "setval"].into_iter().fold(sql.into(), unqualify);
        self.statements.push(Statement { object, sql, usage });
    }

    async fn list<const N: usize>(&mut self, sql: &str) -> Result<Vec<[String; N]>> {
        Ok(self.source.ask(sql).await?.into_iter().filter_map(|row| row.try_into().ok()).collect())
    }

    async fn show(&mut self, kind: &str, name: &str) -> Result<Vec<String>> {
        let row = self.source.ask(&format!("SHOW CREATE {kind} {}", quote_name(name))).await?.pop();
        row.filter(|row| row.len() >= 2).with_context(|| format!("{kind} {name} cannot be read"))
    }

    /// Returns its foreign keys, which have to wait for the other tables.
    async fn table(&mut self, name: &str, is_mixed: bool) -> Result<Vec<Statement>> {
        let (object, sql) =
            (format!("table {name}"), self.show("TABLE", name).await?.swap_remove(1));
        let sql = if is_mixed { self.with_usual_default(name, sql).await? } else { sql };
        let is_key =
            |line: &&str| line.starts_with("  CONSTRAINT `") && line.contains("` FOREIGN KEY (`");
        let (keys, rest): (Vec<&str>, Vec<&str>) = sql.lines().partition(is_key);
        self.push(object.clone(), &rest.join("\n").replace(",\n)", "\n)"), Usage::Covered);
        let add = |key: &&str| {
            format!("ALTER TABLE {} ADD {}", quote_name(name), key.trim().trim_end_matches(','))
        };
        Ok(keys
            .iter()
            .map(add)
            .map(|sql| Statement { object: object.clone(), sql, usage: Usage::Once })
            .collect())
    }

    /// Other vendors follow a table only if the columns that are added to it get the usual collation.
    /// Those that it has keep their own.
    async fn with_usual_default(&mut self, name: &str, mut sql: String) -> Result<String> {
        const USUAL: &str = "DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_general_ci";
        let rest = sql
            .rfind("\n) ")
            .and_then(|end| Some(&sql[end..][sql[end..].find("DEFAULT CHARSET=")?..]));
        let words = rest.unwrap_or(USUAL).split(' ');
        let default = Vec::from_iter(words.take_while(|word| {
            ["DEFAULT", "CHARSET=", "COLLATE="].iter().any(|it| word.starts_with(it))
        }))
        .join(" ");
        if USUAL.starts_with(&default) {
            return Ok(sql);
        }
        let texts = format!(
            "SELECT column_name, column_type, collation_name FROM information_schema.columns
             WHERE table_schema = DATABASE() AND table_name = {} AND collation_name IS NOT NULL",
            quote(name)
        );
        for [column, ty, collation] in self.list(&texts).await? {
            let start = format!("\n  {} {ty}", quote_name(&column));
            if ![" CHARACTER SET ", " COLLATE "]
                .iter()
                .any(|own| sql.contains(&format!("{start}{own}")))
            {
                sql = sql.replacen(&start, &format!("{start} COLLATE {collation}"), 1);
            }
        }
        self.push(
            format!("table {name}"),
            &format!("ALTER TABLE {} {USUAL}", quote_name(name)),
            Usage::Adjusts,
        );
        Ok(sql.replacen(&default, USUAL, 1))
    }

    async fn sequence(&mut self, name: &str) -> Result<()> {
        let (object, quoted) = (format!("sequence {name}"), quote_name(name));
        let create = self.show("SEQUENCE", name).await?.swap_remove(1);
        self.push(object.clone(), &create, Usage::Covered);
        for [next] in self.list(&format!("SELECT next_not_cached_value FROM {quoted}")).await? {
            self.push(
                object.clone(),
                &format!("SELECT SETVAL({quoted}, {next}, 0)"),
                Usage::Covered,
            );
        }
        Ok(())
    }

    /// Each under the settings with which it was made.
    async fn programs(&mut self, list: &str) -> Result<()> {
        for [kind, name] in self.list(list).await? {
            let (object, shown) =
                (format!("{} {name}", kind.to_lowercase()), self.show(&kind, &name).await?);
            let [_, mode, sql, ..] = &shown[..] else { anyhow::bail!("{object} cannot be read") };
            let sql = match sql.get(.."CREATE OR REPLACE".len()) {
                Some(start) if start.eq_ignore_ascii_case("CREATE OR REPLACE") => sql.clone(),
                _ => sql.replacen("CREATE", "CREATE OR REPLACE", 1),
            };
            self.push(object.clone(), &format!("SET sql_mode = {}", quote(mode)), Usage::Once);
            self.push(object.clone(), &sql, Usage::Again);
            self.push(object, &format!("SET sql_mode = '{SQL_MODE}'"), Usage::Once);
        }
        Ok(())
    }
}
