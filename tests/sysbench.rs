//! Stock sysbench, with and without prepared statements.

use std::process::Command;

use crate::fixture::*;

pub fn sysbench(url: &str, arguments: &str) -> String {
    let port = url::Url::parse(url).unwrap().port().unwrap();
    let target = format!(
        "--mysql-host=127.0.0.1 --mysql-port={port} --mysql-user=app --mysql-password={PASSWORD} --mysql-db=app"
    );
    let all =
        format!("oltp_read_write {target} --tables=2 --table-size=2000 --threads=8 {arguments}");
    let output = Command::new("sysbench").args(all.split(' ')).output().unwrap();
    assert!(output.status.success() && !printed(&output).contains("FATAL"), "{}", printed(&output));
    printed(&output)
}

async fn runs_and_leaves_the_replicas_equal(engines: &[Engine]) {
    let cluster = Cluster::mysql(engines);
    sysbench(&cluster.url, "prepare");
    let before = cluster.settled().barrier;
    for mode in ["auto", "disable"] {
        sysbench(&cluster.url, &format!("--db-ps-mode={mode} --events=40 --time=0 run"));
    }
    cluster.assert_no_disagreement();
    assert_eq!(cluster.status().barrier, before + 80);
    for table in ["sbtest1", "sbtest2"] {
        assert!(
            cluster.on_every_replica(&format!("SELECT id, k, c, pad FROM {table}")).await.len()
                == 2000
        );
    }
}

#[tokio::test]
async fn on_three_mariadb() {
    runs_and_leaves_the_replicas_equal(&[Mariadb; 3]).await;
}

#[tokio::test]
async fn on_three_vendors() {
    runs_and_leaves_the_replicas_equal(&EACH_PRIMARY[1]).await;
}

#[test]
fn a_hunt_finds_nothing() {
    for engines in [&EACH_PRIMARY[1][..], &[Mariadb; 2]] {
        let cluster = Cluster::start_in(Dialect::Mysql, engines, HUNT);
        sysbench(&cluster.url, "prepare");
        sysbench(&cluster.url, "--events=40 --time=0 run");
        cluster.assert_no_disagreement();
    }
}
