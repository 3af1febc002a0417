//! Where the dialects differ. The binder's own methods follow PostgreSQL, whose meanings the typed
//! tree has; another dialect says how to build its meanings from those.

use std::ops::Range;

use sqlparser::ast::{self, SetExpr};

use super::{Binder, ddl, labels, type_names};
use crate::catalog::{Catalog, Column, Rule, Table};
use crate::syntax::{Source, quote_name};
use crate::tree::{Expr, Func, Query, SetOperator, Statement};
use crate::{Result, Type, Value};

pub(super) trait Rules: Sync {
    /// Binds the statement if it has a form that the parser crate cannot read.
    fn unparsed_statement(&self, _: &mut Binder) -> Result<Option<Statement>> {
        Ok(None)
    }
    fn statement(&self, binder: &mut Binder, statement: &ast::Statement) -> Result<Statement>;
    fn expr(&self, binder: &mut Binder, expr: &ast::Expr) -> Result<Expr>;
    /// A value, where a condition is needed.
    fn truth(&self, binder: &mut Binder, value: Expr) -> Result<Expr>;
    /// What a value is sorted and grouped by.
    fn collated(&self, value: Expr) -> Expr {
        value
    }
    /// Whether its rows can be equal and yet be shown differently.
    fn has_spellings(&self, _: &Query) -> bool {
        false
    }
    /// A value, as it is stored in a column of this type.
    fn assign(&self, binder: &mut Binder, value: Expr, ty: Type) -> Result<Expr>;
    fn compare(&self, binder: &mut Binder, func: Func, operands: Vec<Expr>) -> Result<Expr>;
    /// What a column holds if it has no default, and is given no value.
    fn missing_value(&self, column: &Column) -> Result<Expr>;
    fn compound(
        &self,
        binder: &mut Binder,
        operation: (SetOperator, bool),
        operands: [Query; 2],
    ) -> Result<Query>;
    /// The type that a column of a recursive query has, given its first rows.
    fn recursive_type(&self, anchor: &Query, column: usize) -> Option<Type>;
    /// A value of its later rows, in that type.
    fn recursive_value(&self, binder: &mut Binder, value: Expr, ty: Type) -> Result<Expr>;
    /// Adapts a query whose clauses have all been bound.
    fn finish(&self, binder: &mut Binder, query: &mut Query) -> Result<()>;

    /// The name of a result column that has no alias. `tokens` are its own, if they are known.
    fn label(&self, source: &Source, expr: &ast::Expr, tokens: Option<Range<usize>>) -> String;
    fn quote(&self, name: &str) -> String;
    fn column_type(&self, name: &ast::DataType) -> Result<Type>;
    /// The name of a constraint or index that was given none.
    fn constraint_name(
        &self,
        catalog: &Catalog,
        table: &Table,
        columns: &[usize],
        rule: &Rule,
    ) -> String;
}

pub(super) struct Postgres;

impl Rules for Postgres {
    fn statement(&self, binder: &mut Binder, statement: &ast::Statement) -> Result<Statement> {
        let statement = match statement {
            ast::Statement::Query(query)
                if let SetExpr::Insert(write) | SetExpr::Update(write) | SetExpr::Delete(write) =
                    &*query.body
                    && query.with.is_some()
                    && binder.locale.translates =>
            {
                binder.is_query = false;
                binder.common_tables(query)?;
                return self.statement(binder, write);
            }
            ast::Statement::Query(query) => Statement::Query(binder.subquery(query)?),
            ast::Statement::Insert(insert) => binder.insert(insert)?,
            ast::Statement::Update(update) => Statement::Write(binder.update(update)?),
            ast::Statement::Delete(delete) => Statement::Write(binder.delete(delete)?),
            ast::Statement::Truncate(truncate) => Statement::Truncate(binder.truncate(truncate)?),
            other => ddl::bind(binder, |ddl| ddl.statement(other))?,
        };
        for (name, ty) in statement.columns().unwrap_or_default() {
            if matches!(ty, Type::Interval | Type::Char(None)) {
                binder.keep_native(format_args!("the result \"{name}\", of type {ty}"));
            }
        }
        Ok(statement)
    }

    fn expr(&self, binder: &mut Binder, expr: &ast::Expr) -> Result<Expr> {
        binder.postgres_expr(expr)
    }

    fn truth(&self, binder: &mut Binder, value: Expr) -> Result<Expr> {
        binder.implicit(value, Type::Bool)
    }

    fn assign(&self, binder: &mut Binder, value: Expr, ty: Type) -> Result<Expr> {
        binder.coerce(value, ty, super::coerce::Context::Assignment)
    }

    fn compare(&self, binder: &mut Binder, func: Func, operands: Vec<Expr>) -> Result<Expr> {
        binder.compare(func, operands)
    }

    fn missing_value(&self, column: &Column) -> Result<Expr> {
        Ok(Expr::constant(column.ty, Value::Null))
    }

    fn compound(
        &self,
        binder: &mut Binder,
        operation: (SetOperator, bool),
        operands: [Query; 2],
    ) -> Result<Query> {
        binder.compound(operation, operands)
    }

    fn recursive_type(&self, anchor: &Query, column: usize) -> Option<Type> {
        Some(anchor.columns[column].1)
    }

    fn recursive_value(&self, binder: &mut Binder, value: Expr, ty: Type) -> Result<Expr> {
        let is_open = value.ty == Type::Unknown || value.ty.is_text();
        if !is_open && value.ty.scale() != ty.scale() {
            binder.keep_native("a recursive query whose decimals change their scale");
        }
        binder.widen(value, ty.base())
    }

    fn finish(&self, _: &mut Binder, _: &mut Query) -> Result<()> {
        Ok(())
    }

    fn label(&self, _: &Source, expr: &ast::Expr, _: Option<Range<usize>>) -> String {
        labels::of(expr)
    }

    fn quote(&self, name: &str) -> String {
        quote_name(name)
    }

    fn column_type(&self, name: &ast::DataType) -> Result<Type> {
        type_names::resolve(name)
    }

    fn constraint_name(
        &self,
        catalog: &Catalog,
        table: &Table,
        columns: &[usize],
        rule: &Rule,
    ) -> String {
        ddl::names::choose(catalog, table, columns, rule)
    }
}
