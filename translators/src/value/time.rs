//! Dates, timestamps and intervals, from the year 1 to 9999, written the ISO way.

use std::sync::Arc;

use jiff::civil::{Date, DateTime};
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Span, Timestamp};
use serde::{Deserialize, Serialize};

use super::Value;
use crate::error::unsupported;
use crate::{Result, SqlError, Type, code, fail};

pub(crate) const SECOND: i64 = 1_000_000;
pub(crate) const MINUTE: i64 = 60 * SECOND;
pub(crate) const HOUR: i64 = 60 * MINUTE;
pub(crate) const DAY: i64 = 24 * HOUR;

const EPOCH: DateTime = DateTime::constant(2000, 1, 1, 0, 0, 0, 0);
pub(crate) const UNIX_EPOCH: i64 = -10_957 * DAY;
const DAYS: std::ops::Range<i64> = -730_119..2_921_940;

/// A connection's time zone. UTC has no name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Zone(Option<Arc<(String, TimeZone)>>);

impl Zone {
    pub const UTC: Self = Self(None);

    pub fn named(name: &str) -> Result<Self> {
        if ["UTC", "Etc/UTC", "GMT", "Etc/GMT"].iter().any(|utc| name.eq_ignore_ascii_case(utc)) {
            return Ok(Self::UTC);
        }
        let fixed = || TimeZone::posix(name).ok().filter(|_| name.len() < 16);
        let Some(rules) = TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()).or_else(fixed)
        else {
            fail!(BAD_PARAMETER, "invalid value for parameter \"TimeZone\": \"{name}\"");
        };
        Ok(Self(Some(Arc::new((rules.iana_name().unwrap_or(name).into(), rules)))))
    }

    pub fn name(&self) -> &str {
        self.0.as_ref().map_or("UTC", |zone| &zone.0)
    }

    pub fn is_utc(&self) -> bool {
        self.0.is_none()
    }

    /// What to add to an instant to get the time on the wall.
    pub(crate) fn offset(&self, instant: i64) -> i64 {
        let Some(zone) = &self.0 else { return 0 };
        let latest = Timestamp::MAX.as_second();
        let second = instant.saturating_sub(UNIX_EPOCH).div_euclid(SECOND).min(latest);
        let offset = Timestamp::from_second(second).map_or(Offset::UTC, |at| zone.1.to_offset(at));
        i64::from(offset.seconds()) * SECOND
    }

    /// Where the clocks change, PostgreSQL takes the later of the two readings.
    pub(crate) fn instant(&self, wall: i64) -> Result<i64> {
        let Some(zone) = &self.0 else { return Ok(wall) };
        let instant = zone.1.to_ambiguous_timestamp(civil(wall)).later();
        Ok(instant.map_err(|_| beyond_range())?.as_microsecond() + UNIX_EPOCH)
    }
}

impl From<Zone> for String {
    fn from(zone: Zone) -> Self {
        zone.name().into()
    }
}

impl TryFrom<String> for Zone {
    type Error = SqlError;

