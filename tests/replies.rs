//! Replicas whose replies have no end, or make no sense.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use crate::fixture::*;

const MARK: &[u8] = b"needle";

/// Passes a server's replies on, with a few bytes changed somewhere before the mark. Returns the URL
/// through it, and how many replies it has damaged.
fn garbler(url: &str) -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut url = url::Url::parse(url).unwrap();
    let (port, damaged) = (url.port().unwrap(), Arc::new(AtomicUsize::new(0)));
    url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
    let count = damaged.clone();
    thread::spawn(move || {
        for mut shepherd in listener.incoming().flatten() {
            let mut server = TcpStream::connect(("127.0.0.1", port)).unwrap();
            let (mut from, mut to) = (shepherd.try_clone().unwrap(), server.try_clone().unwrap());
            thread::spawn(move || {
                drop(std::io::copy(&mut from, &mut to));
                to.shutdown(Shutdown::Both)
            });
            let count = count.clone();
            thread::spawn(move || {
                let mut buffer = [0; 8192];
                while let Ok(length @ 1..) = server.read(&mut buffer) {
                    let reply = &mut buffer[..length];
                    if let Some(mark) = reply.windows(MARK.len()).position(|bytes| bytes == MARK) {
                        let back = 1 + 2 * count.fetch_add(1, Ordering::Relaxed);
                        reply[mark.saturating_sub(back)..][..2].fill(0xfe);
                    }
                    drop(shepherd.write_all(reply));
                }
            });
        }
    });
    (url.into(), damaged)
}

#[tokio::test]
async fn a_malformed_reply_is_only_its_replicas_fault() {
    for (dialect, engine) in [(Dialect::Postgres, Postgres), (Dialect::Mysql, Mariadb)] {
        let (url, damaged) = garbler(&database(engine));
        let urls = [url, database(engine), database(Sqlite)];
        let mut cluster = Cluster::configure_in(dialect, &urls, "");
        cluster.serve();
        cluster.script(
            "CREATE TABLE t (id int PRIMARY KEY, s varchar(9)); INSERT INTO t VALUES (1, 'needle')",
        );
        let mut client = cluster.session().await;
        for _ in 0..8 {
            cluster.settled();
            cluster.hrdb(&["promote", "r0"]);
            assert_eq!(client.run("SELECT s FROM t").await.unwrap(), ["needle"]);
        }
        assert!(damaged.load(Ordering::Relaxed) > 0);
        assert!(cluster.settled().replicas[1..].iter().all(|replica| replica.disagreements == 0));
    }
}

#[tokio::test]
async fn a_reply_with_no_end_does_not_reach_the_client() {
    for limit in ["", "[limits]\nresult_bytes = 10000"] {
        let cluster = Cluster::start_with(&[Postgres; 3], limit);
        cluster.psql("CREATE TABLE t (n bigint); INSERT INTO t VALUES (1)");
        cluster.settled();
        let endless =
            "DROP TABLE t; CREATE VIEW t AS SELECT generate_series(1, 1000000000000000) AS n";
        cluster.directly(0, endless).await;
        assert_eq!(cluster.psql("SELECT n FROM t"), "1");
        // This waits for the query's lock.
        cluster.directly(0, "SET lock_timeout = 0; DROP VIEW t").await;
    }
}
