//! What `verify` and `repair` report. These are the public JSON.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Verified {
    /// Every replica was compared, and none differs.
    pub ok: bool,
    pub barrier: u64,
    pub tables: usize,
    pub rows: u64,
    pub differences: Vec<Difference>,
    pub not_compared: Vec<Absence>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Absence {
    pub replica: String,
    pub reason: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Difference {
    /// `None` if no f+1 replicas agree, so that nobody can be blamed.
    pub replica: Option<String>,
    /// Or the name of a view, a routine or the like. Empty for the schema as a whole.
    pub table: String,
    pub problem: String,
    /// The first few.
    pub rows: Vec<RowDifference>,
}

/// Values are cut short.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RowDifference {
    pub fault: Fault,
    /// Its primary key, or else the whole row.
    pub key: String,
    /// What the replica has. For a disputed row, what each has.
    pub found: Vec<String>,
    pub expected: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    Changed,
    Missing,
    Extra,
    Disputed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Repaired {
    pub replica: String,
    pub outcome: Outcome,
    pub barrier: u64,
    /// As they were before.
    pub differences: Vec<Difference>,
    /// Its schema was wrong, so all of it is, or would be, built anew.
    pub rebuilt: bool,
    pub rows_written: u64,
    /// The file with what was overwritten.
    pub saved: Option<PathBuf>,
    /// Materialized views that still differ, since they can only be computed anew.
    pub stale: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// Its data was right.
    Sound,
    WouldRepair,
    Repaired,
    /// Nothing was changed.
    NoMajority,
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Changed => "changed",
            Self::Missing => "missing",
            Self::Extra => "extra",
            Self::Disputed => "disputed",
        })
    }
}
