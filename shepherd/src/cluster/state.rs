//! What the mutex guards, and where each of the coordinator's effects goes.

use std::collections::HashMap;
use std::sync::{Arc, mpsc};

use hrdb_drivers::Answer;
use hrdb_protocol::{
    Barrier, Coordinator, Decision, Dispute, Effect, Kind, Lane, ReplicaId, TxnId,
};
use hrdb_translators::Catalog;
use hrdb_wal::{ClusterState, Record, ReplicaRecord, Write};
use tokio::sync::{oneshot, watch};

use super::gathering::{Gathering, LookUp};
use super::journal::Entry;
use super::lane::{Order, Worker};
use super::suspicion::Dossier;
use super::{Body, Cluster, Event, Reply, Request};
use crate::findings::{self, Findings};

pub(super) struct State {
    pub(super) coordinator: Coordinator<Body, Answer>,
    pub(super) waiting: HashMap<TxnId, oneshot::Sender<Reply>>,
    /// As of the last transaction that was decided.
    pub(super) catalog: Arc<Catalog>,
    /// What the log has, or is about to have.
    pub(super) stored: ClusterState,
    /// The log has no records before this barrier, or is about to have none.
    pub(super) first_record: Barrier,
    pub(super) journal: mpsc::Sender<Entry>,
    pub(super) links: Vec<Link>,
    /// The locale of the first PostgreSQL replica that was reached. The rest must match it.
    pub(super) locale: Option<(String, String)>,
    pub(super) unverified: u64,
    /// The statement that made the latest intent, since start-up.
    pub(super) intended: Option<Body>,
    /// Outvoted by the present event, but for a known bug of their engines.
    pub(super) excused: Vec<ReplicaId>,
}

/// The daemon's side of one replica.
#[derive(Default)]
pub(super) struct Link {
    pub(super) workers: HashMap<Lane, Worker>,
    /// The one that look-ups may still join.
    pub(super) gathering: Option<Gathering>,
    pub(super) in_service: bool,
    /// Tells its manager to start over.
    pub(super) detached: watch::Sender<()>,
    pub(super) version: Option<String>,
    /// Why it is down.
    pub(super) trouble: Option<String>,
    /// It durably has every commit before this barrier.
    pub(super) floor: Barrier,
    /// Reads since start-up that it could not run.
    pub(super) abstentions: u64,
    /// A repair has it, and its manager is to keep away.
    pub(super) is_in_custody: bool,
    /// Its manager does.
    pub(super) is_left_alone: bool,
    /// The log is kept from here on, for when its repair has ended.
    pub(super) pin: Option<Barrier>,
    /// It is fit, but the log cannot bring it up to date.
    pub(super) needs_rebuilding: bool,
    pub(super) dossier: Dossier,
}

/// After a failed assertion the coordinator's books cannot be trusted. The log can, so stop.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        std::process::abort();
    }
}

impl State {
    pub(super) fn handle(&mut self, cluster: &Arc<Cluster>, event: Event) {
        if let Event::Request(_, Request::Execute(statement)) = &event
            && statement.kind == Kind::Unverified
            && !statement.body.task.held().is_some_and(|task| task.is_description())
        {
            self.unverified += 1;
        }
        let guard = AbortOnPanic;
        for effect in self.coordinator.handle(cluster.started.elapsed(), event) {
            self.carry_out(cluster, effect);
        }
        std::mem::forget(guard);
        while let Some(replica) = self.excused.pop() {
            if !self.record_of(cluster.config.name(replica)).is_suspect {
                self.handle(cluster, Event::Cleared(replica));
            }
        }
    }

