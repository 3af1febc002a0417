//! PostgreSQL, for clients of another dialect and for replicas behind ODBC.
//!
//! Text is stored under the C collation, and without padding. Times are stored in UTC, without a
//! zone, and a real as the double that equals it. The checks that PostgreSQL's casts lack are
//! functions in the bookkeeping: [`functions`].

mod ddl;
mod functions;

use std::sync::Arc;

pub use self::functions::functions;
use super::query::Use;
use super::{Construct, Vendor, ansi_sort_key, quote_text};
use crate::catalog::Table;
use crate::error::unsupported;
use crate::syntax::quote_name;
use crate::tree::{
    Aggregate, Change, Expr, Func, Operation, Query, Rounding, SortKey, Unit, Write,
};
use crate::{Digits, Extent, Result, Role, Type, Value};

type Writer<'a> = super::Writer<'a, Postgres>;

/// A value as SQL, of a type that its place decides.
pub fn literal(value: &Value) -> String {
    if *value == Value::Null { "NULL".into() } else { quote_text(&value.stored_text()) }
}

pub(crate) struct Postgres;

impl Vendor for Postgres {
    const CORRELATES_DERIVED_TABLES: bool = true;
    const ONE_GROUP: &str = "CAST(NULL AS int)";

    fn name(name: &str) -> String {
        quote_name(name)
    }

    fn literal(value: &Value) -> Result<String> {
        Ok(literal(value))
    }

    fn typed(sql: String, ty: Type) -> String {
        format!("CAST({sql} AS {})", if ty.is_text() { "text".into() } else { storage(ty.base()) })
    }

    fn comparable(sql: String, expr: &Expr) -> String {
        if expr.ty.is_text() || expr.ty == Type::Uuid {
            format!("({sql} COLLATE \"C\")")
        } else {
            sql
        }
    }

    fn key(sql: &str) -> Result<String> {
        Ok(format!("hrdb.key({sql})"))
    }

