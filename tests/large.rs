//! Transactions and results that do not fit in memory.

use hrdb::admin::ReplicaState;
use hrdb::private::{Durability, Server};

use crate::fixture::*;

const ROWS: usize = 6000;

/// About 6 MB, which is three times what a transaction holds in memory.
fn copy(first: usize) -> String {
    let rows = (first..first + ROWS).map(|id| format!("{id}\t{}\n", "x".repeat(1000)));
    format!("COPY t FROM STDIN;\n{}\\.\n", String::from_iter(rows))
}

fn spools(cluster: &Cluster) -> usize {
    std::fs::read_dir(cluster.config().data_dir.join("log/spools")).unwrap().count()
}

async fn assert_rows(cluster: &Cluster, rows: usize) {
    let found = cluster.on_every_replica("SELECT count(*), sum(length(s)) FROM t").await;
    assert_eq!(found, [[rows.to_string(), (rows * 1000).to_string()]]);
    assert!(cluster.status().replicas.iter().all(|replica| replica.disagreements == 0));
}

#[tokio::test]
async fn a_spooled_transaction_commits_rolls_back_and_leaves_no_file() {
    let cluster = Cluster::start_with(&MIXED, NO_RESERVE);
    let script = format!(
        "BEGIN; CREATE TABLE t (id int PRIMARY KEY, s text); {} SAVEPOINT a; {} ROLLBACK TO a;
         CREATE INDEX ON t (id); {} COMMIT; BEGIN; {} ROLLBACK; {}",
        copy(0),
        copy(ROWS),
        copy(2 * ROWS),
        copy(3 * ROWS),
        copy(ROWS + 1)
    );
    assert_eq!(cluster.psql(&script), "ERROR 23505");
    assert_rows(&cluster, 2 * ROWS).await;
    let read = cluster
        .psql("SELECT s FROM t; BEGIN; DECLARE c CURSOR FOR SELECT s FROM t; FETCH ALL c; COMMIT;");
    assert_eq!(read.lines().filter(|line| line.len() == 1000).count(), 4 * ROWS);
    eventually("the spools are gone", || (spools(&cluster) == 0).then_some(()));
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn a_mysql_transaction_is_spooled_under_native_locks() {
    let cluster = Cluster::mysql(&[Mariadb; 3]);
    let inserts = (0..60).map(|statement| {
        let rows =
            (0..100).map(|row| format!("({}, '{}')", statement * 100 + row, "x".repeat(1000)));
        format!("INSERT INTO t VALUES {};\n", Vec::from_iter(rows).join(","))
    });
    let script = format!(
        "CREATE TABLE t (id int PRIMARY KEY, s text); BEGIN; {} COMMIT;",
        String::from_iter(inserts)
    );
    assert_eq!(cluster.script(&script), "");
    assert_rows(&cluster, 6000).await;
}

#[tokio::test]
async fn a_spooled_commit_is_replayed_after_a_restart_unless_its_file_is_damaged() {
    let mut server = Server::start(Mariadb, Durability::Off).unwrap();
    let urls = [database(Postgres), server.create_database().unwrap(), database(Sqlite)];
    let mut cluster = Cluster::configure(&urls, "");
    cluster.serve();
    server.crash();
    let script = format!("BEGIN; CREATE TABLE t (id int PRIMARY KEY, s text); {} COMMIT;", copy(0));
    assert_eq!(cluster.psql(&script), "");
    cluster.kill();

    let spool = cluster.config().data_dir.join("log/spools/0");
    let whole = std::fs::read(&spool).unwrap();
    let mut damaged = whole.clone();
    damaged[whole.len() - 100] ^= 1;
    std::fs::write(&spool, damaged).unwrap();
    server.resume().unwrap();
    cluster.serve();
    eventually("the damage is reported", || {
        let replica = cluster.status().replicas.remove(1);
        assert_ne!(replica.state, ReplicaState::Healthy);
        replica.error.filter(|error| error.contains("the log is damaged"))
    });
    std::fs::write(&spool, whole).unwrap();
    assert_rows(&cluster, ROWS).await;
}
