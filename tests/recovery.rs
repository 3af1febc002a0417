//! Crashes of the shepherd and of replicas.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, Ordering};

use hrdb::admin::ReplicaState;
use hrdb::private::{Durability, Server};
use tokio::sync::mpsc;

use crate::fixture::*;

/// Each transaction adds a row and counts it, so one that is applied twice shows in the count.
const SCHEMA: &str = "CREATE TABLE entry (id int); CREATE TABLE tally (id int PRIMARY KEY, n int); INSERT INTO tally VALUES (0, 0), (1, 0), (2, 0)";

/// Clients that write until they meet an error, and report each commit that is acknowledged.
async fn load(cluster: &Cluster, next: &Arc<AtomicI32>) -> mpsc::UnboundedReceiver<i32> {
    let (acknowledged, acknowledgements) = mpsc::unbounded_channel();
    for _ in 0..6 {
        let (client, next, acknowledged) =
            (cluster.connect().await, next.clone(), acknowledged.clone());
        tokio::spawn(async move {
            loop {
                let id = next.fetch_add(1, Ordering::Relaxed);
                let ddl = if id % 40 == 0 {
                    format!("CREATE TABLE t{id} (n int); ALTER TABLE t{id} ADD m int;")
                } else {
                    String::new()
                };
                let sql = format!(
                    "BEGIN; {ddl} INSERT INTO entry VALUES ({id}); UPDATE tally SET n = n + 1 WHERE id = {}; COMMIT",
                    id % 3
                );
                if client.batch_execute(&sql).await.is_err() || acknowledged.send(id).is_err() {
                    return;
                }
            }
        });
    }
    acknowledgements
}

async fn take(
    acknowledgements: &mut mpsc::UnboundedReceiver<i32>,
    count: usize,
    into: &mut BTreeSet<i32>,
) {
    for _ in 0..count {
        into.insert(acknowledgements.recv().await.expect("the clients go on"));
    }
}

async fn assert_each_once(cluster: &Cluster, acknowledged: &BTreeSet<i32>) {
    let entries = cluster.on_every_replica("SELECT id FROM entry").await;
    let ids = BTreeSet::from_iter(entries.iter().map(|row| row[0].parse::<i32>().unwrap()));
    assert_eq!(ids.len(), entries.len(), "a commit was applied twice");
    assert!(ids.is_superset(acknowledged), "lost: {:?}", acknowledged.difference(&ids));
    assert_eq!(
        cluster.on_every_replica("SELECT sum(n) FROM tally").await,
        [[entries.len().to_string()]]
    );
    for id in ids.iter().filter(|id| *id % 40 == 0) {
        assert_eq!(cluster.on_every_replica(&format!("SELECT count(m) FROM t{id}")).await, [["0"]]);
    }
    assert!(cluster.settled().replicas.iter().all(|replica| replica.disagreements == 0));
}

#[tokio::test]
async fn killing_the_shepherd_loses_no_commit_and_repeats_none() {
    for engines in [[Postgres; 3], MIXED] {
        let mut cluster = Cluster::start(&engines);
        cluster.psql(SCHEMA);
        let (next, mut acknowledged) = (Arc::default(), BTreeSet::new());
        for commits in [1, 38, 150, 77] {
            let mut acknowledgements = load(&cluster, &next).await;
            take(&mut acknowledgements, commits, &mut acknowledged).await;
            cluster.kill();
            while let Some(id) = acknowledgements.recv().await {
                acknowledged.insert(id);
            }
            cluster.serve();
        }
        assert_each_once(&cluster, &acknowledged).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_crashes_is_left_behind_and_then_catches_up() {
    for engine in [Postgres, Mariadb] {
        let mut server = Server::start(engine, Durability::Off).unwrap();
        let mut cluster = Cluster::configure(
            &[server.create_database().unwrap(), database(Postgres), database(Sqlite)],
            "",
        );
        cluster.serve();
        cluster.psql(SCHEMA);
        let (mut acknowledgements, mut acknowledged) =
            (load(&cluster, &Arc::default()).await, BTreeSet::new());
        take(&mut acknowledgements, 100, &mut acknowledged).await;
        server.crash();
        let down = eventually("it is down", || {
            Some(cluster.status()).filter(|status| status.replicas[0].state == ReplicaState::Down)
        });
        assert_eq!(down.primary, "r1");
        eventually("commits go on", || {
            (cluster.status().barrier > down.barrier + 100).then_some(())
        });

        acknowledgements.close();
        acknowledged.extend(std::iter::from_fn(|| acknowledgements.try_recv().ok()));
        server.resume().unwrap();
        // It waits for the clients' last transactions.
        cluster.psql("CREATE TABLE last (n int)");
        assert_each_once(&cluster, &acknowledged).await;
    }
}

#[tokio::test]
async fn ddl_that_mariadb_has_half_applied_is_taken_up_where_it_stopped() {
    let mut cluster = Cluster::start(&MIXED);
    cluster.psql("CREATE TABLE t (n int)");
    cluster.psql("BEGIN; INSERT INTO t VALUES (1); ALTER TABLE t RENAME TO u; INSERT INTO u VALUES (2); COMMIT;");
    cluster.settled();
    cluster.kill();
    // As if it had stopped after the rename, and before it noted that.
    cluster.directly(1, "DELETE FROM u WHERE n = 2; DELETE FROM hrdb_log WHERE barrier = 1; INSERT INTO hrdb_progress VALUES (1, 1, '')").await;
    cluster.serve();
    assert_eq!(cluster.on_every_replica("SELECT n FROM u").await, [["1"], ["2"]]);
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn a_commit_that_a_replica_loses_silently_is_replayed() {
    let cluster = Cluster::start(&MIXED);
    cluster.psql("CREATE TABLE t (n int); INSERT INTO t VALUES (1);");
    cluster.settled();
    cluster.directly(0, "DELETE FROM t; DELETE FROM hrdb.log WHERE barrier = 1").await;
    eventually("the loss is noticed", || {
        cluster.log().contains("no longer has commits").then_some(())
    });
    assert_eq!(cluster.on_every_replica("SELECT n FROM t").await, [["1"]]);
}

#[tokio::test]
async fn the_logs_are_truncated_and_an_emptied_replica_is_then_kept_out() {
    let mut cluster = Cluster::start_with(&[Sqlite; 3], NO_RESERVE);
    cluster.psql("CREATE TABLE t (n int); INSERT INTO t VALUES (1);");
    eventually("the log is truncated", || (cluster.status().log_records == 0).then_some(()));
    assert_eq!(cluster.on_every_replica("SELECT count(*) FROM hrdb_log").await, [["0"]]);
    cluster.psql("INSERT INTO t VALUES (2)");
    cluster.kill();
    cluster.directly(2, "DROP TABLE t").await;
    cluster.directly(2, "DROP TABLE hrdb_meta").await;
    cluster.serve();
    assert!(
        cluster.status().replicas[2].error.as_ref().unwrap().contains("the log no longer holds")
    );
    assert_eq!(cluster.psql("SELECT sum(n) FROM t"), "3");
}
