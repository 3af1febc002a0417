//! Transactions run at the same time, and yet as if one after another.

use std::time::Duration;

use tokio::task::JoinSet;

use crate::fixture::*;

const SHEPHERDS: &str = "locks = \"shepherd\"";
const NATIVE: &str = "locks = \"native\"";

/// Both dialects, on one vendor and on three, under both sources of locks.
fn clusters() -> impl Iterator<Item = Cluster> {
    let sets = [([Postgres; 3], ""), ([Mariadb; 3], NATIVE), ([Mariadb; 3], SHEPHERDS)];
    let sets = sets.into_iter().chain(EACH_PRIMARY.map(|engines| (engines, "")));
    sets.flat_map(|(engines, extra)| {
        [Dialect::Postgres, Dialect::Mysql].into_iter().map(move |dialect| {
            eprintln!("{dialect:?} on {engines:?} {extra}");
            Cluster::start_in(dialect, &engines, extra)
        })
    })
}

/// Reads a number, and runs the write that `decide` makes of it, if any, until that commits.
async fn read_then_write(client: &mut Session, read: &str, decide: impl Fn(i32) -> Option<String>) {
    loop {
        client.run("BEGIN").await.unwrap();
        let attempt = async {
            if let Some(write) = decide(client.run(read).await?[0].parse().unwrap()) {
                client.run(&write).await?;
            }
            client.run("COMMIT").await
        };
        let Err(code) = attempt.await else { return };
        assert!(code.starts_with("40"), "{code}");
        client.run("ROLLBACK").await.unwrap();
    }
}

