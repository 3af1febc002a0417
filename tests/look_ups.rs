//! Clients' reads by key share round trips to the replicas, and nothing else.

use std::sync::Arc;
use std::time::Instant;

use hrdb::admin::ReplicaState;
use hrdb_translators::{Counters, Planner, Target};
use tokio::task::JoinSet;

use crate::fixture::*;
use crate::footprints::execution;
use crate::monitoring::metric;

const TABLES: &str = "CREATE TABLE t (id int PRIMARY KEY, n int, at timestamptz, b bytea);
    INSERT INTO t VALUES (1, 10, '2024-01-01 12:00+00', 'a'), (2, 20, NULL, NULL), (3, 0, NULL, NULL);
    CREATE TABLE other (id int PRIMARY KEY); INSERT INTO other VALUES (7);";

/// A connection's set-up, the statement that it repeats, and the rows or the error that this gives.
type Reader = (&'static str, &'static str, Result<&'static [&'static str], &'static str>);

const PLAIN: [Reader; 5] = [
    ("", "SELECT n FROM t WHERE id = 1", Ok(&["10"])),
    ("", "SELECT n FROM t WHERE id = 2", Ok(&["20"])),
    ("", "SELECT n FROM t WHERE id = 9", Ok(&[])),
    ("", "SELECT id FROM other WHERE id = 7", Ok(&["7"])),
    ("BEGIN; UPDATE t SET n = 5 WHERE id = 3", "SELECT n FROM t WHERE id = 3", Ok(&["5"])),
];

/// All read at once, until many look-ups have been shared.
async fn read_together(cluster: &Cluster, readers: &[Reader]) {
    let (mut sessions, started) = (Vec::new(), Instant::now());
    for reader in readers {
        let mut session = cluster.session().await;
        session.run(reader.0).await.unwrap();
        sessions.push((session, *reader));
    }
    let goal = metric(cluster, "shared_look_ups_total") + 200.0;
    while metric(cluster, "shared_look_ups_total") < goal {
        assert!(started.elapsed() < PATIENCE, "few look-ups were shared");
        let round = sessions.into_iter().map(async |(mut session, reader @ (_, sql, expected))| {
            let expected = expected.map(|rows| rows.join(",")).map_err(String::from);
            for _ in 0..20 {
                assert_eq!(session.run(sql).await.map(|rows| rows.join(",")), expected, "{sql}");
            }
            (session, reader)
        });
        sessions = JoinSet::from_iter(round).join_all().await;
    }
}

#[tokio::test]
async fn each_client_gets_its_own_rows_errors_and_settings() {
    const AT: &str = "SELECT at FROM t WHERE id = 1";
    const BYTES: &str = "SELECT b FROM t WHERE id = 1";
    let portable: [Reader; 3] = [
        ("", "SELECT 1 / (n - 10) FROM t WHERE id = 1", Err("22012")),
        ("SET timezone = 'Asia/Tokyo'", AT, Ok(&["2024-01-01 21:00:00+09"])),
        ("SET timezone = 'UTC'", AT, Ok(&["2024-01-01 12:00:00+00"])),
    ];
    let native: [Reader; 2] =
        [("SET bytea_output = escape", BYTES, Ok(&["a"])), ("", BYTES, Ok(&["\\x61"]))];
    for (engines, own) in [([Postgres; 3], &native[..]), (MIXED, &[])] {
        let cluster = Cluster::start(&engines);
        cluster.psql(TABLES);
        read_together(&cluster, &[&PLAIN[..], &portable, own].concat()).await;
        cluster.assert_no_disagreement();
    }
}

#[tokio::test]
async fn a_wrong_row_is_outvoted() {
    let cluster = Cluster::start_with(&[Postgres; 3], NO_AUTO_REPAIR);
    cluster.psql(TABLES);
    cluster.settled();
    cluster.tamper(1, "UPDATE t SET n = 21 WHERE id = 2");
    read_together(&cluster, &PLAIN).await;
    cluster.wait_for(1, ReplicaState::Suspect);
    let outvoted = cluster.status().replicas.into_iter().map(|it| it.disagreements > 0);
    assert_eq!(Vec::from_iter(outvoted), [false, true, false]);
}

#[tokio::test]
async fn one_that_is_stuck_on_a_replica_fails_nobody() {
    let urls = [Postgres; 3].map(database);
    let mut cluster = Cluster::configure(&urls, "");
    cluster.serve();
    cluster.psql(TABLES);
    cluster.settled();
    let mut intruder = Session::open(&urls[1]).await;
    intruder.run("BEGIN; LOCK TABLE other").await.unwrap();
    read_together(&cluster, &PLAIN).await;
    intruder.run("ROLLBACK").await.unwrap();
    cluster.assert_no_disagreement();
}

#[test]
fn only_a_read_of_one_row_by_its_key_is_a_look_up() {
    let is_look_up = |dialect, sql| {
        let planner = Planner::new(dialect, [Target::Native], Counters::default());
        let create = "CREATE TABLE t (id int PRIMARY KEY, a int, b int, n int, UNIQUE (a, b))";
        let created = execution(&planner, dialect, &Arc::default(), create).unwrap();
        execution(&planner, dialect, &created.next_catalog.unwrap(), sql).unwrap().is_look_up
    };
    for (sql, expected) in [
        ("SELECT n FROM t WHERE id = 1", true),
        ("SELECT n + 1 FROM t WHERE b = 2 AND n > 0 AND a = 1", true),
        ("SELECT n FROM t WHERE a = 1", false),
        ("SELECT n FROM t WHERE id > 1", false),
        ("SELECT n FROM t WHERE id = 1 OR n = 2", false),
        ("SELECT x.n FROM t x, t y WHERE x.id = 1", false),
        ("SELECT (SELECT sum(n) FROM t) FROM t WHERE id = 1", false),
        ("SELECT pg_sleep(n) FROM t WHERE id = 1", false),
        ("UPDATE t SET n = 1 WHERE id = 1 RETURNING n", false),
    ] {
        assert_eq!(is_look_up(Dialect::Postgres, sql), expected, "{sql}");
    }
    assert!(!is_look_up(Dialect::Mysql, "SELECT n FROM t WHERE id = 1"));
}
