//! SQLite.
//!
//! Integers and booleans are stored as INTEGER, floats as REAL, binary strings as BLOB, and all
//! else as TEXT: decimals with their scale, times in UTC at a fixed width.
//!
//! SQLite does the joins, logic and comparisons. For arithmetic and
//! functions, which it would do in floats or without checks, it calls the shepherd's evaluator.
//! The driver registers the functions and the collation that are named here.

mod ddl;

pub(crate) use self::ddl::storage;
use std::sync::Arc;

use super::query::Use;
use super::{Construct, Vendor, Writer, alias, ansi_sort_key, quote_bytes, quote_text};
use crate::catalog::Table;
use crate::error::unsupported;
use crate::eval::Signature;
use crate::syntax::quote_name;
use crate::tree::{Aggregate, Body, Change, Expr, Func, Node, Operation, Query, SortKey, Write};
use crate::{Result, Role, SqlError, Type, Value, code};

/// `(signature, operands…)`: see [`Signature`].
pub const APPLY: &str = "hrdb_apply";
/// `(text)`: its key under MySQL's collation.
pub const KEY: &str = "hrdb_key";
/// `(text)`: the nearest double, which SQLite does not promise to make of a literal.
pub const DOUBLE: &str = "hrdb_double";
/// `(sqlstate)`: fails the statement.
pub const RAISE: &str = "hrdb_raise";
/// An aggregate: the exact sum of decimals or integers, as text.
pub const SUM: &str = "hrdb_sum";
/// An aggregate: the value of the one row, and an error if there are more.
pub const SINGLE: &str = "hrdb_single";
/// Orders decimals. SQLite's own shell has a collation of this name and meaning.
pub const DECIMAL: &str = "decimal";

/// A value as SQL.
pub fn literal(value: &Value) -> String {
    match value {
        Value::Null => "NULL".into(),
        Value::Bool(_) | Value::Int(_) => value.stored_text(),
        Value::Bytes(bytes) => quote_bytes(bytes),
        Value::Float(number) => format!("{DOUBLE}('{number:e}')"),
        _ => quote_text(&value.stored_text()),
    }
}

pub(crate) struct Sqlite;

impl Vendor for Sqlite {
    const CORRELATES_DERIVED_TABLES: bool = true;
    const CORRELATES_KEYS: bool = false;

    /// Without an OFFSET it would merge a derived table into its query, and compute what can fail
    /// for rows that the LIMIT drops.
    fn limit(writer: &mut Writer<Self>, query: &Query) -> Result<String> {
        let mut count = |it: &Option<Expr>| it.as_ref().map(|it| writer.expr(it)).transpose();
        let limit = count(&query.limit)?.unwrap_or_else(|| i64::MAX.to_string());
        Ok(format!(" LIMIT {limit} OFFSET {}", count(&query.offset)?.as_deref().unwrap_or("0")))
    }

    fn name(name: &str) -> String {
        quote_name(name)
    }

    fn literal(value: &Value) -> Result<String> {
        Ok(literal(value))
    }

    fn typed(sql: String, _: Type) -> String {
        sql
    }

    /// A collation reaches up through functions, so computed text has to state its own.
    fn comparable(sql: String, expr: &Expr) -> String {
        match expr.ty {
            Type::Numeric(_) => format!("({sql} COLLATE {DECIMAL})"),
            ty if ty == Type::Bool || ty.is_integer() => sql,
            _ if matches!(
                expr.relabelled().node,
                Node::Column(..) | Node::Slot(_) | Node::Const(_)
            ) =>
            {
                sql
            }
            _ => format!("({sql} COLLATE BINARY)"),
        }
    }

    fn call(writer: &mut Writer<Self>, func: Func, operands: &[Expr], ty: Type) -> Result<String> {
        Ok(match (func, operands) {
            (Func::NotDistinct, [left, right]) => {
                format!("({} IS {})", writer.comparable(left)?, writer.comparable(right)?)
            }
            (Func::Concat, _) => format!("({})", writer.each(operands)?.join(" || ")),
            (Func::Length | Func::Bytes, [text]) if func == Func::Length || text.ty.is_bytes() => {
                format!("length({})", writer.expr(text)?)
            }
            (Func::Cast { .. }, [number])
                if number.ty.is_integer() && ty == Type::numeric(Some(0)) =>
            {
                format!("CAST({} AS TEXT)", writer.expr(number)?)
            }
            _ => {
                let signature =
                    Signature(func, operands.iter().map(|operand| operand.ty).collect(), ty);
                let signature = serde_json::to_string(&signature)
                    .map_err(|error| SqlError::new(code::INTERNAL, error.to_string()))?;
                format!(
                    "{APPLY}({}, {})",
                    quote_text(&signature),
                    writer.each(operands)?.join(", ")
                )
            }
        })
    }

