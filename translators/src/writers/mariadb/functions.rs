//! PostgreSQL's operators, functions and casts, in MariaDB's SQL.

use super::{
    BAD_TEXT, BEYOND_LIMIT, MAX_SCALE, MAX_STATEMENT_BYTES, Mariadb, decimals, floats, guarded,
};
use crate::error::unsupported;
use crate::tree::{Expr, Func, Node, Rounding, Unit};
use crate::types::Family;
use crate::{Digits, Extent, Result, Type, Value, code};

type Writer<'a> = crate::writers::Writer<'a, Mariadb>;

pub(super) fn call(writer: &mut Writer, func: Func, operands: &[Expr], ty: Type) -> Result<String> {
    if ty.scale().is_some_and(|scale| scale > MAX_SCALE) {
        unsupported!("a number with more than {MAX_SCALE} decimal places");
    }
    if func == Func::Scale {
        return decimals::scale(writer, &operands[0]);
    }
    let written = writer.each(operands)?;
    let sql: Vec<&str> = written.iter().map(String::as_str).collect();
    Ok(match (func, &sql[..]) {
        (Func::NotDistinct, [a, b]) => format!("({a} <=> {b})"),
        (Func::Assured, [x]) => guarded(&format!("NOT {x}"), BEYOND_LIMIT, x),
        (Func::Greatest, _) => extreme("GREATEST", &sql),
        (Func::Least, _) => extreme("LEAST", &sql),
        _ if ty.is_float() || operands[0].ty.is_float() => {
            floats::call(func, &sql, operands[0].ty, ty)?
        }
        (Func::Cast { explicit }, [x]) => cast(x, operands[0].ty, ty, explicit)?,
        (Func::Add, [a, b]) => in_range(&format!("({a} + {b})"), ty),
        (Func::Subtract, [a, b]) => in_range(&format!("({a} - {b})"), ty),
        (Func::Multiply, [a, b]) if ty == Type::NUMERIC => {
            let scale = decimals::scale_of_call(writer, func, operands)?;
            guarded(&format!("{scale} > {MAX_SCALE}"), BEYOND_LIMIT, &format!("({a} * {b})"))
        }
        (Func::Multiply, [a, b]) => in_range(&format!("({a} * {b})"), ty),
        (Func::Divide | Func::Remainder, [a, b]) => {
            let result = match func {
                Func::Remainder if ty.is_integer() => format!("({a} % {b})"),
                // The remainder of a negative decimal may be a zero that is less than zero.
                Func::Remainder => format!("({a} % {b} + 0)"),
                _ if ty.is_integer() => in_range(&format!("({a} DIV {b})"), ty),
                _ => decimals::quotient(writer, operands)?,
            };
            match operands[1].node {
                Node::Const(Value::Int(divisor)) if divisor != 0 => result,
                _ => guarded(
                    &format!("{b} = 0 AND {a} IS NOT NULL"),
                    code::DIVISION_BY_ZERO,
                    &result,
                ),
            }
        }
        (Func::StrictTime, [x]) if let Type::Timestamp { zoned: false, precision } = ty => {
            format!("CAST(CAST({x} AS DATETIME({precision})) AS DATETIME(6))")
        }
        (Func::Quotient, _) => unsupported!("MySQL's division"),
        (Func::StrictTime, _) => unsupported!("storing a column's value as a TIMESTAMP"),
        (Func::Bytes, [x]) => format!("LENGTH({x})"),
        (Func::Encode, [x]) => format!("CAST({x} AS BINARY)"),
        (Func::Fold, [x]) => fold(x),
        (Func::Abs, [x]) => in_range(&format!("ABS({x})"), ty),
        (Func::Round(rounding), [x]) => match (rounding, ty.scale().unwrap_or(0)) {
            (Rounding::Nearest, places) => format!("ROUND({x}, {places})"),
            (Rounding::TowardsZero, places) => format!("TRUNCATE({x}, {places})"),
            (Rounding::Floor, _) => format!("CAST(FLOOR({x}) AS DECIMAL(65, 0))"),
            (Rounding::Ceiling, _) => format!("CAST(CEILING({x}) AS DECIMAL(65, 0))"),
        },
        _ if operands[0].ty.family() == Family::Text => text(func, &sql)?,
        _ => time(func, &sql)?,
    })
}

