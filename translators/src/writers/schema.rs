//! The DDL that all engines share. Constraints and indexes are named by their ids, which no
//! rename changes and no application can collide with.

use super::{Construct, Vendor, Writer};
use crate::catalog::{Action, Catalog, Constraint, Reference, Table};
use crate::error::unsupported;
use crate::tree::{Change, Edit, Expr, Orphans};
use crate::{Dialect, Result, Role, Type, code};

pub(super) fn name_of(constraint: &Constraint) -> String {
    format!("hrdb_c{}", constraint.id)
}

/// Other engines ignore case in names, and keep some names for themselves.
pub(super) fn check_names(change: &Change) -> Result<()> {
    let table = &change.table;
    let folded = table.name.to_lowercase();
    if change.catalog.reserves(&table.name) || folded.starts_with("sqlite_") {
        unsupported!("the table name \"{}\", whose prefix is reserved", table.name);
    }
    let renamed_from =
        if let Edit::RenameTable { from } = &change.edit { Some(from) } else { None };
    let others =
        change.catalog.tables().filter(|other| other.id != table.id).map(|other| &other.name);
    if others.chain(renamed_from).any(|other| other.to_lowercase() == folded) {
        unsupported!("two tables whose names differ only in case");
    }
    let mut columns: Vec<String> =
        table.live_columns().map(|(_, column)| column.name.to_lowercase()).collect();
    columns.sort_unstable();
    if columns.windows(2).any(|pair| pair[0] == pair[1]) {
        unsupported!("two columns whose names differ only in case");
    }
    Ok(())
}

impl<V: Vendor> Writer<'_, V> {
    pub(super) fn change(&mut self, change: &Change) -> Result<()> {
        if change.table.constraints.iter().any(Constraint::is_deferred) {
            V::check(Construct::Deferral)?;
        }
        if let Edit::AddConstraint(key) = &change.edit
            && key.is_deferred()
        {
            let orphans = Orphans { table: change.table.clone(), key: key.clone(), among: None };
            self.forbid(&change.catalog, &orphans)?;
        }
        self.bind_table(Change::RELATION, &change.table, "");
        V::change(self, &change.without_deferred_keys())
    }

    pub(super) fn forbid(&mut self, catalog: &Catalog, orphans: &Orphans) -> Result<()> {
        let Orphans { table, key, among } = orphans;
        let Some(reference) = key.reference() else { return Ok(()) };
        self.bind_table(Change::RELATION, table, "c.");
        let rows =
            Self::orphans(catalog, table, key, reference) + &self.clause("AND", among.as_ref())?;
        V::fail_if_any(self, code::FOREIGN_KEY_VIOLATION, &rows)
    }

    /// The condition of one of the table's CHECK constraints.
    pub(super) fn check(&mut self, change: &Change, constraint: &Constraint) -> Result<String> {
        let (_, condition) = change
            .checks
            .iter()
            .find(|(id, _)| *id == constraint.id)
            .expect("a change has all its table's checks");
        self.condition(condition)
    }

    /// For a key or an index. `collated` adds to a column what makes it compare as queries do.
    pub(super) fn create_index(
        table: &Table,
        index: &Constraint,
        collated: impl Fn(String, Type) -> String,
    ) -> Result<String> {
        let part = |column: &usize| {
            let column = table.column(*column);
            let name = V::name(&column.name);
            Ok(collated(
                if table.dialect == Dialect::Mysql && column.ty.is_text() {
                    V::key(&name)?
                } else {
                    name
                },
                column.ty,
            ))
        };
        let columns = index.columns.iter().map(part).collect::<Result<Vec<String>>>()?.join(", ");
        let unique = if index.is_unique() { "UNIQUE " } else { "" };
        Ok(format!(
            "CREATE {unique}INDEX {} ON {} ({columns})",
            name_of(index),
            V::name(&table.name)
        ))
    }

    /// `(columns) REFERENCES …`
    pub(super) fn references(
        catalog: &Catalog,
        table: &Table,
        key: &Constraint,
        reference: &Reference,
    ) -> Result<String> {
        if table.dialect == Dialect::Mysql
            && key.columns.iter().any(|column| table.column(*column).ty.is_text())
        {
            unsupported!("a foreign key on text under MySQL's collation");
        }
        let action = |action: Action| match action {
            Action::Forbid => "NO ACTION",
            Action::Cascade => "CASCADE",
            Action::SetNull => "SET NULL",
        };
        let parent = catalog.table(reference.table);
        Ok(format!(
            "({}) REFERENCES {} ({}) ON DELETE {} ON UPDATE {}",
            Self::column_list(table, &key.columns),
            V::name(&parent.name),
            Self::column_list(parent, &reference.columns),
            action(reference.on_delete),
            action(reference.on_update),
        ))
    }

    /// `FROM … WHERE …` for the rows that violate a foreign key.
    pub(super) fn orphans(
        catalog: &Catalog,
        table: &Table,
        key: &Constraint,
        reference: &Reference,
    ) -> String {
        let parent = catalog.table(reference.table);
        let (mut present, mut equal) = (Vec::new(), Vec::new());
        for (ours, theirs) in key.columns.iter().zip(&reference.columns) {
            let (ours, theirs) =
                (V::name(&table.column(*ours).name), V::name(&parent.column(*theirs).name));
            present.push(format!("c.{ours} IS NOT NULL"));
            equal.push(format!("p.{theirs} = c.{ours}"));
        }
        let (child, parent) = (V::name(&table.name), V::name(&parent.name));
        format!(
            "FROM {child} AS c WHERE {} AND NOT EXISTS (SELECT 1 FROM {parent} AS p WHERE {})",
            present.join(" AND "),
            equal.join(" AND ")
        )
    }

    /// Gives a column its value in the rows that exist.
    pub(super) fn fill(&mut self, table: &Table, column: usize, value: &Expr) -> Result<()> {
        if value.is_null() {
            return Ok(());
        }
        let sql = format!(
            "UPDATE {} SET {} = {}",
            V::name(&table.name),
            V::name(&table.column(column).name),
            self.expr(value)?
        );
        self.step(Role::Aside, &sql)
    }
}
