//! Transactions run at the same time, and yet as if one after another.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio_postgres::{Client, Error};

use crate::fixture::*;

const SETS: [[Engine; 3]; 4] = [[Postgres; 3], EACH_PRIMARY[0], EACH_PRIMARY[1], EACH_PRIMARY[2]];

/// Runs a transaction until it commits, or chooses not to write.
async fn retrying(client: &Client, mut body: impl AsyncFnMut() -> Result<(), Error>) {
    loop {
        client.batch_execute("BEGIN").await.unwrap();
        match async {
            body().await?;
            client.batch_execute("COMMIT").await
        }
        .await
        {
            Ok(()) => return,
            failed => assert_eq!(code(failed), "40P01"),
        }
        client.batch_execute("ROLLBACK").await.unwrap();
    }
}

/// Runs six clients at once, each given its number.
async fn crowd<F: Future<Output = ()> + 'static>(
    cluster: &Cluster,
    client: impl Fn(Client, i32) -> F,
) {
    let local = tokio::task::LocalSet::new();
    let mut clients = JoinSet::new();
    for number in 0..6 {
        clients.spawn_local_on(client(cluster.connect().await, number), &local);
    }
    local.run_until(clients.join_all()).await;
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn one_row_commits_while_another_of_its_table_is_held() {
    for engines in [[Postgres; 3], MIXED, EACH_PRIMARY[1]] {
        let cluster = Cluster::start(&engines);
        cluster.psql("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0), (3, 0)");
        let (holder, other) = (cluster.connect().await, cluster.connect().await);
        holder.batch_execute("BEGIN; UPDATE t SET n = 1 WHERE id = 1").await.unwrap();
        other.batch_execute("BEGIN; UPDATE t SET n = 2 WHERE id = 2; INSERT INTO t VALUES (4, 4); DELETE FROM t WHERE id = 3; COMMIT").await.unwrap();
        assert_eq!(
            cluster.on_every_replica("SELECT id, n FROM t").await,
            [["1", "0"], ["2", "2"], ["4", "4"]]
        );
        holder.batch_execute("COMMIT").await.unwrap();
        assert_eq!(cluster.on_every_replica("SELECT n FROM t WHERE id = 1").await, [["1"]]);
        cluster.assert_no_disagreement();
    }
}

#[tokio::test]
async fn open_transactions_overlap_on_a_secondary_too() {
    const OPEN_WRITERS: &str = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND backend_xid IS NOT NULL AND state LIKE 'idle in%'";
    let cluster = Cluster::start(&[Postgres; 3]);
    cluster.psql("CREATE TABLE t (id int PRIMARY KEY)");
    let clients = [cluster.connect().await, cluster.connect().await];
    for (id, client) in clients.iter().enumerate() {
        client.batch_execute(&format!("BEGIN; INSERT INTO t VALUES ({id})")).await.unwrap();
    }
    let both_open = async {
        for replica in [0, 1] {
            while cluster.directly(replica, OPEN_WRITERS).await != [["2"]] {}
        }
    };
    tokio::time::timeout(Duration::from_secs(60), both_open).await.unwrap();
}

#[tokio::test]
async fn no_update_is_lost() {
    for engines in SETS {
        let cluster = Cluster::start(&engines);
        cluster.psql("CREATE TABLE counter (id int PRIMARY KEY, n int); INSERT INTO counter VALUES (0, 0), (1, 0)");
        crowd(&cluster, async |client, number| {
            for id in (number..number + 10).map(|round| round % 2) {
                retrying(&client, async || {
                    let n: i32 = client
                        .query_one("SELECT n FROM counter WHERE id = $1", &[&id])
                        .await?
                        .get(0);
                    client
                        .execute("UPDATE counter SET n = $1 WHERE id = $2", &[&(n + 1), &id])
                        .await
                        .map(drop)
                })
                .await;
            }
        })
        .await;
        assert_eq!(cluster.on_every_replica("SELECT n FROM counter").await, [["30"], ["30"]]);
    }
}

#[tokio::test]
async fn there_is_no_write_skew() {
    for engines in SETS {
        let cluster = Cluster::start(&engines);
        cluster.psql("CREATE TABLE doctor (shift int, id int, on_call int, PRIMARY KEY (shift, id));
            INSERT INTO doctor SELECT s.n, d.n, 1 FROM (VALUES (0), (1), (2), (3), (4)) s (n), (VALUES (0), (1), (2), (3), (4), (5)) d (n)");
        crowd(&cluster, async |client, me| {
            for shift in 0..5 {
                retrying(&client, async || {
                    let on_call: i64 = client
                        .query_one(
                            "SELECT count(*) FROM doctor WHERE shift = $1 AND on_call = 1",
                            &[&shift],
                        )
                        .await?
                        .get(0);
                    if on_call > 1 {
                        client
                            .execute(
                                "UPDATE doctor SET on_call = 0 WHERE shift = $1 AND id = $2",
                                &[&shift, &me],
                            )
                            .await?;
                    }
                    Ok(())
                })
                .await;
            }
        })
        .await;
        assert_eq!(
            cluster.on_every_replica("SELECT sum(on_call) FROM doctor GROUP BY shift").await,
            [["1"]; 5]
        );
    }
}

#[tokio::test]
async fn there_is_no_phantom() {
    for engines in SETS {
        let cluster = Cluster::start(&engines);
        cluster.psql("CREATE TABLE booking (room int, hour int)");
        crowd(&cluster, async |client, me| {
            for room in 0..5 {
                retrying(&client, async || {
                    if client
                        .query(
                            "SELECT 1 FROM booking WHERE room = $1 AND hour BETWEEN 9 AND 17",
                            &[&room],
                        )
                        .await?
                        .is_empty()
                    {
                        client
                            .execute("INSERT INTO booking VALUES ($1, $2)", &[&room, &(9 + me)])
                            .await?;
                    }
                    Ok(())
                })
                .await;
            }
        })
        .await;
        assert_eq!(
            cluster.on_every_replica("SELECT count(*) FROM booking GROUP BY room").await,
            [["1"]; 5]
        );
    }
}

/// Keys, cascades and scans, where InnoDB blocks though the shepherd's locks do not.
#[tokio::test]
async fn a_contended_mix_leaves_the_replicas_equal() {
    for engines in SETS {
        let cluster = Cluster::start(&engines);
        cluster.psql("CREATE TABLE parent (id int PRIMARY KEY, tag varchar(9) UNIQUE, n int);
            CREATE TABLE child (id int PRIMARY KEY, parent int REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE, n int)");
        crowd(&cluster, async |client, number| {
            let mut rng = fastrand::Rng::with_seed(number as u64);
            for _ in 0..60 {
                let statements = Vec::from_iter((0..rng.u8(1..4)).map(|_| {
                    let [a, b] = [rng.u8(..8), rng.u8(..8)];
                    match rng.u8(..12) {
                        0 | 1 => format!("INSERT INTO parent VALUES ({a}, 't{b}', 0)"),
                        2 | 3 => format!("INSERT INTO child VALUES ({a}{b}, {a}, {b})"),
                        4 => format!("UPDATE parent SET n = n + 1 WHERE id = {a}"),
                        5 => format!("UPDATE parent SET id = {b} WHERE tag = 't{a}'"),
                        6 => format!("UPDATE child SET n = n + {a} WHERE n < {b}"),
                        7 => format!("UPDATE child SET parent = {a} WHERE id > {b}0"),
                        8 => format!("DELETE FROM parent WHERE n = {a} OR id = {b}"),
                        9 => format!("DELETE FROM child WHERE n = {a}"),
                        10 => format!("CREATE TABLE IF NOT EXISTS scratch (n int); INSERT INTO scratch SELECT count(*) FROM child WHERE parent = {a}"),
                        _ => format!("SELECT p.n, sum(c.n) FROM parent p LEFT JOIN child c ON c.parent = p.id WHERE p.id <= {a} GROUP BY p.id"),
                    }
                }));
                let block = if rng.bool() { "BEGIN;" } else { "" };
                if let failed @ Err(_) = client.batch_execute(&format!("{block} {}", statements.join("; "))).await {
                    let code = code(failed);
                    assert!(["23503", "23505", "40P01"].contains(&code.as_str()), "{code}: {statements:?}");
                }
                client.batch_execute("COMMIT").await.unwrap();
            }
        })
        .await;
        for table in ["parent", "child", "scratch"] {
            cluster.on_every_replica(&format!("SELECT * FROM {table}")).await;
        }
    }
}

#[tokio::test]
async fn a_wait_for_a_lock_can_be_ended() {
    let cluster = Cluster::start_with(&[Sqlite; 3], "[timeouts]\nlock_seconds = 3");
    cluster.psql("CREATE TABLE t (n int)");
    let (holder, waiter) = (cluster.connect().await, cluster.connect().await);
    holder.batch_execute("BEGIN; INSERT INTO t VALUES (1)").await.unwrap();
    assert_eq!(
        code(waiter.batch_execute("SET statement_timeout = 10; SELECT * FROM t").await),
        "57014"
    );
    assert_eq!(code(waiter.batch_execute("SELECT * FROM t").await), "55P03");
    let cancelling = async {
        loop {
            waiter.cancel_token().cancel_query(tokio_postgres::NoTls).await.unwrap();
            tokio::task::yield_now().await;
        }
    };
    tokio::select! {
        waited = waiter.batch_execute("SELECT * FROM t") => assert_eq!(code(waited), "57014"),
        () = cancelling => {}
    }
    drop(holder);
    assert!(cluster.connect().await.query("SELECT * FROM t", &[]).await.unwrap().is_empty());
}
