//! Whether a statement reads from a snapshot or takes locks, and what it then has at stake.
//!
//! A statement that takes locks always runs on the latest commits, as it will again in a replay. If
//! its transaction has a snapshot, footprints have to prove that this makes no difference.

use super::Coordinator;
use crate::snapshot::{Form, Snapshot};
use crate::transaction::{MAX_SNAPSHOTS, Phase};
use crate::{
    Abort, Footprint, Hearing, Isolation, Kind, ReplicaSet, Reply, Sight, Statement, TxnId,
};

impl<S: Clone, A> Coordinator<S, A> {
    pub(super) fn on_statement(&mut self, id: TxnId, statement: Statement<S>) {
        if self.transactions[&id].snapshot.is_none() {
            self.consider_snapshot(id, &statement);
        }
        let Some(snapshot) = &self.transactions[&id].snapshot else {
            if !statement.is_about_the_server() {
                self.txn(id).snapshots_left = 0;
            } else if self.locks.try_take(id, Footprint::seeing_layout()) {
                return self.admit(id, statement, false);
            }
            return self.lock(id, statement);
        };
        let only_reads = statement.sight != Sight::Latest && !needs_locks(&statement);
        let is_spent = snapshot.form == Form::Momentary && snapshot.is_used;
        match snapshot.form {
            Form::Expired => self.abort(id, Abort::SnapshotTooOld),
            _ if statement.is_about_the_server() => self.admit(id, statement, false),
            Form::Left => self.lock(id, statement),
            _ if only_reads && !is_spent && self.can_read_from_snapshot(id, &statement) => {
                if let Some(snapshot) =
                    self.snapshot(id).filter(|it| it.isolation == Isolation::Serializable)
                {
                    snapshot.seen.widen(statement.footprint.clone());
                }
                self.admit(id, statement, true);
            }
            _ if only_reads && !snapshot.is_used => {
                self.discard_snapshot(id);
                self.txn(id).snapshots_left = 0;
                self.lock(id, statement);
            }
            _ if snapshot.isolation == Isolation::Serializable && (!only_reads || is_spent) => {
                self.leave_snapshot(id);
                self.lock_unless_overtaken(id, statement);
            }
            _ => {
                self.stake(id, &statement);
                self.lock_unless_overtaken(id, statement);
            }
        }
    }

    fn consider_snapshot(&mut self, id: TxnId, statement: &Statement<S>) {
        let left = self.transactions[&id].snapshots_left;
        let (isolation, form) = match (statement.sight, statement.kind) {
            (Sight::Latest, _) | (Sight::Glance, Kind::Unverified) => return,
            _ if left == 0 => return,
            (Sight::Glance, _) if left == MAX_SNAPSHOTS && statement.footprint.is_narrow() => {
                (Isolation::Serializable, Form::Momentary)
            }
            (Sight::Glance, _) => (Isolation::Serializable, Form::Passing),
            (Sight::Lasting(isolation), _) => (isolation, Form::Lasting),
        };
        // One that is about to have the whole database could only be overtaken while it waits.
        let gains = !needs_locks(statement)
            || isolation == Isolation::Snapshot && !statement.footprint.may_change_schema();
        if !gains || form == Form::Lasting && !self.has_room_for_lasting_snapshot() {
            return;
        }
        let able: ReplicaSet = (self.in_service().and(self.transactions[&id].able))
            .iter()
            .filter(|it| self.replicas[it.0].traits.multi_version)
            .collect();
        let voters =
            if statement.kind == Kind::Unverified { self.in_service() } else { statement.voters };
        let is_possible =
            able.and(voters).len() >= self.readers_needed(id, voters, statement.hearing);
        // DDL that is waiting for snapshots to end is not made to wait for more.
        if !is_possible || !self.locks.try_take(id, Footprint::seeing_layout()) {
            return;
        }
        self.txn(id).snapshot = Some(Box::new(Snapshot::new(
            self.barrier,
            self.now,
            isolation,
            form,
            &statement.footprint,
        )));
        if form != Form::Momentary {
            for replica in able.iter() {
                self.roll_back_if_begun(replica, id);
                self.align(id, replica);
            }
        }
    }

