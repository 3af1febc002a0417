//! Each replica's manager: admits it, brings it up to date, watches over it, and starts over when
//! it is lost.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hrdb_drivers::{Connection, Failure, Fence, Ledger, Marks, Settings};
use hrdb_protocol::{Barrier, ReplicaId};
use tokio::time::{Instant, sleep};

use super::admission::{self, contained, within};
use super::replay::Replay;
use super::{Cluster, Event};
use crate::config::Config;

pub(super) const HEARTBEAT: Duration = Duration::from_secs(1);
const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);

/// A server takes a moment to notice that the last holder of its fence has gone.
const FENCE_TRIES: usize = 40;
const FENCE_PAUSE: Duration = Duration::from_millis(50);

/// A replica that is fit, and that no other shepherd can take while this and its connection last.
pub(super) struct Examined {
    pub(super) marks: Option<Marks>,
    pub(super) fence: Fence,
    /// Why it has to be repaired before it can be replayed to.
    pub(super) gap: Option<String>,
}

/// `None` if someone else has it. The connection must not then be idle for long.
pub(crate) async fn raise_fence(
    config: &Config,
    replica: ReplicaId,
    ledger: &mut Ledger,
) -> Result<Option<Fence>, Failure> {
    let (address, limit) = (&config.replicas[replica.0].address, config.timeouts.replica);
    // By then a shepherd that is merely cut off has given the replica up.
    let lapse = limit + 5 * HEARTBEAT;
    for _ in 0..FENCE_TRIES {
        match within(limit, Fence::try_raise(address, &mut *ledger.connection, lapse)).await? {
            None => sleep(FENCE_PAUSE).await,
            fence => return Ok(fence),
        }
    }
    Ok(None)
}

pub(super) async fn run(cluster: Arc<Cluster>, replica: ReplicaId) {
    let mut detached = cluster.state.lock().links[replica.0].detached.subscribe();
    loop {
        detached.mark_unchanged();
        if cluster.keeps_away(replica) {
            drop(detached.changed().await);
            continue;
        }
        tokio::select! {
            biased;
            _ = detached.changed() => {}
            Err(failure) = contained(attend(&cluster, replica)) => cluster.state.lock().lose(&cluster, replica, failure.to_string()),
        }
        cluster.state.lock().links[replica.0].in_service = false;
        if !cluster.keeps_away(replica) {
            sleep(RECONNECT_PAUSE).await;
        }
    }
}

async fn attend(cluster: &Arc<Cluster>, replica: ReplicaId) -> Result<Infallible, Failure> {
    let mut ledger = cluster.connect(replica).await?;
    let (floor, _fence) = cluster.admit(replica, &mut ledger).await?;
    let committed = within(cluster.config.timeouts.replica, ledger.committed()).await?;
    let replay = Replay::new(cluster, replica, floor, committed)?;
    let catch_up = async {
        replay.finish().await?;
        tracing::info!(replica = cluster.config.replicas[replica.0].name, "in service");
        std::future::pending().await
    };
    tokio::select! {
        failure = catch_up => failure,
        failure = watch(cluster, replica, &mut ledger, floor) => failure,
    }
}

/// The heartbeat is the only thing that is timed, since it is the only query whose cost is known.
async fn watch(
    cluster: &Arc<Cluster>,
    replica: ReplicaId,
    ledger: &mut Ledger,
    mut floor: Barrier,
) -> Result<Infallible, Failure> {
    let mut last_checkpoint = Instant::now();
    loop {
        cluster.raise_floor(replica, floor).await;
        sleep(HEARTBEAT).await;
        let committed_before = cluster.state.lock().coordinator.status(replica).committed_before;
        cluster.audit(replica, ledger).await?;
        if committed_before > floor && last_checkpoint.elapsed() >= CHECKPOINT_EVERY {
            match within(cluster.config.timeouts.replica, ledger.checkpoint(committed_before)).await
            {
                Ok(()) => (floor, last_checkpoint) = (committed_before, Instant::now()),
                Err(Failure::Blocked) => {}
                Err(failure) => return Err(failure),
            }
        }
    }
}

impl Cluster {
    /// Whether a repair wants the replica, which it may then have.
    fn keeps_away(self: &Arc<Self>, replica: ReplicaId) -> bool {
        let mut state = self.state.lock();
        let is_in_custody = state.links[replica.0].is_in_custody;
        if is_in_custody {
            state.handle(self, Event::Lost(replica));
        }
        state.links[replica.0].is_left_alone = is_in_custody;
        is_in_custody
    }

