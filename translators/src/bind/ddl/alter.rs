//! ALTER TABLE.

use sqlparser::ast::{
    self, AlterColumnOperation as ColumnOperation, AlterTableOperation as Operation,
};

use super::retype::{Retyping, reads};
use super::{Ddl, check_new_column, column_constraints, is_not_null};
use crate::bind::{Binder, find_table, forbid, public_name, table};
use crate::catalog::{ObjectId, Rule, Table};
use crate::error::unsupported;
use crate::syntax::{Kind, Rewrite, Source, parse, truncate_name};
use crate::tree::Edit;
use crate::{Dialect, Result, Type, fail};

/// PostgreSQL goes through the operations in this order, however they are written.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Pass {
    Drop,
    Retype,
    AddColumn,
    AddKey,
    Other,
}

fn pass(operation: &Operation) -> Pass {
    use ast::TableConstraint::{PrimaryKey, Unique};
    match operation {
        Operation::DropColumn { .. }
        | Operation::DropConstraint { .. }
        | Operation::AlterColumn {
            op: ColumnOperation::DropDefault | ColumnOperation::DropNotNull,
            ..
        } => Pass::Drop,
        Operation::AlterColumn { op: ColumnOperation::SetDataType { .. }, .. } => Pass::Retype,
        Operation::AddColumn { .. } => Pass::AddColumn,
        Operation::AddConstraint { constraint: PrimaryKey(_) | Unique(_), .. } => Pass::AddKey,
        _ => Pass::Other,
    }
}

impl Ddl<'_, '_> {
    pub(super) fn alter_table(&mut self, alter: &ast::AlterTable) -> Result<()> {
        let name = public_name(&alter.name)?;
        if alter.if_exists && find_table(&self.catalog, name)?.is_none() {
            return Ok(());
        }
        let before = table(&self.catalog, name)?.clone();
        let mut operations = Vec::from_iter(&alter.operations);
        operations.sort_by_key(|operation| pass(operation));
        for group in operations.chunk_by(|a, b| pass(a) == pass(b)) {
            match pass(group[0]) {
                Pass::Retype => self.change_types(&before, group)?,
                _ => group.iter().try_for_each(|operation| self.alter(before.id, operation))?,
            }
        }
        Ok(())
    }

    /// USING sees the table as it was `before` the statement.
    fn change_types(&mut self, before: &Table, operations: &[&Operation]) -> Result<()> {
        let (table, source) = (self.catalog.table(before.id).clone(), self.binder.source);
        let mut all: Vec<Retyping> = Vec::new();
        for operation in operations {
            let Operation::AlterColumn {
                column_name,
                op: ColumnOperation::SetDataType { data_type, using, .. },
            } = operation
            else {
                continue;
            };
            let column = table.position(&column_name.value)?;
            let (ty, old) = (self.binder.rules.column_type(data_type)?, table.column(column));
            let start = source.until(parse::position(column_name.span)?, &["using"]) + 1;
            let using = using.as_ref().filter(|_| self.binder.locale.translates).map(|_| {
                self.binder.stored(
                    source.slice(start..source.until(start, &[","])),
                    Some(before),
                    ty,
                )
            });
            let using = using.transpose()?;
            let mut dropped = before.live_columns().filter(|(at, _)| table.columns[*at].is_none());
            let reads_dropped = dropped.any(|(at, _)| using.iter().any(|value| reads(value, at)));
            forbid(&[
                (old.may_draw() && !old.ty.fits(ty), "this change of a column's type"),
                (all.iter().any(|other| other.column == column), "two types for one column"),
                (reads_dropped, "USING a column that the same statement drops"),
            ])?;
            all.push(Retyping { column, ty, using });
        }
        self.retype(before.id, all)
    }

    pub(in crate::bind) fn alter(&mut self, id: ObjectId, operation: &Operation) -> Result<()> {
        let table = self.catalog.table(id).clone();
        let cascades =
            |behavior: &Option<ast::DropBehavior>| *behavior == Some(ast::DropBehavior::Cascade);
        match operation {
            Operation::AddColumn { if_not_exists: true, column_def, .. }
                if table.position(&column_def.name.value).is_ok() =>
            {
                Ok(())
            }
            Operation::AddColumn { column_def, column_position: None, .. } => {
                let column = self.add_column(id, column_def)?;
                let value = self.binder.default_of(self.catalog.table(id).column(column))?;
                self.record(id, Edit::AddColumn { column, value })?;
                self.set_not_null(id, column, is_not_null(column_def))?;
                self.add_constraints(id, column_constraints(column_def)?)
            }
            Operation::DropColumn { column_names, if_exists, drop_behavior, .. }
                if column_names.len() == 1 =>
            {
                match table.position(&column_names[0].value) {
                    Err(_) if *if_exists => Ok(()),
                    column => self.drop_column(id, column?, cascades(drop_behavior)),
                }
            }
            Operation::AddConstraint { constraint, not_valid: false } => {
                self.add_constraints(id, vec![constraint.clone()])
            }
            Operation::DropConstraint { if_exists, name, drop_behavior } => {
                let mut constraints = table
                    .constraints
                    .iter()
                    .filter(|constraint| !matches!(constraint.rule, Rule::Index { .. }));
                match constraints.find(|constraint| constraint.name == name.value) {
                    Some(constraint) => {
                        self.drop_constraint(id, constraint, cascades(drop_behavior))
                    }
                    None if *if_exists => Ok(()),
                    None => fail!(
                        UNDEFINED_OBJECT,
                        "constraint \"{}\" of relation \"{}\" does not exist",
                        name.value,
                        table.name
                    ),
                }
            }
            Operation::AlterColumn { column_name, op } => {
                let column = table.position(&column_name.value)?;
                let default = match op {
                    ColumnOperation::SetNotNull => return self.set_not_null(id, column, true),
                    ColumnOperation::DropNotNull => return self.set_not_null(id, column, false),
                    ColumnOperation::SetDefault { .. } => {
                        Some(self.default_after(column_name, table.column(column).ty)?)
                    }
                    ColumnOperation::DropDefault => None,
                    ColumnOperation::AddGenerated { .. } => {
                        return self.own_sequence(
                            id,
                            column,
                            Some(parse::position(column_name.span)?),
                        );
                    }
                    _ => unsupported!("this change of a column"),
                };
                // Other engines know no defaults: the shepherd fills them in.
                self.catalog.edit(id).column_mut(column).default = default;
                Ok(())
            }
            Operation::RenameColumn { old_column_name, new_column_name } => self.rename_column(
                id,
                table.position(&old_column_name.value)?,
                &new_column_name.value,
            ),
            Operation::RenameConstraint { old_name, new_name }
                if let Some(key) =
                    table.constraints.iter().find(|key| key.name == old_name.value) =>
            {
                self.rename_constraint(id, key.id, &new_name.value)
            }
            Operation::RenameTable { table_name: ast::RenameTableNameKind::To(name) } => {
                let name = public_name(name)?;
                self.claim(name)?;
                self.catalog.edit(id).name = name.into();
                self.record(id, Edit::RenameTable { from: table.name.clone() })
            }
            other => unsupported!("ALTER TABLE … {}", truncate_name(&other.to_string())),
        }
    }

