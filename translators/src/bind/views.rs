//! A view in a query. Other engines have no views, and are given its query in its place.

use std::sync::Arc;

use super::query::select_from;
use super::scope::Scope;
use super::{Binder, table};
use crate::catalog::{Basis, Table, View};
use crate::error::unsupported;
use crate::syntax::{Source, parse};
use crate::tree::{Expr, Func, Node, Query, RelationId};
use crate::{Dialect, Result, Value, Zone};

/// Each level takes as much stack as a statement may.
const MAX_VIEW_DEPTH: usize = 8;

impl<'a> Binder<'a> {
    /// The query of the view with this name, if there is one that is understood.
    pub(super) fn view(&mut self, name: &str) -> Result<Option<Query>> {
        let Some(view) = self.catalog.views.get(name).filter(|_| self.locale.translates) else {
            return Ok(None);
        };
        let mut query = self.expand(view)?;
        // The view that reads it does not see the columns that it has been given since.
        if let Some(basis) = self.views.last().and_then(|outer| outer.bases.get(name))
            && basis.columns.len() < query.columns.len()
        {
            let relation = self.new_relation();
            let items = query.outputs(relation)[..basis.columns.len()].into();
            query = select_from(relation, query, items);
        }
        let columns = query.columns.iter().map(|(name, _)| name.clone()).enumerate().collect();
        self.bases.insert(name.into(), Basis { table: None, columns });
        Ok(Some(query))
    }

    pub(super) fn expand(&mut self, view: &'a View) -> Result<Query> {
        if self.views.len() >= MAX_VIEW_DEPTH {
            unsupported!("views that are nested more than {MAX_VIEW_DEPTH} deep");
        }
        let source = Source::whole(&view.sql, self.source.dialect)?;
        let mut inner = Binder::new(&source, self.catalog, self.locale, &[]);
        (inner.frozen, inner.is_own_text, inner.is_query) = (true, false, self.is_query);
        (inner.relations, inner.copied_nodes) = (self.relations, self.copied_nodes);
        inner.views = [&self.views[..], &[view]].concat();
        let mut query = inner.subquery(&*parse::query(&source)?)?;
        inner.count_copied(query.exprs())?;
        if source.dialect == Dialect::Postgres {
            fix_literals(&mut query, true)?;
        }
        if query.columns.len() != view.columns.len() {
            unsupported!("a view whose tables have lost columns");
        }
        query.columns.iter_mut().zip(&view.columns).for_each(|(own, name)| own.0.clone_from(name));

        (self.relations, self.copied_nodes) = (inner.relations, inner.copied_nodes);
        self.scans.extend(inner.scans);
        self.columns_read.extend(inner.columns_read);
        self.native = self.native.take().or(inner.native);
        self.reads_clock |= inner.reads_clock;
        self.folds_text |= inner.folds_text;
        self.strict = self.strict.or(inner.strict);
        self.recurses |= inner.recurses;
        Ok(query)
    }

    /// A table, and the names that it brings in as `alias`. Within a view, these are the names that
    /// the table had when the view was created. PostgreSQL's views follow a rename, and MySQL's do not.
    pub(super) fn named_table(
        &mut self,
        name: &str,
        alias: &str,
        relation: RelationId,
    ) -> Result<(Arc<Table>, Scope)> {
        let basis = self.views.last().and_then(|view| view.bases.get(name));
        let follows = self.source.dialect == Dialect::Postgres;
        let followed = basis.and_then(|basis| basis.table).filter(|_| follows);
        let table = match self.catalog.tables().find(|table| Some(table.id) == followed) {
            Some(table) => table,
            None => table(self.catalog, name)?,
        };
        let position = |(index, name): &(usize, String)| match follows {
            true => table.columns.get(*index)?.as_ref().map(|_| *index),
            false => table.position(name).ok(),
        };
        let columns: Vec<(usize, String)> = match basis {
            Some(Basis { columns, .. }) => {
                columns.iter().filter_map(|old| Some((position(old)?, old.1.clone()))).collect()
            }
            None => table.listed_columns().map(|(at, column)| (at, column.name.clone())).collect(),
        };
        let typed = columns.iter().map(|(index, name)| (*index, name, table.column(*index).ty));
        let mut scope = Scope::of_columns(relation, alias, typed);
        scope.ranges[0].key = table.primary_key().map(|key| key.columns.clone());
        if self.source.is_ddl() {
            self.bases.insert(name.into(), Basis { table: Some(table.id), columns });
        }
        Ok((table.clone(), scope))
    }
}

/// PostgreSQL reads a view's literals once, in the time zone in which the view is created. If that
/// is not UTC, they have to mean the same in any.
pub(super) fn fix_literals(query: &mut Query, is_utc: bool) -> Result<()> {
    let fix = |part: &mut Expr| {
        let Node::Call(Func::Cast { explicit: false }, operands) = &part.node else {
            return Ok(());
        };
        let Node::Const(Value::Text(text)) = &operands[0].node else { return Ok(()) };
        if part.ty.is_text() {
            return Ok(());
        }
        let value = Value::parse(text, part.ty, &Zone::UTC)?;
        if part.ty.is_zoned()
            && !is_utc
            && Value::parse(text, part.ty, &Zone::named("EST5")?)? != value
        {
            unsupported!("a view's time without an offset, in a time zone other than UTC");
        }
        part.node = Node::Const(value);
        Ok(())
    };
    let mut outcome = Ok(());
    for expr in query.exprs() {
        expr.walk(&mut |part| {
            if outcome.is_ok() {
                outcome = fix(part);
            }
        });
    }
    outcome
}
