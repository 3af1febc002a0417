//! MariaDB's meaning for a statement, under its default `sql_mode` and `utf8mb4_general_ci`.
//!
//! Truths are integers, text compares by its collation key, NULL sorts first, decimals have a
//! fixed scale, and integers are computed in 64 bits. Where MariaDB would convert a value in one
//! of its lenient ways, the statement is left to MariaDB.

mod alter;
mod arithmetic;
mod bytes;
mod casts;
mod clauses;
mod convert;
mod ddl;
mod expr;
mod floats;
mod functions;
mod keys;
mod national;
mod query;
mod quotients;
mod references;
mod texts;
mod times;
mod upsert;
mod write;

use std::ops::Range;

use sqlparser::ast;

use super::rules::Rules;
use super::{Binder, forbid};
use crate::catalog::{Catalog, Column, Rule, Table};
use crate::native::mysql::follow_counters;
use crate::syntax::{Source, mysql};
use crate::tree::{Body, Expr, Func, Node, Query, SetOperator, Statement};
use crate::{Digits, Result, SqlError, Type, Value, code};

pub(super) struct Mysql;

/// The binder, with MySQL's rules as its methods.
struct My<'b, 'a>(&'b mut Binder<'a>);

impl Rules for Mysql {
    fn unparsed_statement(&self, binder: &mut Binder) -> Result<Option<Statement>> {
        clauses::bind(binder)
    }

    fn statement(&self, binder: &mut Binder, statement: &ast::Statement) -> Result<Statement> {
        let source = binder.source;
        forbid(&[(
            source
                .find("nulls first")
                .or(source.find("nulls last"))
                .or(source.find("full join"))
                .is_some(),
            super::FOREIGN_SYNTAX,
        )])?;
        let mut statement = match statement {
            ast::Statement::Query(query) => Statement::Query(binder.subquery(query)?),
            ast::Statement::Insert(insert) => My(binder).insert(insert)?,
            ast::Statement::Update(update) => My(binder).update(update)?,
            ast::Statement::Delete(delete) => My(binder).delete(delete)?,
            ast::Statement::Truncate(truncate) => {
                binder.next_catalog = Some(binder.catalog.clone());
                Statement::Truncate(binder.truncate(truncate)?)
            }
            other => super::ddl::bind(binder, |ddl| ddl::statement(ddl, other))?,
        };
        if let Some(after) = &mut binder.next_catalog {
            follow_counters(source, binder.catalog, after);
        }
        // Replicas could each store another of the texts that compare equal.
        if binder.folds_text && !binder.is_query && binder.staging.is_none() {
            binder.keep_native("a write that picks among texts that compare equal");
        }
        My(binder).check_quotients(&mut statement);
        national::check_statement(&mut statement);
        Ok(statement)
    }

    fn expr(&self, binder: &mut Binder, expr: &ast::Expr) -> Result<Expr> {
        My(binder).expr(expr)
    }

    fn truth(&self, binder: &mut Binder, value: Expr) -> Result<Expr> {
        My(binder).truth(value)
    }

    fn collated(&self, value: Expr) -> Expr {
        convert::collated(value)
    }

    fn has_spellings(&self, query: &Query) -> bool {
        query.columns.iter().any(|(_, ty)| ty.is_text())
    }

    fn compound(
        &self,
        binder: &mut Binder,
        operation: (SetOperator, bool),
        operands: [Query; 2],
    ) -> Result<Query> {
        My(binder).compound(operation, operands)
    }

    /// Later rows have to fit the type of the first, which the binder does not always know exactly.
    fn recursive_type(&self, anchor: &Query, column: usize) -> Option<Type> {
        let Body::Select(select) = &anchor.body else { return None };
        let item = &select.items[column];
        let is_exact = match &item.node {
            Node::Column(..) | Node::Const(_) => item.ty == Type::Int4 || item.is_column(),
            _ => matches!(
                item.ty,
                Type::Varchar(Some(_)) | Type::Date | Type::Numeric(Digits::Declared { .. })
            ),
        };
        is_exact.then_some(item.ty)
    }

    fn recursive_value(&self, binder: &mut Binder, value: Expr, ty: Type) -> Result<Expr> {
        My(binder).assign(value, ty)
    }

    fn assign(&self, binder: &mut Binder, value: Expr, ty: Type) -> Result<Expr> {
        My(binder).assign(value, ty)
    }

    fn compare(&self, binder: &mut Binder, func: Func, operands: Vec<Expr>) -> Result<Expr> {
        My(binder).compare(func, operands)
    }

    fn missing_value(&self, column: &Column) -> Result<Expr> {
        if column.not_null && !column.draws_keys {
            let message = format!("Field '{}' doesn't have a default value", column.name);
            return Err(SqlError::new(code::NOT_NULL_VIOLATION, message).numbered(1364, "HY000"));
        }
        Ok(Expr::constant(column.ty, Value::Null))
    }

    fn finish(&self, binder: &mut Binder, query: &mut Query) -> Result<()> {
        My(binder).finish(query)
    }

    fn label(&self, source: &Source, expr: &ast::Expr, tokens: Option<Range<usize>>) -> String {
        match expr {
            ast::Expr::Identifier(name) => name.value.clone(),
            ast::Expr::CompoundIdentifier(parts) => {
                parts.last().map(|name| name.value.clone()).unwrap_or_default()
            }
            ast::Expr::Value(ast::ValueWithSpan {
                value: ast::Value::SingleQuotedString(text),
                ..
            }) => text.trim_start().into(),
            ast::Expr::Nested(inner)
                if matches!(
                    **inner,
                    ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_)
                ) =>
            {
                self.label(source, inner, None)
            }
            _ => source.slice(tokens.unwrap_or_default()).into(),
        }
    }

    fn quote(&self, name: &str) -> String {
        mysql::quote_name(name)
    }

    fn column_type(&self, name: &ast::DataType) -> Result<Type> {
        Ok(ddl::column_type(name))
    }

    fn constraint_name(&self, _: &Catalog, table: &Table, _: &[usize], _: &Rule) -> String {
        // Keys and indexes have been named by now.
        ddl::check_name(table)
    }
}