    fn call(writer: &mut Writer, func: Func, operands: &[Expr], ty: Type) -> Result<String> {
        let written = writer.each(operands)?;
        let sql: Vec<&str> = written.iter().map(String::as_str).collect();
        let wide =
            |x: &str| if ty.is_integer() { format!("CAST({x} AS bigint)") } else { x.into() };
        let arithmetic = |symbol: &str| match ty {
            Type::UNSIGNED if symbol != "/" => {
                format!("hrdb.unsigned(CAST({} AS numeric) {symbol} {})", sql[0], sql[1])
            }
            _ => narrowed(&format!("({} {symbol} {})", wide(sql[0]), sql[1]), ty),
        };
        let named = |function: &str| format!("{function}({})", sql.join(", "));
        let counted = |function: &str| {
            format!(
                "{function}({}, {})",
                sql[0],
                Vec::from_iter(sql[1..].iter().map(|n| format!("CAST({n} AS int)"))).join(", ")
            )
        };
        let collated = || {
            Vec::from_iter(
                written
                    .iter()
                    .zip(operands)
                    .map(|(sql, operand)| Self::comparable(sql.clone(), operand)),
            )
            .join(", ")
        };
        let places = ty.scale().unwrap_or(0);
        Ok(match (func, &sql[..]) {
            (Func::NotDistinct, [a, b]) => format!("({a} IS NOT DISTINCT FROM {b})"),
            (Func::Greatest, _) => format!("GREATEST({})", collated()),
            (Func::Least, _) => format!("LEAST({})", collated()),
            (Func::Cast { explicit }, [x]) => cast(x, operands[0].ty, ty, explicit)?,
            (Func::Add, _) => arithmetic("+"),
            (Func::Subtract, _) => arithmetic("-"),
            (Func::Multiply, _) => arithmetic("*"),
            (Func::Divide, _) => arithmetic("/"),
            (Func::Remainder, _) => arithmetic("%"),
            (Func::LenientMultiply, _) => named("hrdb.multiply"),
            (Func::LenientDivide, _) => named("hrdb.divide"),
            (Func::Narrow, _) => named("hrdb.narrow"),
            (Func::Quotient, [a, b]) => {
                format!("(div({a} * 1e{places}, {b}) * 1e-{places})")
            }
            (Func::Abs, [x]) => narrowed(&format!("abs({})", wide(x)), ty),
            (Func::Round(Rounding::Nearest), [x]) => format!("round({x}, {places})"),
            (Func::Round(Rounding::TowardsZero), [x]) => format!("trunc({x}, {places})"),
            (Func::Round(Rounding::Floor), _) => named("floor"),
            (Func::Round(Rounding::Ceiling), _) => named("ceil"),
            (Func::Concat, [a, b]) => format!("({a} || {b})"),
            (Func::Length, _) => named("length"),
            (Func::Bytes, _) => named("octet_length"),
            (Func::Encode, [x]) => format!("convert_to({x}, 'UTF8')"),
            (Func::Lower, _) => format!("lower({})", collated()),
            (Func::Upper, _) => format!("upper({})", collated()),
            (Func::Fold, _) => named("hrdb.fold"),
            (Func::Substring, _) => counted("substr"),
            (Func::Left, _) => counted("left"),
            (Func::Right, _) => counted("right"),
            (Func::Trim { start, end }, _) => named(if start && end {
                "btrim"
            } else if start {
                "ltrim"
            } else {
                "rtrim"
            }),
            (Func::Replace, _) => named("replace"),
            (Func::Repeat, _) => counted("repeat"),
            (Func::Uncut, _) => named("hrdb.uncut"),
            (Func::Assured, _) => named("hrdb.assured"),
            (Func::Reverse, _) => named("reverse"),
            (Func::Recase { upper }, _) => named(if upper { "hrdb.upper" } else { "hrdb.lower" }),
            (Func::SplitPart, _) => named("split_part"),
            (Func::Position, _) => named("strpos"),
            (Func::Like, [x, pattern]) => format!("({x} LIKE {pattern})"),
            (Func::StrictTime, [x]) if let Type::Timestamp { zoned, precision } = ty => {
                let unit = 10_u32.pow(6 - u32::from(precision));
                let cut = format!("date_bin('{unit} microseconds', {x}, timestamp '0001-01-01')");
                if zoned { format!("hrdb.since_1970({cut})") } else { cut }
            }
            (Func::AddDays, [x, days]) => format!("({x} + CAST({days} AS int))"),
            (Func::DaysBetween, [later, earlier]) => format!("({later} - {earlier})"),
            (Func::AddInterval, [x, months, days, micros]) => {
                format!(
                    "({x} + {months} * interval '1 month' + {days} * interval '1 day' + CAST({micros} || ' microseconds' AS interval))"
                )
            }
            (Func::Extract(unit), [x]) => format!("extract({} FROM {x})", field(unit)),
            (Func::Truncate(unit), [x]) => format!("date_trunc('{}', {x})", field(unit)),
            _ => unsupported!("{func:?} on a column"),
        })
    }

    fn aggregate(func: Aggregate, rest: &str, ty: Type) -> String {
        match (func, ty) {
            (Aggregate::Min, Type::Bool) => format!("bool_and{rest}"),
            (Aggregate::Max, Type::Bool) => format!("bool_or{rest}"),
            (Aggregate::Sum, _) => format!("CAST(SUM{rest} AS {})", storage(ty.base())),
            _ => format!("{}{rest}", func.name()),
        }
    }

    fn join(text: &str, distinct: bool, separator: &str, order: &str) -> Result<String> {
        let distinct = if distinct { "DISTINCT " } else { "" };
        Ok(format!("string_agg({distinct}{text}, {}{order})", quote_text(separator)))
    }

    fn widest(sql: String, ty: Type) -> Result<String> {
        Ok(Self::typed(sql, ty))
    }

    fn fail_if_any(writer: &mut Writer, code: &str, rows: &str) -> Result<()> {
        writer.step(Role::Aside, &format!("SELECT hrdb.violate('{code}') {rows} LIMIT 1"))
    }

    fn scalar(writer: &mut Writer, query: &Query) -> Result<String> {
        Ok(format!("({})", writer.query(query, Use::Result)?))
    }

    fn set_operand(sql: String) -> String {
        format!("({sql})")
    }

    fn sort_key(key: &SortKey, sql: String, _: impl FnOnce() -> Result<String>) -> Result<String> {
        Ok(ansi_sort_key(key, &sql))
    }

