//! The order in which an UPDATE or DELETE visits its rows.

use std::ops::Range;

use super::{Sorter, refusal};
use crate::native::outline::Change;
use crate::native::relations::{Item, Origin};
use crate::{Dialect, Result, Type};

impl Sorter<'_, '_> {
    pub(super) fn change(&mut self, change: &Change) -> Result<()> {
        let (source, catalog, targets) = (self.source, self.scopes.catalog, &change.target.1);
        let returned = change.tokens.end..source.until(change.tokens.end, &[";"]);
        let draws = change.assignments.clone().chain(returned).any(|at| {
            self.is_drawing_call(at)
                || source.is(at, "default") && self.default_may_draw(change, at)
        });
        let event = Some(if change.is_update { "update" } else { "delete" });
        let reacts = |item: &Item| {
            let name = source.name(item.name).unwrap_or_default();
            (targets.len() == 1 || self.assigns_to(change, item)) && catalog.may_react(&name, event)
        };
        let order_shows = draws
            || change.order.is_limited
            || targets.iter().any(reacts)
            || change.items().any(|item| self.item_draws(item));
        let outline = source.name(targets[0].name).and_then(|name| catalog.native.get(&*name));
        let is_view = outline.is_some_and(|outline| outline.is_view);
        let is_joined = change.items().count() > 1;
        match self.item_keys(targets).filter(|_| !is_view && !is_joined) {
            Some(keys) => self.spelling.visit_in_order(self, change, &keys.parts),
            None if order_shows => {
                return Err(refusal(
                    "a write to a view, or of joined tables, that has triggers, draws or a LIMIT",
                ));
            }
            None if change.is_update && is_joined => self.pick_one_match(change)?,
            None => {}
        }
        Ok(())
    }

    /// `at` is the word DEFAULT. A domain can have a default too.
    fn default_may_draw(&self, change: &Change, at: usize) -> bool {
        let (source, catalog) = (self.source, self.scopes.catalog);
        let name = source.name(at - 2).filter(|_| source.is(at - 1, "=")).unwrap_or_default();
        let is_plain = |item: &Item| {
            let Origin::Table(table) = &item.origin else { return None };
            let column = catalog
                .find(table)
                .map(|table| table.position(&name).map(|index| table.column(index)))?;
            Some(column.ok().is_none_or(|column| {
                let default = column.default.as_deref().unwrap_or_default().to_lowercase();
                let has_own = column.may_draw()
                    || column.draws_keys
                    || catalog.active.iter().any(|name| default.contains(&name.to_lowercase()));
                !has_own && (column.ty != Type::Other || catalog.notes.drawing_domains.is_empty())
            }))
        };
        name.is_empty() || !change.target.1.iter().all(|item| is_plain(item) == Some(true))
    }

    /// Whether a write to joined tables may change this one.
    fn assigns_to(&self, change: &Change, item: &Item) -> bool {
        let source = self.source;
        let is_elsewhere = |tokens: &Range<usize>| {
            let column = source.until(tokens.start, &["="]) - 1;
            let owner = self.scopes.resolve(column).filter(|found| found.is_listed);
            owner.is_some_and(|found| found.item.tokens != item.tokens)
                || column > tokens.start && source.name(column - 2) != source.name(item.alias)
        };
        let assignments = source.list(change.assignments.start + 1..change.assignments.end);
        let is_table = matches!(item.origin, Origin::Table(_) | Origin::Other);
        is_table
            && (!change.is_update
                || source.dialect == Dialect::Postgres
                || !assignments.iter().all(is_elsewhere))
    }

    /// Of several rows that join with the one that is updated, the least is used.
    fn pick_one_match(&mut self, change: &Change) -> Result<()> {
        let mut assigned = change.target.1.iter().filter(|item| self.assigns_to(change, item));
        let target = assigned.next().filter(|_| assigned.next().is_none());
        let keys = target.and_then(|target| {
            let keys = [self.item_keys([target])?, self.item_keys(change.items())?];
            Some(keys.map(|keys| self.spelling.joined(&keys.parts)))
        });
        let Some([own, joint]) = keys else {
            return Err(refusal("an UPDATE of joined tables")
                .hint("Assign to one table, and give each column of a subquery a name."));
        };
        let all = [&change.target].into_iter().chain(&change.joined);
        let from =
            Vec::from_iter(all.map(|(tokens, _)| self.rewrite.render(tokens.clone()))).join(", ");
        let filter = self.rewrite.render(change.filter.clone());
        let least = format!(
            "{joint} IN (SELECT * FROM (SELECT min({joint}) FROM {from} {filter} GROUP BY {own}) AS hrdb_least)"
        );
        if change.filter.is_empty() {
            self.rewrite.insert(change.filter.end, &format!("WHERE {least}"));
        } else {
            self.rewrite.insert(change.filter.start + 1, "(");
            self.rewrite.insert(change.filter.end, &format!(") AND {least}"));
        }
        Ok(())
    }
}
