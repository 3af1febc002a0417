//! Keys, indexes, checks and foreign keys.

use std::collections::BTreeSet;

use sqlparser::ast::{self, Spanned, TableConstraint};

use super::Ddl;
use super::retype::used_columns;
use crate::bind::{FOREIGN_SYNTAX, forbid, name_parts, public_name, table};
use crate::catalog::{Action, Constraint, ObjectId, Reference, Rule, Table};
use crate::error::unsupported;
use crate::syntax::parse;
use crate::tree::{Edit, Node};
use crate::{Dialect, Result, Type, fail};

impl Ddl<'_, '_> {
    /// In PostgreSQL's order, which decides the names, and lets a table refer to its own key.
    pub(in crate::bind) fn add_constraints(
        &mut self,
        id: ObjectId,
        mut constraints: Vec<TableConstraint>,
    ) -> Result<()> {
        constraints.sort_by_key(|constraint| match constraint {
            TableConstraint::Check(_) => 0,
            TableConstraint::PrimaryKey(_) => 1,
            TableConstraint::Unique(_) => 2,
            _ => 3,
        });
        constraints.iter().try_for_each(|constraint| match constraint {
            TableConstraint::PrimaryKey(key) => {
                self.note_deferral(key.characteristics.as_ref());
                self.add_primary_key(id, key)
            }
            TableConstraint::Unique(key) => {
                self.note_deferral(key.characteristics.as_ref());
                forbid(&[
                    (
                        key.nulls_distinct == ast::NullsDistinctOption::NotDistinct,
                        "NULLS NOT DISTINCT",
                    ),
                    (!key.include.is_empty(), "INCLUDE"),
                    (key.index_name.is_some(), FOREIGN_SYNTAX),
                ])?;
                let columns = key_columns(self.catalog.table(id), &key.columns)?;
                // PostgreSQL merges a key that one statement declares twice.
                if self.creating
                    && self.catalog.table(id).unique_keys().any(|key| key.columns == columns)
                {
                    return forbid(&[(key.name.is_some(), "the same key twice")]);
                }
                self.add(id, name_of(&key.name), columns, Rule::Unique)
            }
            TableConstraint::Check(check) => self.add_check(id, check),
            TableConstraint::ForeignKey(key) => self.add_foreign_key(id, key),
            _ => unsupported!("this kind of constraint"),
        })
    }

    pub(in crate::bind) fn add(
        &mut self,
        id: ObjectId,
        name: Option<&str>,
        columns: Vec<usize>,
        rule: Rule,
    ) -> Result<()> {
        let table = self.catalog.table(id);
        let name = name.map_or_else(
            || self.binder.rules.constraint_name(&self.catalog, table, &columns, &rule),
            Into::into,
        );
        let constraint = Constraint { id: self.catalog.new_id(), name, columns, rule };
        // MySQL has several name spaces, which its own rules look after.
        if self.binder.source.dialect == Dialect::Postgres {
            if constraint.is_index() {
                self.claim(&constraint.name)?;
            }
            if self.catalog.table(id).constraints.iter().any(|own| own.name == constraint.name) {
                fail!(DUPLICATE_OBJECT, "constraint \"{}\" already exists", constraint.name);
            }
        }
        self.catalog.edit(id).constraints.push(constraint.clone());
        self.record(id, Edit::AddConstraint(constraint))
    }

    /// Its statements hold the locks that its check at the commit needs.
    fn note_deferral(&mut self, written: Option<&ast::ConstraintCharacteristics>) {
        if written.is_some_and(|written| {
            written.deferrable == Some(true)
                || written.initially == Some(ast::DeferrableInitial::Deferred)
        }) {
            self.catalog.deferrable = true;
            self.binder.keep_native("a DEFERRABLE constraint, other than a foreign key that is INITIALLY DEFERRED and has no action");
        }
    }

    fn add_primary_key(&mut self, id: ObjectId, key: &ast::PrimaryKeyConstraint) -> Result<()> {
        forbid(&[(!key.include.is_empty(), "INCLUDE")])?;
        let table = self.catalog.table(id);
        if table.primary_key().is_some() {
            fail!(
                BAD_TABLE_DEFINITION,
                "multiple primary keys for table \"{}\" are not allowed",
                table.name
            );
        }
        let columns = key_columns(table, &key.columns)?;
        self.add(id, name_of(&key.name), columns.clone(), Rule::PrimaryKey)?;
        columns.into_iter().try_for_each(|column| self.set_not_null(id, column, true))
    }