/// [`Func::Fold`]. Each weight is two bytes, which are read back as a character.
pub(super) fn fold(x: &str) -> String {
    let weights = format!("WEIGHT_STRING(CONVERT({x} USING utf8mb4) COLLATE utf8mb4_general_ci)");
    format!("(CONVERT(CONVERT({weights} USING ucs2) USING utf8mb4) COLLATE utf8mb4_nopad_bin)")
}

/// MariaDB computes in 64 bits. Shifted to the top of those, a narrower integer overflows there.
fn in_range(sql: &str, ty: Type) -> String {
    let shift: i64 = match ty {
        Type::Int2 => 1 << 48,
        Type::Int4 => 1 << 32,
        _ => return sql.into(),
    };
    format!("({sql} * {shift} DIV {shift})")
}

/// PostgreSQL's ignore NULLs, so each operand falls back on the others.
fn extreme(function: &str, operands: &[&str]) -> String {
    let fallback = operands.join(", ");
    format!(
        "{function}({})",
        Vec::from_iter(operands.iter().map(|x| format!("COALESCE({x}, {fallback})"))).join(", ")
    )
}

fn cast(x: &str, from: Type, to: Type, explicit: bool) -> Result<String> {
    Ok(match (from, to) {
        (_, Type::Ranged { .. } | Type::Clob(_)) => {
            unsupported!("a cast of a column to one of MySQL's own types")
        }
        (_, Type::Text | Type::Varchar(_) | Type::Char(_)) => {
            fit_text(&print(x, from)?, to, explicit)
        }
        (Type::Bytes(_), Type::Bytes(extent)) => {
            let padded = match extent {
                Extent::Fixed(width) => format!("RPAD({x}, {width}, x'00')"),
                _ => x.into(),
            };
            guarded(&format!("LENGTH({x}) > {}", extent.most()), code::STRING_TOO_LONG, &padded)
        }
        _ if from.is_text() && to.is_integer() => {
            let digits = format!("CAST(REGEXP_SUBSTR({x}, '[-+]?[0-9]+') AS DECIMAL(65, 0))");
            guarded(
                &format!(r"{x} NOT REGEXP '^[ \t-\r]*[-+]?[0-9]+[ \t-\r]*$'"),
                BAD_TEXT,
                &in_range(&format!("({digits} DIV 1)"), to),
            )
        }
        (Type::Bool, Type::Int4) => x.into(),
        (Type::Int4, Type::Bool) => format!("({x} <> 0)"),
        (Type::Numeric(_), _) if to.is_integer() => in_range(&format!("(ROUND({x}) DIV 1)"), to),
        _ if from.is_integer() && to.is_integer() => in_range(x, to),
        (_, Type::Numeric(Digits::Declared { precision, scale }))
            if from.family() == Family::Number && precision < 65 =>
        {
            let (rounded, limit) =
                (format!("ROUND({x}, {scale})"), "0".repeat((precision - scale) as usize));
            guarded(
                &format!("ABS({rounded}) >= 1{limit}"),
                code::OUT_OF_RANGE,
                &format!("CAST({rounded} AS DECIMAL({precision}, {scale}))"),
            )
        }
        (_, Type::Numeric(Digits::Scale(0))) if from.is_integer() => {
            format!("CAST({x} AS DECIMAL(19, 0))")
        }
        (Type::Timestamp { .. }, Type::Date) => format!("CAST({x} AS DATE)"),
        (Type::Date, Type::Timestamp { .. }) => format!("CAST({x} AS DATETIME(6))"),
        (Type::Timestamp { precision: ours, .. }, Type::Timestamp { precision, .. })
            if ours <= precision =>
        {
            x.into()
        }
        _ => unsupported!("a cast of a column from {from} to {to}"),
    })
}

