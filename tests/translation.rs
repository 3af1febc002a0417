//! Upserts, joined writes, views, ALTER TABLE, windows and everyday functions mean on other vendors
//! what they mean on the client's.

use mysql_async::prelude::Queryable;

use crate::applications::plain_database;
use crate::fixture::*;
use crate::mysql::told;
use crate::sql::{assert_same, transcript};
use crate::types::clusters;

/// Every engine answers in turn, and none abstains: a quorum would hide that.
fn assert_all_took_part(cluster: &Cluster) {
    cluster.assert_no_disagreement();
    let status = cluster.status();
    assert!(status.replicas.iter().all(|replica| replica.abstentions == 0), "{status:#?}");
}

fn assert_as_on_postgres(script: &str) {
    let expected = transcript(&database(Postgres), script);
    for (engines, cluster, _directory) in clusters(Dialect::Postgres) {
        assert_same(&expected, &transcript(&cluster.url, script), &engines);
        assert_all_took_part(&cluster);
    }
}

#[test]
fn scripts_give_what_they_give_on_postgres() {
    assert_as_on_postgres(concat!(
        include_str!("sql/postgres-writes.sql"),
        include_str!("sql/postgres-reports.sql")
    ));
}

#[test]
fn changes_of_types_and_views_are_as_on_postgres() {
    assert_as_on_postgres(include_str!("sql/postgres-alter.sql"));
}

#[test]
fn arrays_weeks_and_writes_after_with_are_as_on_postgres() {
    assert_as_on_postgres(include_str!("sql/postgres-queries.sql"));
}

async fn mysql_transcript(options: mysql_async::OptsBuilder, script: &str) -> Vec<String> {
    let (mut conn, mut said) = (mysql_async::Conn::new(options).await.unwrap(), Vec::new());
    for sql in script.split_terminator(";\n") {
        let answer = told(&mut conn, sql, false).await;
        // How many rows ALTER TABLE has copied is each engine's own affair.
        let is_count = sql.trim().starts_with("ALTER") && !answer.starts_with("ERROR");
        said.push(format!("{sql}\n{}", if is_count { "done" } else { &answer }));
    }
    said
}

async fn assert_as_on_mariadb(script: &str) {
    // A MariaDB behind ODBC has no unique key on text, and no division of MySQL's.
    for (index, (engines, cluster, _directory)) in clusters(Dialect::Mysql).take(4).enumerate() {
        let options = |url: &str| mysql_options(url).client_found_rows(index % 2 == 0);
        let expected = mysql_transcript(options(&plain_database(Dialect::Mysql)), script).await;
        assert_same(&expected, &mysql_transcript(options(&cluster.url), script).await, &engines);
        assert_all_took_part(&cluster);
    }
}

#[tokio::test]
async fn scripts_give_what_they_give_on_mariadb() {
    let script =
        concat!(include_str!("sql/mysql-writes.sql"), include_str!("sql/mysql-reports.sql"));
    assert_as_on_mariadb(script).await;
}

#[tokio::test]
async fn keys_checks_and_clauses_of_alter_table_are_as_on_mariadb() {
    assert_as_on_mariadb(include_str!("sql/mysql-alter.sql")).await;
}

#[tokio::test]
async fn aliases_quotients_and_times_are_as_on_mariadb() {
    assert_as_on_mariadb(include_str!("sql/mysql-queries.sql")).await;
}

/// Each line that starts with `!` is refused, and every other succeeds.
fn assert_refusals(dialect: Dialect, script: &str, refusal: &str) {
    let cluster = Cluster::start_in(dialect, &MIXED, "");
    for line in script.lines() {
        match line.strip_prefix("! ") {
            Some(sql) => assert_eq!(cluster.script(sql), refusal, "{sql}"),
            None => assert_eq!(cluster.script(line), "", "{line}"),
        }
    }
    cluster.assert_no_disagreement();
}

#[test]
fn what_cannot_be_made_exact_is_refused() {
    assert_refusals(Dialect::Postgres, include_str!("cases/postgres-inexact.txt"), "ERROR 0A000");
    assert_refusals(Dialect::Mysql, include_str!("cases/mysql-inexact.txt"), "ERROR 1235");
}

