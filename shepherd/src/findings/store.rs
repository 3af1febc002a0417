//! Where findings are kept: a JSON file for each, in `data_dir/findings`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use hrdb_translators::Dialect;
use jiff::{Timestamp, Unit};
use serde::{Deserialize, Serialize};

use super::Finding;
use crate::config::Config;
use crate::secrets;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct File<T> {
    format: u32,
    finding: T,
}

pub(crate) struct Store {
    directory: PathBuf,
    most: usize,
    /// If set, nothing is kept until it has been redacted.
    redaction: Option<Dialect>,
    all: BTreeMap<String, Finding>,
    /// The files that are out of date.
    unsaved: BTreeSet<String>,
    /// For each table that may have diverged, the finding that it did so by.
    causes: BTreeMap<String, String>,
}

/// Changes to files, to be made once the store has been let go of.
pub(crate) struct Changes(Vec<(PathBuf, Option<String>)>);

pub(super) fn now() -> Timestamp {
    Timestamp::now().round(Unit::Second).unwrap_or_default()
}

impl Store {
    /// Changes nothing on the disk.
    pub(crate) fn open(config: &Config) -> Result<Self> {
        let mut store = Self {
            directory: config.data_dir.join("findings"),
            most: config.findings.most,
            redaction: config.findings.redact.then_some(config.dialect),
            all: BTreeMap::new(),
            unsaved: BTreeSet::new(),
            causes: BTreeMap::new(),
        };
        let unreadable = || format!("cannot read {}", store.directory.display());
        let entries = match std::fs::read_dir(&store.directory) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(store),
            entries => entries
                .and_then(Iterator::collect::<std::io::Result<Vec<_>>>)
                .with_context(unreadable)?,
        };
        let paths = entries.iter().map(std::fs::DirEntry::path);
        for path in paths.filter(|path| path.extension().is_some_and(|it| it == "json")) {
            let Some(finding) = read(&path)? else { continue };
            let (id, is_as_stored) =
                (finding.id.clone(), finding.redacted || !config.findings.redact);
            store.insert(finding);
            if is_as_stored {
                store.unsaved.remove(&id);
            }
        }
        Ok(store)
    }

    pub(crate) fn get(&self, id: &str) -> Option<&Finding> {
        self.all.get(id)
    }

    /// The oldest first.
    pub(crate) fn list(&self) -> Vec<Finding> {
        let mut all = Vec::from_iter(self.all.values().cloned());
        all.sort_by_key(|finding| finding.first_seen);
        all
    }

    pub(crate) fn unmuted(&self) -> usize {
        self.all.values().filter(|finding| !finding.muted).count()
    }

    /// Makes room by dropping the one that was seen longest ago, a muted one last.
    pub(super) fn insert(&mut self, finding: Finding) {
        let id = finding.id.clone();
        self.all.insert(id.clone(), finding);
        self.amend(&id, |_| {});
        while self.all.len() > self.most {
            let others = self.all.values().filter(|other| other.id != id);
            let Some(oldest) = others.min_by_key(|it| (it.muted, it.last_seen)) else { break };
            self.remove(&oldest.id.clone());
        }
    }

    pub(crate) fn remove(&mut self, id: &str) -> Option<Finding> {
        self.causes.retain(|_, cause| cause != id);
        self.unsaved.insert(id.into());
        self.all.remove(id)
    }

    pub(crate) fn amend(&mut self, id: &str, change: impl FnOnce(&mut Finding)) {
        let Some(finding) = self.all.get_mut(id) else { return };
        change(finding);
        self.redaction.into_iter().for_each(|dialect| finding.redact(dialect));
        self.causes.retain(|_, cause| cause != id);
        self.causes.extend(finding.diverged.iter().map(|table| (table.clone(), id.into())));
        self.unsaved.insert(id.into());
    }

    /// Counts a finding as a repeat of an older one that was reduced to the same, if there is one.
    /// Returns the one that is left.
    pub(crate) fn merge(&mut self, id: &str) -> String {
        let signature = |it: &Finding| it.reduction.as_ref().map(|it| it.signature.clone());
        let own = self.get(id).and_then(signature);
        let twin =
            self.all.values().find(|it| it.id != id && own.is_some() && signature(it) == own);
        let Some(twin) = twin.map(|twin| twin.id.clone()) else { return id.into() };
        self.remove(id);
        self.amend(&twin, |it| (it.count, it.last_seen) = (it.count + 1, now()));
        twin
    }

    pub(crate) fn has_divergence(&self) -> bool {
        !self.causes.is_empty()
    }

    /// The finding by which one of these tables may have diverged. `None` stands for all tables.
    pub(crate) fn cause(&self, tables: Option<&BTreeSet<String>>) -> Option<String> {
        let mut causes = self.causes.iter();
        causes
            .find(|(table, _)| tables.is_none_or(|all| all.contains(*table)))
            .map(|(_, id)| id.clone())
    }

    /// These tables may now differ too.
    pub(crate) fn spread(&mut self, id: &str, tables: &BTreeSet<String>) {
        let fresh =
            Vec::from_iter(tables.iter().filter(|it| !self.causes.contains_key(*it)).cloned());
        if !fresh.is_empty() {
            self.amend(id, |finding| finding.diverged.extend(fresh));
        }
    }

    /// These tables have been found equal, or are gone.
    pub(crate) fn clear(&mut self, is_cleared: impl Fn(&String) -> bool) {
        let cleared = self.causes.iter().filter(|(table, _)| is_cleared(table));
        for id in BTreeSet::from_iter(cleared.map(|(_, id)| id.clone())) {
            self.amend(&id, |finding| finding.diverged.retain(|table| !is_cleared(table)));
        }
    }

    pub(super) fn changes(&mut self) -> Changes {
        let change = |id: String| {
            let file = self.all.get(&id).map(|finding| File { format: FORMAT, finding });
            let text = file.and_then(|file| serde_json::to_string_pretty(&file).ok());
            (self.directory.join(id).with_extension("json"), text)
        };
        Changes(std::mem::take(&mut self.unsaved).into_iter().map(change).collect())
    }
}

impl Changes {
    pub(super) fn save(self) -> Result<()> {
        for (path, text) in self.0 {
            match text {
                Some(text) => {
                    path.parent().map_or(Ok(()), secrets::create_directory)?;
                    secrets::write(&path, &text)?;
                }
                None => drop(std::fs::remove_file(path)),
            }
        }
        Ok(())
    }
}

/// A damaged file is no reason to keep a database from starting.
fn read(path: &Path) -> Result<Option<Finding>> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    if let Ok(File::<serde::de::IgnoredAny> { format, .. }) = serde_json::from_slice(&bytes) {
        ensure!(format <= FORMAT, "{} is from a newer version of HRDB", path.display());
    }
    let finding = serde_json::from_slice(&bytes).ok().map(|file: File<Finding>| file.finding);
    let finding = finding.filter(|it| path.file_stem().is_some_and(|stem| *stem == *it.id));
    if finding.is_none() {
        tracing::warn!(file = %path.display(), "this finding is damaged, and is passed over");
    }
    Ok(finding)
}
