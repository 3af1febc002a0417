//! One pooled connection to a replica, carrying out the coordinator's orders in sequence.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use hrdb_drivers::{Cancel, Failure, Ran, Sample, Settings};
use hrdb_protocol::{Batch, Lane, Policy, ReplicaId, Report};
use hrdb_translators::Dialect;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::errand::Errand;
use super::gathering::{self, LookUp};
use super::{Body, Cluster, Event, admission};
use crate::findings::Exhibit;

/// How often a batch that is taking its time is checked for whether anyone still wants it.
const PATIENCE: Duration = Duration::from_millis(100);
/// How much of a batch's rows is kept, in case another replica's differ.
const SAMPLE_BYTES: usize = 16 << 10;
const HUNT_SAMPLE_BYTES: usize = 1 << 20;

pub(super) enum Order {
    /// With an exhibit for each task that has one.
    Run(Errand, Vec<Option<Arc<Exhibit>>>),
    /// The lane's own comes first, and other lanes' may follow it.
    LookUp(LookUp),
    OpenSnapshot,
    Rollback,
}

impl From<Batch<Body>> for Order {
    fn from(Batch { begin, statements, wants_answer, commit, riders, .. }: Batch<Body>) -> Self {
        let (tasks, exhibits) =
            statements.into_iter().map(|body| (body.task, body.exhibit)).unzip();
        Self::Run(Errand { begin, tasks, wants_answer, commit, riders }, exhibits)
    }
}

/// Dropping it closes the connection, which rolls back whatever is open there.
pub(super) struct Worker {
    /// Never holds more than a rollback, and a batch or a gathering.
    orders: mpsc::UnboundedSender<Order>,
    task: AbortHandle,
}

impl Worker {
    pub(super) fn spawn(cluster: Arc<Cluster>, lane: Lane) -> Self {
        let (orders, queue) = mpsc::unbounded_channel();
        let task = tokio::spawn(async move {
            let Err(failure) = admission::contained(work(&cluster, lane, queue)).await else {
                return;
            };
            let mut state = cluster.state.lock();
            if state.links[lane.replica.0].workers.contains_key(&lane) {
                state.lose(&cluster, lane.replica, failure.to_string());
            }
        });
        Self { orders, task: task.abort_handle() }
    }

