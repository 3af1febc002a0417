//! MariaDB.
//!
//! The driver's connections use [`SQL_MODE`], UTC and `utf8mb4_nopad_bin`, so text compares by
//! code point and assignments read the old row. Where MariaDB would return NULL or a rounded
//! value and PostgreSQL fails, the SQL raises PostgreSQL's error itself: see [`raised_code`].

mod ddl;
mod decimals;
mod floats;
mod functions;
mod having;

use std::sync::Arc;

pub(crate) use self::ddl::{check_definition, storage};
use super::query::Use;
use super::{Construct, Vendor, Writer};
use crate::catalog::Table;
use crate::error::unsupported;
use crate::tree::{
    Aggregate, Change, Expr, Func, Node, Operation, Query, SortKey, Statement, Write,
};
use crate::{Result, Role, Step, Type, Value, code};

pub const SQL_MODE: &str = "STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION,NO_BACKSLASH_ESCAPES,SIMULTANEOUS_ASSIGNMENT,NO_ZERO_IN_DATE,NO_ZERO_DATE";

/// The most decimal places that are left to MariaDB, and the most digits before them.
pub const MAX_SCALE: u32 = 30;
const MAX_MAGNITUDE: u32 = 35;

/// Even in hexadecimal, or with every character a quote, this stays within the default `max_allowed_packet`.
const MAX_STATEMENT_BYTES: usize = 6 << 20;

/// SQL has no way to fail in the middle of an expression, except to overflow.
const RAISE: &str = "9223372036854775807 + ";
/// MariaDB sorts by no more of a text than this.
pub const MAX_SORTED_CHARS: u32 = 8192;
/// And by no more of a binary string, after which its sort key has the length.
const MAX_SORTED_BYTES: u32 = 4 * MAX_SORTED_CHARS - 8;
/// Raised in place of a SQLSTATE when a value is beyond what MariaDB computes or sorts exactly.
pub const BEYOND_LIMIT: &str = "54999";

/// The connection's `group_concat_max_len`, which is MariaDB's default.
pub const MAX_JOINED_BYTES: u32 = 1 << 20;
/// Only digits can be raised.
const BAD_TEXT: &str = "22902";

const UNCHECKED: &str = "SET STATEMENT foreign_key_checks = 0 FOR ";

/// The SQLSTATE in the message of an overflow that was meant to raise it.
pub fn raised_code(message: &str) -> Option<&str> {
    let digits = message.split_once(&format!("'{RAISE}"))?.1.get(..5)?;
    Some(if digits == BAD_TEXT { code::BAD_TEXT } else { digits })
}

/// `value`, unless `condition` holds: then the statement fails with `code`.
fn guarded(condition: &str, code: &str, value: &str) -> String {
    format!("IF(IF({condition}, {RAISE}{code}, 0), NULL, {value})")
}

/// A value as SQL.
pub fn literal(value: &Value) -> Result<String> {
    Ok(match value {
        Value::Null => "NULL".into(),
        Value::Decimal(number)
            if number.scale() > MAX_SCALE.into() || number.magnitude() > MAX_MAGNITUDE.into() =>
        {
            unsupported!(
                "a number with more than {MAX_MAGNITUDE} digits before the point or {MAX_SCALE} after it"
            )
        }
        Value::Decimal(number) if number.scale() == 0 => format!("{number}.0"),
        Value::Bool(_) | Value::Int(_) | Value::Decimal(_) => value.stored_text(),
        Value::Bytes(bytes) => super::quote_bytes(bytes),
        Value::Float(number) => format!("{number:e}"),
        Value::Interval(_) => unsupported!("an interval"),
        Value::Text(_) | Value::Date(_) | Value::Timestamp(_) => text_literal(&value.stored_text()),
    })
}

