//! One replica's connections: each lane carries out its orders in sequence, a step at a time.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fastrand::Rng;
use hrdb_protocol::{Barrier, Batch, Lane, Report, TxnId};

use crate::Failure;
use crate::agenda::{Agenda, Dice, Happening};
use crate::engine::{Engine, Locked};
use crate::scenario::Model;
use crate::sql::{Answer, Sql};

/// How often a lane that waits for a lock looks again.
const LOCK_POLL: Duration = Duration::from_micros(400);
const TOIL: Duration = Duration::from_millis(10);

pub struct Driver {
    model: Model,
    pub engine: Engine,
    connections: BTreeMap<Lane, Connection>,
    /// What is broken, unknown to the shepherd.
    outage: Option<Extent>,
    /// What has gone silent.
    hang: Option<Extent>,
    /// Lanes whose next step waits for the hang to end.
    stuck: Vec<Lane>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Extent {
    OneLane(Lane),
    AllLanes,
}

#[derive(Default)]
struct Connection {
    steps: VecDeque<Step>,
    /// A `LaneWorks` is on the agenda.
    working: bool,
    answers: Vec<Answer>,
    waiting_since: Option<Duration>,
    /// The shepherd that made it has crashed.
    is_orphan: bool,
}

#[derive(Clone, Copy)]
enum Step {
    Begin,
    Open,
    /// A part of a long statement.
    Toil,
    Execute(Sql),
    /// The first barrier and the last.
    Commit(Barrier, Barrier),
    /// With the last answer, if this transaction is waiting for it.
    Report {
        answering: Option<TxnId>,
    },
    Rollback,
}

/// What comes of a step.
enum Progress {
    Done,
    Waiting,
    /// The rest of the batch is skipped, and the transaction stays open.
    Failed,
    GaveUp(Report<Answer>),
}

impl Driver {
    pub fn new(model: Model) -> Self {
        Self {
            model,
            engine: Engine::new(model),
            connections: BTreeMap::new(),
            outage: None,
            hang: None,
            stuck: Vec::new(),
        }
    }

    pub fn run(&mut self, lane: Lane, batch: Batch<Sql>, agenda: &mut Agenda) {
        let statement = |sql: &Sql| {
            let parts = sql.effort.div_duration_f64(TOIL) as usize;
            std::iter::repeat_n(Step::Toil, parts).chain([Step::Execute(*sql)])
        };
        let answering = batch.statements.last().filter(|_| batch.wants_answer).map(|sql| sql.txn);
        let steps = (batch.begin.then_some(Step::Begin).into_iter())
            .chain(batch.statements.iter().flat_map(statement))
            .chain(batch.commit.map(|first| Step::Commit(first, Barrier(first.0 + batch.riders))))
            .chain([Step::Report { answering }]);
        if !self.is_broken(lane) {
            self.push(lane, steps, agenda);
        }
    }

    pub fn open(&mut self, lane: Lane, agenda: &mut Agenda) {
        if !self.is_broken(lane) {
            self.push(lane, [Step::Open, Step::Report { answering: None }], agenda);
        }
    }

    pub fn roll_back(&mut self, lane: Lane, agenda: &mut Agenda) {
        self.push(lane, [Step::Rollback], agenda);
    }

    /// Takes the lane's next step. Commits before `durable` are in the synced log.
    pub fn work(
        &mut self,
        lane: Lane,
        durable: Barrier,
        agenda: &mut Agenda,
    ) -> Result<(), Failure> {
        if covers(self.hang, lane) {
            self.stuck.push(lane);
            return Ok(());
        }
        let Some(step) = self.connection(lane).steps.front().copied() else {
            self.connection(lane).working = false;
            return Ok(());
        };
        self.check(lane, step, durable)?;
        let mut delay = self.model.pace();
        match self.attempt(lane, step, agenda) {
            Progress::Done => self.connection(lane).finish_step(),
            Progress::Waiting => delay = LOCK_POLL,
            Progress::Failed => self.connection(lane).skip_to_report(),
            Progress::GaveUp(report) => self.give_up(lane, report, agenda),
        }
        let connection = self.connection(lane);
        connection.working = !connection.steps.is_empty();
        if matches!(step, Step::Toil) {
            agenda.after(TOIL, Happening::LaneWorks(lane));
            connection.working = true;
        } else if connection.working {
            agenda.around(delay, Happening::LaneWorks(lane));
        }
        Ok(())
    }

