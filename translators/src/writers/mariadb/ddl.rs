//! MariaDB's DDL.
//!
//! It commits by itself, so it runs only once the other replicas have decided it, and then must
//! not fail: whatever InnoDB would refuse is refused here. Each step can be run twice.

use super::{MAX_MAGNITUDE, MAX_SCALE, Mariadb};
use crate::catalog::{Action, Column, Constraint, Reference, Rule, Table};
use crate::error::unsupported;
use crate::tree::{Change, Edit};
use crate::writers::Vendor;
use crate::writers::schema::name_of;
use crate::{Dialect, Digits, Extent, Result, Role, Type};

type Writer<'a> = crate::writers::Writer<'a, Mariadb>;

// InnoDB's limits, a little rounded down.
const MAX_KEY_BYTES: u32 = 3072;
const MAX_ROW_BYTES: u32 = 65_000;
const MAX_INLINE_BYTES: u32 = 8000;
const MAX_COLUMNS: usize = 1000;
const MAX_INDEXES: usize = 32;
const MAX_KEY_COLUMNS: usize = 32;
const MAX_FILE_NAME_BYTES: usize = 200;

/// Longer text is LONGTEXT, which only a prefix or a hash of can be indexed.
const MAX_VARCHAR_CHARS: u32 = MAX_KEY_BYTES / 4;

pub(super) fn change(writer: &mut Writer, change: &Change) -> Result<()> {
    let table = &*change.table;
    check_limits(table)?;
    let name = Mariadb::name(&table.name);
    let alterations = match &change.edit {
        Edit::CreateTable => {
            let mut parts: Vec<String> = table
                .live_columns()
                .map(|(_, column)| column_definition(column))
                .collect::<Result<_>>()?;
            for constraint in &table.constraints {
                parts.extend(constraint_definition(writer, change, constraint, "")?);
            }
            let options = "ENGINE = InnoDB ROW_FORMAT = DYNAMIC CHARACTER SET utf8mb4 COLLATE utf8mb4_nopad_bin";
            return writer.step(
                Role::Schema,
                &format!("CREATE TABLE IF NOT EXISTS {name} ({}) {options}", parts.join(", ")),
            );
        }
        Edit::DropTable => {
            return writer.step(Role::Schema, &format!("DROP TABLE IF EXISTS {name}"));
        }
        Edit::RenameTable { from } => {
            return writer.step(
                Role::Schema,
                &format!("RENAME TABLE IF EXISTS {} TO {name}", Mariadb::name(from)),
            );
        }
        Edit::AddColumn { column, value } => {
            let definition = column_definition(table.column(*column))?;
            writer.step(
                Role::Schema,
                &format!("ALTER TABLE {name} ADD COLUMN IF NOT EXISTS {definition}"),
            )?;
            return writer.fill(table, *column, value);
        }
        Edit::Fill { column, value } => return writer.fill(table, *column, value),
        Edit::DropColumn { name } => vec![format!("DROP COLUMN IF EXISTS {}", Mariadb::name(name))],
        Edit::RenameColumn { column, from } => {
            vec![format!(
                "RENAME COLUMN IF EXISTS {} TO {}",
                Mariadb::name(from),
                Mariadb::name(&table.column(*column).name)
            )]
        }
        Edit::SetNullability { column } => {
            let sql = format!(
                "{}ALTER TABLE {name} MODIFY COLUMN {}",
                super::UNCHECKED,
                column_definition(table.column(*column))?
            );
            table
                .foreign_keys()
                .try_for_each(|(key, reference)| check_foreign_key(change, key, reference))?;
            return writer.step(Role::Schema, &sql);
        }
        Edit::Retype { column, value } if value.is_column() => {
            if storage(value.relabelled().ty)? == storage(value.ty)? {
                return Ok(());
            }
            vec![format!("MODIFY COLUMN {}", column_definition(table.column(*column))?)]
        }
        // MariaDB's own conversions are not the client's, so the values go to a new column.
        Edit::Retype { column, value } => {
            let (column, ty) = (table.column(*column), storage(table.column(*column).ty)?.0);
            let own = Mariadb::name(&column.name);
            writer.step(
                Role::Schema,
                &format!(
                    "ALTER TABLE {name} ADD COLUMN IF NOT EXISTS hrdb_new {ty} NULL AFTER {own}"
                ),
            )?;
            let converted = writer.expr(value)?;
            writer.step(Role::Aside, &format!("UPDATE {name} SET hrdb_new = {converted}"))?;
            vec![
                format!("DROP COLUMN IF EXISTS {own}"),
                format!("CHANGE COLUMN IF EXISTS hrdb_new {}", column_definition(column)?),
            ]
        }
        Edit::AddConstraint(constraint) => {
            table
                .foreign_keys()
                .try_for_each(|(key, reference)| check_foreign_key(change, key, reference))?;
            let parts = constraint_definition(writer, change, constraint, " IF NOT EXISTS")?;
            // One statement, so that it fails whole or not at all.
            vec![format!("ADD {}", parts.join(", ADD "))]
        }
        Edit::DropConstraint(constraint) => drops(table, constraint),
    };
    alterations.iter().try_for_each(|alteration| {
        writer.step(Role::Schema, &format!("ALTER TABLE {name} {alteration}"))
    })
}

