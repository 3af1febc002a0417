//! Readers and writers pass each other, and each isolation level lets through what it says.

use std::process::Stdio;
use std::time::Duration;

use hrdb::admin::ReplicaState;
use hrdb::private::{Durability, Server};
use tokio::time::timeout;

use crate::fixture::*;
use crate::pgbench::pgbench;

const SNAPSHOT: &str = "isolation = \"snapshot\"\n";
const SUM: &str = "SELECT sum(n) FROM t";
const TABLE: &str =
    "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 10), (2, 20);";
const CONFLICT: &str = "40001";

/// Both dialects, on one vendor and on three, with each vendor as primary.
fn clusters(extra: &str) -> impl Iterator<Item = Cluster> {
    let sets = [
        (Dialect::Postgres, [Postgres; 3]),
        (Dialect::Postgres, EACH_PRIMARY[0]),
        (Dialect::Postgres, EACH_PRIMARY[2]),
        (Dialect::Mysql, [Mariadb; 3]),
        (Dialect::Mysql, EACH_PRIMARY[1]),
    ];
    sets.into_iter().map(move |(dialect, engines)| {
        eprintln!("{dialect:?} on {engines:?} {extra}");
        let cluster = Cluster::start_in(dialect, &engines, extra);
        assert_eq!(cluster.script(TABLE), "");
        cluster
    })
}

/// Runs each statement, none of which may wait or fail, and returns the last one's values.
async fn ask(client: &mut Session, script: &str) -> String {
    let mut last = Vec::new();
    for sql in script.split("; ") {
        let answer = timeout(PATIENCE / 4, client.run(sql)).await;
        last = answer
            .unwrap_or_else(|_| panic!("{sql} waits"))
            .unwrap_or_else(|it| panic!("{sql}: {it}"));
    }
    last.join(" ")
}

async fn begin(cluster: &Cluster, level: &str) -> Session {
    let mut client = cluster.session().await;
    let set = format!("SET TRANSACTION ISOLATION LEVEL {level}");
    let is_mysql = matches!(client, Session::Mysql(_));
    ask(&mut client, &if is_mysql { format!("{set}; BEGIN") } else { format!("BEGIN; {set}") })
        .await;
    client
}

/// Runs each statement and commits. Returns whether that went through, or has to be retried.
async fn commits(client: &mut Session, script: &str) -> bool {
    for sql in script.split("; ").chain(["COMMIT"]) {
        if let Err(code) = client.run(sql).await {
            assert!(code.starts_with("40"), "{sql}: {code}");
            client.run("ROLLBACK").await.unwrap();
            return false;
        }
    }
    true
}

#[tokio::test]
async fn readers_and_writers_do_not_wait_for_each_other() {
    for cluster in clusters("").chain(clusters(SNAPSHOT)) {
        let (mut writer, mut reader) = (cluster.session().await, cluster.session().await);
        ask(&mut writer, "BEGIN; UPDATE t SET n = 11 WHERE id = 1").await;
        assert_eq!(ask(&mut reader, SUM).await, "30");
        assert_eq!(ask(&mut reader, "SELECT n FROM t WHERE id = 1").await, "10");
        assert_eq!(ask(&mut reader, &format!("START TRANSACTION READ ONLY; {SUM}")).await, "30");
        ask(&mut writer, "COMMIT; DELETE FROM t WHERE id = 2; INSERT INTO t VALUES (3, 5)").await;
        assert_eq!(ask(&mut reader, "SELECT n FROM t ORDER BY id").await, "10 20");
        assert_eq!(ask(&mut reader, &format!("COMMIT; {SUM}")).await, "16");

        let mut repeater = begin(&cluster, "REPEATABLE READ").await;
        assert_eq!(ask(&mut repeater, SUM).await, "16");
        ask(&mut writer, "UPDATE t SET n = 12 WHERE id = 1").await;
        assert_eq!(ask(&mut repeater, SUM).await, "16");
        assert_eq!(repeater.run("UPDATE t SET n = 0 WHERE id = 1").await.unwrap_err(), CONFLICT);
        assert_eq!(ask(&mut repeater, &format!("ROLLBACK; {SUM}")).await, "17");
        cluster.assert_no_disagreement();
    }
}