    fn has_room_for_lasting_snapshot(&self) -> bool {
        let snapshots = self.open.iter().filter_map(|id| self.transactions[id].snapshot.as_ref());
        snapshots.filter(|it| it.form == Form::Lasting).count()
            < self.config.limits.lasting_snapshots()
    }

    pub(super) fn readers_needed(&self, id: TxnId, voters: ReplicaSet, hearing: Hearing) -> usize {
        let everyone = voters.and(self.transactions[&id].able).and(self.in_service());
        self.config.quorum().max(if hearing == Hearing::Everyone { everyone.len() } else { 0 })
    }

    /// What it has locked is better read where its writes are, which any replica can.
    fn can_read_from_snapshot(&self, id: TxnId, statement: &Statement<S>) -> bool {
        let txn = &self.transactions[&id];
        let is_locked =
            |held: &Footprint| held.lacking(statement.footprint.clone()) == Footprint::default();
        let voters = txn.voters_after_writes(statement.voters);
        !(txn.has_writes() && self.locks.held_by(id).is_some_and(is_locked))
            && self.aligned(id).and(voters).len()
                >= self.readers_needed(id, voters, statement.hearing)
    }

    fn stake(&mut self, id: TxnId, statement: &Statement<S>) {
        let Some(snapshot) = self.snapshot(id) else { return };
        snapshot.stake(statement.footprint.clone());
        snapshot.is_used = true;
        // Its one writer cannot start from an old snapshot.
        for replica in self.transactions[&id].asked.iter().filter(|_| statement.kind == Kind::Write)
        {
            if self.replicas[replica.0].traits.single_writer
                && self.schedule(replica).is_aligned(id)
            {
                self.withdraw(replica, id);
                self.txn(id).dismiss(replica);
            }
        }
    }

    fn leave_snapshot(&mut self, id: TxnId) {
        self.close_snapshot(id, Form::Left);
        if let Some(snapshot) = self.snapshot(id) {
            let seen = std::mem::take(&mut snapshot.seen);
            snapshot.stake(seen);
        }
    }

    fn lock_unless_overtaken(&mut self, id: TxnId, statement: Statement<S>) {
        match self.transactions[&id].is_overtaken() {
            true => self.abort(id, Abort::Conflict),
            false => self.lock(id, statement),
        }
    }

    /// Too few replicas have the snapshot to answer the last query, so it is to be sent again.
    pub(super) fn fall_back(&mut self, id: TxnId) {
        let txn = self.txn(id);
        let (keep, is_used) =
            (txn.queries.len() - 1, txn.snapshot.as_ref().is_some_and(|it| it.is_used));
        self.undo(id, keep);
        if is_used {
            self.close_snapshot(id, Form::Lost)
        } else {
            self.discard_snapshot(id)
        }
        self.enter(id, Phase::Idle);
        self.reply(id, Reply::Stale);
    }

    fn discard_snapshot(&mut self, id: TxnId) {
        self.close_snapshot(id, Form::Lost);
        let txn = self.txn(id);
        (txn.snapshot, txn.snapshots_left) = (None, txn.snapshots_left.saturating_sub(1));
    }

    /// A snapshot keeps every replica from clearing away old rows.
    pub(super) fn limit_snapshot_age(&mut self, id: TxnId) {
        let Some(txn) = self.transactions.get(&id) else { return };
        if !txn
            .snapshot
            .as_ref()
            .is_some_and(|it| it.is_kept() && self.now - it.taken > self.config.limits.snapshot_age)
        {
            return;
        }
        if !matches!(txn.phase, Phase::Idle) {
            return self.abort(id, Abort::SnapshotTooOld);
        }
        self.close_snapshot(id, Form::Expired);
    }

    pub(super) fn snapshot(&mut self, id: TxnId) -> Option<&mut Snapshot> {
        self.txn(id).snapshot.as_deref_mut()
    }
}

fn needs_locks<S>(statement: &Statement<S>) -> bool {
    statement.kind == Kind::Write || statement.footprint.writes()
}
