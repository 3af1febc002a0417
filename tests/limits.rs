//! Each limit: what is within it works, and what is past it is refused by name.

use std::io::Read;
use std::net::TcpStream;

use mysql_async::prelude::Queryable;

use crate::fixture::*;

const DIALECTS: [Dialect; 2] = [Dialect::Postgres, Dialect::Mysql];
const TABLE: &str =
    "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0);";

fn with(dialect: Dialect, settings: &str) -> Cluster {
    let cluster = Cluster::start_in(dialect, &MIXED, settings);
    cluster.script(TABLE);
    cluster
}

/// All that the stock client prints, messages included.
fn told(cluster: &Cluster, script: &str) -> String {
    if cluster.url.starts_with("mysql") {
        let mut client = mysql_program("mariadb", &cluster.url);
        client.args(["--batch", "--force", "-N", "--skip-print-query-on-error"]);
        converse(client, script)
    } else {
        psql(&cluster.url, &["-tq", "-v", "VERBOSITY=terse"], script)
    }
}

#[track_caller]
fn assert_names(cluster: &Cluster, script: &str, setting: &str) {
    let output = told(cluster, script);
    assert!(output.contains(setting), "{setting} is not in: {output}");
}

#[test]
fn a_statement_or_transaction_past_a_limit_is_refused_and_changes_nothing() {
    let settings =
        "[limits]\nnesting = 20\ntransaction_statements = 50\nlocks = 30\nmessage_bytes = 65536";
    for dialect in DIALECTS {
        let cluster = with(dialect, settings);
        let nested = |depth| {
            format!("SELECT {}n{} FROM t WHERE id = 1;", "(".repeat(depth), ")".repeat(depth))
        };
        assert_eq!(told(&cluster, &nested(20)).trim(), "0");
        assert_names(&cluster, &nested(21), "limits.nesting");
        let updates = |keys: &mut dyn Iterator<Item = usize>| {
            let each = keys.map(|id| format!("UPDATE t SET n = n + 1 WHERE id = {id};\n"));
            format!("BEGIN;\n{}ROLLBACK;", String::from_iter(each))
        };
        assert_eq!(told(&cluster, &updates(&mut [1; 50].into_iter())), "");
        assert_names(&cluster, &updates(&mut [1; 51].into_iter()), "limits.transaction_statements");
        let output = told(&cluster, &updates(&mut (3..40)));
        assert!(output.contains("limits.locks"), "{output}");
        assert_names(
            &cluster,
            &format!("SELECT '{}';", "x".repeat(70_000)),
            "limits.message_bytes",
        );
        assert_eq!(cluster.script("SELECT sum(n) FROM t"), "0");
        cluster.assert_no_disagreement();
    }
}

#[test]
fn depth_and_length_overflow_no_stack_and_a_long_list_works() {
    for (dialect, engines) in [
        (Dialect::Postgres, MIXED),
        (Dialect::Mysql, MIXED),
        (Dialect::Postgres, [Postgres; 3]),
        (Dialect::Mysql, [Mariadb; 3]),
    ] {
        let cluster = Cluster::start_in(dialect, &engines, "");
        cluster.script(TABLE);
        let terms = |count: usize, term: fn(usize) -> String, glue| {
            Vec::from_iter((2..count).map(term)).join(glue)
        };
        let list = terms(50_002, |id| id.to_string(), ", ");
        assert_eq!(cluster.script(&format!("SELECT id FROM t WHERE id IN ({list})")), "2");
        assert_eq!(
            cluster
                .script(&format!("UPDATE t SET n = 1 WHERE id IN ({list}); SELECT sum(n) FROM t")),
            "1"
        );
        let chain = |count| {
            format!("SELECT id FROM t WHERE {};", terms(count, |id| format!("id = {id}"), " OR "))
        };
        assert_eq!(cluster.script(&chain(3000)), "2");
        for endless in [
            format!("SELECT 1 WHERE true{};", " OR true".repeat(20_000)),
            format!("SELECT {}1;", "NOT ".repeat(20_000)),
            format!("SELECT 1{};", " + 1".repeat(20_000)),
        ] {
            cluster.script(&endless);
        }
        assert_names(
            &cluster,
            &format!("SELECT {}1{};", "(".repeat(100_000), ")".repeat(100_000)),
            "limits.nesting",
        );
        assert_eq!(cluster.script("SELECT count(*) FROM t"), "2");
        assert!(cluster.settled().replicas.iter().all(|replica| replica.disagreements == 0));
    }
}

#[test]
fn a_result_with_no_end_is_cut_off_at_its_limit() {
    let cluster = Cluster::start_with(&[Postgres; 3], "[limits]\nresult_bytes = 100000");
    assert_names(&cluster, "SELECT generate_series(1, 1000000000000)", "limits.result_bytes");
    assert_eq!(cluster.psql("SELECT 1"), "1");
    cluster.assert_no_disagreement();
}

