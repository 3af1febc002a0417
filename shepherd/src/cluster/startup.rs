//! From the log to a running cluster, and back.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use hrdb_drivers::Settings;
use hrdb_protocol::{
    Coordinator, Limits, Locks, Policy, Recovered, ReplicaId, ReplicaTraits, View,
};
use hrdb_translators::{Counters, Planner, Target};
use hrdb_wal::{ClusterState, Contents, Log, RocksLog, Update};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::journal::{self, Entry};
use super::state::{Link, State};
use super::{Cluster, Event, manager};
use crate::config::Config;
use crate::findings::{self, Findings};
use crate::secrets;

const TICK: Duration = Duration::from_millis(5);
const IDLE_TICK: Duration = Duration::from_millis(25);
/// How long starting waits for replicas that are catching up, and stopping for those that lag.
const SETTLE_TIME: Duration = Duration::from_secs(10);

pub(crate) fn new_state(config: &Config) -> ClusterState {
    ClusterState {
        id: secrets::token(),
        dialect: config.dialect,
        epoch: 0,
        digest_key: secrets::random(),
        view: 0,
        primary: String::new(),
        replicas: Default::default(),
        targets: Vec::new(),
        import: None,
    }
}

impl Cluster {
    pub(crate) fn open_log(config: &Config) -> Result<Box<dyn Log>> {
        let path = config.data_dir.join("log");
        Ok(Box::new(
            RocksLog::open(&path).with_context(|| format!("cannot open {}", path.display()))?,
        ))
    }

    pub(crate) async fn start(
        config: Config,
        log: Box<dyn Log>,
        findings: Findings,
    ) -> Result<Arc<Self>> {
        let contents = log.contents()?;
        if contents.state.as_ref().is_some_and(|state| state.dialect != config.dialect) {
            bail!(
                "data_dir belongs to a cluster of the other dialect, and a cluster keeps its dialect"
            );
        }
        if let Some(import) = contents.state.as_ref().and_then(|state| state.import.as_ref()) {
            bail!("an import has not finished: run hrdb import --from {} again", import.source);
        }
        let is_new = contents.state.is_none();
        let (journal, entries) = mpsc::channel();
        let cluster = Arc::new(Self::new(config, findings, log, contents, journal));
        cluster.check_newcomers()?;
        cluster.check_fitness(is_new).await?;

        // Only now, so that a refused start leaves an old copy of the log as old as it was.
        let stored = {
            let stored = &mut cluster.state.lock().stored;
            stored.epoch += 1;
            stored.clone()
        };
        cluster.log.write(&Update { state: Some(stored), ..Update::default() })?;

        let (writer, runtime) = (cluster.clone(), tokio::runtime::Handle::current());
        let journal = std::thread::Builder::new().name("journal".into()).spawn(move || {
            let _context = runtime.enter();
            journal::run(&writer, &entries);
        })?;
        *cluster.journal.lock() = Some(journal);
        for replica in cluster.config.replica_ids() {
            cluster.tasks.lock().spawn(manager::run(cluster.clone(), replica));
        }
        cluster.tasks.lock().spawn(cluster.clone().keep_time());
        cluster.tasks.lock().spawn(findings::attend(cluster.clone()));
        cluster
            .settle(|state| {
                state.links.iter().all(|link| link.in_service || link.trouble.is_some())
            })
            .await;
        Ok(cluster)
    }