    /// The lanes that are working on an answer for this transaction.
    pub fn answering(&self, txn: TxnId) -> impl Iterator<Item = Lane> {
        let owes = move |step: &Step| matches!(step, Step::Report { answering } if *answering == Some(txn));
        let lanes = self
            .connections
            .iter()
            .filter(move |(_, it)| !it.is_orphan && it.steps.iter().any(owes));
        lanes.map(|(lane, _)| *lane)
    }

    pub fn has_stuck_lane(&self) -> bool {
        !self.stuck.is_empty()
    }

    /// Whether the lane is in a statement, and would hear of its cancellation.
    pub fn can_cancel(&mut self, lane: Lane) -> bool {
        let is_deaf = covers(self.hang, lane) || self.is_broken(lane);
        let step = self.connection(lane).steps.front();
        matches!(step, Some(Step::Toil | Step::Execute(_))) && !is_deaf
    }

    pub fn cancel(&mut self, lane: Lane, agenda: &mut Agenda) {
        self.give_up(lane, Report::Declined(Answer::Cancelled), agenda);
    }

    /// Breaks one connection or all of them. Nothing more comes through until it is noticed.
    pub fn break_down(&mut self, all_lanes: bool, agenda: &mut Agenda) {
        self.outage = Some(self.draw_extent(all_lanes, &mut agenda.rng));
        for lane in self.lanes() {
            if self.is_broken(lane) {
                self.close(lane, agenda);
            }
        }
    }

    /// Returns how many commits it has lost.
    pub fn crash(&mut self, rng: &mut Rng) -> usize {
        self.outage = Some(Extent::AllLanes);
        self.connections.values_mut().for_each(Connection::drop_orders);
        self.engine.crash(rng)
    }

    /// What hangs keeps its locks, even once it has been closed.
    pub fn hang(&mut self, all_lanes: bool, rng: &mut Rng) {
        self.hang = self.hang.or(Some(self.draw_extent(all_lanes, rng)));
    }

    pub fn end_hang(&mut self, agenda: &mut Agenda) {
        self.hang = None;
        for lane in self.stuck.drain(..) {
            agenda.around(self.model.pace(), Happening::LaneWorks(lane));
        }
    }

    /// Whether even a new connection would get no answer.
    pub fn is_hung(&self) -> bool {
        self.hang == Some(Extent::AllLanes)
    }

    pub fn has_outage(&self) -> bool {
        self.outage.is_some()
    }

    pub fn end_outage(&mut self) {
        self.outage = None;
    }

    pub fn close_all(&mut self, agenda: &mut Agenda) {
        self.lanes().into_iter().for_each(|lane| self.close(lane, agenda));
    }

    pub fn orphan_all(&mut self, agenda: &mut Agenda) {
        self.connections.values_mut().for_each(|connection| connection.is_orphan = true);
        self.close_all(agenda);
    }

    /// They are all closed and quiet. A new shepherd may use their names again.
    pub fn forget_connections(&mut self) {
        self.connections.clear();
        self.hang = None;
    }

    /// Whether no lane has work to do or a transaction open.
    pub fn is_quiet(&self) -> bool {
        self.connections.iter().all(|(lane, c)| !c.working && !self.engine.is_open(*lane))
    }

    /// The server may yet finish what it has been sent, commit included, before it rolls back.
    fn close(&mut self, lane: Lane, agenda: &mut Agenda) {
        if agenda.rng.bool() {
            self.connection(lane).drop_orders();
        }
        self.roll_back(lane, agenda);
    }

    fn draw_extent(&self, all_lanes: bool, rng: &mut Rng) -> Extent {
        let one = rng.choice(self.connections.keys()).filter(|_| !all_lanes);
        one.copied().map_or(Extent::AllLanes, Extent::OneLane)
    }

