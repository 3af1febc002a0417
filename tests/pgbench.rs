//! Stock pgbench, in each of its protocols.

use crate::fixture::*;

pub fn pgbench(url: &str, arguments: &str) -> String {
    let output = client_program("pgbench").args(arguments.split(' ')).arg(url).output().unwrap();
    assert!(output.status.success(), "{}", printed(&output));
    printed(&output)
}

async fn runs_and_leaves_the_replicas_equal(engines: &[Engine]) {
    let cluster = Cluster::start(engines);
    pgbench(&cluster.url, "-i -s 2");
    for protocol in ["simple", "extended", "prepared"] {
        let report = pgbench(&cluster.url, &format!("-c 8 -t 40 --no-vacuum -M {protocol}"));
        assert!(
            report.contains("processed: 320/320") && report.contains("failed transactions: 0 "),
            "{report}"
        );
    }
    cluster.assert_no_disagreement();
    assert_eq!(
        cluster
            .on_every_replica("SELECT tid, bid, aid, delta, mtime FROM pgbench_history")
            .await
            .len(),
        960
    );
    assert_eq!(
        cluster.on_every_replica("SELECT count(*) FROM pgbench_accounts").await,
        [["200000"]]
    );
    let total = cluster.on_every_replica("SELECT sum(delta) FROM pgbench_history").await;
    for (table, id, balance) in [
        ("accounts", "aid", "abalance"),
        ("tellers", "tid", "tbalance"),
        ("branches", "bid", "bbalance"),
    ] {
        cluster
            .on_every_replica(&format!(
                "SELECT {id}, {balance} FROM pgbench_{table} WHERE {balance} <> 0"
            ))
            .await;
        assert_eq!(
            cluster.on_every_replica(&format!("SELECT sum({balance}) FROM pgbench_{table}")).await,
            total
        );
    }
}

#[tokio::test]
async fn on_three_postgres() {
    runs_and_leaves_the_replicas_equal(&[Postgres; 3]).await;
}

#[tokio::test]
async fn on_three_vendors() {
    runs_and_leaves_the_replicas_equal(&MIXED).await;
}

#[test]
fn a_hunt_finds_nothing() {
    for engines in [&MIXED[..], &[Postgres; 2]] {
        let cluster = Cluster::start_with(engines, HUNT);
        pgbench(&cluster.url, "-i -s 1");
        for protocol in ["simple", "prepared"] {
            pgbench(&cluster.url, &format!("-c 8 -t 20 --no-vacuum -M {protocol}"));
        }
        cluster.assert_no_disagreement();
    }
}
