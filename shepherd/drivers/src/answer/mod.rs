//! Answers, and the canonical form of their rows.
//!
//! A row's canonical form is the body of PostgreSQL's DataRow message, in the formats that the
//! client asked for. PostgreSQL's rows are in that form already, so they pass through undecoded.
//! For MySQL's clients, the same frame holds the values as MySQL's text protocol sends them.

mod collector;
mod foreign;

use hrdb_translators::{Description, SqlError, code};

pub use self::collector::outcome_of_rows;
pub(crate) use self::collector::{Collector, empty_success, outcome_of};
pub(crate) use self::foreign::{printed, stored, violation};
use crate::Settings;
use crate::rows::Rows;

pub type Answer = Result<Results, SqlError>;

#[derive(Debug, Default)]
pub struct Results {
    /// Rows returned, or else rows affected.
    pub count: u64,
    /// The rest is as a replica of the client's vendor gave it.
    pub description: Option<Description>,
    pub tag: Option<String>,
    pub notices: Vec<SqlError>,
    pub insert_id: u64,
    pub info: String,
    /// The sets of rows that a CALL gave first.
    pub earlier: Vec<Self>,
    rows: Rows,
}

impl Results {
    /// Keeps its rows in a file once they are many. [`Self::seal`] has to come before they are read.
    pub fn spooled(settings: &Settings) -> Self {
        let mut results = Self::default();
        results.rows.spill_to(settings.spool.as_ref());
        results
    }

    pub fn seal(&mut self) -> Result<(), SqlError> {
        self.rows.seal().map_err(|cause| {
            SqlError::new(
                code::NO_RESOURCES,
                format!("a large result cannot be kept in data_dir: {cause}"),
            )
        })
    }

    pub fn push(&mut self, row: &[u8]) {
        self.rows.push(row);
    }

    /// The row that starts at this offset, and the next one's offset. The first is at zero.
    pub fn row_at(&self, offset: usize) -> Option<(&[u8], usize)> {
        self.rows.at(offset)
    }

    pub fn take_rows_from(&mut self, other: Self) {
        (self.rows, self.count) = (other.rows, other.count);
    }

    pub fn bytes(&self) -> usize {
        self.rows.bytes()
    }

    /// Adds a row of the shepherd's own.
    pub fn push_cells<'c>(&mut self, cells: impl ExactSizeIterator<Item = Option<&'c [u8]>>) {
        let mut row = Vec::new();
        write_row(cells, &mut row);
        self.push(&row);
        self.count += 1;
    }

    pub fn rows(&self) -> impl Iterator<Item = &[u8]> {
        self.rows.iter()
    }
}

fn write_row(cells: impl ExactSizeIterator<Item = Option<impl AsRef<[u8]>>>, row: &mut Vec<u8>) {
    row.extend((cells.len() as u16).to_be_bytes());
    for cell in cells {
        let cell = cell.as_ref().map(AsRef::as_ref);
        row.extend(cell.map_or(-1, |bytes| bytes.len() as i32).to_be_bytes());
        row.extend_from_slice(cell.unwrap_or_default());
    }
}

/// The values of a row in its canonical form.
pub fn cells(row: &[u8]) -> Vec<Option<&[u8]>> {
    let mut rest = row.get(2..).unwrap_or_default();
    let next = || {
        let (length, after) = rest.split_first_chunk()?;
        let length = usize::try_from(i32::from_be_bytes(*length)).ok();
        let (cell, after) = after.split_at_checked(length.unwrap_or(0))?;
        rest = after;
        Some(length.map(|_| cell))
    };
    std::iter::from_fn(next).collect()
}