    pub(super) fn rename_constraint(
        &mut self,
        id: ObjectId,
        key: ObjectId,
        name: &str,
    ) -> Result<()> {
        let table = self.catalog.table(id);
        if table.constraints.iter().any(|other| other.name.eq_ignore_ascii_case(name)) {
            fail!(DUPLICATE_OBJECT, "constraint \"{name}\" already exists");
        }
        if table.dialect == Dialect::Postgres
            && table.constraints.iter().any(|own| own.id == key && own.is_index())
        {
            self.claim(name)?;
        }
        // Other engines know it by its id.
        let constraints = self.catalog.edit(id).constraints.iter_mut();
        constraints.filter(|own| own.id == key).for_each(|own| own.name = name.into());
        Ok(())
    }

    pub(in crate::bind) fn set_not_null(
        &mut self,
        id: ObjectId,
        column: usize,
        not_null: bool,
    ) -> Result<()> {
        let table = self.catalog.edit(id);
        if !not_null
            && table.column(column).not_null
            && table.primary_key().is_some_and(|key| key.columns.contains(&column))
        {
            fail!(
                BAD_TABLE_DEFINITION,
                "column \"{}\" is in a primary key",
                table.column(column).name
            );
        }
        if std::mem::replace(&mut table.column_mut(column).not_null, not_null) == not_null {
            return Ok(());
        }
        self.record(id, Edit::SetNullability { column })
    }

    fn drop_column(&mut self, id: ObjectId, column: usize, cascade: bool) -> Result<()> {
        forbid(&[(self.catalog.table(id).live_columns().count() == 1, "a table without columns")])?;
        self.drop_views_on(id, Some(column), cascade)?;
        while let Some(constraint) = self
            .catalog
            .table(id)
            .constraints
            .iter()
            .rfind(|c| c.columns.contains(&column))
            .cloned()
        {
            self.drop_constraint(id, &constraint, cascade)?;
        }
        let name = self.catalog.table(id).column(column).name.clone();
        self.catalog.edit(id).columns[column] = None;
        self.catalog.sequences.retain(|_, sequence| sequence.owner != Some((id, column)));
        self.record(id, Edit::DropColumn { name })
    }

    pub(in crate::bind) fn rename_column(
        &mut self,
        id: ObjectId,
        column: usize,
        name: &str,
    ) -> Result<()> {
        check_new_column(self.catalog.table(id), name)?;
        let before = self.catalog.table(id).clone();
        let table = self.catalog.edit(id);
        let from = std::mem::replace(&mut table.column_mut(column).name, name.into());
        for constraint in
            table.constraints.iter_mut().filter(|constraint| constraint.columns.contains(&column))
        {
            if let Rule::Check(sql) = &mut constraint.rule {
                let meaning = self.binder.stored(sql, Some(&before), Type::Bool)?;
                *sql = renamed(self.binder, sql, &from, name)?;
                let mut after = (*before).clone();
                after.column_mut(column).name = name.into();
                forbid(&[(
                    self.binder.stored(sql, Some(&after), Type::Bool) != Ok(meaning),
                    "renaming this column of a CHECK",
                )])?;
            }
        }
        self.record(id, Edit::RenameColumn { column, from })
    }
}

fn renamed(binder: &Binder, sql: &str, from: &str, to: &str) -> Result<String> {
    let source = Source::whole(sql, binder.source.dialect)?;
    let mut rewrite = Rewrite::new(&source);
    for (at, name) in source.names() {
        let is_call_or_type = source.is(at + 1, "(")
            || source.kind(at + 1) == Some(Kind::String)
            || source.is(at.wrapping_sub(1), "::");
        if source.dialect.same_column(&name, from) && !is_call_or_type {
            rewrite.replace(at..at + 1, binder.rules.quote(to));
        }
    }
    Ok(rewrite.finish())
}
