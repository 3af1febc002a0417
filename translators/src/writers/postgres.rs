//! PostgreSQL, for clients of another dialect and for replicas behind ODBC.
//!
//! Text is stored under the C collation, and without padding. Times are stored in UTC, without a
//! zone, and a real as the double that equals it. The checks that PostgreSQL's casts lack are
//! functions in the bookkeeping: [`functions`].

use std::sync::Arc;

use super::query::Use;
use super::schema::name_of;
use super::{Construct, Vendor, ansi_sort_key, quote_text};
use crate::catalog::{Constraint, Rule, Table};
use crate::error::unsupported;
use crate::syntax::quote_name;
use crate::tree::{
    Aggregate, Change, Edit, Expr, Func, Operation, Query, Rounding, SortKey, Unit, Write,
};
use crate::value::collation;
use crate::{Digits, Extent, Result, Role, Type, Value, code};

type Writer<'a> = super::Writer<'a, Postgres>;

const MAX_NAME_BYTES: usize = 63;

/// What the SQL written here calls, in schema `hrdb`.
pub fn functions() -> Vec<String> {
    let checked = |signature: &str, fails: &str, code: &str, result: &str| {
        format!(
            "CREATE OR REPLACE FUNCTION hrdb.{signature} LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$ BEGIN \
             IF {fails} THEN RAISE EXCEPTION 'a value does not fit its column' USING ERRCODE = '{code}'; END IF; RETURN {result}; END $$"
        )
    };
    let pure = |signature: &str, body: &str| {
        format!(
            "CREATE OR REPLACE FUNCTION hrdb.{signature} RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$ SELECT {body} $$"
        )
    };
    // Whether it was an underflow shows in the second operand.
    let lenient = |name: &str, result: &str, underflows: &str| {
        format!(
            "CREATE OR REPLACE FUNCTION hrdb.{name}(a float8, b float8) RETURNS float8 LANGUAGE plpgsql IMMUTABLE STRICT AS $$ BEGIN \
             RETURN {result} + 0; EXCEPTION WHEN numeric_value_out_of_range THEN IF {underflows} THEN RETURN 0; END IF; RAISE; END $$"
        )
    };
    let (characters, weights): (String, String) = collation::weights().unzip();
    let beyond =
        format!(r"regexp_replace(x, '[\U00010000-\U0010FFFF]', '{}', 'g')", collation::BEYOND);
    vec![
        checked(
            "within(x bigint, low bigint, high bigint) RETURNS bigint",
            "x NOT BETWEEN low AND high",
            code::OUT_OF_RANGE,
            "x",
        ),
        checked(
            "fit(x text, most int) RETURNS text",
            "length(rtrim(x)) > most",
            code::STRING_TOO_LONG,
            "left(x, most)",
        ),
        checked(
            "fit_bytes(x text, most bigint) RETURNS text",
            "octet_length(x) > most",
            code::STRING_TOO_LONG,
            "x",
        ),
        checked(
            "fit_binary(x bytea, most bigint, width int) RETURNS bytea",
            "length(x) > most",
            code::STRING_TOO_LONG,
            "x || decode(repeat('00', width - length(x)), 'hex')",
        ),
        checked(
            "narrow(x float8) RETURNS float8",
            &format!("abs(x) > {:e}", f64::from(f32::MAX)),
            code::OUT_OF_RANGE,
            "CAST(CASE WHEN abs(x) > 2 ^ -150 THEN x ELSE 0 END AS real)",
        ),
        lenient("multiply", "a * b", "abs(b) < 1"),
        lenient("divide", "a / b", "abs(b) > 1"),
        pure(
            "fold(x text)",
            &format!(
                "CASE WHEN octet_length(x) = length(x) THEN upper(x COLLATE \"C\") ELSE translate({beyond}, '{characters}', '{weights}') END"
            ),
        ),
        pure("key(x text)", "hrdb.fold(rtrim(x)) || ' '"),
    ]
}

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
        let arithmetic =
            |symbol: &str| narrowed(&format!("({} {symbol} {})", wide(sql[0]), sql[1]), ty);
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
            // One more place, cut off, is all that rounding needs.
            (Func::Quotient, [a, b]) => {
                format!("round(div({a} * 1e{0}, {b}) * 1e-{0}, {places})", places + 1)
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
            (Func::Position, _) => named("strpos"),
            (Func::Like, [x, pattern]) => format!("({x} LIKE {pattern})"),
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

    fn aggregate(func: Aggregate, argument: &str, ty: Type) -> String {
        match (func, ty) {
            (Aggregate::Min, Type::Bool) => format!("bool_and({argument})"),
            (Aggregate::Max, Type::Bool) => format!("bool_or({argument})"),
            (Aggregate::Sum, _) => format!("CAST(SUM({argument}) AS {})", storage(ty.base())),
            _ => format!("{}({argument})", func.name()),
        }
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
        let table = &*change.table;
        let (name, column_name) =
            (quote_name(&table.name), |column: &usize| quote_name(&table.column(*column).name));
        if table
            .live_columns()
            .map(|(_, column)| &column.name)
            .chain([&table.name])
            .any(|name| name.len() > MAX_NAME_BYTES || name.starts_with("pg_"))
        {
            unsupported!("a name of more than {MAX_NAME_BYTES} bytes, or that starts with pg_");
        }
        let alteration = match &change.edit {
            Edit::CreateTable => {
                let columns = Vec::from_iter(
                    table.live_columns().map(|(index, _)| column_definition(table, index)),
                );
                writer
                    .step(Role::Aside, &format!("CREATE TABLE {name} ({})", columns.join(", ")))?;
                return table
                    .constraints
                    .iter()
                    .try_for_each(|constraint| add_constraint(writer, change, constraint));
            }
            Edit::DropTable => return writer.step(Role::Aside, &format!("DROP TABLE {name}")),
            Edit::RenameTable { from } => {
                return writer.step(
                    Role::Aside,
                    &format!("ALTER TABLE {} RENAME TO {name}", quote_name(from)),
                );
            }
            Edit::AddConstraint(constraint) => return add_constraint(writer, change, constraint),
            Edit::DropConstraint(index) if index.is_index() => {
                return writer.step(Role::Aside, &format!("DROP INDEX {}", name_of(index)));
            }
            Edit::DropConstraint(constraint) => format!("DROP CONSTRAINT {}", name_of(constraint)),
            Edit::AddColumn { column, value } => {
                writer.step(
                    Role::Aside,
                    &format!("ALTER TABLE {name} ADD {}", column_definition(table, *column)),
                )?;
                return writer.fill(table, *column, value);
            }
            Edit::DropColumn { name } => format!("DROP {}", quote_name(name)),
            Edit::RenameColumn { column, from } => {
                format!("RENAME {} TO {}", quote_name(from), column_name(column))
            }
            Edit::SetNullability { column } => {
                format!(
                    "ALTER {} {} NOT NULL",
                    column_name(column),
                    if table.column(*column).not_null { "SET" } else { "DROP" }
                )
            }
        };
        writer.step(Role::Aside, &format!("ALTER TABLE {name} {alteration}"))
    }
}

