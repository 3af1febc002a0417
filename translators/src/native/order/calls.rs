//! Aggregates and windows whose result shows the order of their rows.

use super::{Sorter, refusal};
use crate::native::likeness::Likeness;
use crate::native::outline::{Order, Select};
use crate::{Dialect, Result};

/// A query is read again for each call in it to which order matters.
const MAX_REREAD_TOKENS: usize = 5_000_000;

/// A window, with any named one that it builds on written out.
struct Window {
    /// PARTITION BY and ORDER BY.
    head: String,
    /// In upper case.
    frame: String,
    is_ordered: bool,
}

impl Sorter<'_, '_> {
    pub(super) fn call(&mut self, at: usize) -> Result<()> {
        let (source, name) = (self.source, self.function(at).unwrap_or_default());
        let select = self.scopes.enclosing(at).next();
        let (draws, is_windowed) =
            (self.is_drawing_call(at), source.is(source.end_of_call(at), "over"));
        if draws || is_windowed || self.spelling.collects(&name) {
            let around = self.scopes.enclosing(at).map(|select| select.tokens.len());
            self.work += around.sum::<usize>();
            if self.work > MAX_REREAD_TOKENS {
                return Err(refusal("this many calls"));
            }
        }
        if self.spelling.is_random(&name) {
            return self.random(at, &name);
        } else if draws {
            return self.draw_in_order(at, &format!("{name}()"));
        }
        match select {
            Some(select) if is_windowed && name != "filter" => self.window(at, &name, select),
            Some(select) if self.spelling.collects(&name) => self.collection(at, &name, select),
            _ => Ok(()),
        }
    }

    fn collection(&mut self, at: usize, name: &str, select: &Select) -> Result<()> {
        let source = self.source;
        let inside = at + 2..source.skip(at + 1) - 1;
        let (is_distinct, given) =
            (source.is(inside.start, "distinct"), source.clause(inside.clone(), &["order"]));
        let end = source.clause(inside.clone(), &["separator", "limit"]).unwrap_or(inside.end);
        // Grouping may sort the rows, and then keeps no order among those of one group.
        let is_grouped = !select.groups.is_empty();
        let natural = self.natural_input(select).filter(|_| given.is_none() && !is_grouped);
        let keys = match self.row_keys(select) {
            _ if name == "json_objectagg" || inside.is_empty() => {
                return Err(refusal(format_args!("{name}()")));
            }
            // PostgreSQL sorts what is distinct, and would not take a delimiter for a key.
            _ if is_distinct && (given.is_some() || source.dialect == Dialect::Postgres) => {
                return Ok(());
            }
            _ if let Some(steps) = natural => return self.take(steps),
            Some(keys) if !is_distinct => self.using(keys)?,
            _ => vec![self.rewrite.expression(source.arguments(at))],
        };
        self.add_keys(Order { given, is_limited: false, end }, &keys);
        Ok(())
    }

    /// `at` follows OVER. A named window is written out, since its other users may count ties.
    fn read_window(&self, at: usize, select: &Select) -> Window {
        let source = self.source;
        let own = if source.is(at, "(") { at + 1..source.skip(at) - 1 } else { at..at + 1 };
        let is_base = |name: &usize| {
            source.reads(name + 1, "as (") && source.name(*name) == source.name(own.start)
        };
        let base = source
            .clause(select.tokens.clone(), &["window"])
            .and_then(|window| (window..select.tokens.end).find(is_base));
        let parts = match base {
            Some(name) => vec![name + 3..source.skip(name + 2) - 1, own.start + 1..own.end],
            None => vec![own],
        };
        let (mut head, mut frame) = (String::new(), String::new());
        for part in &parts {
            let split =
                source.clause(part.clone(), &["rows", "range", "groups"]).unwrap_or(part.end);
            head += &format!("{} ", self.rewrite.render(part.start..split));
            frame += &self.rewrite.render(split..part.end).to_uppercase();
        }
        let is_ordered = parts.iter().any(|part| source.clause(part.clone(), &["order"]).is_some());
        Window { head, frame, is_ordered }
    }

    fn window(&mut self, at: usize, function: &str, select: &Select) -> Result<()> {
        const WHOLE: &str = "ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING";
        let source = self.source;
        let over = source.end_of_call(at) + 1;
        let Window { head, mut frame, is_ordered } = self.read_window(over, select);
        let counts_rows = frame.starts_with("ROWS") || frame.matches("UNBOUNDED").count() == 2;
        // MariaDB's sums are settled with its other picks.
        let rounds = source.dialect == Dialect::Postgres
            && self.spelling.accumulates(function)
            && (self.scopes.likeness(source.arguments(at)) >= Likeness::Float
                || ["corr", "covar_", "regr_"].iter().any(|prefix| function.starts_with(prefix)));
        let picks = matches!(function, "min" | "max")
            && source.dialect == Dialect::Postgres
            && !self.scopes.likeness(source.arguments(at)).is_exact();
        let mut keeps_ties = false;
        match function {
            "row_number" | "ntile" | "lag" | "lead" => {}
            "rank" | "dense_rank" | "percent_rank" | "cume_dist" => return Ok(()),
            "first_value" if frame.is_empty() => {}
            _ if counts_rows => {}
            _ if rounds || picks => keeps_ties = true,
            _ if !function.ends_with("_value") && !self.spelling.collects(function) => {
                return Ok(());
            }
            _ if !is_ordered && frame.is_empty() => frame = WHOLE.into(),
            _ => {
                return Err(refusal(format_args!("{function}() over a frame that takes in ties"))
                    .hint("Use a ROWS frame."));
            }
        }
        let is_bare = head.trim().is_empty() && select.groups.is_empty();
        if let Some(steps) =
            self.natural_input(select).filter(|_| is_bare && self.natural_output(select).is_some())
        {
            return self.take(steps);
        }
        let keys = self.result_keys(select).ok_or_else(|| refusal(format_args!("{function}()")))?;
        let (keys, start) =
            (self.using(keys)?.join(", "), if is_ordered { "," } else { "ORDER BY" });
        if keys.is_empty() {
            return Ok(());
        } else if !keeps_ties {
            self.rewrite.replace_expression(
                over..source.skip(over),
                format!("({head}{start} {keys} {frame})"),
            );
        } else if !is_ordered && frame.is_empty() {
            self.rewrite.replace_expression(
                over..source.skip(over),
                format!("({head}{start} {keys} {WHOLE})"),
            );
        } else {
            // Its frame needs the ties. PostgreSQL sorts once for it and for a window with more keys.
            let finer = format!(
                "CASE WHEN row_number() OVER ({head}{start} {keys}) IS NULL THEN NULL ELSE"
            );
            self.rewrite.wrap(self.start_of_call(at)..source.skip(over), &finer, "END");
        }
        Ok(())
    }

    /// With its schema.
    pub(super) fn start_of_call(&self, at: usize) -> usize {
        if self.source.is(at.wrapping_sub(1), ".") { at.saturating_sub(2) } else { at }
    }
}
