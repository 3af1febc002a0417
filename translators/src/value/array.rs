//! PostgreSQL's arrays of one dimension, as far as `= ANY` needs them.

use bytes::Buf;

use crate::{Format, Result, SqlError, Type, Value, Zone};

/// The types of elements, each with the OID of its array.
const TYPES: [(Type, u32); 6] = [
    (Type::Int2, 1005),
    (Type::Int4, 1007),
    (Type::Int8, 1016),
    (Type::Text, 1009),
    (Type::Varchar(None), 1015),
    (Type::Uuid, 2951),
];

/// What packed text has in the place of these characters. The escape comes first.
pub(crate) const ESCAPES: [[&str; 2]; 2] = [["~", "~~"], [",", "~;"]];

/// What the shepherd makes of an array, for engines that have none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    /// The elements as text, each with a comma on both sides.
    Packed,
    HasElements,
    Least,
    Greatest,
}

pub(crate) fn oid_of(element: Type) -> Option<u32> {
    TYPES.iter().find(|(ty, _)| *ty == element).map(|(_, oid)| *oid)
}

pub(crate) fn element_of(oid: u32) -> Option<Type> {
    TYPES.iter().find(|(_, own)| *own == oid).map(|(ty, _)| *ty)
}

/// The type of a parameter that is taken as an array of `element`, given what the client has declared.
pub(crate) fn settle_oid(declared: u32, element: Type, is_cast: bool) -> Result<u32> {
    let fits = |own: Type| own.family() == element.family() && (!is_cast || own.fits(element));
    match oid_of(element) {
        Some(oid) if Type::from_oid(declared) == Type::Unknown => Ok(oid),
        _ if element_of(declared).is_some_and(fits) => Ok(declared),
        _ => Err(SqlError::refused(
            "this type of array in ANY or ALL",
            &format!("on mixed replicas, it has to be an array of {element}"),
        )),
    }
}

/// The elements' texts, with `None` for NULL.
pub(crate) fn split(array: &str) -> Result<Vec<Option<String>>> {
    let is_blank = |character: char| matches!(character, ' ' | '\t'..='\r');
    let inside = array.trim_matches(is_blank).strip_prefix('{').and_then(|it| it.strip_suffix('}'));
    let (mut rest, mut elements) =
        (inside.ok_or_else(unreadable)?.trim_matches(is_blank), Vec::new());
    while !rest.is_empty() {
        if !elements.is_empty() {
            rest = rest.strip_prefix(',').ok_or_else(unreadable)?.trim_start_matches(is_blank);
        }
        let (element, after) = match rest.strip_prefix('"') {
            Some(quoted) => unquote(quoted).map(|(text, after)| (Some(text), after))?,
            None => {
                let (word, after) = rest.split_at(rest.find(',').unwrap_or(rest.len()));
                let word = word.trim_end_matches(is_blank);
                if word.is_empty() || word.contains(['{', '}', '"', '\\']) {
                    return Err(unreadable());
                }
                ((!word.eq_ignore_ascii_case("null")).then(|| word.into()), after)
            }
        };
        elements.push(element);
        rest = after.trim_start_matches(is_blank);
    }
    Ok(elements)
}

/// The text up to the closing quote, and what follows that.
fn unquote(quoted: &str) -> Result<(String, &str)> {
    let (mut text, mut characters) = (String::new(), quoted.chars());
    loop {
        match characters.next().ok_or_else(unreadable)? {
            '"' => return Ok((text, characters.as_str())),
            '\\' => text.extend(characters.next()),
            other => text.push(other),
        }
    }
}

fn decode(mut bytes: &[u8], format: Format, ty: Type) -> Result<Vec<Value>> {
    if format == Format::Text {
        let parse =
            |text: Option<String>| Value::parse(&text.ok_or_else(unreadable)?, ty, &Zone::UTC);
        return split(super::utf8(bytes)?)?.into_iter().map(parse).collect();
    }
    let word = |bytes: &mut &[u8]| bytes.try_get_u32().map_err(|_| unreadable());
    let count = match [word(&mut bytes)?, word(&mut bytes)?, word(&mut bytes)?] {
        [0, 0 | 1, oid] if oid == ty.oid() => 0,
        [1, 0 | 1, oid] if oid == ty.oid() => match [word(&mut bytes)?, word(&mut bytes)?] {
            [count, 0 | 1] => count,
            _ => return Err(unreadable()),
        },
        _ => return Err(unreadable()),
    };
    let mut elements = Vec::new();
    for _ in 0..count {
        let length = word(&mut bytes)? as usize;
        let element = bytes.split_off(..length).ok_or_else(unreadable)?;
        elements.push(Value::decode(element, format, ty, &Zone::UTC)?);
    }
    if bytes.is_empty() { Ok(elements) } else { Err(unreadable()) }
}

/// Of an array parameter whose elements have this type.
pub(crate) fn part(part: Part, bytes: &[u8], format: Format, ty: Type) -> Result<Value> {
    let elements = decode(bytes, format, ty)?;
    let order =
        |a: &Value, b: &Value| a.compare(b).ok().flatten().unwrap_or(std::cmp::Ordering::Equal);
    Ok(match part {
        Part::HasElements => Value::Bool(!elements.is_empty()),
        Part::Least => elements.into_iter().min_by(order).unwrap_or(Value::Null),
        Part::Greatest => elements.into_iter().max_by(order).unwrap_or(Value::Null),
        Part::Packed => {
            let escaped = elements.iter().map(|element| {
                let text = element.print(ty, &Zone::UTC);
                ESCAPES.iter().fold(text, |text, [old, new]| text.replace(old, new))
            });
            Value::Text(format!(",{},", Vec::from_iter(escaped).join(",")))
        }
    })
}

fn unreadable() -> SqlError {
    SqlError::unsupported("this array, or a parameter's array that holds NULL")
}
