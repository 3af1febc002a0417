//! MySQL's ALTER TABLE.

use sqlparser::ast::{self, AlterTableOperation as Operation, MySQLColumnPosition as Position};

use super::ddl::{add_column, add_constraints};
use crate::bind::compose::{integer, text};
use crate::bind::ddl::{Ddl, is_not_null};
use crate::bind::forbid;
use crate::catalog::{Column, Constraint, ObjectId, Rule};
use crate::error::unsupported;
use crate::tree::Edit;
use crate::types::Family;
use crate::{Result, fail};

/// MariaDB takes all names to mean the table as it was, and drops before it adds.
pub(super) fn alter_table(ddl: &mut Ddl, id: ObjectId, operations: &[Operation]) -> Result<()> {
    let before = ddl.catalog.table(id).clone();
    let (drops, others): (Vec<&Operation>, Vec<&Operation>) =
        operations.iter().partition(|operation| operation.to_string().starts_with("DROP"));
    for operation in drops.into_iter().chain(others) {
        if let Operation::ModifyColumn { col_name: name, .. }
        | Operation::ChangeColumn { old_name: name, .. }
        | Operation::RenameColumn { old_column_name: name, .. }
        | Operation::AlterColumn { column_name: name, .. } = operation
        {
            let (index, table) = (before.position(&name.value)?, ddl.catalog.table(id));
            let is_untouched = table.columns[index] == before.columns[index];
            forbid(&[(!is_untouched, "two changes to one column in one statement")])?;
        }
        alter(ddl, id, operation)?;
    }
    Ok(())
}

/// FIRST or AFTER.
fn place(ddl: &mut Ddl, id: ObjectId, column: usize, position: Option<&Position>) -> Result<()> {
    let Some(position) = position else { return Ok(()) };
    let table = ddl.catalog.edit(id);
    let mut order =
        Vec::from_iter(table.listed_columns().map(|(at, _)| at).filter(|at| *at != column));
    let at = match position {
        Position::First => Some(0),
        Position::After(name) => {
            let other = table.position(&name.value)?;
            order.iter().position(|index| *index == other).map(|at| at + 1)
        }
    };
    let Some(at) = at else { fail!(UNDEFINED_COLUMN, "a column cannot come after itself") };
    order.insert(at, column);
    table.arrangement = order;
    Ok(())
}