/// Two transactions each read, and then both write at once. Returns how many committed, and the rows.
async fn race(cluster: &Cluster, level: &str, read: &str, writes: [&str; 2]) -> (usize, String) {
    let mut judge = cluster.session().await;
    ask(&mut judge, "DELETE FROM t; INSERT INTO t VALUES (1, 10), (2, 20)").await;
    let (mut one, mut other) = (begin(cluster, level).await, begin(cluster, level).await);
    assert_eq!(ask(&mut one, read).await, ask(&mut other, read).await);
    let both = tokio::join!(commits(&mut one, writes[0]), commits(&mut other, writes[1]));
    (usize::from(both.0) + usize::from(both.1), ask(&mut judge, SUM).await)
}

async fn allows_no_anomaly_but(cluster: &Cluster, level: &str, write_skew: bool) {
    let [first, second] =
        ["UPDATE t SET n = 0 WHERE id = 1", "UPDATE t SET n = n - 10 WHERE id = 2"];
    let skewed = if write_skew { (2, "10".into()) } else { (1, "20".into()) };
    assert_eq!(race(cluster, level, SUM, [first, second]).await, skewed, "write skew");
    let lost = race(cluster, level, SUM, ["UPDATE t SET n = 11 WHERE id = 1"; 2]).await;
    assert_eq!(lost, (1, "31".into()), "lost update");
    let dirty = [
        "UPDATE t SET n = 1 WHERE id = 1; UPDATE t SET n = 1 WHERE id = 2",
        "UPDATE t SET n = 5 WHERE id = 2; UPDATE t SET n = 5 WHERE id = 1",
    ];
    let (_, sum) = race(cluster, level, "SELECT 1", dirty).await;
    assert!(sum == "2" || sum == "10", "dirty write: {sum}");

    // Under locks the writer waits for the reader, and with a snapshot it does not. Either way the
    // reader must see none of it.
    let mut writer = cluster.session().await;
    for (anomaly, write, [before, after], expected) in [
        ("read skew", "UPDATE t SET n = 30 - n", ["id = 1", "id = 2"], "20"),
        ("phantom", "INSERT INTO t VALUES (3, 30)", ["n > 15"; 2], "20"),
    ] {
        ask(&mut writer, "DELETE FROM t; INSERT INTO t VALUES (1, 10), (2, 20)").await;
        let mut reader = begin(cluster, level).await;
        ask(&mut reader, &format!("{SUM} WHERE {before}")).await;
        let mut writing = std::pin::pin!(writer.run(write));
        let written = timeout(Duration::from_millis(200), &mut writing).await;
        assert_eq!(ask(&mut reader, &format!("{SUM} WHERE {after}")).await, expected, "{anomaly}");
        ask(&mut reader, "COMMIT").await;
        if let Ok(written) = written { written } else { writing.await }.unwrap();
    }
    ask(&mut writer, "BEGIN; UPDATE t SET n = 666 WHERE id = 1").await;
    let mut reader = begin(cluster, level).await;
    let mut reading = std::pin::pin!(reader.run(SUM));
    let read = timeout(Duration::from_millis(200), &mut reading).await;
    ask(&mut writer, "ROLLBACK").await;
    assert_eq!(
        if let Ok(read) = read { read } else { reading.await }.unwrap(),
        ["60"],
        "dirty read"
    );
}

#[tokio::test]
async fn serializable_allows_no_anomaly_at_any_level() {
    for cluster in clusters("") {
        for level in ["SERIALIZABLE", "REPEATABLE READ"] {
            allows_no_anomaly_but(&cluster, level, false).await;
        }
        cluster.assert_no_disagreement();
    }
}