#[test]
fn long_lists_make_no_deep_trees() {
    let list = |item: &str| vec![item; 1500].join(", ");
    let (ids, ones) = (list("id"), list("1"));
    for (dialect, refusal) in [(Dialect::Postgres, "ERROR 0A000"), (Dialect::Mysql, "ERROR 1235")] {
        let cluster = Cluster::start_in(dialect, &MIXED, "");
        cluster.script("CREATE TABLE t (id int); INSERT INTO t VALUES (1)");
        let ask =
            |filter: String| cluster.script(&format!("SELECT count(*) FROM t WHERE {filter}"));
        assert_eq!(ask(format!("({ids}) = ({ones})")), "1");
        assert_eq!(ask(format!("({ids}) <> ({ones})")), "0");
        assert_eq!(ask(format!("(id, id) IN ({})", list("(1, 1)"))), "1");
        if dialect == Dialect::Mysql {
            assert_eq!(ask(format!("length(concat({ids})) = 1500")), "1");
        }
        assert_all_took_part(&cluster);
        assert_eq!(ask(format!("({ids}) < ({ones})")), refusal);
    }
}

async fn members(client: &tokio_postgres::Client) -> Vec<Vec<Option<bool>>> {
    const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int, s varchar(9));
        INSERT INTO t VALUES (1, 1, 'a'), (2, NULL, 'a,b'), (3, 11, NULL), (4, -1, 'b'), (5, 5, ''), (6, 6, 'a~;b');
        PREPARE by_text AS DELETE FROM t WHERE id = ANY($1) AND s <> ALL($2)";
    const ASK: &str =
        "SELECT n = ANY($1), n <> ALL($1), s = ANY($2), id = ANY($3::bigint[]) FROM t ORDER BY id";
    client.batch_execute(TABLE).await.unwrap();
    let mut said = Vec::new();
    for (numbers, texts) in [
        (Some(vec![11, -1]), vec!["a,b", "c"]),
        (Some(vec![]), vec![]),
        (None, vec!["", "b", "a"]),
        (Some(vec![1, 6]), vec!["a~;b"]),
    ] {
        let rows = client.query(ASK, &[&numbers, &texts, &vec![2_i64, 1 << 40]]).await.unwrap();
        said.extend(rows.iter().map(|row| (0..4).map(|column| row.get(column)).collect()));
        client.batch_execute(r#"EXECUTE by_text('{ 1,2 }', '{"a,b", x}')"#).await.unwrap();
    }
    said
}