    fn aggregate(func: Aggregate, rest: &str, ty: Type) -> String {
        format!(
            "{}{rest}",
            if func == Aggregate::Sum && !ty.is_integer() { SUM } else { func.name() }
        )
    }

    fn join(text: &str, distinct: bool, separator: &str, order: &str) -> Result<String> {
        Ok(match (distinct, separator) {
            (false, _) => format!("group_concat({text}, {}{order})", quote_text(separator)),
            (true, ",") => format!("group_concat(DISTINCT {text}{order})"),
            _ => unsupported!("joining distinct texts with other than a comma"),
        })
    }

    fn widest(sql: String, _: Type) -> Result<String> {
        Ok(sql)
    }

    fn fail_if_any(writer: &mut Writer<Self>, code: &str, rows: &str) -> Result<()> {
        writer.step(Role::Aside, &format!("SELECT {RAISE}('{code}') {rows} LIMIT 1"))
    }

    fn key(sql: &str) -> Result<String> {
        Ok(format!("{KEY}({sql})"))
    }

    /// SQLite takes the first of several rows, where PostgreSQL fails.
    fn scalar(writer: &mut Writer<Self>, query: &Query) -> Result<String> {
        let sql = writer.query(query, Use::Result)?;
        let one_group = matches!(&query.body, Body::Select(select) if select.groups.as_ref().is_some_and(Vec::is_empty));
        let first_only =
            query.limit.as_ref().is_some_and(|limit| limit.node == Node::Const(Value::Int(1)));
        Ok(if one_group || first_only {
            format!("({sql})")
        } else {
            format!("(SELECT {SINGLE}(c0) FROM ({sql}))")
        })
    }

    fn set_operand(sql: String) -> String {
        format!("SELECT * FROM ({sql})")
    }

    fn sort_key(key: &SortKey, sql: String, _: impl FnOnce() -> Result<String>) -> Result<String> {
        Ok(ansi_sort_key(key, &sql))
    }

    fn check(construct: Construct) -> Result<()> {
        match construct {
            Construct::FullJoin | Construct::Window | Construct::Deferral => Ok(()),
            Construct::Multiset => unsupported!("INTERSECT ALL or EXCEPT ALL"),
        }
    }

    fn write(writer: &mut Writer<Self>, write: &Write) -> Result<()> {
        let sql = match &write.operation {
            Operation::Load => {
                return writer.step(
                    Role::Load,
                    &format!("{} VALUES", Writer::<Self>::insert_into(&write.table)),
                );
            }
            Operation::Insert(source) => writer.insert(&write.table, source)?,
            Operation::Update(assignments)
                if !write.single_row
                    && assignments.iter().any(|(_, value)| value.has_subquery()) =>
            {
                update_from_old_rows(writer, write, assignments)?
            }
            Operation::Update(assignments) => writer.update(write, assignments)?,
            Operation::Delete => writer.delete(write)?,
        };
        let returning = writer.returning(write)?;
        writer.step(Role::Answer, &(sql + &returning))
    }

    fn truncate(writer: &mut Writer<Self>, tables: &[Arc<Table>]) -> Result<()> {
        let deletes = tables.iter().map(|table| format!("DELETE FROM {}", quote_name(&table.name)));
        let mut steps: Vec<String> = deletes.collect();
        if tables.len() > 1 && tables.iter().any(|table| table.foreign_keys().next().is_some()) {
            steps.insert(0, "PRAGMA defer_foreign_keys = ON".into());
            steps.push("PRAGMA defer_foreign_keys = OFF".into());
        }
        steps.iter().try_for_each(|sql| writer.step(Role::Aside, sql))
    }

    fn change(writer: &mut Writer<Self>, change: &Change) -> Result<()> {
        ddl::change(writer, change)
    }
}

/// A subquery in SET would see the rows that the statement has already changed.
fn update_from_old_rows(
    writer: &mut Writer<Sqlite>,
    write: &Write,
    assignments: &[(usize, Expr)],
) -> Result<String> {
    let (table, old) = (quote_name(&write.table.name), alias(write.relation));
    let target = writer.bindings.clone();
    writer.bind_table(write.relation, &write.table, &format!("{old}."));
    let values = writer
        .select_list(&Vec::from_iter(assignments.iter().map(|(_, value)| value)), Use::Values)?;
    let filter = writer.clause("WHERE", write.filter.as_ref())?;
    writer.bindings = target;
    let set = |(index, (column, _)): (usize, &(usize, Expr))| {
        format!("{} = hrdb_new.c{index}", quote_name(&write.table.column(*column).name))
    };
    Ok(format!(
        "UPDATE {table} SET {} FROM (SELECT {old}._rowid_ AS id, {values} FROM {table} AS {old}{filter}) AS hrdb_new \
         WHERE {table}._rowid_ = hrdb_new.id",
        Vec::from_iter(assignments.iter().enumerate().map(set)).join(", "),
    ))
}
