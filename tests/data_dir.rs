//! The log when its disk fills, is damaged or reaches its cap, and who may use a database.

use std::path::Path;
use std::process::Command;

use hrdb::private::{Durability, Server};

use crate::fixture::*;

fn copy_directory(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-r").args([from, to]).status().unwrap().success());
}

#[tokio::test]
async fn a_full_disk_stops_acknowledgements_and_loses_none() {
    let mut cluster = Cluster::start(&[Postgres; 3]);
    let mut client = cluster.session().await;
    client.run("CREATE TABLE t (id int, s text)").await.unwrap();
    let limit = Command::new("prlimit")
        .args(["--fsize=300000", "--pid", &cluster.pid().to_string()])
        .status();
    assert!(limit.unwrap().success());
    let mut acknowledged = 0;
    while client
        .run(&format!("INSERT INTO t VALUES ({acknowledged}, '{}')", "x".repeat(5000)))
        .await
        .is_ok()
    {
        acknowledged += 1;
    }
    assert_eq!(cluster.ended(), Some(2));
    assert!(cluster.log().contains("cannot write the log"));
    cluster.serve();
    assert!(acknowledged > 0);
    assert_eq!(
        cluster.on_every_replica("SELECT count(*) FROM t").await,
        [[acknowledged.to_string()]]
    );
}

#[test]
fn a_damaged_log_is_reported_and_left_as_it_is() {
    let mut cluster = Cluster::start(&[Sqlite; 3]);
    cluster.psql(&format!(
        "CREATE TABLE t (s text); {}",
        "INSERT INTO t VALUES ('needle');".repeat(20)
    ));
    cluster.kill();
    let files = std::fs::read_dir(cluster.config().data_dir.join("log")).unwrap();
    let mut paths = files.map(|file| file.unwrap().path());
    let path = paths.find(|path| path.extension().is_some_and(|kind| kind == "log")).unwrap();
    let whole = std::fs::read(&path).unwrap();
    let mut damaged = whole.clone();
    damaged[whole.windows(6).position(|bytes| bytes == b"needle").unwrap()] ^= 1;
    std::fs::write(&path, damaged).unwrap();
    for _ in 0..2 {
        let (status, output) = cluster.hrdb(&["serve"]);
        assert!(status == 2 && output.contains("the log is damaged"), "{output}");
    }
    std::fs::write(&path, whole).unwrap();
    cluster.serve();
    assert_eq!(cluster.psql("SELECT count(*) FROM t"), "20");
}

#[tokio::test]
async fn the_log_is_kept_for_a_replica_that_is_down_only_up_to_its_cap() {
    let mut server = Server::start(Postgres, Durability::Off).unwrap();
    let urls = [database(Postgres), database(Sqlite), server.create_database().unwrap()];
    let mut cluster = Cluster::configure(&urls, &format!("{NO_RESERVE}\nlog_bytes = 100000"));
    cluster.serve();
    server.crash();
    let insert = format!("INSERT INTO t VALUES ('{}');", "x".repeat(10_000));
    assert_eq!(cluster.psql(&format!("CREATE TABLE t (s text); {}", insert.repeat(20))), "");
    eventually("the log is truncated", || (cluster.status().log_bytes == 0).then_some(()));
    assert!(cluster.log().contains("limits.log_bytes"));

    cluster.kill();
    server.resume().unwrap();
    cluster.serve();
    let error = cluster.status().replicas.remove(2).error.unwrap();
    assert!(error.contains("the log no longer holds"), "{error}");
    assert_eq!(cluster.psql(&format!("{insert} SELECT count(*) FROM t")), "21");
    eventually("it holds the log back no more", || {
        (cluster.status().log_records == 0).then_some(())
    });
}

#[test]
fn a_copy_of_the_data_directory_is_refused_whether_fresh_or_stale() {
    let mut cluster = Cluster::start(&[Postgres, Mariadb, Postgres]);
    cluster.psql("CREATE TABLE t (n int)");
    let copy = Cluster::configure(&[], "");
    std::fs::copy(cluster.config_path(), copy.config_path()).unwrap();
    copy_directory(&cluster.config().data_dir, &copy.config().data_dir);
    let (status, output) = copy.hrdb(&["serve"]);
    assert!(status == 2 && output.matches("another shepherd is running").count() == 3, "{output}");

    assert_eq!(cluster.psql("INSERT INTO t VALUES (1)"), "");
    cluster.assert_no_disagreement();
    cluster.kill();
    let (status, output) = copy.hrdb(&["serve"]);
    assert!(status == 2 && output.contains("data_dir is an old copy"), "{output}");
}

#[test]
fn one_database_under_two_addresses_is_refused() {
    for engine in [Postgres, Mariadb, Sqlite] {
        let url = database(engine);
        let alias = url.replace("127.0.0.1", "localhost").replace("sqlite://", "sqlite://data/../");
        let cluster = Cluster::configure(&[url, alias, database(Sqlite)], "");
        let (status, output) = cluster.hrdb(&["serve"]);
        assert!(status == 2 && output.contains("listed twice"), "{output}");
    }
}

#[test]
fn a_replica_of_another_cluster_is_refused_and_left_alone() {
    let url = database(Postgres);
    let mut owner = Cluster::configure(std::slice::from_ref(&url), "");
    owner.serve();
    owner.kill();
    let thief = Cluster::configure(&[database(Sqlite), database(Sqlite), url], "");
    let (status, output) = thief.hrdb(&["serve"]);
    assert!(status == 2 && output.contains("belongs to another cluster"), "{output}");
    owner.serve();
    owner.assert_no_disagreement();
}
