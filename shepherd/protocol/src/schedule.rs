//! The books of one replica: which transactions it has yet to commit, how far it has got with
//! each, and what each of its lanes is doing. Policy is elsewhere.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::ids::ByTxn;
use crate::{Barrier, Outcome, TxnId};

#[derive(Debug, Default)]
pub(crate) struct Schedule {
    pub(crate) runs: ByTxn<Run>,
    /// Decided transactions that this replica has not committed.
    pub(crate) backlog: BTreeMap<Barrier, TxnId>,
    pub(crate) backlog_bytes: usize,
    /// When it last committed anything, or came into service.
    pub(crate) progressed: Duration,
    /// The transactions whose snapshots it has yet to take, and since when a commit has waited.
    pub(crate) holds: BTreeMap<TxnId, Option<Duration>>,
    pub(crate) lanes: Vec<LaneState>,
    /// Most recently freed last, so that a few warm connections do most of the work.
    free: Vec<usize>,
}

/// One attempt at a transaction on one replica. A rollback starts it afresh, so a replica's last
/// vote is its vote.
#[derive(Debug, Default)]
pub(crate) struct Run {
    /// Queries before this one have been processed, or passed over as not needed.
    pub(crate) next: usize,
    pub(crate) votes: BTreeMap<usize, Outcome>,
    pub(crate) lane: Option<usize>,
    /// Its lane's transaction sees the snapshot.
    pub(crate) has_snapshot: bool,
    /// How long its batches have taken.
    pub(crate) took: Duration,
    pub(crate) contention: Contention,
    /// A decided transaction that it was last seen to wait for. Saves looking again.
    pub(crate) waits_for: Option<Barrier>,
    /// Its queries may only go together with its COMMIT.
    pub(crate) commit_at_once: bool,
    /// The replica failed one of this decided transaction's writes, so records just the barrier.
    pub(crate) forfeited: bool,
}

impl Run {
    /// The query that it has stopped at.
    pub(crate) fn failure(&self) -> Option<usize> {
        self.votes.last_key_value().filter(|(_, vote)| vote.failed).map(|(index, _)| *index)
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.failure().is_some()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Contention {
    #[default]
    None,
    /// The engine blocked it. It tries again when something has left the replica.
    Blocked,
    /// It is trying again, and less urgent work stays out of its way.
    Retrying,
}

#[derive(Debug, Default)]
pub(crate) struct LaneState {
    /// `None` while the lane is free, or finishing a batch that nobody wants any more.
    pub(crate) owner: Option<TxnId>,
    pub(crate) in_transaction: bool,
    pub(crate) flight: Option<Flight>,
}

/// A batch that has been sent and not yet reported on.
#[derive(Debug)]
pub(crate) struct Flight {
    pub(crate) queries: Vec<usize>,
    /// The run's `next`, if all goes well.
    pub(crate) end: usize,
    pub(crate) wants_answer: bool,
    pub(crate) commits: bool,
    /// The later transactions that it commits along with the lane's owner.
    pub(crate) riders: Vec<TxnId>,
    /// It takes the transaction's snapshot.
    pub(crate) aligns: bool,
    pub(crate) sent: Duration,
    /// Its transaction's cost, as of when it stopped being wanted.
    pub(crate) cost: Duration,
}

impl Schedule {
    pub(crate) fn flight(&self, run: &Run) -> Option<&Flight> {
        self.lanes[run.lane?].flight.as_ref()
    }

    /// Whether the replica has been sent, or has passed over, query `index` of a transaction.
    pub(crate) fn has_reached(&self, id: TxnId, index: usize) -> bool {
        let end = |run: &Run| self.flight(run).map_or(run.next, |flight| flight.end);
        self.runs.get(&id).is_some_and(|run| end(run) > index)
    }

    /// Whether the replica has the transaction's snapshot, or is being held for it.
    pub(crate) fn is_aligned(&self, id: TxnId) -> bool {
        self.holds.contains_key(&id) || self.runs.get(&id).is_some_and(|run| run.has_snapshot)
    }

    /// Forgets that the queries from `index` on, which only read, have been run. Returns false if
    /// that takes a rollback.
    pub(crate) fn take_back_reads(&mut self, id: TxnId, index: usize) -> bool {
        let is_busy =
            self.runs.get(&id).and_then(|run| self.flight(run)).is_some_and(|it| it.end > index);
        let Some(run) = self.runs.get_mut(&id).filter(|run| !is_busy && !run.has_failed()) else {
            return false;
        };
        run.votes.split_off(&index);
        run.next = run.next.min(index);
        true
    }

    pub(crate) fn batches_under_way(&self) -> usize {
        self.lanes.iter().filter(|lane| lane.flight.is_some()).count()
    }

    pub(crate) fn is_committing(&self, run: &Run) -> bool {
        self.flight(run).is_some_and(|flight| flight.commits)
    }

    pub(crate) fn lanes_in_use(&self) -> usize {
        self.lanes.len() - self.free.len()
    }

    /// Whether a batch that nobody wants is still running, and so may still hold locks.
    pub(crate) fn is_draining(&self) -> bool {
        self.lanes.iter().any(|lane| lane.owner.is_none() && lane.flight.is_some())
    }

    pub(crate) fn claim_lane(&mut self, txn: TxnId) -> usize {
        let index = self.free.pop().unwrap_or_else(|| {
            self.lanes.push(LaneState::default());
            self.lanes.len() - 1
        });
        self.lanes[index].owner = Some(txn);
        index
    }

    /// Returns whether the lane's transaction has to be rolled back.
    pub(crate) fn free_lane(&mut self, index: usize) -> bool {
        let lane = std::mem::take(&mut self.lanes[index]);
        assert!(lane.flight.is_none(), "a lane is freed only between batches");
        self.free.push(index);
        lane.in_transaction
    }

    pub(crate) fn retry_blocked(&mut self) {
        for run in self.runs.values_mut().filter(|run| run.contention == Contention::Blocked) {
            run.contention = Contention::Retrying;
        }
    }
}