    pub(super) fn create_index(&mut self, create: &ast::CreateIndex) -> Result<()> {
        forbid(&[
            (
                create.using.as_ref().is_some_and(|method| *method != ast::IndexType::BTree),
                "an index that is not a B-tree",
            ),
            (create.predicate.is_some() && create.unique, "a partial unique index"),
            (create.nulls_distinct == Some(false), "NULLS NOT DISTINCT"),
            (!create.include.is_empty(), "INCLUDE"),
        ])?;
        let table = table(&self.catalog, public_name(&create.table_name)?)?;
        let (id, mut columns) = (table.id, key_columns(table, &create.columns)?);
        // Other engines index all rows. The index goes with any column that its condition reads.
        let mut used = None;
        if create.predicate.is_some() {
            self.binder.only_to_translate("a partial index")?;
            let source = self.binder.source;
            let sql = source.slice(source.until(0, &["where"]) + 1..source.len());
            let mut condition = self.binder.stored(sql, Some(table), Type::Bool)?;
            used = Some(used_columns(&mut condition));
            condition.walk(&mut |expr| {
                if let Node::Column(_, column) = expr.node
                    && !columns.contains(&column)
                {
                    columns.push(column);
                }
            });
        }
        let name = create.name.as_ref().map(|name| name_parts(name).join("."));
        if create.if_not_exists && self.is_taken(name.as_deref().unwrap_or_default())? {
            return Ok(());
        }
        self.add(id, name.as_deref(), columns, Rule::Index { unique: create.unique })?;
        let table = self.catalog.edit(id);
        table.partial_indexes.extend(table.constraints.last().map(|index| index.id).zip(used));
        Ok(())
    }

    fn add_check(&mut self, id: ObjectId, check: &ast::CheckConstraint) -> Result<()> {
        forbid(&[(check.enforced.is_some(), FOREIGN_SYNTAX)])?;
        let (source, inside) = (self.binder.source, parse::position(check.expr.span())?);
        let Some(keyword) = (0..inside).rfind(|at| source.reads(*at, "check (")) else {
            unsupported!("this CHECK")
        };
        let sql = source.slice(keyword + 2..source.skip(keyword + 1) - 1);
        let mut columns = BTreeSet::new();
        self.binder.stored(sql, Some(self.catalog.table(id)), Type::Bool)?.walk(&mut |expr| {
            if let Node::Column(_, column) = expr.node {
                columns.insert(column);
            }
        });
        self.add(id, name_of(&check.name), columns.into_iter().collect(), Rule::Check(sql.into()))
    }

    fn add_foreign_key(&mut self, id: ObjectId, key: &ast::ForeignKeyConstraint) -> Result<()> {
        // The shepherd can check a key later, but not act on it.
        let has_action = [key.on_delete, key.on_update]
            .iter()
            .any(|action| action.is_some_and(|it| it != ast::ReferentialAction::NoAction));
        let initially = key.characteristics.as_ref().and_then(|written| written.initially);
        let is_deferred = initially == Some(ast::DeferrableInitial::Deferred)
            && !has_action
            && self.binder.locale.translates;
        match is_deferred {
            true => self.catalog.deferrable = true,
            false => self.note_deferral(key.characteristics.as_ref()),
        }
        forbid(&[(
            key.match_kind.is_some_and(|kind| kind != ast::ConstraintReferenceMatchKind::Simple),
            "MATCH FULL",
        )])?;
        let (child, parent) =
            (self.catalog.table(id), table(&self.catalog, public_name(&key.foreign_table)?)?);
        let positions = |table: &Table, names: &[ast::Ident]| {
            table.positions(&Vec::from_iter(names.iter().map(|name| &name.value)))
        };
        let columns = positions(child, &key.columns)?;
        let referred = match &key.referred_columns[..] {
            [] => parent.primary_key().map(|key| key.columns.clone()).unwrap_or_default(),
            names => positions(parent, names)?,
        };
        let covers = |key: &&Constraint| {
            key.columns.len() == referred.len()
                && referred.iter().all(|column| key.columns.contains(column))
        };
        let Some(unique) =
            parent.unique_keys().find(covers).filter(|_| columns.len() == referred.len())
        else {
            fail!(
                BAD_FOREIGN_KEY,
                "there is no unique constraint matching given keys for referenced table \"{}\"",
                parent.name
            );
        };
        forbid(&[(
            child.dialect == Dialect::Mysql && referred != unique.columns,
            "a foreign key that lists a key's columns in another order",
        )])?;
        for (ours, theirs) in columns.iter().zip(&referred) {
            let (ours, theirs) = (child.column(*ours).ty, parent.column(*theirs).ty);
            if !equal_alike(ours, theirs) {
                unsupported!("a foreign key from {ours} to {theirs}");
            }
            // Other engines would not check that the new key fits.
            if key.on_update == Some(ast::ReferentialAction::Cascade) && !theirs.fits(ours) {
                self.binder
                    .keep_native(format_args!("ON UPDATE CASCADE from {theirs} into {ours}"));
            }
        }
        let reference = Reference {
            table: parent.id,
            key: unique.id,
            columns: unique.columns.clone(),
            on_delete: action(key.on_delete)?,
            on_update: action(key.on_update)?,
            is_deferred,
        };
        // It is named after the columns as written, and kept in the order of the key.
        let rule = Rule::ForeignKey(reference);
        let name = name_of(&key.name).map_or_else(
            || self.binder.rules.constraint_name(&self.catalog, child, &columns, &rule),
            Into::into,
        );
        let paired = |target: &usize| {
            referred.iter().position(|column| column == target).map(|index| columns[index])
        };
        let columns = unique.columns.iter().filter_map(paired).collect();
        self.add(id, Some(&name), columns, rule)
    }

