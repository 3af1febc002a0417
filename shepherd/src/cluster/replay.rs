//! Bringing a replica up to date from the log, after its absence or the shepherd's.

use std::sync::Arc;

use hrdb_drivers::{Connection, Failure, Ledger, Work};
use hrdb_protocol::{Barrier, ReplicaId};
use hrdb_translators::code;
use hrdb_wal::Record;

use super::admission::within;
use super::{Cluster, Event};

/// With fewer commits than this to go, new ones are left to the coordinator.
const JOIN_WITHIN_COMMITS: u64 = 64;

/// Runs each record from `floor` on that the replica lacks, and returns with it in service.
pub(super) async fn catch_up(
    cluster: &Arc<Cluster>,
    replica: ReplicaId,
    ledger: &mut Ledger,
    floor: Barrier,
) -> Result<(), Failure> {
    let committed = within(cluster.config.timeouts.replica, ledger.committed()).await?;
    let mut durable = cluster.durable.subscribe();
    let (mut next, mut until) = (floor, None);
    loop {
        while committed.contains(&next) {
            next = next.next();
        }
        {
            let mut state = cluster.state.lock();
            let barrier = state.coordinator.barrier();
            if committed.last().is_some_and(|last| *last >= barrier) {
                return Err(Failure::Lost(
                    "it has commits that the log lacks: data_dir is an old copy".into(),
                ));
            }
            state.handle(cluster, Event::Replayed(replica, next));
            if until.is_none() && barrier.0 - next.0 < JOIN_WITHIN_COMMITS {
                state.handle(cluster, Event::Join(replica));
                until = Some(barrier);
            }
            if until.is_some_and(|until| next >= until) {
                let link = &mut state.links[replica.0];
                (link.in_service, link.trouble) = (true, None);
                return Ok(());
            }
        }
        drop(durable.wait_for(|durable| *durable > next).await);
        let reader = cluster.clone();
        let record = tokio::task::spawn_blocking(move || {
            reader.log.read(next).map_err(|error| error.to_string())
        })
        .await;
        if !apply(
            &mut *ledger.connection,
            record.unwrap_or_else(|error| Err(error.to_string())).map_err(Failure::Lost)?,
        )
        .await?
        {
            cluster.handle(Event::Diverged(replica));
        }
        next = next.next();
    }
}

/// Commits one record. Returns whether the replica gave the answers that were agreed on.
async fn apply(connection: &mut dyn Connection, record: Record) -> Result<bool, Failure> {
    let tasks = record.writes.iter().map(|write| write.task.clone()).collect();
    let work =
        Work { begin: true, tasks, wants_answer: false, commit: Some(Barrier(record.barrier)) };
    match connection.run(work.clone()).await {
        Ok(ran) if ran.outcomes.iter().all(|outcome| !outcome.failed) => {
            return Ok(ran
                .outcomes
                .iter()
                .zip(&record.writes)
                .skip(ran.resumed)
                .all(|(outcome, write)| outcome.digest.0 == write.digest));
        }
        Ok(_) => {}
        // Unlike a full disk, this will be no different on another day.
        Err(Failure::Declined(error)) if error.code == code::NOT_SUPPORTED => {
            tracing::warn!(barrier = record.barrier, "a replica cannot run a commit")
        }
        Err(failure) => return Err(failure),
    }
    // It goes on without this transaction, as a suspect.
    connection.rollback().await?;
    connection.run(Work { tasks: Vec::new(), ..work }).await.map(|_| false)
}
