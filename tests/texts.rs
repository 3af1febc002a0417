//! Any text, as a literal or as a name, stays that text on every engine.

use fastrand::Rng;

use crate::fixture::*;
use crate::generator::{assert_none, cases, seeded};

/// What means something to a lexer, a driver or a format string, with `~` between.
const PIECES: &str = "'~''~\"~`~\\~\\\\~\\'~\\n~\\0~;~--~-- ~#~/*~*/~/*!~?~$1~$$~:a~@a~%~_~%s~{~}~[~]~(~)~,~.~ ~\n~\r~\t~\u{1a}~\u{1}\
    ~a~Z~0~é~e\u{301}~ß~İ~’~\u{a0}~\u{feff}~\u{2028}~漢~😀~NULL~select~x'~'); DROP TABLE t; --";

fn text(rng: &mut Rng, most_pieces: usize) -> String {
    let pieces = Vec::from_iter(PIECES.split('~'));
    (0..rng.usize(..=most_pieces)).map(|_| pieces[rng.usize(..pieces.len())]).collect()
}

/// In one of the dialect's spellings.
fn literal(rng: &mut Rng, dialect: Dialect, text: &str) -> String {
    let escaped = text.replace('\\', "\\\\");
    match (dialect, rng.u8(..3)) {
        (Dialect::Postgres, 0) => format!("'{}'", text.replace('\'', "''")),
        (Dialect::Postgres, 1) => format!("E'{}'", escaped.replace('\'', "\\'")),
        (Dialect::Postgres, _) => format!("$q${text}$q$"),
        (Dialect::Mysql, 0) => format!("'{}'", escaped.replace('\'', "''")),
        (Dialect::Mysql, 1) => format!("'{}'", escaped.replace('\'', "\\'").replace('\n', "\\n")),
        (Dialect::Mysql, _) => format!("\"{}\"", escaped.replace('"', "\"\"")),
    }
}

fn quoted(engine: Engine, name: &str) -> String {
    let quote = if engine == Mariadb { "`" } else { "\"" };
    [quote, &name.replace(quote, &quote.repeat(2)), quote].concat()
}

#[tokio::test]
async fn a_literal_stays_its_text() {
    for dialect in [Dialect::Postgres, Dialect::Mysql] {
        let (cluster, rng) = (Cluster::start_in(dialect, &MIXED, ""), &mut seeded());
        let (mut session, mut stored, mut failures) =
            (cluster.session().await, Vec::new(), Vec::new());
        session.run("CREATE TABLE t (id int PRIMARY KEY, v varchar(200))").await.unwrap();
        for id in 0..cases(60) {
            let text = text(rng, 6);
            let sql = literal(rng, dialect, &text);
            let mut steps = vec![
                (format!("INSERT INTO t VALUES ({id}, {sql})"), None),
                (format!("SELECT v FROM t WHERE id = {id} AND v = {sql}"), Some(text.clone())),
                // Here it is written into the SQL, and elsewhere it is a parameter.
                (
                    format!(
                        "SELECT max(id) FROM t WHERE id = {id} GROUP BY v, concat(v, {sql}) HAVING v = {sql}"
                    ),
                    Some(id.to_string()),
                ),
                (format!("SELECT concat({sql}, v) FROM t WHERE id = {id}"), Some(text.repeat(2))),
            ];
            if id % 6 == 0 {
                steps.extend([
                    (
                        format!(
                            "CREATE TABLE d (n int, v varchar(200) DEFAULT {sql} CHECK (v = {sql}))"
                        ),
                        None,
                    ),
                    ("INSERT INTO d (n) VALUES (1)".into(), None),
                    ("SELECT v FROM d".into(), Some(text.clone())),
                    ("DROP TABLE d".into(), None),
                ]);
            }
            for (statement, expected) in steps {
                let found = session.run(&statement).await;
                if found != Ok(Vec::from_iter(expected)) {
                    failures.push(format!("{dialect:?}: {statement:?} gave {found:?}"));
                }
            }
            stored.push(vec![id.to_string(), text]);
        }
        assert_none(&failures);
        cluster.assert_no_disagreement();
        for replica in 0..MIXED.len() {
            assert_eq!(cluster.directly(replica, "SELECT id, v FROM t ORDER BY id").await, stored);
        }
    }
}

#[tokio::test]
async fn a_name_stays_its_text_or_is_refused() {
    for (dialect, refusal) in [(Dialect::Postgres, "0A000"), (Dialect::Mysql, "42000")] {
        let (cluster, rng) = (Cluster::start_in(dialect, &MIXED, ""), &mut seeded());
        let (mut session, mut created, mut failures) = (cluster.session().await, 0, Vec::new());
        for round in 0..cases(25) {
            let names = [(); 3].map(|()| text(rng, 2) + &round.to_string() + &text(rng, 1));
            // The client's own vendor has no such names.
            if names
                .iter()
                .any(|name| name.len() > 60 || dialect == Dialect::Mysql && name.contains('😀'))
            {
                continue;
            }
            let [table, column, alias] =
                names.each_ref().map(|name| quoted(dialect.engine(), name));
            let create = format!("CREATE TABLE {table} (id int PRIMARY KEY, {column} int UNIQUE)");
            match session.run(&create).await {
                Ok(_) => created += 1,
                Err(code) => {
                    failures.extend((code != refusal).then(|| format!("{create:?} gave {code}")));
                    continue;
                }
            }
            let script = format!(
                "INSERT INTO {table} (id, {column}) VALUES (1, 6); UPDATE {table} SET {column} = 7 WHERE {column} = 6"
            );
            let query =
                format!("SELECT {alias}.{column} AS {alias} FROM {table} {alias} ORDER BY 1");
            let found = (session.run(&script).await, session.run(&query).await);
            if found.0.is_err() || found.1 != Ok(vec!["7".into()]) && found.1 != Err(refusal.into())
            {
                failures.push(format!("{script:?}, {query:?} gave {found:?}"));
                continue;
            }
            cluster.assert_no_disagreement();
            for (replica, engine) in MIXED.into_iter().enumerate() {
                let [table, column, _] = names.each_ref().map(|name| quoted(engine, name));
                let rows = cluster
                    .directly(replica, &format!("SELECT {table}.{column} FROM {table}"))
                    .await;
                assert_eq!(rows, [["7"]], "{names:?} on {engine}");
            }
            session.run(&format!("DROP TABLE {table}")).await.unwrap();
        }
        assert_none(&failures);
        assert!(created * 2 > cases(25), "only {created} tables were let through");
    }
}
