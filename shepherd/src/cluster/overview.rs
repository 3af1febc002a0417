//! What the cluster tells those who watch it.

use std::sync::Arc;

use hrdb_protocol::{Policy, ReplicaState};
use tokio::sync::oneshot;

use super::journal::Entry;
use super::{Cluster, Event};
use crate::admin::{self, Client, Health, Status};

impl Cluster {
    /// Returns once the coordinator has taken an event, and the log has synced.
    pub(crate) async fn pulse(self: &Arc<Self>) {
        let (witness, synced) = oneshot::channel();
        self.handle(Event::Tick);
        self.state.lock().record(Entry::Witness(witness));
        if synced.await.is_err() {
            std::future::pending().await
        }
    }

    pub(crate) fn clients(&self) -> Vec<Client> {
        self.roster.list(|txn| self.state.lock().coordinator.activity(txn))
    }

    pub(crate) fn scrape(&self) -> String {
        let waits = self.state.lock().coordinator.lock_waits();
        self.metrics.render(&self.status(), &self.clients(), waits)
    }

    pub(crate) fn status(&self) -> Status {
        let findings = self.findings.store.lock().unmuted();
        let state = self.state.lock();
        let replicas = self.config.replica_ids().zip(&self.config.replicas).map(|(id, replica)| {
            let status = state.coordinator.status(id);
            admin::ReplicaStatus {
                name: replica.name.clone(),
                engine: replica.address.engine().to_string(),
                state: match status.state {
                    _ if state.links[id.0].is_in_custody => admin::ReplicaState::Repairing,
                    ReplicaState::Healthy => admin::ReplicaState::Healthy,
                    ReplicaState::CatchingUp => admin::ReplicaState::CatchingUp,
                    ReplicaState::Down => admin::ReplicaState::Down,
                    ReplicaState::Suspect => admin::ReplicaState::Suspect,
                },
                lag: status.lag,
                disagreements: state
                    .stored
                    .replicas
                    .get(&replica.name)
                    .map_or(0, |record| record.disagreements),
                reads: state.coordinator.status(id).reads,
                abstentions: state.links[id.0].abstentions,
                error: state.links[id.0].trouble.clone(),
            }
        });
        let replicas = Vec::from_iter(replicas);
        let in_service = state.links.iter().filter(|link| link.in_service).count();
        let healthy = replicas.iter().filter(|it| it.state == admin::ReplicaState::Healthy).count();
        Status {
            health: match self.config.quorum() {
                quorum if in_service < quorum => Health::Unavailable,
                quorum if healthy > quorum || healthy == replicas.len() => Health::Well,
                _ => Health::Degraded,
            },
            commits: self.metrics.commits.get(),
            listen: self.config.listen,
            view: state.stored.view,
            primary: state.stored.primary.clone(),
            barrier: state.coordinator.barrier().0,
            log_records: state.coordinator.barrier().0 - state.first_record.0,
            log_bytes: self.log.bytes(),
            unverified: state.unverified,
            mode: if self.config.policy == Policy::Hunt { "hunt" } else { "mask" }.into(),
            findings,
            replicas,
            work: self.workshop.progress(),
        }
    }
}
