//! The functions and the collation that the SQLite writer's SQL calls.

use std::cmp::Ordering;

use hrdb_translators::sqlite::{APPLY, DECIMAL, DOUBLE, KEY, RAISE, SINGLE, SUM};
use hrdb_translators::{Decimal, Signature, SqlError, Type, Value, code, collation};
use rusqlite::functions::{Aggregate, Context, FunctionFlags, WindowAggregate};
use rusqlite::types::Value as Stored;
use rusqlite::{Connection, Result};

use super::errors::raise;
use super::{read, store};
use crate::answer::violation;

pub(super) fn register(database: &Connection) -> Result<()> {
    let pure = FunctionFlags::SQLITE_UTF8
        | FunctionFlags::SQLITE_DETERMINISTIC
        | FunctionFlags::SQLITE_INNOCUOUS;
    database.create_scalar_function(APPLY, -1, pure, apply)?;
    database.create_scalar_function(KEY, 1, pure, |call| {
        let text = Some(read(call.get_raw(0), Type::Text)).filter(|text| *text != Value::Null);
        Ok(text.map(|text| collation::key(&text.stored_text())))
    })?;
    database.create_scalar_function(DOUBLE, 1, pure, |call| {
        Ok(store(&read(call.get_raw(0), Type::Float8)))
    })?;
    // Not pure, so that it is called only if a row reaches it.
    database.create_scalar_function(RAISE, 1, FunctionFlags::SQLITE_UTF8, |call| {
        Err::<Stored, _>(raise(SqlError::new(
            call.get::<String>(0)?,
            "the constraint is violated by some row",
        )))
    })?;
    database.create_window_function(SUM, 1, pure, Sum)?;
    database.create_aggregate_function(SINGLE, 1, pure, Single)?;
    database.create_collation(DECIMAL, compare_decimals)
}

fn apply(call: &Context) -> Result<Stored> {
    if call.is_empty() {
        return Err(rusqlite::Error::InvalidParameterCount(0, 1));
    }
    let signature =
        call.get_or_create_aux(0, |text| Signature::parse(text.as_str().unwrap_or_default()))?;
    let operands: Vec<Value> = (1..call.len())
        .zip(signature.operand_types())
        .map(|(index, ty)| read(call.get_raw(index), *ty))
        .collect();
    signature.apply(&operands).map(|value| store(&value)).map_err(raise)
}

/// What is not a number sorts before all that are.
fn compare_decimals(a: &str, b: &str) -> Ordering {
    match (Decimal::parse(a).ok().flatten(), Decimal::parse(b).ok().flatten()) {
        (Some(a), Some(b)) => a.compare(&b),
        (None, None) => a.cmp(b),
        (a, b) => a.is_some().cmp(&b.is_some()),
    }
}

struct Sum;

/// The sum, and how many terms it has.
type Total = (Decimal, u64);

fn term(call: &Context) -> Result<Option<Decimal>> {
    match read(call.get_raw(0), Type::NUMERIC) {
        Value::Null => Ok(None),
        Value::Decimal(term) => Ok(Some(term)),
        _ => Err(raise(SqlError::new(
            code::DATA_CORRUPTED,
            "a sum met a value that is not a number",
        ))),
    }
}

impl Aggregate<Total, Option<String>> for Sum {
    fn init(&self, _: &mut Context) -> Result<Total> {
        Ok((0.into(), 0))
    }

    fn step(&self, call: &mut Context, total: &mut Total) -> Result<()> {
        term(call)?.into_iter().for_each(|term| *total = (total.0.plus(&term), total.1 + 1));
        Ok(())
    }

    fn finalize(&self, _: &mut Context, mut total: Option<Total>) -> Result<Option<String>> {
        self.value(total.as_mut())
    }
}

impl WindowAggregate<Total, Option<String>> for Sum {
    fn value(&self, total: Option<&mut Total>) -> Result<Option<String>> {
        Ok(total.filter(|(_, terms)| *terms > 0).map(|(sum, _)| sum.clone().into()))
    }

    fn inverse(&self, call: &mut Context, total: &mut Total) -> Result<()> {
        if let Some(term) = term(call)? {
            *total = (total.0.plus(&term.negate()), total.1.saturating_sub(1));
        }
        Ok(())
    }
}

struct Single;

impl Aggregate<Option<Stored>, Option<Stored>> for Single {
    fn init(&self, _: &mut Context) -> Result<Option<Stored>> {
        Ok(None)
    }

    fn step(&self, call: &mut Context, seen: &mut Option<Stored>) -> Result<()> {
        seen.replace(call.get(0)?).map_or(Ok(()), |_| Err(raise(violation(code::CARDINALITY, ""))))
    }

    fn finalize(&self, _: &mut Context, seen: Option<Option<Stored>>) -> Result<Option<Stored>> {
        Ok(seen.flatten())
    }
}
