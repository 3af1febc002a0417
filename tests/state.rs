//! What a connection holds follows it across the replicas' pools, and reaches no other client.

use crate::fixture::*;

const POOL_OF_TWO: &str = "[limits]\nreplica_connections = 2";

#[tokio::test]
async fn settings_reach_no_other_client_and_are_replayed_with_their_commits() {
    let mut cluster = Cluster::start_with(&[Postgres; 3], POOL_OF_TWO);
    cluster.psql("CREATE SCHEMA mine; CREATE TABLE mine.t (s text); CREATE TABLE t (s text)");
    const PUT: &str = "INSERT INTO t VALUES (concat_ws(' ', current_setting('app.who', true), date '2024-02-01', current_user))";
    let mut special =
        Session::open(&format!("{}?options=-c%20search_path%3Dmine", cluster.url)).await;
    let mut plain = cluster.session().await;
    special.run("SET app.who = 'me'; SET DateStyle = 'SQL, DMY'").await.unwrap();
    for _ in 0..3 {
        special.run(PUT).await.unwrap();
        plain.run(PUT).await.unwrap();
    }
    cluster.settled();
    cluster.kill();
    cluster
        .directly(2, "DELETE FROM mine.t; DELETE FROM t; DELETE FROM hrdb.log WHERE barrier > 2")
        .await;
    cluster.serve();
    assert_eq!(cluster.on_every_replica("SELECT s FROM mine.t").await, [["me 01/02/2024 app"]; 3]);
    assert_eq!(cluster.on_every_replica("SELECT s FROM t").await, [["2024-02-01 app"]; 3]);
}

