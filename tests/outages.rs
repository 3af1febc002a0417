//! More replicas away than can be masked, replicas that come back from the past, and what the soak
//! has found.

use hrdb::admin::ReplicaState;
use hrdb::private::{Durability, Server};
use tokio::time::timeout;

use crate::fixture::*;

const COUNT: &str = "SELECT count(*) FROM t";

/// r0 and r1 are on servers of their own, and r2 is SQLite.
fn on_own_servers(dialect: Dialect) -> (Cluster, [Server; 2]) {
    let engines = if dialect == Dialect::Mysql { [Mariadb, Postgres] } else { [Postgres, Mariadb] };
    let servers = engines.map(|engine| Server::start(engine, Durability::Off).unwrap());
    let mut urls = Vec::from_iter(servers.iter().map(|server| server.create_database().unwrap()));
    urls.push(database(Sqlite));
    let mut cluster = Cluster::configure_in(dialect, &urls, "");
    cluster.serve();
    (cluster, servers)
}

fn wait_for(cluster: &Cluster, replica: usize, state: ReplicaState) {
    eventually(&format!("r{replica} is {state:?}"), || {
        (cluster.status().replicas[replica].state == state).then_some(())
    });
}

fn wait_for_truncation(cluster: &Cluster) {
    eventually("the log is truncated", || (cluster.status().log_records == 0).then_some(()));
}

/// Kills a replica's server, does something to its files, and starts it again.
fn offline(
    cluster: &Cluster,
    replica: usize,
    server: &mut Server,
    act: fn(&Server) -> anyhow::Result<()>,
) {
    server.kill().unwrap();
    wait_for(cluster, replica, ReplicaState::Down);
    act(server).unwrap();
    server.resume().unwrap();
}

async fn two_of_three_down(dialect: Dialect, error: &str) {
    let (cluster, mut servers) = on_own_servers(dialect);
    assert_eq!(cluster.script("CREATE TABLE t (n int); INSERT INTO t VALUES (1);"), "");
    let (mut open, mut idle) = (cluster.session().await, cluster.session().await);
    open.run("BEGIN").await.unwrap();
    open.run("INSERT INTO t VALUES (2)").await.unwrap();

    for (replica, server) in servers.iter_mut().enumerate() {
        server.kill().unwrap();
        wait_for(&cluster, replica, ReplicaState::Down);
    }
    let (commit, read) = tokio::join!(open.run("COMMIT"), idle.run(COUNT));
    let state = if dialect == Dialect::Mysql { "08S01" } else { "57P03" };
    assert_eq!([commit, read], [Err(state.into()), Err(state.into())]);
    assert_eq!(cluster.script("INSERT INTO t VALUES (3);"), error);

    // One is enough, and the connections that met the error go on.
    servers[1].resume().unwrap();
    wait_for(&cluster, 1, ReplicaState::Healthy);
    open.run("INSERT INTO t VALUES (4)").await.unwrap();
    assert_eq!(idle.run(COUNT).await.unwrap(), ["2"]);
    servers[0].resume().unwrap();
    assert_eq!(cluster.on_every_replica("SELECT n FROM t").await, [["1"], ["4"]]);
    assert!(cluster.settled().replicas.iter().all(|replica| replica.disagreements == 0));
}

#[tokio::test]
async fn with_two_of_three_down_postgres_clients_are_refused_until_one_returns() {
    two_of_three_down(Dialect::Postgres, "ERROR 57P03").await;
}

#[tokio::test]
async fn with_two_of_three_down_mysql_clients_are_refused_until_one_returns() {
    two_of_three_down(Dialect::Mysql, "ERROR 1047").await;
}

