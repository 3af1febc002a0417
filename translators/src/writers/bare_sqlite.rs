//! A SQLite that lacks the shepherd's functions, such as one behind ODBC.
//!
//! It stores what the embedded one does, and takes its SQL wherever that calls none of them. Beyond
//! that it has checked integer arithmetic and a few functions on text. Decimals are text to it, so
//! it keeps and returns them, and neither computes with them nor orders them.

use std::marker::PhantomData;
use std::sync::Arc;

use super::query::Use;
use super::sqlite::{RAISE, Sqlite};
use super::{Construct, Vendor};
use crate::catalog::Table;
use crate::error::unsupported;
use crate::tree::{
    Aggregate, Change, Comparison, Edit, Expr, Func, Node, Operation, Query, SortKey, Write,
};
use crate::types::Family;
use crate::{Dialect, Result, Role, Type, Value, code};

type Writer<'a> = super::Writer<'a, BareSqlite>;

/// SQL has no way to fail in the middle of an expression. A bad JSON path does, and is quoted.
const FAIL: &str = "json_extract('0', 'hrdb ' || ";
const RAISED: [&str; 7] = [
    code::CARDINALITY,
    code::STRING_TOO_LONG,
    code::OUT_OF_RANGE,
    code::DIVISION_BY_ZERO,
    code::NOT_NULL_VIOLATION,
    code::FOREIGN_KEY_VIOLATION,
    code::CHECK_VIOLATION,
];

/// The SQLSTATE in the message of an error that was meant to raise it.
pub fn raised_code(message: &str) -> Option<&'static str> {
    let (_, rest) = message.split_once("JSON path")?.1.split_once("'hrdb ")?;
    RAISED.into_iter().find(|code| rest.starts_with(code))
}

/// `value`, unless `condition` holds: then the statement fails with `code`.
fn guarded(condition: &str, code: &str, value: &str) -> String {
    format!("(CASE WHEN {condition} THEN {FAIL}'{code}') ELSE {value} END)")
}

pub(crate) struct BareSqlite;

impl Vendor for BareSqlite {
    const CORRELATES_DERIVED_TABLES: bool = true;
    const CORRELATES_KEYS: bool = false;

    fn name(name: &str) -> String {
        Sqlite::name(name)
    }

    fn literal(value: &Value) -> Result<String> {
        Sqlite::literal(value)
    }

    fn typed(sql: String, _: Type) -> String {
        sql
    }

    fn comparable(sql: String, expr: &Expr) -> String {
        if is_decimal(expr.ty) { sql } else { Sqlite::comparable(sql, expr) }
    }

    fn own_form(writer: &mut Writer, expr: &Expr) -> Result<Option<String>> {
        check_type(expr.ty)?;
        match &expr.node {
            // Decimals of one scale are equal if they are the same text.
            Node::Call(func @ (Func::Compare(_) | Func::In | Func::NotDistinct), operands)
                if is_decimal(operands[0].ty) =>
            {
                let scale = |operand: &Expr| operand.relabelled().ty.scale();
                let is_equality = !matches!(func, Func::Compare(by) if ![Comparison::Eq, Comparison::Ne].contains(by));
                let first = scale(&operands[0]);
                if !is_equality || first.is_none() || operands.iter().any(|o| scale(o) != first) {
                    unsupported!("a comparison of decimals");
                }
            }
            Node::InQuery(needle, _) if is_decimal(needle.ty) => {
                unsupported!("a comparison of decimals")
            }
            Node::Aggregate { func, argument: Some(argument), .. } if *func != Aggregate::Count => {
                if is_decimal(argument.ty) {
                    unsupported!("{} of decimals", func.name());
                }
                let may_overflow = !argument.relabelled().ty.fits(Type::Int4);
                if *func == Aggregate::Sum && may_overflow && !writer.may_decline {
                    unsupported!("a write that sums big integers");
                }
            }
            _ => {}
        }
        Ok(None)
    }

