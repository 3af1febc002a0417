//! The thread that writes the log. All that has queued up during one sync goes into the next.

use std::sync::{Arc, mpsc};

use hrdb_protocol::{Barrier, Receipt};
use hrdb_translators::{Catalog, Task};
use hrdb_wal::{ClusterState, Definitions, Record, Update};
use tokio::sync::oneshot;

use super::{Cluster, Event};

/// The queue needs no bound of its own: each commit in it has a client waiting.
pub(super) enum Entry {
    Commit {
        record: Record,
        catalog: Option<Arc<Catalog>>,
        definitions: Vec<Task>,
        receipt: Receipt,
    },
    /// The outcome of an intent.
    Settled {
        catalog: Arc<Catalog>,
        succeeded: bool,
    },
    /// Is told once all before it is synced.
    Witness(oneshot::Sender<()>),
    State(ClusterState),
    Truncate(Barrier),
    /// The thread ends once all before this is synced.
    Close,
}

pub(super) fn run(cluster: &Arc<Cluster>, entries: &mpsc::Receiver<Entry>) {
    while let Ok(first) = entries.recv() {
        let (mut update, mut receipts, mut closing) = (Update::default(), Vec::new(), false);
        let mut witnesses = Vec::new();
        for entry in std::iter::once(first).chain(entries.try_iter()) {
            match entry {
                Entry::Commit { record, catalog, definitions: tasks, receipt } => {
                    let barrier = receipt.barrier();
                    update
                        .definitions
                        .extend((!tasks.is_empty()).then_some(Definitions { barrier, tasks }));
                    update.records.push(record);
                    update.catalog = catalog.or(update.catalog);
                    receipts.push(receipt);
                }
                Entry::Settled { catalog, succeeded } => {
                    update.catalog = Some(catalog);
                    update.retracts_definition |= !succeeded;
                }
                Entry::Witness(witness) => witnesses.push(witness),
                Entry::State(state) => update.state = Some(state),
                Entry::Truncate(before) => update.truncate_before = Some(before),
                Entry::Close => closing = true,
            }
        }
        // Taken after the records, so that they are past every key that those hold.
        update.counters = cluster.planner.counters.take_changes();
        if let Err(error) =
            cluster.metrics.sync_seconds.observe_closure_duration(|| cluster.log.write(&update))
        {
            // Whether these commits are on disk is unknown. Only a restart, by reading it, can tell.
            tracing::error!(%error, "cannot write the log; stopping");
            std::process::exit(2);
        }
        witnesses.into_iter().for_each(|witness| witness.send(()).unwrap_or_default());
        if let Some(last) = receipts.last() {
            // Published first: a manager must never find a replica ahead of the log.
            cluster.durable.send_replace(last.barrier().next());
        }
        let mut state = cluster.state.lock();
        receipts.into_iter().for_each(|receipt| state.handle(cluster, Event::Synced(receipt)));
        if closing {
            return;
        }
    }
}