    fn try_from(name: String) -> Result<Self> {
        Self::named(&name)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interval {
    pub(crate) months: i32,
    pub(crate) days: i32,
    pub(crate) micros: i64,
}

impl Interval {
    /// Reads whole numbers with their units, as in `1 month 2 days`.
    pub(super) fn parse(text: &str) -> Result<Self> {
        const UNITS: [(&[&str], i32, i32, i64); 7] = [
            (&["year"], 12, 0, 0),
            (&["month", "mon"], 1, 0, 0),
            (&["week"], 0, 7, 0),
            (&["day"], 0, 1, 0),
            (&["hour"], 0, 0, HOUR),
            (&["minute", "min"], 0, 0, MINUTE),
            (&["second", "sec"], 0, 0, SECOND),
        ];
        let lowered = text.to_ascii_lowercase();
        let words: Vec<&str> = lowered.split_ascii_whitespace().collect();
        let mut unused = UNITS.to_vec();
        let mut add = |sum: Self, pair: &[&str]| {
            let [count, unit] = pair else { return None };
            let unit = unit.strip_suffix('s').unwrap_or(unit);
            let position = unused.iter().position(|(names, ..)| names.contains(&unit))?;
            let (_, months, days, micros) = unused.remove(position);
            let count =
                count.parse::<i32>().ok().filter(|count| count.unsigned_abs() < 100_000_000)?;
            Some(Self {
                months: sum.months + count * months,
                days: sum.days + count * days,
                micros: sum.micros + i64::from(count) * micros,
            })
        };
        match words.chunks(2).try_fold(Self::default(), &mut add) {
            Some(interval) if !words.is_empty() => Ok(interval),
            _ => unsupported!("the interval '{text}'"),
        }
    }
}

fn beyond_range() -> SqlError {
    SqlError::unsupported("a date outside the years 1 to 9999")
}

pub(crate) fn date(days: i64) -> Result<Value> {
    DAYS.contains(&days).then_some(Value::Date(days as i32)).ok_or_else(beyond_range)
}

pub(crate) fn timestamp(micros: i64) -> Result<Value> {
    date(micros.div_euclid(DAY)).map(|_| Value::Timestamp(micros))
}

pub(crate) fn civil(micros: i64) -> DateTime {
    EPOCH.saturating_add(SignedDuration::from_micros(micros))
}

pub(crate) fn micros(civil: DateTime) -> i64 {
    civil.duration_since(EPOCH).as_micros() as i64
}

/// The day of the month stays, or becomes the month's last.
pub(crate) fn add_months(wall: i64, months: i64) -> Result<i64> {
    let moved = Span::new().try_months(months).and_then(|span| civil(wall).checked_add(span));
    moved.map(micros).map_err(|_| beyond_range())
}

/// Whether PostgreSQL would read its own clock to make a time of this text.
pub(crate) fn reads_the_clock(text: &str) -> bool {
    let moving = |word: &str| {
        ["now", "today", "tomorrow", "yesterday"].iter().any(|w| word.eq_ignore_ascii_case(w))
    };
    let mut words = text.split(|c: char| !c.is_ascii_alphabetic()).filter(|word| !word.is_empty());
    words.next().is_some_and(moving) && words.next().is_none()
}

pub(crate) fn moving_time(text: &str) -> SqlError {
    SqlError::refused(format_args!("the time '{text}'"), "each replica would read its own clock")
        .hint("Use now() or current_date.")
}

pub(super) fn parse(text: &str, ty: Type, zone: &Zone) -> Result<Value> {
    let Some(Written { date: [year, month, day], time: [hour, minute, second], fraction, offset }) =
        Written::scan(text)
    else {
        let special = ["epoch", "infinity", "-infinity"]
            .iter()
            .any(|word| text.to_ascii_lowercase().contains(word));
        if reads_the_clock(text) {
            return Err(moving_time(text));
        }
        if special || text.contains(|c: char| c.is_ascii_digit()) {
            unsupported!("the time '{text}', which is not in ISO 8601 form");
        }
        fail!(BAD_DATETIME, "invalid input syntax for type {}: \"{text}\"", ty.base());
    };
    let time = hour * HOUR + minute * MINUTE + second * SECOND + fraction;
    let midnight =
        Date::new(year as i16, month as i8, day as i8).ok().map(|date| micros(date.into()));
    let Some(midnight) =
        midnight.filter(|_| year > 0 && minute < 60 && second <= 60 && time <= DAY)
    else {
        let message = format!("date/time field value out of range: \"{text}\"");
        return Err(SqlError::new(code::DATETIME_OVERFLOW, message));
    };
    match (ty, offset) {
        (Type::Date, _) => date(midnight / DAY),
        (Type::Timestamp { zoned: true, .. }, Some(offset)) => timestamp(midnight + time - offset),
        (Type::Timestamp { zoned: true, .. }, None) => timestamp(zone.instant(midnight + time)?),
        _ => timestamp(midnight + time),
    }
}

/// The fields of `2024-01-31 12:00:00.5+01:00`, of which only the date is required.
struct Written {
    date: [i64; 3],
    time: [i64; 3],
    fraction: i64,
    offset: Option<i64>,
}

impl Written {
    fn scan(text: &str) -> Option<Self> {
        let (date, rest) = text.split_once([' ', 'T']).unwrap_or((text, ""));
        let date =
            match date.split(if date.contains('-') { '-' } else { '/' }).collect::<Vec<&str>>()[..]
            {
                [year, month, day] => {
                    [number(year, 4..=4)?, number(month, 1..=2)?, number(day, 1..=2)?]
                }
                _ => return None,
            };
        let (time, offset) = rest.split_at(rest.find(['+', '-', 'Z', 'U']).unwrap_or(rest.len()));
        let (time, fraction) = time.trim().split_once('.').unwrap_or((time.trim(), ""));
        let fields = time.matches(':').count() + 1;
        if !time.is_empty() && fields == 1 || !fraction.is_empty() && fields != 3 {
            return None;
        }
        number(fraction, 0..=12)?;
        // PostgreSQL too rounds the fraction as a float.
        let fraction =
            (format!("0.{fraction}0").parse::<f64>().ok()? * 1e6).round_ties_even() as i64;
        let offset = if offset.is_empty() { None } else { Some(Self::offset(offset)?) };
        Some(Self { date, time: clock(time)?, fraction, offset })
    }

    fn offset(text: &str) -> Option<i64> {
        let (sign, digits) = match text.split_at(1) {
            ("Z", "") | ("U", "TC") => return Some(0),
            ("+", digits) if !digits.is_empty() => (1, digits),
            ("-", digits) if !digits.is_empty() => (-1, digits),
            _ => return None,
        };
        let packed = number(digits, 4..=4).map(|packed| [packed / 100, packed % 100, 0]);
        let [hours, minutes, seconds] = packed.or_else(|| clock(digits))?;
        (hours < 16 && minutes < 60 && seconds < 60)
            .then_some(sign * (hours * HOUR + minutes * MINUTE + seconds * SECOND))
    }
}

fn clock(text: &str) -> Option<[i64; 3]> {
    let mut fields = [0; 3];
    for (index, field) in text.split(':').enumerate().filter(|_| !text.is_empty()) {
        *fields.get_mut(index)? = number(field, 1..=2)?;
    }
    Some(fields)
}

fn number(digits: &str, length: std::ops::RangeInclusive<usize>) -> Option<i64> {
    let valid = length.contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit());
    valid.then(|| digits.parse().unwrap_or(0))
}

pub(super) fn print_date(days: i32) -> String {
    civil(i64::from(days) * DAY).date().to_string()
}

/// Always with six decimal places.
pub(crate) fn print_fixed(micros: i64) -> String {
    let at = civil(micros);
    format!("{} {:.6}", at.date(), at.time())
}

pub(super) fn print(micros: i64, zone: Option<&Zone>) -> String {
    let offset = zone.map(|zone| zone.offset(micros));
    let at = civil(micros + offset.unwrap_or(0));
    let wall = format!("{} {}", at.date(), at.time());
    let Some(offset) = offset else { return wall };
    let (sign, seconds) = (if offset < 0 { '-' } else { '+' }, offset.abs() / SECOND);
    let offset =
        format!("{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    wall + offset.trim_end_matches(":00")
}