/// Whether MariaDB is sure to accept the table as a MySQL client has defined it.
pub(crate) fn check_definition(change: &Change) -> Result<()> {
    let table = &*change.table;
    check_limits(table)?;
    let declared = |column: &Column| match column.ty.unrestricted() {
        Type::Varchar(Some(length)) => 4 * length,
        Type::Bytes(Extent::Varying(length)) => length,
        ty => key_bytes(ty).unwrap_or(12),
    };
    if table.live_columns().map(|(_, column)| declared(column) + 2).sum::<u32>() > MAX_ROW_BYTES
        || table.name.chars().count() > 64
    {
        unsupported!("a table that is this wide, or has this long a name");
    }
    if table.constraints.iter().any(|key| key.is_index() && !fits_in_key(table, &key.columns)) {
        unsupported!("a key on a blob, or on text of more than {MAX_VARCHAR_CHARS} characters");
    }
    table.foreign_keys().try_for_each(|(key, reference)| {
        let parent = change.catalog.table(reference.table);
        let types = key
            .columns
            .iter()
            .zip(&reference.columns)
            .map(|(ours, theirs)| (table.column(*ours).ty, parent.column(*theirs).ty));
        if types.into_iter().any(|(ours, theirs)| ours != theirs && !ours.is_text()) {
            unsupported!("a foreign key between columns of different types");
        }
        check_foreign_key(change, key, reference)
    })
}

/// A column's type, and the bytes that it takes in a key. `None` if it cannot be in one.
pub(crate) fn storage(ty: Type) -> Result<(String, Option<u32>)> {
    let (sql, bytes) = match ty {
        Type::Bool => ("BOOLEAN".into(), 1),
        Type::Int2 => ("SMALLINT".into(), 2),
        // InnoDB has no foreign key between integers of different widths.
        Type::Int4 | Type::Int8 | Type::Ranged { .. } => ("BIGINT".into(), 8),
        Type::Numeric(Digits::Declared { precision, scale })
            if scale <= MAX_SCALE && precision - scale <= MAX_MAGNITUDE =>
        {
            (format!("DECIMAL({precision}, {scale})"), precision / 2 + 2)
        }
        Type::Varchar(Some(length)) | Type::Char(Some(length)) if length <= MAX_VARCHAR_CHARS => {
            (format!("VARCHAR({length})"), 4 * length)
        }
        Type::Text | Type::Varchar(_) | Type::Char(_) | Type::Clob(_) => {
            return Ok(("LONGTEXT".into(), None));
        }
        Type::Bytes(Extent::Fixed(length) | Extent::Varying(length)) if length <= MAX_KEY_BYTES => {
            (format!("VARBINARY({length})"), length)
        }
        Type::Bytes(_) => return Ok(("LONGBLOB".into(), None)),
        Type::Float4 | Type::Float8 => ("DOUBLE".into(), 8),
        Type::National { .. } => return storage(ty.unrestricted()),
        Type::Date => ("DATE".into(), 3),
        Type::Timestamp { .. } => ("DATETIME(6)".into(), 8),
        Type::Uuid => ("VARCHAR(36)".into(), 4 * 36),
        Type::Numeric(_) => unsupported!(
            "a column of type {ty}: declare numeric(p, s) with at most {MAX_MAGNITUDE} digits before the point and {MAX_SCALE} after it"
        ),
        Type::Interval | Type::Unknown | Type::Other => unsupported!("a column of type {ty}"),
    };
    Ok((sql, Some(bytes)))
}

