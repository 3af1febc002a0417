//! SQLite's DDL.
//!
//! Keys are unique indexes, which can come and go. For the other constraints SQLite has no ALTER
//! TABLE, so the rows are checked and the table's stored definition is replaced, as its manual
//! allows for changes that leave the rows as they are.

use std::sync::Arc;

use super::{DECIMAL, Sqlite};
use crate::catalog::{Constraint, Rule, Table};
use crate::error::unsupported;
use crate::syntax::quote_name;
use crate::tree::{Change, Edit};
use crate::writers::schema::name_of;
use crate::writers::{Vendor, quote_text};
use crate::{Result, Role, Type, code};

type Writer<'a> = crate::writers::Writer<'a, Sqlite>;

pub(super) fn change(writer: &mut Writer, change: &Change) -> Result<()> {
    let table = &*change.table;
    let name = quote_name(&table.name);
    let column_name = |column: &usize| quote_name(&table.column(*column).name);
    if table.live_columns().any(|(_, column)| column.name.eq_ignore_ascii_case("_rowid_")) {
        unsupported!("a column named _rowid_");
    }
    let sql = match &change.edit {
        Edit::CreateTable => {
            let definition = definition(writer, change)?;
            writer.step(Role::Aside, &definition)?;
            let mut indexes = table.constraints.iter().filter(|constraint| constraint.is_index());
            return indexes
                .try_for_each(|index| writer.step(Role::Aside, &create_index(table, index)?));
        }
        Edit::DropTable => format!("DROP TABLE {name}"),
        Edit::RenameTable { from } => format!("ALTER TABLE {} RENAME TO {name}", quote_name(from)),
        Edit::AddColumn { column, value } => {
            writer.step(
                Role::Aside,
                &format!("ALTER TABLE {name} ADD COLUMN {}", column_definition(table, *column)),
            )?;
            return writer.fill(table, *column, value);
        }
        Edit::Fill { column, value } => return writer.fill(table, *column, value),
        Edit::DropColumn { name: column } => {
            format!("ALTER TABLE {name} DROP COLUMN {}", quote_name(column))
        }
        Edit::RenameColumn { column, from } => format!(
            "ALTER TABLE {name} RENAME COLUMN {} TO {}",
            quote_name(from),
            column_name(column)
        ),
        Edit::SetNullability { column } => {
            if table.column(*column).not_null {
                Sqlite::fail_if_any(
                    writer,
                    code::NOT_NULL_VIOLATION,
                    &format!("FROM {name} WHERE {} IS NULL", column_name(column)),
                )?;
            }
            return redefine(writer, change);
        }
        Edit::Retype { value, .. } if value.is_column() => return Ok(()),
        // In between, the column has no affinity, and so keeps each value as it is given.
        Edit::Retype { column, value } => {
            let mut untyped = change.without_deferred_keys();
            Arc::make_mut(&mut untyped.table).column_mut(*column).ty = Type::BYTEA;
            redefine(writer, &untyped)?;
            let sql =
                format!("UPDATE {name} SET {} = {}", column_name(column), writer.expr(value)?);
            writer.step(Role::Aside, &sql)?;
            return redefine(writer, change);
        }
        Edit::AddConstraint(index) if index.is_index() => create_index(table, index)?,
        Edit::DropConstraint(index) if index.is_index() => format!("DROP INDEX {}", name_of(index)),
        Edit::AddConstraint(constraint) => {
            let (code, violations) = match constraint.reference() {
                Some(reference) => (
                    code::FOREIGN_KEY_VIOLATION,
                    Writer::orphans(&change.catalog, table, constraint, reference),
                ),
                None => (
                    code::CHECK_VIOLATION,
                    format!("FROM {name} WHERE NOT {}", writer.check(change, constraint)?),
                ),
            };
            Sqlite::fail_if_any(writer, code, &violations)?;
            return redefine(writer, change);
        }
        Edit::DropConstraint(_) => return redefine(writer, change),
    };
    writer.step(Role::Aside, &sql)
}

fn redefine(writer: &mut Writer, change: &Change) -> Result<()> {
    let (definition, name) =
        (quote_text(&definition(writer, change)?), quote_text(&change.table.name));
    [
        // Real DDL tells other connections, and a rollback, to read the schema again.
        "CREATE TABLE hrdb_changed (x)",
        "DROP TABLE hrdb_changed",
        "PRAGMA writable_schema = ON",
        &format!(
            "UPDATE sqlite_schema SET sql = {definition} WHERE type = 'table' AND name = {name}"
        ),
        "PRAGMA writable_schema = RESET",
        "CREATE TABLE hrdb_changed (x)",
        "DROP TABLE hrdb_changed",
    ]
    .iter()
    .try_for_each(|sql| writer.step(Role::Aside, sql))
}

fn definition(writer: &mut Writer, change: &Change) -> Result<String> {
    let table = &*change.table;
    let mut parts: Vec<String> =
        table.live_columns().map(|(index, _)| column_definition(table, index)).collect();
    for constraint in &table.constraints {
        let rule = match &constraint.rule {
            Rule::Check(_) => format!("CHECK ({})", writer.check(change, constraint)?),
            Rule::ForeignKey(reference) => format!(
                "FOREIGN KEY {}",
                Writer::references(&change.catalog, table, constraint, reference)?
            ),
            Rule::PrimaryKey | Rule::Unique | Rule::Index { .. } => continue,
        };
        parts.push(format!("CONSTRAINT {} {rule}", name_of(constraint)));
    }
    Ok(format!("CREATE TABLE {} ({})", quote_name(&table.name), parts.join(", ")))
}

pub(crate) fn storage(ty: Type) -> &'static str {
    match ty {
        ty if ty.is_integer() || ty == Type::Bool => "INTEGER",
        Type::Float4 | Type::Float8 => "REAL",
        Type::Bytes(_) => "BLOB",
        _ => "TEXT",
    }
}

fn column_definition(table: &Table, index: usize) -> String {
    let column = table.column(index);
    let not_null = if column.not_null { " NOT NULL" } else { "" };
    format!("{} {}{not_null}", quote_name(&column.name), storage(column.ty))
}

fn create_index(table: &Table, index: &Constraint) -> Result<String> {
    // Decimals of no fixed scale can be equal without being the same text.
    Writer::create_index(table, index, |sql, ty| {
        if ty == Type::NUMERIC && index.is_unique() {
            format!("{sql} COLLATE {DECIMAL}")
        } else {
            sql
        }
    })
}
