//! How MariaDB is told in which order to take rows. Given the rows of one table in one order, it
//! has one plan by which to group, compare and add them.

use std::ops::Range;

use super::pins::uuid;
use crate::Result;
use crate::catalog::Catalog;
use crate::native::likeness::Likeness;
use crate::native::order::{self, Keys, Pick, Place, Sorted, Sorter, Spelling};
use crate::native::outline::{Change, Query, Select};
use crate::native::relations::{Item, Origin};
use crate::native::scopes::{MAX_LABEL_BYTES, Scopes};
use crate::native::shape::Column;
use crate::syntax::Rewrite;
use crate::syntax::mysql::quote_name;

pub(super) struct Mysql {
    /// The text outlives the present names of columns.
    pub(super) is_stored: bool,
}

/// A result column is named after its text, so one that is edited is given that name.
pub(super) fn sort(rewrite: &mut Rewrite, catalog: &Catalog, place: Place) -> Result<Sorted> {
    let (source, before) = (rewrite.source, rewrite.clone());
    let sorted =
        order::sort(rewrite, catalog, &Mysql { is_stored: place == Place::Routine }, place)?;
    let plain = Rewrite::new(source);
    for select in source.selects() {
        let is_result = !source.is_ddl() && source.level(0).any(|at| at == select.tokens.start);
        for item in select.items.iter().filter(|item| !source.has_alias(item)) {
            let text = source.slice(item.clone());
            let reference = if is_result { &before } else { &plain };
            if (is_result || text.len() <= MAX_LABEL_BYTES)
                && !rewrite.has_insertion(item.end)
                && rewrite.expression(item.clone()) != reference.expression(item.clone())
            {
                let label = text[..text.floor_char_boundary(255)].trim_end();
                rewrite.label(item.end, &format!("AS {}", quote_name(label)));
            }
        }
    }
    Ok(sorted)
}

/// The least spelling of texts that compare equal.
fn representative(text: &str) -> String {
    format!("CONVERT(MIN(CONVERT({text} USING utf8mb4) COLLATE utf8mb4_nopad_bin) USING utf8mb4)")
}

impl Spelling for Mysql {
    fn identify(&self, item: &Item, scopes: &Scopes, is_direct: bool) -> Option<Keys> {
        let (catalog, shape, alias) =
            (scopes.catalog, scopes.shape(item), scopes.source.raw(item.alias));
        let key = match &item.origin {
            Origin::Table(name) => catalog
                .find(name)
                .map(|table| table.key_names())
                .or_else(|| Some(catalog.native.get(name)?.key.clone()))?,
            _ => Vec::new(),
        };
        let named = |column: &str| format!("{alias}.{}", quote_name(column));
        let is_integer = |key: &str| {
            shape.find(key, scopes.source.dialect).is_some_and(|column| column.traits.is_integer)
        };
        let parts = |column: &Column| {
            let spelling = (column.traits.likeness > Likeness::Float)
                .then(|| format!("BINARY {}", named(&column.name)));
            [named(&column.name)].into_iter().chain(spelling)
        };
        let is_named =
            shape.rest.is_none() && shape.columns.iter().all(|column| !column.name.is_empty());
        match &key[..] {
            [] => {
                is_named.then(|| Keys::new(shape.columns.iter().flat_map(parts).collect(), false))
            }
            // MariaDB's own name for such a key.
            [key] if self.is_stored && is_direct && is_integer(key) => {
                Some(Keys::new(vec![named("_rowid")], true))
            }
            key => Some(Keys::new(key.iter().map(|column| named(column)).collect(), true)),
        }
    }

    fn joined(&self, keys: &[String]) -> String {
        let parts = keys.iter().map(|key| format!("coalesce(hex(concat({key})), '-')"));
        format!("concat_ws(',', {})", Vec::from_iter(parts).join(", "))
    }

    fn is_aggregate(&self, name: &str) -> bool {
        const OTHERS: [&str; 6] = ["count", "min", "max", "bit_and", "bit_or", "bit_xor"];
        self.collects(name) || self.accumulates(name) || OTHERS.contains(&name)
    }

    fn collects(&self, name: &str) -> bool {
        matches!(name, "group_concat" | "json_arrayagg" | "json_objectagg")
    }

    fn accumulates(&self, name: &str) -> bool {
        "sum avg std stddev stddev_pop stddev_samp variance var_pop var_samp"
            .split(' ')
            .any(|other| other == name)
    }

    fn is_random(&self, name: &str) -> bool {
        matches!(name, "rand" | "uuid")
    }

    fn random(&self, name: &str, key: &str, place: Place) -> Option<String> {
        match name {
            // It has only the statement's clock for a seed, and could run many times in one statement.
            _ if place == Place::Routine => None,
            "uuid" => Some(uuid(key)),
            _ => Some(format!(
                "(conv(left(md5(concat({key}, now(6))), 13), 16, 10) / 4503599627370496e0)"
            )),
        }
    }

