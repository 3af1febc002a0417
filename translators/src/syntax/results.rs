//! What a MySQL connection needs to know of a statement's results, beyond what is planned.

use std::ops::Range;

use super::mysql::quote_name;
use super::{Kind, Rewrite, Source};
use crate::{Field, MysqlForm, Result};

impl Source {
    /// The tokens of its outermost LIMIT, and the rows that this lets through.
    pub(super) fn limit(&self) -> Option<(Range<usize>, Range<u64>)> {
        let at = self.level(0).find(|at| self.is(*at, "limit"))?;
        let number = |at: usize| self.raw(at).parse::<u64>().ok();
        let (length, skipped, most) = match self.raw(at + 2).to_ascii_lowercase().as_str() {
            "," => (4, number(at + 1)?, number(at + 3)?),
            "offset" => (4, number(at + 3)?, number(at + 1)?),
            _ => (2, 0, number(at + 1)?),
        };
        Some((at..at + length, skipped..skipped.saturating_add(most)))
    }

    /// The rows that its OFFSET passes over.
    pub fn skipped_rows(&self) -> u64 {
        self.limit().map_or(0, |(_, rows)| rows.start)
    }

    /// Whether the connection's collation could decide a comparison. It does not where each text is
    /// only stored or shown, or is compared with a column, which has its own.
    pub fn compares_literals(&self) -> bool {
        const OPERATORS: [&str; 8] = ["=", "<>", "!=", "<", ">", "<=", ">=", "like"];
        let is_column = |at: usize| {
            let at = at.wrapping_sub(usize::from(self.is(at, "not")));
            self.name(at).is_some() && self.ends_operand(at) && !self.is(at, "end")
        };
        let is_alone = self.is(0, "select")
            && !["from", "union", "where", "("].iter().any(|word| self.mentions(word));
        // For each open parenthesis, whether it holds a row of VALUES or a list after a column's IN.
        let (mut lists, mut in_values) = (Vec::new(), false);
        (0..self.len()).any(|at| {
            let before = at.wrapping_sub(1);
            match self.raw(at) {
                "(" => lists.push(
                    in_values && lists.is_empty()
                        || self.is(before, "in") && is_column(at.wrapping_sub(2)),
                ),
                ")" => drop(lists.pop()),
                "," => {}
                _ if lists.is_empty() => in_values = self.is_any(at, &["values", "value"]),
                _ => {}
            }
            let is_listed = self.is_any(before, &["(", ",", "select"])
                && (self.is_any(at + 1, &[")", ",", "as"]) || at + 1 == self.len())
                && (lists.last() == Some(&true) || is_alone);
            let is_compared = self.is_any(before, &OPERATORS)
                && is_column(at.wrapping_sub(2))
                && !self.is_any(at + 1, &OPERATORS);
            self.kind(at) == Some(Kind::String) && !is_listed && !is_compared
        })
    }

    /// MariaDB prints six digits of a FLOAT, and a prepared statement is owed all. This selects as a
    /// double each of `fields` that is one. `None` if it cannot be told which item gives which.
    pub fn with_floats_widened(&self, fields: &[Field]) -> Result<Option<Self>> {
        let Some(select) = self.level(0).find(|at| self.is(*at, "select")) else { return Ok(None) };
        let (items, mut rewrite, mut rest) =
            (self.select_items(select), Rewrite::new(self), fields);
        let is_float = |field: &Field| field.mysql().code == MysqlForm::FLOAT;
        let widened =
            |value: &str, field: &Field| format!("({value}) + 0e0 AS {}", quote_name(&field.name));
        for (index, item) in items.iter().enumerate() {
            let is_star = self.is(item.end.wrapping_sub(1), "*");
            let count = match self.name(item.start) {
                _ if !is_star => 1,
                Some(alias)
                    if rest.first().is_some_and(|field| !field.mysql().origin[0].is_empty()) =>
                {
                    let is_own = |(at, field): &(usize, &Field)| {
                        field.mysql().origin[0] == alias && (*at == 0 || field.name != rest[0].name)
                    };
                    rest.iter()
                        .enumerate()
                        .take_while(is_own)
                        .count()
                        .min(rest.len().saturating_sub(items.len() - index - 1))
                }
                _ => rest.len().saturating_sub(items.len() - index - 1),
            };
            let Some((own, later)) = rest.split_at_checked(count) else { return Ok(None) };
            rest = later;
            if !own.iter().any(is_float) {
                continue;
            } else if is_star && (self.mentions("using") || self.mentions("natural")) {
                return Ok(None);
            }
            let column = |field: &Field| {
                let table = Some(field.mysql().origin[0].clone()).filter(|table| !table.is_empty());
                let name = table.map(|table| quote_name(&table) + ".").unwrap_or_default()
                    + &quote_name(&field.name);
                if is_float(field) { widened(&name, field) } else { name }
            };
            let list = match is_star {
                true => Vec::from_iter(own.iter().map(column)).join(", "),
                false => widened(&rewrite.expression(self.unlabelled(item)), &own[0]),
            };
            rewrite.replace(item.clone(), list);
        }
        rest.is_empty().then(|| Self::whole(&rewrite.finish(), self.dialect)).transpose()
    }
}
