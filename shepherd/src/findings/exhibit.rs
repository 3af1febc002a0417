//! What is kept of a statement while its transaction lasts, in case replicas disagree on it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use hrdb_drivers::Sample;
use hrdb_protocol::ReplicaId;
use hrdb_translators::{Catalog, Dialect, Source, Task, Wording};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::{Case, Findings};

/// A transaction with more writes than this is not reduced.
const MAX_TRAIL: usize = 1000;

#[derive(Debug, Default)]
pub(crate) struct Exhibit {
    pub(super) wording: Option<Wording>,
    /// As its transaction saw it.
    pub(super) catalog: Arc<Catalog>,
    pub(super) follows_writes: bool,
    /// The rest is known only where every replica is heard.
    pub(crate) trail: Arc<Trail>,
    pub(crate) written: BTreeSet<String>,
    /// It reads this table back, after the last write of the trail.
    pub(crate) checks: Option<String>,
    pub(crate) tip: Option<Tip>,
    /// The finding that it has led to.
    pub(crate) finding: OnceLock<String>,
    is_disputed: AtomicBool,
    answers: Mutex<Vec<Heard>>,
    _room: Option<OwnedSemaphorePermit>,
}

#[derive(Debug)]
struct Heard {
    replica: ReplicaId,
    sample: Arc<Sample>,
    _room: Option<OwnedSemaphorePermit>,
}

/// The writes that a transaction has made.
#[derive(Clone, Debug, Default)]
pub(crate) struct Trail {
    pub(super) writes: Vec<(Option<Wording>, Arc<Task>)>,
    pub(super) is_cut_short: bool,
    pub(super) written: BTreeSet<String>,
    /// The replicas have differed over one of them. What follows in the transaction is no news.
    pub(crate) strayed: Option<Arc<Exhibit>>,
}

/// Tells a hunt what has come of its statement at this position.
#[derive(Clone, Debug)]
pub(crate) struct Tip {
    pub(crate) position: usize,
    pub(crate) hunt: mpsc::UnboundedSender<Sighting>,
}

pub(crate) struct Sighting {
    pub(crate) position: usize,
    pub(crate) finding: String,
    pub(crate) is_new: bool,
    /// If it is yet to be reduced.
    pub(crate) case: Option<Case>,
}

impl Findings {
    /// For a statement of which nothing has been kept.
    pub(crate) fn late_exhibit(catalog: Arc<Catalog>) -> Arc<Exhibit> {
        Arc::new(Exhibit { catalog, ..Exhibit::default() })
    }

    /// `None` while there is no room.
    pub(crate) fn exhibit(
        &self,
        wording: Option<Wording>,
        catalog: Arc<Catalog>,
        follows_writes: bool,
    ) -> Option<Exhibit> {
        let room =
            self.take_room(size_of::<Exhibit>() + wording.as_ref().map_or(0, |it| it.sql.len()))?;
        Some(Exhibit { wording, catalog, follows_writes, _room: Some(room), ..Exhibit::default() })
    }

    /// Keeps a replica's latest answer. Of equal answers, only the first keeps its rows.
    pub(crate) fn hear(&self, exhibit: &Exhibit, replica: ReplicaId, mut sample: Sample) {
        let mut answers = exhibit.answers.lock();
        let twin = answers.iter().find(|heard| heard.sample.digest == sample.digest);
        let (sample, room) = match twin.filter(|_| sample.count.is_ok()) {
            Some(twin) if twin.replica == replica => return,
            Some(twin) => (twin.sample.clone(), None),
            None => {
                let room = self.take_room(sample.bytes());
                if room.is_none() {
                    sample.drop_rows();
                }
                (Arc::new(sample), room)
            }
        };
        answers.retain(|heard| heard.replica != replica);
        answers.push(Heard { replica, sample, _room: room });
    }

    fn take_room(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.room.clone().try_acquire_many_owned(bytes.try_into().ok()?).ok()
    }
}

impl Exhibit {
    pub(crate) fn is_disputed(&self) -> bool {
        self.is_disputed.load(Ordering::Relaxed)
    }

    /// Every replica has been heard.
    pub(crate) fn drop_answers(&self) {
        self.answers.lock().clear();
    }

    pub(super) fn dispute(&self) -> Vec<(ReplicaId, Arc<Sample>)> {
        self.is_disputed.store(true, Ordering::Relaxed);
        self.answers.lock().iter().map(|heard| (heard.replica, heard.sample.clone())).collect()
    }

    /// Those on which its answer may depend. `None` if that could be any.
    pub(crate) fn tables(
        &self,
        task: &Task,
        writes: bool,
        dialect: Dialect,
    ) -> Option<BTreeSet<String>> {
        let behind = |wording: &Option<Wording>, task: &Task, writes: bool| {
            let sql = wording.as_ref().map_or(task.text(), |wording| &wording.sql);
            self.catalog.tables_behind(&Source::whole(sql, dialect).ok()?, writes)
        };
        let mut all = behind(&self.wording, task, writes)?;
        for (wording, task) in &self.trail.writes {
            all.extend(behind(wording, task, true)?);
        }
        Some(all)
    }

    /// The transaction's trail, once this statement has written.
    pub(crate) fn extend(self: &Arc<Self>, task: &Arc<Task>) -> Trail {
        let mut trail = Trail::clone(&self.trail);
        let bytes =
            || trail.writes.iter().map(|(_, task)| task.bytes()).sum::<usize>() + task.bytes();
        trail.is_cut_short |=
            trail.writes.len() >= MAX_TRAIL || bytes() > super::evidence::MAX_CASE_BYTES;
        if trail.is_cut_short {
            trail.writes.clear();
        }
        trail.writes.push((self.wording.clone(), task.clone()));
        trail.written.extend(self.written.iter().cloned());
        trail
    }
}

/// A statement as its client wrote it, with literals for its parameters.
pub(super) fn filled(
    sql: &str,
    parameters: &[String],
    dialect: Dialect,
) -> hrdb_translators::Result<String> {
    let source = Source::whole(sql, dialect)?;
    Ok(if parameters.is_empty() { source } else { source.filled(parameters)? }.text().into())
}
