//! DDL, as a sequence of small changes to the catalog that every engine can follow.

mod alter;
mod constraints;
pub(super) mod names;
mod retype;
mod sequences;
mod views;

use sqlparser::ast::{self, ColumnOption};

pub(super) use self::constraints::key_columns;
pub(super) use self::retype::Retyping;
use super::draws::Evaluated;
use super::{Binder, FOREIGN_SYNTAX, find_table, forbid, name_parts, public_name, table};
use crate::catalog::{Catalog, Column, ObjectId, Rule, Table};
use crate::error::unsupported;
use crate::eval::Evaluator;
use crate::syntax::parse;
use crate::tree::{Change, Edit, Statement};
use crate::{Dialect, Moment, Result, Type, fail};

/// PostgreSQL's own limit, which counts dropped columns too.
const MAX_COLUMNS: usize = 1600;
pub(super) const SYSTEM_COLUMNS: [&str; 6] = ["ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"];

pub(super) fn bind(
    binder: &mut Binder,
    statement: impl FnOnce(&mut Ddl) -> Result<()>,
) -> Result<Statement> {
    let mut ddl =
        Ddl { catalog: binder.catalog.clone(), binder, changes: Vec::new(), creating: false };
    statement(&mut ddl)?;
    ddl.binder.next_catalog = Some(ddl.catalog);
    Ok(Statement::Schema(ddl.changes))
}

/// What makes the tables of the binder's catalog in an empty database. Foreign keys come last, since
/// they can form a cycle.
pub(crate) fn recreate(binder: &mut Binder) -> Result<Statement> {
    let catalog = binder.catalog;
    let mut keys =
        Vec::from_iter(catalog.constraints().filter(|(_, key)| key.reference().is_some()));
    keys.sort_by_key(|(_, key)| key.id);
    bind(binder, |ddl| {
        for table in catalog.tables() {
            ddl.catalog.edit(table.id).constraints.retain(|key| key.reference().is_none());
            ddl.record(table.id, Edit::CreateTable)?;
        }
        keys.into_iter().try_for_each(|(table, key)| {
            ddl.catalog.edit(table.id).constraints.push(key.clone());
            ddl.record(table.id, Edit::AddConstraint(key.clone()))
        })
    })
}

pub(super) struct Ddl<'b, 'a> {
    pub(super) binder: &'b mut Binder<'a>,
    pub(super) catalog: Catalog,
    pub(super) changes: Vec<Change>,
    /// A new table is one change, however many columns and constraints it has.
    pub(super) creating: bool,
}

