//! Times as text, by the patterns of `to_char` and DATE_FORMAT.

use super::compose::{compute, concat, converted, holds, integer, text};
use crate::tree::{Comparison, Expr, Func, Rounding, Unit};
use crate::{Dialect, Type, Value};

const MONTHS: &str =
    "January February March April May June July August September October November December";
const DAYS: &str = "Sunday Monday Tuesday Wednesday Thursday Friday Saturday";

#[derive(Clone, Copy)]
enum Piece {
    /// With exactly so many digits, or as many as it has for zero.
    Digits(Unit, i64),
    Micros,
    /// The name of the month or weekday, cut or padded to this width.
    Name(Unit, Option<usize>),
    Pattern(&'static str),
}

/// A pattern comes before those that it starts with.
const POSTGRES: [(&str, Piece); 16] = [
    ("YYYY", Piece::Digits(Unit::Year, 4)),
    ("YY", Piece::Digits(Unit::Year, 2)),
    ("Q", Piece::Digits(Unit::Quarter, 1)),
    ("MM", Piece::Digits(Unit::Month, 2)),
    ("DDD", Piece::Digits(Unit::DayOfYear, 3)),
    ("DD", Piece::Digits(Unit::Day, 2)),
    ("HH24", Piece::Digits(Unit::Hour, 2)),
    ("MI", Piece::Digits(Unit::Minute, 2)),
    ("SS", Piece::Digits(Unit::Second, 2)),
    ("US", Piece::Micros),
    ("FMMonth", Piece::Name(Unit::Month, None)),
    ("Month", Piece::Name(Unit::Month, Some(9))),
    ("Mon", Piece::Name(Unit::Month, Some(3))),
    ("FMDay", Piece::Name(Unit::DayOfWeek, None)),
    ("Day", Piece::Name(Unit::DayOfWeek, Some(9))),
    ("Dy", Piece::Name(Unit::DayOfWeek, Some(3))),
];

const MYSQL: [(&str, Piece); 19] = [
    ("%Y", Piece::Digits(Unit::Year, 4)),
    ("%y", Piece::Digits(Unit::Year, 2)),
    ("%m", Piece::Digits(Unit::Month, 2)),
    ("%c", Piece::Digits(Unit::Month, 0)),
    ("%j", Piece::Digits(Unit::DayOfYear, 3)),
    ("%d", Piece::Digits(Unit::Day, 2)),
    ("%e", Piece::Digits(Unit::Day, 0)),
    ("%w", Piece::Digits(Unit::DayOfWeek, 1)),
    ("%H", Piece::Digits(Unit::Hour, 2)),
    ("%k", Piece::Digits(Unit::Hour, 0)),
    ("%i", Piece::Digits(Unit::Minute, 2)),
    ("%s", Piece::Digits(Unit::Second, 2)),
    ("%S", Piece::Digits(Unit::Second, 2)),
    ("%f", Piece::Micros),
    ("%T", Piece::Pattern("%H:%i:%s")),
    ("%M", Piece::Name(Unit::Month, None)),
    ("%b", Piece::Name(Unit::Month, Some(3))),
    ("%W", Piece::Name(Unit::DayOfWeek, None)),
    ("%a", Piece::Name(Unit::DayOfWeek, Some(3))),
];

/// The whole part of one of a timestamp's fields.
pub(super) fn field(time: &Expr, unit: Unit) -> Expr {
    let whole = Type::numeric(Some(0));
    let field = match unit {
        Unit::Second => Expr::call(whole, Func::Round(Rounding::TowardsZero), [seconds(time)]),
        _ => Expr::call(whole, Func::Extract(unit), [time.clone()]),
    };
    converted(field, Type::Int4)
}

fn seconds(time: &Expr) -> Expr {
    Expr::call(Type::numeric(Some(6)), Func::Extract(Unit::Second), [time.clone()])
}

/// `None` if the pattern has a part that is not known here, or no field at all.
pub(super) fn formatted(time: &Expr, mut pattern: &str, dialect: Dialect) -> Option<Expr> {
    const MAX_PATTERN_BYTES: usize = 60;
    let known: &[(&str, Piece)] = if dialect == Dialect::Mysql { &MYSQL } else { &POSTGRES };
    // In PostgreSQL, any letter may start a pattern, and two of ours in a row may make another.
    let is_literal = |character: char| match dialect {
        Dialect::Mysql => character != '%',
        Dialect::Postgres => " -/:._()".contains(character) || character == ',',
    };
    let is_ambiguous = ["YYYYY", "SSS", "DDDD", "Y,Y"].iter().any(|run| pattern.contains(run));
    if pattern.len() > MAX_PATTERN_BYTES || is_ambiguous && dialect == Dialect::Postgres {
        return None;
    }
    let (mut parts, mut has_field) = (Vec::new(), false);
    while !pattern.is_empty() {
        let rest = pattern.trim_start_matches(is_literal);
        parts.extend(
            (rest.len() < pattern.len()).then(|| text(&pattern[..pattern.len() - rest.len()])),
        );
        pattern = rest;
        if !rest.is_empty() {
            let (own, piece) = known.iter().find(|(own, _)| rest.starts_with(own))?;
            (pattern, has_field) = (&rest[own.len()..], true);
            parts.push(written(time, *piece, dialect)?);
        }
    }
    has_field.then(|| concat(parts))
}

fn written(time: &Expr, piece: Piece, dialect: Dialect) -> Option<Expr> {
    let last =
        |digits: Expr, count: i64| Expr::call(Type::Text, Func::Right, [digits, integer(count)]);
    Some(match piece {
        Piece::Digits(unit, 0) => converted(field(time, unit), Type::Text),
        Piece::Digits(unit, count) => last(
            converted(compute(field(time, unit), Func::Add, integer(10_000)), Type::Text),
            count,
        ),
        Piece::Micros => last(converted(seconds(time), Type::Text), 6),
        Piece::Pattern(pattern) => formatted(time, pattern, dialect)?,
        Piece::Name(unit, width) => {
            let (first, names) = if unit == Unit::Month { (1, MONTHS) } else { (0, DAYS) };
            let branches = (first..).zip(names.split(' ')).flat_map(|(number, name)| {
                let name = width.map_or(name.into(), |width| format!("{name:width$.width$}"));
                [holds(field(time, unit), Comparison::Eq, integer(number)), text(&name)]
            });
            let none = Expr::constant(Type::Text, Value::Null);
            Expr::call(Type::Text, Func::Case, Vec::from_iter(branches.chain([none])))
        }
    })
}
