//! Everything that goes into and comes out of the coordinator.
//!
//! `S` is the caller's statement, cloned once for each replica, and `A` is its answer.

use std::fmt;

use crate::{Barrier, Footprint, Lane, ReplicaId, ReplicaSet, TxnId, View};

#[derive(Debug)]
pub enum Event<S, A> {
    /// A client's request. It gets exactly one [`Reply`], and may send no other request before.
    /// A transaction begins with its first request.
    Request(TxnId, Request<S>),
    /// The client has gone. Ends the transaction unless it is decided, and is never replied to.
    Abandon(TxnId),
    /// Takes back the statement whose answer the client is waiting for, which then gets
    /// [`Reply::Done`] instead. Does nothing if there is none.
    Interrupt(TxnId),
    /// A lane has finished a [`Batch`].
    Done(Lane, Report<A>),
    Synced(Receipt),
    /// A connection to the replica broke, so what it has committed is no longer known.
    Lost(ReplicaId),
    /// A detached replica is reachable, and has committed everything before this barrier.
    Replayed(ReplicaId, Barrier),
    /// While replaying the log, a replica gave an answer other than the agreed one.
    Diverged(ReplicaId),
    /// From the current barrier on, commits queue up for this detached replica. It is back in
    /// service once it has [`Event::Replayed`] those before.
    Join(ReplicaId),
    /// Makes the replica primary, unless it is out of service or suspect.
    Promote(ReplicaId),
    /// The replica is to commit nothing from the current barrier on. Once it has committed all
    /// before, a snapshot there is aligned with that barrier. A replay has to heed this too.
    Hold(ReplicaId),
    Release(ReplicaId),
    /// A comparison has found the replica's data wrong, so it is suspect.
    Damaged(ReplicaId),
    /// A comparison has found its data right, so it no longer is.
    Cleared(ReplicaId),
    /// Time has passed. Send one every few milliseconds.
    Tick,
}

#[derive(Debug)]
pub enum Request<S> {
    Execute(Statement<S>),
    /// Votes on the answers so far, then takes back all but the first `keep` statements, and
    /// leaves their locks held.
    Undo {
        keep: usize,
    },
    Commit,
    /// Votes on the answers so far, since a lie can cause a rollback, then ends the transaction.
    Rollback,
}

#[derive(Debug)]
pub struct Statement<S> {
    pub body: S,
    pub kind: Kind,
    pub delivery: Delivery,
    pub hearing: Hearing,
    pub sight: Sight,
    pub footprint: Footprint,
    /// Who can run it while its transaction is undecided. The rest abstain from a read, and run a
    /// write once it is in the log.
    pub voters: ReplicaSet,
    /// The barrier at which the caller read the schema that it planned this statement by.
    pub planned_at: Barrier,
    /// A replica may apply its transaction and others as one.
    pub may_share: bool,
    pub bytes: usize,
}

impl<S> Statement<S> {
    /// It reads none of the application's rows, so it needs no locks and no particular snapshot.
    pub(crate) fn is_about_the_server(&self) -> bool {
        self.kind == Kind::Unverified && self.sight != Sight::Latest
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    /// A read that one replica answers, with no vote.
    Unverified,
}

/// When an answer may reach the client. An error is always voted on first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// At once. If it was wrong, the transaction will not commit.
    Tentative,
    /// When f+1 replicas agree on it. A wrong one is replaced by the majority's.
    Verified,
    /// The same, for a statement that an honest replica may fail where others do not. Such a
    /// failure is then the statement's answer, and blames nobody. A write waits to hear from every
    /// replica that keeps up, since one that could not apply it would be left behind.
    Unanimous,
}

/// What a statement would like to see. Where no snapshot can be had, it takes locks, which give it
/// at least as much. A transaction's first statement decides whether it has a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sight {
    /// The latest commits, under locks.
    Latest,
    /// A snapshot, if it only reads. No other statement is expected to follow.
    Glance,
    /// One snapshot for the whole transaction.
    Lasting(Isolation),
}

/// What it takes for a transaction with a snapshot to write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Isolation {
    /// All that it has read must stay unchanged. It then goes on under locks, without its snapshot.
    #[default]
    Serializable,
    /// All that its writes read or write must be unchanged since the snapshot. So they do the same
    /// wherever and whenever they are run again. Only for [`crate::Locks::Shepherd`].
    Snapshot,
}