    fn call(writer: &mut Writer, func: Func, operands: &[Expr], ty: Type) -> Result<String> {
        let sql = writer.each(operands)?;
        let in_integers = ty.is_integer() && ty != Type::UNSIGNED;
        Ok(match (func, &sql[..]) {
            (Func::Cast { explicit }, [x]) => cast(x, operands[0].ty, ty, explicit)?,
            (Func::Add, [a, b]) if in_integers => narrowed(&format!("({a} + {b})"), ty),
            (Func::Subtract, [a, b]) if in_integers => narrowed(&format!("({a} - {b})"), ty),
            (Func::Multiply, [a, b]) if in_integers => narrowed(&format!("({a} * {b})"), ty),
            (Func::Divide | Func::Remainder, [a, b]) if in_integers => {
                let result = format!("({a} {} {b})", if func == Func::Divide { '/' } else { '%' });
                let by_zero = format!("{b} = 0 AND {a} IS NOT NULL");
                guarded(&by_zero, code::DIVISION_BY_ZERO, &narrowed(&result, ty))
            }
            (Func::Abs, [x]) if in_integers => narrowed(&format!("max({x}, 0 - {x})"), ty),
            (Func::NotDistinct, [a, b]) => format!("({a} IS {b})"),
            (Func::Concat, _) => format!("({})", sql.join(" || ")),
            (Func::Length, [x]) => format!("length({x})"),
            (Func::Bytes, [x]) => format!("length(CAST({x} AS BLOB))"),
            (Func::Trim { start, end }, [x]) => {
                let x = if start { format!("ltrim({x})") } else { x.clone() };
                if end { format!("rtrim({x})") } else { x }
            }
            (Func::Position, [x, needle]) => format!("instr({x}, {needle})"),
            _ => unsupported!("{func:?} on a column of type {}", operands[0].ty),
        })
    }

    /// A sum of integers is exact, or else fails.
    fn aggregate(func: Aggregate, rest: &str, ty: Type) -> String {
        let sql = format!("{}{rest}", func.name());
        if is_decimal(ty) { format!("CAST({sql} AS TEXT)") } else { sql }
    }

    /// SQLite takes the first of several rows, where PostgreSQL fails.
    fn scalar(writer: &mut Writer, query: &Query) -> Result<String> {
        let only = guarded("count(*) > 1", code::CARDINALITY, "max(c0)");
        Ok(format!("(SELECT {only} FROM ({}))", writer.query(query, Use::Result)?))
    }

    fn set_operand(sql: String) -> String {
        Sqlite::set_operand(sql)
    }

    fn sort_key(key: &SortKey, sql: String, _: impl FnOnce() -> Result<String>) -> Result<String> {
        Ok(super::ansi_sort_key(key, &sql))
    }

    fn sorted_by(_: &mut Writer, key: &Expr) -> Result<Option<String>> {
        if is_decimal(key.ty) {
            unsupported!("ORDER BY a decimal");
        }
        Ok(None)
    }

    fn check_distinct(ty: Type) -> Result<()> {
        super::check_representative([ty])
    }

    fn check(construct: Construct) -> Result<()> {
        match construct {
            Construct::Window => unsupported!("a window function"),
            Construct::Deferral => unsupported!("a deferred constraint"),
            other => Sqlite::check(other),
        }
    }

    fn write(writer: &mut Writer, write: &Write) -> Result<()> {
        let sql = match &write.operation {
            Operation::Load => return embedded(writer, |writer| Sqlite::write(writer, write)),
            Operation::Delete => writer.delete(write)?,
            Operation::Insert(source) => writer.insert(&write.table, source)?,
            // It would see the rows that the statement has already changed.
            Operation::Update(set)
                if !write.single_row && set.iter().any(|a| a.1.has_subquery()) =>
            {
                unsupported!("a subquery in the SET of an UPDATE of several rows")
            }
            Operation::Update(set) => writer.update(write, set)?,
        } + &writer.returning(write)?;
        writer.step(Role::Answer, &sql)
    }

    fn truncate(writer: &mut Writer, tables: &[Arc<Table>]) -> Result<()> {
        embedded(writer, |writer| Sqlite::truncate(writer, tables))
    }

