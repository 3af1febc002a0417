//! `SHOW HRDB …`, which is the same in both dialects.

use super::Cursor;
use crate::{Result, fail};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Status,
    Replicas,
    Clients,
    Findings,
}

impl Topic {
    /// Reads what follows SHOW HRDB.
    pub(super) fn read(cursor: &mut Cursor) -> Result<Self> {
        const WORDS: [(&str, Topic); 4] = [
            ("status", Topic::Status),
            ("replicas", Topic::Replicas),
            ("clients", Topic::Clients),
            ("findings", Topic::Findings),
        ];
        match WORDS.iter().find(|(word, _)| cursor.eat(word)) {
            Some((_, topic)) if cursor.is_done() => Ok(*topic),
            _ => fail!(SYNTAX, "SHOW HRDB takes one word: STATUS, REPLICAS, CLIENTS or FINDINGS"),
        }
    }
}