impl Ddl<'_, '_> {
    /// In PostgreSQL's dialect.
    pub(super) fn statement(&mut self, statement: &ast::Statement) -> Result<()> {
        match statement {
            ast::Statement::CreateTable(create) => self.create_table(create),
            ast::Statement::CreateIndex(create) => self.create_index(create),
            ast::Statement::CreateView(create) => self.create_view(create),
            ast::Statement::AlterIndex {
                name,
                operation: ast::AlterIndexOperation::RenameIndex { index_name },
            } if let Some((table, index)) = self.catalog.find_index(public_name(name)?) => {
                self.rename_constraint(table.id, index.id, public_name(index_name)?)
            }
            // Only the client's vendor keeps it.
            ast::Statement::Comment { object_type, object_name, .. } => {
                self.binder.only_to_translate("COMMENT")?;
                match (object_type, &name_parts(object_name)[..]) {
                    (ast::CommentObject::Table, [name] | ["public", name]) => {
                        table(&self.catalog, name).map(drop)
                    }
                    (ast::CommentObject::Column, [name, column] | ["public", name, column]) => {
                        table(&self.catalog, name)?.position(column).map(drop)
                    }
                    _ => unsupported!("a comment on other than a table or a column"),
                }
            }
            ast::Statement::AlterTable(alter) => self.alter_table(alter),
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
                    ast::ObjectType::Table => self.drop_tables(&names, *if_exists, *cascade),
                    ast::ObjectType::Index => self.drop_indexes(&names, *if_exists, *cascade),
                    ast::ObjectType::View => self.drop_views(&names, *if_exists, *cascade),
                    other => unsupported!("DROP {other}"),
                }
            }
            _ => unsupported!("{}", self.binder.source.slice(0..2).to_uppercase()),
        }
    }

    pub(super) fn record(&mut self, id: ObjectId, edit: Edit) -> Result<()> {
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
        Ok(self.catalog.sequences.contains_key(name)
            || self.catalog.views.contains_key(name)
            || find_table(&self.catalog, name)?.is_some()
            || self.catalog.find_index(name).is_some())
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
        self.creating(public_name(&create.name)?, create.if_not_exists, |ddl, id| {
            let mut constraints = Vec::new();
            for definition in &create.columns {
                let index = ddl.add_column(id, definition)?;
                ddl.catalog.edit(id).column_mut(index).not_null |= is_not_null(definition);
                constraints.extend(column_constraints(definition)?);
            }
            constraints.extend(create.constraints.iter().cloned());
            ddl.add_constraints(id, constraints)
        })
    }

    /// Makes a table, which `define` gives its columns and constraints.
    pub(super) fn creating(
        &mut self,
        name: &str,
        if_new: bool,
        define: impl FnOnce(&mut Self, ObjectId) -> Result<()>,
    ) -> Result<()> {
        if if_new && self.is_taken(name)? {
            return Ok(());
        }
        self.claim(name)?;
        let id = self.catalog.new_id();
        let table = self.catalog.edit(id);
        (table.name, table.dialect) = (name.into(), self.binder.source.dialect);
        self.creating = true;
        define(self, id)?;
        self.creating = false;
        self.record(id, Edit::CreateTable)
    }

    /// Leaves out the column's constraints.
    pub(super) fn add_column(
        &mut self,
        id: ObjectId,
        definition: &ast::ColumnDef,
    ) -> Result<usize> {
        let is_postgres = self.binder.source.dialect == Dialect::Postgres;
        let serial =
            sequences::serial_type(&definition.data_type.to_string()).filter(|_| is_postgres);
        let (name, ty) = (
            &definition.name.value,
            serial.map_or_else(|| self.binder.rules.column_type(&definition.data_type), Ok)?,
        );
        check_new_column(self.catalog.table(id), name)?;
        if matches!(ty, Type::Other | Type::Interval) {
            self.binder.keep_native(format_args!("a column of type {}", definition.data_type));
        }
        let mut column = Column {
            name: name.clone(),
            ty,
            not_null: false,
            default: None,
            always_generated: false,
            draws_keys: false,
            follows_clock: false,
        };
        if definition.options.iter().any(|option| matches!(option.option, ColumnOption::Default(_)))
        {
            column.default = Some(self.default_after(&definition.name, ty)?);
        }
        let is_identity = definition.options.iter().any(|option| is_identity(&option.option));
        column.not_null = serial.is_some() || is_identity;
        let (index, draws) = (self.catalog.table(id).columns.len(), column.not_null);
        self.catalog.edit(id).columns.push(Some(column));
        if draws {
            forbid(&[(!self.creating, "adding a column that draws on a sequence")])?;
            self.own_sequence(
                id,
                index,
                is_identity.then(|| parse::position(definition.name.span)).transpose()?,
            )?;
        }
        Ok(index)
    }

    /// The text of the default that follows this mention of a column.
    fn default_after(&mut self, column: &ast::Ident, ty: Type) -> Result<String> {
        const ENDS: [&str; 15] = [
            "on",
            "comment",
            "collate",
            "auto_increment",
            "after",
            "first",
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
        let default =
            self.binder.evaluating(Evaluated::Never, |binder| binder.stored(sql, None, ty))?;
        if default.is_closed() {
            Evaluator { inputs: &[], moment: &Moment::default() }.eval(&default)?;
        }
        Ok(sql.into())
    }

    pub(super) fn drop_tables(
        &mut self,
        names: &[&str],
        if_exists: bool,
        cascade: bool,
    ) -> Result<()> {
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
            self.drop_views_on(*id, None, cascade)?;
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

fn is_identity(option: &ColumnOption) -> bool {
    matches!(option, ColumnOption::Generated { generation_expr: None, .. })
}

pub(super) fn is_not_null(definition: &ast::ColumnDef) -> bool {
    definition.options.iter().any(|option| option.option == ColumnOption::NotNull)
}

/// A column's own constraints, as if they had been written for the table.
pub(super) fn column_constraints(definition: &ast::ColumnDef) -> Result<Vec<ast::TableConstraint>> {
    let columns = || vec![ast::IndexColumn::from(definition.name.clone())];
    let mut constraints = Vec::new();
    for ast::ColumnOptionDef { name, option } in definition.options.iter().cloned() {
        constraints.push(match option {
            ColumnOption::Null | ColumnOption::NotNull | ColumnOption::Default(_) => continue,
            _ if is_identity(&option) => continue,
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
