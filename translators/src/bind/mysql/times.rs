//! MySQL's functions on dates and times.

use super::My;
use super::quotients::rounded;
use crate::bind::compose::{all, any, compute, converted, either, holds, integer, null_if};
use crate::bind::formats::{field, formatted};
use crate::error::unsupported;
use crate::tree::{Comparison, Expr, Func, Node, Rounding, Unit};
use crate::types::Family;
use crate::value::time::{DAY, HOUR, MINUTE, SECOND};
use crate::{Dialect, Result, Type, Value};

impl My<'_, '_> {
    /// A time, or text that is plainly one.
    fn timestamp(&mut self, time: &Expr) -> Result<Option<Expr>> {
        Ok(match time.ty.family() {
            Family::Time => Some(self.cast(time.clone(), Type::TIMESTAMP)?),
            Family::Text if time.is_closed() => {
                Some(Expr::call(Type::TIMESTAMP, Func::StrictTime, [time.clone()]))
            }
            _ => None,
        })
    }

    pub(super) fn date_format(&mut self, time: Expr, pattern: &str) -> Result<Expr> {
        match formatted(&self.cast(time, Type::TIMESTAMP)?, pattern, Dialect::Mysql) {
            Some(text) => self.0.copy(&text),
            None => unsupported!("this pattern of DATE_FORMAT()"),
        }
    }

    /// `None` if it is none of these.
    pub(super) fn time_function(&mut self, name: &str, given: &[Expr]) -> Result<Option<Expr>> {
        let times = given.iter().map(|operand| self.timestamp(operand));
        let times: Vec<Option<Expr>> = times.collect::<Result<_>>()?;
        let date = |time: &Expr| converted(time.clone(), Type::Date);
        let weekday = |time: &Expr, shift: i64| {
            compute(field(time, Unit::DayOfWeek), Func::Add, integer(shift))
        };
        Ok(Some(match (name, &times[..], given) {
            ("date", [Some(time)], _) => date(time),
            ("datediff", [Some(later), Some(earlier)], _) => {
                Expr::call(Type::Int4, Func::DaysBetween, [date(later), date(earlier)])
            }
            ("dayofweek", [Some(time)], _) => weekday(time, 1),
            ("weekday", [Some(time)], _) => compute(weekday(time, 6), Func::Remainder, integer(7)),
            ("last_day", [Some(time)], _) => {
                let first =
                    Expr::call(Type::TIMESTAMP, Func::Truncate(Unit::Month), [time.clone()]);
                let operands = [first, integer(1), integer(-1), integer(0)];
                date(&Expr::call(Type::TIMESTAMP, Func::AddInterval, operands))
            }
            ("monthname", [Some(time)], _) => self.date_format(time.clone(), "%M")?,
            ("dayname", [Some(time)], _) => self.date_format(time.clone(), "%W")?,
            (
                "date_format",
                [Some(time), _],
                [_, Expr { node: Node::Const(Value::Text(pattern)), .. }],
            ) if formatted(time, pattern, Dialect::Mysql).is_some() => {
                self.date_format(time.clone(), pattern)?
            }
            (_, [Some(time)], _) if let Some(unit) = unit(name) => field(time, unit),
            _ => return Ok(None),
        }))
    }

    /// UNIX_TIMESTAMP, which is NULL beyond the range of TIMESTAMP.
    pub(super) fn since_1970(&mut self, time: Expr) -> Result<Expr> {
        let places = if let Type::Timestamp { precision, .. } = time.ty { precision } else { 0 };
        let seconds = epoch(self.cast(time, Type::TIMESTAMP)?);
        let limit =
            |number: i64| Expr::constant(Type::numeric(Some(0)), Value::Decimal(number.into()));
        let is_beyond = any([
            holds(seconds.clone(), Comparison::Lt, limit(0)),
            holds(seconds.clone(), Comparison::Ge, limit(1 << 31)),
        ]);
        let shown = rounded(seconds, Rounding::TowardsZero, places.into());
        self.0.copy(&null_if(
            is_beyond,
            if places == 0 { converted(shown, Type::Int8) } else { shown },
        ))
    }

    /// TIMESTAMPDIFF.
    pub(super) fn elapsed(&mut self, unit: &str, given: Vec<Expr>) -> Result<Expr> {
        type Measure = fn(Expr, Expr) -> Expr;
        let units: [(&str, Measure, i64); 8] = [
            ("second", whole_seconds, 1),
            ("minute", whole_seconds, MINUTE / SECOND),
            ("hour", whole_seconds, HOUR / SECOND),
            ("day", whole_seconds, DAY / SECOND),
            ("week", whole_seconds, 7 * DAY / SECOND),
            ("month", whole_months, 1),
            ("quarter", whole_months, 3),
            ("year", whole_months, 12),
        ];
        let found = units.iter().find(|(name, ..)| name.eq_ignore_ascii_case(unit));
        let (Some((_, measure, size)), Some(start), Some(end)) =
            (found, self.timestamp(&given[0])?, self.timestamp(&given[1])?)
        else {
            return Ok(
                self.left_to_mariadb("TIMESTAMPDIFF() in this unit, or on these types", given)
            );
        };
        self.0.copy(&compute(
            converted(measure(start, end), Type::Int8),
            Func::Divide,
            integer(*size),
        ))
    }
}

fn epoch(time: Expr) -> Expr {
    Expr::call(Type::numeric(Some(6)), Func::Extract(Unit::Epoch), [time])
}

fn whole_seconds(start: Expr, end: Expr) -> Expr {
    rounded(compute(epoch(end), Func::Subtract, epoch(start)), Rounding::TowardsZero, 0)
}

/// A month is whole once its day and time have come round.
fn whole_months(start: Expr, end: Expr) -> Expr {
    let month = |time: &Expr| {
        let years = compute(field(time, Unit::Year), Func::Multiply, integer(12));
        compute(years, Func::Add, field(time, Unit::Month))
    };
    let into_month = |time: &Expr| {
        let first = Expr::call(Type::TIMESTAMP, Func::Truncate(Unit::Month), [time.clone()]);
        compute(epoch(time.clone()), Func::Subtract, epoch(first))
    };
    let is_short = |direction: Comparison| {
        all([
            holds(start.clone(), direction, end.clone()),
            holds(into_month(&end), direction, into_month(&start)),
        ])
    };
    let backwards = either(is_short(Comparison::Gt), integer(1), integer(0));
    let begun = compute(month(&end), Func::Subtract, month(&start));
    compute(begun, Func::Add, either(is_short(Comparison::Lt), integer(-1), backwards))
}

fn unit(function: &str) -> Option<Unit> {
    Some(match function {
        "year" => Unit::Year,
        "quarter" => Unit::Quarter,
        "month" => Unit::Month,
        "day" | "dayofmonth" => Unit::Day,
        "dayofyear" => Unit::DayOfYear,
        "hour" => Unit::Hour,
        "minute" => Unit::Minute,
        "second" => Unit::Second,
        _ => return None,
    })
}
