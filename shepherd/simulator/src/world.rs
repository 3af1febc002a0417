//! One run: the loop that stands in for the daemon, between the coordinator and the models.

use std::fmt::Debug;
use std::time::Duration;

use fastrand::Rng;
use hrdb_protocol::{
    Coordinator, Effect, Event, Lane, Locks, Recovered, ReplicaId, ReplicaSet, Reply, TxnId,
};

use crate::agenda::{Agenda, Dice, Happening};
use crate::client::{Status, Transaction};
use crate::driver::Driver;
use crate::history::{Observation, is_serializable};
use crate::log::Log;
use crate::manager::Manager;
use crate::scenario::{AGES, Scenario};
use crate::sql::{Answer, Sql};
use crate::{Failure, Milestone, Options, Summary};

const TICK: Duration = Duration::from_millis(5);
/// The usual time that it takes to notice a broken connection, and to make a new one.
const NETWORK_DELAY: Duration = Duration::from_millis(2);
const TIME_TO_BREAK: Duration = Duration::from_millis(30);

pub struct World {
    scenario: Scenario,
    trace: bool,
    agenda: Agenda,
    coordinator: Coordinator<Sql, Answer>,
    log: Log,
    drivers: Vec<Driver>,
    managers: Vec<Manager>,
    clients: Vec<Client>,
    last_txn: TxnId,
    last_reply: Duration,
    primary: ReplicaId,
    /// Who has ever been lost, detached or outvoted.
    troubled: ReplicaSet,
    history: Vec<Observation>,
    summary: Summary,
}

struct Client {
    transactions_left: usize,
    current: Option<Transaction>,
    /// A `ClientActs` is on the agenda.
    about_to_act: bool,
}

impl World {
    pub fn new(seed: u64, options: Options) -> Self {
        let mut rng = Rng::with_seed(seed);
        let scenario = Scenario::draw(&mut rng);
        let config = scenario.config().breaking(options.broken);
        let transactions_left = scenario.workload.transactions_each;
        let client = |_| Client { transactions_left, current: None, about_to_act: false };
        Self {
            trace: options.trace,
            agenda: Agenda::new(rng),
            coordinator: Coordinator::new(config, Recovered::default()),
            log: Log::default(),
            drivers: scenario.replicas.iter().copied().map(Driver::new).collect(),
            managers: vec![Manager::Resting; scenario.replicas.len()],
            clients: (0..scenario.workload.clients).map(client).collect(),
            last_txn: TxnId(0),
            last_reply: Duration::ZERO,
            primary: ReplicaId(0),
            troubled: ReplicaSet::default(),
            history: Vec::new(),
            summary: Summary::default(),
            scenario,
        }
    }

    pub fn run(mut self) -> Result<Summary, Failure> {
        self.note("", &self.scenario);
        self.reach(Some(Milestone::Ran));
        self.scenario.everyone().iter().for_each(|replica| self.reconnect(replica));
        (0..self.clients.len()).for_each(|client| self.think(client));
        self.plan_breaks();
        self.agenda.after(TICK, Happening::Tick);

        while let Some(happening) = self.agenda.advance() {
            self.happen(happening)?;
        }
        self.judge()?;
        Ok(self.summary)
    }

    fn happen(&mut self, happening: Happening) -> Result<(), Failure> {
        match happening {
            Happening::ClientActs(client) => self.client_acts(client),
            Happening::ClientLeaves(client, txn) => self.client_leaves(client, txn),
            Happening::LaneWorks(lane) => self.lane_works(lane),
            Happening::ReportArrives(lane, report) => self.tell(Event::Done(lane, report)),
            Happening::LogSyncs => self
                .log
                .sync()
                .into_iter()
                .try_for_each(|receipt| self.tell(Event::Synced(receipt))),
            Happening::ConnectionBreaks(replica) => {
                self.break_connection(replica);
                Ok(())
            }
            Happening::BreakIsNoticed(replica) => {
                self.reconnect(replica);
                self.drivers[replica.0].end_outage();
                self.troubled.insert(replica);
                self.tell(Event::Lost(replica))
            }
            Happening::ManagerWorks(replica) => self.manager_works(replica),
            Happening::Tick => self.tick(),
        }
    }

