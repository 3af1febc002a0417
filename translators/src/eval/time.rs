//! Functions on dates, timestamps and intervals.

use jiff::civil::DateTime;

use super::misapplied;
use crate::error::unsupported;
use crate::tree::{Func, Unit};
use crate::value::time::{self, DAY, HOUR, MINUTE, SECOND, UNIX_EPOCH};
use crate::value::{Decimal, Zone};
use crate::{Result, Value};

/// `zone` is the one in which the first operand's days and months are counted.
pub(super) fn apply(func: Func, operands: &[Value], zone: &Zone) -> Result<Value> {
    use Value::{Date, Int, Interval, Timestamp};
    let wall = |instant: i64| instant + zone.offset(instant);
    Ok(match (func, operands) {
        (Func::AddDays, [Date(date), Int(days)]) => {
            time::date(days.saturating_add((*date).into()))?
        }
        (Func::DaysBetween, [Date(later), Date(earlier)]) => {
            Int(i64::from(*later) - i64::from(*earlier))
        }
        (Func::AddInterval, [Timestamp(start), Int(months), Int(days), Int(micros)]) => {
            let mut at = *start;
            if *months != 0 {
                at = zone.instant(time::add_months(wall(at), *months)?)?;
            }
            if *days != 0 {
                let moved = wall(at).saturating_add(days.saturating_mul(DAY));
                time::timestamp(moved)?;
                at = zone.instant(moved)?;
            }
            time::timestamp(at.saturating_add(*micros))?
        }
        // The three parts that an interval is kept in.
        (Func::Extract(Unit::Month), [Interval(interval)]) => Int(interval.months.into()),
        (Func::Extract(Unit::Day), [Interval(interval)]) => Int(interval.days.into()),
        (Func::Extract(Unit::Second), [Interval(interval)]) => Int(interval.micros),
        (Func::Extract(Unit::Epoch), [Timestamp(at)]) => seconds(at - UNIX_EPOCH)?,
        (Func::Extract(Unit::Second), [Timestamp(at)]) => seconds(wall(*at).rem_euclid(MINUTE))?,
        (Func::Extract(unit), [Timestamp(at)]) => {
            Value::Decimal(field(unit, time::civil(wall(*at))).into())
        }
        (Func::Truncate(unit), [Timestamp(at)]) => time::timestamp(truncate(unit, *at, zone)?)?,
        _ => return Err(misapplied(func)),
    })
}

fn seconds(micros: i64) -> Result<Value> {
    Decimal::try_from(format!("{micros}e-6")).map(Value::Decimal)
}

fn field(unit: Unit, at: DateTime) -> i64 {
    match unit {
        Unit::Year => at.year().into(),
        Unit::Quarter => i64::from(at.month() + 2) / 3,
        Unit::Month => at.month().into(),
        Unit::Day => at.day().into(),
        Unit::Hour => at.hour().into(),
        Unit::Minute => at.minute().into(),
        Unit::Second => at.second().into(),
        Unit::DayOfWeek => at.weekday().to_sunday_zero_offset().into(),
        Unit::DayOfYear => at.day_of_year().into(),
        Unit::Epoch => (time::micros(at) - UNIX_EPOCH) / SECOND,
    }
}

fn truncate(unit: Unit, instant: i64, zone: &Zone) -> Result<i64> {
    let wall = instant + zone.offset(instant);
    let at = time::civil(wall);
    let month_start = wall - wall.rem_euclid(DAY) - i64::from(at.day() - 1) * DAY;
    let months_back =
        |period: i8| time::add_months(month_start, -i64::from((at.month() - 1) % period));
    match unit {
        Unit::Second => Ok(instant - wall.rem_euclid(SECOND)),
        Unit::Minute => Ok(instant - wall.rem_euclid(MINUTE)),
        Unit::Hour => Ok(instant - wall.rem_euclid(HOUR)),
        Unit::Day => zone.instant(wall - wall.rem_euclid(DAY)),
        Unit::Month => zone.instant(month_start),
        Unit::Quarter => zone.instant(months_back(3)?),
        Unit::Year => zone.instant(months_back(12)?),
        Unit::DayOfWeek | Unit::DayOfYear | Unit::Epoch => unsupported!("date_trunc to {unit:?}"),
    }
}