fn column_definition(column: &Column) -> Result<String> {
    Ok(format!(
        "{} {} {}",
        Mariadb::name(&column.name),
        storage(column.ty)?.0,
        if column.not_null { "NOT NULL" } else { "NULL" }
    ))
}

fn key_bytes(ty: Type) -> Option<u32> {
    storage(ty).ok()?.1
}

fn fits_in_key(table: &Table, columns: &[usize]) -> bool {
    let bytes: Option<u32> = columns.iter().map(|column| key_bytes(table.column(*column).ty)).sum();
    bytes.is_some_and(|bytes| bytes <= MAX_KEY_BYTES)
}

/// One constraint may take two definitions. `if_new` makes them safe to repeat.
fn constraint_definition(
    writer: &mut Writer,
    change: &Change,
    constraint: &Constraint,
    if_new: &str,
) -> Result<Vec<String>> {
    let (table, name) = (&*change.table, name_of(constraint));
    let columns = Writer::column_list(table, &constraint.columns);
    let lookup = format!("KEY{if_new} {name}_lookup ({})", prefixes(table, &constraint.columns));
    Ok(match &constraint.rule {
        Rule::Check(_) => {
            vec![format!("CONSTRAINT{if_new} {name} CHECK ({})", writer.check(change, constraint)?)]
        }
        // With an index of its own, it holds on to none of the application's.
        Rule::ForeignKey(reference) => {
            check_foreign_key(change, constraint, reference)?;
            vec![
                lookup,
                format!(
                    "CONSTRAINT {name} FOREIGN KEY{if_new} {}",
                    Writer::references(&change.catalog, table, constraint, reference)?
                ),
            ]
        }
        Rule::Index { unique: false } => vec![lookup],
        _ if table.dialect == Dialect::Mysql
            && constraint.columns.iter().any(|column| table.column(*column).ty.is_text()) =>
        {
            unsupported!("a key on text under MySQL's collation")
        }
        _ if !fits_in_key(table, &constraint.columns) => {
            vec![lookup, format!("UNIQUE KEY{if_new} {name} ({columns}) USING HASH")]
        }
        Rule::PrimaryKey => vec![format!("PRIMARY KEY{if_new} ({columns})")],
        Rule::Unique | Rule::Index { unique: true } => {
            vec![format!("UNIQUE KEY{if_new} {name} ({columns})")]
        }
    })
}

fn drops(table: &Table, constraint: &Constraint) -> Vec<String> {
    let name = name_of(constraint);
    let lookup = format!("DROP INDEX IF EXISTS {name}_lookup");
    match constraint.rule {
        Rule::Check(_) => vec![format!("DROP CONSTRAINT IF EXISTS {name}")],
        Rule::ForeignKey(_) => vec![format!("DROP FOREIGN KEY IF EXISTS {name}"), lookup],
        Rule::PrimaryKey if fits_in_key(table, &constraint.columns) => {
            vec!["DROP INDEX IF EXISTS `PRIMARY`".into()]
        }
        _ => vec![format!("DROP INDEX IF EXISTS {name}"), lookup],
    }
}

