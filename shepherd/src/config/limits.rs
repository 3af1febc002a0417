//! The `[limits]`, `[timeouts]`, `[repair]` and `[findings]` tables: each key, with its default and its range.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::file::{Result, at};

const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;
const ANY: usize = usize::MAX >> 2;
const YEAR_SECONDS: usize = 31_536_000;

type Number = Option<Spanned<usize>>;

#[derive(Clone, Debug)]
pub struct Limits {
    pub connections: usize,
    pub user_connections: usize,
    pub replica_connections: usize,
    pub message_bytes: usize,
    pub nesting: usize,
    pub prepared_statements: usize,
    pub connection_bytes: usize,
    pub result_bytes: usize,
    pub transaction_bytes: usize,
    pub transaction_statements: usize,
    pub locks: usize,
    pub log_bytes: usize,
    pub log_reserve_bytes: usize,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table: [limits]")]
pub(super) struct LimitsTable {
    connections: Number,
    user_connections: Number,
    replica_connections: Number,
    message_bytes: Number,
    nesting: Number,
    prepared_statements: Number,
    connection_bytes: Number,
    result_bytes: Number,
    transaction_bytes: Number,
    transaction_statements: Number,
    locks: Number,
    log_bytes: Number,
    log_reserve_bytes: Number,
}

impl LimitsTable {
    pub(super) fn check(&self) -> Result<Limits> {
        let connections = number(&self.connections, 200, 1..=100_000)?;
        let log_bytes = number(&self.log_bytes, 64 * GIB, MIB / 16..=ANY)?;
        Ok(Limits {
            connections,
            user_connections: number(&self.user_connections, connections, 1..=100_000)?,
            replica_connections: number(&self.replica_connections, 24, 2..=1000)?,
            message_bytes: number(&self.message_bytes, 64 * MIB, MIB / 16..=128 * MIB)?,
            nesting: number(&self.nesting, 500, 8..=500)?,
            prepared_statements: number(&self.prepared_statements, 16_382, 1..=1_000_000)?,
            connection_bytes: number(&self.connection_bytes, 256 * MIB, 1024..=ANY)?,
            result_bytes: number(&self.result_bytes, 4 * GIB, 1024..=ANY)?,
            transaction_bytes: number(&self.transaction_bytes, 16 * GIB, 1024..=ANY)?,
            transaction_statements: number(&self.transaction_statements, 1_000_000, 1..=ANY)?,
            locks: number(&self.locks, 100_000, 1..=ANY)?,
            log_bytes,
            log_reserve_bytes: number(
                &self.log_reserve_bytes,
                (log_bytes / 2).min(64 * MIB),
                0..=log_bytes / 2,
            )?,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Timeouts {
    pub login: Duration,
    pub lock: Duration,
    pub quorum: Duration,
    pub idle_in_transaction: Duration,
    pub idle_blocking: Duration,
    pub transaction: Duration,
    pub snapshot: Duration,
    pub replica: Duration,
    pub drain: Duration,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table: [timeouts]")]
pub(super) struct TimeoutsTable {
    login_seconds: Number,
    lock_seconds: Number,
    quorum_seconds: Number,
    idle_in_transaction_seconds: Number,
    idle_blocking_seconds: Number,
    transaction_seconds: Number,
    snapshot_seconds: Number,
    replica_seconds: Number,
    drain_seconds: Number,
}

impl TimeoutsTable {
    pub(super) fn check(&self) -> Result<Timeouts> {
        let seconds = |value: &Number, default: usize| {
            number(value, default, 1..=YEAR_SECONDS).map(|count| Duration::from_secs(count as u64))
        };
        Ok(Timeouts {
            login: seconds(&self.login_seconds, 30)?,
            lock: seconds(&self.lock_seconds, 300)?,
            quorum: seconds(&self.quorum_seconds, 5)?,
            idle_in_transaction: seconds(&self.idle_in_transaction_seconds, 3600)?,
            idle_blocking: seconds(&self.idle_blocking_seconds, 120)?,
            transaction: seconds(&self.transaction_seconds, 86_400)?,
            snapshot: seconds(&self.snapshot_seconds, 14_400)?,
            replica: seconds(&self.replica_seconds, 10)?,
            drain: seconds(&self.drain_seconds, 10)?,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Repair {
    pub auto: bool,
    /// Zero for no scrub.
    pub scrub_rows_per_second: usize,
    pub scrub_interval: Duration,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table: [repair]")]
pub(super) struct RepairTable {
    auto: Option<bool>,
    scrub_rows_per_second: Number,
    scrub_interval_seconds: Number,
}

impl RepairTable {
    pub(super) fn check(&self) -> Result<Repair> {
        let interval = number(&self.scrub_interval_seconds, 3600, 1..=YEAR_SECONDS)?;
        Ok(Repair {
            auto: self.auto.unwrap_or(true),
            scrub_rows_per_second: number(&self.scrub_rows_per_second, 10_000, 0..=ANY)?,
            scrub_interval: Duration::from_secs(interval as u64),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Findings {
    pub most: usize,
    pub redact: bool,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table: [findings]")]
pub(super) struct FindingsTable {
    keep: Number,
    #[serde(default)]
    redact: bool,
}

impl FindingsTable {
    pub(super) fn check(&self) -> Result<Findings> {
        Ok(Findings { most: number(&self.keep, 500, 1..=10_000)?, redact: self.redact })
    }
}

fn number(value: &Number, default: usize, range: RangeInclusive<usize>) -> Result<usize> {
    match value {
        Some(value) if !range.contains(value.get_ref()) => {
            Err(at(value, format!("use a number from {} to {}", range.start(), range.end())))
        }
        _ => Ok(value.as_ref().map_or(default, |value| *value.get_ref())),
    }
}