    pub(super) fn send(&self, order: Order) {
        // If the task has ended, it is about to report the replica lost.
        drop(self.orders.send(order));
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn work(
    cluster: &Arc<Cluster>,
    lane: Lane,
    mut queue: mpsc::UnboundedReceiver<Order>,
) -> Result<(), Failure> {
    let config = &cluster.config;
    let settings = Settings {
        native_locks: config.native_locks.then_some(config.timeouts.lock),
        overflow: Arc::default(),
        sample_bytes: if config.policy == Policy::Hunt { HUNT_SAMPLE_BYTES } else { SAMPLE_BYTES },
        ..cluster.settings.clone()
    };
    let mut connection = cluster.connect_audited(lane.replica, &settings).await?;
    let (replica, canceller) = (lane.replica, connection.canceller());
    let mut watch = Watch { cluster, replica, canceller, overflow: &settings.overflow };
    while let Some(order) = queue.recv().await {
        let (errand, exhibits) = match order {
            Order::Run(errand, exhibits) => (errand, exhibits),
            Order::LookUp(own) => {
                let mut all = gathering::close(cluster, own, &mut queue).await;
                if all.len() == 1 {
                    all.remove(0).alone()
                } else {
                    let batch = connection.run(gathering::work(&all));
                    let (ran, _) = watch.over(batch, gathering::is_wanted(cluster, &all)).await;
                    gathering::disperse(cluster, all, ran)?;
                    continue;
                }
            }
            Order::OpenSnapshot => {
                let report = match connection.open_snapshot().await {
                    Ok(()) => Report::Ran { outcomes: Vec::new(), answer: None },
                    Err(Failure::Blocked | Failure::Declined(_)) => Report::Blocked,
                    Err(lost @ Failure::Lost(_)) => return Err(lost),
                };
                cluster.handle(Event::Done(lane, report));
                continue;
            }
            Order::Rollback => {
                connection.rollback().await?;
                continue;
            }
        };
        let batch = errand.run(&mut *connection, config.target(lane.replica));
        let is_wanted = || cluster.state.lock().coordinator.wants(lane);
        let (ran, has_overflowed) = watch.over(batch, is_wanted).await;
        let report = match ran {
            Ok(mut ran @ Ran { resumed: 0, .. }) => {
                leave_answers(cluster, lane, &exhibits, &mut ran);
                Report::Ran { outcomes: ran.outcomes, answer: ran.answer }
            }
            Ok(_) => {
                return Err(Failure::Lost(
                    "it holds part of a commit that was not known to have begun".into(),
                ));
            }
            Err(Failure::Blocked) => {
                // It may be a routine's TRUNCATE, behind a snapshot.
                let mut calls = errand.tasks.iter().filter_map(|task| task.held()?.call.as_ref());
                if config.dialect == Dialect::Postgres && calls.any(|call| call.wants_fields) {
                    cluster.displace_snapshots();
                }
                Report::Blocked
            }
            Err(Failure::Declined(_)) if has_overflowed => {
                Report::Declined(Err(settings.result_too_large()))
            }
            Err(Failure::Declined(error)) => {
                tracing::debug!(replica = cluster.config.replicas[lane.replica.0].name, code = %error.code, "declined");
                Report::Declined(Err(error))
            }
            Err(lost @ Failure::Lost(_)) => return Err(lost),
        };
        cluster.handle(Event::Done(lane, report));
    }
    Ok(())
}

pub(super) fn leave_answers(
    cluster: &Cluster,
    lane: Lane,
    exhibits: &[Option<Arc<Exhibit>>],
    ran: &mut Ran,
) {
    // DDL that runs in steps gives no sample.
    let error = ran.answer.as_ref().and_then(|answer| answer.as_ref().err());
    let error = error.filter(|_| ran.samples.len() < ran.outcomes.len());
    let last = error.map(|error| (ran.outcomes.len() - 1, Sample::of_error(error.clone())));
    for (index, sample) in ran.samples.drain(..).enumerate().chain(last) {
        if let (Some(Some(exhibit)), Some(outcome)) = (exhibits.get(index), ran.outcomes.get(index))
            && sample.digest == outcome.digest
        {
            cluster.findings.hear(exhibit, lane.replica, sample);
        }
    }
}

/// A batch that has been given up on, or whose result has passed its limit, could hold locks or a
/// core for as long as it likes.
struct Watch<'a> {
    cluster: &'a Cluster,
    replica: ReplicaId,
    canceller: Box<dyn Cancel>,
    overflow: &'a AtomicBool,
}

impl Watch<'_> {
    /// Also returns whether a result has passed its limit.
    async fn over(
        &mut self,
        batch: impl Future<Output = Result<Ran, Failure>>,
        is_wanted: impl Fn() -> bool,
    ) -> (Result<Ran, Failure>, bool) {
        let (mut batch, limit) = (pin!(batch), self.cluster.config.timeouts.replica);
        let mut overflowed: Option<Instant> = None;
        let ran = loop {
            if let Ok(done) = tokio::time::timeout(PATIENCE, &mut batch).await {
                break done;
            }
            if self.overflow.load(Ordering::Relaxed)
                && overflowed.get_or_insert_with(Instant::now).elapsed() > limit
            {
                break Err(Failure::Lost(
                    "it goes on past limits.result_bytes, though told to stop".into(),
                ));
            }
            if overflowed.is_some() || !is_wanted() {
                self.canceller.renew(&self.cluster.current().replicas[self.replica.0].address);
                // It is tried again, and a replica that cannot be reached is its manager's to notice.
                drop(admission::within(limit, self.canceller.cancel()).await);
            }
        };
        (ran, self.overflow.swap(false, Ordering::Relaxed))
    }
}