#[tokio::test]
async fn connections_and_their_prepared_statements_are_counted() {
    let settings =
        "[limits]\nuser_connections = 1\nprepared_statements = 2\n[timeouts]\nlogin_seconds = 1";
    for dialect in DIALECTS {
        let cluster = Cluster::start_in(dialect, &[Sqlite; 3], settings);
        if dialect == Dialect::Mysql {
            let mut conn = connect_mysql(&cluster.url).await;
            conn.prep("SELECT 1").await.unwrap();
            conn.prep("SELECT 2").await.unwrap();
            assert!(
                conn.prep("SELECT 3")
                    .await
                    .unwrap_err()
                    .to_string()
                    .contains("limits.prepared_statements")
            );
            assert_names(&cluster, "SELECT 1", "limits.user_connections");
        } else {
            let client = cluster.connect().await;
            let _kept = (
                client.prepare("SELECT 1").await.unwrap(),
                client.prepare("SELECT 2").await.unwrap(),
            );
            let refusal = client.prepare("SELECT 3").await.unwrap_err();
            assert!(
                refusal.as_db_error().unwrap().message().contains("limits.prepared_statements")
            );
            assert_names(&cluster, "SELECT 1", "limits.user_connections");
        }
        let mut said = Vec::new();
        TcpStream::connect(cluster.status().listen).unwrap().read_to_end(&mut said).unwrap();
        assert!(String::from_utf8_lossy(&said).contains("timeouts.login_seconds"));
    }
}

#[test]
fn clients_that_never_log_in_do_not_bar_the_door() {
    let cluster = Cluster::start_with(
        &[Sqlite; 3],
        "[limits]\nconnections = 5\n[timeouts]\nlogin_seconds = 3600",
    );
    let address = cluster.status().listen;
    let _silent = Vec::from_iter((0..600).map(|_| TcpStream::connect(address).unwrap()));
    assert_eq!(cluster.psql("SELECT 1"), "1");
}

#[tokio::test]
async fn an_idle_transaction_is_ended_only_if_it_is_in_the_way() {
    for (dialect, engines) in [(Dialect::Postgres, MIXED), (Dialect::Mysql, [Mariadb; 3])] {
        let cluster = Cluster::start_in(dialect, &engines, "[timeouts]\nidle_blocking_seconds = 1");
        cluster.script(TABLE);
        let [mut harmless, mut hog, mut waiter] =
            [cluster.session().await, cluster.session().await, cluster.session().await];
        harmless.run("BEGIN; UPDATE t SET n = 5 WHERE id = 2").await.unwrap();
        hog.run("BEGIN; UPDATE t SET n = 100 WHERE id = 1").await.unwrap();
        waiter.run("UPDATE t SET n = n + 1 WHERE id = 1").await.unwrap();
        assert!(hog.run("COMMIT").await.is_err());
        harmless.run("COMMIT").await.unwrap();
        assert_eq!(cluster.on_every_replica("SELECT n FROM t").await, [["1"], ["5"]]);
        assert!(cluster.log().contains("timeouts.idle_blocking_seconds"));
    }
}

#[tokio::test]
async fn a_transaction_that_keeps_busy_still_has_to_end() {
    for dialect in DIALECTS {
        let cluster = with(dialect, "[timeouts]\ntransaction_seconds = 3");
        let mut client = cluster.session().await;
        client.run("BEGIN; UPDATE t SET n = 1").await.unwrap();
        while client.run("SELECT n FROM t").await.is_ok() {}
        drop(client.run("COMMIT").await);
        assert_eq!(cluster.script("SELECT sum(n) FROM t"), "0");
    }
    let cluster = Cluster::start_with(&[Postgres; 3], "[timeouts]\ntransaction_seconds = 1");
    assert_names(&cluster, "SELECT pg_sleep(1000)", "timeouts.transaction_seconds");
}

#[tokio::test]
async fn a_transaction_whose_time_runs_out_within_a_statement_cannot_commit() {
    let cluster = Cluster::start_with(&[Postgres; 3], "[timeouts]\ntransaction_seconds = 3");
    cluster.script(TABLE);
    let client = cluster.connect().await;
    // Sent together, so that the shepherd never waits for the client, and hangs up on it.
    let (slept, committed) = tokio::join!(
        biased;
        client.batch_execute("BEGIN; UPDATE t SET n = 1; SAVEPOINT s; SELECT pg_sleep(1000)"),
        client.batch_execute("ROLLBACK TO s; COMMIT"),
    );
    let refusal = slept.unwrap_err();
    assert!(refusal.as_db_error().unwrap().message().contains("timeouts.transaction_seconds"));
    assert!(committed.is_err());
    assert_eq!(cluster.script("SELECT sum(n) FROM t"), "0");
}