#[tokio::test]
async fn snapshot_isolation_allows_write_skew_alone_unless_serializable_is_asked_for() {
    for cluster in clusters(SNAPSHOT) {
        allows_no_anomaly_but(&cluster, "REPEATABLE READ", true).await;
        allows_no_anomaly_but(&cluster, "SERIALIZABLE", false).await;
        cluster.assert_no_disagreement();
    }
}

#[tokio::test]
async fn a_transaction_sees_its_snapshot_and_its_own_writes_and_writes_only_from_what_is_unchanged()
{
    for cluster in clusters(SNAPSHOT) {
        let (mut own, mut other) = (cluster.session().await, cluster.session().await);
        ask(&mut own, &format!("BEGIN; {SUM}")).await;
        ask(&mut other, "UPDATE t SET n = 21 WHERE id = 2").await;
        ask(&mut own, "UPDATE t SET n = n + 1 WHERE id = 1").await;
        assert_eq!(ask(&mut own, "SELECT n FROM t WHERE id = 1").await, "11");
        // SQLite cannot write from a snapshot, so it does not vote on this.
        assert_eq!(ask(&mut own, SUM).await, "31");
        assert_eq!(ask(&mut own, &format!("COMMIT; {SUM}")).await, "32");

        // A replay would copy the new value, and InnoDB would at once.
        ask(&mut own, &format!("BEGIN; {SUM}")).await;
        ask(&mut other, "UPDATE t SET n = 22 WHERE id = 2").await;
        let copy = "INSERT INTO t SELECT 3, n FROM t WHERE id = 2";
        assert!(!commits(&mut own, copy).await);
        cluster.assert_no_disagreement();
    }
}

#[tokio::test]
async fn the_level_that_is_served_is_shown_and_cannot_change_after_a_query() {
    let script = "SHOW transaction_isolation; BEGIN ISOLATION LEVEL SERIALIZABLE; SHOW transaction_isolation; COMMIT;
        SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL SERIALIZABLE; SHOW transaction_isolation; RESET ALL;
        BEGIN; SELECT 1; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE;";
    let printed = Cluster::start_with(&[Sqlite; 3], SNAPSHOT).psql(script);
    assert_eq!(printed, "repeatable read\nserializable\nserializable\n1\nERROR 25001");
    let script =
        "SELECT @@tx_isolation; SET tx_isolation = 'SERIALIZABLE'; SELECT @@transaction_isolation;";
    let printed = Cluster::start_in(Dialect::Mysql, &[Sqlite; 3], SNAPSHOT).script(script);
    assert_eq!(printed, "REPEATABLE-READ\nSERIALIZABLE");
}

