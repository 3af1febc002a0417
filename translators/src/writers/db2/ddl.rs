//! Db2's DDL. It can be rolled back, but some changes leave a table unwritable until a REORG, which
//! commits. Those are refused, as is whatever Db2 would refuse where the other engines do not.

use super::{Db2, MAX_TEXT_BYTES, Writer, storage, text};
use crate::catalog::{Action, Constraint, Reference, Rule, Table};
use crate::error::unsupported;
use crate::tree::{Change, Edit};
use crate::writers::Vendor;
use crate::writers::schema::name_of;
use crate::{Dialect, Digits, Result, Type};

// Db2's limits with pages of 32 KiB, a little rounded down.
const MAX_NAME_BYTES: usize = 128;
const MAX_COLUMNS: usize = 1000;
const MAX_KEY_COLUMNS: usize = 32;
const MAX_KEY_BYTES: usize = 8000;
/// Less than an extended row may take, so that a row of a load fits in a statement.
const MAX_ROW_BYTES: usize = 400_000;
/// No type but text takes more.
const SHORT_BYTES: usize = 20;

pub(super) fn steps(writer: &mut Writer, change: &Change) -> Result<Vec<String>> {
    let table = &*change.table;
    check_limits(table)?;
    let name = Db2::name(&table.name);
    let is_constrained = |column: Option<usize>| {
        let is_rule = |own: &&Constraint| !matches!(own.rule, Rule::Index { .. });
        let mut rules = table.constraints.iter().filter(is_rule);
        rules.any(|rule| column.map_or(!rule.is_index(), |column| rule.columns.contains(&column)))
    };
    Ok(vec![match &change.edit {
        Edit::CreateTable => {
            let columns = table.live_columns().map(|(index, _)| column_definition(table, index));
            let columns = columns.collect::<Result<Vec<String>>>()?.join(", ");
            // A foreign key may refer to a key of its own table.
            let (keys, rest): (Vec<&Constraint>, Vec<&Constraint>) =
                table.constraints.iter().partition(|constraint| constraint.is_index());
            let constraints = keys.into_iter().chain(rest).map(|own| add(writer, change, own));
            let create = Ok(format!("CREATE TABLE {name} ({columns})"));
            return [create].into_iter().chain(constraints).collect();
        }
        Edit::DropTable => format!("DROP TABLE {name}"),
        Edit::AddColumn { column, .. } => {
            format!("ALTER TABLE {name} ADD COLUMN {}", column_definition(table, *column)?)
        }
        Edit::AddConstraint(constraint) => add(writer, change, constraint)?,
        Edit::DropConstraint(index) if index.is_index() && !is_constraint(table, index) => {
            format!("DROP INDEX {}", name_of(index))
        }
        Edit::DropConstraint(constraint) => {
            format!("ALTER TABLE {name} DROP CONSTRAINT {}", name_of(constraint))
        }
        Edit::RenameTable { from }
            if !is_constrained(None)
                && change.catalog.dependents(table.id).next().is_none()
                && !table.unique_keys().any(|key| has_open_text(table, key)) =>
        {
            format!("RENAME TABLE {} TO {name}", Db2::name(from))
        }
        Edit::RenameColumn { column, from }
            if !is_constrained(Some(*column)) && !table.is_indexed(*column) =>
        {
            let (from, to) = (Db2::name(from), Db2::name(&table.column(*column).name));
            format!("ALTER TABLE {name} RENAME COLUMN {from} TO {to}")
        }
        Edit::RenameTable { .. } | Edit::RenameColumn { .. } => {
            unsupported!("renaming what a constraint refers to")
        }
        Edit::Fill { .. }
        | Edit::DropColumn { .. }
        | Edit::SetNullability { .. }
        | Edit::Retype { .. } => {
            unsupported!("DROP COLUMN or a change of NOT NULL, which takes a REORG")
        }
    }])
}

/// A load's rows are not seen until it runs, and it runs as several statements.
pub(super) fn check_loadable(table: &Table) -> Result<()> {
    if table
        .live_columns()
        .any(|(_, column)| column.ty.is_text() && text::bytes(column.ty).is_none())
    {
        unsupported!(
            "COPY into text that may have more than {MAX_TEXT_BYTES} bytes: declare varchar(n)"
        );
    }
    if table.foreign_keys().any(|(_, reference)| reference.table == table.id) {
        unsupported!("COPY into a table that refers to itself");
    }
    Ok(())
}

fn column_definition(table: &Table, index: usize) -> Result<String> {
    let column = table.column(index);
    if matches!(column.ty, Type::Numeric(Digits::Any | Digits::Scale(_))) {
        unsupported!("a column of type numeric: declare numeric(p, s)");
    }
    let nulls = if column.not_null { " NOT NULL" } else { "" };
    Ok(format!("{} {}{nulls}", Db2::name(&column.name), storage(column.ty)?))
}

/// Whether it has text that may end in spaces, which Db2 would not tell apart.
fn has_open_text(table: &Table, key: &Constraint) -> bool {
    key.columns.iter().any(|column| is_open_text(table.column(*column).ty))
}

fn is_open_text(ty: Type) -> bool {
    ty.is_text() && !matches!(ty, Type::Char(_))
}

