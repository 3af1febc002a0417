//! The cluster under test: a private server for each replica, and a shepherd that repairs only when
//! it is told to. Dropping it stops them all.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use hrdb_drivers::Connection;
use hrdb_translators::Engine;
use tokio::task::block_in_place;

use super::daemon::Daemon;
use super::relay::Relay;
use super::witness::Witness;
use super::{Broken, PATIENCE, POLL, Soak};
use crate::admin::{self, ReplicaState, Status};
use crate::private::{self, Durability, Server};
use crate::repair::Mode;
use crate::secrets;

pub(super) struct Rig {
    pub(super) daemon: Daemon,
    /// By replica. SQLite has none: it lives and dies with the shepherd.
    pub(super) hosts: Vec<Option<Host>>,
    /// The replicas whose rows have been corrupted.
    pub(super) liars: BTreeSet<usize>,
    are_liars_repaired: bool,
}

pub(super) struct Host {
    pub(super) server: Server,
    pub(super) relay: Relay,
}

pub(super) fn name(replica: usize) -> String {
    format!("r{replica}")
}

impl Rig {
    /// The shepherd is left for the caller to start.
    pub(super) async fn start(
        options: &Soak,
        directory: &Path,
        witness: Arc<Witness>,
    ) -> Result<Self> {
        let names = Vec::from_iter((0..options.replicas.len()).map(name));
        let (mut hosts, mut replicas) = (Vec::new(), Vec::new());
        for (name, engine) in names.iter().zip(&options.replicas) {
            if *engine == Engine::Sqlite {
                replicas.push((name.as_str(), format!("sqlite://{name}.db")));
                hosts.push(None);
                continue;
            }
            let server = block_in_place(|| Server::start(*engine, Durability::Lazy))?;
            let relay = Relay::start(server.port()).await?;
            let url = block_in_place(|| server.create_database())?;
            let url = url.replace(&format!(":{}/", server.port()), &format!(":{}/", relay.port));
            replicas.push((name.as_str(), url));
            hosts.push(Some(Host { server, relay }));
            // An interrupt need not wait for the other servers.
            tokio::task::yield_now().await;
        }
        let path = directory.join("hrdb.toml");
        let text = private::configuration(
            &options.dialect,
            &witness.password,
            &format!("repair.auto = false\nisolation = \"{}\"", options.isolation),
            &replicas,
        );
        secrets::write(&path, &text)?;
        Ok(Self {
            daemon: Daemon::new(&path, witness)?,
            hosts,
            liars: BTreeSet::new(),
            are_liars_repaired: false,
        })
    }

    pub(super) fn host(&mut self, replica: usize) -> Result<&mut Host> {
        self.hosts[replica].as_mut().with_context(|| format!("{} has no server", name(replica)))
    }

    pub(super) fn on_server(
        &mut self,
        replica: usize,
        act: fn(&mut Server) -> Result<()>,
    ) -> Result<()> {
        let server = &mut self.host(replica)?.server;
        block_in_place(|| act(server)).with_context(|| format!("the server of {}", name(replica)))
    }

    /// A connection behind the shepherd's back.
    pub(super) async fn connect(&self, replica: usize) -> Result<Box<dyn Connection>> {
        let config = &self.daemon.config;
        let connection = config.replicas[replica].address.connect(&config.driver_settings()).await;
        connection.with_context(|| format!("cannot connect to {}", name(replica)))
    }

    /// Every look at the status also checks that no honest replica has been blamed.
    pub(super) async fn status(&mut self) -> Result<Status> {
        let status = self.daemon.status().await?;
        for (index, replica) in status.replicas.iter().enumerate() {
            let is_blamed = replica.disagreements > 0 || replica.state == ReplicaState::Suspect;
            if is_blamed && !self.liars.contains(&index) {
                bail!(Broken(format!("{} is honest, and was outvoted", replica.name)));
            }
        }
        Ok(status)
    }

    pub(super) async fn wait_until(
        &mut self,
        what: &str,
        is_so: impl Fn(&Status) -> bool,
    ) -> Result<Status> {
        let began = Instant::now();
        loop {
            let status = self.status().await?;
            if is_so(&status) {
                return Ok(status);
            }
            if began.elapsed() > PATIENCE {
                let (seconds, table) =
                    (PATIENCE.as_secs(), crate::commands::status::table(&status));
                bail!(Broken(format!("waited {seconds} s in vain until {what}:\n{table}")));
            }
            tokio::time::sleep(POLL).await;
        }
    }

    pub(super) fn repair_liars(&mut self) -> Result<()> {
        for name in self.liars.iter().copied().map(name) {
            self.daemon.note(format_args!("repairing {name}"));
            block_in_place(|| admin::repair(&self.daemon.config, &name, Mode::AtOnce))
                .map_err(|error| Broken(format!("{name} cannot be repaired: {error:#}")))?;
        }
        self.are_liars_repaired = true;
        Ok(())
    }

    /// Waits until each replica is healthy, but a liar that has not been repaired is still suspect.
    pub(super) async fn recovered(&mut self, max_lag: u64) -> Result<Status> {
        let liars = if self.are_liars_repaired { BTreeSet::new() } else { self.liars.clone() };
        self.wait_until("every replica is back in service", |status| {
            status.replicas.iter().enumerate().all(|(index, replica)| {
                match liars.contains(&index) {
                    true => replica.state == ReplicaState::Suspect,
                    false => replica.state == ReplicaState::Healthy && replica.lag <= max_lag,
                }
            })
        })
        .await
    }
}