    /// Gives the coordinator an event, and carries out its effects.
    fn tell(&mut self, event: Event<Sql, Answer>) -> Result<(), Failure> {
        if !matches!(event, Event::Tick) {
            self.note("<-", &event);
        }
        self.reach(Milestone::of_event(&event));
        let effects = self.coordinator.handle(self.agenda.now(), event);
        effects.into_iter().try_for_each(|effect| self.carry_out(effect))
    }

    fn carry_out(&mut self, effect: Effect<Sql, Answer>) -> Result<(), Failure> {
        self.note("    ->", &effect);
        self.reach(Milestone::of_effect(&effect));
        let agenda = &mut self.agenda;
        match effect {
            Effect::Reply(txn, reply) => self.deliver(txn, &reply)?,
            Effect::Run(lane, batch) => {
                if batch.commit.is_some() && agenda.rng.percent(self.scenario.broken_commit_percent)
                {
                    agenda.after(Duration::ZERO, Happening::ConnectionBreaks(lane.replica));
                }
                self.drivers[lane.replica.0].run(lane, batch, agenda);
            }
            Effect::Rollback(lane) => self.drivers[lane.replica.0].roll_back(lane, agenda),
            Effect::Append(decision) => {
                if self.log.append(decision) {
                    agenda.around(self.scenario.sync_time, Happening::LogSyncs);
                }
            }
            Effect::Outvoted(replica) if self.scenario.honest().contains(replica) => {
                return Err(Failure::HonestReplicaOutvoted(replica));
            }
            Effect::Outvoted(replica) => self.troubled.insert(replica),
            Effect::ViewChanged(..)
                if !self.troubled.contains(self.primary)
                    && !self.scenario.may_seem_slow(self.primary) =>
            {
                return Err(Failure::NeedlessViewChange);
            }
            Effect::ViewChanged(_, primary) => self.primary = primary,
            Effect::Detached(replica) => {
                self.troubled.insert(replica);
                self.reconnect(replica);
            }
        }
        Ok(())
    }

    fn think(&mut self, client: usize) {
        if !std::mem::replace(&mut self.clients[client].about_to_act, true) {
            self.agenda.around(self.scenario.workload.think_time, Happening::ClientActs(client));
        }
    }

    fn client_acts(&mut self, index: usize) -> Result<(), Failure> {
        let (now, rng) = (self.agenda.now(), &mut self.agenda.rng);
        let client = &mut self.clients[index];
        client.about_to_act = false;
        if client.current.is_none() && client.transactions_left > 0 {
            client.transactions_left -= 1;
            self.last_txn.0 += 1;
            let txn = Transaction::begin(self.last_txn, now, &self.scenario, &self.log, rng);
            client.current = Some(txn);
        }
        let Some(txn) = &mut client.current else { return Ok(()) };
        let event = Event::Request(txn.id, txn.request(&self.scenario, rng));
        if rng.percent(self.scenario.workload.abandon_percent) {
            self.agenda.around(self.scenario.sync_time, Happening::ClientLeaves(index, txn.id));
        }
        self.tell(event)
    }

    fn client_leaves(&mut self, client: usize, id: TxnId) -> Result<(), Failure> {
        let Some(txn) = self.clients[client].current.take_if(|txn| txn.id == id) else {
            return Ok(());
        };
        if txn.is_decided(&self.log) {
            // The acknowledgement still comes, and tells the checker by when it took effect.
            self.clients.push(Client {
                transactions_left: 0,
                current: Some(txn),
                about_to_act: false,
            });
        }
        self.think(client);
        self.tell(Event::Abandon(id))
    }

    fn deliver(&mut self, id: TxnId, reply: &Reply<Answer>) -> Result<(), Failure> {
        self.last_reply = self.agenda.now();
        let mut clients = self.clients.iter_mut().enumerate();
        let addressee = clients.find_map(|(index, client)| {
            client.current.as_mut().filter(|txn| txn.id == id).map(|txn| (index, txn))
        });
        let (client, txn) = addressee.ok_or(Failure::UnexpectedReply(id))?;
        match txn.on_reply(reply, self.agenda.now(), &self.scenario, &self.log)? {
            Status::Open(seen) => self.history.extend(seen),
            Status::Over(seen) => {
                self.history.extend(seen);
                self.clients[client].current = None;
            }
        }
        self.think(client);
        Ok(())
    }