fn add_constraint(writer: &mut Writer, change: &Change, constraint: &Constraint) -> Result<()> {
    let (table, name) = (&*change.table, name_of(constraint));
    let rule = match &constraint.rule {
        Rule::Check(_) => format!("CHECK ({})", writer.check(change, constraint)?),
        Rule::ForeignKey(reference) => format!(
            "FOREIGN KEY {}",
            Writer::references(&change.catalog, table, constraint, reference)?
        ),
        Rule::PrimaryKey | Rule::Unique | Rule::Index { .. } => {
            let collated = |sql: String, ty: Type| {
                if ty.is_text() { format!("{sql} COLLATE \"C\"") } else { sql }
            };
            return writer.step(Role::Aside, &Writer::create_index(table, constraint, collated)?);
        }
    };
    writer.step(
        Role::Aside,
        &format!("ALTER TABLE {} ADD CONSTRAINT {name} {rule}", quote_name(&table.name)),
    )
}

fn column_definition(table: &Table, index: usize) -> String {
    let column = table.column(index);
    let collation =
        if column.ty.is_text() || column.ty == Type::Uuid { " COLLATE \"C\"" } else { "" };
    format!(
        "{} {}{collation}{}",
        quote_name(&column.name),
        storage(column.ty),
        if column.not_null { " NOT NULL" } else { "" }
    )
}

fn storage(ty: Type) -> String {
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
        _ if from.is_text() => unsupported!("a cast of a column from {from} to {to}"),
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
