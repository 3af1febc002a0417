//! Metrics, health and SHOW HRDB.

use std::fs::File;
use std::process::Command;

use mysql_async::prelude::Queryable;

use crate::fixture::*;

const ALERTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/alerts.yml");
const TABLE: &str =
    "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0);";

#[track_caller]
pub fn metric(cluster: &Cluster, name: &str) -> f64 {
    let (_, page) = cluster.get("metrics");
    let value = page.lines().find_map(|line| line.strip_prefix(&format!("hrdb_{name} ")));
    value.unwrap_or_else(|| panic!("no {name} in {page}")).parse().unwrap()
}

#[test]
fn promtool_accepts_the_metrics_and_the_rules_that_read_them() {
    let cluster = Cluster::start(&[Sqlite; 3]);
    let (path, (_, page)) = (cluster.directory.path().join("metrics"), cluster.get("metrics"));
    std::fs::write(&path, &page).unwrap();
    output_of(Command::new("promtool").args(["check", "metrics"]).stdin(File::open(path).unwrap()));
    output_of(Command::new("promtool").args(["check", "rules", ALERTS]));
    let rules = std::fs::read_to_string(ALERTS).unwrap();
    let words = rules.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    for name in words.filter(|word| word.starts_with("hrdb_")) {
        assert!(page.lines().any(|line| line.split([' ', '{']).next() == Some(name)), "{name}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn metrics_and_health_follow_what_happens() {
    let cluster = Cluster::start(&[Sqlite; 3]);
    cluster.psql(TABLE);
    assert_eq!(cluster.get("healthz"), (200, "well\n".into()));
    assert_eq!(["commits_total", "commit_seconds_count"].map(|it| metric(&cluster, it)), [2.0; 2]);

    let (mut first, mut second) = (cluster.session().await, cluster.session().await);
    first.run("BEGIN; SELECT n FROM t WHERE id = 1").await.unwrap();
    second.run("BEGIN; SELECT n FROM t WHERE id = 1").await.unwrap();
    let waits =
        tokio::spawn(async move { first.run("UPDATE t SET n = 1 WHERE id = 1; COMMIT").await });
    eventually("it waits", || {
        (metric(&cluster, r#"clients{state="waiting"}"#) == 1.0).then_some(())
    });
    assert_eq!(second.run("UPDATE t SET n = 2 WHERE id = 1").await, Err("40P01".into()));
    waits.await.unwrap().unwrap();
    assert_eq!(metric(&cluster, r#"retries_total{cause="deadlock"}"#), 1.0);
    assert_eq!(metric(&cluster, "lock_waits_total"), 1.0);
    assert!(metric(&cluster, "lock_wait_seconds_total") > 0.0);

    cluster.settled();
    cluster.directly(0, "UPDATE t SET n = 9").await;
    assert_eq!(
        cluster.session().await.run("BEGIN; SELECT n FROM t; COMMIT").await,
        Err("40001".into())
    );
    for name in [
        r#"retries_total{cause="wrong_answer"}"#,
        r#"replica_state{replica="r0",state="suspect"}"#,
        r#"replica_disagreements_total{replica="r0"}"#,
        r#"replica_primary{replica="r1"}"#,
        r#"health{state="degraded"}"#,
        "view_changes_total",
    ] {
        assert_eq!(metric(&cluster, name), 1.0, "{name}");
    }
    assert_eq!(cluster.get("healthz"), (200, "degraded: there is no fault to spare\n".into()));

    for replica in 0..2 {
        cluster.directly(replica, "UPDATE hrdb_meta SET owner = 'another'").await;
    }
    let (_, reason) =
        eventually("it is unavailable", || Some(cluster.get("healthz")).filter(|it| it.0 == 503));
    assert!(reason.starts_with("unavailable"), "{reason}");
}

#[tokio::test]
async fn administrators_can_ask_from_any_client() {
    for (dialect, refusal) in [(Dialect::Postgres, "42501"), (Dialect::Mysql, "42000")] {
        let mut cluster = Cluster::configure_in(dialect, &[Sqlite; 3].map(database), "");
        cluster.edit(
            "[[user]]",
            &format!("[[user]]\nname = 'clerk'\npassword = '{PASSWORD}'\n[[user]]\nadmin = true"),
        );
        cluster.serve();
        cluster.script(TABLE);
        let mut clerk = Session::open(&cluster.url.replacen("app", "clerk", 1)).await;
        assert_eq!(clerk.run("SHOW HRDB CLIENTS").await, Err(refusal.into()));
        assert!(["ERROR 42601", "ERROR 1064"].contains(&&*cluster.script("SHOW HRDB NOTHING;")));

        cluster.settled();
        cluster.directly(0, "UPDATE t SET n = 9").await;
        clerk.run("UPDATE t SET n = 1 WHERE n = 0").await.unwrap();
        let finding = cluster.findings().remove(0).id;
        clerk.run("BEGIN").await.unwrap();
        clerk.run("DELETE FROM t WHERE id = 2").await.unwrap();
        let show = |topic: &str| cluster.script(&format!("show hrdb {topic};"));
        assert!(show("status").starts_with("degraded|mask|1|r1|3|"), "{}", show("status"));
        assert!(
            show("replicas").starts_with("r0|SQLite|secondary|suspect|"),
            "{}",
            show("replicas")
        );
        assert!(show("findings").starts_with(&format!("{finding}|r0|")), "{}", show("findings"));
        let clients = show("clients");
        let own = clients.lines().find(|line| line.contains("|clerk|")).unwrap();
        assert!(
            own.contains("|idle_in_transaction|") && own.ends_with("DELETE FROM t WHERE id = 2"),
            "{own}"
        );

        let prepared: String = match cluster.session().await {
            Session::Postgres(client) => {
                client.query_one("SHOW HRDB STATUS", &[]).await.unwrap().get("primary")
            }
            Session::Mysql(mut conn) => {
                let row: Option<mysql_async::Row> =
                    conn.exec_first("SHOW HRDB STATUS", ()).await.unwrap();
                row.unwrap().get("primary").unwrap()
            }
        };
        assert_eq!(prepared, "r1");
    }
}
