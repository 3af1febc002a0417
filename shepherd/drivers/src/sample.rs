//! The start of an answer, kept beside its digest so that a disagreement can be shown.

use hrdb_protocol::Digest;
use hrdb_translators::{Field, SqlError};

use crate::answer::outcome_of;
use crate::rows::Rows;

#[derive(Debug)]
pub struct Sample {
    pub digest: Digest,
    /// Rows returned, or else rows affected.
    pub count: Result<u64, SqlError>,
    /// If the replica named them.
    pub fields: Option<Vec<Field>>,
    pub(crate) rows: Excerpt,
}

impl Sample {
    pub fn of_error(error: SqlError) -> Self {
        Self {
            digest: outcome_of(&error).digest,
            count: Err(error),
            fields: None,
            rows: Excerpt::default(),
        }
    }

    /// In their canonical form.
    pub fn rows(&self) -> impl Iterator<Item = &[u8]> {
        self.rows.kept.iter()
    }

    pub fn is_whole(&self) -> bool {
        !self.rows.is_cut_short
    }

    pub fn bytes(&self) -> usize {
        let message = self.count.as_ref().err().map_or(0, |error| error.message.len());
        size_of::<Self>() + self.rows.kept.bytes() + message
    }

    pub fn drop_rows(&mut self) {
        let is_cut_short = self.rows.is_cut_short || self.rows().next().is_some();
        self.rows = Excerpt { kept: Rows::default(), is_cut_short };
    }
}

#[derive(Debug, Default)]
pub(crate) struct Excerpt {
    kept: Rows,
    is_cut_short: bool,
}

impl Excerpt {
    /// Takes rows until one does not fit in the `room` that is left.
    pub(crate) fn offer(&mut self, row: &[u8], room: &mut usize) {
        self.is_cut_short |= row.len() > *room;
        if !self.is_cut_short {
            *room -= row.len();
            self.kept.push(row);
        }
    }
}