fn print(x: &str, ty: Type) -> Result<String> {
    Ok(match (ty, ty.scale()) {
        _ if ty.is_text() || ty == Type::Uuid => x.into(),
        (Type::Bool, _) => format!("ELT({x} + 1, 'false', 'true')"),
        (Type::Date, _) => format!("CONCAT({x}, '')"),
        (Type::Timestamp { zoned, .. }, _) => {
            let full = format!("DATE_FORMAT({x}, '%Y-%m-%d %H:%i:%s.%f')");
            format!(
                "CONCAT(TRIM(TRAILING '.' FROM TRIM(TRAILING '0' FROM {full})), '{}')",
                if zoned { "+00" } else { "" }
            )
        }
        (_, Some(scale)) => format!("CONCAT(CAST({x} AS DECIMAL(65, {scale})), '')"),
        (Type::Numeric(_), _) => {
            unsupported!("a cast to text of a decimal of no fixed scale; round it first")
        }
        _ => unsupported!("a cast of a column from {ty} to text"),
    })
}

fn fit_text(x: &str, ty: Type, explicit: bool) -> String {
    let fitted = match ty {
        Type::Varchar(Some(length)) | Type::Char(Some(length)) if explicit => {
            format!("LEFT({x}, {length})")
        }
        Type::Varchar(Some(length)) | Type::Char(Some(length)) => guarded(
            &format!("CHAR_LENGTH(RTRIM({x})) > {length}"),
            code::STRING_TOO_LONG,
            &format!("LEFT({x}, {length})"),
        ),
        _ => x.into(),
    };
    if matches!(ty, Type::Char(_)) { format!("RTRIM({fitted})") } else { fitted }
}

fn text(func: Func, operands: &[&str]) -> Result<String> {
    // MariaDB's own LOWER and UPPER know all of Unicode, and the C locale only these letters.
    let recase = |x: &str, from: std::ops::RangeInclusive<u8>| {
        from.fold(x.to_owned(), |sql, letter| {
            format!("REPLACE({sql}, '{}', '{}')", char::from(letter), char::from(letter ^ 0x20))
        })
    };
    Ok(match (func, operands) {
        (Func::Concat, [a, b]) => format!("CONCAT({a}, {b})"),
        (Func::Length, [x]) => format!("CHAR_LENGTH({x})"),
        (Func::Lower, [x]) => recase(x, b'A'..=b'Z'),
        (Func::Upper, [x]) => recase(x, b'a'..=b'z'),
        (Func::Substring, [x, start]) => format!("SUBSTRING({x}, GREATEST({start}, 1))"),
        (Func::Substring, [x, start, count]) => guarded(
            &format!("{count} < 0 AND {x} IS NOT NULL AND {start} IS NOT NULL"),
            code::BAD_SUBSTRING,
            &format!("SUBSTRING({x}, GREATEST({start}, 1), {count} + LEAST({start}, 1) - 1)"),
        ),
        (Func::Left, [x, count]) => {
            format!("LEFT({x}, IF({count} < 0, CHAR_LENGTH({x}) + {count}, {count}))")
        }
        (Func::Right, [x, count]) => {
            format!("RIGHT({x}, IF({count} < 0, CHAR_LENGTH({x}) + {count}, {count}))")
        }
        (Func::Trim { start: true, end: true }, [x]) => format!("TRIM({x})"),
        (Func::Trim { start, .. }, [x]) => {
            format!("{}({x})", if start { "LTRIM" } else { "RTRIM" })
        }
        (Func::Trim { start, end }, [x, character]) => {
            let side = if !start {
                "TRAILING"
            } else if end {
                "BOTH"
            } else {
                "LEADING"
            };
            format!("TRIM({side} {character} FROM {x})")
        }
        (Func::Replace, [x, old, new]) => {
            format!("IF({new} IS NULL, NULL, REPLACE({x}, {old}, {new}))")
        }
        (Func::Repeat, [x, count]) => guarded(
            &format!("LENGTH({x}) * {count} > {MAX_STATEMENT_BYTES}"),
            BEYOND_LIMIT,
            &format!("REPEAT({x}, {count})"),
        ),
        (Func::Uncut, [x]) => (*x).into(),
        (Func::Reverse, [x]) => format!("REVERSE({x})"),
        (Func::Recase { upper }, [x]) => format!(
            "({}(CONVERT({x} USING utf8mb4) COLLATE utf8mb4_general_ci) COLLATE utf8mb4_nopad_bin)",
            if upper { "UPPER" } else { "LOWER" }
        ),
        // With enough delimiters after it, the text has that part.
        (Func::SplitPart, [x, delimiter, part]) => format!(
            "SUBSTRING_INDEX(SUBSTRING_INDEX(CONCAT({x}, REPEAT({delimiter}, {part})), {delimiter}, {part}), {delimiter}, -1)"
        ),
        (Func::Position, [x, needle]) => format!("LOCATE({needle}, {x})"),
        (Func::Like, [x, pattern]) => format!(r"({x} LIKE {pattern} ESCAPE '\')"),
        _ => unsupported!("{func:?} on text"),
    })
}