/// Refuses values that MariaDB would round, and statements that its packets cannot hold.
pub(crate) fn check_size(script: &[Step], slots: &[Value]) -> Result<()> {
    for step in script {
        let mut bytes = step.sql.len();
        for slot in &step.slots {
            bytes += match &slots[*slot] {
                Value::Text(text) => text.len(),
                Value::Bytes(bytes) => bytes.len(),
                number @ Value::Decimal(_) => literal(number)?.len(),
                _ => 32,
            };
        }
        if bytes > MAX_STATEMENT_BYTES {
            unsupported!("a statement of more than {MAX_STATEMENT_BYTES} bytes");
        }
    }
    Ok(())
}

/// With `NO_BACKSLASH_ESCAPES` and UTF-8, the quote is the only character with a meaning.
pub fn text_literal(text: &str) -> String {
    super::quote_text(text)
}

/// Without the casts of integers that are compared with decimals. MariaDB should need none, and
/// they keep it from its indexes, whose look-ups round the decimal.
pub(crate) fn with_bare_integers(statement: &Statement) -> Statement {
    let mut statement = statement.clone();
    let mut strip = |expr: &mut Expr| {
        let Node::Call(Func::Compare(_) | Func::In | Func::NotDistinct, operands) = &mut expr.node
        else {
            return;
        };
        for operand in operands {
            if let Node::Call(Func::Cast { .. }, inner) = &operand.relabelled().node
                && inner[0].ty.is_integer()
                && operand.relabelled().ty == Type::numeric(Some(0))
            {
                *operand = inner[0].clone();
            }
        }
    };
    statement.exprs().into_iter().for_each(|expr| expr.walk(&mut strip));
    statement
}

pub(crate) struct Mariadb;

impl Vendor for Mariadb {
    const CORRELATES_DERIVED_TABLES: bool = false;

    fn name(name: &str) -> String {
        crate::mysql::quote_name(name)
    }

    fn literal(value: &Value) -> Result<String> {
        literal(value)
    }

    fn typed(sql: String, ty: Type) -> String {
        match ty {
            Type::Float4 | Type::Float8 => format!("CAST({sql} AS DOUBLE)"),
            Type::Date => format!("CAST({sql} AS DATE)"),
            Type::Timestamp { .. } => format!("CAST({sql} AS DATETIME(6))"),
            _ => sql,
        }
    }

    fn comparable(sql: String, _: &Expr) -> String {
        sql
    }

    fn key(sql: &str) -> Result<String> {
        Ok(functions::fold(&format!("CONCAT(RTRIM({sql}), ' ')")))
    }

    fn call(writer: &mut Writer<Self>, func: Func, operands: &[Expr], ty: Type) -> Result<String> {
        functions::call(writer, func, operands, ty)
    }

    /// MariaDB sums integers as decimals.
    fn aggregate(func: Aggregate, rest: &str, ty: Type) -> String {
        let sql = format!("{}{rest}", func.name());
        if func == Aggregate::Sum && ty.is_integer() { format!("({sql} DIV 1)") } else { sql }
    }

    /// A result that has been cut short is this long.
    fn join(text: &str, distinct: bool, separator: &str, order: &str) -> Result<String> {
        let (distinct, separator) =
            (if distinct { "DISTINCT " } else { "" }, text_literal(separator));
        let joined = format!("GROUP_CONCAT({distinct}{text}{order} SEPARATOR {separator})");
        Ok(guarded(&format!("LENGTH({joined}) > {}", MAX_JOINED_BYTES - 4), BEYOND_LIMIT, &joined))
    }

    /// The columns of a recursive query are as wide as its first rows need.
    fn widest(sql: String, ty: Type) -> Result<String> {
        Ok(match (ty, ty.scale()) {
            _ if ty.is_integer() => format!("(CAST({sql} AS DECIMAL(20, 0)) DIV 1)"),
            _ if ty.is_text() => format!("CAST({sql} AS CHAR({MAX_STATEMENT_BYTES}))"),
            (_, Some(scale)) => format!("CAST({sql} AS DECIMAL(65, {scale}))"),
            (Type::Bytes(_), _) => unsupported!("a recursive query with a binary string"),
            _ => Self::typed(sql, ty),
        })
    }