/// Whose answers a vote waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hearing {
    /// The first that settle it.
    Quorum,
    /// Those of all its voters that are in service, however slow.
    Everyone,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest(pub [u8; 32]);

/// The first few bytes are enough to tell digests apart in a trace.
impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0[..4].iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// What replicas vote on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub digest: Digest,
    /// The statement ended in an error. Nothing can follow it until it is undone.
    pub failed: bool,
    /// An honest replica might not have met that error: see [`Delivery::Unanimous`].
    pub arbitrary: bool,
}

#[derive(Debug)]
pub enum Report<A> {
    /// One outcome for each statement, up to the first that failed. A batch with a failure did
    /// not commit. `answer` is the last statement's, if it was asked for.
    Ran { outcomes: Vec<Outcome>, answer: Option<A> },
    /// The engine gave up waiting for one of its own locks.
    Blocked,
    /// The replica could not finish, for a reason that says nothing about the data, such as
    /// running out of memory. It abstains from the transaction.
    Declined(A),
}

#[derive(Debug)]
pub enum Effect<S, A> {
    Reply(TxnId, Reply<A>),
    Run(Lane, Batch<S>),
    /// Open a transaction that sees what the replica has committed, and no more. Report no outcomes.
    Open(Lane, TxnId),
    /// Roll back the lane's transaction. Needs no report.
    Rollback(Lane),
    /// Write this to the log, in order, and return its receipt once it is synced.
    Append(Decision<S>),
    /// The replica was outvoted and is now suspect. The statement is given if it only read.
    Outvoted(ReplicaId, Option<S>),
    Disputed(Dispute<S>),
    ViewChanged(View, ReplicaId),
    /// Close the replica's lanes, and bring it up to date from the log.
    Detached(ReplicaId),
}

/// Replicas have given different answers to one statement. It is reported once for each dissenter.
#[derive(Debug)]
pub struct Dispute<S> {
    pub statement: S,
    pub kind: Kind,
    /// The answer that stands or, if no f+1 agree, that came first.
    pub standing: Digest,
    pub dissenters: ReplicaSet,
}

/// All that one transaction has ready for one replica.
#[derive(Debug)]
pub struct Batch<S> {
    /// Open a transaction first.
    pub begin: bool,
    /// It is in no transaction, so any connection to the replica could run it.
    pub stands_alone: bool,
    pub statements: Vec<S>,
    /// The client is waiting for the last statement's answer; of the rest, digests are enough.
    pub wants_answer: bool,
    /// Afterwards record this barrier in the replica's log table, and commit.
    pub commit: Option<Barrier>,
    /// The statements are also those of so many of the next barriers, which are recorded with it.
    pub riders: u64,
}

#[derive(Debug)]
pub struct Decision<S> {
    /// The statements that write, with their agreed digests.
    pub writes: Vec<(S, Digest)>,
    /// It conflicts with no transaction from this barrier up to its own, so a replay may start it
    /// once those before have committed.
    pub follows: Barrier,
    pub receipt: Receipt,
}

/// The only thing that releases a commit. It cannot be made or copied, so it has to travel
/// through the log with its record.
#[derive(Debug)]
pub struct Receipt(pub(crate) Barrier);

impl Receipt {
    pub fn barrier(&self) -> Barrier {
        self.0
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Reply<A> {
    Answer(A),
    /// The schema has changed since the statement was planned, or its snapshot has come to nothing.
    /// Plan it again.
    Stale,
    /// The commit, rollback, undo or interruption is complete.
    Done,
    /// The transaction is over, and has changed nothing.
    Aborted(Abort<A>),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Abort<A> {
    /// An answer that the client was given did not hold.
    WrongAnswer,
    /// Another transaction has changed, since its snapshot, what it has to find unchanged.
    Conflict,
    SnapshotTooOld,
    Deadlock,
    LockTimeout,
    TooManyLocks,
    /// Every replica has answered, and no f+1 of them agree.
    NoMajority,
    /// Too few replicas are in service.
    Unavailable,
    /// Too many replicas declined; this is what the last one said.
    Declined(A),
}