/// Only a constraint can be referred to, but it takes neither NULLs nor expressions.
fn is_constraint(table: &Table, key: &Constraint) -> bool {
    key.is_unique()
        && !has_open_text(table, key)
        && key.columns.iter().all(|column| table.column(*column).not_null)
}

fn add(writer: &mut Writer, change: &Change, constraint: &Constraint) -> Result<String> {
    let (table, name) = (&*change.table, name_of(constraint));
    let columns = Writer::column_list(table, &constraint.columns);
    let rule = match &constraint.rule {
        Rule::Check(_) => format!("CHECK ({})", writer.check(change, constraint)?),
        Rule::ForeignKey(reference) => {
            check_foreign_key(change, constraint, reference)?;
            format!(
                "FOREIGN KEY {}",
                Writer::references(&change.catalog, table, constraint, reference)?
            )
        }
        _ if !is_constraint(table, constraint) => return create_index(table, constraint),
        Rule::PrimaryKey => format!("PRIMARY KEY ({columns})"),
        Rule::Unique | Rule::Index { .. } => format!("UNIQUE ({columns})"),
    };
    Ok(format!("ALTER TABLE {} ADD CONSTRAINT {name} {rule}", Db2::name(&table.name)))
}

fn create_index(table: &Table, index: &Constraint) -> Result<String> {
    if !index.is_unique() {
        let (name, columns) = (Db2::name(&table.name), Writer::column_list(table, &index.columns));
        return Ok(format!("CREATE INDEX {} ON {name} ({columns})", name_of(index)));
    }
    let with_length = |sql: String, ty: Type| {
        if is_open_text(ty) { format!("{sql}, LENGTH({sql})") } else { sql }
    };
    let sql = Writer::create_index(table, index, with_length)?;
    // To a unique index, NULL equals NULL. It can only leave out keys that are NULL throughout.
    match index.columns[..] {
        _ if index.columns.iter().all(|column| table.column(*column).not_null) => Ok(sql),
        [_] => Ok(sql + " EXCLUDE NULL KEYS"),
        _ => unsupported!("a unique key of several columns, of which some may be NULL"),
    }
}

fn check_foreign_key(change: &Change, key: &Constraint, reference: &Reference) -> Result<()> {
    let (table, parent) = (&*change.table, change.catalog.table(reference.table));
    let is_target = |own: &Constraint| own.id == reference.key && is_constraint(parent, own);
    if !parent.constraints.iter().any(is_target) || has_open_text(table, key) {
        unsupported!("a foreign key on varchar or text, or to columns that may be NULL");
    }
    let mut pairs = key.columns.iter().zip(&reference.columns);
    if pairs.any(|(ours, theirs)| table.column(*ours).ty != parent.column(*theirs).ty) {
        unsupported!("a foreign key between columns of different types");
    }
    if reference.on_update.changes_rows() {
        unsupported!("ON UPDATE CASCADE or SET NULL");
    }
    // Db2 has rules for cycles of actions, and for several paths to one table.
    let acts = table.foreign_keys().any(|(_, other)| other.on_delete.changes_rows());
    if parent.id > table.id || acts && table.foreign_keys().count() > 1 {
        unsupported!(
            "a foreign key to a later table, or an ON DELETE action beside another foreign key"
        );
    }
    if reference.on_delete == Action::SetNull
        && key.columns.iter().any(|c| table.column(*c).not_null)
    {
        unsupported!("ON DELETE SET NULL for a column that is NOT NULL");
    }
    Ok(())
}

fn check_limits(table: &Table) -> Result<()> {
    let width = |column: usize| match table.column(column).ty {
        ty if ty.is_text() || ty == Type::Uuid => text::bytes(ty).unwrap_or(MAX_TEXT_BYTES) + 8,
        _ => SHORT_BYTES,
    };
    let mut names = table.live_columns().map(|(_, column)| &column.name).chain([&table.name]);
    if let Some(name) = names.find(|name| name.len() > MAX_NAME_BYTES || name.ends_with(' ')) {
        unsupported!("the name \"{name}\"");
    }
    let widths = Vec::from_iter(table.live_columns().map(|(index, _)| width(index)));
    if widths.len() > MAX_COLUMNS || widths.iter().sum::<usize>() > MAX_ROW_BYTES {
        unsupported!("a table that is this wide");
    }
    let indexes = Vec::from_iter(table.constraints.iter().filter(|own| own.is_index()));
    for (position, index) in indexes.iter().enumerate() {
        let columns = &index.columns;
        if columns.len() > MAX_KEY_COLUMNS
            || columns.iter().copied().map(width).sum::<usize>() > MAX_KEY_BYTES
        {
            unsupported!("a key of more than {MAX_KEY_BYTES} bytes: declare varchar(n)");
        }
        let has_text = columns.iter().any(|column| table.column(*column).ty.is_text());
        if table.dialect == Dialect::Mysql && index.is_unique() && has_text {
            unsupported!("a key on text under MySQL's collation");
        }
        // Db2 would only warn, and create nothing.
        let is_twin = |other: &&Constraint| {
            other.columns.len() == columns.len()
                && other.columns.iter().all(|c| columns.contains(c))
                && (other.columns == *columns || other.is_unique() && index.is_unique())
        };
        if indexes[..position].iter().any(is_twin) {
            unsupported!("two keys or indexes on the same columns");
        }
    }
    Ok(())
}
