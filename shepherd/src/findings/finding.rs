//! A finding. This is the public JSON, and what is stored.

use std::collections::BTreeSet;

use hrdb_translators::Sent;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::repair::Difference;

pub type Row = Vec<Option<String>>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Finding {
    /// Follows from its shape, who differed, and whether the data did.
    pub id: String,
    /// The statement without its values. The rest is of the first time that it was seen.
    pub shape: String,
    pub sql: String,
    pub parameters: Vec<String>,
    pub writes: bool,
    /// The replicas that are in the minority, and the rest.
    pub differed: Vec<String>,
    pub differed_from: Vec<String>,
    /// Whether the tables that it ran on did. `None` if they could not be compared.
    pub data_differed: Option<bool>,
    /// How they did, as `hrdb verify` would tell it.
    pub differences: Vec<Difference>,
    /// Later disagreements are put down to this one while these tables differ.
    pub diverged: BTreeSet<String>,
    /// Set if the answers were equal, and the rows are those that the write left in this table.
    pub rows_of: Option<String>,
    pub columns: Vec<String>,
    /// The rows are the same, and are shown from where their order differs.
    pub order_differed: bool,
    pub replicas: Vec<Testimony>,
    pub reduction: Option<Reduction>,
    /// Why an attempt at a reduction came to nothing.
    pub not_reduced: Option<String>,
    pub count: u64,
    /// Disagreements that followed from it.
    pub consequences: u64,
    pub first_seen: Timestamp,
    pub last_seen: Timestamp,
    pub muted: bool,
    pub redacted: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Testimony {
    pub name: String,
    pub version: String,
    pub runs: Vec<Sent>,
    pub plan: Vec<String>,
    /// Equal for equal answers, and zero for the one that stood. `None` if it gave none.
    pub answer: Option<usize>,
    /// Rows returned, or else rows affected.
    pub count: Option<u64>,
    /// Its SQLSTATE, and after a colon its message.
    pub error: Option<String>,
    /// The first of those that some other answer lacks.
    pub rows: Vec<Row>,
    /// How many more of those there are. `None` if its answer was too long to tell.
    pub more_rows: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reduction {
    /// The odd one, for whose own client the script is.
    pub replica: String,
    pub version: String,
    pub script: String,
    /// How many the script has.
    pub statements: usize,
    /// The same, in the client's dialect.
    pub sql: Vec<String>,
    pub expected: Vec<String>,
    pub actual: Vec<String>,
    pub blame: Blame,
    /// The other ways of asking in which it gave the expected answer.
    pub right_when: Vec<String>,
    /// A form of it, in the client's dialect, on which a replica was lost.
    #[serde(default)]
    pub fatal_sql: Vec<String>,
    /// Generated statements that come down to the same are counted as one finding.
    pub signature: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Blame {
    /// The engine contradicts itself.
    Engine,
    /// Nothing was translated, so the servers really differ.
    Versions,
    /// It answers alike however it is asked.
    Undecided,
}

impl Finding {
    pub(crate) fn headline(&self) -> String {
        let verb = if self.differed.len() == 1 { "differs" } else { "differ" };
        format!("{} {verb} from {}", self.differed.join(" and "), self.differed_from.join(" and "))
    }

    /// The start of its statement, on one line.
    pub(crate) fn opening(&self, characters: usize) -> String {
        let line = Vec::from_iter(self.sql.split_whitespace()).join(" ");
        let cut = line.chars().nth(characters).map(|_| '…');
        line.chars().take(characters).chain(cut).collect()
    }

    pub(crate) fn what_differed(&self) -> &'static str {
        match (self.data_differed, self.writes) {
            (Some(true), _) => "data",
            (_, true) => "write",
            _ => "answer",
        }
    }

    pub(crate) fn cause(&self) -> &'static str {
        match (self.data_differed, self.writes) {
            (Some(true), _) => "The data differed.",
            (Some(false), false) => "The data was equal: only the answer differed.",
            (Some(false), true) => "The data was equal until this write.",
            (None, _) => "Whether the data differed is not known.",
        }
    }

    pub(crate) fn history(&self) -> String {
        let mut text = match self.count {
            1 => format!("Seen once, at {}.", self.first_seen),
            times => format!("Seen {times} times, from {} to {}.", self.first_seen, self.last_seen),
        };
        if self.consequences > 0 {
            text += &format!(" Disagreements that followed from it: {}.", self.consequences);
        }
        text + if self.muted { " Muted." } else { "" }
    }

    /// What the rows that are shown are.
    pub(crate) fn caption(&self) -> String {
        match &self.rows_of {
            Some(table) => format!("Rows that differ in {table} afterwards"),
            None if self.order_differed => "The same rows, from where their order differs".into(),
            None => "Rows that differ".into(),
        }
    }
}

impl Testimony {
    pub(crate) fn outcome(&self) -> String {
        match (&self.error, self.count, self.answer) {
            (Some(error), ..) => format!("error {error}"),
            (_, Some(1), _) => "1 row".into(),
            (_, Some(rows), _) => format!("{rows} rows"),
            (_, _, Some(_)) => "an answer that was not kept".into(),
            _ => "not heard".into(),
        }
    }

    pub(crate) fn omission(&self) -> Option<String> {
        match self.more_rows {
            Some(0) => None,
            Some(more) => Some(format!("and {more} more")),
            None => self.count.map(|_| "not all of its rows were kept".into()),
        }
    }
}

impl Reduction {
    pub(crate) fn verdict(&self) -> String {
        match self.blame {
            Blame::Engine => {
                format!(
                    "A bug in {}: it gives the expected result {}.",
                    self.version,
                    self.right_when.join(", or ")
                )
            }
            Blame::Versions => {
                "Every replica was given the client's own text, so the servers differ.".into()
            }
            Blame::Undecided => format!(
                "{} answers alike however it is asked: a bug that no plan avoids, or a fault in the translation.",
                self.version
            ),
        }
    }
}
