//! CREATE VIEW and DROP VIEW, and what a view keeps from being changed.

use std::sync::Arc;

use hrdb_protocol::Columns;
use sqlparser::ast;

use super::Ddl;
use crate::bind::views::fix_literals;
use crate::bind::{forbid, public_name};
use crate::catalog::{Body, ObjectId, Outline, View};
use crate::syntax::Rewrite;
use crate::tree::Query;
use crate::{Dialect, Result, fail};

/// MariaDB makes up another name for a column whose own is longer.
const MAX_COLUMN_NAME_CHARS: usize = 64;

impl Ddl<'_, '_> {
    pub(in crate::bind) fn create_view(&mut self, create: &ast::CreateView) -> Result<()> {
        let (source, name) = (self.binder.source, public_name(&create.name)?);
        self.binder.only_to_translate("a view")?;
        forbid(&[
            (create.materialized, "a materialized view"),
            (create.if_not_exists || create.temporary, "this form of CREATE VIEW"),
            (create.options != ast::CreateTableOptions::None, "a view with options"),
            (source.parameter_count() > 0, "a parameter in a view"),
            (source.mentions("for") || source.mentions("lock in"), "a view that locks rows"),
        ])?;
        let old = self.binder.catalog.views.get(name);
        match old {
            None => self.claim(name)?,
            Some(_) if create.or_replace => {}
            Some(_) => fail!(DUPLICATE_TABLE, "relation \"{name}\" already exists"),
        }
        (self.binder.frozen, self.binder.is_query) = (true, true);
        // The client's vendor gets calls that are pinned. The catalog keeps them as they were written.
        self.binder.subquery(&create.query)?;
        let pinned = std::mem::replace(&mut self.binder.rewrite, Rewrite::new(source));
        let mut query = self.binder.subquery(&create.query)?;
        let written = std::mem::replace(&mut self.binder.rewrite, pinned);
        if source.dialect == Dialect::Postgres {
            fix_literals(&mut query, self.binder.locale.utc)?;
        }
        self.name_columns(&mut query, &create.columns)?;
        let mut view = View {
            sql: written.render(source.until(0, &["as"]) + 1..source.len()),
            columns: query.columns.iter().map(|(name, _)| name.clone()).collect(),
            bases: std::mem::take(&mut self.binder.bases),
            reads: Default::default(),
            keys: std::mem::take(&mut self.binder.grouping_keys),
        };
        for (relation, table, _) in &self.binder.scans {
            let read = self.binder.columns_read.get(relation).copied().unwrap_or_default();
            let columns = table.live_columns().map(|(index, _)| index);
            let columns = columns.filter(|index| read.or(Columns::of([*index])) == read);
            view.reads.extend(columns.map(|index| (table.id, index)));
        }
        if let Some(old) = old {
            let users = self.users_of(|view| view.bases.contains_key(name));
            let is_circular = view.bases.keys().any(|used| used == name || users.contains(used));
            forbid(&[(is_circular, "a view that reads itself")])?;
            let described = |query: &Query| {
                let columns = query.columns.iter();
                Vec::from_iter(columns.map(|(name, ty)| (name.clone(), ty.oid(), ty.modifier())))
            };
            if source.dialect == Dialect::Postgres
                && !described(&query).starts_with(&described(&self.binder.expand(old)?))
            {
                fail!(BAD_TABLE_DEFINITION, "cannot drop, rename or retype columns of a view");
            }
        }
        self.catalog
            .define(name, Body { uses: view.bases.keys().cloned().collect(), ..Body::default() });
        self.catalog.native.insert(name.into(), Outline { is_view: true, ..Outline::default() });
        self.catalog.views.insert(name.into(), Arc::new(view));
        Ok(())
    }

    fn name_columns(&self, query: &mut Query, given: &[ast::ViewColumnDef]) -> Result<()> {
        let dialect = self.binder.source.dialect;
        let is_short = dialect == Dialect::Mysql && (1..query.columns.len()).contains(&given.len());
        if given.len() > query.columns.len() || is_short {
            fail!(SYNTAX, "CREATE VIEW specifies another number of names than it has columns");
        }
        query
            .columns
            .iter_mut()
            .zip(given)
            .for_each(|(own, new)| own.0.clone_from(&new.name.value));
        for (index, (name, _)) in query.columns.iter().enumerate() {
            let is_odd = name.chars().count() > MAX_COLUMN_NAME_CHARS || name.trim() != name;
            forbid(&[(is_odd || name.is_empty(), "a column of a view that needs an alias")])?;
            if query.columns[..index].iter().any(|(other, _)| dialect.same_column(other, name)) {
                fail!(DUPLICATE_COLUMN, "column \"{name}\" specified more than once");
            }
        }
        Ok(())
    }

    pub(in crate::bind) fn drop_views(
        &mut self,
        names: &[&str],
        if_exists: bool,
        cascade: bool,
    ) -> Result<()> {
        self.binder.only_to_translate("a view")?;
        for name in names {
            if !self.catalog.views.contains_key(*name) {
                forbid(&[(self.is_taken(name)?, "DROP VIEW of what is not a view")])?;
                if !if_exists {
                    fail!(UNDEFINED_TABLE, "view \"{name}\" does not exist");
                }
            }
        }
        names.iter().for_each(|name| self.remove_view(name));
        let reads_one = |view: &View| {
            names.iter().any(|name| view.bases.get(*name).is_some_and(|it| it.table.is_none()))
        };
        self.drop_users(reads_one, cascade)
    }

    /// Before a table, or one of its columns, goes.
    pub(super) fn drop_views_on(
        &mut self,
        id: ObjectId,
        column: Option<usize>,
        cascade: bool,
    ) -> Result<()> {
        let uses = |view: &View| match column {
            Some(column) => view.reads.contains(&(id, column)),
            None => view.bases.values().any(|basis| basis.table == Some(id)),
        };
        self.drop_users(uses, cascade)
    }

    /// MySQL keeps such views, and they fail when they are read.
    pub(super) fn drop_users(&mut self, uses: impl Fn(&View) -> bool, cascade: bool) -> Result<()> {
        if self.binder.source.dialect == Dialect::Mysql {
            return Ok(());
        }
        for name in self.users_of(uses) {
            if !cascade {
                fail!(DEPENDENT_OBJECTS, "cannot drop it because view {name} depends on it");
            }
            self.remove_view(&name);
        }
        Ok(())
    }

    /// The views that are like this, and those that read them.
    fn users_of(&self, uses: impl Fn(&View) -> bool) -> Vec<String> {
        let mut found: Vec<String> = Vec::new();
        while let Some((name, _)) = self.catalog.views.iter().find(|(name, view)| {
            let is_indirect = found.iter().any(|user| view.bases.contains_key(user));
            !found.contains(name) && (uses(view) || is_indirect)
        }) {
            found.push(name.clone());
        }
        found
    }

    fn remove_view(&mut self, name: &str) {
        self.catalog.views.remove(name);
        self.catalog.native.remove(name);
    }
}
