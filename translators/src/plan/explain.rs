//! A plan and its execution, in words for people. Nothing here decides anything.

use std::collections::BTreeSet;
use std::ops::{Bound, Range};
use std::sync::Arc;

use hrdb_protocol::{Claim, Columns, Interval, Key, Mode, TableId};

use super::{Execution, Plan};
use crate::bind::{Draw, Input, Origin};
use crate::catalog::{Column, Table};
use crate::syntax::{Kind, Source, quote_text};
use crate::tree::Node;
use crate::{Catalog, Decimal, Dialect, Type, Value, Zone};

impl Plan {
    /// What the shepherd decides, because each replica would decide it differently.
    pub fn pinned(&self) -> Vec<String> {
        let mut pinned = Vec::new();
        let is_time = |input: &Input| matches!(&input.origin, Origin::Spliced(value, _) if value.node == Node::TransactionTime);
        if self.translation.is_err() {
            pinned.push("the clock and random values, if it uses them".into());
        } else if self.reads_clock || self.inputs.iter().any(is_time) {
            pinned.push("the clock".into());
        }
        let keys = self
            .counter
            .iter()
            .map(|counter| format!("keys for {}.{}", counter.table, counter.column));
        let draws = self.inputs.iter().filter_map(|input| match &input.origin {
            Origin::Draw(Draw::Uuid) => Some("UUIDs".into()),
            Origin::Draw(Draw::Current(None)) => Some("the value that was drawn last".into()),
            Origin::Draw(
                Draw::Next(sequence) | Draw::Current(Some(sequence)) | Draw::Set(sequence, _),
            ) => Some(format!("sequence {}", sequence.name)),
            _ => None,
        });
        let others = [
            (self.loan.is_some(), "sequences and generated keys, if it uses them"),
            (self.ordered, "the order of its result"),
            (self.visits_in_order, "the order in which it visits rows"),
        ];
        let others =
            others.into_iter().filter(|(applies, _)| *applies).map(|(_, what)| what.into());
        for what in keys.chain(draws).chain(others) {
            pinned.extend((!pinned.contains(&what)).then_some(what));
        }
        pinned
    }
}

impl Execution {
    /// The tables that it may change. `None` if that could be any.
    pub fn written_tables(&self, catalog: &Catalog) -> Option<BTreeSet<String>> {
        let (database, claims) = self.footprint.parts();
        let written = claims.iter().filter(|claim| claim.mode == Mode::Write);
        let names = written.filter_map(|claim| Some(claimed(claim, catalog)?.name.clone()));
        (database != Some(Mode::Write)).then(|| names.collect())
    }

    /// A line for each part of its footprint. `catalog` is the one that it was planned against.
    pub fn footprint_in_words(&self, catalog: &Catalog) -> Vec<String> {
        let (database, claims) = self.footprint.parts();
        let whole = database.map(|mode| format!("{} the whole database", verb(mode)));
        let claims = claims.iter().map(|claim| match claimed(claim, catalog) {
            Some(table) => in_words(claim, table),
            None => format!("{} the schema", verb(claim.mode)),
        });
        whole.into_iter().chain(claims).collect()
    }
}

impl Source {
    /// For each of MySQL's placeholders, a literal that suits its place, or else `otherwise`.
    pub fn stand_ins(&self, otherwise: &str) -> Vec<String> {
        const ARITHMETIC: [&str; 7] = ["+", "-", "*", "/", "%", "div", "mod"];
        let stand_in = |at: usize| {
            let before = at.wrapping_sub(1);
            let is_number = self.is_any(before, &["limit", "offset", "interval"])
                || self.is(at.wrapping_sub(3), "limit")
                || [before, at + 1].iter().any(|at| self.is_any(*at, &ARITHMETIC));
            match self.is_any(before, &["like", "escape"]) {
                true => "'!'",
                false if is_number => "1",
                false => otherwise,
            }
        };
        let places = (0..self.len()).filter(|at| self.kind(*at) == Some(Kind::Parameter));
        places.map(|at| stand_in(at).into()).collect()
    }

    /// The values of `SELECT (a)::type, (b)::type, …`, if each is a plain literal.
    pub fn cast_literals(&self) -> Option<Vec<String>> {
        let value = |item: Range<usize>| {
            let at = item.start + 1;
            let is_literal =
                self.kind(at) == Some(Kind::String) || self.is_any(at, &["true", "false"]);
            Some(self.literal(at).ok().filter(|_| is_literal && item.len() == 5)?.into())
        };
        self.items(1, &[]).into_iter().map(value).collect()
    }
}

fn claimed<'c>(claim: &Claim, catalog: &'c Catalog) -> Option<&'c Arc<Table>> {
    catalog.tables().find(|table| TableId::FIRST.0 + table.id == claim.table.0)
}

fn verb(mode: Mode) -> &'static str {
    if mode == Mode::Read { "read" } else { "write" }
}

fn in_words(claim: &Claim, table: &Table) -> String {
    let is_claimed =
        |(index, _): &(usize, &Column)| claim.columns.or(Columns::of([*index])) == claim.columns;
    let names =
        Vec::from_iter(table.live_columns().filter(is_claimed).map(|(_, column)| &*column.name));
    let what = match claim.columns {
        Columns::ROW_LOCK => format!("lock {}", table.name),
        Columns::ALL => format!("{} {}", verb(claim.mode), table.name),
        _ if names.is_empty() => format!("count {}", table.name),
        _ => format!("{} {} ({})", verb(claim.mode), table.name, names.join(", ")),
    };
    let conditions = claim.region.0.iter().flat_map(|(index, interval)| {
        let column = table.column(*index);
        bounds(interval).map(|(operator, key)| {
            format!("{} {operator} {}", column.name, key_of(key, column.ty, table.dialect))
        })
    });
    match Vec::from_iter(conditions).join(" and ") {
        all if all.is_empty() => format!("{what}, all rows"),
        conditions => format!("{what} where {conditions}"),
    }
}

fn bounds(Interval { low, high }: &Interval) -> impl Iterator<Item = (&'static str, &Key)> {
    let ends = match low == high {
        true => vec![(low, "=", "=")],
        false => vec![(low, ">=", ">"), (high, "<=", "<")],
    };
    ends.into_iter().filter_map(|(bound, closed, open)| match bound {
        Bound::Included(key) => Some((closed, key)),
        Bound::Excluded(key) => Some((open, key)),
        Bound::Unbounded => None,
    })
}

/// The value that a key stands for. MySQL's text stays folded, as it is compared.
fn key_of(key: &Key, ty: Type, dialect: Dialect) -> String {
    let number = match key {
        Key::Null => return "NULL".into(),
        Key::Text(digits) if ty.is_bytes() => return format!("x'{digits}'"),
        Key::Text(text) if dialect == Dialect::Mysql => {
            return quote_text(text.trim_end_matches(' '));
        }
        Key::Text(text) => return quote_text(text),
        Key::Number(number) => *number,
    };
    match (ty, Decimal::parse(&format!("{number}e-{}", ty.scale().unwrap_or(0)))) {
        (Type::Bool, _) => (number != 0).to_string(),
        (Type::Date, _) => Value::Date(number as i32).literal(),
        (Type::Timestamp { .. }, _) => {
            quote_text(&Value::Timestamp(number as i64).print(ty, &Zone::UTC))
        }
        (_, Ok(Some(scaled))) => Value::Decimal(scaled).literal(),
        _ => number.to_string(),
    }
}
