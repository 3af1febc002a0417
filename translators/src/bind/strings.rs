//! PostgreSQL's functions on text that are built from others, and the parts that MySQL's share.

use super::Binder;
use super::coerce::Context;
use super::compose::{
    assuming, compute, concat, either, holds, integer, is_null, length, null_if, text,
};
use super::functions::prints_as_cast;
use super::operators::is_textual;
use crate::tree::{Comparison, Expr, Func};
use crate::{Result, Type};

fn left(text: Expr, count: Expr) -> Expr {
    Expr::call(Type::Text, Func::Left, [text, count])
}

fn at_least_zero(count: Expr) -> Expr {
    either(holds(count.clone(), Comparison::Lt, integer(0)), integer(0), count)
}

/// Cut or filled to `width` characters.
pub(super) fn padded(text: Expr, width: Expr, fill: Expr, at_start: bool) -> Expr {
    let width = at_least_zero(width);
    let missing = at_least_zero(compute(width.clone(), Func::Subtract, length(text.clone())));
    let padding = left(Expr::call(Type::Text, Func::Repeat, [fill, width.clone()]), missing);
    let kept = left(text, width);
    concat(if at_start { [padding, kept] } else { [kept, padding] })
}

/// Leaves out the parts that are NULL.
pub(super) fn separated(separator: &Expr, parts: impl IntoIterator<Item = Expr>) -> Expr {
    let led = parts.into_iter().map(|part| {
        Expr::call(Type::Text, Func::Coalesce, [concat([separator.clone(), part]), text("")])
    });
    let start = compute(length(separator.clone()), Func::Add, integer(1));
    Expr::call(Type::Text, Func::Substring, [concat(led), start])
}

/// -1, 0 or 1.
pub(super) fn sign(number: Expr, zero: Expr) -> Expr {
    let is = |comparison: Comparison| holds(number.clone(), comparison, zero.clone());
    let sign =
        either(is(Comparison::Lt), integer(-1), either(is(Comparison::Gt), integer(1), integer(0)));
    null_if(is_null(number.clone()), sign)
}

impl Binder<'_> {
    /// `btrim`, `ltrim` or `rtrim`, of a text and the character that is to go.
    pub(super) fn trimmed(&mut self, name: &str, mut operands: Vec<Expr>) -> Result<Expr> {
        const OTHERWISE: &str = "trimming other than one fixed character";
        if !operands[1].is_closed() {
            return Ok(self.opaque(OTHERWISE, Type::Text, operands));
        }
        let is_single = holds(length(self.copy(&operands[1])?), Comparison::Eq, integer(1));
        operands[1] = assuming(is_single, operands[1].clone(), OTHERWISE);
        Ok(Expr::call(
            Type::Text,
            Func::Trim { start: name != "rtrim", end: name != "ltrim" },
            operands,
        ))
    }

    /// `None` if it is none of these.
    pub(super) fn string_function(
        &mut self,
        name: &str,
        operands: &[Expr],
    ) -> Result<Option<Expr>> {
        let is_count = |operand: &Expr| operand.ty.fits(Type::Int4) || operand.ty == Type::Unknown;
        let types: &[Type] = match (name, operands) {
            ("lpad" | "rpad", [_, width]) if is_count(width) => &[Type::Text, Type::Int4],
            ("lpad" | "rpad", [_, width, fill]) if is_count(width) && is_textual(fill) => {
                &[Type::Text, Type::Int4, Type::Text]
            }
            ("starts_with" | "btrim" | "ltrim" | "rtrim", [_, part]) if is_textual(part) => {
                &[Type::Text, Type::Text]
            }
            ("split_part", [_, delimiter, part]) if is_textual(delimiter) && is_count(part) => {
                &[Type::Text, Type::Text, Type::Int4]
            }
            ("concat_ws", [_, parts @ ..])
                if !parts.is_empty() && parts.iter().all(prints_as_cast) =>
            {
                &[Type::Text]
            }
            _ => return Ok(None),
        };
        if !is_textual(&operands[0]) {
            return Ok(None);
        }
        let convert = |(index, operand): (usize, &Expr)| {
            let ty = types.get(index).copied().unwrap_or(Type::Text);
            self.coerce(operand.clone(), ty, Context::Explicit)
        };
        let operands: Vec<Expr> =
            operands.iter().enumerate().map(convert).collect::<Result<_>>()?;
        let composed = match (name, &operands[..]) {
            ("concat_ws", [separator, parts @ ..]) => separated(separator, parts.iter().cloned()),
            ("btrim" | "ltrim" | "rtrim", _) => self.trimmed(name, operands)?,
            ("starts_with", [whole, prefix]) => {
                holds(left(whole.clone(), length(prefix.clone())), Comparison::Eq, prefix.clone())
            }
            ("split_part", [whole, delimiter, part])
                if delimiter.is_closed() && part.is_closed() =>
            {
                const OTHERWISE: &str = "split_part(), other than forwards by one character";
                let is_single = holds(length(delimiter.clone()), Comparison::Eq, integer(1));
                let is_forwards = holds(part.clone(), Comparison::Gt, integer(0));
                let delimiter = assuming(is_single, delimiter.clone(), OTHERWISE);
                let part = assuming(is_forwards, part.clone(), OTHERWISE);
                Expr::call(Type::Text, Func::SplitPart, [whole.clone(), delimiter, part])
            }
            ("lpad" | "rpad", [whole, width, fill @ ..]) => {
                let fill = fill.first().cloned().unwrap_or_else(|| text(" "));
                padded(whole.clone(), width.clone(), fill, name == "lpad")
            }
            _ => return Ok(None),
        };
        self.copy(&composed).map(Some)
    }
}