    fn new(
        config: Config,
        findings: Findings,
        log: Box<dyn Log>,
        contents: Contents,
        journal: mpsc::Sender<Entry>,
    ) -> Self {
        let Contents { records, catalog, counters, state } = contents;
        let mut stored = state.unwrap_or_else(|| new_state(&config));
        let targets = Vec::from_iter(config.replica_ids().map(|id| config.target(id)));
        stored.targets.retain(|(target, _)| targets.contains(target));
        for target in targets {
            if stored.targets.iter().all(|(known, _)| *known != target) {
                stored.targets.push((target, records.end.0));
            }
        }
        let engines = || config.replicas.iter().map(|replica| replica.address.engine());
        let name = |id: &ReplicaId| &config.replicas[id.0].name;
        let primary = config
            .replica_ids()
            .find(|id| {
                config.policy == Policy::Mask && stored.view > 0 && *name(id) == stored.primary
            })
            .unwrap_or_default();
        stored.primary = name(&primary).clone();
        let suspects = config
            .replica_ids()
            .filter(|id| stored.replicas.get(name(id)).is_some_and(|record| record.is_suspect));
        let recovered = Recovered {
            barrier: records.end,
            view: View(stored.view),
            primary,
            suspects: suspects.collect(),
        };

        let traits = config.replica_ids().zip(engines()).map(|(id, engine)| ReplicaTraits {
            single_writer: engine.has_single_writer(),
            reference: config.references().contains(id),
            multi_version: config.replicas[id.0].address.has_snapshots(),
        });
        let locks = if config.native_locks { Locks::Native } else { Locks::Shepherd };
        let limits = Limits {
            lanes: config.limits.replica_connections,
            lock_wait: config.timeouts.lock,
            quorum_wait: config.timeouts.quorum,
            stall: config.timeouts.replica,
            snapshot_age: config.timeouts.snapshot,
            locks: config.limits.locks,
            ..Limits::default()
        };
        Self {
            planner: Planner::new(
                config.dialect,
                config.replica_ids().map(|id| config.target(id)),
                Counters::new(counters),
            )
            .under(config.policy),
            dealing: Default::default(),
            gate: Arc::default(),
            settings: Settings {
                digest_key: stored.digest_key,
                spool: Some(config.data_dir.as_path().into()),
                ..config.driver_settings()
            },
            state: Mutex::new(State {
                coordinator: Coordinator::new(
                    hrdb_protocol::Config::new(traits.collect(), locks, limits)
                        .under(config.policy),
                    recovered,
                ),
                waiting: HashMap::new(),
                catalog: Arc::new(catalog),
                stored,
                first_record: records.start,
                journal,
                links: engines().map(|_| Link::default()).collect(),
                locale: None,
                unverified: 0,
                intended: None,
                excused: Vec::new(),
            }),
            log,
            durable: watch::Sender::new(records.end),
            is_draining: watch::Sender::new(false),
            started: Instant::now(),
            transactions_begun: AtomicU64::new(0),
            journal: Mutex::new(None),
            latest_intent: Default::default(),
            aligning: Default::default(),
            upheavals: Default::default(),
            workshop: Default::default(),
            findings,
            lodge: Default::default(),
            metrics: Default::default(),
            roster: Default::default(),
            reloaded: Mutex::new(Arc::new(config.clone())),
            tasks: Mutex::new(JoinSet::new()),
            config,
        }
    }

    /// A replica of a vendor that is new here, and could not hold the schema, would have every
    /// write refused.
    fn check_newcomers(&self) -> Result<()> {
        let ((catalog, barrier), targets) =
            (self.catalog(), self.state.lock().stored.targets.clone());
        for id in self.config.replica_ids() {
            let target = self.config.target(id);
            if target != Target::Native
                && targets.contains(&(target, barrier.0))
                && let Err(error) = self.planner.blueprint(&catalog, self.config.dialect, target)
            {
                bail!(
                    "cannot start: replica {:?} cannot hold {}",
                    self.config.name(id),
                    error.message
                );
            }
        }
        Ok(())
    }

    /// A replica that cannot be reached may come back, and a cluster goes on without f that are
    /// unfit. But a new cluster with an unfit one, or any with more than f, is set up wrongly.
    async fn check_fitness(self: &Arc<Self>, is_new: bool) -> Result<()> {
        let mut examinations = JoinSet::new();
        for replica in self.config.replica_ids() {
            let cluster = self.clone();
            examinations.spawn(async move {
                let mut ledger = cluster.connect(replica).await.ok()?;
                let verdict = cluster.examine(replica, &mut ledger).await.ok()?;
                let verdict = verdict.and_then(|fit| fit.gap.clone().map_or(Ok(fit), Err));
                let replica = &cluster.config.replicas[replica.0];
                let named = |problem| {
                    format!("replica \"{}\" ({}): {problem}", replica.name, replica.address)
                };
                // Its fence stays up until all have been examined.
                Some(verdict.map(|examined| (ledger, examined)).map_err(named))
            });
        }
        let verdicts = examinations.join_all().await.into_iter().flatten();
        let mut problems: Vec<String> = verdicts.filter_map(Result::err).collect();
        problems.sort();
        if problems.len() >= if is_new { 1 } else { self.config.majority() } {
            bail!("cannot start:\n  {}", problems.join("\n  "));
        }
        Ok(())
    }

    async fn keep_time(self: Arc<Self>) {
        loop {
            let is_idle = self.state.lock().coordinator.is_idle();
            sleep(if is_idle { IDLE_TICK } else { TICK }).await;
            self.handle(Event::Tick);
        }
    }

    pub(super) async fn settle(&self, is_settled: impl Fn(&State) -> bool) {
        let settled = async {
            while !is_settled(&self.state.lock()) {
                sleep(TICK).await;
            }
        };
        drop(timeout(SETTLE_TIME, settled).await);
    }

    pub(crate) async fn stop(&self) {
        self.settle(|state| state.coordinator.is_idle()).await;
        self.findings.settled(SETTLE_TIME).await;
        self.findings.save().await;
        let mut tasks = std::mem::take(&mut *self.tasks.lock());
        tasks.shutdown().await;
        self.state.lock().record(Entry::Close);
        let journal = self.journal.lock().take();
        drop(tokio::task::spawn_blocking(|| journal.map(JoinHandle::join)).await);
        self.state.lock().links.iter_mut().for_each(|link| link.workers.clear());
    }
}
