//! The binary forms of prepared statements: parameters in, and values out.

use std::collections::BTreeMap;

use bytes::{BufMut, Bytes};
use hrdb_translators::{Decimal, MysqlForm as Form, Result, SqlError, code, mysql};

use super::Charset;
use super::reader::{Reader, malformed};

const OLD_DECIMAL: u8 = 0;
const BLOBS: std::ops::RangeInclusive<u8> = 249..=252;

/// What a prepared statement remembers of its parameters between commands.
#[derive(Debug, Default)]
pub struct Parameters {
    /// Each one's type, and whether it is unsigned. A client sends them only when they change.
    types: Vec<(u8, bool)>,
    /// Values that have been sent ahead, in pieces.
    pub long_data: BTreeMap<usize, Vec<u8>>,
}

#[derive(Debug)]
pub struct Execute {
    pub wants_cursor: bool,
    /// Each parameter, as SQL.
    pub literals: Vec<String>,
}

impl Parameters {
    /// Reads the rest of COM_STMT_EXECUTE, which uses the long data up.
    pub fn decode(&mut self, rest: Bytes, count: usize, charset: Charset) -> Result<Execute> {
        let (mut body, mut long_data) = (Reader(rest), std::mem::take(&mut self.long_data));
        let (flags, _iterations, nulls) =
            (body.int(1)?, body.int(4)?, body.take(count.div_ceil(8))?);
        if count > 0 && body.int(1)? != 0 {
            self.types = (0..count)
                .map(|_| Ok((body.int(1)? as u8, body.int(1)? & 0x80 != 0)))
                .collect::<Result<_>>()?;
        }
        if self.types.len() != count || long_data.keys().any(|index| *index >= count) {
            return Err(SqlError::new(
                code::PROTOCOL_VIOLATION,
                "Incorrect arguments to mysqld_stmt_execute",
            )
            .numbered(1210, "HY000"));
        }
        let literals =
            self.types.iter().enumerate().map(|(index, (code, unsigned))| {
                match long_data.remove(&index) {
                    Some(bytes) => Ok(string(&bytes, *code, charset)),
                    None if nulls[index / 8] & (1 << (index % 8)) != 0 => Ok("NULL".into()),
                    None => literal(&mut body, *code, *unsigned, charset),
                }
            });
        Ok(Execute { wants_cursor: flags & 1 != 0, literals: literals.collect::<Result<_>>()? })
    }
}

fn integer_bytes(code: u8) -> Option<usize> {
    match code {
        Form::TINY => Some(1),
        Form::SHORT | Form::YEAR => Some(2),
        Form::LONG | Form::INT24 => Some(4),
        Form::LONGLONG => Some(8),
        _ => None,
    }
}

fn literal(body: &mut Reader, code: u8, unsigned: bool, charset: Charset) -> Result<String> {
    if let Some(bytes) = integer_bytes(code) {
        let (number, spare_bits) = (body.int(bytes)?, 64 - 8 * bytes);
        return Ok(if unsigned {
            number.to_string()
        } else {
            ((number << spare_bits) as i64 >> spare_bits).to_string()
        });
    }
    let float = |number: f64| {
        if number.is_finite() {
            Ok(format!("{number:e}"))
        } else {
            Err(SqlError::new(code::OUT_OF_RANGE, "a parameter is not a finite number"))
        }
    };
    match code {
        Form::NULL => Ok("NULL".into()),
        Form::FLOAT => float(f32::from_bits(body.int(4)? as u32).into()),
        Form::DOUBLE => float(f64::from_bits(body.int(8)?)),
        Form::DATE | Form::DATETIME | Form::TIMESTAMP | Form::TIME => {
            time(Reader(body.counted()?), code)
        }
        Form::DECIMAL | OLD_DECIMAL => {
            let text = String::from_utf8_lossy(&body.counted()?).into_owned();
            Decimal::parse(text.trim())?.map(Into::into).ok_or_else(malformed)
        }
        _ => Ok(string(&body.counted()?, code, charset)),
    }
}

/// Drivers send long text as a blob, so what can be text is taken for it: the bytes are the same.
fn string(bytes: &[u8], code: u8, charset: Charset) -> String {
    match if BLOBS.contains(&code) { Charset::Utf8 } else { charset }.decode(bytes) {
        Ok(text) => mysql::quote(&text),
        Err(_) => format!("x'{}'", hex::encode(bytes)),
    }
}

/// Fields that are zero may be left off its end.
fn time(mut fields: Reader, code: u8) -> Result<String> {
    let mut next = |bytes: usize| if fields.0.is_empty() { Ok(0) } else { fields.int(bytes) };
    let (prefix, days) = match code {
        Form::TIME => (if next(1)? == 0 { String::new() } else { "-".into() }, next(4)?),
        _ => (format!("{:04}-{:02}-{:02} ", next(2)?, next(1)?, next(1)?), 0),
    };
    let (clock, micros) =
        (format!("{:02}:{:02}:{:02}", days * 24 + next(1)?, next(1)?, next(1)?), next(4)?);
    Ok(match micros {
        _ if code == Form::DATE => format!("'{}'", prefix.trim_end()),
        0 => format!("'{prefix}{clock}'"),
        _ => format!("'{prefix}{clock}.{micros:06}'"),
    })
}

/// Appends the binary form of a value in its text form. Returns false if that is the text itself.
pub(super) fn encode(text: &[u8], form: &Form, out: &mut Vec<u8>) -> bool {
    let text = || String::from_utf8_lossy(text);
    match (form.code, integer_bytes(form.code)) {
        (_, Some(bytes)) => out.put_uint_le(text().parse::<i128>().unwrap_or(0) as u64, bytes),
        (Form::FLOAT, _) => out.put_f32_le(text().parse().unwrap_or(0.0)),
        (Form::DOUBLE, _) => out.put_f64_le(text().parse().unwrap_or(0.0)),
        (code @ (Form::DATE | Form::DATETIME | Form::TIMESTAMP | Form::TIME), _) => {
            encode_temporal(&text(), code, out)
        }
        _ => return false,
    }
    true
}

fn encode_temporal(text: &str, code: u8, out: &mut Vec<u8>) {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let mut fields = whole
        .split(|c: char| !c.is_ascii_digit())
        .filter_map(|field| field.parse::<u32>().ok())
        .chain(std::iter::repeat(0));
    let (mut next, micros) =
        (|| fields.next().unwrap_or(0), || format!("{fraction:0<6.6}").parse().unwrap_or(0));
    if code == Form::TIME {
        let hours = next();
        out.put_slice(&[12, text.starts_with('-').into()]);
        out.put_u32_le(hours / 24);
        out.put_slice(&[(hours % 24) as u8, next() as u8, next() as u8]);
        return out.put_u32_le(micros());
    }
    out.put_u8(if code == Form::DATE { 4 } else { 11 });
    out.put_u16_le(next() as u16);
    out.put_slice(&[next() as u8, next() as u8]);
    if code != Form::DATE {
        out.put_slice(&[next() as u8, next() as u8, next() as u8]);
        out.put_u32_le(micros());
    }
}
