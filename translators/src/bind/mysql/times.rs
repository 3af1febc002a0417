//! MySQL's functions on dates and times.

use super::My;
use crate::bind::compose::{compute, converted, integer};
use crate::bind::formats::{field, formatted};
use crate::error::unsupported;
use crate::tree::{Expr, Func, Node, Rounding, Unit};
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

    /// TIMESTAMPDIFF, in a unit of fixed length.
    pub(super) fn elapsed(&mut self, unit: &str, given: Vec<Expr>) -> Result<Expr> {
        let units = [
            ("second", SECOND),
            ("minute", MINUTE),
            ("hour", HOUR),
            ("day", DAY),
            ("week", 7 * DAY),
        ];
        let micros = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit));
        let (Some((_, micros)), Some(start), Some(end)) =
            (micros, self.timestamp(&given[0])?, self.timestamp(&given[1])?)
        else {
            return Ok(
                self.left_to_mariadb("TIMESTAMPDIFF() in this unit, or on these types", given)
            );
        };
        let [end, start] = [end, start]
            .map(|time| Expr::call(Type::numeric(Some(6)), Func::Extract(Unit::Epoch), [time]));
        let seconds = [compute(end, Func::Subtract, start)];
        let whole = Expr::call(Type::numeric(Some(0)), Func::Round(Rounding::TowardsZero), seconds);
        Ok(compute(converted(whole, Type::Int8), Func::Divide, integer(micros / SECOND)))
    }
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