    fn fail_if_any(writer: &mut Writer<Self>, code: &str, rows: &str) -> Result<()> {
        writer.step(Role::Aside, &format!("SELECT {} {rows}", guarded("COUNT(*) > 0", code, "0")))
    }

    fn scalar(writer: &mut Writer<Self>, query: &Query) -> Result<String> {
        Ok(format!("({})", writer.query(query, Use::Values)?))
    }

    /// LIMIT is not allowed directly after IN.
    fn members(writer: &mut Writer<Self>, query: &Query) -> Result<String> {
        if query.is_limited() {
            return Ok(format!(
                "SELECT hrdb_limited.c0 FROM ({}) AS hrdb_limited",
                writer.derived(query, Use::Values)?
            ));
        }
        writer.query(query, Use::Values)
    }

    fn set_operand(sql: String) -> String {
        format!("({sql})")
    }

    /// A decimal of no fixed scale is followed by the scale that PostgreSQL would give it.
    fn companions(writer: &mut Writer<Self>, items: &[&Expr]) -> Result<Vec<String>> {
        let unfixed = items.iter().enumerate().filter(|(_, item)| item.ty == Type::NUMERIC);
        unfixed
            .map(|(index, item)| Ok(format!("{} AS s{index}", decimals::scale(writer, item)?)))
            .collect()
    }

    /// MariaDB sorts NULL as the least value.
    fn sort_key(
        key: &SortKey,
        sql: String,
        repeat: impl FnOnce() -> Result<String>,
    ) -> Result<String> {
        let direction = if key.descending { " DESC" } else { "" };
        Ok(match key.nulls_first {
            Some(first) if first == key.descending => {
                format!("{} IS NULL{direction}, {sql}{direction}", repeat()?)
            }
            _ => format!("{sql}{direction}"),
        })
    }

    /// MariaDB may group by sorting.
    fn grouped_by(writer: &mut Writer<Self>, key: &Expr) -> Result<String> {
        let guard = if key.ty.is_bytes() { Self::sort_guard(writer, key)? } else { None };
        Ok(Vec::from_iter(guard.into_iter().chain([writer.expr(key)?])).join(", "))
    }

    fn having(writer: &mut Writer<Self>, condition: &Expr) -> Result<String> {
        having::write(writer, condition)
    }

    fn sort_guard(writer: &mut Writer<Self>, key: &Expr) -> Result<Option<String>> {
        if matches!(key.ty, Type::Bytes(extent) if extent.most() > MAX_SORTED_BYTES) {
            let is_long = format!("LENGTH({}) > {MAX_SORTED_BYTES}", writer.expr(key)?);
            return Ok(Some(guarded(&is_long, BEYOND_LIMIT, "0")));
        }
        let may_be_long =
            key.ty.is_text() && !key.relabelled().ty.fits(Type::Varchar(Some(MAX_SORTED_CHARS)));
        may_be_long
            .then(|| {
                Ok(guarded(
                    &format!("CHAR_LENGTH({}) > {MAX_SORTED_CHARS}", writer.expr(key)?),
                    BEYOND_LIMIT,
                    "0",
                ))
            })
            .transpose()
    }

    fn check(construct: Construct) -> Result<()> {
        match construct {
            Construct::FullJoin => unsupported!("FULL JOIN"),
            Construct::Multiset | Construct::Window | Construct::Deferral => Ok(()),
        }
    }

