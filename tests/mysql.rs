//! MySQL's dialect: the same answers as a plain MariaDB's, and nothing in effect before its vote.

use hrdb::admin::ReplicaState;
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Row};

use crate::fixture::*;

const MARIADB_FIRST: [Engine; 3] = EACH_PRIMARY[1];

/// What a client is told. `in_full` adds what only a MariaDB can tell.
pub async fn told(conn: &mut Conn, sql: &str, in_full: bool) -> String {
    let result = match conn.query_iter(sql).await {
        Ok(result) => result,
        failed => return format!("ERROR {}", number(failed.map(drop))),
    };
    let column = |column: &mysql_async::Column| match in_full && !sql.contains('@') {
        true => format!("{} {:?} {}", column.name_str(), column.column_type(), column.decimals()),
        false => column.name_str().replace(|c: char| c.is_ascii_digit(), ""),
    };
    let columns = Vec::from_iter(result.columns_ref().iter().map(column));
    let mut rows = match result.collect_and_drop::<Row>().await {
        Ok(rows) => Vec::from_iter(rows.into_iter().map(|row| {
            format!("{:?}", row.unwrap().iter().map(|value| value.as_sql(true)).collect::<Vec<_>>())
        })),
        failed => return format!("ERROR {}", number(failed)),
    };
    if !sql.contains("ORDER BY") {
        rows.sort();
    }
    let (count, id) = (conn.affected_rows(), conn.last_insert_id());
    let status = conn.last_ok_packet().map(|ok| ok.status_flags().bits() & 3);
    let warnings = in_full.then(|| conn.get_warnings());
    let columns = if sql.contains("SHOW") { Vec::new() } else { columns };
    format!("{columns:?} {rows:?} count {count} id {id:?} status {status:?} warnings {warnings:?}")
}