    fn change(writer: &mut Writer, change: &Change) -> Result<()> {
        let table = &*change.table;
        table.live_columns().try_for_each(|(_, column)| check_type(column.ty))?;
        for index in table.constraints.iter().filter(|constraint| constraint.is_index()) {
            for column in index.columns.iter().map(|column| table.column(*column)) {
                if table.dialect == Dialect::Mysql && column.ty.is_text() {
                    unsupported!("a key on text under MySQL's collation");
                }
                if index.is_unique() && column.ty == Type::NUMERIC {
                    unsupported!("a key on decimals of no fixed scale");
                }
            }
        }
        if matches!(&change.edit, Edit::Retype { value, .. } if !value.is_column()) {
            unsupported!("a change of a column's type that converts its values");
        }
        for (_, check) in &change.checks {
            if writer.expr(check)? != embedded(writer, |writer| writer.expr(check))? {
                unsupported!("a CHECK with arithmetic, decimals or functions");
            }
        }
        let first = writer.steps.len();
        embedded(writer, |writer| Sqlite::change(writer, change))?;
        // The steps that look for rows against a new constraint. They have no placeholders.
        for step in &mut writer.steps[first..] {
            if let Some(rest) = step.sql.strip_prefix(&format!("SELECT {RAISE}(")) {
                step.sql = format!("SELECT {FAIL}{rest}");
            }
        }
        Ok(())
    }
}

/// Has the embedded SQLite's writer write a part.
fn embedded<T>(
    writer: &mut Writer,
    part: impl FnOnce(&mut super::Writer<Sqlite>) -> Result<T>,
) -> Result<T> {
    let mut other = super::Writer {
        catalog: writer.catalog,
        slots: writer.slots,
        bindings: writer.bindings.clone(),
        groups: Vec::new(),
        steps: Vec::new(),
        may_decline: writer.may_decline,
        is_ddl: writer.is_ddl,
        vendor: PhantomData,
    };
    let written = part(&mut other)?;
    writer.steps.extend(other.steps);
    Ok(written)
}

fn is_decimal(ty: Type) -> bool {
    matches!(ty, Type::Numeric(_))
}

/// Its values cross ODBC as text.
fn check_type(ty: Type) -> Result<()> {
    if ty.is_bytes() || ty.is_float() {
        unsupported!("a value of type {ty}");
    }
    Ok(())
}

/// Checks a result against an integer type. One that overflows 64 bits has become a float.
fn narrowed(x: &str, ty: Type) -> String {
    let (low, high) = ty.bounds().into_inner();
    let outside = if ty.bounds() == Type::Int8.bounds() {
        format!("typeof({x}) = 'real'")
    } else {
        format!("{x} NOT BETWEEN {low} AND {high}")
    };
    guarded(&outside, code::OUT_OF_RANGE, x)
}

fn cast(x: &str, from: Type, to: Type, explicit: bool) -> Result<String> {
    Ok(match (from, to) {
        (Type::Bool, Type::Int4) => x.into(),
        _ if from.is_integer() && to.is_integer() => narrowed(x, to),
        _ if from.is_integer() && to == Type::Bool => format!("({x} <> 0)"),
        _ if from.is_integer() && to == Type::numeric(Some(0)) => format!("CAST({x} AS TEXT)"),
        _ if to.is_text() && matches!(from.family(), Family::Number | Family::Text) => {
            let text = format!("CAST({x} AS TEXT)");
            let fitted = match to {
                Type::Varchar(Some(most)) | Type::Char(Some(most)) if explicit => {
                    format!("substr({text}, 1, {most})")
                }
                Type::Varchar(Some(most)) | Type::Char(Some(most)) => guarded(
                    &format!("length(rtrim({text})) > {most}"),
                    code::STRING_TOO_LONG,
                    &format!("substr({text}, 1, {most})"),
                ),
                Type::Clob(most) => guarded(
                    &format!("length(CAST({text} AS BLOB)) > {most}"),
                    code::STRING_TOO_LONG,
                    &text,
                ),
                _ => text,
            };
            if matches!(to, Type::Char(_)) { format!("rtrim({fitted})") } else { fitted }
        }
        _ => unsupported!("a cast of a column from {from} to {to}"),
    })
}
