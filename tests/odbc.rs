//! Replicas behind Debian's ODBC drivers.

use std::process::Command;

use hrdb::private::{Durability, Server, through_odbc};
use tempfile::TempDir;

use crate::fixture::*;
use crate::sysbench::sysbench;

/// A new, empty database. A SQLite's file lasts as long as the directory.
pub fn odbc_database(engine: Engine) -> (String, TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let url = match engine {
        Sqlite => format!("sqlite://{}/odbc.db", directory.path().display()),
        server => database(server),
    };
    (through_odbc(&url).unwrap(), directory)
}

/// The one behind ODBC is the primary, so that it answers every statement.
async fn pgbench_runs(engine: Engine) {
    let (place, _directory) = odbc_database(engine);
    let mut cluster = Cluster::configure(&[place, database(Postgres), database(Sqlite)], "");
    cluster.serve();
    let mut report = String::new();
    for arguments in ["-i", "-c 8 -t 30"] {
        let mut pgbench = client_program("pgbench");
        report = printed(&pgbench.args(arguments.split(' ')).arg(&cluster.url).output().unwrap());
        assert!(!report.contains("error"), "{report}");
    }
    assert!(report.contains("processed: 240/240"), "{report}");
    cluster.assert_no_disagreement();
    assert_eq!(cluster.status().primary, "r0");
    for (columns, table, rows) in [
        ("tid, bid, aid, delta, mtime", "history", 240),
        ("aid, bid, abalance", "accounts", 100_000),
        ("tid, bid, tbalance", "tellers", 10),
        ("bid, bbalance", "branches", 1),
    ] {
        let all = cluster.on_every_replica(&format!("SELECT {columns} FROM pgbench_{table}")).await;
        assert_eq!(all.len(), rows);
    }
    assert_eq!(
        cluster.on_every_replica("SELECT sum(delta) FROM pgbench_history").await,
        cluster.on_every_replica("SELECT sum(abalance) FROM pgbench_accounts").await
    );
}

#[tokio::test]
async fn pgbench_runs_on_postgres() {
    pgbench_runs(Postgres).await;
}

#[tokio::test]
async fn pgbench_runs_on_mariadb() {
    pgbench_runs(Mariadb).await;
}

#[tokio::test]
async fn pgbench_runs_on_sqlite() {
    pgbench_runs(Sqlite).await;
}

/// Five replicas, since behind ODBC SQLite cannot sort under MySQL's collation.
#[tokio::test]
async fn sysbench_runs_on_all_three_at_once() {
    let (mut places, _directories): (Vec<String>, Vec<TempDir>) =
        MIXED.map(odbc_database).into_iter().unzip();
    places.extend([Mariadb, Sqlite].map(database));
    let mut cluster = Cluster::configure_in(Dialect::Mysql, &places, "");
    cluster.serve();
    sysbench(&cluster.url, "prepare");
    sysbench(&cluster.url, "--events=24 --time=0 run");
    cluster.assert_no_disagreement();
    (0..MIXED.len()).for_each(|replica| cluster.rebuild(replica));
    for table in ["sbtest1", "sbtest2"] {
        assert!(cluster.on_every_replica(&format!("SELECT * FROM {table}")).await.len() >= 2000);
    }
}

#[tokio::test]
async fn a_server_that_crashes_catches_up() {
    for engine in [Postgres, Mariadb] {
        let mut server = Server::start(engine, Durability::Off).unwrap();
        let place = through_odbc(&server.create_database().unwrap()).unwrap();
        let mut cluster = Cluster::configure(&[place, database(Sqlite), database(Sqlite)], "");
        cluster.serve();
        cluster.psql("CREATE TABLE t (n int); INSERT INTO t VALUES (1);");
        let client = cluster.connect().await;
        client.batch_execute("BEGIN; UPDATE t SET n = n + 1; SELECT n FROM t").await.unwrap();
        server.crash();
        client.batch_execute("UPDATE t SET n = n + 1; COMMIT").await.unwrap();
        server.resume().unwrap();
        assert_eq!(cluster.on_every_replica("SELECT n FROM t").await, [["3"]]);
        assert!(!cluster.log().contains("panicked"));
    }
}

/// As the only replica, so that nothing can answer in its place.
#[test]
fn each_gives_postgresqls_answers() {
    let script = include_str!("sql/narrow.sql");
    let expected = psql(&database(Postgres), &["-tq"], script);
    for engine in MIXED {
        let (place, _directory) = odbc_database(engine);
        let mut cluster = Cluster::configure(&[place], "");
        cluster.serve();
        assert_eq!(cluster.psql(script), expected, "{engine}");
    }
}

#[test]
fn decimals_are_exact_on_mariadb_and_refused_on_a_bare_sqlite() {
    let script = "CREATE TABLE t (n numeric(30, 10)); INSERT INTO t VALUES (12345678901234567890.0000000001);
        UPDATE t SET n = n + 0.0000000001; SELECT n FROM t;";
    for (engine, expected) in [
        (Mariadb, "12345678901234567890.0000000002"),
        (Sqlite, "ERROR 0A000\n12345678901234567890.0000000001"),
    ] {
        let (place, _directory) = odbc_database(engine);
        let mut cluster = Cluster::configure(&[place], "");
        cluster.serve();
        assert_eq!(cluster.psql(script), expected);
    }
}

#[test]
fn only_an_odbc_replica_needs_the_driver_manager() {
    let libraries = printed(&Command::new("ldd").arg(HRDB).output().unwrap());
    assert!(libraries.contains("libc.") && !libraries.contains("odbc"), "{libraries}");

    let check = |place: String| {
        let cluster = Cluster::configure(&[place], "");
        let mut hrdb = Command::new(HRDB);
        hrdb.env("HRDB_ODBC_MANAGER", cluster.directory.path().join("absent.so"));
        printed(&hrdb.args(["check", "--config"]).arg(cluster.config_path()).output().unwrap())
    };
    assert!(check(database(Postgres)).starts_with("ok"));
    let report = check(odbc_database(Postgres).0);
    assert!(report.starts_with("FAIL") && report.contains("install unixODBC"), "{report}");
}

#[test]
fn mistakes_are_explained_without_the_password() {
    let (postgres, _directory) = odbc_database(Postgres);
    let (start, password) = postgres.split_once("PWD=").unwrap();
    for (place, status, explanation) in [
        (format!("odbc:db2:Driver={{Absent}};PWD={password}"), 1, "driver or DSN is not installed"),
        (format!("odbc:db2:DSN=absent;PWD={password}"), 1, "driver or DSN is not installed"),
        (format!("{start}PWD={password}x"), 1, "authentication failed"),
        (postgres.replace("odbc:postgres", "odbc:db2"), 1, "it is PostgreSQL, which is not"),
        (postgres.replace("odbc:postgres", "odbc:oracle"), 2, "use \"db2\" or \"postgres\""),
        (format!("odbc:db2:DSN=a;PWD={{{password}"), 2, "line 15: the odbc of replica"),
    ] {
        let (given, report) = Cluster::configure(&[place], "").hrdb(&["check"]);
        assert!(given == status && report.contains(explanation), "{report}");
        assert!(!report.contains(password), "{report}");
    }
}
