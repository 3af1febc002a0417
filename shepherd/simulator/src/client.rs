//! One transaction from its client's side: what to ask next, and what each reply promises.

use std::time::Duration;

use fastrand::Rng;
use hrdb_protocol::{
    Abort, Delivery, Hearing, Isolation, Kind, Locks, Policy, ReplicaId, ReplicaSet, Reply,
    Request, Sight, Statement, TxnId,
};

use crate::Failure;
use crate::agenda::Dice;
use crate::history::{Observation, Step, Trace};
use crate::log::{Catalog, Log};
use crate::scenario::{AGES, LONG_STATEMENT, Scenario, Workload};
use crate::sql::{Answer, Choker, Op, Sql};

pub struct Transaction {
    pub id: TxnId,
    began: Duration,
    autocommit: bool,
    sight: Sight,
    statements_left: usize,
    /// f+1 replicas: the voters on its restricted statements.
    chosen_few: ReplicaSet,
    /// Not every replica can vote on all of it.
    restricted: bool,
    catalog: Catalog,
    /// The statements that have not been undone.
    standing: Vec<Op>,
    /// The last of them ended in an error.
    failed: bool,
    /// Its client has asked for the pending request to be taken back.
    interrupting: bool,
    /// Some statement has been.
    interrupted: bool,
    steps: Vec<Step>,
    pending: Option<Pending>,
}

#[derive(Clone, Copy)]
enum Pending {
    Execute(Sql, Kind, Delivery),
    Undo { keep: usize },
    Commit,
    Rollback,
}

/// What a reply means for the transaction.
pub enum Status {
    Open(Option<Observation>),
    Interrupted,
    Over(Option<Observation>),
}

/// What a client knows of a commit that has writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Acknowledged,
    Unknown,
}

impl Transaction {
    pub fn begin(id: TxnId, now: Duration, scenario: &Scenario, log: &Log, rng: &mut Rng) -> Self {
        let autocommit = rng.percent(30);
        let mut replicas: Vec<ReplicaId> = scenario.everyone().iter().collect();
        rng.shuffle(&mut replicas);
        replicas.truncate(replicas.len() / 2 + 1);
        let workload = &scenario.workload;
        let is_isolated =
            scenario.locks == Locks::Shepherd && rng.percent(workload.isolated_percent);
        let sight = match rng.percent(workload.snapshot_percent) {
            false => Sight::Latest,
            // A pipeline can follow a statement that seemed to stand alone.
            true if autocommit || rng.percent(10) => Sight::Glance,
            true if is_isolated => Sight::Lasting(Isolation::Snapshot),
            true => Sight::Lasting(Isolation::Serializable),
        };
        Self {
            id,
            sight,
            began: now,
            autocommit,
            statements_left: if autocommit { 1 } else { rng.usize(1..=5) },
            chosen_few: replicas.into_iter().collect(),
            restricted: false,
            catalog: log.catalog(),
            standing: Vec::new(),
            failed: false,
            interrupting: false,
            interrupted: false,
            steps: Vec::new(),
            pending: None,
        }
    }

    pub fn request(
        &mut self,
        scenario: &Scenario,
        choker: Option<Choker>,
        rng: &mut Rng,
    ) -> Request<Sql> {
        self.interrupting = false;
        let count = self.standing.len();
        let (pending, request) = if self.failed && (self.autocommit || rng.percent(30)) {
            (Pending::Rollback, Request::Rollback)
        } else if self.failed || (!self.autocommit && rng.percent(scenario.workload.undo_percent)) {
            let most = count - usize::from(self.failed);
            let keep = if rng.bool() { count.saturating_sub(1) } else { rng.usize(..=most) };
            (Pending::Undo { keep }, Request::Undo { keep })
        } else if self.statements_left > 0 {
            let statement = self.draw_statement(scenario, choker, rng);
            let Statement { body, kind, delivery, .. } = statement;
            (Pending::Execute(body, kind, delivery), Request::Execute(statement))
        } else if !self.autocommit && rng.percent(12) {
            (Pending::Rollback, Request::Rollback)
        } else {
            (Pending::Commit, Request::Commit)
        };
        self.pending = Some(pending);
        request
    }