    fn write(writer: &mut Writer<Self>, write: &Write) -> Result<()> {
        if let Operation::Update(assignments) = &write.operation {
            let mut own = write.table.foreign_keys().map(|(_, reference)| reference);
            let is_assigned = |column: &usize| assignments.iter().any(|(it, _)| it == column);
            if own.any(|key| {
                key.table == write.table.id
                    && key.on_update.changes_rows()
                    && key.columns.iter().any(is_assigned)
            }) {
                unsupported!("an UPDATE of a key that cascades within its own table");
            }
        }
        let deferred = deferred_checks(writer, write)?;
        let prefix = if deferred.is_empty() { "" } else { UNCHECKED };
        let (role, sql) = match &write.operation {
            Operation::Load => {
                (Role::Load, format!("{} VALUES", Writer::<Self>::insert_into(&write.table)))
            }
            Operation::Insert(source) => {
                (Role::Answer, writer.insert(&write.table, source)? + &writer.returning(write)?)
            }
            Operation::Delete => (Role::Answer, writer.delete(write)? + &writer.returning(write)?),
            Operation::Update(assignments) if write.returning.is_empty() => {
                (Role::Answer, writer.update(write, assignments)?)
            }
            Operation::Update(assignments) => {
                preview_update(writer, write, assignments)?;
                (Role::Aside, writer.update(write, assignments)?)
            }
        };
        writer.step(role, &format!("{prefix}{sql}"))?;
        deferred
            .iter()
            .try_for_each(|orphans| Self::fail_if_any(writer, code::FOREIGN_KEY_VIOLATION, orphans))
    }

    /// MariaDB's own TRUNCATE commits. The binder has seen to it that no reference is left behind.
    fn truncate(writer: &mut Writer<Self>, tables: &[Arc<Table>]) -> Result<()> {
        tables.iter().try_for_each(|table| {
            writer.step(Role::Aside, &format!("{UNCHECKED}DELETE FROM {}", Self::name(&table.name)))
        })
    }

    fn change(writer: &mut Writer<Self>, change: &Change) -> Result<()> {
        ddl::change(writer, change)
    }
}

/// MariaDB has no UPDATE … RETURNING, so the new values are selected first. The shepherd's locks
/// keep the rows as they are in between.
fn preview_update(
    writer: &mut Writer<Mariadb>,
    write: &Write,
    assignments: &[(usize, Expr)],
) -> Result<()> {
    let mut items: Vec<Expr> = write.returning.iter().map(|(_, item)| item.clone()).collect();
    items.iter_mut().for_each(|item| item.assign(write.relation, assignments));
    let items = writer.select_list(&Vec::from_iter(&items), Use::Result)?;
    let filter = writer.clause("WHERE", write.filter.as_ref())?;
    writer.step(
        Role::Answer,
        &format!("SELECT {items} FROM {}{filter}", Mariadb::name(&write.table.name)),
    )
}

/// InnoDB checks foreign keys row by row, and PostgreSQL after the statement. That shows when a
/// table refers to itself: then the checks are turned off, and these queries make up for them.
fn deferred_checks(writer: &Writer<Mariadb>, write: &Write) -> Result<Vec<String>> {
    let (catalog, table) = (writer.catalog, &*write.table);
    let own_keys = || table.foreign_keys().filter(|(key, _)| !key.is_deferred());
    if !own_keys().any(|(_, reference)| reference.table == table.id) {
        return Ok(Vec::new());
    }
    let orphans = Writer::<Mariadb>::orphans;
    Ok(match write.operation {
        Operation::Insert(_) | Operation::Load if !write.single_row => {
            own_keys().map(|(key, reference)| orphans(catalog, table, key, reference)).collect()
        }
        Operation::Delete
            if catalog
                .dependents(table.id)
                .all(|child| !child.reference.on_delete.changes_rows()) =>
        {
            catalog
                .dependents(table.id)
                .filter(|child| !child.reference.is_deferred)
                .map(|child| orphans(catalog, child.table, child.constraint, child.reference))
                .collect()
        }
        Operation::Delete if !write.single_row => {
            unsupported!("a DELETE of several rows that cascades, on a table that refers to itself")
        }
        _ => Vec::new(),
    })
}
