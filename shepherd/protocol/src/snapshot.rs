//! A transaction's snapshot: a barrier, and what has happened since.

use std::time::Duration;

use crate::{Barrier, Footprint, Isolation, Mode};

#[derive(Debug)]
pub(crate) struct Snapshot {
    /// It sees the commits before this one.
    pub(crate) barrier: Barrier,
    pub(crate) taken: Duration,
    pub(crate) isolation: Isolation,
    pub(crate) form: Form,
    /// A replica has to be at the barrier as far as this goes.
    pub(crate) scope: Footprint,
    /// Whether the client has been answered from it. Until then it can be taken again.
    pub(crate) is_used: bool,
    /// What has been read from it, if a write would have to answer for that.
    pub(crate) seen: Footprint,
    /// What commits have written since.
    changed: Footprint,
    /// What the transaction needs to be as the snapshot has it, until it ends.
    staked: Footprint,
    pub(crate) is_overtaken: bool,
    is_joinable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// One look-up, which is its own snapshot on any engine. Only commits that could change its
    /// answer are held back, until it has run.
    Momentary,
    /// Each replica has opened a transaction, for one statement.
    Passing,
    /// The same, for as many as the client likes.
    Lasting,
    /// The replicas no longer have it. What is unchanged since can still be read, under locks.
    Lost,
    /// The transaction goes on from the latest commits, while what it had read holds.
    Left,
    Expired,
}

impl Snapshot {
    /// `statement` is the footprint of the first.
    pub(crate) fn new(
        barrier: Barrier,
        taken: Duration,
        isolation: Isolation,
        form: Form,
        statement: &Footprint,
    ) -> Self {
        let scope = if form == Form::Momentary {
            statement.clone()
        } else {
            Footprint::database(Mode::Read)
        };
        let (seen, changed, staked) = Default::default();
        Self {
            barrier,
            taken,
            isolation,
            form,
            scope,
            is_used: false,
            seen,
            changed,
            staked,
            is_overtaken: false,
            is_joinable: true,
        }
    }

    /// Whether replicas keep a transaction open for it.
    pub(crate) fn is_kept(&self) -> bool {
        matches!(self.form, Form::Passing | Form::Lasting)
    }

    /// Whether a replica that has not been held back could still be brought to it.
    pub(crate) fn is_current(&self) -> bool {
        self.is_joinable && self.form == Form::Momentary && !self.changed.conflicts(&self.scope)
    }

    /// No more replicas are to be brought to it.
    pub(crate) fn close_ranks(&mut self) {
        self.is_joinable = false;
    }

    pub(crate) fn stake(&mut self, footprint: Footprint) {
        // What was staked before has been checked against each commit, which is more exact.
        let fresh = self.staked.lacking(footprint);
        self.is_overtaken |= fresh.conflicts(&self.changed);
        self.staked.absorb(fresh);
    }

    /// Another transaction has been decided. The first to commit wins.
    pub(crate) fn note(&mut self, writes: &Footprint) {
        self.is_overtaken |= self.staked.conflicts(writes);
        if self.form != Form::Left {
            self.changed.widen(writes.clone());
        }
    }
}
