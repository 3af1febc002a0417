//! Db2 for Linux, UNIX and Windows, from version 11.1.
//!
//! Where there is a choice, the SQL is what Derby takes too, so that it can be tested there.
//! Truths are SMALLINTs, text is VARCHAR counted in bytes of UTF-8, and times are in UTC. Names are
//! in upper case, so that Db2's own tools find them without quotes.

mod ddl;
mod numbers;
mod text;

use std::sync::Arc;

use super::query::Use;
use super::{Construct, Vendor, marker, quote_text};
use crate::catalog::Table;
use crate::error::unsupported;
use crate::syntax::quote_name;
use crate::tree::{Aggregate, Change, Edit, Expr, Func, Node, Operation, Query, SortKey, Write};
use crate::{Result, Role, Step, Type, Value};

pub use self::text::{ASCII, functions};

type Writer<'a> = super::Writer<'a, Db2>;

/// Keeps a statement well within the heap that Db2 compiles it in.
pub const ROWS_PER_LOAD: usize = 200;
/// Of a VARCHAR, and of a constant.
pub const MAX_TEXT_BYTES: usize = 32_672;
const MAX_STATEMENT_BYTES: usize = 2 << 20;

/// A value as SQL, of a type that its place decides.
pub fn literal(value: &Value) -> Result<String> {
    Ok(match value {
        Value::Null => "NULL".into(),
        Value::Bool(_) | Value::Int(_) | Value::Decimal(_) => value.stored_text(),
        Value::Text(text) if text.len() > MAX_TEXT_BYTES => {
            unsupported!("text of more than {MAX_TEXT_BYTES} bytes")
        }
        Value::Text(_) | Value::Date(_) | Value::Timestamp(_) => quote_text(&value.stored_text()),
        Value::Bytes(_) | Value::Float(_) => unsupported!("a binary string or a float"),
        Value::Interval(_) => unsupported!("an interval"),
    })
}

/// Refuses values that the casts around their placeholders would cut short.
pub(crate) fn check_values(script: &[Step], slots: &[Value]) -> Result<()> {
    for step in script {
        if step.sql.len() > MAX_STATEMENT_BYTES {
            unsupported!("a statement of more than {MAX_STATEMENT_BYTES} bytes");
        }
        for (slot, hole) in step.slots.iter().zip(&step.holes) {
            let ty = step.sql[hole + 1..].split(')').next().unwrap_or_default();
            let sizes = ty.split(['(', ',']).filter_map(|size| size.trim().parse::<i64>().ok());
            match (&slots[*slot], &Vec::from_iter(sizes)[..]) {
                (Value::Text(text), [bytes]) if text.len() as i64 > *bytes => {
                    unsupported!("text of more than {bytes} bytes")
                }
                (Value::Decimal(number), [digits, scale])
                    if number.scale() > *scale || number.magnitude() > digits - scale =>
                {
                    unsupported!("a number that does not fit DECIMAL({digits}, {scale})")
                }
                _ => {}
            }
        }
    }
    Ok(())
}

/// The type of a column, or of a value of which no more is known.
fn storage(ty: Type) -> Result<String> {
    Ok(match ty {
        Type::Bool | Type::Int2 => "SMALLINT".into(),
        Type::Int4 => "INTEGER".into(),
        Type::Int8 | Type::Ranged { .. } => "BIGINT".into(),
        Type::Numeric(_) => numbers::Size::of_type(ty).sql()?,
        Type::Date => "DATE".into(),
        Type::Timestamp { .. } => "TIMESTAMP".into(),
        Type::Interval
        | Type::Other
        | Type::National { .. }
        | Type::Bytes(_)
        | Type::Float4
        | Type::Float8 => {
            unsupported!("a value of type {ty}")
        }
        _ => format!("VARCHAR({})", text::bytes(ty).unwrap_or(MAX_TEXT_BYTES)),
    })
}

pub(crate) struct Db2;

impl Vendor for Db2 {
    const CORRELATES_DERIVED_TABLES: bool = false;
    const HAS_TRUTH_VALUES: bool = false;
    const NO_TABLE: &str = " FROM SYSIBM.SYSDUMMY1";
    const ONE_GROUP: &str = "CAST(NULL AS INTEGER)";

    fn name(name: &str) -> String {
        quote_name(&name.to_ascii_uppercase())
    }

    fn literal(value: &Value) -> Result<String> {
        literal(value)
    }

    /// [`Self::own_form`] writes these, since it can refuse a type.
    fn typed(sql: String, _: Type) -> String {
        sql
    }

    fn comparable(sql: String, _: &Expr) -> String {
        sql
    }

    fn own_form(writer: &mut Writer, expr: &Expr) -> Result<Option<String>> {
        let ty = match &expr.node {
            _ if matches!(expr.ty, Type::Numeric(_)) => numbers::Size::of(expr)?.sql()?,
            Node::Const(Value::Text(text)) => format!("VARCHAR({})", text.len().max(1)),
            _ => storage(expr.ty)?,
        };
        Ok(Some(match &expr.node {
            Node::Const(value) => format!("CAST({} AS {ty})", literal(value)?),
            Node::Slot(slot) => format!("CAST({} AS {ty})", marker(*slot)),
            // Db2 sums in the type of the terms.
            Node::Aggregate { func: Aggregate::Sum, distinct, argument: Some(term) } => {
                let distinct = if *distinct { "DISTINCT " } else { "" };
                format!("SUM({distinct}CAST({} AS {ty}))", writer.expr(term)?)
            }
            _ => return text::own_form(writer, expr),
        }))
    }

