//! Bringing a replica up to date from the log, after its absence or the shepherd's.
//!
//! Records start in barrier order, each once those that it follows have committed, so that
//! transactions which ran together are replayed together. An engine may lock more than the shepherd
//! does: a record that it blocks is tried again alone.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hrdb_drivers::{Connection, Failure};
use hrdb_protocol::{Barrier, Digest, ReplicaId};
use hrdb_translators::{SqlError, Target, code};
use hrdb_wal::{Record, Write};
use tokio::task::JoinSet;

use super::errand::{Errand, from_log};
use super::{Body, Cluster, Event};

/// With fewer commits than this to go, new ones are left to the coordinator.
const JOIN_WITHIN_COMMITS: u64 = 64;
const CONNECTIONS: usize = 4;
const READ_AHEAD_COMMITS: usize = 128;
const READ_AHEAD_BYTES: usize = 4 << 20;
const HOLD_POLL: Duration = Duration::from_millis(1);

pub(super) struct Replay {
    cluster: Arc<Cluster>,
    replica: ReplicaId,
    /// The replica has every commit before this one, and those in `committed`.
    next: Barrier,
    committed: BTreeSet<Barrier>,
    /// The first record that has not been read.
    unread: Barrier,
    waiting: VecDeque<Record>,
    blocked: BTreeMap<u64, Record>,
    running: JoinSet<Attempt>,
    idle: Vec<Box<dyn Connection>>,
}

/// The first write to which a replica did not give the answer that was agreed on.
struct Dissent {
    index: usize,
    error: Option<SqlError>,
}

struct Attempt {
    connection: Box<dyn Connection>,
    record: Record,
    was_alone: bool,
    dissent: Result<Option<Dissent>, Failure>,
}

impl Replay {
    /// Tells the coordinator how far the replica has really got.
    pub(super) fn new(
        cluster: &Arc<Cluster>,
        replica: ReplicaId,
        floor: Barrier,
        committed: BTreeSet<Barrier>,
    ) -> Result<Self, Failure> {
        if committed.last().is_some_and(|last| *last >= *cluster.durable.borrow()) {
            return Err(Failure::Lost(
                "it has commits that the log lacks: data_dir is an old copy".into(),
            ));
        }
        let mut replay = Self {
            cluster: cluster.clone(),
            replica,
            next: floor,
            committed,
            unread: floor,
            waiting: VecDeque::new(),
            blocked: BTreeMap::new(),
            running: JoinSet::new(),
            idle: Vec::new(),
        };
        replay.report();
        Ok(replay)
    }

    /// Runs each record that the replica lacks, and returns with it in service.
    pub(super) async fn finish(mut self) -> Result<(), Failure> {
        let until = loop {
            if let Some(until) = self.join_if_near() {
                break until;
            }
            self.step(Barrier(u64::MAX)).await?;
        };
        while self.next < until {
            self.step(until).await?;
        }
        let link = &mut self.cluster.state.lock().links[self.replica.0];
        (link.in_service, link.trouble) = (true, None);
        Ok(())
    }

    /// Returns the first barrier that the coordinator will see to.
    fn join_if_near(&self) -> Option<Barrier> {
        let mut state = self.cluster.state.lock();
        let barrier = state.coordinator.barrier();
        (barrier.0 - self.next.0 < JOIN_WITHIN_COMMITS).then(|| {
            state.handle(&self.cluster, Event::Join(self.replica));
            barrier
        })
    }

    fn report(&mut self) {
        while self.committed.remove(&self.next) {
            self.next = self.next.next();
        }
        self.cluster.handle(Event::Replayed(self.replica, self.next));
    }

