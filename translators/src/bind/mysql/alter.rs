//! MySQL's ALTER TABLE.
//!
//! Whatever the order of the clauses, MariaDB drops, then changes the columns that are left, all at
//! once and by their old names. New columns, places and keys go by the new names.

use sqlparser::ast::{
    self, AlterColumnOperation as ColumnOperation, AlterTableOperation as Operation,
    MySQLColumnPosition as Position,
};

use super::My;
use super::ddl::add_column;
use super::keys::{self, Additions, Kind};
use crate::bind::compose::{integer, text};
use crate::bind::ddl::{Ddl, Retyping, is_not_null};
use crate::bind::forbid;
use crate::catalog::{Action, Column, Constraint, ObjectId, Table};
use crate::error::unsupported;
use crate::tree::{Change, Edit, Expr, Func, Node};
use crate::types::Family;
use crate::{Result, fail};

/// A clause about a column that exists.
struct Changed<'o> {
    column: usize,
    name: &'o str,
    operation: &'o Operation,
}

pub(super) fn alter_table(ddl: &mut Ddl, id: ObjectId, operations: &[Operation]) -> Result<()> {
    let before = ddl.catalog.table(id).clone();
    let is_hint =
        |it: &&Operation| matches!(it, Operation::Algorithm { .. } | Operation::Lock { .. });
    let mut operations = Vec::from_iter(operations.iter().filter(|it| !is_hint(it)));
    if operations.is_empty() {
        ddl.binder.only_to_translate("ALGORITHM or LOCK")?;
    }
    let is_alone = operations.len() == 1;
    let mut drops = Vec::from_iter(operations.extract_if(.., |it| dropping_rank(it).is_some()));
    drops.sort_by_key(|operation| dropping_rank(operation));
    drops.into_iter().try_for_each(|operation| drop_part(ddl, id, operation))?;

    let (kept, mut additions) = (ddl.catalog.table(id).clone(), Additions::default());
    let changed = changed_columns(&kept, &operations)?;
    rename_columns(ddl, id, &changed)?;
    redefine_columns(ddl, id, &changed, &mut additions)?;
    check_tied_columns(ddl, &kept, is_alone && additions.is_empty())?;

    for operation in operations {
        match operation {
            Operation::AddColumn { if_not_exists: false, column_def, column_position, .. } => {
                let column = append_column(ddl, id, column_def, &mut additions)?;
                place(ddl, id, column, column_position.as_ref())?;
            }
            Operation::ModifyColumn { col_name: name, column_position, .. }
            | Operation::ChangeColumn { new_name: name, column_position, .. } => {
                let column = ddl.catalog.table(id).position(&name.value)?;
                place(ddl, id, column, column_position.as_ref())?;
            }
            Operation::AddConstraint { constraint, .. } => {
                additions.constraints.push(constraint.clone())
            }
            Operation::RenameTable { .. } => {
                let has_keys = before.foreign_keys().next().is_some()
                    || ddl.binder.source.mentions("references");
                forbid(&[(
                    has_keys && !is_alone,
                    "renaming a table that has foreign keys, together with other changes",
                )])?;
                ddl.alter(id, operation)?;
                keys::follow_rename(ddl, id, &before.name)?;
            }
            Operation::RenameColumn { .. } | Operation::AlterColumn { .. } => {}
            _ => unsupported!("this form of ALTER TABLE"),
        }
    }
    keys::add(ddl, id, &before, additions)
}

/// What depends on another part goes before it.
fn dropping_rank(operation: &Operation) -> Option<u8> {
    match operation {
        Operation::DropForeignKey { .. } => Some(0),
        Operation::DropConstraint { if_exists: false, .. } => Some(1),
        Operation::DropIndex { .. } | Operation::DropPrimaryKey { .. } => Some(2),
        Operation::DropColumn { .. } => Some(3),
        _ => None,
    }
}

fn drop_part(ddl: &mut Ddl, id: ObjectId, operation: &Operation) -> Result<()> {
    let (name, kind) = match operation {
        Operation::DropForeignKey { name, .. } => (&*name.value, Kind::ForeignKey),
        Operation::DropConstraint { name, .. } => (&*name.value, Kind::Constraint),
        Operation::DropIndex { name } => (&*name.value, Kind::Index),
        Operation::DropColumn { column_names, if_exists, .. } => {
            let name = &column_names[0].value;
            match ddl.catalog.table(id).position(name) {
                Ok(column) => release_column(ddl, id, column)?,
                Err(_) if *if_exists => {}
                Err(_) => {
                    fail!(UNDEFINED_OBJECT, "Can't DROP COLUMN `{name}`; check that it exists")
                }
            }
            return ddl.alter(id, operation);
        }
        _ => ("PRIMARY", Kind::Index),
    };
    keys::drop_named(ddl, id, name, kind)
}