    fn lane_works(&mut self, lane: Lane) -> Result<(), Failure> {
        let driver = &mut self.drivers[lane.replica.0];
        driver.work(lane, self.log.durable(), &mut self.agenda)?;
        let overlap = driver.engine.writers() > 1 && self.scenario.honest().contains(lane.replica);
        self.reach(overlap.then_some(match lane.replica == self.primary {
            true => Milestone::OverlapOnPrimary,
            false => Milestone::OverlapOnSecondary,
        }));
        Ok(())
    }

    fn plan_breaks(&mut self) {
        for _ in 0..self.scenario.broken_connections {
            let replica = ReplicaId(self.agenda.rng.usize(..self.drivers.len()));
            self.agenda.around(TIME_TO_BREAK, Happening::ConnectionBreaks(replica));
        }
    }

    /// Under native locks, a replica that drops one transaction's locks and goes on answering is
    /// ignoring locks, and so is one of the f. The others lose all their connections at once.
    fn break_connection(&mut self, replica: ReplicaId) {
        if !self.drivers[replica.0].has_outage() {
            self.note("connection breaks:", &replica);
            let all_lanes = self.scenario.locks == Locks::Native || self.agenda.rng.bool();
            self.drivers[replica.0].break_down(all_lanes, &mut self.agenda);
            self.agenda.around(NETWORK_DELAY, Happening::BreakIsNoticed(replica));
        }
    }

    fn reconnect(&mut self, replica: ReplicaId) {
        self.drivers[replica.0].close_all(&mut self.agenda);
        let before = std::mem::replace(&mut self.managers[replica.0], Manager::Connecting);
        if before == Manager::Resting {
            self.agenda.around(NETWORK_DELAY, Happening::ManagerWorks(replica));
        }
    }

    fn manager_works(&mut self, replica: ReplicaId) -> Result<(), Failure> {
        let (driver, manager) = (&mut self.drivers[replica.0], &mut self.managers[replica.0]);
        if driver.has_outage() || !driver.is_quiet() {
            self.agenda.around(NETWORK_DELAY, Happening::ManagerWorks(replica));
            return Ok(());
        }
        let events = manager.work(replica, &mut driver.engine, &self.log, &mut self.agenda.rng);
        if *manager != Manager::Resting {
            let pace = self.scenario.replicas[replica.0].pace();
            self.agenda.around(pace * 4, Happening::ManagerWorks(replica));
        }
        events.into_iter().try_for_each(|event| self.tell(event))
    }

    /// Ticks go on for as long as anything is left to do.
    fn tick(&mut self) -> Result<(), Failure> {
        let done = |client: &Client| client.transactions_left == 0 && client.current.is_none();
        let finished = self.clients.iter().all(done)
            && self.coordinator.is_idle()
            && self.drivers.iter().all(Driver::is_quiet);
        if finished {
            return Ok(());
        }
        if self.agenda.now() - self.last_reply > AGES {
            self.note("stalled:", &self.coordinator);
            return Err(Failure::Stalled);
        }
        self.agenda.after(TICK, Happening::Tick);
        self.tell(Event::Tick)
    }

    fn judge(&self) -> Result<(), Failure> {
        let honest: Vec<ReplicaId> = self.scenario.honest().iter().collect();
        let rows = self.drivers[honest[0].0].engine.rows;
        for replica in honest {
            let engine = &self.drivers[replica.0].engine;
            self.note("ends with", &(replica, engine.rows));
            if engine.rows != rows || engine.first_missing() != self.log.end() {
                return Err(Failure::HonestReplicaDiffers(replica));
            }
        }
        if is_serializable(&self.history, rows) { Ok(()) } else { Err(Failure::NotSerializable) }
    }

    fn reach(&mut self, milestone: Option<Milestone>) {
        self.summary.reach(self.scenario.locks, milestone);
    }

    fn note(&self, label: &str, subject: &impl Debug) {
        if self.trace {
            println!("{:>9} µs {label} {subject:?}", self.agenda.now().as_micros());
        }
    }
}
