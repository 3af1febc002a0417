//! The rows of one result, each after its length. Those of a large result go to a file.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use memmap2::Mmap;

const MEMORY_BYTES: usize = 4 << 20;

#[derive(Debug, Default)]
pub(crate) struct Rows {
    memory: Vec<u8>,
    /// Has the earlier rows, while more are coming.
    file: Option<File>,
    /// Has them all, once that file is sealed.
    mapped: Option<Mmap>,
}

impl Rows {
    pub(crate) fn push(&mut self, row: &[u8]) {
        self.memory.extend((row.len() as u32).to_be_bytes());
        self.memory.extend_from_slice(row);
    }

    /// Keeps memory bounded. [`Self::seal`] has to come before they are read.
    pub(crate) fn spill(&mut self, directory: &Path) -> io::Result<()> {
        if self.memory.len() > MEMORY_BYTES {
            let file = self.file.take().map_or_else(|| tempfile::tempfile_in(directory), Ok)?;
            self.file.insert(file).write_all(&self.memory)?;
            self.memory.clear();
        }
        Ok(())
    }

    pub(crate) fn seal(&mut self) -> io::Result<()> {
        let Some(mut file) = self.file.take() else { return Ok(()) };
        file.write_all(&std::mem::take(&mut self.memory))?;
        #[allow(unsafe_code)]
        // SAFETY: a map is unsound only if its file changes. This one has no name, and its only
        // handle is closed here.
        let mapped = unsafe { Mmap::map(&file) }?;
        self.mapped = Some(mapped);
        Ok(())
    }

    pub(crate) fn at(&self, offset: usize) -> Option<(&[u8], usize)> {
        let all = self.mapped.as_deref().unwrap_or(&self.memory);
        let (length, rest) = all.get(offset..)?.split_first_chunk()?;
        let length = u32::from_be_bytes(*length) as usize;
        Some((&rest[..length], offset + 4 + length))
    }

    /// A file counts for as much as could have stayed in memory.
    pub(crate) fn bytes(&self) -> usize {
        self.memory.len() + self.mapped.as_ref().map_or(0, |_| MEMORY_BYTES)
    }
}
