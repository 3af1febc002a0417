//! Starting and stopping the whole daemon.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::admin::{self, Status};
use crate::cluster::Cluster;
use crate::config::Config;
use crate::{listener, secrets};

pub struct Shepherd {
    pub address: SocketAddr,
    cluster: Arc<Cluster>,
    listeners: JoinSet<()>,
}

impl Shepherd {
    /// Returns once every replica has been tried, and clients are being served.
    pub async fn start(mut config: Config) -> Result<Self> {
        secrets::create_directory(&config.data_dir)?;
        let log = Cluster::open_log(&config)?;
        let clients = listen(config.listen, "listen").await?;
        let commands = listen(config.admin_listen, "admin.listen").await?;
        let (address, admin_address) = (clients.local_addr()?, commands.local_addr()?);
        (config.listen, config.admin_listen) = (address, admin_address);
        let token = admin::publish(&config)?;
        let cluster = Cluster::start(config, log).await?;

        let mut listeners = JoinSet::new();
        listeners.spawn(listener::serve(clients, cluster.clone()));
        listeners.spawn(admin::serve(commands, cluster.clone(), token));
        tracing::info!(clients = %address, admin = %admin_address, "serving");
        Ok(Self { address, cluster, listeners })
    }

    pub fn status(&self) -> Status {
        self.cluster.status()
    }

    /// Rolls back what is open, and gives the replicas a moment to apply what is committed.
    pub async fn stop(mut self) {
        self.listeners.shutdown().await;
        self.cluster.stop().await;
        tracing::info!("stopped");
    }
}

async fn listen(address: SocketAddr, key: &str) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address} ({key})"))
}
