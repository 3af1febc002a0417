//! DDL, as a sequence of small changes to the catalog that every engine can follow.

mod alter;
mod constraints;
mod names;

use sqlparser::ast::{self, ColumnOption};

use super::{Binder, FOREIGN_SYNTAX, find_table, forbid, public_name, type_names};
use crate::catalog::{Catalog, Column, ObjectId, Rule, Table};
use crate::error::unsupported;
use crate::eval::Evaluator;
use crate::syntax::parse;
use crate::tree::{Change, Edit};
use crate::{Moment, Result, Type, fail};

/// PostgreSQL's own limit, which counts dropped columns too.
const MAX_COLUMNS: usize = 1600;
const SYSTEM_COLUMNS: [&str; 6] = ["ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"];

pub(super) fn bind(
    binder: &mut Binder,
    statement: &ast::Statement,
) -> Result<(Vec<Change>, Catalog)> {
    let mut ddl =
        Ddl { catalog: binder.catalog.clone(), binder, changes: Vec::new(), creating: false };
    match statement {
        ast::Statement::CreateTable(create) => ddl.create_table(create)?,
        ast::Statement::CreateIndex(create) => ddl.create_index(create)?,
        ast::Statement::AlterTable(alter) => ddl.alter_table(alter)?,
        ast::Statement::Drop {
            object_type,
            if_exists,
            names,
            cascade,
            purge: false,
            table: None,
            ..
        } => {
            let names: Vec<&str> = names.iter().map(public_name).collect::<Result<_>>()?;
            match object_type {
                ast::ObjectType::Table => ddl.drop_tables(&names, *if_exists, *cascade)?,
                ast::ObjectType::Index => ddl.drop_indexes(&names, *if_exists, *cascade)?,
                other => unsupported!("DROP {other}"),
            }
        }
        _ => unsupported!("{}", ddl.binder.source.slice(0..2).to_uppercase()),
    }
    Ok((ddl.changes, ddl.catalog))
}

struct Ddl<'b, 'a> {
    binder: &'b mut Binder<'a>,
    catalog: Catalog,
    changes: Vec<Change>,
    /// A new table is one change, however many columns and constraints it has.
    creating: bool,
}

impl Ddl<'_, '_> {
    fn record(&mut self, id: ObjectId, edit: Edit) -> Result<()> {
        if self.creating {
            return Ok(());
        }
        let table = self.catalog.table(id).clone();
        let mut checks = Vec::new();
        for constraint in table.constraints.iter().filter(|_| !matches!(edit, Edit::DropTable)) {
            if let Rule::Check(sql) = &constraint.rule {
                checks.push((constraint.id, self.binder.stored(sql, Some(&table), Type::Bool)?));
            }
        }
        self.changes.push(Change { edit, table, catalog: self.catalog.clone(), checks });
        Ok(())
    }

    /// Whether a table or index has this name.
    fn is_taken(&self, name: &str) -> Result<bool> {
        Ok(find_table(&self.catalog, name)?.is_some() || self.catalog.find_index(name).is_some())
    }

    fn claim(&self, name: &str) -> Result<()> {
        if self.is_taken(name)? {
            fail!(DUPLICATE_TABLE, "relation \"{name}\" already exists");
        }
        Ok(())
    }

    fn create_table(&mut self, create: &ast::CreateTable) -> Result<()> {
        let source = self.binder.source;
        let after_columns = source.skip(source.until(0, &["("]));
        // Storage parameters change no answer, so only PostgreSQL needs them.
        let end = if source.reads(after_columns, "with (") {
            source.skip(after_columns + 1)
        } else {
            after_columns
        };
        forbid(&[
            (!source.reads(0, "create table"), FOREIGN_SYNTAX),
            (create.query.is_some(), "CREATE TABLE … AS"),
            (
                create.like.is_some()
                    || create.columns.iter().any(|column| column.name.value == "like"),
                "CREATE TABLE … LIKE",
            ),
            (
                end < source.len() || create.partition_of.is_some(),
                "inheritance, partitions or a tablespace",
            ),
            (create.columns.is_empty(), "a table without columns"),
        ])?;
        let name = public_name(&create.name)?;
        if create.if_not_exists && self.is_taken(name)? {
            return Ok(());
        }
        self.claim(name)?;
        let id = self.catalog.new_id();
        self.catalog.edit(id).name = name.into();

        self.creating = true;
        let mut constraints = Vec::new();
        for definition in &create.columns {
            let index = self.add_column(id, definition)?;
            self.catalog.edit(id).column_mut(index).not_null = is_not_null(definition);
            constraints.extend(column_constraints(definition)?);
        }
        constraints.extend(create.constraints.iter().cloned());
        self.add_constraints(id, constraints)?;
        self.creating = false;
        self.record(id, Edit::CreateTable)
    }

