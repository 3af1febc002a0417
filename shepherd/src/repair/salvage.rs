//! The file in which a repair first saves what it will overwrite: JSON, an object to a line.

use std::fs::{File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use hrdb_drivers::cells;
use hrdb_translators::transfer::Sheet;
use serde_json::{Value, json};

use super::Difference;
use super::reader::{Reader, Sink};
use super::tally::{Hasher, Selection};
use crate::secrets;

const KEPT_FILES: usize = 100;
/// It leaves this much of the disk to the log.
const SPARE_BYTES: u64 = 256 << 20;
const CHECK_SPACE_EVERY_BYTES: usize = 16 << 20;

pub(super) struct Salvage {
    path: PathBuf,
    /// Holds the first error.
    file: io::Result<BufWriter<File>>,
    unchecked_bytes: usize,
}

struct Saving {
    salvage: Salvage,
    table: String,
    rows: Selection,
    hasher: Hasher,
}

impl Salvage {
    pub(super) fn create(
        data_dir: &Path,
        replica: &str,
        differences: &[Difference],
    ) -> Result<Self> {
        let directory = data_dir.join("repairs");
        secrets::create_directory(&directory)?;
        let mut earlier =
            Vec::from_iter(directory.read_dir()?.filter_map(|entry| Some(entry.ok()?.path())));
        earlier.retain(|path| path.extension().is_some_and(|extension| extension == "jsonl"));
        earlier.sort();
        earlier.iter().rev().skip(KEPT_FILES - 1).try_for_each(std::fs::remove_file)?;

        let millis = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH)?.as_millis();
        let name = replica.replace(|c: char| !c.is_alphanumeric(), "_");
        let path = directory.join(format!("{millis}-{name}.jsonl"));
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
        let mut salvage = Self { path, file: file.map(BufWriter::new), unchecked_bytes: 0 };
        salvage.write(&json!({ "replica": replica, "differences": differences }));
        Ok(salvage)
    }

    /// Of a table that cannot be read to its end, it saves what can be.
    pub(super) async fn save(
        mut self,
        reader: &mut Reader,
        sheet: &Sheet,
        rows: Selection,
        hasher: Hasher,
    ) -> Result<Self> {
        let table = sheet.name.to_string();
        self.write(&json!({ "table": table, "columns": Vec::from_iter(sheet.column_names()) }));
        Ok(reader.scan(sheet, Saving { salvage: self, table, rows, hasher }).await?.0.salvage)
    }

    /// On return it would survive a crash.
    pub(super) async fn finish(self) -> Result<PathBuf> {
        let Self { path, file, .. } = self;
        let directory = path.parent().map(Path::to_owned);
        let sync = move || {
            file?.into_inner()?.sync_all()?;
            directory.into_iter().try_for_each(|directory| File::open(directory)?.sync_all())
        };
        let synced = tokio::task::spawn_blocking(sync)
            .await?
            .inspect_err(|_| drop(std::fs::remove_file(&path)));
        synced.with_context(|| {
            format!("cannot save its rows in {}, and has changed nothing", path.display())
        })?;
        Ok(path)
    }

    fn write(&mut self, line: &Value) {
        let Ok(file) = &mut self.file else { return };
        let line = line.to_string();
        self.unchecked_bytes += line.len();
        let mut write = || {
            if self.unchecked_bytes > CHECK_SPACE_EVERY_BYTES {
                self.unchecked_bytes = 0;
                let disk = nix::sys::statvfs::fstatvfs(file.get_ref())?;
                if disk.blocks_available() * disk.fragment_size() < SPARE_BYTES {
                    return Err(io::ErrorKind::StorageFull.into());
                }
            }
            writeln!(file, "{line}")
        };
        if let Err(error) = write() {
            self.file = Err(error);
        }
    }
}

impl Sink for Saving {
    fn take(&mut self, row: &[u8]) {
        let value = |cell: Option<&[u8]>| {
            cell.map(|bytes| {
                std::str::from_utf8(bytes)
                    .map_or_else(|_| json!({ "hex": hex::encode(bytes) }), Value::from)
            })
        };
        if self.rows.has(row, self.hasher) {
            let row = Vec::from_iter(cells(row).into_iter().map(value));
            self.salvage.write(&json!({ "table": self.table, "row": row }));
        }
    }
}
