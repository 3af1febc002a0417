//! A transaction's life as its client sees it: requests in, replies out.

use super::Coordinator;
use crate::locks::Deadlock;
use crate::snapshot::Form;
use crate::transaction::{Goal, Phase, Transaction};
use crate::{
    Abort, Claim, Decision, Effect, Footprint, Kind, Locks, Mode, Receipt, ReplicaSet, Reply,
    Request, Statement, TableId, TxnId,
};

impl<S: Clone, A> Coordinator<S, A> {
    pub(super) fn on_request(&mut self, id: TxnId, request: Request<S>) {
        let (now, all) = (self.now, ReplicaSet::all(self.replicas.len()));
        let txn =
            self.transactions.entry(id).or_insert_with(|| Box::new(Transaction::new(now, all)));
        assert!(matches!(txn.phase, Phase::Idle), "a transaction makes one request at a time");
        self.open.insert(id);
        let goal = match request {
            Request::Execute(statement) => return self.on_statement(id, statement),
            Request::Undo { keep } => Goal::Undo { keep },
            Request::Commit => Goal::Commit,
            Request::Rollback => Goal::Rollback,
        };
        self.enter(id, Phase::Voting(goal));
    }

    pub(super) fn lock(&mut self, id: TxnId, mut statement: Statement<S>) {
        // DDL first waits for snapshots to end, without keeping anyone else waiting.
        if let Some(layout) = statement.footprint.take_layout()
            && !self.locks.try_take(id, layout.clone())
        {
            return self.wait_for(id, layout, Phase::Locking { statement, is_last: false });
        }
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
        self.wait_for(id, footprint, Phase::Locking { statement, is_last: true });
    }

    fn wait_for(&mut self, id: TxnId, footprint: Footprint, phase: Phase<S, A>) {
        self.enter(id, phase);
        if let Err(Deadlock) = self.locks.request(id, footprint) {
            self.abort(id, Abort::Deadlock);
        }
    }

    pub(super) fn admit_granted(&mut self) {
        while let Some(id) = self.locks.next_granted() {
            let Phase::Locking { statement, is_last } = self.enter(id, Phase::Idle) else {
                unreachable!("locks are granted only to those who wait for them")
            };
            if is_last { self.admit(id, statement, false) } else { self.lock(id, statement) }
        }
    }

    pub(super) fn admit(&mut self, id: TxnId, statement: Statement<S>, is_from_snapshot: bool) {
        if self.transactions[&id].is_overtaken() {
            return self.abort(id, Abort::Conflict);
        } else if statement.planned_at < self.schema_since {
            // A momentary snapshot is good only for the footprint that it was taken for.
            self.txn(id).snapshot.take_if(|it| it.form == Form::Momentary && !it.is_used);
            return self.reply(id, Reply::Stale);
        }
        self.txn(id).push(statement, is_from_snapshot);
        self.enter(id, Phase::unanswered());
    }

    pub(super) fn limit_lock_wait(&mut self, id: TxnId) {
        let txn = &self.transactions[&id];
        let waited = self.now - txn.phase_began;
        if matches!(txn.phase, Phase::Locking { .. }) && waited > self.config.limits.lock_wait {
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
        self.active.remove(&id);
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
        self.active.remove(&id);
        self.count_lock_wait(id);
        self.locks.release(id);
        self.transactions.remove(&id);
    }

    pub(super) fn enter(&mut self, id: TxnId, phase: Phase<S, A>) -> Phase<S, A> {
        let now = self.now;
        self.active.insert(id);
        self.count_lock_wait(id);
        self.txn(id).enter(phase, now)
    }

    pub(super) fn reply(&mut self, id: TxnId, reply: Reply<A>) {
        self.effects.push(Effect::Reply(id, reply));
    }
}