async fn restored_from_an_old_copy(dialect: Dialect) {
    let (cluster, [mut restored, mut absent]) = on_own_servers(dialect);
    assert_eq!(cluster.script("CREATE TABLE t (n int);"), "");
    wait_for_truncation(&cluster);
    // While it is away, the log keeps every record.
    absent.kill().unwrap();
    wait_for(&cluster, 1, ReplicaState::Down);
    assert_eq!(cluster.script("INSERT INTO t VALUES (1);"), "");
    offline(&cluster, 0, &mut restored, Server::back_up);
    wait_for(&cluster, 0, ReplicaState::Healthy);
    assert_eq!(cluster.script("INSERT INTO t VALUES (2); UPDATE t SET n = n * 10;"), "");
    eventually("r0 has it all", || (cluster.status().replicas[0].lag == 0).then_some(()));

    offline(&cluster, 0, &mut restored, Server::restore);
    absent.resume().unwrap();
    assert_eq!(cluster.on_every_replica("SELECT n FROM t").await, [["10"], ["20"]]);

    wait_for_truncation(&cluster);
    offline(&cluster, 0, &mut restored, Server::restore);
    eventually("it is kept out, with the reason", || {
        cluster.status().replicas.remove(0).error.filter(|why| why.contains("no longer holds"))
    });
    assert_eq!(cluster.script("INSERT INTO t VALUES (3); SELECT sum(n) FROM t;"), "33");
    let status = cluster.status();
    assert_eq!(status.replicas[0].state, ReplicaState::Down);
    assert!(status.replicas.iter().all(|replica| replica.disagreements == 0));
}

#[tokio::test]
async fn a_restored_postgres_catches_up_for_as_long_as_the_log_allows() {
    restored_from_an_old_copy(Dialect::Postgres).await;
}

#[tokio::test]
async fn a_restored_mariadb_catches_up_for_as_long_as_the_log_allows() {
    restored_from_an_old_copy(Dialect::Mysql).await;
}

/// Returns the first of these MariaDB replicas on which a query finds a row, committed or not.
async fn first_with_row(cluster: &Cluster, replicas: &[usize], sql: &str) -> usize {
    let config = cluster.config();
    let search = async {
        for &replica in replicas.iter().cycle() {
            let address = &config.replicas[replica].address;
            let mut direct = address.connect(&config.driver_settings()).await.unwrap();
            direct.query("SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED").await.unwrap();
            if !direct.query(sql).await.unwrap().is_empty() {
                return replica;
            }
        }
        unreachable!("a cycle has no end")
    };
    timeout(PATIENCE, search).await.expect(sql)
}

#[tokio::test]
async fn a_deadlock_on_native_locks_is_found_across_a_change_of_primary() {
    let cluster = Cluster::mysql(&[Mariadb; 3]);
    cluster
        .script("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0);");
    cluster.settled();
    let update = |id| format!("UPDATE t SET n = n + 1 WHERE id = {id}");
    let mut sessions = [cluster.session().await, cluster.session().await];
    for (id, session) in (1..).zip(&mut sessions) {
        session.run("BEGIN").await.unwrap();
        session.run(&update(id)).await.unwrap();
    }
    // A transaction that lingers is run on a secondary too, and holds its locks there.
    let voter = first_with_row(&cluster, &[1, 2], "SELECT 1 FROM t WHERE id = 1 AND n = 1").await;
    let [mut first, mut second] = sessions;
    let waiter = tokio::spawn(async move { first.run(&update(2)).await.map(drop) });
    let waiting = "SELECT 1 FROM information_schema.processlist WHERE db = database() AND info LIKE '%UPDATE t SET%' AND id <> connection_id()";
    first_with_row(&cluster, &[0], waiting).await;

    assert_eq!(cluster.hrdb(&["promote", &format!("r{voter}")]).0, 0);
    let both = async { [second.run(&update(1)).await.map(drop), waiter.await.unwrap()] };
    let mut results = timeout(PATIENCE, both).await.expect("they wait for each other");
    results.sort();
    assert_eq!(results, [Ok(()), Err("40001".into())]);
}
