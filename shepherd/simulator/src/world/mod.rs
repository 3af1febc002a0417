//! One run: the loop that stands in for the daemon, between the coordinator and the models.

mod clients;
mod replicas;
mod shepherd;
mod snapshots;
mod verdict;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::time::Duration;

use fastrand::Rng;
use hrdb_protocol::{Config, Coordinator, Effect, Event, ReplicaId, Rule, TxnId};

use self::clients::Client;
use self::replicas::Replica;
use crate::agenda::{Agenda, Dice, Happening};
use crate::client::Fate;
use crate::history::Observation;
use crate::log::Log;
use crate::scenario::{AGES, Scenario};
use crate::sql::{Answer, Sql};
use crate::{Failure, Flaw, Milestone, Options, Summary};

const TICK: Duration = Duration::from_millis(5);

pub struct World {
    scenario: Scenario,
    config: Config,
    options: Options,
    agenda: Agenda,
    /// `None` while the shepherd is down.
    coordinator: Option<Coordinator<Sql, Answer>>,
    crashes: usize,
    /// How many more events and effects the shepherd will live to see.
    steps_to_live: Option<u32>,
    log: Log,
    replicas: Vec<Replica>,
    clients: Vec<Client>,
    last_txn: TxnId,
    /// When a client last got a reply, or a replica a commit that it had missed.
    last_progress: Duration,
    /// When this shepherd last changed the primary.
    last_view_change: Option<Duration>,
    /// How many answers in a row have come while the primary hung.
    answers_despite_primary: usize,
    /// Whom the operator is asking for, right now.
    nominee: Option<ReplicaId>,
    history: Vec<Observation>,
    /// Of each transaction whose writes have or may have taken effect.
    fates: BTreeMap<TxnId, Fate>,
    summary: Summary,
}

impl World {
    pub fn new(seed: u64, options: Options) -> Self {
        let mut rng = Rng::with_seed(seed);
        let scenario = Scenario::draw(&mut rng);
        let rule = options.broken.and_then(|flaw| match flaw {
            Flaw::Query => Some(Rule::Query),
            Flaw::Commit => Some(Rule::Commit),
            Flaw::Transaction => Some(Rule::Transaction),
            Flaw::Snapshot => Some(Rule::Snapshot),
            Flaw::Hold => Some(Rule::Hold),
            Flaw::Follows | Flaw::Ledger => None,
        });
        let client = |_| Client::new(scenario.workload.transactions_each);
        Self {
            config: scenario.config().breaking(rule),
            options,
            agenda: Agenda::new(rng),
            coordinator: None,
            crashes: 0,
            steps_to_live: None,
            log: Log::default(),
            replicas: scenario.replicas.iter().copied().map(Replica::new).collect(),
            clients: (0..scenario.workload.clients).map(client).collect(),
            last_txn: TxnId(0),
            last_progress: Duration::ZERO,
            last_view_change: None,
            answers_despite_primary: 0,
            nominee: None,
            history: Vec::new(),
            fates: BTreeMap::new(),
            summary: Summary::default(),
            scenario,
        }
    }

    pub fn run(mut self) -> Result<Summary, Failure> {
        self.note("", &self.scenario);
        self.reach(Milestone::Ran);
        self.start_shepherd();
        self.plan_mishaps();
        self.agenda.after(TICK, Happening::Tick);

        while let Some(happening) = self.agenda.advance() {
            self.happen(happening)?;
        }
        self.judge()?;
        Ok(self.summary)
    }

    fn happen(&mut self, happening: Happening) -> Result<(), Failure> {
        match happening {
            Happening::ClientActs(client) => self.client_acts(client)?,
            Happening::ClientLeaves(client, txn) => self.client_leaves(client, txn)?,
            Happening::ClientInterrupts(client, txn) => self.client_interrupts(client, txn)?,
            Happening::LaneWorks(lane) => self.lane_works(lane)?,
            Happening::ReportArrives(lane, report) => self.tell(Event::Done(lane, report))?,
            Happening::LogSyncs => {
                let mut receipts = self.log.sync().into_iter();
                receipts.try_for_each(|receipt| self.tell(Event::Synced(receipt)))?;
            }
            Happening::Mishap(replica, mishap) => self.befall(replica, mishap),
            Happening::BreakIsNoticed(replica) => self.notice_break(replica)?,
            Happening::HangEnds(replica) => self.end_hang(replica),
            Happening::ManagerWorks(replica) => self.manager_works(replica)?,
            Happening::OperatorPromotes(replica) => self.promote(replica)?,
            Happening::SnapshotIsWanted(replica) => self.hold(replica)?,
            Happening::SnapshotIsTried(replica) => self.try_snapshot(replica)?,
            Happening::ShepherdStarts => self.start_shepherd(),
            Happening::Tick => self.tick()?,
        }
        Ok(())
    }

