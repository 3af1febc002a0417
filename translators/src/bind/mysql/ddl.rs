//! MySQL's DDL. Beside other vendors, MariaDB runs it only after they have voted, so what it would
//! refuse has to be noticed here.

use sqlparser::ast::{
    self, AlterTableOperation as Operation, ColumnOption, DataType, ExactNumberInfo,
    TableConstraint,
};

use super::alter::alter_table;
use super::keys::{self, Additions};
use crate::bind::ddl::{Ddl, column_constraints, is_not_null};
use crate::bind::{FOREIGN_SYNTAX, forbid, public_name, table};
use crate::catalog::{ObjectId, Table};
use crate::error::unsupported;
use crate::writers::mariadb;
use crate::{Digits, Result, Type};

/// How text may be declared and still mean `utf8mb4_general_ci`.
const DEFAULT_TEXT: [&str; 2] = ["utf8mb4", "utf8mb4_general_ci"];

pub(super) fn statement(ddl: &mut Ddl, statement: &ast::Statement) -> Result<()> {
    match statement {
        ast::Statement::CreateTable(create) => create_table(ddl, create)?,
        ast::Statement::CreateIndex(create) if create.name.is_some() && !create.if_not_exists => {
            let id = table(&ddl.catalog, public_name(&create.table_name)?)?.id;
            let constraint = index_constraint(create)?;
            alter_table(ddl, id, &[Operation::AddConstraint { constraint, not_valid: false }])?
        }
        ast::Statement::AlterTable(alter)
            if alter.operations.len() == 1 || ddl.binder.locale.translates =>
        {
            alter_table(
                ddl,
                table(&ddl.catalog, public_name(&alter.name)?)?.id,
                &alter.operations,
            )?;
        }
        ast::Statement::CreateView(create) => ddl.create_view(create)?,
        ast::Statement::Drop { object_type: ast::ObjectType::View, if_exists, names, .. } => {
            let names: Vec<&str> = names.iter().map(public_name).collect::<Result<_>>()?;
            ddl.drop_views(&names, *if_exists, false)?
        }
        ast::Statement::RenameTable(renames) if let [rename] = &renames[..] => {
            let table_name = ast::RenameTableNameKind::To(rename.new_name.clone());
            let id = table(&ddl.catalog, public_name(&rename.old_name)?)?.id;
            alter_table(ddl, id, &[Operation::RenameTable { table_name }])?;
        }
        ast::Statement::Drop {
            object_type: ast::ObjectType::Index,
            names,
            table: Some(owner),
            ..
        } => {
            let id = table(&ddl.catalog, public_name(owner)?)?.id;
            alter_table(ddl, id, &[Operation::DropIndex { name: public_name(&names[0])?.into() }])?;
        }
        // InnoDB drops tables one by one, and CASCADE means nothing to it.
        ast::Statement::Drop { object_type: ast::ObjectType::Table, if_exists, names, .. } => {
            names
                .iter()
                .try_for_each(|name| ddl.drop_tables(&[public_name(name)?], *if_exists, false))?;
        }
        _ => unsupported!("this {}", ddl.binder.source.slice(0..2).to_uppercase()),
    }
    for change in &ddl.changes {
        if let Err(limit) = mariadb::check_definition(change) {
            ddl.binder.keep_native(limit.message);
        }
    }
    Ok(())
}

/// CREATE INDEX, as a clause of ALTER TABLE.
fn index_constraint(create: &ast::CreateIndex) -> Result<TableConstraint> {
    let is_btree = create.using.as_ref().is_none_or(|method| *method == ast::IndexType::BTree);
    forbid(&[
        (!is_btree, "an index that is not a B-tree"),
        (create.predicate.is_some() || !create.include.is_empty(), FOREIGN_SYNTAX),
    ])?;
    let name = create.name.as_ref().map(public_name).transpose()?.map(ast::Ident::from);
    let (columns, index_options) = (create.columns.clone(), Vec::new());
    Ok(match create.unique {
        false => ast::IndexConstraint {
            display_as_key: false,
            name,
            index_type: None,
            columns,
            index_options,
        }
        .into(),
        true => ast::UniqueConstraint {
            name,
            index_name: None,
            index_type_display: ast::KeyOrIndexDisplay::None,
            index_type: None,
            columns,
            include: Vec::new(),
            index_options,
            characteristics: None,
            nulls_distinct: ast::NullsDistinctOption::None,
        }
        .into(),
    })
}

fn create_table(ddl: &mut Ddl, create: &ast::CreateTable) -> Result<()> {
    const OPTIONS: [&str; 12] = [
        "engine",
        "innodb",
        "default",
        "charset",
        "character",
        "set",
        "collate",
        "auto_increment",
        "comment",
        "row_format",
        "dynamic",
        "=",
    ];
    let source = ddl.binder.source;
    let is_plain = |at: usize| {
        source.is_any(at, &OPTIONS)
            || source.is_any(at, &DEFAULT_TEXT)
            || source.is_any(at - 1, &["comment", "auto_increment"])
            || source.is_any(at - 2, &["comment", "auto_increment"])
    };
    let has_plain_options = (source.skip(source.until(0, &["("]))..source.len()).all(is_plain);
    forbid(&[(
        !source.reads(0, "create table")
            || create.query.is_some()
            || create.like.is_some()
            || create.columns.is_empty(),
        "this form of CREATE TABLE",
    )])?;
    ddl.creating(public_name(&create.name)?, create.if_not_exists, |ddl, id| {
        let mut additions = Additions::default();
        for definition in &create.columns {
            let (index, own) = add_column(ddl, id, definition, has_plain_options)?;
            ddl.catalog.edit(id).column_mut(index).not_null |= is_not_null(definition);
            additions.of_column(index, own);
        }
        additions.constraints.extend(create.constraints.iter().cloned());
        keys::add(ddl, id, &Table::default(), additions)
    })
}