#[tokio::test]
async fn a_parameter_may_be_the_array_of_any() {
    let (plain, connection) =
        tokio_postgres::connect(&database(Postgres), tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    let expected = members(&plain).await;
    for engines in [MIXED, [Sqlite; 3]] {
        let cluster = Cluster::start(&engines);
        assert_eq!(members(&cluster.connect().await).await, expected);
        assert_all_took_part(&cluster);
    }
}

#[tokio::test]
async fn an_update_that_joins_several_rows_with_one_fails_everywhere() {
    const SCHEMA: &str = "CREATE TABLE t (id int, n int); CREATE TABLE u (id int, n int);
        INSERT INTO t VALUES (1, 0); INSERT INTO u VALUES (1, 5), (1, 6);";
    for (dialect, update, error) in [
        (Dialect::Postgres, "UPDATE t SET n = u.n FROM u WHERE u.id = t.id", "ERROR 21000"),
        (Dialect::Mysql, "UPDATE t JOIN u ON u.id = t.id SET t.n = u.n", "ERROR 1242"),
    ] {
        let cluster = Cluster::start_in(dialect, &MIXED, "");
        assert_eq!(cluster.script(&format!("{SCHEMA} {update}")), error);
        assert_eq!(cluster.on_every_replica("SELECT n FROM t").await, [["0"]]);
        assert_all_took_part(&cluster);
    }
}

#[tokio::test]
async fn ties_in_windows_and_joined_texts_fall_alike_whatever_the_physical_order() {
    for (dialect, joined) in [
        (Dialect::Postgres, "string_agg(s, ',' ORDER BY g)"),
        (Dialect::Mysql, "group_concat(s ORDER BY g)"),
    ] {
        let cluster = Cluster::start_in(dialect, &MIXED, "answers = \"verified\"");
        cluster.script("CREATE TABLE t (g int, s varchar(9)); INSERT INTO t VALUES (1, 'b'), (1, 'c'), (1, 'a')");
        cluster.settled();
        for (replica, moved) in [(0, "b"), (2, "c")] {
            cluster.directly(replica, &format!("DELETE FROM t WHERE s = '{moved}'")).await;
            cluster.directly(replica, &format!("INSERT INTO t VALUES (1, '{moved}')")).await;
        }
        let queries = format!(
            "SELECT {joined} FROM t;
             SELECT s, row_number() OVER w, rank() OVER w, lag(s) OVER () FROM t WINDOW w AS (ORDER BY g) ORDER BY s;"
        );
        // Readers take turns.
        for _ in 0..3 {
            assert_eq!(cluster.script(&queries), "a,b,c\na|1|1|NULL\nb|2|1|a\nc|3|1|b");
        }
        assert_all_took_part(&cluster);
    }
}

#[tokio::test]
async fn stages_and_upserts_take_the_clients_parameters() {
    let cluster = Cluster::start(&EACH_PRIMARY[1]);
    cluster.psql("CREATE TABLE t (id serial, k int UNIQUE, s text)");
    let client = cluster.connect().await;
    let sql = "INSERT INTO t (k, s) SELECT g, $1 FROM generate_series(1, $2::int) g ORDER BY g
        ON CONFLICT (k) DO UPDATE SET s = t.s || $3 RETURNING id, s";
    let mut returned = Vec::new();
    for count in [1, 2] {
        let rows = client.query(sql, &[&"it's", &count, &"!"]).await.unwrap();
        returned.extend(rows.iter().map(|row| (row.get::<_, i32>(0), row.get::<_, String>(1))));
    }
    assert_eq!(returned, [(1, "it's".into()), (1, "it's!".into()), (3, "it's".into())]);
    assert_all_took_part(&cluster);
}

#[tokio::test]
async fn a_deferred_key_is_checked_after_copy_and_before_ddl() {
    for engines in [EACH_PRIMARY[1], [Sqlite; 3]] {
        let cluster = Cluster::start(&engines);
        let output = cluster.psql(
            "CREATE TABLE p (id int PRIMARY KEY); CREATE TABLE c (p int REFERENCES p INITIALLY DEFERRED);
             COPY c FROM STDIN;\n1\n\\.
             BEGIN; COPY c FROM STDIN;\n2\n\\.
             INSERT INTO p VALUES (2); ALTER TABLE c ADD n int; INSERT INTO c VALUES (3); INSERT INTO p VALUES (3); COMMIT;
             BEGIN; INSERT INTO c VALUES (4); ALTER TABLE c DROP p; COMMIT;",
        );
        assert_eq!(output, "ERROR 23503\nERROR 23503");
        assert_eq!(cluster.on_every_replica("SELECT p FROM c").await, [["2"], ["3"]]);
        assert_all_took_part(&cluster);
    }
}

#[tokio::test]
async fn concurrent_upserts_lose_no_update() {
    for (dialect, upsert) in [
        (
            Dialect::Postgres,
            "INSERT INTO t VALUES (KEY, 1) ON CONFLICT (k) DO UPDATE SET n = t.n + 1",
        ),
        (Dialect::Mysql, "INSERT INTO t VALUES (KEY, 1) ON DUPLICATE KEY UPDATE n = n + 1"),
    ] {
        let cluster = Cluster::start_in(dialect, &MIXED, "");
        cluster.script("CREATE TABLE t (k int PRIMARY KEY, n int)");
        let mut clients = tokio::task::JoinSet::new();
        for _ in 0..4 {
            let mut session = cluster.session().await;
            clients.spawn(async move {
                for key in 0..20 {
                    session.run(&upsert.replace("KEY,", &format!("{key},"))).await.unwrap();
                }
            });
        }
        clients.join_all().await;
        assert_eq!(
            cluster.on_every_replica("SELECT count(*), min(n), max(n) FROM t").await,
            [["20", "4", "4"]]
        );
        assert_all_took_part(&cluster);
    }
}

#[tokio::test]
async fn what_insert_ignore_would_adjust_is_refused() {
    let cluster = Cluster::mysql(&MIXED);
    let mut conn = connect_mysql(&cluster.url).await;
    conn.query_drop("CREATE TABLE t (n tinyint NOT NULL, s varchar(1))").await.unwrap();
    for row in ["(300, 'a')", "(NULL, 'a')", "(1, 'ab')"] {
        assert_eq!(
            number(conn.query_drop(format!("INSERT IGNORE INTO t VALUES {row}")).await),
            1235
        );
    }
    assert_eq!(cluster.on_every_replica("SELECT count(*) FROM t").await, [["0"]]);
}
