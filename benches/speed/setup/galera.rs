//! Three MariaDB nodes in a Galera cluster on loopback, with its default, durable settings.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hrdb::private::{Durability, Server};
use hrdb_translators::Engine;

use super::{free_port, start_server, wait_for};
use crate::connection::{Connection, at_port, block_on};

const PROVIDER: &str = "/usr/lib/galera/libgalera_smm.so";
const NODES: usize = 3;
const JOINING_TIME: Duration = Duration::from_secs(60);
const APPLYING_TIME: Duration = Duration::from_secs(600);

/// Returns the nodes, and the URL of one database on each.
pub fn start() -> Result<(Vec<Server>, Vec<String>)> {
    ensure!(
        std::fs::exists(PROVIDER)?,
        "Galera is not installed: run `deploy/install-dependencies bench`"
    );
    let (mut nodes, mut seed) = (Vec::new(), String::new());
    for _ in 0..NODES {
        let address = format!("127.0.0.1:{}", free_port()?);
        let transfers = format!("127.0.0.1:{}", free_port()?);
        let options = [
            "--wsrep-on=ON",
            "--binlog-format=ROW",
            "--innodb-autoinc-lock-mode=2",
            // The rsync that fills a joining node listens here.
            &format!("--wsrep-sst-receive-address=127.0.0.1:{}", free_port()?),
            &format!("--wsrep-provider={PROVIDER}"),
            &format!("--wsrep-cluster-address=gcomm://{seed}"),
            &format!("--wsrep-node-address={address}"),
            &format!(
                "--wsrep-provider-options=gmcast.listen_addr=tcp://{address};ist.recv_addr={transfers};ist.recv_bind={transfers}"
            ),
        ];
        let node = start_server(Engine::Mariadb, Durability::Full, &options)?;
        // A node refuses to read tables until it has joined.
        wait_for(JOINING_TIME, || node.administer("SELECT count(*) FROM mysql.db"))?;
        nodes.push(node);
        seed = address;
    }
    let url = nodes[0].create_database()?;
    let urls = nodes.iter().map(|node| at_port(&url, node.port())).collect::<Result<Vec<_>>>()?;
    wait_for(JOINING_TIME, || settle(&urls))?;
    Ok((nodes, urls))
}

/// Waits until every node has applied what the first has committed.
pub fn settle(urls: &[String]) -> Result<()> {
    let mut goal = None;
    for url in urls {
        let mut node = block_on(Connection::open(url))?;
        ensure!(status(&mut node, "cluster_size")? == NODES as u64, "Galera has lost a node");
        let goal = *goal.get_or_insert(status(&mut node, "last_committed")?);
        wait_for(APPLYING_TIME, || {
            ensure!(status(&mut node, "last_committed")? >= goal, "a Galera node stays behind");
            Ok(())
        })?;
    }
    Ok(())
}

fn status(node: &mut Connection, name: &str) -> Result<u64> {
    let mut row = block_on(node.row(&format!("SHOW GLOBAL STATUS LIKE 'wsrep_{name}'")))?;
    Ok(row.pop().context("a status has no value")?.parse()?)
}
