//! Starting and stopping the whole daemon.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::admin::{self, Status};
use crate::cluster::Cluster;
use crate::config::Config;
use crate::findings::Findings;
use crate::{listener, repair, secrets, systemd};

pub struct Shepherd {
    pub address: SocketAddr,
    /// The two addresses as they were asked for, before the system chose any port.
    asked: [SocketAddr; 2],
    cluster: Arc<Cluster>,
    clients: JoinSet<()>,
    commands: JoinSet<()>,
}

impl Shepherd {
    /// Returns once every replica has been tried, and clients are being served.
    pub async fn start(mut config: Config) -> Result<Self> {
        secrets::create_directory(&config.data_dir)?;
        // Before anything is written, since they may be from a newer version.
        let findings = Findings::open(&config)?;
        let log = Cluster::open_log(&config)?;
        let clients = listen(config.listen, "listen").await?;
        let commands = listen(config.admin_listen, "admin.listen").await?;
        let (address, admin_address) = (clients.local_addr()?, commands.local_addr()?);
        let asked = [config.listen, config.admin_listen];
        (config.listen, config.admin_listen) = (address, admin_address);
        let token = admin::publish(&config)?;
        let cluster = Cluster::start(config, log, findings).await?;

        let clients = JoinSet::from_iter([listener::serve(clients, cluster.clone())]);
        let mut commands = JoinSet::from_iter([admin::serve(commands, cluster.clone(), token)]);
        commands.spawn(repair::watch_over(cluster.clone()));
        commands.spawn(systemd::report(cluster.clone()));
        tracing::info!(clients = %address, admin = %admin_address, "serving");
        Ok(Self { address, asked, cluster, clients, commands })
    }

    pub fn status(&self) -> Status {
        self.cluster.status()
    }

    /// Takes what it can from a newer configuration, and logs what it cannot.
    pub fn reload(&self, mut newer: Config) {
        let own = &self.cluster.config;
        if [newer.listen, newer.admin_listen] == self.asked {
            (newer.listen, newer.admin_listen) = (own.listen, own.admin_listen);
        }
        let pending = self.cluster.reload(newer);
        if !pending.is_empty() {
            tracing::warn!(keys = pending.join(", "), "these changes wait for a restart");
        }
        tracing::info!("reloaded users, limits and certificates");
    }

    /// Lets open transactions finish, for up to `timeouts.drain_seconds`, and then gives the
    /// replicas a moment to apply what is committed.
    pub async fn stop(mut self) {
        tracing::info!("draining");
        systemd::stopping(self.cluster.config.timeouts.drain);
        self.cluster.start_draining();
        self.clients.join_all().await;
        self.commands.shutdown().await;
        self.cluster.stop().await;
        tracing::info!("stopped");
    }
}

async fn listen(address: SocketAddr, key: &str) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address} ({key})"))
}
