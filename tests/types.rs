//! Binary strings, floats and prefixed literals: on every engine, what a plain server gives.

use mysql_async::prelude::Queryable;
use tempfile::TempDir;

use crate::fixture::*;
use crate::mysql::told;
use crate::odbc::odbc_database;
use crate::sql::{assert_same, transcript};

const MEGABYTE: usize = 1 << 20;

/// Each vendor as primary, and then each server behind ODBC.
pub fn clusters(dialect: Dialect) -> impl Iterator<Item = ([Engine; 3], Cluster, Option<TempDir>)> {
    let direct = EACH_PRIMARY.map(|engines| (engines, false));
    let behind_odbc = [Postgres, Mariadb].map(|engine| ([engine, Sqlite, Sqlite], true));
    direct.into_iter().chain(behind_odbc).map(move |(engines, is_odbc)| {
        let (first, directory) = is_odbc.then(|| odbc_database(engines[0])).unzip();
        let urls = [
            first.unwrap_or_else(|| database(engines[0])),
            database(engines[1]),
            database(engines[2]),
        ];
        let mut cluster = Cluster::configure_in(dialect, &urls, "");
        cluster.serve();
        (engines, cluster, directory)
    })
}

#[test]
fn a_script_gives_what_it_gives_on_postgres() {
    let script =
        concat!(include_str!("sql/postgres-strings.sql"), include_str!("sql/postgres-floats.sql"));
    let expected = transcript(&database(Postgres), script);
    for (engines, cluster, _directory) in clusters(Dialect::Postgres) {
        assert_same(&expected, &transcript(&cluster.url, script), &engines);
        cluster.assert_no_disagreement();
    }
}

#[tokio::test]
async fn a_script_gives_what_it_gives_on_mariadb() {
    let script =
        concat!(include_str!("sql/mysql-strings.sql"), include_str!("sql/mysql-floats.sql"));
    let statements = || script.split_terminator(";\n");
    let (mut plain, mut expected) = (connect_mysql(&database(Mariadb)).await, Vec::new());
    plain.query_drop("ALTER DATABASE CHARACTER SET utf8mb4").await.unwrap();
    for sql in statements() {
        expected.push(format!("{sql}\n{}", told(&mut plain, sql, false).await));
    }
    for (engines, cluster, _directory) in clusters(Dialect::Mysql) {
        let (mut shepherd, mut found) = (connect_mysql(&cluster.url).await, Vec::new());
        for sql in statements() {
            found.push(format!("{sql}\n{}", told(&mut shepherd, sql, false).await));
        }
        assert_same(&expected, &found, &engines);
        cluster.assert_no_disagreement();
    }
}

fn noise(length: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..length).map(|_| rng.u8(..)).collect()
}

#[test]
fn what_nvarchar_cannot_hold_is_refused() {
    let cluster = Cluster::mysql(&MIXED);
    cluster.script("CREATE TABLE t (n nvarchar(5), s text); INSERT INTO t VALUES ('a', '😀');");
    for sql in
        ["INSERT INTO t (n) VALUES ('😀')", "UPDATE t SET n = s", "DELETE FROM t WHERE n = '😀'"]
    {
        assert_eq!(cluster.script(sql), "ERROR 1235", "{sql}");
    }
    assert_eq!(cluster.script("SELECT * FROM t"), "a|😀");
    cluster.assert_no_disagreement();
}

#[test]
fn floats_that_engines_treat_differently_are_refused() {
    let cluster = Cluster::start(&MIXED);
    cluster.psql("CREATE TABLE t (f float8); INSERT INTO t VALUES (0);");
    for sql in [
        "INSERT INTO t VALUES ('NaN')",
        "INSERT INTO t VALUES ('-0')",
        "UPDATE t SET f = f * -1",
        "UPDATE t SET f = f * (f - 1)",
        "SELECT -f FROM t",
        "SELECT sum(f) FROM t",
    ] {
        assert_eq!(cluster.psql(sql), "ERROR 0A000", "{sql}");
    }
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn a_megabyte_of_bytea_comes_back_as_it_went() {
    let blob = noise(MEGABYTE);
    let digits: String = blob.iter().map(|byte| format!("{byte:02x}")).collect();
    for (engines, cluster, _directory) in clusters(Dialect::Postgres) {
        let script = format!(
            "CREATE TABLE t (id int PRIMARY KEY, b bytea); INSERT INTO t VALUES (1, '\\x{digits}');
            COPY t FROM STDIN;\n2\t\\\\x{digits}\n\\.\n"
        );
        assert_eq!(cluster.psql(&script), "");
        let client = cluster.connect().await;
        client.execute("INSERT INTO t VALUES (3, $1)", &[&blob]).await.unwrap();
        let rows =
            client.query("SELECT b FROM t WHERE b = $1 ORDER BY id", &[&blob]).await.unwrap();
        assert!(
            Vec::from_iter(rows.iter().map(|row| row.get::<_, &[u8]>(0))) == [&blob; 3],
            "{engines:?}"
        );
        cluster.assert_no_disagreement();
    }
}

#[tokio::test]
async fn blobs_come_back_however_a_mysql_driver_sends_them() {
    let quoted = |prefix: &str, blob: &[u8]| {
        let escaped = blob
            .iter()
            .flat_map(|byte| b"'\\".contains(byte).then_some(b'\\').into_iter().chain([*byte]));
        Vec::from_iter(prefix.bytes().chain([b'\'']).chain(escaped).chain([b'\'']))
    };
    for (engines, cluster, _directory) in clusters(Dialect::Mysql) {
        let mut conn = connect_mysql(&cluster.url).await;
        conn.query_drop("CREATE TABLE t (b longblob)").await.unwrap();
        for blob in
            [noise(MEGABYTE), b"\0\x01'".into(), b"plain".into(), b"\xff\\".into(), Vec::new()]
        {
            let digits: String = blob.iter().map(|byte| format!("{byte:02x}")).collect();
            let hexadecimal = if blob.is_empty() { "x''".into() } else { format!("0x{digits}") };
            for literal in [quoted("", &blob), quoted("_binary ", &blob), hexadecimal.into()] {
                conn.query_drop([b"INSERT INTO t VALUES (", &literal[..], b")"].concat())
                    .await
                    .unwrap();
            }
            conn.exec_drop("INSERT INTO t VALUES (?)", (&blob,)).await.unwrap();
            let found: Vec<Vec<u8>> =
                conn.exec("SELECT b FROM t WHERE b = ?", (&blob,)).await.unwrap();
            assert!(found == vec![blob; 4], "{engines:?}");
        }
        cluster.assert_no_disagreement();
    }
}
