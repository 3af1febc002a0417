//! A transaction's life as its client sees it: requests in, replies out.

use super::Coordinator;
use crate::locks::Deadlock;
use crate::transaction::{Goal, Phase, Transaction};
use crate::{
    Abort, Claim, Decision, Effect, Footprint, Kind, Locks, Mode, Receipt, ReplicaSet, Reply,
    Request, Statement, TableId, TxnId,
};

impl<S: Clone, A> Coordinator<S, A> {
    pub(super) fn on_request(&mut self, id: TxnId, request: Request<S>) {
        let (now, all) = (self.now, ReplicaSet::all(self.replicas.len()));
        let txn = self.transactions.entry(id).or_insert_with(|| Transaction::new(now, all));
        assert!(matches!(txn.phase, Phase::Idle), "a transaction makes one request at a time");
        self.open.insert(id);
        let goal = match request {
            Request::Execute(statement) => return self.lock(id, statement),
            Request::Undo { keep } => Goal::Undo { keep },
            Request::Commit => Goal::Commit,
            Request::Rollback => Goal::Rollback,
        };
        self.enter(id, Phase::Voting(goal));
    }

    fn lock(&mut self, id: TxnId, mut statement: Statement<S>) {
        let mut footprint = std::mem::take(&mut statement.footprint);
        let single_writer = self.replicas[self.primary.0].traits.single_writer;
        if self.config.locks == Locks::Native {
            // Plans are made here, so no engine's lock can keep the schema as it was planned.
            let on_schema = footprint.on_schema();
            self.txn(id).touched.widen(std::mem::replace(&mut footprint, on_schema));
        } else if statement.kind == Kind::Write && single_writer {
            // Queueing here, in sight of the deadlock detector, beats evicting each other there.
            footprint.add(Claim::table(TableId::WRITER, Mode::Write));
        }
        let held = self.locks.held_by(id).map_or(0, Footprint::claims);
        if held + footprint.claims() + self.transactions[&id].touched.claims()
            > self.config.limits.locks
        {
            return self.abort(id, Abort::TooManyLocks);
        }
        self.enter(id, Phase::Locking(statement));
        if let Err(Deadlock) = self.locks.request(id, footprint) {
            self.abort(id, Abort::Deadlock);
        }
    }

    pub(super) fn admit_granted(&mut self) {
        for id in self.locks.take_granted() {
            let Phase::Locking(statement) = self.enter(id, Phase::Idle) else {
                unreachable!("locks are granted only to those who wait for them")
            };
            self.admit(id, statement);
        }
    }

    fn admit(&mut self, id: TxnId, statement: Statement<S>) {
        if statement.planned_at < self.schema_since {
            return self.reply(id, Reply::Stale);
        }
        self.txn(id).push(statement);
        self.enter(id, Phase::unanswered());
    }

    pub(super) fn limit_lock_wait(&mut self, id: TxnId) {
        let txn = &self.transactions[&id];
        let waited = self.now - txn.phase_began;
        if matches!(txn.phase, Phase::Locking(_)) && waited > self.config.limits.lock_wait {
            self.abort(id, Abort::LockTimeout);
        }
    }

    /// Acts on a vote that has passed.
    pub(super) fn reach(&mut self, id: TxnId, goal: Goal<A>) {
        match goal {
            Goal::Deliver(answer) => self.reply(id, Reply::Answer(answer)),
            Goal::Undo { keep } => {
                self.undo(id, keep);
                self.reply(id, Reply::Done);
            }
            Goal::Commit if self.transactions[&id].has_writes() => self.decide(id),
            Goal::Commit | Goal::Rollback => {
                self.end(id);
                self.reply(id, Reply::Done);
            }
            Goal::Blame => self.abort(id, Abort::WrongAnswer),
        }
    }

    /// Gives the transaction its barrier. Its locks can go at once: from here on it is the
    /// transaction-ordering rule that holds conflicting queries back, on the primary too.
    fn decide(&mut self, id: TxnId) {
        let barrier = self.barrier;
        self.barrier = barrier.next();
        let footprint = self.locks.release(id);
        if footprint.may_change_schema() {
            self.schema_since = self.barrier;
        }
        self.enter(id, Phase::Decided { barrier, footprint });
        self.open.remove(&id);
        self.unsynced.push_back(id);
        self.overtake(id, barrier);

        let writes = self.transactions[&id].writes().map(|query| {
            let outcome = query.answer.expect("a vote covers every query").outcome;
            assert!(!outcome.failed, "a failed write is undone before a commit is asked for");
            (query.body.clone(), outcome.digest)
        });
        let follows = self.transactions[&id].follows;
        let decision = Decision { writes: writes.collect(), follows, receipt: Receipt(barrier) };
        self.effects.push(Effect::Append(decision));
        self.enqueue(id, barrier);
    }

    pub(super) fn on_synced(&mut self, receipt: Receipt) {
        assert_eq!(receipt.barrier(), self.durable, "the log syncs in barrier order");
        self.durable = self.durable.next();
        let id = self.unsynced.pop_front().expect("each receipt has its transaction");
        // Only now can a replica be slow to commit it.
        self.txn(id).phase_began = self.now;
        self.reply(id, Reply::Done);
        self.forget_if_finished(id);
    }

    pub(super) fn forget_if_finished(&mut self, id: TxnId) {
        let durable = self.transactions[&id].barrier().is_some_and(|b| b < self.durable);
        if durable && !self.replicas.iter().any(|replica| replica.schedule.runs.contains_key(&id)) {
            self.transactions.remove(&id);
        }
    }

    /// Ends a transaction whose client is waiting for a reply.
    pub(super) fn abort(&mut self, id: TxnId, reason: Abort<A>) {
        self.end(id);
        self.reply(id, Reply::Aborted(reason));
    }

    /// Ends an undecided transaction. Answers that are still on their way will be discarded: with
    /// its locks gone, they prove nothing.
    pub(super) fn end(&mut self, id: TxnId) {
        if !self.open.remove(&id) {
            return;
        }
        for replica in self.in_service().iter() {
            self.withdraw(replica, id);
        }
        self.locks.release(id);
        self.transactions.remove(&id);
    }

    pub(super) fn enter(&mut self, id: TxnId, phase: Phase<S, A>) -> Phase<S, A> {
        let now = self.now;
        self.txn(id).enter(phase, now)
    }

    pub(super) fn reply(&mut self, id: TxnId, reply: Reply<A>) {
        self.effects.push(Effect::Reply(id, reply));
    }
}