/// The columns of an index, with text cut short if the whole would not fit.
fn prefixes(table: &Table, columns: &[usize]) -> String {
    let share = MAX_KEY_BYTES / columns.len().max(1) as u32;
    let part = |column: &usize| {
        let column = table.column(*column);
        let whole =
            fits_in_key(table, columns) || key_bytes(column.ty).is_some_and(|bytes| bytes <= share);
        format!(
            "{}{}",
            Mariadb::name(&column.name),
            if whole { String::new() } else { format!("({})", share / 4) }
        )
    };
    Vec::from_iter(columns.iter().map(part)).join(", ")
}

fn check_foreign_key(change: &Change, key: &Constraint, reference: &Reference) -> Result<()> {
    let (table, parent) = (&*change.table, change.catalog.table(reference.table));
    if !fits_in_key(table, &key.columns) || !fits_in_key(parent, &reference.columns) {
        unsupported!(
            "a foreign key on bytea, or on text of more than {MAX_VARCHAR_CHARS} characters: declare varchar(n)"
        );
    }
    // InnoDB forbids such an update instead. A PostgreSQL client's is refused when it comes, and no
    // other key may cascade into these columns.
    let is_child =
        |column: &usize| table.foreign_keys().any(|(own, _)| own.columns.contains(column));
    if table.id == parent.id
        && reference.on_update.changes_rows()
        && (table.dialect == Dialect::Mysql || reference.columns.iter().any(is_child))
    {
        unsupported!("ON UPDATE CASCADE or SET NULL on a table that refers to itself");
    }
    for (ours, theirs) in key.columns.iter().zip(&reference.columns) {
        let (column, target) = (table.column(*ours), parent.column(*theirs));
        let is_text = matches!(column.ty, Type::Varchar(_) | Type::Char(_));
        if !is_text && storage(column.ty)? != storage(target.ty)? {
            unsupported!("a foreign key from {} to {}", column.ty, target.ty);
        }
        let sets_null = [reference.on_delete, reference.on_update].contains(&Action::SetNull);
        if sets_null && column.not_null {
            unsupported!("SET NULL on a column that is NOT NULL");
        }
    }
    Ok(())
}

fn check_limits(table: &Table) -> Result<()> {
    let columns = || table.live_columns().map(|(_, column)| column);
    for name in columns().map(|column| &column.name).chain([&table.name]) {
        if name.ends_with(char::is_whitespace)
            || name.chars().any(|c| c.len_utf8() == 4)
            || name.to_lowercase().starts_with("db_row_")
        {
            unsupported!("the name \"{name}\"");
        }
    }
    let file_name: usize =
        table.name.chars().map(|c| if c.is_ascii_alphanumeric() || c == '_' { 1 } else { 5 }).sum();
    // Text that can be long is kept outside the row's page.
    let row: u32 = columns().map(|column| key_bytes(column.ty).map_or(12, |bytes| bytes + 2)).sum();
    let inline: u32 = columns()
        .map(|column| {
            key_bytes(column.ty).filter(|bytes| *bytes < 256).map_or(42, |bytes| bytes + 1)
        })
        .sum();
    if file_name > MAX_FILE_NAME_BYTES
        || row > MAX_ROW_BYTES
        || inline > MAX_INLINE_BYTES
        || columns().count() > MAX_COLUMNS
    {
        unsupported!("a table that is this wide, or has this long a name");
    }
    if table.constraints.iter().filter(|key| !matches!(key.rule, Rule::Check(_))).count()
        > MAX_INDEXES
        || table.constraints.iter().any(|key| key.is_index() && key.columns.len() > MAX_KEY_COLUMNS)
    {
        unsupported!(
            "more than {MAX_INDEXES} keys and indexes on a table, or {MAX_KEY_COLUMNS} columns in one"
        );
    }
    let rewritten = table.foreign_keys().filter(|(_, reference)| {
        reference.on_update.changes_rows() || reference.on_delete == Action::SetNull
    });
    let checked = |column: &usize| {
        table
            .constraints
            .iter()
            .any(|c| matches!(c.rule, Rule::Check(_)) && c.columns.contains(column))
    };
    if rewritten.flat_map(|(key, _)| &key.columns).any(checked) {
        unsupported!("a CHECK on a column that a foreign key's action changes");
    }
    Ok(())
}
