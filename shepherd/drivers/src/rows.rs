//! The rows of one result, each after its length. Those of a large result go to a file.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use memmap2::{Mmap, UncheckedAdvice};

const MEMORY_BYTES: usize = 4 << 20;

#[derive(Debug, Default)]
pub(crate) struct Rows {
    /// Where the file goes. Without it, all stay in memory.
    directory: Option<Arc<Path>>,
    memory: Vec<u8>,
    /// Has the earlier rows, while more are coming.
    file: Option<io::Result<File>>,
    /// Has them all, once that file is sealed.
    mapped: Option<Mmap>,
}

impl Rows {
    /// [`Self::seal`] has to come before they are read.
    pub(crate) fn spill_to(&mut self, directory: Option<&Arc<Path>>) {
        self.directory = self.directory.take().or_else(|| directory.cloned());
    }

    pub(crate) fn push(&mut self, row: &[u8]) {
        self.memory.extend((row.len() as u32).to_be_bytes());
        self.memory.extend_from_slice(row);
        if let Some(directory) =
            self.directory.as_ref().filter(|_| self.memory.len() > MEMORY_BYTES)
        {
            let file = self.file.take().unwrap_or_else(|| tempfile::tempfile_in(directory));
            self.file = Some(file.and_then(|mut file| file.write_all(&self.memory).map(|()| file)));
            self.memory.clear();
        }
    }

    pub(crate) fn seal(&mut self) -> io::Result<()> {
        self.directory = None;
        let Some(mut file) = self.file.take().transpose()? else { return Ok(()) };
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
        let next = offset + 4 + length;
        if let Some(mapped) =
            self.mapped.as_ref().filter(|_| offset / MEMORY_BYTES != next / MEMORY_BYTES)
        {
            #[allow(unsafe_code)]
            // SAFETY: the pages that have been read would stay resident. Those of a shared map of
            // an unchanging file come back the same when they are next touched.
            drop(unsafe { mapped.unchecked_advise(UncheckedAdvice::DontNeed) });
        }
        Some((&rest[..length], next))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::successors(self.at(0), |(_, next)| self.at(*next)).map(|(row, _)| row)
    }

    /// A file counts for as much as could have stayed in memory.
    pub(crate) fn bytes(&self) -> usize {
        self.memory.len() + self.mapped.as_ref().map_or(0, |_| MEMORY_BYTES)
    }
}
