//! MySQL's functions on text.

use sqlparser::ast;

use super::My;
use super::convert::collated;
use crate::bind::compose::{
    all, any, assuming, compute, concat, converted, either, holds, integer, length, null_if,
    provided, text,
};
use crate::bind::forbid;
use crate::bind::functions::constant_integer;
use crate::bind::strings::{padded, separated};
use crate::error::unsupported;
use crate::tree::{Aggregate, Comparison, Expr, Func, Node};
use crate::types::Family;
use crate::writers::mariadb::MAX_JOINED_BYTES;
use crate::{Result, Type};

/// Far below what `max_allowed_packet` would turn into NULL.
const MAX_COUNT: i64 = 1_000_000;

pub(super) fn is_printable(operand: &Expr) -> bool {
    matches!(operand.ty.family(), Family::Text | Family::Number | Family::Unknown | Family::Time)
}

impl My<'_, '_> {
    /// As MySQL converts it to text.
    pub(super) fn printed(&mut self, value: Expr) -> Result<Expr> {
        let Type::Timestamp { precision, .. } = value.ty else {
            return self.cast(value, Type::Text);
        };
        let full = self.date_format(value, "%Y-%m-%d %T.%f")?;
        let shown = if precision == 0 { 19 } else { 20 + i64::from(precision) };
        Ok(Expr::call(Type::Text, Func::Left, [full, integer(shown)]))
    }

    /// `None` if it is none of these.
    pub(super) fn text_function(&mut self, name: &str, given: &[Expr]) -> Result<Option<Expr>> {
        let counts: &[usize] = match name {
            "left" | "right" | "repeat" | "lpad" | "rpad" => &[1],
            "substr" | "mid" => &[1, 2],
            "substring_index" => &[2],
            _ => &[],
        };
        let fits = |(index, operand): (usize, &Expr)| match counts.contains(&index) {
            true => operand.ty.is_integer(),
            false => is_printable(operand),
        };
        if !given.iter().enumerate().all(fits) {
            return Ok(None);
        }
        let convert = |(index, operand): (usize, &Expr)| match counts.contains(&index) {
            true => Ok(count(operand.clone())),
            false => self.printed(operand.clone()),
        };
        let operands: Vec<Expr> = given.iter().enumerate().map(convert).collect::<Result<_>>()?;
        let plain = |func: Func, ty: Type| Expr::call(ty, func, operands.clone());
        let is_negative = |count: &Expr| holds(count.clone(), Comparison::Lt, integer(0));
        let composed = match (name, &operands[..]) {
            ("char_length" | "character_length", [_]) => plain(Func::Length, Type::Int4),
            ("length" | "octet_length", [_]) => plain(Func::Bytes, Type::Int4),
            ("upper" | "ucase" | "lower" | "lcase", [_]) => {
                plain(Func::Recase { upper: name.starts_with('u') }, Type::Text)
            }
            ("trim" | "ltrim" | "rtrim", [_]) => {
                plain(Func::Trim { start: name != "rtrim", end: name != "ltrim" }, Type::Text)
            }
            // With nothing to look for, it does not matter that the replacement is NULL.
            ("replace", [whole, old, _]) => {
                let is_empty = holds(length(old.clone()), Comparison::Eq, integer(0));
                either(is_empty, whole.clone(), plain(Func::Replace, Type::Text))
            }
            ("reverse", [_]) => plain(Func::Reverse, Type::Text),
            ("repeat", [_, _]) if is_small(&given[1]) => plain(Func::Repeat, Type::Text),
            ("concat", [_, ..]) => concat(operands.clone()),
            ("concat_ws", [separator, parts @ ..]) if !parts.is_empty() => {
                separated(separator, parts.iter().cloned())
            }
            ("left" | "right", [whole, count]) => {
                let func = if name == "left" { Func::Left } else { Func::Right };
                let count = either(is_negative(count), integer(0), count.clone());
                Expr::call(Type::Text, func, [whole.clone(), count])
            }
            ("substr" | "mid", [whole, start, most @ ..]) if most.len() < 2 => {
                let end = compute(length(whole.clone()), Func::Add, integer(1));
                let from_end = compute(end.clone(), Func::Add, start.clone());
                let start = either(is_negative(start), from_end, start.clone());
                // Before its start, as after its end, there is nothing.
                let start = either(holds(start.clone(), Comparison::Lt, integer(1)), end, start);
                let most =
                    most.iter().map(|most| either(is_negative(most), integer(0), most.clone()));
                let operands = [whole.clone(), start].into_iter().chain(most);
                Expr::call(Type::Text, Func::Substring, Vec::from_iter(operands))
            }
            ("lpad" | "rpad", [whole, width, fill @ ..])
                if fill.len() < 2 && is_small(&given[1]) =>
            {
                let fill = fill.first().cloned().unwrap_or_else(|| text(" "));
                let is_short = holds(length(whole.clone()), Comparison::Lt, width.clone());
                let cannot_fill =
                    all([is_short, holds(length(fill.clone()), Comparison::Eq, integer(0))]);
                let result = padded(whole.clone(), width.clone(), fill, name == "lpad");
                null_if(any([is_negative(width), cannot_fill]), result)
            }
            ("substring_index", [whole, delimiter, _]) if delimiter.is_closed() => {
                let is_single = holds(length(delimiter.clone()), Comparison::Eq, integer(1));
                let otherwise = "SUBSTRING_INDEX() by more than one character";
                let delimiter = assuming(is_single, delimiter.clone(), otherwise);
                let first = |text: Expr| {
                    Expr::call(Type::Text, Func::SplitPart, [text, delimiter, integer(1)])
                };
                let reversed = |text: Expr| Expr::call(Type::Text, Func::Reverse, [text]);
                match constant_integer(&given[2]) {
                    Some(1) => first(whole.clone()),
                    Some(-1) => reversed(first(reversed(whole.clone()))),
                    _ => return Ok(None),
                }
            }
            _ => return Ok(None),
        };
        self.0.copy(&composed).map(Some)
    }

