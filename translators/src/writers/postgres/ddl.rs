//! PostgreSQL's DDL.

use super::{Writer, storage};
use crate::catalog::{Constraint, Rule, Table};
use crate::error::unsupported;
use crate::syntax::quote_name;
use crate::tree::{Change, Edit};
use crate::writers::schema::name_of;
use crate::{Result, Role, Type};

const MAX_NAME_BYTES: usize = 63;

pub(super) fn change(writer: &mut Writer, change: &Change) -> Result<()> {
    let table = &*change.table;
    let (name, column_name) =
        (quote_name(&table.name), |column: &usize| quote_name(&table.column(*column).name));
    if table
        .live_columns()
        .map(|(_, column)| &column.name)
        .chain([&table.name])
        .any(|name| name.len() > MAX_NAME_BYTES || name.starts_with("pg_"))
    {
        unsupported!("a name of more than {MAX_NAME_BYTES} bytes, or that starts with pg_");
    }
    let alteration = match &change.edit {
        Edit::CreateTable => {
            let columns = Vec::from_iter(
                table.live_columns().map(|(index, _)| column_definition(table, index)),
            );
            writer.step(Role::Aside, &format!("CREATE TABLE {name} ({})", columns.join(", ")))?;
            return table
                .constraints
                .iter()
                .try_for_each(|constraint| add_constraint(writer, change, constraint));
        }
        Edit::DropTable => return writer.step(Role::Aside, &format!("DROP TABLE {name}")),
        Edit::RenameTable { from } => {
            return writer
                .step(Role::Aside, &format!("ALTER TABLE {} RENAME TO {name}", quote_name(from)));
        }
        Edit::AddConstraint(constraint) => return add_constraint(writer, change, constraint),
        Edit::DropConstraint(index) if index.is_index() => {
            return writer.step(Role::Aside, &format!("DROP INDEX {}", name_of(index)));
        }
        Edit::DropConstraint(constraint) => format!("DROP CONSTRAINT {}", name_of(constraint)),
        Edit::AddColumn { column, value } => {
            writer.step(
                Role::Aside,
                &format!("ALTER TABLE {name} ADD {}", column_definition(table, *column)),
            )?;
            return writer.fill(table, *column, value);
        }
        Edit::Fill { column, value } => return writer.fill(table, *column, value),
        Edit::DropColumn { name } => format!("DROP {}", quote_name(name)),
        Edit::RenameColumn { column, from } => {
            format!("RENAME {} TO {}", quote_name(from), column_name(column))
        }
        Edit::Retype { column, value } => {
            let (ty, converted) = (column_type(table.column(*column).ty), writer.expr(value)?);
            format!("ALTER {} TYPE {ty} USING {converted}", column_name(column))
        }
        Edit::SetNullability { column } => {
            format!(
                "ALTER {} {} NOT NULL",
                column_name(column),
                if table.column(*column).not_null { "SET" } else { "DROP" }
            )
        }
    };
    writer.step(Role::Aside, &format!("ALTER TABLE {name} {alteration}"))
}

fn add_constraint(writer: &mut Writer, change: &Change, constraint: &Constraint) -> Result<()> {
    let (table, name) = (&*change.table, name_of(constraint));
    let rule = match &constraint.rule {
        Rule::Check(_) => format!("CHECK ({})", writer.check(change, constraint)?),
        Rule::ForeignKey(reference) => format!(
            "FOREIGN KEY {}",
            Writer::references(&change.catalog, table, constraint, reference)?
        ),
        Rule::PrimaryKey | Rule::Unique | Rule::Index { .. } => {
            let collated = |sql: String, ty: Type| {
                if ty.is_text() { format!("{sql} COLLATE \"C\"") } else { sql }
            };
            return writer.step(Role::Aside, &Writer::create_index(table, constraint, collated)?);
        }
    };
    writer.step(
        Role::Aside,
        &format!("ALTER TABLE {} ADD CONSTRAINT {name} {rule}", quote_name(&table.name)),
    )
}

fn column_definition(table: &Table, index: usize) -> String {
    let column = table.column(index);
    let not_null = if column.not_null { " NOT NULL" } else { "" };
    format!("{} {}{not_null}", quote_name(&column.name), column_type(column.ty))
}

fn column_type(ty: Type) -> String {
    storage(ty) + if ty.is_text() || ty == Type::Uuid { " COLLATE \"C\"" } else { "" }
}