    fn call(writer: &mut Writer, func: Func, operands: &[Expr], ty: Type) -> Result<String> {
        let sql = writer.each(operands)?;
        let from = operands[0].ty;
        Ok(match (func, &sql[..]) {
            (Func::NotDistinct, [a, b]) => {
                let equal = text::equality(a, b, from);
                format!("(CASE WHEN {equal} OR {a} IS NULL AND {b} IS NULL THEN 1 ELSE 0 END = 1)")
            }
            (Func::Cast { .. }, [x]) if ty.is_text() => text::cast(x, from, ty)?,
            (Func::Cast { .. }, [x]) => match (from, ty) {
                (Type::Timestamp { .. }, Type::Date) | (Type::Date, Type::Timestamp { .. }) => {
                    format!("CAST({x} AS {})", storage(ty)?)
                }
                (Type::Timestamp { precision: ours, .. }, Type::Timestamp { precision, .. })
                    if ours <= precision =>
                {
                    x.clone()
                }
                _ => numbers::cast(x, &operands[0], ty)?,
            },
            (Func::Bytes, [x]) => format!("LENGTH({x})"),
            _ => numbers::arithmetic(func, operands, &sql, ty)?,
        })
    }

    fn aggregate(func: Aggregate, rest: &str, _: Type) -> String {
        format!("{}{rest}", func.name())
    }

    fn scalar(writer: &mut Writer, query: &Query) -> Result<String> {
        Ok(format!("({})", writer.query(query, Use::Values)?))
    }

    fn set_operand(sql: String) -> String {
        format!("SELECT * FROM ({sql}) AS hrdb_operand")
    }

    fn companions(_: &mut Writer, items: &[&Expr]) -> Result<Vec<String>> {
        if items.iter().any(|item| item.ty == Type::NUMERIC) {
            unsupported!("a result that is a decimal of no fixed scale; round it first");
        }
        Ok(Vec::new())
    }

    /// Db2 sorts NULL as the greatest value.
    fn sort_key(key: &SortKey, sql: String, _: impl FnOnce() -> Result<String>) -> Result<String> {
        let nulls_first = key.nulls_first.filter(|first| *first != key.descending);
        Ok(super::ansi_sort_key(&SortKey { nulls_first, ..key.clone() }, &sql))
    }

    fn sorted_by(writer: &mut Writer, key: &Expr) -> Result<Option<String>> {
        text::sorted_by(writer, key)
    }

    /// Db2 cannot tell that two placeholders hold the same value.
    fn grouped_by(writer: &mut Writer, key: &Expr) -> Result<String> {
        let sql = writer.expr(key)?;
        if sql.contains(super::SLOT_MARK) {
            unsupported!("GROUP BY an expression with a parameter");
        }
        Ok(if text::counts_spaces(key) { format!("{sql}, LENGTH({sql})") } else { sql })
    }

    fn check_distinct(ty: Type) -> Result<()> {
        if ty.is_text() {
            unsupported!("DISTINCT or a set operation on text");
        }
        Ok(())
    }

    fn limit(_: &mut Writer, query: &Query) -> Result<String> {
        let clause = |count: &Option<Expr>, before: &str, after: &str| {
            let count = match count.as_ref().map(|count| &count.node) {
                None => return Ok(String::new()),
                Some(Node::Const(value)) => literal(value)?,
                Some(Node::Slot(slot)) => marker(*slot),
                Some(_) => unsupported!("a LIMIT or OFFSET that depends on rows"),
            };
            Ok(format!(" {before} {count} {after}"))
        };
        Ok(clause(&query.offset, "OFFSET", "ROWS")?
            + &clause(&query.limit, "FETCH FIRST", "ROWS ONLY")?)
    }

    fn check(construct: Construct) -> Result<()> {
        match construct {
            Construct::FullJoin | Construct::Multiset => Ok(()),
            Construct::Window => unsupported!("a window function"),
            Construct::Deferral => unsupported!("a deferred constraint"),
        }
    }

    fn write(writer: &mut Writer, write: &Write) -> Result<()> {
        let table = &*write.table;
        let (rows, sql) = match &write.operation {
            Operation::Load => {
                ddl::check_loadable(table)?;
                return writer.step(Role::Load, &(Writer::insert_into(table) + " VALUES"));
            }
            Operation::Insert(source) => ("FINAL", writer.insert(table, source)?),
            Operation::Update(assignments) => ("FINAL", writer.update(write, assignments)?),
            Operation::Delete => ("OLD", writer.delete(write)?),
        };
        if write.returning.is_empty() {
            return writer.step(Role::Answer, &sql);
        }
        let items = Vec::from_iter(write.returning.iter().map(|(_, item)| item));
        let (items, name) = (writer.select_list(&items, Use::Result)?, Self::name(&table.name));
        writer.step(Role::Answer, &format!("SELECT {items} FROM {rows} TABLE ({sql}) AS {name}"))
    }

    /// Db2's own TRUNCATE cannot be rolled back. A table refers only to older ones.
    fn truncate(writer: &mut Writer, tables: &[Arc<Table>]) -> Result<()> {
        let mut tables = tables.to_vec();
        tables.sort_by_key(|table| std::cmp::Reverse(table.id));
        let mut deletes =
            tables.iter().map(|table| format!("DELETE FROM {}", Self::name(&table.name)));
        deletes.try_for_each(|sql| writer.step(Role::Aside, &sql))
    }

    fn change(writer: &mut Writer, change: &Change) -> Result<()> {
        ddl::steps(writer, change)?.iter().try_for_each(|sql| writer.step(Role::Aside, sql))?;
        match &change.edit {
            Edit::AddColumn { column, value } => writer.fill(&change.table, *column, value),
            _ => Ok(()),
        }
    }
}