    pub(in crate::bind) fn drop_constraint(
        &mut self,
        id: ObjectId,
        constraint: &Constraint,
        cascade: bool,
    ) -> Result<()> {
        self.drop_dependents(id, |reference| reference.key == constraint.id, |_| cascade)?;
        self.drop_users(|view| view.keys.contains(&constraint.id), cascade)?;
        self.catalog.edit(id).partial_indexes.remove(&constraint.id);
        self.catalog.edit(id).constraints.retain(|other| other.id != constraint.id);
        self.record(id, Edit::DropConstraint(constraint.clone()))
    }

    /// Drops the `affected` foreign keys that refer to a table, if their own tables are `allowed`.
    pub(super) fn drop_dependents(
        &mut self,
        id: ObjectId,
        affected: impl Fn(&Reference) -> bool,
        allowed: impl Fn(ObjectId) -> bool,
    ) -> Result<()> {
        let dependents =
            self.catalog.dependents(id).filter(|dependent| affected(dependent.reference));
        for (child, key) in Vec::from_iter(
            dependents.map(|dependent| (dependent.table.id, dependent.constraint.clone())),
        ) {
            if !allowed(child) {
                fail!(
                    DEPENDENT_OBJECTS,
                    "cannot drop it because constraint {} depends on it",
                    key.name
                );
            }
            self.drop_constraint(child, &key, false)?;
        }
        Ok(())
    }
}

fn name_of(name: &Option<ast::Ident>) -> Option<&str> {
    name.as_ref().map(|name| name.value.as_str())
}

pub(in crate::bind) fn key_columns(
    table: &Table,
    columns: &[ast::IndexColumn],
) -> Result<Vec<usize>> {
    let is_for_patterns = |class: &ast::ObjectName| class.to_string().ends_with("_pattern_ops");
    let names = columns.iter().map(|column| match &column.column.expr {
        ast::Expr::Identifier(name)
            if column.operator_class.as_ref().is_none_or(is_for_patterns) =>
        {
            Ok(&name.value)
        }
        _ => unsupported!("an index on an expression, or with an operator class"),
    });
    table.positions(&names.collect::<Result<Vec<&String>>>()?)
}

/// Whether equal values of the two types are stored alike by every engine.
pub(super) fn equal_alike(a: Type, b: Type) -> bool {
    let plain_text = |ty: Type| matches!(ty, Type::Text | Type::Varchar(_));
    (a.base() == b.base() || a.is_integer() && b.is_integer() || plain_text(a) && plain_text(b))
        && a.scale() == b.scale()
}

fn action(written: Option<ast::ReferentialAction>) -> Result<Action> {
    Ok(match written {
        None | Some(ast::ReferentialAction::NoAction | ast::ReferentialAction::Restrict) => {
            Action::Forbid
        }
        Some(ast::ReferentialAction::Cascade) => Action::Cascade,
        Some(ast::ReferentialAction::SetNull) => Action::SetNull,
        Some(ast::ReferentialAction::SetDefault) => unsupported!("a foreign key with SET DEFAULT"),
    })
}