/// MariaDB takes a column out of an index, where PostgreSQL drops the index.
fn release_column(ddl: &mut Ddl, id: ObjectId, column: usize) -> Result<()> {
    drop_column_check(ddl, id, column)?;
    let table = ddl.catalog.edit(id);
    let is_entangled = |key: &Constraint| {
        key.columns.contains(&column)
            && (key.columns.len() > 1 || key.reference().is_some() || table.is_column_check(key))
    };
    forbid(&[(
        table.constraints.iter().any(is_entangled),
        "dropping a column of a wider key or check, or of a foreign key",
    )])?;
    table.innodb.implied.retain_mut(|index| {
        index.columns.retain(|other| *other != column);
        !index.columns.is_empty()
    });
    Ok(())
}

fn drop_column_check(ddl: &mut Ddl, id: ObjectId, column: usize) -> Result<()> {
    let table = ddl.catalog.edit(id);
    let own = table.innodb.column_checks.remove(&column);
    let check = table.constraints.iter().find(|check| Some(check.id) == own).cloned();
    check.map_or(Ok(()), |check| ddl.drop_constraint(id, &check, false))
}

fn changed_columns<'o>(table: &'o Table, operations: &[&'o Operation]) -> Result<Vec<Changed<'o>>> {
    let mut changed: Vec<Changed> = Vec::new();
    for operation in operations {
        let (old, new) = match operation {
            Operation::ModifyColumn { col_name, .. } => (col_name, Some(col_name)),
            Operation::AlterColumn { column_name, .. } => (column_name, None),
            Operation::ChangeColumn { old_name: old, new_name: new, .. }
            | Operation::RenameColumn { old_column_name: old, new_column_name: new } => {
                (old, Some(new))
            }
            _ => continue,
        };
        let brings_it = |other: &&Operation| match other {
            Operation::AddColumn { column_def: ast::ColumnDef { name, .. }, .. }
            | Operation::ChangeColumn { new_name: name, .. } => {
                !std::ptr::eq(*other, *operation)
                    && table.dialect.same_column(&name.value, &old.value)
            }
            _ => false,
        };
        let column = table.position(&old.value);
        let is_twice = match &column {
            Ok(column) => changed.iter().any(|earlier| earlier.column == *column),
            Err(_) => operations.iter().any(brings_it),
        };
        forbid(&[(is_twice, "two changes to one column in one statement")])?;
        let column = column?;
        let name = &new.map_or(&table.column(column).name, |new| &new.value);
        changed.push(Changed { column, name, operation });
    }
    Ok(changed)
}

fn rename_columns(ddl: &mut Ddl, id: ObjectId, changed: &[Changed]) -> Result<()> {
    let table = ddl.catalog.table(id).clone();
    let renamed = || changed.iter().filter(|it| table.column(it.column).name != it.name);
    // A name that is wanted is given up first.
    for Changed { column, .. } in renamed() {
        if renamed().any(|other| table.position(other.name) == Ok(*column)) {
            ddl.rename_column(id, *column, &format!("hrdb_renamed_{column}"))?;
        }
    }
    for Changed { column, name, .. } in renamed() {
        keys::check_name(name)?;
        ddl.rename_column(id, *column, name)?;
        let table = ddl.catalog.edit(id);
        let own = table.innodb.column_checks.get(column);
        let checks = table.constraints.iter_mut().filter(|check| Some(&check.id) == own);
        checks.for_each(|check| check.name = (*name).into());
    }
    Ok(())
}

fn redefine_columns(
    ddl: &mut Ddl,
    id: ObjectId,
    changed: &[Changed],
    additions: &mut Additions,
) -> Result<()> {
    let (mut retypings, mut nullability) = (Vec::new(), Vec::new());
    for Changed { column, operation, .. } in changed {
        match operation {
            Operation::ModifyColumn { col_name: name, data_type, options, .. }
            | Operation::ChangeColumn { new_name: name, data_type, options, .. } => {
                let options = options
                    .iter()
                    .map(|option| ast::ColumnOptionDef { name: None, option: option.clone() });
                let (name, data_type) = (name.clone(), data_type.clone());
                let definition = ast::ColumnDef { name, data_type, options: options.collect() };
                let (retyping, not_null) = redefine(ddl, (id, *column), &definition, additions)?;
                retypings.push(retyping);
                nullability.push((*column, not_null));
            }
            Operation::AlterColumn { op: ColumnOperation::DropDefault, .. } => {
                ddl.catalog.edit(id).column_mut(*column).default = None
            }
            Operation::AlterColumn { op: ColumnOperation::SetDefault { .. }, .. } => {
                ddl.alter(id, operation)?
            }
            Operation::AlterColumn { .. } => unsupported!("this form of ALTER TABLE"),
            _ => {}
        }
    }
    ddl.retype(id, retypings)?;
    for (column, not_null) in nullability {
        let Column { ty, not_null: was_not_null, .. } = *ddl.catalog.table(id).column(column);
        // In a TIMESTAMP, the time takes the place of NULL.
        if ty.is_zoned() && not_null && !was_not_null {
            let now = My(ddl.binder).now(6);
            let own = Expr::new(ty, Node::Column(Change::RELATION, column));
            let value = Expr::call(ty, Func::Coalesce, [own, ddl.binder.assign(now, ty)?]);
            ddl.record(id, Edit::Fill { column, value })?;
        }
        ddl.set_not_null(id, column, not_null)?;
    }
    Ok(())
}

/// Takes over all of a definition but its type and whether it is NOT NULL, which it returns.
fn redefine(
    ddl: &mut Ddl,
    (id, column): (ObjectId, usize),
    definition: &ast::ColumnDef,
    additions: &mut Additions,
) -> Result<(Retyping, bool)> {
    drop_column_check(ddl, id, column)?;
    let old = ddl.catalog.edit(id).columns[column].take();
    let (_, constraints) = add_column(ddl, id, definition, true)?;
    let is_reference = |key| matches!(key, &ast::TableConstraint::ForeignKey(_));
    forbid(&[(constraints.iter().any(is_reference), "MODIFY with REFERENCES")])?;
    additions.of_column(column, constraints);
    let table = ddl.catalog.edit(id);
    let (Some(old), Some(Some(new))) = (old, table.columns.pop()) else {
        unreachable!("both have just been there")
    };
    let not_null = new.not_null
        || is_not_null(definition)
        || table.primary_key().is_some_and(|key| key.columns.contains(&column));
    table.columns[column] = Some(Column { ty: old.ty, not_null: old.not_null, ..new.clone() });
    if new.draws_keys && !old.draws_keys {
        ddl.binder.keep_native("making a column AUTO_INCREMENT");
    }
    Ok((Retyping { column, ty: new.ty, using: None }, not_null))
}

/// InnoDB changes a column of a foreign key only in place, which another clause may rule out.
fn check_tied_columns(ddl: &Ddl, before: &Table, is_alone: bool) -> Result<()> {
    let after = ddl.catalog.table(before.id);
    let own = after.foreign_keys().map(|(key, reference)| (&key.columns, reference));
    let referred =
        ddl.catalog.dependents(before.id).map(|it| (&it.reference.columns, it.reference));
    for (columns, reference) in own.chain(referred) {
        for (old, new) in columns.iter().map(|at| (before.column(*at), after.column(*at))) {
            let (is_renamed, changes_null) = (old.name != new.name, old.not_null != new.not_null);
            let changes_count = old.draws_keys != new.draws_keys;
            forbid(&[
                (
                    (is_renamed || changes_null) && (!is_alone || changes_count),
                    "a change to a foreign key's column, together with other changes",
                ),
                (
                    changes_null && reference.on_update == Action::Cascade,
                    "a change to NOT NULL under ON UPDATE CASCADE",
                ),
            ])?;
        }
    }
    Ok(())
}

fn append_column(
    ddl: &mut Ddl,
    id: ObjectId,
    definition: &ast::ColumnDef,
    additions: &mut Additions,
) -> Result<usize> {
    let (column, constraints) = add_column(ddl, id, definition, true)?;
    let added: Column = ddl.catalog.table(id).column(column).clone();
    if added.draws_keys {
        ddl.binder.keep_native("adding an AUTO_INCREMENT column");
    }
    // The rows that exist get the type's own default, where NULL will not do.
    let is_key = constraints.iter().any(|key| matches!(key, ast::TableConstraint::PrimaryKey(_)));
    let not_null = is_not_null(definition) || is_key;
    let value = match (added.ty.family(), not_null && added.default.is_none()) {
        (_, false) => ddl.binder.default_of(&added)?,
        (Family::Number | Family::Float, true) => ddl.binder.assign(integer(0), added.ty)?,
        (Family::Text, true) => text(""),
        _ => unsupported!("adding this column without a default"),
    };
    ddl.record(id, Edit::AddColumn { column, value })?;
    ddl.set_not_null(id, column, not_null)?;
    additions.of_column(column, constraints);
    Ok(column)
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