#[tokio::test]
async fn a_consistent_snapshot_is_taken_at_once() {
    let cluster = Cluster::mysql(&[Mariadb; 3]);
    assert_eq!(cluster.script(TABLE), "");
    let (mut dump, mut writer) = (cluster.session().await, cluster.session().await);
    ask(&mut dump, "START TRANSACTION WITH CONSISTENT SNAPSHOT").await;
    ask(&mut writer, "DELETE FROM t").await;
    assert_eq!(ask(&mut dump, SUM).await, "30");
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn what_an_engine_would_show_to_a_snapshot_waits_for_it_and_keeps_nobody_else_waiting() {
    let routine = "CREATE FUNCTION wipe() RETURNS void LANGUAGE sql AS 'TRUNCATE t'";
    let changes = ["ALTER TABLE t ADD m int", "TRUNCATE t"];
    let cases = clusters("").map(|cluster| (cluster, &changes[..]));
    let with_routine = Cluster::start(&[Postgres; 3]);
    assert_eq!(with_routine.psql(&format!("{TABLE} {routine}")), "");
    for (cluster, changes) in cases.chain([(with_routine, &["SELECT wipe()"][..])]) {
        for change in changes {
            let [mut reader, mut changer, mut other] =
                [cluster.session().await, cluster.session().await, cluster.session().await];
            ask(&mut reader, "START TRANSACTION READ ONLY; SELECT 1").await;
            let mut changing = std::pin::pin!(changer.run(change));
            assert!(timeout(Duration::from_millis(200), &mut changing).await.is_err(), "{change}");
            assert_eq!(
                ask(&mut other, &format!("UPDATE t SET n = 10 WHERE id = 1; {SUM}")).await,
                "30"
            );
            assert_eq!(ask(&mut reader, SUM).await, "30");
            ask(&mut reader, "COMMIT").await;
            changing.await.unwrap();
        }
        cluster.assert_no_disagreement();
    }
}

#[tokio::test]
async fn what_a_write_rests_on_is_not_read_from_an_old_snapshot() {
    let cluster = Cluster::start_with(&MIXED, &format!("{SNAPSHOT}unverifiable = \"warn\""));
    cluster.psql(&format!("{TABLE} CREATE TABLE copy (id serial PRIMARY KEY, n int)"));
    let (mut own, mut other) = (cluster.session().await, cluster.session().await);
    for late in ["INSERT INTO copy (n) SELECT n FROM t", "SELECT to_json(n) FROM t"] {
        ask(&mut own, &format!("BEGIN; {SUM}")).await;
        ask(&mut other, "UPDATE t SET n = n + 1").await;
        assert!(!commits(&mut own, late).await, "{late}");
    }
}

#[tokio::test]
async fn lock_table_still_locks_and_deadlocks_with_nothing() {
    let cluster = Cluster::start_with(&[Postgres; 3], SNAPSHOT);
    cluster.psql(&format!("{TABLE} CREATE SEQUENCE s"));
    let (mut own, mut other) = (cluster.session().await, cluster.session().await);
    for (mode, waits, next) in [
        ("SHARE", "DELETE FROM t", "SELECT last_value FROM s"),
        (
            "EXCLUSIVE",
            "CREATE TABLE u (n int)",
            "SELECT last_value FROM s; ALTER TABLE t ADD m int",
        ),
    ] {
        ask(&mut own, &format!("BEGIN; LOCK TABLE t IN {mode} MODE")).await;
        let mut waiting = std::pin::pin!(other.run(waits));
        assert!(timeout(Duration::from_millis(200), &mut waiting).await.is_err(), "{waits}");
        ask(&mut own, &format!("{next}; COMMIT")).await;
        waiting.await.unwrap();
    }
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn a_snapshot_that_is_too_old_is_given_up() {
    let cluster = Cluster::start_with(&MIXED, "[timeouts]\nsnapshot_seconds = 1");
    cluster.psql(TABLE);
    let reader = cluster.connect().await;
    reader.batch_execute("BEGIN READ ONLY").await.unwrap();
    let outlived = async {
        loop {
            if let Err(error) = reader.batch_execute(SUM).await {
                break error;
            }
        }
    };
    let error = timeout(PATIENCE, outlived).await.unwrap();
    assert!(error.as_db_error().unwrap().message().contains("timeouts.snapshot_seconds"));
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn a_wrong_row_on_any_reader_reaches_no_answer() {
    for damaged in 0..3 {
        let cluster = Cluster::start_with(&[Postgres; 3], &[SNAPSHOT, NO_AUTO_REPAIR].concat());
        cluster.psql(TABLE);
        cluster.settled();
        cluster.directly(damaged, "UPDATE t SET n = 666 WHERE id = 1").await;
        let mut client = cluster.session().await;
        for _ in 0..40 {
            assert_eq!(ask(&mut client, &format!("BEGIN; {SUM}")).await, "30");
            assert_eq!(ask(&mut client, "ROLLBACK; SELECT n FROM t WHERE id = 1").await, "10");
        }
        cluster.wait_for(damaged, ReplicaState::Suspect);
    }
}

#[tokio::test]
async fn reads_are_spread_over_replicas_of_one_vendor() {
    let cluster = Cluster::start(&[Postgres; 3]);
    cluster.psql(TABLE);
    cluster.settled();
    let mut client = cluster.session().await;
    for _ in 0..300 {
        ask(&mut client, "SELECT n FROM t WHERE id = 1").await;
    }
    let reads = Vec::from_iter(cluster.status().replicas.iter().map(|replica| replica.reads));
    assert!(reads.iter().all(|count| (100..290).contains(count)), "{reads:?}");
}

/// Runs pgbench until `act` is done. A writer that had to wait for `act` would stop both.
fn under_load<T>(cluster: &Cluster, act: impl FnOnce() -> T) -> T {
    let mut load = client_program("pgbench");
    load.args(["-n", "-c", "4", "-T", "240", "--max-tries", "0", &cluster.url]);
    let mut load = load.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    commits_go_on(cluster);
    let result = act();
    assert_eq!(load.try_wait().unwrap(), None, "pgbench has given up");
    load.kill().and_then(|()| load.wait()).unwrap();
    result
}

fn commits_go_on(cluster: &Cluster) {
    let before = cluster.status().barrier;
    eventually("writers commit", || (cluster.status().barrier > before + 50).then_some(()));
}

const BOOKS: &str = "SELECT count(DISTINCT total), max(count) > 0 FROM (
    SELECT sum(abalance) AS total, 0 AS count FROM pgbench_accounts UNION ALL SELECT sum(tbalance), 0 FROM pgbench_tellers
    UNION ALL SELECT sum(bbalance), 0 FROM pgbench_branches UNION ALL SELECT sum(delta), count(*) FROM pgbench_history) books";

#[test]
fn pg_dump_under_load_has_balanced_books_and_stops_no_writer() {
    for engines in [[Postgres; 3], MIXED] {
        let cluster = Cluster::start(&engines);
        pgbench(&cluster.url, "-i -s 1");
        cluster.psql("CREATE TABLE z (id serial PRIMARY KEY); INSERT INTO z DEFAULT VALUES");
        let dump = under_load(&cluster, || {
            let mut dump = client_program("pg_dump");
            dump.args(["--no-owner", "--no-privileges", &cluster.url]).stdout(Stdio::piped());
            let mut dump = dump.spawn().unwrap();
            // It now stands in the middle of its first table, since nobody reads its output.
            let mut start = vec![0; 100_000];
            std::io::Read::read_exact(dump.stdout.as_mut().unwrap(), &mut start).unwrap();
            commits_go_on(&cluster);
            let rest = dump.wait_with_output().unwrap();
            assert!(rest.status.success());
            String::from_utf8([start, rest.stdout].concat()).unwrap()
        });
        let copy = database(Postgres);
        psql(&copy, &["-tq"], &dump);
        assert_eq!(
            psql(&copy, &["-tq"], &format!("{BOOKS}; SELECT nextval('z_id_seq')")),
            "1|t\n2"
        );
        cluster.assert_no_disagreement();
    }
}

#[test]
fn a_replica_that_is_killed_under_snapshot_isolation_catches_up() {
    let mut server = Server::start(Mariadb, Durability::Off).unwrap();
    let urls = [database(Postgres), server.create_database().unwrap(), database(Sqlite)];
    let mut cluster = Cluster::configure(&urls, SNAPSHOT);
    cluster.serve();
    pgbench(&cluster.url, "-i -s 1");
    under_load(&cluster, || {
        server.kill().unwrap();
        cluster.wait_for(1, ReplicaState::Down);
        commits_go_on(&cluster);
        server.resume().unwrap();
        commits_go_on(&cluster);
    });
    assert!(cluster.settled().replicas.iter().all(|replica| replica.disagreements == 0));
    cluster.assert_equal();
    assert_eq!(cluster.psql(BOOKS), "1|t");
}