    pub fn on_reply(
        &mut self,
        reply: &Reply<Answer>,
        now: Duration,
        scenario: &Scenario,
        log: &Log,
    ) -> Result<Status, Failure> {
        let schema = std::mem::replace(&mut self.catalog, log.catalog()).schema;
        match (self.pending.take(), reply) {
            (Some(Pending::Execute(sql, kind, delivery)), Reply::Answer(answer)) => {
                let is_objection = delivery == Delivery::Unanimous
                    && matches!(answer, Answer::Overflow | Answer::OutOfMemory);
                let could_object = sql.choker.is_some() || !scenario.is_reliable();
                if is_objection && !could_object {
                    return Err(Failure::NeedlessAbort(self.id));
                }
                let op = sql.op;
                // A question about the server is answered from no particular state.
                let is_exact = scenario.is_infallible() && self.sight == Sight::Latest;
                let promised = !is_objection && (kind != Kind::Unverified || is_exact);
                self.steps.push(Step::Statement {
                    op,
                    schema,
                    answer: promised.then_some(*answer),
                });
                self.standing.push(op);
                self.statements_left -= 1;
                self.failed = answer.is_error();
                let voted = self.failed || delivery != Delivery::Tentative;
                let vouched = voted || scenario.is_infallible();
                Ok(Status::Open(vouched.then(|| self.observation(now, Trace::Nothing))))
            }
            (Some(Pending::Execute(..)), Reply::Stale) => Ok(Status::Open(None)),
            (Some(Pending::Execute(..)), Reply::Done) if self.interrupting => {
                self.statements_left -= 1;
                self.interrupted = true;
                Ok(Status::Interrupted)
            }
            (Some(Pending::Undo { keep }), Reply::Done) => {
                self.steps.push(Step::Undo { keep });
                self.standing.truncate(keep);
                self.failed = false;
                Ok(Status::Open(Some(self.observation(now, Trace::Nothing))))
            }
            (Some(Pending::Commit), Reply::Done) => {
                let writes = self.has_writes();
                if writes && log.find(self.id).is_none_or(|barrier| barrier >= log.durable()) {
                    return Err(Failure::AcknowledgedBeforeSync(self.id));
                }
                let trace = if writes { Trace::Writes } else { Trace::Nothing };
                Ok(Status::Over(Some(self.observation(now, trace))))
            }
            (Some(Pending::Rollback), Reply::Done) => {
                Ok(Status::Over(Some(self.observation(now, Trace::Nothing))))
            }
            (Some(_), Reply::Aborted(reason)) if self.excuses(reason, scenario) => {
                Ok(Status::Over(None))
            }
            (Some(_), Reply::Aborted(_)) => Err(Failure::NeedlessAbort(self.id)),
            _ => Err(Failure::UnexpectedReply(self.id)),
        }
    }

    /// Whether it will commit even if its client goes away.
    pub fn is_decided(&self, log: &Log) -> bool {
        matches!(self.pending, Some(Pending::Commit)) && log.find(self.id).is_some()
    }

    pub fn interrupt(&mut self) {
        self.interrupting = true;
    }

    /// What may have come of it, now that no reply will.
    pub fn cut_off(&self, now: Duration) -> Option<Observation> {
        let is_in_doubt = matches!(self.pending, Some(Pending::Commit)) && self.has_writes();
        is_in_doubt.then(|| self.observation(now, Trace::Unknown))
    }

    fn has_writes(&self) -> bool {
        self.standing.iter().any(|op| op.is_write())
    }

    fn observation(&self, ended: Duration, trace: Trace) -> Observation {
        let is_isolated = self.sight == Sight::Lasting(Isolation::Snapshot);
        Observation { began: self.began, ended, steps: self.steps.clone(), trace, is_isolated }
    }