    fn check(&self, lane: Lane, step: Step, durable: Barrier) -> Result<(), Failure> {
        let (replica, open) = (lane.replica, self.engine.is_open(lane));
        match step {
            Step::Begin | Step::Open if open => Err(Failure::BadOrder(replica)),
            Step::Execute(sql) if sql.op.is_write() && !self.engine.may_write(lane) => {
                Err(Failure::BadOrder(replica))
            }
            Step::Commit(..) if !self.engine.may_write(lane) => Err(Failure::BadOrder(replica)),
            Step::Commit(_, barrier) if barrier >= durable => {
                Err(Failure::CommittedBeforeSync(replica, barrier))
            }
            Step::Commit(first, last)
                if let Some(barrier) = self.engine.committed.range(first..=last).next() =>
            {
                Err(Failure::CommittedTwice(replica, *barrier))
            }
            _ => Ok(()),
        }
    }

    fn attempt(&mut self, lane: Lane, step: Step, agenda: &mut Agenda) -> Progress {
        let waiting = self.connection(lane).waiting_since.is_some();
        match step {
            Step::Begin => match self.engine.begin(lane) {
                Ok(()) => {}
                Err(Locked) => return self.wait(lane, agenda.now()),
            },
            Step::Open => self.engine.open_snapshot(lane),
            Step::Toil => {}
            Step::Execute(_) if !waiting && agenda.rng.percent(self.model.decline_percent) => {
                return Progress::GaveUp(Report::Declined(Answer::OutOfMemory));
            }
            Step::Execute(sql) => match self.engine.execute(lane, sql, &mut agenda.rng) {
                Ok(answer) => {
                    self.connection(lane).answers.push(answer);
                    if answer.is_error() {
                        return Progress::Failed;
                    }
                }
                Err(Locked) => return self.wait(lane, agenda.now()),
            },
            Step::Commit(first, last) => {
                self.engine.commit(lane, (first.0..=last.0).map(Barrier).collect())
            }
            Step::Report { answering } => {
                let answers = &self.connection(lane).answers;
                let outcomes = answers.iter().map(|answer| answer.outcome()).collect();
                let answer =
                    answers.last().copied().filter(|last| answering.is_some() || last.is_error());
                self.report(lane, Report::Ran { outcomes, answer }, agenda);
            }
            Step::Rollback => self.engine.roll_back(lane),
        }
        Progress::Done
    }

    fn wait(&mut self, lane: Lane, now: Duration) -> Progress {
        let waited = now - *self.connection(lane).waiting_since.get_or_insert(now);
        if waited < self.model.lock_timeout {
            Progress::Waiting
        } else {
            Progress::GaveUp(Report::Blocked)
        }
    }

    fn give_up(&mut self, lane: Lane, report: Report<Answer>, agenda: &mut Agenda) {
        self.connection(lane).skip_to_report();
        self.connection(lane).finish_step();
        self.report(lane, report, agenda);
    }

    fn report(&mut self, lane: Lane, report: Report<Answer>, agenda: &mut Agenda) {
        self.connection(lane).answers.clear();
        if !self.is_broken(lane) {
            agenda.around(self.model.latency, Happening::ReportArrives(lane, report));
        }
    }

    fn push(&mut self, lane: Lane, steps: impl IntoIterator<Item = Step>, agenda: &mut Agenda) {
        let connection = self.connection(lane);
        connection.steps.extend(steps);
        if !std::mem::replace(&mut connection.working, true) {
            agenda.around(self.model.pace(), Happening::LaneWorks(lane));
        }
    }

    fn is_broken(&self, lane: Lane) -> bool {
        covers(self.outage, lane) || self.connections.get(&lane).is_some_and(|it| it.is_orphan)
    }

    fn lanes(&self) -> Vec<Lane> {
        self.connections.keys().copied().collect()
    }

    fn connection(&mut self, lane: Lane) -> &mut Connection {
        self.connections.entry(lane).or_default()
    }
}

fn covers(extent: Option<Extent>, lane: Lane) -> bool {
    extent.is_some_and(|extent| extent == Extent::AllLanes || extent == Extent::OneLane(lane))
}

impl Connection {
    fn drop_orders(&mut self) {
        *self = Self { working: self.working, is_orphan: self.is_orphan, ..Self::default() };
    }

    fn finish_step(&mut self) {
        self.steps.pop_front();
        self.waiting_since = None;
    }

    fn skip_to_report(&mut self) {
        while self.steps.front().is_some_and(|step| !matches!(step, Step::Report { .. })) {
            self.finish_step();
        }
    }
}
