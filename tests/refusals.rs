//! What cannot be run alike is refused by name, before it runs anywhere.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use hrdb_translators::{
    Context, Counters, Dealer, Environment, Hand, Moment, Planner, Source, Target, builtins,
};

use crate::fixture::*;

const SCHEMA: &str = "CREATE TABLE t (id int PRIMARY KEY, s text UNIQUE, at timestamp); INSERT INTO t VALUES (1, 'a', NULL), (2, 'b', NULL)";

async fn assert_refused(engines: &[Engine], statements: &[(&str, &str)]) {
    let cluster = Cluster::start(engines);
    cluster.psql(SCHEMA);
    let (client, before) = (cluster.connect().await, cluster.settled().barrier);
    for (sql, named) in statements {
        let error = client.batch_execute(sql).await.expect_err(sql);
        let error = error.as_db_error().unwrap();
        assert!(
            error.code().code() == "0A000" && error.message().contains(named),
            "{sql}: {error}"
        );
    }
    assert_eq!(cluster.settled().barrier, before);
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn what_would_differ_between_replicas_of_one_vendor() {
    let statements = [
        ("INSERT INTO t VALUES (3, pg_catalog.\"timeofday\"())", "timeofday()"),
        ("UPDATE t SET s = 'x' WHERE CURRENT OF c", "WHERE CURRENT OF"),
        ("CREATE FUNCTION f() RETURNS refcursor LANGUAGE plpgsql AS 'BEGIN END'", "refcursor"),
        (
            "INSERT INTO t (id, at) VALUES (3, 'today') ON CONFLICT (id) DO UPDATE SET s = (SELECT min(s) OVER () FROM t LIMIT 1)",
            "today",
        ),
        ("SELECT rank() OVER () FROM t WHERE at IN ('today')", "today"),
        ("SELECT rank() OVER (), 'today'::text::date FROM t", "today"),
        ("SELECT rank() OVER (), CASE WHEN id = 1 THEN 'today' ELSE at END FROM t", "today"),
        ("CREATE TEMP TABLE u (n int)", "temporary"),
        ("UPDATE t SET at = ' NOW '", "NOW"),
        ("CREATE TABLE u (d date DEFAULT 'today')", "today"),
        ("UPDATE t SET s = version() WHERE id = 1", "version"),
        ("INSERT INTO t SELECT oid::int FROM pg_class", "pg_class"),
        ("DELETE FROM t WHERE ctid = '(0,1)'", "ctid"),
        ("UPDATE t SET s = random() FROM t o", "joined tables"),
        ("SELECT last_value(s) OVER (ORDER BY at) FROM t", "last_value()"),
        ("SELECT id FROM t TABLESAMPLE SYSTEM (50)", "TABLESAMPLE"),
        ("DO $$ BEGIN EXECUTE 'DROP TABLE t'; END $$", "EXECUTE"),
        ("CREATE FUNCTION f() RETURNS void LANGUAGE sql AS 'SELECT setseed(0)'", "setseed()"),
        ("CREATE EXTENSION dblink", "extension"),
        ("SELECT pg_advisory_lock(1)", "advisory lock"),
        ("SELECT lo_create(0)", "large objects"),
        ("PREPARE TRANSACTION 'x'", "two-phase commit"),
        ("LISTEN news", "LISTEN"),
        ("GRANT ALL ON t TO PUBLIC", "GRANT"),
        ("EXPLAIN ANALYZE DELETE FROM t", "EXPLAIN ANALYZE"),
        ("SET session_replication_role = replica", "session_replication_role"),
        ("COPY t TO '/dev/null'", "COPY"),
    ];
    assert_refused(&[Postgres; 3], &statements).await;
}

#[tokio::test]
async fn what_another_vendor_cannot_compute_exactly() {
    let long_key = format!("INSERT INTO t VALUES (3, '{}')", "k".repeat(3000));
    let statements = [
        ("UPDATE t SET s = md5(s) WHERE id = 1", "\"r1\" (MariaDB) cannot run md5()"),
        ("SELECT s ~ 'a' FROM t", "the operator ~"),
        ("CREATE TABLE u (doc jsonb)", "JSONB"),
        ("CREATE TABLE u (n numeric)", "numeric(p, s)"),
        ("CREATE TABLE \"T\" (n int)", "only in case"),
        ("CREATE TABLE hrdb_log (n int)", "reserved"),
        ("CREATE MATERIALIZED VIEW v AS SELECT 1", "materialized view"),
        (
            "CREATE TABLE u (id smallint REFERENCES t ON UPDATE CASCADE)",
            "ON UPDATE CASCADE from integer",
        ),
        ("INSERT INTO t VALUES (3, 'c', 'infinity')", "infinity"),
        ("INSERT INTO t VALUES (1) ON CONFLICT (id) DO UPDATE SET id = 7", "changes the key"),
        (
            "BEGIN; CREATE TABLE u (n int); SELECT id FROM t INTERSECT ALL SELECT n FROM u; ROLLBACK",
            "INTERSECT ALL",
        ),
    ];
    assert_refused(&MIXED, &[&[(long_key.as_str(), "indexed column")], &statements[..]].concat())
        .await;
    let together =
        "BEGIN; CREATE TABLE t (n int); ROLLBACK; CREATE TABLE t (n int); SELECT count(*) FROM t;";
    assert_eq!(Cluster::start(&[Mariadb, Mariadb, Sqlite]).psql(together), "ERROR 0A000\n0");
}

#[test]
fn valid_mysql_that_is_not_served_is_no_syntax_error() {
    let cluster = Cluster::mysql(&[Mariadb; 3]);
    let served = cluster.script("CREATE TABLE t (n int); ANALYZE LOCAL TABLE t");
    assert_eq!(served, "app.t|analyze|status|OK");
    for sql in [
        "ANALYZE SELECT * FROM t",
        "ANALYZE FORMAT=JSON DELETE FROM t",
        "ANALYZE TABLE t PERSISTENT FOR ALL",
        "CHECK TABLE t",
        "DELIMITER //\nIF 1 THEN DELETE FROM t; END IF",
    ] {
        assert_eq!(cluster.script(sql), "ERROR 1235", "{sql}");
    }
}

#[test]
fn an_unverifiable_read_can_be_answered_with_a_warning() {
    let cluster = Cluster::start_with(&EACH_PRIMARY[1], "unverifiable = \"warn\"");
    cluster.psql(SCHEMA);
    assert_eq!(
        cluster.psql("SELECT s ~ 'a' FROM t WHERE id = 1; UPDATE t SET at = NULL WHERE s ~ 'a'"),
        "WARNING:  01000\nt\nERROR 0A000"
    );
    assert_eq!(cluster.status().unverified, 1);
}

#[test]
fn the_bookkeeping_is_out_of_reach() {
    let cluster = Cluster::start(&[Postgres; 3]);
    assert_eq!(
        cluster.psql("DELETE FROM \"hrdb\" . log; DROP SCHEMA HRDB CASCADE;"),
        "ERROR 42501\nERROR 42501"
    );
    assert_eq!(Cluster::start(&[Sqlite]).psql("DELETE FROM hrdb_log"), "ERROR 42P01");
}

#[test]
fn limits_name_their_setting_and_the_connection_goes_on() {
    let cluster =
        Cluster::start_with(&MIXED, "[limits]\nresult_bytes = 1024\ntransaction_bytes = 20000");
    let insert = format!("INSERT INTO big VALUES ('{}');", "x".repeat(600));
    let script = format!(
        "CREATE TABLE big (s text); {insert}{insert} SELECT s FROM big; BEGIN; {} ROLLBACK; SELECT count(*) FROM big;",
        insert.repeat(20)
    );
    let output = psql(&cluster.url, &["-tq", "-v", "VERBOSITY=terse"], &script);
    assert!(
        output.contains("limits.result_bytes")
            && output.contains("limits.transaction_bytes")
            && output.ends_with("\n2"),
        "{output}"
    );
}

#[test]
fn deep_and_long_expressions_do_not_overflow_the_stack() {
    let cluster = Cluster::start(&MIXED);
    cluster.psql(SCHEMA);
    for count in [40, 190, 395, 50_000] {
        for sql in [
            format!("SELECT id FROM t WHERE id = 1{}", " OR id = 0".repeat(count)),
            format!("SELECT id{} FROM t WHERE id = 1", " + 0".repeat(count)),
            format!("SELECT id{} FROM t WHERE id = 1", " / id".repeat(count)),
            format!("SELECT {}1{}", "(SELECT ".repeat(count), ")".repeat(count)),
            format!(
                "SELECT {}id{} FROM t WHERE id = 1",
                "nullif(".repeat(count),
                ", 0)".repeat(count)
            ),
            format!("SELECT {}1{}", "CASE WHEN true THEN ".repeat(count), " END".repeat(count)),
            format!("SELECT 1{}", " UNION SELECT 1".repeat(count)),
        ] {
            let output = cluster.psql(&sql);
            let is_past_the_limit = count > 500 && output == "ERROR 54001";
            assert!(
                is_past_the_limit || ["1", "ERROR 0A000"].contains(&output.as_str()),
                "{} × {count}: {output}",
                &sql[..40]
            );
        }
    }
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn every_function_that_postgres_calls_volatile_is_known_to_be() {
    const CALLABLE: &str = "SELECT proname::text FROM pg_proc WHERE NOT proargtypes::oid[] && ARRAY['internal'::regtype::oid]
        AND prorettype <> ALL (ARRAY['trigger', 'language_handler']::regtype[]) AND";
    let client = connect(&database(Postgres)).await;
    let names = async |condition: &str| {
        Vec::from_iter(
            client
                .query(&format!("{CALLABLE} {condition}"), &[])
                .await
                .unwrap()
                .iter()
                .map(|row| row.get::<_, String>(0)),
        )
    };
    let is_handled = |name: &String| {
        builtins::is_volatile(name)
            || builtins::inspects_server(name)
            || builtins::draws(name)
            || name == "clock_timestamp"
    };
    assert_eq!(
        Vec::from_iter(
            names("provolatile = 'v'").await.into_iter().filter(|name| !is_handled(name))
        ),
        [""; 0]
    );
    assert_eq!(
        Vec::from_iter(
            names("prokind = 'a'").await.into_iter().filter(|name| !builtins::is_aggregate(name))
        ),
        [""; 0]
    );
}

/// Each statement of the scripts is planned without each of its words in turn, and cut short there.
#[test]
fn a_mangled_statement_is_planned_or_refused_without_a_panic() {
    let postgres = [include_str!("sql/native.sql"), include_str!("sql/native_sessions.sql")];
    let scripts = postgres.map(|script| (Dialect::Postgres, script));
    for (dialect, script) in
        scripts.into_iter().chain([(Dialect::Mysql, include_str!("sql/mysql_native.sql"))])
    {
        let planner = Planner::new(dialect, [Target::Native], Counters::default());
        let (mut catalog, environment, mut planned) = (Arc::default(), Environment::default(), 0);
        for sql in script.lines() {
            let context = Context { catalog: &catalog, environment: &environment };
            let plan = |sql: &str| {
                let source = Source::split(sql, dialect).ok()?.pop()?;
                let plan = std::panic::catch_unwind(AssertUnwindSafe(|| {
                    planner.plan(&source, &[], context)
                }));
                Some((plan.expect(sql).ok()?, source))
            };
            let words = Vec::from_iter(sql.split_inclusive([' ', '(', ')', ',', '.']));
            for at in 0..words.len() {
                let (head, tail) = (words[..at].concat(), words[at + 1..].concat());
                planned += [plan(&head), plan(&(head.clone() + &tail))].iter().flatten().count();
            }
            let dealer = &mut Dealer { counters: &planner.counters, hand: &mut Hand::default() };
            let run = plan(sql).and_then(|(plan, source)| {
                plan.execution(&source, &[], &[], Moment::default(), dealer).ok()
            });
            catalog = run.and_then(|execution| execution.next_catalog).unwrap_or(catalog);
        }
        assert!(planned > 500, "{planned}");
    }
}
