//! One job at a time, and how far it has got.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::MutexGuard;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    /// `verify`, `repair` or `import`.
    pub job: String,
    /// `checking`, `comparing`, `saving` or `copying`.
    pub step: String,
    pub table: String,
    pub tables_done: usize,
    pub tables: usize,
    /// From all replicas together.
    pub rows_read: u64,
}

#[derive(Default)]
pub(crate) struct Workshop {
    turn: tokio::sync::Mutex<()>,
    current: Mutex<Option<Arc<Meter>>>,
}

pub(super) struct Turn<'w> {
    pub(super) meter: Arc<Meter>,
    workshop: &'w Workshop,
    _turn: MutexGuard<'w, ()>,
}

impl Workshop {
    pub(super) async fn enter(&self, job: &str) -> Turn<'_> {
        let (turn, meter) = (self.turn.lock().await, Meter::new(job, None));
        *self.current.lock() = Some(meter.clone());
        Turn { meter, workshop: self, _turn: turn }
    }

    pub(crate) fn progress(&self) -> Option<Progress> {
        self.current.lock().as_ref().map(|meter| meter.progress())
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *self.workshop.current.lock() = None;
    }
}

/// Counts the rows that a job reads, and can slow it down.
pub(crate) struct Meter {
    progress: Mutex<Progress>,
    rows: AtomicU64,
    rows_per_second: Option<usize>,
    /// When the rows so far were due.
    due: Mutex<Instant>,
}

impl Meter {
    pub(crate) fn new(job: &str, rows_per_second: Option<usize>) -> Arc<Self> {
        let progress = Mutex::new(Progress { job: job.into(), ..Progress::default() });
        Arc::new(Self { progress, rows: 0.into(), rows_per_second, due: Instant::now().into() })
    }

    pub(crate) fn progress(&self) -> Progress {
        Progress { rows_read: self.rows.load(Ordering::Relaxed), ..self.progress.lock().clone() }
    }

    pub(crate) fn at(&self, step: &str, table: impl ToString, (done, all): (usize, usize)) {
        let progress = &mut *self.progress.lock();
        (progress.step, progress.table) = (step.into(), table.to_string());
        (progress.tables_done, progress.tables) = (done, all);
    }

    /// Blocks its thread for as long as these rows are to take.
    pub(super) fn count(&self, rows: u64) {
        self.rows.fetch_add(rows, Ordering::Relaxed);
        if let Some(rate) = self.rows_per_second {
            let (mut due, now) = (self.due.lock(), Instant::now());
            *due = (*due).max(now) + Duration::from_secs_f64(rows as f64 / rate as f64);
            let wait = *due - now;
            drop(due);
            std::thread::sleep(wait);
        }
    }
}
