//! The shepherd's durable log: the one copy of a commit that is never lost.
//!
//! It holds a record for each barrier that some replica may still lack, the catalog and the key
//! counters as of the last record, all the DDL that there has been, and the cluster's state.
//! One [`Log::write`] is atomic, and synced
//! when it returns, so a caller that passes all the records it has waiting gets group commit.

pub mod format;
mod rocks;
mod spool;

use std::ops::Range;
use std::sync::Arc;

use hrdb_protocol::Barrier;
use hrdb_translators::{Catalog, Positions, Task};

pub use format::{ClusterState, Import, Record, ReplicaRecord, Write};
pub use rocks::RocksLog;
pub use spool::{Extent, Kept, Spool};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("another shepherd is using the log")]
    InUse,
    #[error(
        "the log has format {found}, and this version reads only {}: upgrade hrdb",
        format::VERSION
    )]
    Format { found: u8 },
    #[error("the log is damaged: {0}")]
    Damaged(String),
    #[error("the log's storage failed: {0}")]
    Storage(String),
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Storage(error.to_string())
    }
}

pub type Result<T> = std::result::Result<T, Error>;

pub trait Log: Send + Sync {
    fn contents(&self) -> Result<Contents>;

    /// Records must follow on from those before, without a gap.
    fn write(&self, update: &Update) -> Result<()>;

    fn read(&self, barrier: Barrier) -> Result<Record>;

    /// The first commit from this barrier on that had DDL. Truncation drops none of these.
    fn definitions_from(&self, barrier: Barrier) -> Result<Option<Definitions>>;

    /// A place for the tasks of one transaction that is too large for memory.
    fn spool(&self) -> Result<Arc<Spool>>;

    /// The size of the records that it holds, with their spools.
    fn bytes(&self) -> u64;

    /// The first of the latest records that together are no larger than this.
    fn start_of_last(&self, bytes: u64) -> Result<Barrier>;
}

/// One commit's DDL, as replicas of the client's vendor were given it.
#[derive(Debug)]
pub struct Definitions {
    pub barrier: Barrier,
    pub tasks: Vec<Task>,
}

#[derive(Debug, Default)]
pub struct Contents {
    /// The barriers that have a record. Its end is the barrier that the next commit takes.
    pub records: Range<Barrier>,
    pub catalog: Catalog,
    pub counters: Positions,
    /// `None` in a new log.
    pub state: Option<ClusterState>,
}

#[derive(Debug, Default)]
pub struct Update {
    pub records: Vec<Record>,
    pub catalog: Option<Arc<Catalog>>,
    pub definitions: Vec<Definitions>,
    /// The last of the definitions before this update was an intent, and has failed.
    pub retracts_definition: bool,
    pub counters: Option<Positions>,
    pub state: Option<ClusterState>,
    /// Every replica durably has the commits before this barrier, so their records can go.
    pub truncate_before: Option<Barrier>,
}