fn alter(ddl: &mut Ddl, id: ObjectId, operation: &Operation) -> Result<()> {
    let table = ddl.catalog.table(id).clone();
    match operation {
        Operation::AddColumn { if_not_exists: false, column_def, column_position, .. } => {
            let (column, constraints) = add_column(ddl, id, column_def, true)?;
            let added: Column = ddl.catalog.table(id).column(column).clone();
            if added.draws_keys {
                ddl.binder.keep_native("adding an AUTO_INCREMENT column");
            }
            // The rows that exist get the type's own default, where NULL will not do.
            let value =
                match (added.ty.family(), is_not_null(column_def) && added.default.is_none()) {
                    (_, false) => ddl.binder.default_of(&added)?,
                    (Family::Number | Family::Float, true) => {
                        ddl.binder.assign(integer(0), added.ty)?
                    }
                    (Family::Text, true) => text(""),
                    _ => unsupported!("adding this column without a default"),
                };
            ddl.record(id, Edit::AddColumn { column, value })?;
            ddl.set_not_null(id, column, is_not_null(column_def))?;
            place(ddl, id, column, column_position.as_ref())?;
            add_constraints(ddl, id, constraints)
        }
        Operation::ModifyColumn { col_name: old @ new, data_type, options, column_position }
        | Operation::ChangeColumn {
            old_name: old,
            new_name: new,
            data_type,
            options,
            column_position,
        } => {
            let options = options
                .iter()
                .map(|option| ast::ColumnOptionDef { name: None, option: option.clone() });
            let definition = ast::ColumnDef {
                name: new.clone(),
                data_type: data_type.clone(),
                options: options.collect(),
            };
            let column = table.position(&old.value)?;
            if table.column(column).name != new.value {
                ddl.rename_column(id, column, &new.value)?;
            }
            modify_column(ddl, id, &definition)?;
            place(ddl, id, column, column_position.as_ref())
        }
        Operation::DropConstraint { if_exists: false, name, .. } => {
            drop_named(ddl, id, &name.value, |key| {
                !matches!(key.rule, Rule::Index { unique: false })
            })
        }
        Operation::AlterColumn { column_name, op: ast::AlterColumnOperation::DropDefault } => {
            let column = table.position(&column_name.value)?;
            ddl.catalog.edit(id).column_mut(column).default = None;
            Ok(())
        }
        Operation::AddConstraint { constraint, .. } => {
            add_constraints(ddl, id, vec![constraint.clone()])
        }
        Operation::DropIndex { name } => drop_named(ddl, id, &name.value, Constraint::is_index),
        Operation::DropPrimaryKey { .. } => drop_named(ddl, id, "PRIMARY", Constraint::is_index),
        Operation::DropForeignKey { name, .. } => {
            drop_named(ddl, id, &name.value, |key| key.reference().is_some())
        }
        // MariaDB takes a column out of an index, where PostgreSQL drops the index.
        Operation::DropColumn { column_names, .. }
            if let Ok(column) = table.position(&column_names[0].value) =>
        {
            let is_entangled = |key: &Constraint| {
                key.columns.contains(&column)
                    && (key.columns.len() > 1 || key.reference().is_some())
            };
            forbid(&[(
                table.constraints.iter().any(is_entangled),
                "dropping a column of a wider key or a foreign key",
            )])?;
            ddl.alter(id, operation)
        }
        Operation::RenameColumn { .. }
        | Operation::RenameTable { .. }
        | Operation::AlterColumn { op: ast::AlterColumnOperation::SetDefault { .. }, .. } => {
            ddl.alter(id, operation)
        }
        _ => unsupported!("this form of ALTER TABLE"),
    }
}

fn modify_column(ddl: &mut Ddl, id: ObjectId, definition: &ast::ColumnDef) -> Result<()> {
    let position = ddl.catalog.table(id).position(&definition.name.value)?;
    let old = ddl.catalog.edit(id).columns[position].take();
    let (_, constraints) = add_column(ddl, id, definition, true)?;
    forbid(&[(!constraints.is_empty(), "MODIFY with a key or a check")])?;
    let table = ddl.catalog.edit(id);
    let (Some(old), Some(Some(new))) = (old, table.columns.pop()) else {
        unreachable!("both have just been there")
    };
    let not_null = new.not_null
        || is_not_null(definition)
        || table.primary_key().is_some_and(|key| key.columns.contains(&position));
    table.columns[position] = Some(Column { ty: old.ty, not_null: old.not_null, ..new.clone() });
    if new.draws_keys && !old.draws_keys {
        ddl.binder.keep_native("making a column AUTO_INCREMENT");
    }
    ddl.retype((id, position), new.ty, None)?;
    ddl.set_not_null(id, position, not_null)
}

pub(super) fn drop_named(
    ddl: &mut Ddl,
    id: ObjectId,
    name: &str,
    is_kind: fn(&Constraint) -> bool,
) -> Result<()> {
    let table = ddl.catalog.table(id).clone();
    let Some(found) = table
        .constraints
        .iter()
        .find(|found| is_kind(found) && found.name.eq_ignore_ascii_case(name))
    else {
        // InnoDB makes an index of its own for a foreign key.
        forbid(&[(
            table.foreign_keys().next().is_some(),
            "dropping an index that the shepherd does not know",
        )])?;
        fail!(UNDEFINED_OBJECT, "Can't DROP `{name}`; check that it exists");
    };
    let first = found.columns[0];
    let is_needed = table.column(first).draws_keys
        || table.foreign_keys().any(|(key, _)| key.columns[0] == first);
    forbid(&[(
        found.is_index() && is_needed,
        "dropping an index that a foreign key or AUTO_INCREMENT may need",
    )])?;
    ddl.drop_constraint(id, found, false)
}