fn time(func: Func, operands: &[&str]) -> Result<String> {
    let formatted =
        |x: &str, format: &str| format!("CAST(DATE_FORMAT({x}, '{format}') AS DATETIME(6))");
    Ok(match (func, operands) {
        (Func::AddDays, [x, days]) => format!("({x} + INTERVAL {days} DAY)"),
        (Func::DaysBetween, [later, earlier]) => format!("DATEDIFF({later}, {earlier})"),
        (Func::AddInterval, [x, months, days, micros]) => {
            format!(
                "({x} + INTERVAL {months} MONTH + INTERVAL {days} DAY + INTERVAL {micros} MICROSECOND)"
            )
        }
        (Func::Extract(unit), [x]) => {
            let whole = |field: &str| format!("CAST({field} AS DECIMAL(19, 0))");
            match unit {
                Unit::Year => whole(&format!("YEAR({x})")),
                Unit::Quarter => whole(&format!("QUARTER({x})")),
                Unit::Month => whole(&format!("MONTH({x})")),
                Unit::Day => whole(&format!("DAYOFMONTH({x})")),
                Unit::Hour => whole(&format!("HOUR({x})")),
                Unit::Minute => whole(&format!("MINUTE({x})")),
                Unit::Second => format!("(SECOND({x}) + MICROSECOND({x}) * 0.000001)"),
                Unit::DayOfWeek => whole(&format!("DAYOFWEEK({x}) - 1")),
                Unit::DayOfYear => whole(&format!("DAYOFYEAR({x})")),
                Unit::Epoch => {
                    format!("(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', {x}) * 0.000001)")
                }
            }
        }
        (Func::Truncate(Unit::Year), [x]) => formatted(x, "%Y-01-01"),
        (Func::Truncate(Unit::Quarter), [x]) => {
            format!("({} + INTERVAL (QUARTER({x}) - 1) QUARTER)", formatted(x, "%Y-01-01"))
        }
        (Func::Truncate(Unit::Month), [x]) => formatted(x, "%Y-%m-01"),
        (Func::Truncate(Unit::Day), [x]) => formatted(x, "%Y-%m-%d"),
        (Func::Truncate(Unit::Hour), [x]) => formatted(x, "%Y-%m-%d %H:00:00"),
        (Func::Truncate(Unit::Minute), [x]) => formatted(x, "%Y-%m-%d %H:%i:00"),
        (Func::Truncate(Unit::Second), [x]) => formatted(x, "%Y-%m-%d %H:%i:%s"),
        _ => unsupported!("{func:?} on a time"),
    })
}
