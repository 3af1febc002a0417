//! Changes of primary, and a shepherd that is told to stop.

use std::net::TcpStream;
use std::process::Command;

use crate::fixture::*;

const TABLE: &str =
    "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0);";

#[tokio::test]
async fn a_transaction_goes_on_through_promotions_which_outlast_a_restart() {
    for (dialect, engines) in [(Dialect::Postgres, MIXED), (Dialect::Mysql, [Mariadb; 3])] {
        let mut cluster = Cluster::start_in(dialect, &engines, "");
        cluster.script(TABLE);
        let mut client = cluster.session().await;
        client.run("BEGIN").await.unwrap();
        for (view, name) in [(1, "r1"), (2, "r2"), (2, "r2")] {
            client.run("UPDATE t SET n = n + 1 WHERE id = 1").await.unwrap();
            let said = format!("{name} is the primary of view {view}\n");
            assert_eq!(cluster.hrdb(&["promote", name]), (0, said));
        }
        assert_eq!(client.run("SELECT n FROM t WHERE id = 1").await.unwrap(), ["3"]);
        client.run("COMMIT").await.unwrap();
        cluster.kill();
        cluster.serve();
        let status = cluster.status();
        assert_eq!((status.view, &*status.primary), (2, "r2"));
        cluster.assert_no_disagreement();
    }
}

#[tokio::test]
async fn a_suspect_or_unknown_replica_is_not_promoted() {
    let cluster = Cluster::start(&[Sqlite; 3]);
    cluster.psql(TABLE);
    cluster.settled();
    cluster.directly(0, "UPDATE t SET n = 9").await;
    assert_eq!(cluster.psql("SELECT sum(n) FROM t"), "0");
    for (name, reason) in [("r0", "has been outvoted"), ("r7", "there are r0, r1, r2")] {
        let (status, output) = cluster.hrdb(&["promote", name]);
        assert!(status == 2 && output.contains(reason), "{output}");
    }
}

/// Its heartbeat is as quick as ever.
#[tokio::test]
async fn a_primary_whose_queries_hang_is_replaced_and_not_blamed() {
    let cluster = Cluster::start(&[Postgres; 3]);
    cluster.psql(TABLE);
    cluster.settled();
    let hang = "CREATE FUNCTION hang() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN
            WHILE NOT EXISTS (SELECT FROM released) LOOP PERFORM pg_sleep(0.05); END LOOP; RETURN NEW; END';
        CREATE TABLE released (); CREATE TRIGGER hang BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION hang()";
    cluster.directly(0, hang).await;
    let mut rows = 2;
    eventually("the primary is replaced", || {
        rows += 1;
        assert_eq!(cluster.psql(&format!("INSERT INTO t VALUES ({rows}, 0)")), "");
        (cluster.status().primary != "r0").then_some(())
    });
    cluster.directly(0, "INSERT INTO released DEFAULT VALUES").await;
    assert_eq!(cluster.on_every_replica("SELECT count(*) FROM t").await, [[rows.to_string()]]);
    assert!(cluster.status().replicas.iter().all(|replica| replica.disagreements == 0));
}

#[tokio::test]
async fn long_queries_and_lock_waits_change_no_view() {
    let check = async |dialect, engine, sleep: &str| {
        let cluster = Cluster::start_in(dialect, &[engine; 3], "[timeouts]\nreplica_seconds = 3");
        cluster.script(TABLE);
        let (mut holder, mut waiter) = (cluster.session().await, cluster.session().await);
        holder.run("BEGIN; UPDATE t SET n = 1 WHERE id = 1").await.unwrap();
        let hold = async {
            for seconds in ["1.1", "1.1", "1.1", "3.5"] {
                holder.run(&format!("SELECT {sleep}({seconds})")).await.unwrap();
            }
            holder.run("COMMIT").await
        };
        let (held, waited) = tokio::join!(hold, waiter.run("UPDATE t SET n = n * 10 WHERE id = 1"));
        assert_eq!((held, waited), (Ok(vec![]), Ok(vec![])));
        assert_eq!(cluster.on_every_replica("SELECT n FROM t WHERE id = 1").await, [["10"]]);
        assert_eq!(cluster.status().view, 0);
        cluster.assert_no_disagreement();
    };
    tokio::join!(
        check(Dialect::Postgres, Postgres, "pg_sleep"),
        check(Dialect::Mysql, Mariadb, "SLEEP")
    );
}

#[tokio::test]
async fn sigterm_lets_open_transactions_finish_for_a_while() {
    for (dialect, seconds, finishes) in [
        (Dialect::Postgres, 3600, true),
        (Dialect::Mysql, 3600, true),
        (Dialect::Postgres, 1, false),
    ] {
        let mut cluster =
            Cluster::start_in(dialect, &MIXED, &format!("[timeouts]\ndrain_seconds = {seconds}"));
        cluster.script(TABLE);
        let (mut busy, mut idle) = (cluster.session().await, cluster.session().await);
        busy.run("BEGIN; UPDATE t SET n = 1").await.unwrap();
        let address = cluster.status().listen;
        assert!(Command::new("kill").arg(cluster.pid().to_string()).status().unwrap().success());
        eventually("the idle client is sent away", || {
            cluster.log().contains("is stopping").then_some(())
        });
        eventually("the door is shut", || TcpStream::connect(address).err());
        assert!(idle.run("SELECT 1").await.is_err());
        if finishes {
            busy.run("COMMIT").await.unwrap();
        }
        assert_eq!(cluster.ended(), Some(0));
        for replica in 0..3 {
            let sum = cluster.directly(replica, "SELECT sum(n) FROM t").await;
            assert_eq!(sum, [[if finishes { "2" } else { "0" }]]);
        }
    }
}
