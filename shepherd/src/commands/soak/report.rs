//! What a soak did and found, for people and as JSON.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;

use super::Soak;

#[derive(Default, Serialize)]
pub(super) struct Report {
    seed: u64,
    dialect: String,
    replicas: Vec<String>,
    pub(super) clients: u32,
    pub(super) seconds: u64,
    /// By outcome.
    pub(super) transactions: BTreeMap<&'static str, u64>,
    /// How many of them the checker was given.
    pub(super) checked: usize,
    pub(super) schema_changes: u64,
    /// By code.
    pub(super) errors: BTreeMap<String, u64>,
    pub(super) faults: BTreeMap<&'static str, u64>,
    pub(super) views: u64,
    pub(super) pause_after_primary_kill_ms: Times,
    pub(super) paused_primary_replaced_ms: Times,
    pub(super) pause_after_primary_pause_ms: Times,
    pub(super) findings: Vec<String>,
    /// Where the shepherd's log and the history are, if something was found.
    pub(super) kept: Option<PathBuf>,
}

/// In milliseconds, the shortest first.
#[derive(Default, Serialize)]
pub(super) struct Times(Vec<u128>);

impl Times {
    pub(super) fn add(&mut self, time: Duration) {
        self.0.push(time.as_millis());
        self.0.sort_unstable();
    }
}

impl Report {
    pub(super) fn new(seed: u64, options: &Soak) -> Self {
        Self {
            seed,
            dialect: options.dialect.clone(),
            replicas: options.replicas.iter().map(|it| it.to_string().to_lowercase()).collect(),
            clients: options.clients,
            ..Self::default()
        }
    }
}

impl Display for Times {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(longest) = self.0.last() else { return f.write_str("not measured") };
        let (median, count) = (self.0[self.0.len() / 2], self.0.len());
        write!(f, "at most {longest} ms (median {median} ms, of {count})")
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, dialect, clients, seconds, .. } = self;
        let replicas = self.replicas.join(", ");
        writeln!(f, "Seed {seed}: {clients} {dialect} clients on {replicas}, for {seconds} s\n")?;
        for (fault, count) in &self.faults {
            writeln!(f, "{count:>6}  {}", fault.replace('_', " "))?;
        }
        writeln!(f)?;
        let lines: [(&str, &dyn Display); 8] = [
            ("Transactions", &counts(&self.transactions)),
            ("Checked", &self.checked),
            ("Schema changes", &self.schema_changes),
            ("Errors", &counts(&self.errors)),
            ("View changes", &self.views),
            ("Primary killed: commits paused", &self.pause_after_primary_kill_ms),
            ("Primary paused: replaced after", &self.paused_primary_replaced_ms),
            ("Primary paused: commits paused", &self.pause_after_primary_pause_ms),
        ];
        for (label, value) in lines {
            writeln!(f, "{label:32}{value}")?;
        }
        for finding in &self.findings {
            write!(f, "\nFound: {finding}")?;
        }
        match &self.kept {
            Some(path) => {
                write!(f, "\n\nThe shepherd's log and the history are in {}", path.display())
            }
            None => write!(f, "\nNothing was found."),
        }
    }
}

fn counts(counts: &BTreeMap<impl Display, u64>) -> String {
    let parts = Vec::from_iter(counts.iter().map(|(name, count)| format!("{name}: {count}")));
    if parts.is_empty() { "none".into() } else { parts.join(", ") }
}
