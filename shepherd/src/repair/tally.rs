//! A table's rows, summed up in chunks.
//!
//! A row's hash chooses its chunk, and is added to that chunk's sum. So neither
//! order nor collation matters, and no replica has to sort. The hashes are keyed, so that a replica
//! cannot look for other rows with the same sum.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::reader::Sink;
use crate::secrets;

const CHUNKS: usize = 1 << 14;

pub(super) type Hash = u128;

#[derive(Clone, Copy)]
pub(super) struct Hasher([u8; 16]);

impl Hasher {
    pub(super) fn new() -> Self {
        Self(secrets::random())
    }

    pub(super) fn hash(self, bytes: &[u8]) -> Hash {
        let digest = Sha256::new().chain_update(self.0).chain_update(bytes).finalize();
        Hash::from_be_bytes(digest.as_chunks().0[0])
    }
}

pub(super) fn chunk_of(hash: Hash) -> usize {
    (hash >> 64) as usize % CHUNKS
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Sum {
    pub(super) rows: u64,
    hashes: Hash,
}

impl Sum {
    fn add(&mut self, hash: Hash) {
        (self.rows, self.hashes) = (self.rows + 1, self.hashes.wrapping_add(hash));
    }
}

pub(super) struct Tally {
    hasher: Hasher,
    pub(super) whole: Sum,
    /// Only those that have rows.
    chunks: HashMap<usize, Sum>,
}

impl Tally {
    pub(super) fn new(hasher: Hasher) -> Self {
        Self { hasher, whole: Sum::default(), chunks: Default::default() }
    }

    /// The chunks in which these do not all agree, each with the most rows that one of them has there.
    pub(super) fn disputes(tallies: &[&Self]) -> Vec<(usize, u64)> {
        let dispute = |chunk: usize| {
            let sums =
                tallies.iter().map(|tally| tally.chunks.get(&chunk).copied().unwrap_or_default());
            let most = sums.clone().max_by_key(|sum| sum.rows)?;
            sums.into_iter().any(|sum| sum != most).then_some((chunk, most.rows))
        };
        (0..CHUNKS).filter_map(dispute).collect()
    }
}

impl Sink for Tally {
    fn take(&mut self, row: &[u8]) {
        let hash = self.hasher.hash(row);
        self.whole.add(hash);
        self.chunks.entry(chunk_of(hash)).or_default().add(hash);
    }
}

/// Some of a table's rows.
#[derive(Clone)]
pub(super) enum Selection {
    All,
    Chunks(Arc<HashSet<usize>>),
    Rows(Arc<HashSet<Hash>>),
}

impl Selection {
    pub(super) fn has(&self, row: &[u8], hasher: Hasher) -> bool {
        match self {
            Self::All => true,
            Self::Chunks(chunks) => chunks.contains(&chunk_of(hasher.hash(row))),
            Self::Rows(hashes) => hashes.contains(&hasher.hash(row)),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        matches!(self, Self::Rows(hashes) if hashes.is_empty())
    }
}

/// What at least `quorum` of these are equal to.
pub(super) fn majority<T: PartialEq>(
    votes: impl Iterator<Item = T> + Clone,
    quorum: usize,
) -> Option<T> {
    votes.clone().find(|vote| votes.clone().filter(|other| other == vote).count() >= quorum)
}
