//! The names of things.

/// A transaction's place in the commit order, counted from zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Barrier(pub u64);

impl Barrier {
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// Counts the changes of primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct View(pub u64);

/// Chosen by the caller and never reused. Among equals, a lower id is served first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TxnId(pub u64);

/// A replica's position in the configuration.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReplicaId(pub usize);

/// One pooled connection to a replica. It carries out its orders in sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lane {
    pub replica: ReplicaId,
    /// How often the replica had been detached. Reports from an earlier generation are ignored.
    pub generation: u64,
    pub index: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplicaSet(u32);

impl ReplicaSet {
    /// The most replicas that a cluster can have.
    pub const CAPACITY: usize = 31;

    pub fn all(replicas: usize) -> Self {
        (0..replicas).map(ReplicaId).collect()
    }

    pub fn only(replica: ReplicaId) -> Self {
        Self(1 << replica.0)
    }

    pub fn contains(self, replica: ReplicaId) -> bool {
        !self.and(Self::only(replica)).is_empty()
    }

    pub fn insert(&mut self, replica: ReplicaId) {
        self.0 |= Self::only(replica).0;
    }

    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[must_use]
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = ReplicaId> {
        let end = (u32::BITS - self.0.leading_zeros()) as usize;
        (0..end).map(ReplicaId).filter(move |replica| self.contains(*replica))
    }
}

impl FromIterator<ReplicaId> for ReplicaSet {
    fn from_iter<I: IntoIterator<Item = ReplicaId>>(replicas: I) -> Self {
        replicas.into_iter().map(Self::only).fold(Self::default(), Self::or)
    }
}

/// Its order is the same in every run, so that a seed reproduces a simulation.
pub(crate) type ByTxn<T> = std::collections::HashMap<TxnId, T, foldhash::fast::FixedState>;
