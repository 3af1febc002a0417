//! What a hunt is told, and what it tells. The report is the public JSON.

use serde::{Deserialize, Serialize};

use crate::findings::Finding;

#[derive(Serialize, Deserialize)]
pub struct Order {
    pub quarry: Quarry,
    pub reduce: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Quarry {
    /// In Base64, since a script may be in any encoding that it names.
    Script(String),
    /// It ends at whichever limit comes first.
    Generated { seed: u64, seconds: Option<u64>, queries: Option<u64> },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub statements: u64,
    pub findings: usize,
    pub seconds: f64,
    /// The finding that is being reduced.
    pub reducing: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// It has met no disagreement that is not muted.
    pub ok: bool,
    /// Why it ended early.
    pub stopped: Option<String>,
    pub seed: Option<u64>,
    pub statements: u64,
    /// How many of the generated statements were queries.
    pub queries: u64,
    /// Statements that gave an error, other than the next.
    pub errors: u64,
    /// Statements that could not be run alike on the replicas, and so were not compared.
    pub refused: u64,
    /// The first few of both.
    pub failed: Vec<Failed>,
    pub seconds: f64,
    /// How many of them went into reductions.
    pub seconds_reducing: f64,
    pub findings: Vec<Met>,
    /// The first few times that a replica left service.
    pub departures: Vec<Departure>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Departure {
    pub replica: String,
    /// What was running. It was not compared, and may have crashed the replica.
    pub lines: Vec<usize>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Failed {
    pub line: usize,
    pub code: String,
    pub message: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Met {
    /// The first few lines of the script at which it was met. A generated statement is one line.
    pub lines: Vec<usize>,
    /// It was not on record before.
    pub new: bool,
    #[serde(flatten)]
    pub finding: Finding,
}

impl Report {
    /// Leaves out the time that reductions took.
    pub fn queries_per_second(&self) -> f64 {
        self.queries as f64 / (self.seconds - self.seconds_reducing).max(f64::EPSILON)
    }
}
