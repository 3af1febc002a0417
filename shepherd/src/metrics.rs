//! What Prometheus is shown. The page is open, so nothing here comes from a client's text or rows.
//!
//! Events are counted as they happen. The rest is read from the cluster's status at each scrape.

use hrdb_protocol::{Abort, LockWaits};
use prometheus::core::Collector;
use prometheus::{
    Counter, Gauge, Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry,
    TextEncoder,
};

use crate::admin::{Client, ClientState, Health, ReplicaState, ReplicaStatus, Status};

const BUCKETS_SECONDS: [f64; 14] =
    [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0];
const RETRIES: [&str; 3] = ["wrong_answer", "conflict", "deadlock"];
const FAILURES: [&str; 6] = [
    "snapshot_too_old",
    "lock_timeout",
    "too_many_locks",
    "no_majority",
    "unavailable",
    "declined",
];

pub(crate) struct Metrics {
    pub(crate) commits: IntCounter,
    pub(crate) shared_look_ups: IntCounter,
    pub(crate) statement_seconds: Histogram,
    pub(crate) commit_seconds: Histogram,
    pub(crate) sync_seconds: Histogram,
    retries: IntCounterVec,
    failures: IntCounterVec,
}

impl Default for Metrics {
    fn default() -> Self {
        let histogram = |name: &str, help: &str| {
            valid(Histogram::with_opts(
                HistogramOpts::new(name, help).buckets(BUCKETS_SECONDS.into()),
            ))
        };
        let by_cause = |name: &str, help: &str, causes: &[&str]| {
            let counters = valid(IntCounterVec::new(Opts::new(name, help), &["cause"]));
            causes.iter().for_each(|cause| counters.with_label_values(&[cause]).reset());
            counters
        };
        Self {
            commits: valid(IntCounter::new("commits_total", "Transactions that have committed.")),
            shared_look_ups: valid(IntCounter::new(
                "shared_look_ups_total",
                "Reads by key that shared a round trip to a replica.",
            )),
            statement_seconds: histogram("statement_seconds", "From a plan to its answer."),
            commit_seconds: histogram("commit_seconds", "From COMMIT to its acknowledgement."),
            sync_seconds: histogram("log_sync_seconds", "One synced write of the log."),
            retries: by_cause("retries_total", "Transactions told to run again.", &RETRIES),
            failures: by_cause("failures_total", "Transactions ended for other causes.", &FAILURES),
        }
    }
}

impl Metrics {
    pub(crate) fn count_abort<A>(&self, reason: &Abort<A>) {
        let (counters, cause) = match reason {
            Abort::WrongAnswer => (&self.retries, "wrong_answer"),
            Abort::Conflict => (&self.retries, "conflict"),
            Abort::Deadlock => (&self.retries, "deadlock"),
            Abort::SnapshotTooOld => (&self.failures, "snapshot_too_old"),
            Abort::LockTimeout => (&self.failures, "lock_timeout"),
            Abort::TooManyLocks => (&self.failures, "too_many_locks"),
            Abort::NoMajority => (&self.failures, "no_majority"),
            Abort::Unavailable => (&self.failures, "unavailable"),
            Abort::Declined(_) => (&self.failures, "declined"),
        };
        counters.with_label_values(&[cause]).inc();
    }

    /// In Prometheus's text format.
    pub(crate) fn render(&self, status: &Status, clients: &[Client], waits: LockWaits) -> String {
        let page = Page(valid(Registry::new_custom(Some("hrdb".into()), None)));
        [&self.commits, &self.shared_look_ups].into_iter().for_each(|it| page.add(it));
        [&self.retries, &self.failures].into_iter().for_each(|it| page.add(it));
        let histograms = [&self.statement_seconds, &self.commit_seconds, &self.sync_seconds];
        histograms.into_iter().for_each(|it| page.add(it));
        page.cluster(status, waits);
        page.replicas(status);
        for state in ClientState::ALL {
            let count = clients.iter().filter(|client| client.state == state).count();
            let labels = [("state", state.name())];
            page.sample("clients", "Connections, by what they are doing.", &labels, count as f64);
        }
        valid(TextEncoder::new().encode_to_string(&page.0.gather()))
    }
}

/// One scrape.
struct Page(Registry);

impl Page {
    fn cluster(&self, status: &Status, waits: LockWaits) {
        let figures = [
            ("write_commits_total", "Commits that wrote, since the cluster began.", status.barrier),
            ("view_changes_total", "Changes of primary, since the cluster began.", status.view),
            ("unverified_answers_total", "Answers given with no vote.", status.unverified),
            ("lock_waits_total", "Waits for the shepherd's locks.", waits.count),
            ("log_bytes", "The size of the log's records.", status.log_bytes),
            ("log_records", "Records in the log.", status.log_records),
            ("findings", "Findings on record that are not muted.", status.findings as u64),
        ];
        for (name, help, value) in figures {
            self.sample(name, help, &[], value as f64);
        }
        self.sample(
            "lock_wait_seconds_total",
            "Time in those waits.",
            &[],
            waits.time.as_secs_f64(),
        );
        for health in [Health::Well, Health::Degraded, Health::Unavailable] {
            let (labels, is_so) = ([("state", health.name())], status.health == health);
            self.sample("health", "1 for the cluster's state.", &labels, is_so.into());
        }
    }

    fn replicas(&self, status: &Status) {
        for ReplicaStatus { name, state, lag, disagreements, reads, abstentions, .. } in
            &status.replicas
        {
            let figures = [
                ("replica_primary", "1 for the primary.", u64::from(*name == status.primary)),
                ("replica_lag", "Commits that it has yet to apply.", *lag),
                ("replica_disagreements_total", "Times that it was outvoted.", *disagreements),
                ("replica_reads_total", "Reads that it has run.", *reads),
                ("replica_abstentions_total", "Reads that it could not run.", *abstentions),
            ];
            for (metric, help, value) in figures {
                self.sample(metric, help, &[("replica", name)], value as f64);
            }
            for each in ReplicaState::ALL {
                let labels = [("replica", name.as_str()), ("state", each.name())];
                self.sample("replica_state", "1 for its state.", &labels, (*state == each).into());
            }
        }
    }

    /// By Prometheus's convention, the name says whether it is a counter.
    fn sample(&self, name: &str, help: &str, labels: &[(&str, &str)], value: f64) {
        let options = labels
            .iter()
            .fold(Opts::new(name, help), |it, (key, value)| it.const_label(*key, *value));
        if name.ends_with("_total") {
            let counter = valid(Counter::with_opts(options));
            counter.inc_by(value);
            self.add(&counter);
        } else {
            let gauge = valid(Gauge::with_opts(options));
            gauge.set(value);
            self.add(&gauge);
        }
    }

    fn add(&self, metric: &(impl Collector + Clone + 'static)) {
        valid(self.0.register(Box::new(metric.clone())));
    }
}

fn valid<T>(made: prometheus::Result<T>) -> T {
    made.expect("metrics have fixed names, and replicas have names of their own")
}