    fn fence(&self) -> &'static str {
        "LIMIT 18446744073709551615"
    }

    /// Where MariaDB sorts a table that it holds in memory, rows that tie come in the order of their
    /// addresses. It does so for windows, and to group for some aggregates. A long text keeps the
    /// table on disk.
    fn input_columns(&self, sorter: &Sorter, select: &Select) -> Option<&'static str> {
        let source = sorter.source;
        let sorts = sorter
            .own_calls(select)
            .any(|(at, name)| self.collects(&name) || source.is(at + 2, "distinct"))
            || source.clause(select.tokens.clone(), &["rollup", "sql_big_result"]).is_some();
        let is_on_disk = sorter
            .scopes
            .shape(select.from.first()?)
            .find("kept_on_disk", source.dialect)
            .is_some();
        match sorter.windows(select).next() {
            Some(_) => None,
            None if select.groups.is_empty() || !sorts || is_on_disk => Some("*"),
            None if select.items.iter().any(|item| source.is(item.end - 1, "*")) => None,
            None => Some("*, CAST('' AS CHAR(70000)) AS kept_on_disk"),
        }
    }

    fn visit_in_order(&self, sorter: &mut Sorter, change: &Change, keys: &[String]) {
        sorter.add_keys(change.order, keys);
    }

    fn sort_compound(&self, sorter: &mut Sorter, query: &Query) -> Result<bool> {
        let shape = sorter.scopes.result(query);
        let Some(mut keys) = shape.positions() else { return Ok(false) };
        let is_alone = |name: &str| {
            shape.columns.iter().filter(|column| column.name.eq_ignore_ascii_case(name)).count()
                == 1
        };
        let texts = shape.columns.iter().filter(|column| column.traits.likeness > Likeness::Float);
        let named = texts.filter(|column| !column.name.is_empty() && is_alone(&column.name));
        keys.extend(named.map(|column| format!("BINARY {}", quote_name(&column.name))));
        sorter.add_keys(query.order, &keys);
        Ok(true)
    }

    fn settle(&self, sorter: &mut Sorter, select: &Select, picks: &[Pick]) -> Result<Vec<Pick>> {
        if let Some(steps) = sorter.input_steps(select).filter(|_| select.from.len() == 1) {
            return sorter.take(steps).map(|()| Vec::new());
        }
        let (source, scopes, mut texts, mut open) =
            (sorter.source, sorter.scopes, Vec::new(), Vec::new());
        let is_text = |value: &Range<usize>| {
            source.is_column(value)
                && scopes.resolve(value.end - 1).is_some_and(|found| found.traits.is_text)
        };
        for pick in picks {
            match pick {
                Pick::Sum(at) if add_exactly(sorter, *at) => {}
                Pick::Key(key) if is_text(key) => texts.push(key.clone()),
                Pick::Distinct if let Some(word) = select.distinct.filter(|_| picks.len() == 1) => {
                    let values =
                        Vec::from_iter(select.items.iter().map(|item| source.unlabelled(item)));
                    let is_plain = |value: &Range<usize>| {
                        source.is_column(value) || value.len() == 1 && !source.is(value.start, "*")
                    };
                    let loose = values
                        .iter()
                        .filter(|value| scopes.likeness((*value).clone()) > Likeness::Float);
                    let is_settled = values.iter().all(is_plain)
                        && loose.clone().all(is_text)
                        && source.clause(select.tokens.clone(), &["group", "having"]).is_none();
                    if is_settled {
                        let columns = values.iter().filter(|value| source.is_column(value));
                        let keys =
                            Vec::from_iter(columns.map(|value| sorter.qualified(value.clone())));
                        sorter.rewrite.replace(word..word + 1, "");
                        sorter
                            .rewrite
                            .insert(select.filter.end, &format!("GROUP BY {}", keys.join(", ")));
                        texts.extend(loose.cloned());
                    } else {
                        open.push(Pick::Distinct);
                    }
                }
                _ => open.push(pick.clone()),
            }
        }
        if !texts.is_empty() {
            sorter.represent(select, &texts, representative);
        }
        Ok(open)
    }

    /// It keeps the first of equal rows.
    fn settle_compound(&self, sorter: &mut Sorter, query: &Query) -> Result<bool> {
        let (scopes, mut steps) = (sorter.scopes, Vec::new());
        for branch in &query.branches {
            let inner = scopes.query_in(branch.start).filter(|inner| inner.branches.len() == 1);
            let select =
                scopes.select_at(branch.start).or_else(|| scopes.select_at(inner?.tokens.start));
            match select
                .filter(|select| select.from.len() < 2)
                .and_then(|select| sorter.input_steps(select))
            {
                Some(more) => steps.extend(more),
                None => return Ok(false),
            }
        }
        sorter.take(steps).map(|()| true)
    }
}

/// Adds floats as decimals, in which no order rounds differently. Where a decimal would lose digits
/// of the largest, the statement fails as out of range. Returns whether it could.
fn add_exactly(sorter: &mut Sorter, at: usize) -> bool {
    let (source, terms) = (sorter.source, sorter.source.arguments(at));
    let is_plain = terms
        .clone()
        .all(|at| !sorter.is_drawing_call(at) && !source.is_any(at, &["select", "sum", "avg"]));
    if !source.is_any(at, &["sum", "avg"])
        || !is_plain
        || sorter.scopes.likeness(terms.clone()) != Likeness::Float
    {
        return false;
    }
    let close = source.skip(at + 1);
    let end = if source.is(close, "over") { source.skip(close + 1) } else { close };
    let [term, over] = [terms, close..end].map(|tokens| sorter.rewrite.expression(tokens));
    let largest = format!("MAX(ABS({term})) {over}");
    let sum = format!(
        "CAST(SUM(CAST(LEAST(GREATEST({term}, -1e25), 1e25) AS DECIMAL(65, 30))) {over} AS DOUBLE)"
    );
    let divisor =
        if source.is(at, "avg") { format!(" / COUNT({term}) {over}") } else { String::new() };
    let exact = format!(
        "IF({largest} = 0 OR {largest} BETWEEN 1e-13 AND 1e25, {sum}{divisor}, EXP(710 + {largest}))"
    );
    sorter.rewrite.replace_expression(at..end, exact);
    true
}