async fn compare(script: &str, engines: &[Engine]) {
    let (cluster, url) = (Cluster::mysql(engines), database(Mariadb));
    let (mut plain, mut shepherd) = (connect_mysql(&url).await, connect_mysql(&cluster.url).await);
    let (name, in_full, mut differences) =
        (url.rsplit('/').next().unwrap(), engines[0] == Mariadb, String::new());
    plain.query_drop("ALTER DATABASE CHARACTER SET utf8mb4").await.unwrap();
    for sql in script.split_terminator(";\n") {
        let own = sql.replace("app.", &format!("{name}.")).replace("'app'", &format!("'{name}'"));
        let expected = told(&mut plain, &own, in_full).await.replace(name, "app");
        let found = told(&mut shepherd, sql, in_full).await;
        if found != expected {
            differences += &format!("\n{sql}\nMariaDB:      {expected}\nThe shepherd: {found}");
        }
    }
    assert!(differences.is_empty(), "on {engines:?}:{differences}");
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn a_script_gives_what_it_gives_on_a_plain_server() {
    for engines in [&[Mariadb; 3][..], &MARIADB_FIRST, &MIXED, &[Sqlite], &[Postgres]] {
        compare(include_str!("sql/mysql.sql"), engines).await;
    }
}

#[tokio::test]
async fn what_only_mariadb_can_run() {
    compare(include_str!("sql/mysql_native.sql"), &[Mariadb; 3]).await;
}

#[test]
fn the_interactive_client_completes_names_before_and_after_use() {
    for engines in [[Mariadb; 3], MIXED] {
        let cluster = Cluster::mysql(&engines);
        cluster
            .script("CREATE TABLE gooseberry (ripeness int); INSERT INTO gooseberry VALUES (4711)");
        let client = mysql_program("mariadb", &cluster.url);
        // It completes names only on a terminal, which this script gives it.
        let mut terminal = std::process::Command::new("/usr/bin/python3");
        terminal.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/programs/terminal.py"));
        terminal
            .arg(client.get_program())
            .args(client.get_args())
            .arg("--auto-rehash")
            .env("MYSQL_PWD", PASSWORD);
        let typed = "SELECT ripen\t+ 1 FROM gooseberry;\nUSE elsewhere\nUSE app\nrehash\nSELECT ripen\t+ 2 FROM gooseberry;\nstatus\nSHOW TABLES;\n";
        let shown = converse(terminal, typed);
        for expected in [
            "4712",
            "4713",
            "Database changed",
            "MariaDB [app]",
            "Tables_in_app",
            "10.11.0-MariaDB-HRDB",
        ] {
            assert!(shown.contains(expected), "{expected} is not in:\n{shown}");
        }
        assert!(shown.matches("ERROR").count() == 1 && !shown.contains("hrdb_"), "{shown}");
    }
}

#[tokio::test]
async fn a_row_changed_on_any_replica_never_reaches_a_committed_answer() {
    const COPY: &str = "BEGIN; SET @seen = (SELECT balance FROM account WHERE id = 1); UPDATE account SET balance = @seen WHERE id = 2; COMMIT;";
    for (engines, replica) in [[Mariadb; 3], MARIADB_FIRST]
        .into_iter()
        .flat_map(|set| (0..3).map(move |replica| (set, replica)))
    {
        for in_transaction in [true, false] {
            let cluster = Cluster::mysql(&engines);
            cluster.script("CREATE TABLE account (id int PRIMARY KEY, balance int); INSERT INTO account VALUES (1, 100), (2, 0)");
            cluster.settled();
            cluster.directly(replica, "UPDATE account SET balance = 666 WHERE id = 1").await;
            if in_transaction {
                assert_eq!(cluster.script(COPY), if replica == 0 { "ERROR 1213" } else { "" });
                assert_eq!(cluster.script(COPY), "");
                assert_eq!(
                    cluster.on_every_replica("SELECT balance FROM account WHERE id = 2").await,
                    [["100"]]
                );
            }
            assert_eq!(
                cluster.script(&"SELECT balance FROM account WHERE id = 1;".repeat(6)),
                ["100"; 6].join("\n")
            );
            assert_eq!(
                cluster.script(
                    "DELETE FROM account WHERE id = 1 AND balance = 100; SELECT ROW_COUNT()"
                ),
                "1"
            );
            let states = Vec::from_iter(
                cluster
                    .settled()
                    .replicas
                    .iter()
                    .map(|replica| replica.state == ReplicaState::Suspect),
            );
            assert_eq!(states, Vec::from_iter((0..3).map(|index| index == replica)), "{engines:?}");
        }
    }
}

#[tokio::test]
async fn nothing_takes_effect_before_its_vote() {
    let cluster = Cluster::mysql(&[Mariadb; 3]);
    cluster.script("CREATE TABLE t (n int); CREATE PROCEDURE sly() INSERT INTO t VALUES (1)");
    for refused in [
        "CREATE TABLE u (n int) ENGINE = MyISAM",
        "CREATE TABLE u (n int) /*!50100 ENGINE=Aria */",
        "ALTER TABLE t ENGINE 'MEMORY'",
        "SET default_storage_engine = MyISAM",
        "CREATE PROCEDURE p() COMMIT",
        "CREATE PROCEDURE p() TRUNCATE t",
        "LOAD DATA LOCAL INFILE 'rows.csv' INTO TABLE t",
        "XA START 'x'",
    ] {
        assert_eq!(cluster.script(refused), "ERROR 1235", "{refused}");
    }
    cluster.settled();
    // A routine that the shepherd has never seen.
    for replica in 0..3 {
        cluster
            .directly(
                replica,
                "CREATE OR REPLACE PROCEDURE sly() BEGIN INSERT INTO t VALUES (1); COMMIT; END",
            )
            .await;
    }
    assert_eq!(cluster.script("CALL sly(); SELECT count(*) FROM t"), "ERROR 1399\n0");
    assert_eq!(cluster.on_every_replica("SELECT count(*) FROM t").await, [["0"]]);
    assert_eq!(cluster.script("DROP PROCEDURE sly"), "");
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn the_outcome_of_ddl_is_voted_on() {
    let cluster = Cluster::mysql(&[Mariadb; 3]);
    cluster.script("CREATE TABLE t (n int); INSERT INTO t VALUES (1)");
    cluster.settled();
    cluster.directly(0, "INSERT INTO t VALUES (1)").await;
    assert_eq!(
        cluster.script("CREATE UNIQUE INDEX once ON t (n); INSERT INTO t VALUES (1)"),
        "ERROR 1062"
    );
    eventually("it is outvoted", || {
        (cluster.status().replicas[0].state == ReplicaState::Suspect).then_some(())
    });
    assert!(cluster.settled().replicas[1..].iter().all(|replica| replica.disagreements == 0));
}

/// None of this DDL could be run twice, and each statement needs the one before it.
#[tokio::test(flavor = "multi_thread")]
async fn killing_the_shepherd_in_the_middle_of_ddl_loses_none_and_repeats_none() {
    for engines in [[Mariadb; 3], MARIADB_FIRST] {
        let mut cluster = Cluster::mysql(&engines);
        cluster.script("CREATE TABLE t (id int AUTO_INCREMENT PRIMARY KEY, c0 int); INSERT INTO t (c0) VALUES (7)");
        let mut renamed = 0;
        for round in 0..6 {
            let (mut client, (done, mut progress)) =
                (cluster.session().await, tokio::sync::watch::channel(renamed));
            let changing = tokio::spawn(async move {
                for n in renamed.. {
                    match client
                        .run(&format!("ALTER TABLE t RENAME COLUMN c{n} TO c{}", n + 1))
                        .await
                    {
                        Ok(_) => done.send_replace(n + 1),
                        Err(code) => return assert_eq!(code, "lost"),
                    };
                }
            });
            progress.wait_for(|done| *done > renamed + 1).await.unwrap();
            // Every other time, just after the next statement has been logged.
            let barrier = cluster.status().barrier;
            while round % 2 == 0 && cluster.status().barrier == barrier {}
            cluster.kill();
            changing.await.unwrap();
            cluster.serve();
            let acknowledged = *progress.borrow();
            let finds =
                |n: &i32| cluster.script(&format!("SELECT c{n} FROM t WHERE id = 1")) == "7";
            renamed = [acknowledged, acknowledged + 1].into_iter().find(finds).unwrap();
            assert_eq!(
                cluster.script("INSERT INTO t () VALUES (); SELECT LAST_INSERT_ID()"),
                (round + 2).to_string()
            );
        }
        assert_eq!(
            cluster.on_every_replica(&format!("SELECT id, c{renamed} FROM t")).await.len(),
            7
        );
        assert!(cluster.settled().replicas.iter().all(|replica| replica.disagreements == 0));
    }
}
