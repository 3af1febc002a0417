//! The statements of a large transaction, in a file of its own.
//!
//! The file is a draft while the transaction is open, and goes with it. If the transaction
//! commits, the file becomes part of its record, and stays until that is truncated.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use hrdb_translators::Task;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tempfile::TempPath;

use crate::Result;
use crate::format::{damaged, pack, unpack};

/// A task, wherever it is kept.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Kept {
    Held(Arc<Task>),
    Spooled(Box<Extent>),
}

/// Where in a spool one task is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Extent {
    offset: u64,
    length: u64,
    checksum: [u8; 32],
    #[serde(skip)]
    pub(crate) spool: Option<Arc<Spool>>,
    /// Saves reading it back while someone still has it.
    #[serde(skip)]
    original: Weak<Task>,
}

#[derive(Debug)]
pub struct Spool {
    file: File,
    length: AtomicU64,
    /// `None` if it was opened from a record.
    draft: Option<TempPath>,
}

impl Kept {
    /// May read from the disk.
    pub fn load(&self) -> Result<Arc<Task>> {
        match self {
            Self::Held(task) => Ok(task.clone()),
            Self::Spooled(extent) => extent.original.upgrade().map_or_else(|| extent.read(), Ok),
        }
    }

    pub fn held(&self) -> Option<&Arc<Task>> {
        match self {
            Self::Held(task) => Some(task),
            Self::Spooled(_) => None,
        }
    }

    /// About how much memory it takes once it is loaded.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Held(task) => task.bytes(),
            Self::Spooled(extent) => size_of::<Task>().saturating_add(extent.length as usize),
        }
    }
}

impl Extent {
    fn read(&self) -> Result<Arc<Task>> {
        let end = self.offset.saturating_add(self.length);
        let spool = (self.spool.as_ref().filter(|spool| end <= spool.bytes()))
            .ok_or_else(|| damaged("a large transaction's file is cut short"))?;
        let mut stored = vec![0; self.length as usize];
        spool.file.read_exact_at(&mut stored, self.offset)?;
        if Sha256::digest(&stored)[..] != self.checksum {
            return Err(damaged("a large transaction's file has the wrong checksum"));
        }
        unpack(&stored)
    }
}

impl Spool {
    pub fn put(self: &Arc<Self>, task: &Arc<Task>) -> Result<Kept> {
        let stored = pack(task)?;
        let length = stored.len() as u64;
        let offset = self.length.fetch_add(length, Ordering::Relaxed);
        self.file.write_all_at(&stored, offset)?;
        Ok(Kept::Spooled(Box::new(Extent {
            offset,
            length,
            checksum: Sha256::digest(&stored).into(),
            spool: Some(self.clone()),
            original: Arc::downgrade(task),
        })))
    }

    /// The log does this too. Doing it first keeps other commits from waiting for it.
    pub fn sync(&self) -> Result<()> {
        Ok(self.file.sync_data()?)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.length.load(Ordering::Relaxed)
    }
}

/// The directory of spools. One that belongs to a record is named for its barrier.
pub(crate) struct Spools(PathBuf);

impl Spools {
    pub(crate) fn open(directory: PathBuf) -> Result<Self> {
        fs::create_dir_all(&directory)?;
        directory.parent().into_iter().try_for_each(sync_directory)?;
        Ok(Self(directory))
    }

    pub(crate) fn create(&self) -> Result<Arc<Spool>> {
        let (file, path) =
            tempfile::Builder::new().prefix("open-").tempfile_in(&self.0)?.into_parts();
        Ok(Arc::new(Spool { file, length: AtomicU64::new(0), draft: Some(path) }))
    }

    /// On return it would survive a crash.
    pub(crate) fn adopt(&self, spool: &Spool, barrier: u64) -> Result<()> {
        spool.sync()?;
        if let Some(draft) = &spool.draft {
            fs::rename(draft, self.0.join(barrier.to_string()))?;
        }
        sync_directory(&self.0)
    }

    pub(crate) fn of(&self, barrier: u64) -> Result<Arc<Spool>> {
        let file = File::open(self.0.join(barrier.to_string()))
            .map_err(|error| damaged(format!("record {barrier} lacks its file: {error}")))?;
        Ok(Arc::new(Spool { length: file.metadata()?.len().into(), file, draft: None }))
    }

    /// Removes the files of all other records, and `with_drafts`, those of open transactions.
    pub(crate) fn keep_only(&self, records: &Range<u64>, with_drafts: bool) -> Result<()> {
        for entry in fs::read_dir(&self.0)? {
            let entry = entry?;
            let barrier = entry.file_name().to_str().and_then(|name| name.parse().ok());
            if barrier.map_or(with_drafts, |barrier: u64| !records.contains(&barrier)) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }
}

fn sync_directory(directory: &Path) -> Result<()> {
    Ok(File::open(directory)?.sync_all()?)
}
