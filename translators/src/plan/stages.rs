//! An INSERT … SELECT whose rows the shepherd has to see: to draw keys for them, to upsert them one
//! by one, or to settle on one of several equal spellings. It is run as its query, which is voted
//! on, and then as INSERT … VALUES.

use std::ops::Range;

use super::Plan;
use crate::syntax::{Source, mysql, quote_text};
use crate::{Dialect, Result, SqlError, Type};

/// Of one INSERT … VALUES. An upsert is several statements for each row.
const MAX_ROWS: usize = 200;
const MAX_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub(crate) struct Staging {
    /// The tokens of a WITH clause before the INSERT.
    pub(crate) with: Range<usize>,
    /// The query's tokens.
    pub(crate) query: Range<usize>,
    pub(crate) types: Vec<Type>,
    /// Its rows are checked against one another, so they have to go in one statement.
    pub(crate) is_indivisible: bool,
}

pub struct Stages<'p> {
    staging: &'p Staging,
    source: &'p Source,
    /// The types of the client's parameters. Each stage is given all of them.
    pub declared: &'p [u32],
}

impl Plan {
    pub fn stages<'p>(&'p self, source: &'p Source) -> Option<Stages<'p>> {
        let declared = &self.text.parameters[..self.parameters];
        Some(Stages { staging: self.staging.as_ref()?, source, declared })
    }
}

impl Stages<'_> {
    pub fn query(&self) -> Source {
        let Staging { with, query, .. } = self.staging;
        let sql = [with, query].map(|tokens| self.source.slice(tokens.clone())).join(" ");
        Source::whole(sql.trim_start(), self.source.dialect)
            .expect("these tokens have been read before")
    }

    pub fn width(&self) -> usize {
        self.staging.types.len()
    }

    /// The INSERT for the next few of the query's rows, which are in the dialect's text form.
    pub fn insert<'r>(
        &self,
        rows: &mut impl Iterator<Item = Vec<Option<&'r [u8]>>>,
    ) -> Result<Option<Source>> {
        let (mut values, mut bytes) = (Vec::new(), 0);
        while (self.staging.is_indivisible || values.len() < MAX_ROWS && bytes < MAX_BYTES)
            && let Some(row) = rows.next()
        {
            let cells = row.into_iter().zip(&self.staging.types);
            let row = Vec::from_iter(cells.map(|(cell, ty)| self.literal(cell, *ty))).join(", ");
            bytes += row.len();
            values.push(format!("({row})"));
            if bytes > 16 * MAX_BYTES && values.len() > 1 {
                return Err(SqlError::refused(
                    "an INSERT … SELECT of this many rows that depend on one another",
                    "the shepherd would have to hold them all; insert them in parts",
                ));
            }
        }
        let Range { start, end } = self.staging.query;
        let (head, tail) = (self.source.slice(0..start), self.source.slice(end..self.source.len()));
        let sql = format!("{head} VALUES {} {tail}", values.join(", "));
        (!values.is_empty()).then(|| Source::whole(&sql, self.source.dialect)).transpose()
    }

    /// Text has no cast, since it may be a literal that takes its column's type.
    fn literal(&self, cell: Option<&[u8]>, ty: Type) -> String {
        let Some(bytes) = cell else { return "NULL".into() };
        let text = String::from_utf8_lossy(bytes);
        match (self.source.dialect, ty) {
            (Dialect::Postgres, Type::Char(_)) => quote_text(text.trim_end_matches(' ')),
            (Dialect::Postgres, _) if ty.is_text() || ty == Type::Unknown => quote_text(&text),
            (Dialect::Postgres, _) => format!("CAST({} AS {})", quote_text(&text), ty.base()),
            (Dialect::Mysql, Type::Bytes(_)) => format!("x'{}'", hex::encode(bytes)),
            (Dialect::Mysql, Type::Float8) if let Ok(number) = text.parse::<f64>() => {
                format!("{number:e}")
            }
            (Dialect::Mysql, _)
                if ty.is_number() && text.parse::<f64>().is_ok_and(f64::is_finite) =>
            {
                text.into()
            }
            (Dialect::Mysql, Type::Date) => format!("CAST({} AS DATE)", mysql::quote(&text)),
            (Dialect::Mysql, Type::Timestamp { precision, .. }) => {
                format!("CAST({} AS DATETIME({precision}))", mysql::quote(&text))
            }
            (Dialect::Mysql, _) => mysql::quote(&text),
        }
    }
}