    /// Gives the coordinator an event, and carries out its effects, unless it crashes first.
    fn tell(&mut self, event: Event<Sql, Answer>) -> Result<(), Failure> {
        if !matches!(event, Event::Tick) {
            if !self.shepherd_survives() {
                return Ok(());
            }
            self.note("<-", &event);
        }
        self.reach(Milestone::of_event(&event));
        let Some(coordinator) = &mut self.coordinator else { return Ok(()) };
        for effect in coordinator.handle(self.agenda.now(), event) {
            if self.shepherd_survives() {
                self.carry_out(effect)?;
            }
        }
        Ok(())
    }

    fn carry_out(&mut self, effect: Effect<Sql, Answer>) -> Result<(), Failure> {
        self.note("    ->", &effect);
        self.reach(Milestone::of_effect(&effect));
        let was_synced = self.log.is_synced();
        match effect {
            Effect::Reply(txn, reply) => self.deliver(txn, &reply)?,
            Effect::Run(lane, batch) => self.run_batch(lane, batch),
            Effect::Open(lane, _) => {
                self.replicas[lane.replica.0].driver.open(lane, &mut self.agenda)
            }
            Effect::Rollback(lane) => {
                self.replicas[lane.replica.0].driver.roll_back(lane, &mut self.agenda);
            }
            Effect::Append(mut decision) => {
                if self.options.broken == Some(Flaw::Follows) {
                    decision.follows.0 = decision.follows.0.saturating_sub(1);
                }
                self.log.append(decision);
            }
            Effect::Outvoted(replica, _) => {
                self.check_outvoted(replica)?;
                self.log.amend(|state| state.suspects.insert(replica));
            }
            Effect::Disputed(_) if self.scenario.honest() == self.scenario.everyone() => {
                return Err(Failure::FalseAlarm);
            }
            Effect::Disputed(_) => {}
            Effect::ViewChanged(view, primary) => {
                self.check_view_change(view, primary)?;
                self.log.amend(|state| (state.view, state.primary) = (view, primary));
            }
            Effect::Detached(replica) => {
                self.check_detached(replica)?;
                self.detach(replica);
            }
        }
        if was_synced && !self.log.is_synced() {
            self.agenda.around(self.scenario.sync_time, Happening::LogSyncs);
        }
        Ok(())
    }

    /// Ticks go on for as long as anything is left to do.
    fn tick(&mut self) -> Result<(), Failure> {
        if self.clients_are_done() {
            let is_stuck = self.replicas.iter().any(|replica| replica.driver.has_stuck_lane());
            self.reach(is_stuck.then_some(Milestone::HangOutlasted));
            self.scenario.everyone().iter().for_each(|replica| self.end_hang(replica));
            let is_quiet = self.replicas.iter().all(Replica::is_at_rest);
            if is_quiet && self.coordinator.as_ref().is_some_and(Coordinator::is_idle) {
                return Ok(());
            }
        }
        if self.agenda.now() - self.last_progress > AGES {
            self.note("stalled:", &self.coordinator);
            return Err(Failure::Stalled);
        }
        self.agenda.after(TICK, Happening::Tick);
        self.tell(Event::Tick)
    }

    fn primary(&self) -> ReplicaId {
        self.log.state().primary
    }

    /// The first primary half of the time, since that is where it hurts.
    fn victim(&mut self) -> ReplicaId {
        let any = ReplicaId(self.agenda.rng.usize(..self.replicas.len()));
        self.agenda.rng.pick(&[any, ReplicaId(0)])
    }

    fn reach(&mut self, milestone: impl Into<Option<Milestone>>) {
        self.summary.reach(self.scenario.locks, milestone.into());
    }

    fn note(&self, label: &str, subject: &impl Debug) {
        if self.options.trace {
            println!("{:>9} µs {label} {subject:?}", self.agenda.now().as_micros());
        }
    }
}