#[tokio::test]
async fn variables_reach_no_other_client() {
    let cluster = Cluster::start_in(Dialect::Mysql, &[Mariadb; 3], POOL_OF_TWO);
    cluster.script("CREATE TABLE t (s char(2)); CREATE PROCEDURE p(OUT n int) SET n = 7");
    let (mut lenient, mut strict) = (cluster.session().await, cluster.session().await);
    lenient.run("SET sql_mode = ''; CALL p(@n)").await.unwrap();
    for _ in 0..3 {
        lenient.run("INSERT INTO t VALUES (concat(@n, 'long'))").await.unwrap();
        assert_eq!(strict.run("INSERT INTO t VALUES ('long')").await, Err("22001".into()));
        assert_eq!(strict.run("SELECT @n").await.unwrap(), ["NULL"]);
    }
    assert_eq!(cluster.on_every_replica("SELECT s FROM t").await, [["7l"]; 3]);
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn a_timeout_takes_back_one_statement() {
    let cluster = Cluster::start(&[Postgres; 3]);
    cluster.psql("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)");
    let (mut holder, mut waiter) = (cluster.session().await, cluster.session().await);
    holder.run("BEGIN; SELECT id FROM t WHERE id = 1 FOR UPDATE").await.unwrap();
    waiter.run("BEGIN; INSERT INTO t VALUES (2); SAVEPOINT s").await.unwrap();
    for (sql, code) in [
        ("SET lock_timeout = 10; DELETE FROM t WHERE id = 1", "55P03"),
        ("SELECT id FROM t WHERE id = 1 FOR UPDATE NOWAIT", "55P03"),
        (
            "SET statement_timeout = '50ms'; INSERT INTO t VALUES (3 + length(pg_sleep(600)::text))",
            "57014",
        ),
    ] {
        assert_eq!(waiter.run(sql).await, Err(code.into()), "{sql}");
        waiter.run("ROLLBACK TO s").await.unwrap();
    }
    holder.run("COMMIT").await.unwrap();
    waiter.run("COMMIT").await.unwrap();
    assert_eq!(cluster.on_every_replica("SELECT id FROM t").await, [["1"], ["2"]]);
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn kill_ends_a_statement_or_a_connection_and_lock_tables_keeps_others_out() {
    let cluster = Cluster::mysql(&[Mariadb; 3]);
    cluster.script("CREATE TABLE t (n int)");
    let (mut first, mut second) = (cluster.session().await, cluster.session().await);
    let id = second.run("SELECT CONNECTION_ID()").await.unwrap().remove(0);
    let mut interrupt = async |first: &mut Session, sql: &str| {
        let killing = async {
            loop {
                first.run(&format!("KILL QUERY {id}")).await.unwrap();
            }
        };
        // The killer's last reply must be read, so it gets a connection that nobody uses again.
        tokio::select! {
            ran = second.run(sql) => assert_eq!(ran, Err("70100".into()), "{sql}"),
            () = killing => {}
        }
    };
    interrupt(&mut cluster.session().await, "SELECT SLEEP(600)").await;
    first.run("LOCK TABLES t WRITE; INSERT INTO t VALUES (1)").await.unwrap();
    assert_eq!(cluster.on_every_replica("SELECT n FROM t").await, [["1"]]);
    interrupt(&mut cluster.session().await, "SELECT n FROM t").await;
    first.run("UNLOCK TABLES").await.unwrap();
    second.run("BEGIN; DELETE FROM t").await.unwrap();
    first.run(&format!("KILL {id}")).await.unwrap();
    assert_eq!(first.run("SELECT n FROM t").await.unwrap(), ["1"]);
    assert_eq!(second.run("COMMIT").await, Err("lost".into()));
    cluster.assert_no_disagreement();
}

#[test]
fn a_result_too_large_for_memory_comes_whole() {
    let cluster = Cluster::start(&[Postgres; 3]);
    let copied = cluster
        .psql("COPY (SELECT n, repeat('x', 1000) FROM generate_series(1, 10000) n) TO STDOUT");
    assert!(copied.lines().eq((1..=10_000).map(|n| format!("{n}\t{}", "x".repeat(1000)))));
}

#[test]
fn metadata_shows_the_clients_names_and_none_of_the_bookkeeping() {
    let cluster = Cluster::start(&EACH_PRIMARY[1]);
    let shown = cluster.psql("CREATE TABLE t (n int);\n\\l\n\\dt\n\\dt *.*\n\\di *.*\n\\df *.now
        SELECT current_database(), current_user;
        SELECT table_catalog, table_name FROM information_schema.columns WHERE table_catalog = 'app' AND table_schema !~ '^(pg|inf)';");
    assert!(
        shown.starts_with("app|app|UTF8|")
            && shown.contains("\npublic|t|table|app\n")
            && !shown.contains("hrdb"),
        "{shown}"
    );
    assert!(shown.ends_with("\napp|app\napp|t"), "{shown}");
}

#[test]
fn no_spelling_reaches_the_bookkeeping() {
    let cluster = Cluster::start(&[Postgres; 3]);
    for sql in [
        "SELECT * FROM HrDb /**/ . log",
        "SELECT * FROM U&\"\\0068rdb\".log",
        "SET search_path = public, \"hrdb\"",
        "SELECT set_config('search_path', 'hr' || 'db', false)",
        "SELECT set_config('hrdb.seed', '', false)",
        "CREATE FUNCTION f() RETURNS bigint LANGUAGE sql SET search_path = 'hrdb' AS 'SELECT count(*) FROM log'",
        "DO $$ BEGIN DELETE FROM hrdb.meta; END $$",
        "COPY hrdb.log TO STDOUT",
        "BEGIN; LOCK hrdb.log",
        "SELECT table_to_xml('hrdb.meta', true, true, '')",
    ] {
        assert!(["ERROR 42501", "ERROR 0A000"].contains(&cluster.psql(sql).as_str()), "{sql}");
    }
    let cluster = Cluster::mysql(&[Mariadb; 3]);
    for sql in [
        "SELECT * FROM `HRDB_log`",
        "DELETE FROM /*!hrdb_log*/",
        "EXECUTE IMMEDIATE concat('TRUNCATE hrdb', '_log')",
        "OPTIMIZE TABLE hrdb_log",
    ] {
        assert_eq!(cluster.script(sql), "ERROR 1142", "{sql}");
    }
}

#[tokio::test]
async fn a_routine_sets_only_its_own_variables() {
    let cluster = Cluster::mysql(&[Mariadb; 3]);
    let mut client = cluster.session().await;
    client.run("CREATE TABLE t (n int)").await.unwrap();
    for body in [
        "SET SESSION sql_mode = ''",
        "SET foreign_key_checks = 0",
        "SET n = 1, time_zone = '+02:00'",
        "SET NAMES latin1",
        "BEGIN UPDATE t SET n = 1; IF n THEN SET TRANSACTION READ ONLY; END IF; END",
        "BEGIN BEGIN DECLARE sql_mode int; END; SET sql_mode = ''; END",
        "BEGIN DECLARE EXIT HANDLER FOR SQLEXCEPTION SET unique_checks = 0; END",
    ] {
        let script = format!("DELIMITER //\nCREATE PROCEDURE p(n int) {body}");
        assert_eq!(cluster.script(&script), "ERROR 1235", "{body}");
    }
    let own = "CREATE PROCEDURE p(INOUT n int) BEGIN DECLARE a, b char(5) CHARACTER SET utf8mb4;
        IF n THEN SET a = 'x', b = 'y'; END IF; INSERT INTO t SET n = 1 ON DUPLICATE KEY UPDATE n = 2; SET n = length(concat(a, b));
        IF n > 5 THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'long'; END IF; END";
    client.run(own).await.unwrap();
    assert_eq!(cluster.script("SET @n = 1; CALL p(@n); SELECT @n"), "2");
}

#[tokio::test]
async fn a_prepared_statement_is_given_all_the_digits_of_a_float() {
    use mysql_async::prelude::Queryable;
    for engines in [[Mariadb; 3], MIXED] {
        let cluster = Cluster::mysql(&engines);
        cluster.script(
            "CREATE TABLE t (id int PRIMARY KEY, f float); INSERT INTO t VALUES (1, 1234567.875)",
        );
        let mut conn = connect_mysql(&cluster.url).await;
        for list in ["id, f", "*", "x.*", "x.id AS n, x.f AS g"] {
            let row = conn
                .exec_first::<mysql_async::Row, _, _>(
                    format!("SELECT {list} FROM t x WHERE id = ?"),
                    (1,),
                )
                .await;
            assert_eq!(row.unwrap().unwrap()[1], mysql_async::Value::Float(1_234_567.9), "{list}");
        }
        cluster.assert_no_disagreement();
    }
}

#[tokio::test]
async fn with_no_postgres_the_shepherd_names_the_client_and_refuses_the_catalogs() {
    let cluster = Cluster::start(&[Sqlite]);
    let script = "CREATE TABLE t (s text); INSERT INTO t VALUES (current_user);
        SELECT current_database(), current_catalog, session_user, current_role, user, s FROM t;
        SELECT pg_catalog.current_database() || '/' || current_user";
    assert_eq!(cluster.psql(script), "app|app|app|app|app|app\napp/app");
    let client = cluster.connect().await;
    for sql in ["SELECT relname FROM pg_class", "SELECT 1 FROM information_schema.tables"] {
        let error = client.batch_execute(sql).await.unwrap_err();
        let error = error.as_db_error().unwrap();
        assert!(error.code().code() == "0A000" && error.message().contains("catalogs"), "{error}");
    }
}