/// Runs six clients at once, each given its number.
async fn crowd<F: Future<Output = ()> + 'static>(
    cluster: &Cluster,
    client: impl Fn(Session, i32) -> F,
) {
    let local = tokio::task::LocalSet::new();
    let mut clients = JoinSet::new();
    for number in 0..6 {
        clients.spawn_local_on(client(cluster.session().await, number), &local);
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
    for cluster in clusters() {
        cluster.script("CREATE TABLE counter (id int PRIMARY KEY, n int); INSERT INTO counter VALUES (0, 0), (1, 0)");
        crowd(&cluster, async |mut client, number| {
            for id in (number..number + 10).map(|round| round % 2) {
                let write = |n| Some(format!("UPDATE counter SET n = {} WHERE id = {id}", n + 1));
                read_then_write(
                    &mut client,
                    &format!("SELECT n FROM counter WHERE id = {id}"),
                    write,
                )
                .await;
            }
        })
        .await;
        assert_eq!(cluster.on_every_replica("SELECT n FROM counter").await, [["30"], ["30"]]);
    }
}

#[tokio::test]
async fn there_is_no_write_skew() {
    let rows = Vec::from_iter((0..30).map(|n| format!("({}, {}, 1)", n / 6, n % 6))).join(", ");
    for cluster in clusters() {
        cluster.script(&format!("CREATE TABLE doctor (shift int, id int, on_call int, PRIMARY KEY (shift, id)); INSERT INTO doctor VALUES {rows}"));
        crowd(&cluster, async |mut client, me| {
            for shift in 0..5 {
                let count =
                    format!("SELECT count(*) FROM doctor WHERE shift = {shift} AND on_call = 1");
                let leave =
                    format!("UPDATE doctor SET on_call = 0 WHERE shift = {shift} AND id = {me}");
                read_then_write(&mut client, &count, |on_call| {
                    (on_call > 1).then(|| leave.clone())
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
    for cluster in clusters() {
        cluster.script("CREATE TABLE booking (room int, slot int)");
        crowd(&cluster, async |mut client, me| {
            for room in 0..5 {
                let count = format!(
                    "SELECT count(*) FROM booking WHERE room = {room} AND slot BETWEEN 9 AND 17"
                );
                let book = format!("INSERT INTO booking VALUES ({room}, {})", 9 + me);
                read_then_write(&mut client, &count, |taken| (taken == 0).then(|| book.clone()))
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

/// InnoDB lets go of the locks of what is undone, though the client has seen its answers.
#[tokio::test]
async fn what_was_read_before_a_rollback_to_a_savepoint_still_counts() {
    let cluster = Cluster::start_in(Dialect::Mysql, &[Mariadb; 3], NATIVE);
    cluster
        .script("CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0)");
    let (mut first, mut second) = (cluster.session().await, cluster.session().await);
    for sql in ["BEGIN", "SAVEPOINT s", "SELECT n FROM t WHERE id = 1", "ROLLBACK TO s"] {
        first.run(sql).await.unwrap();
    }
    second
        .run("UPDATE t SET n = (SELECT 1 + o.n FROM t o WHERE o.id = 2) WHERE id = 1")
        .await
        .unwrap();
    first.run("UPDATE t SET n = 1 WHERE id = 2").await.unwrap();
    assert_eq!(first.run("COMMIT").await, Err("40001".into()));
    assert_eq!(cluster.on_every_replica("SELECT id, n FROM t").await, [["1", "1"], ["2", "0"]]);
    cluster.assert_no_disagreement();
}

/// Keys, cascades and scans, where InnoDB blocks though the shepherd's locks do not.
#[tokio::test]
async fn a_contended_mix_leaves_the_replicas_equal() {
    for cluster in clusters() {
        cluster.script("CREATE TABLE parent (id int PRIMARY KEY, tag varchar(9) UNIQUE, n int); CREATE TABLE scratch (n int);
            CREATE TABLE child (id int PRIMARY KEY, parent int, n int, FOREIGN KEY (parent) REFERENCES parent (id) ON DELETE CASCADE ON UPDATE CASCADE)");
        crowd(&cluster, async |mut client, number| {
            let mut rng = fastrand::Rng::with_seed(number as u64);
            for _ in 0..30 {
                let in_block = rng.bool();
                if in_block {
                    client.run("BEGIN").await.unwrap();
                }
                for _ in 0..rng.u8(1..4) {
                    let [a, b] = [rng.u8(..8), rng.u8(..8)];
                    let sql = match rng.u8(..13) {
                        0 | 1 => format!("INSERT INTO parent VALUES ({a}, 't{b}', 0)"),
                        2 | 3 => format!("INSERT INTO child VALUES ({a}{b}, {a}, {b})"),
                        4 => format!("UPDATE parent SET n = n + 1 WHERE id = {a}"),
                        5 => format!("UPDATE parent SET id = {b} WHERE tag = 't{a}'"),
                        6 => format!("UPDATE child SET n = n + {a} WHERE n < {b}"),
                        7 => format!("UPDATE child SET parent = {a} WHERE id > {b}0"),
                        8 => format!("DELETE FROM parent WHERE n = {a} OR id = {b}"),
                        9 => format!("DELETE FROM child WHERE n = {a}"),
                        10 => format!("INSERT INTO scratch SELECT count(*) FROM child WHERE parent = {a}"),
                        11 if !in_block => format!("CREATE TABLE IF NOT EXISTS t{a} (n int)"),
                        _ => format!("SELECT p.n, sum(c.n) FROM parent p LEFT JOIN child c ON c.parent = p.id WHERE p.id <= {a} GROUP BY p.id"),
                    };
                    if let Err(code) = client.run(&sql).await {
                        assert!(code.starts_with("23") || code.starts_with("40"), "{code}: {sql}");
                        break;
                    }
                }
                assert!(client.run("COMMIT").await.err().is_none_or(|code| code == "40001"));
            }
        })
        .await;
        for table in ["parent", "child", "scratch"] {
            cluster.on_every_replica(&format!("SELECT * FROM {table}")).await;
        }
    }
}

#[tokio::test]
async fn clients_that_change_the_schema_at_once_do_not_deadlock() {
    for dialect in [Dialect::Postgres, Dialect::Mysql] {
        let cluster = Cluster::start_in(dialect, &MIXED, "");
        crowd(&cluster, async |mut client, me| {
            client.run(&format!("CREATE TABLE t{me} (n int)")).await.unwrap();
            client.run(&format!("CREATE INDEX i{me} ON t{me} (n)")).await.unwrap();
        })
        .await;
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
    assert_eq!(code(waiter.batch_execute("DELETE FROM t").await), "55P03");
    let cancelling = async {
        loop {
            waiter.cancel_token().cancel_query(tokio_postgres::NoTls).await.unwrap();
            tokio::task::yield_now().await;
        }
    };
    tokio::select! {
        waited = waiter.batch_execute("DELETE FROM t") => assert_eq!(code(waited), "57014"),
        () = cancelling => {}
    }
    drop(holder);
    assert!(cluster.connect().await.query("SELECT * FROM t", &[]).await.unwrap().is_empty());
}
