//! What is stored. Each value starts with one byte, the format's version.
//!
//! A record is in postcard's encoding, which is compact but knows no field names: any change to
//! [`Record`] or to the types inside it needs a new version. The state and the catalog are JSON.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Write as _};
use std::path::Path;

use hrdb_translators::{Dialect, Target};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Error, Kept, Result};

pub(crate) const VERSION: u8 = 1;
/// Has the version as text. RocksDB rewrites files as it opens them, so this is read first.
const LABEL: &str = "FORMAT";

/// One commit. It needs no catalog or connection to be run again.
#[derive(Debug, Serialize, Deserialize)]
pub struct Record {
    pub barrier: u64,
    /// It may be replayed once the records before this barrier have been.
    pub follows: u64,
    pub writes: Vec<Write>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Write {
    pub task: Kept,
    /// Of the answer that f+1 replicas gave.
    pub digest: [u8; 32],
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterState {
    /// Each replica carries it, so that none is taken into another cluster by mistake.
    pub id: String,
    /// What its data means. It cannot change.
    pub dialect: Dialect,
    /// Counts the shepherd's starts. A replica that has seen a later one is not ours to use.
    pub epoch: u64,
    /// Keys the digests of unordered results. No replica ever sees it.
    pub digest_key: [u8; 32],
    pub view: u64,
    pub primary: String,
    pub replicas: BTreeMap<String, ReplicaRecord>,
    /// What the replicas are given, each with the barrier from which all records have that.
    pub targets: Vec<(Target, u64)>,
    pub import: Option<Import>,
}

/// An import that has not finished.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Import {
    pub source: String,
    /// The other replicas and the catalog are complete, and only the source is left to be changed.
    pub is_copied: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicaRecord {
    /// The times that it was outvoted.
    pub disagreements: u64,
    pub is_suspect: bool,
    /// A repair has begun to change it, so that it must not be replayed to until one has finished.
    pub is_half_repaired: bool,
    /// The log has been truncated without it, to stay within its cap.
    pub left_behind: bool,
}

/// Fails if the directory's log is of another format. One without a label is of the first.
pub(crate) fn check_label(directory: &Path) -> Result<()> {
    match std::fs::read_to_string(directory.join(LABEL)).map(|text| text.trim().parse()) {
        Ok(Ok(VERSION)) => Ok(()),
        Ok(Ok(found)) => Err(Error::Format { found }),
        Ok(Err(_)) => Err(damaged(format!("its file {LABEL} holds no version"))),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error.into()),
    }
}

pub(crate) fn write_label(directory: &Path) -> Result<()> {
    if !directory.join(LABEL).exists() {
        let mut draft = tempfile::NamedTempFile::new_in(directory)?;
        writeln!(draft, "{VERSION}")?;
        draft.as_file().sync_all()?;
        draft.persist(directory.join(LABEL)).map_err(|failure| failure.error)?;
    }
    Ok(())
}

pub fn pack<T: Serialize>(value: &T) -> Result<Vec<u8>> {
    postcard::to_extend(value, vec![VERSION]).map_err(damaged)
}

pub fn unpack<T: DeserializeOwned>(stored: &[u8]) -> Result<T> {
    postcard::from_bytes(body(stored)?).map_err(damaged)
}

pub fn to_json<T: Serialize>(value: &T) -> Result<Vec<u8>> {
    let mut stored = vec![VERSION];
    serde_json::to_writer(&mut stored, value).map_err(damaged)?;
    Ok(stored)
}

pub fn from_json<T: DeserializeOwned>(stored: &[u8]) -> Result<T> {
    serde_json::from_slice(body(stored)?).map_err(damaged)
}

fn body(stored: &[u8]) -> Result<&[u8]> {
    match stored {
        [VERSION, body @ ..] => Ok(body),
        [found, ..] => Err(Error::Format { found: *found }),
        [] => Err(damaged("a value is empty")),
    }
}

pub(crate) fn damaged(cause: impl ToString) -> Error {
    Error::Damaged(cause.to_string())
}
