//! What the clients and the nemesis share: where the shepherd is, and what has been seen of it.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use hrdb_translators::Dialect;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::history::{Outcome, Transaction};
use super::report::Report;
use crate::secrets;

/// One bug can show in every transaction after it.
const MAX_FINDINGS: usize = 20;

pub(super) struct Witness {
    pub(super) dialect: Dialect,
    pub(super) password: String,
    /// `None` from just before the shepherd is killed until the next one serves.
    pub(super) endpoint: watch::Sender<Option<Endpoint>>,
    /// The number of the next transaction.
    pub(super) tickets: AtomicU64,
    pub(super) is_over: AtomicBool,
    began: Instant,
    seen: Mutex<Seen>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Endpoint {
    pub(super) address: SocketAddr,
    /// Tells two shepherds apart that were given the same port.
    pub(super) since: Instant,
}

#[derive(Default)]
struct Seen {
    outcomes: BTreeMap<&'static str, u64>,
    errors: BTreeMap<String, u64>,
    schema_changes: u64,
    /// Acknowledged commits that wrote.
    commits: u64,
    last_commit: Duration,
    longest_pause: Duration,
    findings: Vec<String>,
}

impl Witness {
    pub(super) fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            password: secrets::token(),
            endpoint: watch::Sender::new(None),
            tickets: AtomicU64::new(0),
            is_over: AtomicBool::new(false),
            began: Instant::now(),
            seen: Mutex::default(),
        }
    }

    pub(super) fn now(&self) -> Duration {
        self.began.elapsed()
    }

    pub(super) fn find(&self, finding: impl Display) {
        let (findings, finding) = (&mut self.seen.lock().findings, finding.to_string());
        if findings.len() < MAX_FINDINGS && !findings.contains(&finding) {
            findings.push(finding);
        }
    }

    pub(super) fn count_error(&self, code: &str) {
        *self.seen.lock().errors.entry(code.into()).or_default() += 1;
    }

    pub(super) fn count_schema_change(&self) {
        self.seen.lock().schema_changes += 1;
    }

    pub(super) fn count(&self, transaction: &Transaction) {
        let mut seen = self.seen.lock();
        *seen.outcomes.entry(transaction.outcome.name()).or_default() += 1;
        if transaction.outcome == Outcome::Committed && transaction.appends().next().is_some() {
            let now = self.now();
            seen.longest_pause = seen.longest_pause.max(now - seen.last_commit);
            (seen.commits, seen.last_commit) = (seen.commits + 1, now);
        }
    }

    pub(super) fn commits(&self) -> u64 {
        self.seen.lock().commits
    }

    /// The longest time between two commits that wrote, since this was last called.
    pub(super) fn take_longest_pause(&self) -> Duration {
        std::mem::take(&mut self.seen.lock().longest_pause)
    }

    pub(super) fn testify(&self, report: &mut Report) {
        let seen = std::mem::take(&mut *self.seen.lock());
        report.seconds = self.now().as_secs();
        report.schema_changes = seen.schema_changes;
        (report.transactions, report.errors, report.findings) =
            (seen.outcomes, seen.errors, seen.findings);
    }
}
