//! Repairs that nobody asks for.

use hrdb::admin::ReplicaState;

use crate::fixture::*;
use crate::repair::wipe;

const AUTO: &str = "repair.auto = true";
const BALANCE: &str = "SELECT balance FROM account WHERE id = 1";

fn bank(engines: &[Engine], extra: &str) -> Cluster {
    let cluster = Cluster::start_with(engines, extra);
    cluster.psql("CREATE TABLE account (id int PRIMARY KEY, balance int); INSERT INTO account VALUES (1, 100), (2, 0)");
    cluster.settled();
    cluster
}

fn wait_until_mended(cluster: &Cluster, replica: usize) {
    eventually("it is mended", || (cluster.tamper(replica, BALANCE) == [["100"]]).then_some(()));
    cluster.wait_for(replica, ReplicaState::Healthy);
}

#[test]
fn a_replica_that_is_outvoted_heals() {
    for engines in [[Postgres; 3], MIXED] {
        let cluster = bank(&engines, AUTO);
        for replica in 0..3 {
            cluster.tamper(replica, "UPDATE account SET balance = 666 WHERE id = 1");
            eventually("it is outvoted", || {
                assert_eq!(cluster.psql(BALANCE), "100");
                (cluster.status().replicas[replica].disagreements > 0).then_some(())
            });
            wait_until_mended(&cluster, replica);
        }
        cluster.assert_equal();
    }
}

#[test]
fn the_scrub_finds_damage_that_nobody_reads() {
    let cluster = bank(&MIXED, "repair.scrub_interval_seconds = 1");
    cluster.tamper(2, "UPDATE account SET balance = 666 WHERE id = 1");
    wait_until_mended(&cluster, 2);
    assert_eq!(cluster.status().replicas[2].disagreements, 0);
}

#[test]
fn a_replica_that_the_log_cannot_reach_is_rebuilt() {
    let cluster = bank(&MIXED, &format!("{AUTO}\n{NO_RESERVE}"));
    eventually("the log is truncated", || (cluster.status().log_records == 0).then_some(()));
    wipe(&cluster, 1);
    eventually("it is rebuilt", || cluster.log().contains("repaired").then_some(()));
    wait_until_mended(&cluster, 1);
    cluster.assert_equal();
}

/// A replica's own `sign` hides the real one, so its answer is wrong while its data is right.
#[test]
fn an_engine_bug_is_counted_each_time_and_sets_off_one_comparison() {
    const SIGN: &str = "SELECT sign(balance) FROM account WHERE id = 1";
    const BUG: &str =
        "CREATE FUNCTION pg_catalog.sign(int) RETURNS float8 LANGUAGE sql AS 'SELECT -7'";
    let server = hrdb::private::Server::start(Postgres, hrdb::private::Durability::Off).unwrap();
    let buggy = server.create_database().unwrap();
    server.administer("ALTER ROLE app0 SUPERUSER").unwrap();
    assert_eq!(psql(&buggy, &["-q"], &format!("{BUG}; ALTER ROLE app0 NOSUPERUSER")), "");
    let mut cluster = Cluster::configure(&[buggy, database(Postgres), database(Postgres)], AUTO);
    cluster.serve();
    cluster.psql("CREATE TABLE account (id int PRIMARY KEY, balance int); INSERT INTO account VALUES (1, 100)");

    let outvote = |times| {
        eventually("it is outvoted", || {
            assert_eq!(cluster.psql(SIGN), "1");
            (cluster.status().replicas[0].disagreements >= times).then_some(())
        })
    };
    outvote(1);
    cluster.wait_for(0, ReplicaState::Healthy);
    outvote(10);
    assert_eq!(cluster.status().replicas[0].state, ReplicaState::Healthy);
    assert_eq!(cluster.log().matches("its data is right").count(), 1);
}

#[test]
fn a_replica_that_keeps_going_wrong_is_built_anew() {
    let cluster = bank(&MIXED, "repair.scrub_interval_seconds = 1");
    cluster.tamper(0, "ALTER TABLE account ALTER balance SET DEFAULT 666");
    for id in 3..6 {
        cluster.psql(&format!("INSERT INTO account (id) VALUES ({id})"));
        eventually("it is repaired", || {
            (cluster.log().matches("WARN repaired").count() == id - 2).then_some(())
        });
    }
    cluster.psql("INSERT INTO account (id) VALUES (9)");
    cluster.wait_for(0, ReplicaState::Healthy);
    cluster.assert_equal();
}