    fn carry_out(&mut self, cluster: &Arc<Cluster>, effect: Effect<Body, Answer>) {
        let name = |replica: ReplicaId| &cluster.config.replicas[replica.0].name;
        match effect {
            Effect::Reply(txn, reply) => {
                if let Some(client) = self.waiting.remove(&txn) {
                    drop(client.send(reply));
                }
            }
            Effect::Run(lane, batch) => {
                cluster.warn_snapshots(&batch.statements);
                match LookUp::of(lane, &batch) {
                    Some(look_up) => self.gather(cluster, look_up),
                    None => self.worker(cluster, lane).send(batch.into()),
                }
            }
            Effect::Open(lane, _) => self.worker(cluster, lane).send(Order::OpenSnapshot),
            Effect::Rollback(lane) => self.worker(cluster, lane).send(Order::Rollback),
            Effect::Append(decision) => {
                cluster.warn_snapshots(decision.writes.iter().map(|(body, _)| body));
                if self.append(decision) && self.catalog.intent.is_none() {
                    cluster.planner.counters.retain(&self.catalog);
                }
            }
            Effect::Outvoted(replica, read) => self.charge(cluster, replica, read.as_ref()),
            Effect::Disputed(Dispute { statement, kind, standing, dissenters }) => {
                let exhibit = statement
                    .exhibit
                    .unwrap_or_else(|| Findings::late_exhibit(self.catalog.clone()));
                let (statement, writes) = ((statement.task, exhibit), kind == Kind::Write);
                cluster
                    .findings
                    .lodge(findings::Dispute::new(statement, writes, standing, dissenters));
            }
            Effect::ViewChanged(view, primary) => {
                tracing::warn!(view = view.0, primary = name(primary), "the primary has changed");
                (self.stored.view, self.stored.primary) = (view.0, name(primary).clone());
                self.record(Entry::State(self.stored.clone()));
            }
            Effect::Detached(replica) => {
                let link = &mut self.links[replica.0];
                link.workers.clear();
                link.gathering = None;
                link.in_service = false;
                link.detached.send_replace(());
            }
        }
    }

    pub(super) fn worker(&mut self, cluster: &Arc<Cluster>, lane: Lane) -> &Worker {
        self.links[lane.replica.0]
            .workers
            .entry(lane)
            .or_insert_with(|| Worker::spawn(cluster.clone(), lane))
    }

    /// The new catalog is published here, in the same step that gave its transaction a barrier.
    /// Returns whether there is one.
    fn append(&mut self, Decision { writes, follows, receipt }: Decision<Body>) -> bool {
        let catalog = writes.iter().rev().find_map(|(body, _)| body.catalog.clone());
        let is_new = catalog.is_some();
        if let Some(catalog) = &catalog {
            self.catalog = catalog.clone();
        }
        if self.catalog.intent.is_some() && is_new {
            self.intended = writes.last().map(|(body, _)| body.clone());
        }
        let held = writes.iter().filter_map(|(body, _)| body.task.held());
        let definitions = held.filter_map(|task| task.definition()).collect();
        let writes = writes
            .into_iter()
            .map(|(body, digest)| Write { task: body.task, digest: digest.0 })
            .collect();
        self.record(Entry::Commit {
            record: Record { barrier: receipt.barrier().0, follows: follows.0, writes },
            catalog,
            definitions,
            receipt,
        });
        is_new
    }

    pub(super) fn record(&self, entry: Entry) {
        // The journal ends only when the shepherd is stopping, and then nobody waits for a sync.
        drop(self.journal.send(entry));
    }

    /// Changes what the log says of a replica.
    pub(super) fn amend(&mut self, name: &str, change: impl FnOnce(&mut ReplicaRecord)) {
        let record = self.stored.replicas.entry(name.into()).or_default();
        let before = *record;
        change(record);
        if *record != before {
            self.record(Entry::State(self.stored.clone()));
        }
    }

    pub(super) fn record_of(&self, name: &str) -> ReplicaRecord {
        self.stored.replicas.get(name).copied().unwrap_or_default()
    }

    /// Takes a replica out of service.
    pub(super) fn lose(&mut self, cluster: &Arc<Cluster>, replica: ReplicaId, trouble: String) {
        let known = &mut self.links[replica.0].trouble;
        if known.as_ref() != Some(&trouble) {
            let replica = &cluster.config.replicas[replica.0];
            tracing::error!(replica = replica.name, address = %replica.address, cause = ?trouble, "a replica is down");
            *known = Some(trouble);
        }
        self.handle(cluster, Event::Lost(replica));
    }

    /// How many commits the replica has confirmed.
    pub(super) fn confirmed(&self, replica: ReplicaId) -> u64 {
        self.coordinator.barrier().0 - self.coordinator.status(replica).lag
    }
}