    pub(crate) async fn connect(&self, replica: ReplicaId) -> Result<Ledger, Failure> {
        admission::connect(
            &self.config,
            &self.current().replicas[replica.0].address,
            &self.settings,
        )
        .await
    }

    /// A connection for running transactions, to a server that has not lost any.
    pub(super) async fn connect_audited(
        &self,
        replica: ReplicaId,
        settings: &Settings,
    ) -> Result<Box<dyn Connection>, Failure> {
        let address = &self.current().replicas[replica.0].address;
        let mut ledger = admission::connect(&self.config, address, settings).await?;
        self.audit(replica, &mut ledger).await?;
        Ok(ledger.connection)
    }

    /// The inner error says why the replica is unfit. Changes nothing there.
    pub(super) async fn examine(
        &self,
        replica: ReplicaId,
        ledger: &mut Ledger,
    ) -> Result<Result<Examined, String>, Failure> {
        let fence = raise_fence(&self.config, replica, ledger).await?;
        let (survey, marks) = admission::inspect(&self.config, ledger).await?;
        let mut state = self.state.lock();
        state.links[replica.0].version = Some(survey.version.clone());
        let mut problems =
            admission::problems(&self.config, &survey, marks.as_ref(), &mut state.locale);
        let (name, durable) = (self.config.name(replica), *self.durable.borrow());
        problems.extend(admission::mismatch(&state.stored, name, marks.as_ref(), durable));
        let floor = marks.as_ref().map_or(Barrier(0), |marks| marks.floor);
        let target = self.config.target(replica);
        let gap = admission::gap(&state.stored, (name, target), floor, state.first_record);
        if let Some((_, ctype)) = &state.locale {
            self.planner.set_ascii_case(admission::is_c(ctype));
        }
        if fence.is_none() {
            problems.push(
                "it is in use: another shepherd is running, or this database is listed twice"
                    .into(),
            );
        }
        let fence = fence.filter(|_| problems.is_empty());
        Ok(fence.map(|fence| Examined { marks, fence, gap }).ok_or_else(|| problems.join("; ")))
    }

    /// Makes the replica this shepherd's own, and returns its floor.
    async fn admit(
        &self,
        replica: ReplicaId,
        ledger: &mut Ledger,
    ) -> Result<(Barrier, Fence), Failure> {
        let Examined { marks, fence, gap } =
            self.examine(replica, ledger).await?.map_err(Failure::Lost)?;
        self.state.lock().links[replica.0].needs_rebuilding = gap.is_some();
        gap.map_or(Ok(()), |gap| Err(Failure::Lost(gap)))?;
        let name = &self.config.replicas[replica.0].name;
        let floor = marks.as_ref().map_or(Barrier(0), |marks| marks.floor);
        let stored = {
            let mut state = self.state.lock();
            // It may have come back from a backup, with less than it had.
            state.links[replica.0].floor = floor;
            if floor >= state.first_record {
                state.amend(name, |record| record.left_behind = false);
            }
            state.stored.clone()
        };
        within(self.config.timeouts.replica, async {
            if marks.is_none() {
                ledger.create(&admission::owner(&stored, name)).await?;
            }
            ledger.claim(stored.epoch).await
        })
        .await?;
        Ok((floor, fence))
    }

    /// Checks that a replica in service is still ours, and still has every commit that it has
    /// confirmed. It commits lazily, so a crash can take some back with no restart to be seen.
    async fn audit(&self, replica: ReplicaId, ledger: &mut Ledger) -> Result<(), Failure> {
        let (owner, epoch, confirmed) = {
            let state = self.state.lock();
            (
                admission::owner(&state.stored, &self.config.replicas[replica.0].name),
                state.stored.epoch,
                state.confirmed(replica),
            )
        };
        match within(self.config.timeouts.replica, ledger.marks()).await? {
            Some(marks)
                if marks.owner == owner && marks.epoch == epoch && marks.commits >= confirmed =>
            {
                Ok(())
            }
            Some(marks) if marks.commits >= confirmed => {
                Err(Failure::Lost("another shepherd has taken it over".into()))
            }
            _ => Err(Failure::Lost("it no longer has commits that it confirmed".into())),
        }
    }
}
