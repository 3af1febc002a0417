//! Disagreements between replicas, on record.
//!
//! Each statement carries an [`Exhibit`], on which lanes leave the start of each replica's answer.
//! When the coordinator reports a dispute, the [`clerk`] compares the tables concerned, and either
//! files a [`Finding`], counts a repeat of one, or puts it down to data that is known to have
//! diverged. Nothing here changes a replica or a vote.

mod clerk;
mod contrast;
mod dispute;
mod evidence;
mod exhibit;
mod finding;
pub mod html;
mod redaction;
pub(crate) mod store;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, watch};

pub(crate) use self::clerk::attend;
pub(crate) use self::contrast::readable_row;
pub(crate) use self::dispute::Dispute;
pub(crate) use self::evidence::{Case, case_for};
pub(crate) use self::exhibit::{Exhibit, Sighting, Tip, Trail};
pub use self::finding::{Blame, Finding, Reduction, Row, Testimony};
use self::store::Store;
use crate::config::Config;

/// Disputes that await the clerk. Any more are only logged.
const MAX_WAITING: usize = 1024;
/// What all exhibits together may hold.
const EXHIBIT_BYTES: usize = 32 << 20;

pub(crate) struct Findings {
    pub(crate) store: Mutex<Store>,
    /// Held while the store's files are written.
    saving: tokio::sync::Mutex<()>,
    room: Arc<Semaphore>,
    queue: mpsc::Sender<Dispute>,
    /// Until the clerk takes it.
    inbox: Mutex<Option<mpsc::Receiver<Dispute>>>,
    /// How many disputes have been queued, and how many of them dealt with.
    counts: watch::Sender<[u64; 2]>,
}

impl Findings {
    pub(crate) fn open(config: &Config) -> Result<Self> {
        let (queue, inbox) = mpsc::channel(MAX_WAITING);
        Ok(Self {
            store: Mutex::new(Store::open(config)?),
            saving: Default::default(),
            room: Arc::new(Semaphore::new(EXHIBIT_BYTES)),
            queue,
            inbox: Mutex::new(Some(inbox)),
            counts: watch::Sender::default(),
        })
    }

    pub(crate) fn lodge(&self, dispute: Dispute) {
        self.counts.send_modify(|[queued, _]| match self.queue.try_send(dispute) {
            Ok(()) => *queued += 1,
            Err(_) => tracing::debug!("disagreements come faster than they can be recorded"),
        });
    }

    /// Waits until the disputes so far are on record.
    pub(crate) async fn settled(&self, patience: Duration) {
        let [so_far, _] = *self.counts.borrow();
        let mut counts = self.counts.subscribe();
        drop(tokio::time::timeout(patience, counts.wait_for(|[_, done]| *done >= so_far)).await);
    }
}
