//! What the coordinator remembers of one transaction.

use std::time::Duration;

use crate::snapshot::Snapshot;
use crate::{
    Barrier, Delivery, Footprint, Hearing, Kind, Outcome, ReplicaId, ReplicaSet, Statement, TxnId,
};

/// A transaction takes locks once so many snapshots have come to nothing before its first answer.
pub(crate) const MAX_SNAPSHOTS: u8 = 2;

#[derive(Debug)]
pub(crate) struct Transaction<S, A> {
    pub(crate) queries: Vec<Query<S>>,
    pub(crate) phase: Phase<S, A>,
    pub(crate) began: Duration,
    pub(crate) phase_began: Duration,
    /// Since when too few of its voters have been in service.
    pub(crate) short_since: Option<Duration>,
    /// Who may run any more of it before it is decided.
    pub(crate) able: ReplicaSet,
    /// Who has been asked to vote on it.
    pub(crate) asked: ReplicaSet,
    /// Who has been outvoted on it, and so will not answer for it again.
    pub(crate) dissenters: ReplicaSet,
    /// What the last replica to decline it said.
    pub(crate) declined: Option<A>,
    /// How many of its queries have passed a vote that no later event can upset.
    pub(crate) confirmed: usize,
    /// Under native locks, the footprint of all its statements, undone ones included.
    pub(crate) touched: Footprint,
    pub(crate) exposure: Exposure,
    pub(crate) snapshot: Option<Box<Snapshot>>,
    /// How many more snapshots it may be given. None, once it has taken locks.
    pub(crate) snapshots_left: u8,
    /// See [`crate::Decision::follows`].
    pub(crate) follows: Barrier,
    pub(crate) bytes: usize,
    /// See [`Statement::may_share`].
    pub(crate) may_share: bool,
    /// How long its last answer took the replica that gave it.
    pub(crate) answer_took: Duration,
    /// The longest that a replica has taken over all of it so far. A batch may run all of it again.
    pub(crate) cost: Duration,
    /// The longest that a replica which has committed it took over it.
    pub(crate) commit_took: Option<Duration>,
}

/// Whether the answers that it was given before an undo are still true.
#[derive(Debug)]
pub(crate) enum Exposure {
    /// Locks keep them so.
    None,
    /// They are, until a commit writes here.
    Unlocked(Footprint),
    /// They may not be, so it can pass no more votes.
    Overtaken,
}

#[derive(Debug)]
pub(crate) struct Query<S> {
    pub(crate) body: S,
    pub(crate) kind: Kind,
    pub(crate) delivery: Delivery,
    pub(crate) hearing: Hearing,
    pub(crate) voters: ReplicaSet,
    /// It reads from the snapshot, and is voted on before its client sees the answer.
    pub(crate) is_from_snapshot: bool,
    /// It changes nothing, and needs no lock beside a snapshot.
    pub(crate) is_look: bool,
    /// Who has been picked to read it from the snapshot. Nobody is, once that vote has passed.
    pub(crate) readers: ReplicaSet,
    /// Whose different answer has been reported.
    pub(crate) dissenters: ReplicaSet,
    pub(crate) answer: Option<Stamped>,
}

/// The answer that the client has been or will be given.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stamped {
    pub(crate) outcome: Outcome,
    /// The paper's `Q.b`: the coordinator's barrier when the answer arrived.
    pub(crate) barrier: Barrier,
}

#[derive(Debug)]
pub(crate) enum Phase<S, A> {
    /// Waiting for the client.
    Idle,
    /// Unless this request `is_last`, it then asks for the rest of its footprint.
    Locking {
        statement: Statement<S>,
        is_last: bool,
    },
    /// The last query awaits its answer, from the primary if that can run it. Others join in if
    /// it is slow to come, and the first answer wins.
    Executing {
        answerers: ReplicaSet,
    },
    Voting(Goal<A>),
    /// It will commit. The barrier is the paper's `T.b`.
    Decided {
        barrier: Barrier,
        footprint: Footprint,
    },
}

impl<S, A> Phase<S, A> {
    /// Nobody has been chosen to answer yet.
    pub(crate) fn unanswered() -> Self {
        Self::Executing { answerers: ReplicaSet::default() }
    }
}

/// What follows a vote that passes.
#[derive(Debug)]
pub(crate) enum Goal<A> {
    Deliver(A),
    Undo {
        keep: usize,
    },
    Commit,
    Rollback,
    /// An earlier query failed when it was run again. The vote finds out whose fault that is.
    Blame,
}

/// Who gives way to whom on a replica: the least value is the most urgent. The order is the same
/// on every replica, so two of them never wait for each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    Decided(Barrier),
    Voting(TxnId),
    Executing(TxnId),
    Idle(TxnId),
}

impl<S, A> Transaction<S, A> {
    pub(crate) fn new(now: Duration, replicas: ReplicaSet) -> Self {
        Self {
            queries: Vec::new(),
            phase: Phase::Idle,
            began: now,
            phase_began: now,
            short_since: None,
            able: replicas,
            asked: ReplicaSet::default(),
            dissenters: ReplicaSet::default(),
            declined: None,
            confirmed: 0,
            touched: Footprint::default(),
            exposure: Exposure::None,
            snapshot: None,
            snapshots_left: MAX_SNAPSHOTS,
            follows: Barrier(0),
            bytes: 0,
            may_share: true,
            answer_took: Duration::ZERO,
            cost: Duration::ZERO,
            commit_took: None,
        }
    }