    /// Without this, a coordinator that aborted everything would pass.
    fn excuses(&self, reason: &Abort<Answer>, scenario: &Scenario) -> bool {
        let few_honest_voters = self.restricted && scenario.honest() != scenario.everyone();
        match reason {
            Abort::WrongAnswer if self.autocommit && scenario.locks == Locks::Shepherd => false,
            Abort::WrongAnswer => {
                !scenario.is_infallible() && (!self.steps.is_empty() || self.interrupted)
            }
            Abort::Conflict => self.sight != Sight::Latest && !self.autocommit,
            Abort::SnapshotTooOld => scenario.limits.snapshot_age < AGES,
            Abort::Deadlock => true,
            Abort::LockTimeout => scenario.limits.lock_wait < AGES,
            Abort::TooManyLocks => scenario.limits.locks < usize::MAX,
            Abort::NoMajority => few_honest_voters,
            Abort::Unavailable => scenario.limits.quorum_wait < AGES,
            Abort::Declined(_) => scenario.has_decliner(),
        }
    }

    fn draw_statement(
        &mut self,
        scenario: &Scenario,
        choker: Option<Choker>,
        rng: &mut Rng,
    ) -> Statement<Sql> {
        let workload = &scenario.workload;
        let op = draw_op(workload, rng);
        let kind = match op.is_write() {
            true => Kind::Write,
            false if rng.percent(workload.unverified_percent) => Kind::Unverified,
            false => Kind::Read,
        };
        let verified = self.autocommit || rng.percent(workload.verified_percent);
        let restricted = rng.percent(workload.restricted_percent);
        self.restricted |= restricted;
        let fragile = kind != Kind::Unverified && rng.percent(workload.fragile_percent);
        let effort =
            if rng.percent(workload.long_percent) { LONG_STATEMENT } else { Duration::ZERO };
        // A replica with no say in a write is knowingly left behind if it cannot apply it.
        let is_fair = |choker: &Choker| match kind {
            Kind::Write => !self.restricted && scenario.always_awaits(choker.replica),
            _ => !scenario.has_endless_hang(),
        };
        let choker = choker.filter(|choker| fragile && is_fair(choker));
        // Native locks have each vote take in all the earlier reads again.
        self.restricted |=
            choker.is_some() && kind == Kind::Read && scenario.locks == Locks::Native;
        Statement {
            body: Sql { txn: self.id, op, effort, choker },
            kind,
            delivery: match (fragile, verified) {
                (true, _) => Delivery::Unanimous,
                (false, true) => Delivery::Verified,
                (false, false) => Delivery::Tentative,
            },
            hearing: match scenario.policy {
                Policy::Mask => Hearing::Quorum,
                Policy::Hunt => Hearing::Everyone,
            },
            sight: if rng.percent(5) { Sight::Latest } else { self.sight },
            footprint: op.footprint(),
            voters: if restricted { self.chosen_few } else { scenario.everyone() },
            planned_at: self.catalog.read_at,
            may_share: rng.percent(98),
            bytes: 1,
        }
    }
}

fn draw_op(workload: &Workload, rng: &mut Rng) -> Op {
    let (key, other) = (rng.usize(..workload.keys), rng.usize(..workload.keys));
    let value = rng.i64(1..1000);
    let (add, copy) = (Op::Add(key, value), Op::Copy { from: other, to: key });
    let scan = Op::Scan(key.min(other), key.max(other));
    match (rng.percent(workload.write_percent), rng.percent(workload.whole_database_percent)) {
        (true, true) => Op::Migrate,
        (false, true) => Op::Audit,
        (true, false) if rng.percent(workload.blind_percent) => {
            rng.pick(&[Op::Set(key, value), copy])
        }
        (true, false) => {
            rng.pick(&[add, add, add, copy, copy, Op::Insert(key, value), Op::Delete(key)])
        }
        (false, false) => rng.pick(&[Op::Get(key), Op::Get(key), scan, scan, Op::Require(key)]),
    }
}