/// Returns its position, and its constraints, which are not added yet.
pub(super) fn add_column(
    ddl: &mut Ddl,
    id: ObjectId,
    definition: &ast::ColumnDef,
    mut is_plain: bool,
) -> Result<(usize, Vec<TableConstraint>)> {
    let (mut shared, mut draws_keys, mut follows_clock) = (definition.clone(), false, false);
    let is_national =
        super::national::spelled_out(definition).map(|ty| shared.data_type = ty).is_some();
    shared.options.retain(|option| {
        match &option.option {
            ColumnOption::DialectSpecific(words)
                if words[0].to_string().eq_ignore_ascii_case("auto_increment") =>
            {
                draws_keys = true
            }
            ColumnOption::OnUpdate(_) => follows_clock = true,
            ColumnOption::CharacterSet(name) | ColumnOption::Collation(name) => {
                is_plain &= is_national || DEFAULT_TEXT.contains(&&*name.to_string().to_lowercase())
            }
            ColumnOption::Comment(_) => {}
            _ => return true,
        }
        false
    });
    let index = ddl.add_column(id, &shared)?;
    let column = ddl.catalog.edit(id).column_mut(index);
    let has_null_default =
        column.default.as_ref().is_some_and(|default| default.eq_ignore_ascii_case("null"));
    forbid(&[
        (
            draws_keys && (!column.ty.is_integer() || column.default.is_some()),
            "this AUTO_INCREMENT column",
        ),
        (follows_clock && !matches!(column.ty, Type::Timestamp { .. }), "this ON UPDATE"),
        (has_null_default && is_not_null(definition), "DEFAULT NULL on a column that is NOT NULL"),
        (column.name.is_empty() || column.name.chars().count() > 64, "this column name"),
    ])?;
    (column.draws_keys, column.follows_clock, column.not_null) =
        (draws_keys, follows_clock, draws_keys);
    if !is_plain {
        column.ty = if column.ty.is_text() { Type::Other } else { column.ty };
        ddl.binder.keep_native("a table option, or a collation other than utf8mb4_general_ci");
    }
    Ok((index, column_constraints(&shared)?))
}

/// The name of a CHECK that was given none.
pub(super) fn check_name(table: &Table) -> String {
    let is_free = |name: &String| {
        table.constraints.iter().all(|taken| !taken.name.eq_ignore_ascii_case(name))
    };
    (1_u32..).map(|number| format!("CONSTRAINT_{number}")).find(is_free).unwrap_or_default()
}

pub(super) fn column_type(name: &DataType) -> Type {
    let ranged = |bytes: u8, unsigned: bool| Type::Ranged { bytes, unsigned };
    let length = |size: &Option<ast::CharacterLength>, most: u64| match size {
        Some(ast::CharacterLength::IntegerLength { length, unit: None })
            if (1..=most).contains(length) =>
        {
            Some(*length as u32)
        }
        _ => None,
    };
    match name {
        DataType::Bool | DataType::Boolean | DataType::TinyInt(_) => ranged(1, false),
        DataType::SmallInt(_) => Type::Int2,
        DataType::MediumInt(_) => ranged(3, false),
        DataType::Int(_) | DataType::Integer(_) => Type::Int4,
        DataType::BigInt(_) => Type::Int8,
        DataType::TinyIntUnsigned(_) => ranged(1, true),
        DataType::SmallIntUnsigned(_) => ranged(2, true),
        DataType::MediumIntUnsigned(_) => ranged(3, true),
        DataType::IntUnsigned(_) | DataType::IntegerUnsigned(_) => ranged(4, true),
        DataType::BigIntUnsigned(_) => Type::UNSIGNED,
        DataType::Decimal(digits) | DataType::Numeric(digits) | DataType::Dec(digits) => {
            match *digits {
                ExactNumberInfo::None => {
                    Type::Numeric(Digits::Declared { precision: 10, scale: 0 })
                }
                ExactNumberInfo::Precision(precision @ 1..=65) => {
                    Type::Numeric(Digits::Declared { precision: precision as u32, scale: 0 })
                }
                ExactNumberInfo::PrecisionAndScale(precision @ 1..=65, scale @ 0..=30)
                    if scale as u64 <= precision =>
                {
                    Type::Numeric(Digits::Declared {
                        precision: precision as u32,
                        scale: scale as u32,
                    })
                }
                _ => Type::Other,
            }
        }
        DataType::Char(None) => Type::Char(Some(1)),
        DataType::Char(size) | DataType::Character(size) => {
            length(size, 255).map_or(Type::Other, |length| Type::Char(Some(length)))
        }
        DataType::Varchar(size) => {
            length(size, 16_383).map_or(Type::Other, |length| Type::Varchar(Some(length)))
        }
        DataType::TinyText => Type::Clob(0xff),
        DataType::Text => Type::Clob(0xffff),
        DataType::MediumText => Type::Clob(0xff_ffff),
        DataType::LongText => Type::Clob(u32::MAX),
        DataType::Date => Type::Date,
        DataType::Datetime(precision @ (None | Some(0..=6))) => {
            Type::Timestamp { zoned: false, precision: precision.unwrap_or(0) as u8 }
        }
        DataType::Timestamp(precision @ (None | Some(0..=6)), ast::TimezoneInfo::None) => {
            Type::Timestamp { zoned: true, precision: precision.unwrap_or(0) as u8 }
        }
        _ => super::bytes::column_type(name)
            .or(super::floats::column_type(name))
            .or(super::national::column_type(name))
            .unwrap_or(Type::Other),
    }
}
