//! `hrdb hunt`, inside the daemon: a script or generated SQL is run with every replica heard, and
//! what they disagree on is reduced.
//!
//! Statements take the same way as any client's. Only the reducer goes to the replicas directly,
//! and only to scratch tables.

mod chase;
pub(crate) mod generator;
mod player;
mod reducer;
mod report;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use self::chase::Chase;
pub(crate) use self::player::{Cue, Stage};
pub use self::report::{Departure, Failed, Met, Order, Progress, Quarry, Report};
use crate::cluster::Cluster;
use crate::findings::{self, Case, Finding};

/// How many findings from applications may await their reduction, each with a copy of its tables.
const MAX_WAITING_CASES: usize = 4;

/// How long a replica has to come back. A bug may crash it, and its supervisor then restarts it.
const RETURN_TIME: Duration = Duration::from_secs(30);

/// What hunts and reductions share.
pub(crate) struct Lodge {
    /// Held by the one hunt that may run, since generated tables have fixed names.
    hunt: Arc<tokio::sync::Mutex<()>>,
    /// The same for reductions, and scratch tables.
    scratch: tokio::sync::Mutex<()>,
    waiting: Arc<Semaphore>,
    progress: Mutex<Option<Progress>>,
    is_called_off: watch::Sender<bool>,
}

impl Default for Lodge {
    fn default() -> Self {
        let (hunt, scratch, progress, is_called_off) = Default::default();
        Self {
            hunt,
            scratch,
            progress,
            is_called_off,
            waiting: Semaphore::new(MAX_WAITING_CASES).into(),
        }
    }
}

impl Lodge {
    pub(crate) fn progress(&self) -> Option<Progress> {
        self.progress.lock().clone()
    }

    /// The hunt then cleans up, and reports what it has found so far.
    pub(crate) fn call_off(&self) {
        self.is_called_off.send_replace(true);
    }
}

struct CallOff<'l>(&'l Lodge);

impl Drop for CallOff<'_> {
    fn drop(&mut self) {
        self.0.call_off();
    }
}

/// If its caller goes away, it is called off.
pub(crate) async fn run(cluster: &Arc<Cluster>, order: Order) -> Result<Report> {
    let lodge = &cluster.lodge;
    let turn =
        lodge.hunt.clone().try_lock_owned().map_err(|_| anyhow!("another hunt is under way"))?;
    lodge.is_called_off.send_replace(false);
    let cluster = cluster.clone();
    let chase = tokio::spawn(async move {
        let report = Chase::new(&cluster, order.reduce).run(order.quarry).await;
        *cluster.lodge.progress.lock() = None;
        (report, turn)
    });
    // The turn is let go of after this, or it could call off the next hunt.
    let guard = CallOff(lodge);
    let (report, _turn) = chase.await?;
    drop(guard);
    report
}

/// Reduces an application's finding in the background, unless too many are waiting.
pub(crate) fn reduce_in_time(cluster: &Arc<Cluster>, id: String, case: Case) {
    let (Ok(place), cluster) = (cluster.lodge.waiting.clone().try_acquire_owned(), cluster.clone())
    else {
        return;
    };
    tokio::spawn(async move {
        reducer::reduce(&cluster, &id, case, &|| false).await;
        drop(place);
    });
}

/// Reduces a finding on record, from the data as it is now.
pub(crate) async fn reduce_again(cluster: &Arc<Cluster>, id: &str) -> Result<Finding> {
    let find = || {
        cluster
            .findings
            .store
            .lock()
            .get(id)
            .cloned()
            .with_context(|| format!("there is no finding {id}"))
    };
    let case = findings::case_for(cluster, &find()?).await.context("it cannot be reduced")?;
    reducer::reduce(cluster, id, case, &|| false).await;
    find()
}