    /// Leaves out the column's constraints.
    fn add_column(&mut self, id: ObjectId, definition: &ast::ColumnDef) -> Result<usize> {
        let (name, ty) = (&definition.name.value, type_names::resolve(&definition.data_type)?);
        check_new_column(self.catalog.table(id), name)?;
        if matches!(ty, Type::Other | Type::Interval) {
            self.binder.keep_native(format_args!("a column of type {}", definition.data_type));
        }
        let mut column = Column { name: name.clone(), ty, not_null: false, default: None };
        if definition.options.iter().any(|option| matches!(option.option, ColumnOption::Default(_)))
        {
            column.default = Some(self.default_after(&definition.name, ty)?);
        }
        let columns = &mut self.catalog.edit(id).columns;
        columns.push(Some(column));
        Ok(columns.len() - 1)
    }

    /// The text of the default that follows this mention of a column.
    fn default_after(&mut self, column: &ast::Ident, ty: Type) -> Result<String> {
        const ENDS: [&str; 9] = [
            ",",
            "not",
            "null",
            "primary",
            "unique",
            "references",
            "check",
            "constraint",
            "default",
        ];
        let source = self.binder.source;
        let start = source.until(parse::position(column.span)? + 1, &["default"]) + 1;
        let sql = source.slice(start..source.until(source.skip(start), &ENDS));
        let default = self.binder.stored(sql, None, ty)?;
        if default.is_closed() {
            Evaluator { inputs: &[], moment: &Moment::default() }.eval(&default)?;
        }
        Ok(sql.into())
    }

    fn drop_tables(&mut self, names: &[&str], if_exists: bool, cascade: bool) -> Result<()> {
        let mut ids: Vec<ObjectId> = Vec::new();
        for name in names {
            match find_table(&self.catalog, name)? {
                Some(table) if ids.contains(&table.id) => {}
                Some(table) => ids.push(table.id),
                None if if_exists => {}
                None => fail!(UNDEFINED_TABLE, "table \"{name}\" does not exist"),
            }
        }
        for id in &ids {
            self.drop_dependents(*id, |_| true, |child| cascade || ids.contains(&child))?;
        }
        for id in ids {
            self.record(id, Edit::DropTable)?;
            self.catalog.remove(id);
        }
        Ok(())
    }

    fn drop_indexes(&mut self, names: &[&str], if_exists: bool, cascade: bool) -> Result<()> {
        for name in names {
            match self.catalog.find_index(name).map(|(table, index)| (table.id, index.clone())) {
                Some((id, index)) if matches!(index.rule, Rule::Index { .. }) => {
                    self.drop_constraint(id, &index, cascade)?
                }
                Some(_) => fail!(
                    DEPENDENT_OBJECTS,
                    "cannot drop index {name} because a constraint requires it"
                ),
                None if if_exists => {}
                None => fail!(UNDEFINED_OBJECT, "index \"{name}\" does not exist"),
            }
        }
        Ok(())
    }
}

fn check_new_column(table: &Table, name: &str) -> Result<()> {
    if table.position(name).is_ok() || SYSTEM_COLUMNS.contains(&name) {
        fail!(DUPLICATE_COLUMN, "column \"{name}\" of relation \"{}\" already exists", table.name);
    }
    if table.columns.len() >= MAX_COLUMNS {
        fail!(LIMIT_EXCEEDED, "tables can have at most {MAX_COLUMNS} columns");
    }
    Ok(())
}

fn is_not_null(definition: &ast::ColumnDef) -> bool {
    definition.options.iter().any(|option| option.option == ColumnOption::NotNull)
}

/// A column's own constraints, as if they had been written for the table.
fn column_constraints(definition: &ast::ColumnDef) -> Result<Vec<ast::TableConstraint>> {
    let columns = || vec![ast::IndexColumn::from(definition.name.clone())];
    let mut constraints = Vec::new();
    for ast::ColumnOptionDef { name, option } in definition.options.iter().cloned() {
        constraints.push(match option {
            ColumnOption::Null | ColumnOption::NotNull | ColumnOption::Default(_) => continue,
            ColumnOption::PrimaryKey(key) => {
                ast::PrimaryKeyConstraint { name, columns: columns(), ..key }.into()
            }
            ColumnOption::Unique(key) => {
                ast::UniqueConstraint { name, columns: columns(), ..key }.into()
            }
            ColumnOption::ForeignKey(key) => {
                ast::ForeignKeyConstraint { name, columns: vec![definition.name.clone()], ..key }
                    .into()
            }
            ColumnOption::Check(check) => ast::CheckConstraint { name, ..check }.into(),
            other => unsupported!("the column option {other}"),
        });
    }
    Ok(constraints)
}