    /// Where the second is in the first. MariaDB compares stretches of as many bytes as that has, so
    /// an accented letter is found as its plain one only by chance.
    pub(super) fn position(&mut self, operands: Vec<Expr>) -> Expr {
        let needle = operands[1].clone();
        if !needle.is_closed() {
            return self.0.opaque("looking for a column's text", Type::Int4, operands);
        }
        let upper = Expr::call(Type::Text, Func::Upper, [needle.clone()]);
        let is_ascii = holds(
            Expr::call(Type::Int4, Func::Bytes, [needle.clone()]),
            Comparison::Eq,
            length(needle),
        );
        let needle = assuming(is_ascii, upper, "looking for text that is not ASCII");
        let whole = Expr::call(Type::Text, Func::Upper, [operands[0].clone()]);
        Expr::call(Type::Int4, Func::Position, [whole, needle])
    }

    /// The least or greatest text by its collation key. Of equal ones it may show any.
    pub(super) fn extreme_text(&mut self, func: Aggregate, value: Expr) -> Result<Expr> {
        const DIGITS: i64 = 10;
        // The key, a character below all others, the text, and its length.
        let size =
            padded(converted(length(value.clone()), Type::Text), integer(DIGITS), text("0"), true);
        let packed = concat([collated(value.clone()), text("\u{1}"), value, size]);
        let argument = Some(Box::new(packed));
        let found = Expr::new(Type::Text, Node::Aggregate { func, distinct: false, argument });
        let of = |func: Func, text: Expr, count: Expr| Expr::call(Type::Text, func, [text, count]);
        let size = converted(of(Func::Right, found.clone(), integer(DIGITS)), Type::Int4);
        self.0.folds_text = true;
        self.0.copy(&of(Func::Right, of(Func::Left, found, integer(-DIGITS)), size))
    }

    pub(super) fn group_concat(
        &mut self,
        call: &ast::Function,
        list: &ast::FunctionArgumentList,
        (arguments, distinct): (&[&ast::Expr], bool),
    ) -> Result<Expr> {
        let (mut keys, mut separator) = (&[][..], ",".to_owned());
        for clause in &list.clauses {
            match clause {
                ast::FunctionArgumentClause::OrderBy(written) => keys = written,
                ast::FunctionArgumentClause::Separator(written)
                    if let ast::Value::SingleQuotedString(written) = &written.value =>
                {
                    separator.clone_from(written)
                }
                _ => unsupported!("this clause of GROUP_CONCAT()"),
            }
        }
        forbid(&[
            (distinct, "GROUP_CONCAT(DISTINCT …)"),
            (separator.contains('\0'), "this separator"),
        ])?;
        let joined = self.0.join_texts((call, distinct), keys, |binder| {
            let parts = binder.exprs(arguments.iter().copied())?;
            forbid(&[(!parts.iter().all(is_printable), "GROUP_CONCAT() on this type")])?;
            let parts = parts.into_iter().map(|part| My(binder).printed(part));
            Ok(vec![concat(parts.collect::<Result<Vec<Expr>>>()?), text(&separator)])
        })?;
        Ok(match self.0.locale.joined_bytes.filter(|most| *most < MAX_JOINED_BYTES) {
            Some(most) => {
                let bytes = Expr::call(Type::Int4, Func::Bytes, [self.0.copy(&joined)?]);
                provided(holds(bytes, Comparison::Le, integer(most.into())), joined)
            }
            None => Expr::call(Type::Text, Func::Uncut, [joined]),
        })
    }
}

fn is_small(count: &Expr) -> bool {
    constant_integer(count).is_some_and(|count| count < MAX_COUNT)
}

/// A count of characters, within what any text has.
fn count(count: Expr) -> Expr {
    const FAR: i64 = 1 << 29;
    if count.ty.fits(Type::Int2) || constant_integer(&count).is_some_and(|count| count.abs() < FAR)
    {
        return converted(count, Type::Int4);
    }
    let beyond = |comparison: Comparison, limit: i64, otherwise: Expr| {
        either(holds(count.clone(), comparison, integer(limit)), integer(limit), otherwise)
    };
    converted(beyond(Comparison::Gt, FAR, beyond(Comparison::Lt, -FAR, count.clone())), Type::Int4)
}