    fn check(_: Construct) -> Result<()> {
        Ok(())
    }

    fn write(writer: &mut Writer, write: &Write) -> Result<()> {
        let sql = match &write.operation {
            Operation::Load => {
                return writer
                    .step(Role::Load, &format!("{} VALUES", Writer::insert_into(&write.table)));
            }
            Operation::Insert(source) => writer.insert(&write.table, source)?,
            Operation::Update(assignments) => writer.update(write, assignments)?,
            Operation::Delete => writer.delete(write)?,
        };
        let returning = writer.returning(write)?;
        writer.step(Role::Answer, &(sql + &returning))
    }

    fn truncate(writer: &mut Writer, tables: &[Arc<Table>]) -> Result<()> {
        writer.step(
            Role::Aside,
            &format!(
                "TRUNCATE {}",
                Vec::from_iter(tables.iter().map(|table| quote_name(&table.name))).join(", ")
            ),
        )
    }

    fn change(writer: &mut Writer, change: &Change) -> Result<()> {
        ddl::change(writer, change)
    }
}

pub(crate) fn storage(ty: Type) -> String {
    match ty.unrestricted() {
        Type::Bool
        | Type::Int2
        | Type::Int4
        | Type::Int8
        | Type::Date
        | Type::Bytes(_)
        | Type::Numeric(Digits::Declared { .. }) => ty.to_string(),
        Type::Ranged { .. } => "bigint".into(),
        Type::Float4 | Type::Float8 => "float8".into(),
        Type::Numeric(_) => "numeric".into(),
        Type::Varchar(Some(length)) | Type::Char(Some(length)) if length > 0 => {
            format!("varchar({length})")
        }
        Type::Timestamp { .. } => "timestamp".into(),
        _ => "text".into(),
    }
}

/// Checks a `bigint` against an integer type, or rounds a number to a real.
fn narrowed(x: &str, ty: Type) -> String {
    match ty {
        Type::Float4 => format!("CAST(CAST({x} AS real) AS float8)"),
        Type::Int2 | Type::Int4 => format!("CAST({x} AS {ty})"),
        Type::Ranged { .. } => {
            format!("hrdb.within({x}, {}, {})", ty.bounds().start(), ty.bounds().end())
        }
        _ => x.into(),
    }
}

fn cast(x: &str, from: Type, to: Type, explicit: bool) -> Result<String> {
    let x = &if from == Type::Float4 && to != Type::Float8 {
        format!("CAST({x} AS real)")
    } else {
        x.into()
    };
    if to.is_text() {
        let text =
            if from.is_zoned() { format!("({x} || '+00')") } else { format!("CAST({x} AS text)") };
        let fitted = match to {
            Type::Varchar(Some(length)) | Type::Char(Some(length)) => {
                format!("{}({text}, {length})", if explicit { "left" } else { "hrdb.fit" })
            }
            Type::Clob(bytes) => format!("hrdb.fit_bytes({text}, {bytes})"),
            _ => text,
        };
        return Ok(if matches!(to, Type::Char(_)) { format!("rtrim({fitted})") } else { fitted });
    }
    Ok(match to {
        _ if from.is_text() && !to.is_integer() => {
            unsupported!("a cast of a column from {from} to {to}")
        }
        Type::Float4 => narrowed(x, to),
        Type::Bytes(extent) => {
            let width = if let Extent::Fixed(width) = extent { width } else { 0 };
            format!("hrdb.fit_binary({x}, {}, {width})", extent.most())
        }
        Type::Ranged { .. } => narrowed(&format!("CAST({x} AS bigint)"), to),
        Type::Timestamp { precision, .. } => format!("CAST({x} AS timestamp({precision}))"),
        _ => format!("CAST({x} AS {})", storage(to)),
    })
}

fn field(unit: Unit) -> &'static str {
    match unit {
        Unit::Year => "year",
        Unit::Quarter => "quarter",
        Unit::Month => "month",
        Unit::Day => "day",
        Unit::Hour => "hour",
        Unit::Minute => "minute",
        Unit::Second => "second",
        Unit::DayOfWeek => "dow",
        Unit::DayOfYear => "doy",
        Unit::Epoch => "epoch",
    }
}