    pub(crate) fn enter(&mut self, phase: Phase<S, A>, now: Duration) -> Phase<S, A> {
        self.phase_began = now;
        self.short_since = None;
        std::mem::replace(&mut self.phase, phase)
    }

    pub(crate) fn push(&mut self, statement: Statement<S>, is_from_snapshot: bool) {
        let is_look = is_from_snapshot || statement.is_about_the_server();
        let Statement { body, kind, delivery, hearing, voters, bytes, may_share, .. } = statement;
        self.queries.push(Query {
            body,
            kind,
            delivery: if is_from_snapshot && delivery == Delivery::Tentative {
                Delivery::Verified
            } else {
                delivery
            },
            hearing,
            voters: self.voters_after_writes(voters),
            is_from_snapshot,
            is_look,
            readers: ReplicaSet::default(),
            dissenters: ReplicaSet::default(),
            answer: None,
        });
        self.bytes += bytes;
        self.may_share &= may_share;
    }

    /// A replica that sits out a write would answer all that follows from the wrong state.
    pub(crate) fn voters_after_writes(&self, voters: ReplicaSet) -> ReplicaSet {
        let last_write = self.queries.iter().rfind(|query| query.kind == Kind::Write);
        last_write.map_or(voters, |write| voters.and(write.voters))
    }

    /// The read from its snapshot that the client is waiting for.
    pub(crate) fn pending_read(&self) -> Option<&Query<S>> {
        let last =
            self.queries.last().filter(|last| last.is_from_snapshot && last.kind == Kind::Read)?;
        self.awaits(self.queries.len() - 1).then_some(last)
    }

    pub(crate) fn is_to_be_voted_on(&self, index: usize) -> bool {
        let query = &self.queries[index];
        query.kind != Kind::Unverified && (!query.is_from_snapshot || self.awaits(index))
    }

    /// Whether all that it has run is reads from its snapshot, which hold no locks on any engine.
    pub(crate) fn only_looks(&self) -> bool {
        self.snapshot.is_some() && self.queries.iter().rev().all(|it| it.is_look)
    }

    pub(crate) fn is_overtaken(&self) -> bool {
        self.snapshot.as_ref().is_some_and(|snapshot| snapshot.is_overtaken)
    }

    /// The replica no longer has a part in it, not even an answer that it still owes.
    pub(crate) fn dismiss(&mut self, replica: ReplicaId) {
        self.asked = self.asked.without(ReplicaSet::only(replica));
        self.drop_reader(replica);
        self.excuse(replica);
    }

    /// The replica no longer has the snapshot.
    pub(crate) fn drop_reader(&mut self, replica: ReplicaId) {
        if let Some(last) = self.queries.last_mut().filter(|last| last.readers.contains(replica)) {
            last.readers = last.readers.without(ReplicaSet::only(replica));
            self.excuse(replica);
        }
    }

    /// The replica no longer owes an answer.
    pub(crate) fn excuse(&mut self, replica: ReplicaId) {
        if let Phase::Executing { answerers } = &mut self.phase {
            *answerers = answerers.without(ReplicaSet::only(replica));
        }
    }

    pub(crate) fn answerers(&self) -> ReplicaSet {
        match self.phase {
            Phase::Executing { answerers } => answerers,
            _ => ReplicaSet::default(),
        }
    }

    pub(crate) fn barrier(&self) -> Option<Barrier> {
        match self.phase {
            Phase::Decided { barrier, .. } => Some(barrier),
            _ => None,
        }
    }

    pub(crate) fn urgency(&self, id: TxnId) -> Urgency {
        match self.phase {
            Phase::Decided { barrier, .. } => Urgency::Decided(barrier),
            Phase::Voting(_) => Urgency::Voting(id),
            Phase::Executing { .. } => Urgency::Executing(id),
            Phase::Idle | Phase::Locking { .. } => Urgency::Idle(id),
        }
    }

    /// Whether its client is waiting for replicas.
    pub(crate) fn is_under_way(&self) -> bool {
        matches!(self.phase, Phase::Executing { .. } | Phase::Voting(_))
    }

    pub(crate) fn is_answered_by(&self, replica: ReplicaId) -> bool {
        self.answerers().contains(replica)
    }

    /// Whether the client is waiting for the answer to query `index`.
    pub(crate) fn awaits(&self, index: usize) -> bool {
        index + 1 == self.queries.len()
            && matches!(self.phase, Phase::Executing { .. } | Phase::Voting(Goal::Deliver(_)))
    }

    pub(crate) fn writes(&self) -> impl Iterator<Item = &Query<S>> {
        self.queries.iter().filter(|query| query.kind == Kind::Write)
    }

    pub(crate) fn has_writes(&self) -> bool {
        self.writes().next().is_some()
    }

    /// Whether the replica has a part in query `index`, as things stand.
    pub(crate) fn needs(&self, index: usize, replica: ReplicaId) -> bool {
        let query = &self.queries[index];
        match (query.answer, query.kind) {
            _ if self.barrier().is_some() => query.kind == Kind::Write,
            (None, _) => self.is_answered_by(replica),
            (Some(_), Kind::Write) => query.voters.contains(replica),
            (Some(_), Kind::Read) if query.is_from_snapshot => query.readers.contains(replica),
            (Some(_), Kind::Read) => query.voters.contains(replica) && index >= self.confirmed,
            (Some(_), Kind::Unverified) => false,
        }
    }
}
