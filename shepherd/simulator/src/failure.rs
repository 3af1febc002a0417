//! The ways in which a run can fail.

use hrdb_protocol::{Barrier, ReplicaId, TxnId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// No serial run was found that explains the answers and ends in the honest replicas' rows.
    NotSerializable,
    /// It ended with other rows than another honest replica, or without some commit.
    HonestReplicaDiffers(ReplicaId),
    HonestReplicaOutvoted(ReplicaId),
    /// All replicas are honest, and yet a difference was reported.
    FalseAlarm,
    /// An honest replica ended without a commit that was acknowledged.
    LostCommit(ReplicaId, TxnId),
    /// It ended with a transaction twice, or with one that its client knew not to have committed.
    StrayCommit(ReplicaId, TxnId),
    CommittedBeforeSync(ReplicaId, Barrier),
    CommittedTwice(ReplicaId, Barrier),
    AcknowledgedBeforeSync(TxnId),
    /// Nothing in the scenario excuses the change of primary.
    NeedlessViewChange,
    /// A slow primary was replaced right after the last change, or the new one is not in service.
    RashViewChange,
    HungPrimaryKept,
    PromotionIgnored(ReplicaId),
    /// It was held, and said to be at that barrier, but had a later commit.
    Misaligned(ReplicaId),
    NeedlessDetachment(ReplicaId),
    /// Nothing in the scenario excuses the abort.
    NeedlessAbort(TxnId),
    /// A reply that does not fit the request, or that nobody was waiting for.
    UnexpectedReply(TxnId),
    /// An order that no driver could carry out, such as a write outside a transaction.
    BadOrder(ReplicaId),
    /// A client, a commit or an open transaction was still there at the deadline.
    Stalled,
    Panic,
}