    /// Starts all that can start, and waits for one record to end.
    async fn step(&mut self, until: Barrier) -> Result<(), Failure> {
        if self.waiting.is_empty() && self.running.is_empty() && self.blocked.is_empty() {
            self.read_ahead(until).await?;
        }
        if self.running.is_empty()
            && let Some((_, record)) = self.blocked.pop_first()
        {
            self.start(record, true).await?;
        } else {
            while let Some(record) = self.next_to_start() {
                self.start(record, false).await?;
            }
        }
        let Some(attempt) = self.running.join_next().await else {
            if !self.waiting.is_empty() {
                tokio::time::sleep(HOLD_POLL).await;
            }
            return Ok(());
        };
        let Attempt { mut connection, record, was_alone, dissent } =
            attempt.map_err(|error| Failure::Lost(error.to_string()))?;
        match dissent {
            Err(Failure::Blocked) if !was_alone => {
                connection.rollback().await?;
                self.blocked.insert(record.barrier, record);
            }
            dissent => {
                if let Some(Dissent { index, error }) = dissent? {
                    let Write { task, digest } = &record.writes[index];
                    let statement = Body {
                        task: task.clone(),
                        is_look_up: false,
                        catalog: None,
                        exhibit: None,
                    };
                    self.cluster.diverge(Some(statement), Digest(*digest), [(self.replica, error)]);
                }
                self.committed.insert(Barrier(record.barrier));
                self.report();
            }
        }
        self.idle.push(connection);
        Ok(())
    }

    fn next_to_start(&mut self) -> Option<Record> {
        let config = &self.cluster.config;
        let width = match config.replicas[self.replica.0].address.engine().has_single_writer() {
            true => 1,
            false => CONNECTIONS.min(config.limits.replica_connections),
        };
        let has_room = self.running.len() < width && self.blocked.is_empty();
        let coordinator = &self.cluster.state.lock().coordinator;
        self.waiting.pop_front_if(|record| {
            let is_held = !coordinator.may_commit(self.replica, Barrier(record.barrier));
            has_room && record.follows <= self.next.0 && !is_held
        })
    }

    async fn start(&mut self, record: Record, was_alone: bool) -> Result<(), Failure> {
        let mut connection = match self.idle.pop() {
            Some(connection) => connection,
            None => self.cluster.connect_audited(self.replica, &self.cluster.settings).await?,
        };
        let target = self.cluster.config.target(self.replica);
        self.running.spawn(async move {
            let dissent = apply(&mut *connection, target, &record).await;
            Attempt { connection, record, was_alone, dissent }
        });
        Ok(())
    }

    async fn read_ahead(&mut self, until: Barrier) -> Result<(), Failure> {
        let (first, mut durable) = (self.unread.max(self.next), self.cluster.durable.subscribe());
        drop(durable.wait_for(|durable| *durable > first).await);
        let barriers = (first.0..until.min(*durable.borrow()).0).map(Barrier);
        let lacking = barriers.filter(|barrier| !self.committed.contains(barrier));
        let (wanted, cluster) =
            (Vec::from_iter(lacking.take(READ_AHEAD_COMMITS)), self.cluster.clone());
        self.waiting = from_log(move || {
            let (mut records, mut bytes) = (VecDeque::new(), 0);
            for barrier in wanted {
                let record = cluster.log.read(barrier)?;
                bytes += record.writes.iter().map(|write| write.task.bytes()).sum::<usize>();
                records.push_back(record);
                if bytes > READ_AHEAD_BYTES {
                    break;
                }
            }
            Ok(records)
        })
        .await?;
        self.unread = self.waiting.back().map_or(first, |last| Barrier(last.barrier + 1));
        Ok(())
    }
}

/// Commits one record.
async fn apply(
    connection: &mut dyn Connection,
    target: Target,
    record: &Record,
) -> Result<Option<Dissent>, Failure> {
    let empty = Errand { begin: true, commit: Some(Barrier(record.barrier)), ..Errand::default() };
    let tasks = record.writes.iter().map(|write| write.task.clone()).collect();
    let (index, error) = match (Errand { tasks, ..empty }).run(connection, target).await {
        Ok(ran) if !ran.has_failed() => {
            let given = |index: usize| ran.outcomes.get(index).map(|outcome| outcome.digest.0);
            let differs = |index: &usize| given(*index) != Some(record.writes[*index].digest);
            let first = (ran.resumed..record.writes.len()).find(differs);
            return Ok(first.map(|index| Dissent { index, error: None }));
        }
        Ok(ran) => (ran.outcomes.len() - 1, ran.answer.and_then(Result::err)),
        // Unlike a full disk, this will be no different on another day.
        Err(Failure::Declined(error)) if error.code == code::NOT_SUPPORTED => {
            tracing::warn!(barrier = record.barrier, "a replica cannot run a commit");
            (0, Some(error))
        }
        Err(failure) => return Err(failure),
    };
    // It goes on without this transaction, as a suspect.
    connection.rollback().await?;
    empty.run(connection, target).await.map(|_| Some(Dissent { index, error }))
}
