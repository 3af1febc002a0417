//! Decimals whose scale depends on their value.
//!
//! MariaDB fixes an expression's scale beforehand. PostgreSQL gives each value its own: the scale
//! of a quotient depends on its operands' sizes, and that of a CASE on the branch taken. So a
//! second expression computes PostgreSQL's scale, to round by and to print with.

use super::{BEYOND_LIMIT, MAX_SCALE, Mariadb, guarded};
use crate::error::unsupported;
use crate::tree::{Aggregate, Body, Expr, Func, Node, Query, SortBy};
use crate::writers::query::Use;
use crate::writers::{Binding, alias, bounded};
use crate::{Result, Type, Value};

type Writer<'a> = crate::writers::Writer<'a, Mariadb>;

/// The connection's `div_precision_increment` gives a quotient more places than [`MAX_SCALE`],
/// cut off rather than rounded, so rounding it is exact.
pub(super) fn quotient(writer: &mut Writer, operands: &[Expr]) -> Result<String> {
    let scale = scale_of_call(writer, Func::Divide, operands)?;
    let scale = guarded(&format!("{scale} >= {MAX_SCALE}"), BEYOND_LIMIT, &scale);
    Ok(format!("ROUND({} / {}, {scale})", writer.expr(&operands[0])?, writer.expr(&operands[1])?))
}

pub(super) fn scale(writer: &mut Writer, expr: &Expr) -> Result<String> {
    let expr = expr.relabelled();
    if let Some(scale) = expr.ty.scale() {
        return Ok(scale.to_string());
    }
    bounded(match &expr.node {
        Node::Const(Value::Decimal(number)) => number.scale().to_string(),
        Node::Const(_) => "0".into(),
        Node::Slot(index) => {
            writer.slots.push(Expr::call(Type::Int4, Func::Scale, [writer.slots[*index].clone()]));
            writer.expr(&Expr::new(Type::Int4, Node::Slot(writer.slots.len() - 1)))?
        }
        Node::Column(relation, index) if matches!(writer.binding(*relation)?, Binding::Derived) => {
            format!("{}.s{index}", alias(*relation))
        }
        Node::Call(func, operands) => scale_of_call(writer, *func, operands)?,
        Node::Aggregate { func: Aggregate::Sum, argument: Some(argument), .. } => {
            format!(
                "MAX(IF({} IS NULL, NULL, {}))",
                writer.expr(argument)?,
                scale(writer, argument)?
            )
        }
        Node::Scalar(query) => scale_of_scalar(writer, query)?,
        _ => unsupported!("this use of a decimal of no fixed scale; round it first"),
    })
}

pub(super) fn scale_of_call(writer: &mut Writer, func: Func, operands: &[Expr]) -> Result<String> {
    if func == Func::Case {
        return writer.case(operands, scale);
    }
    let scales: Vec<String> =
        operands.iter().map(|operand| scale(writer, operand)).collect::<Result<_>>()?;
    Ok(match (func, &scales[..]) {
        (Func::Abs, [only]) => only.clone(),
        (Func::Add | Func::Subtract | Func::Remainder, [a, b]) => format!("GREATEST({a}, {b})"),
        (Func::Multiply, [a, b]) => format!("({a} + {b})"),
        (Func::Divide, [a, b]) => {
            let (our_weight, ours) = leading_group(&writer.expr(&operands[0])?);
            let (their_weight, theirs) = leading_group(&writer.expr(&operands[1])?);
            format!(
                "GREATEST(16 - 4 * ({our_weight} - {their_weight} - ({ours} <= {theirs})), {a}, {b})"
            )
        }
        (Func::Coalesce | Func::Greatest | Func::Least, _) => {
            let result = writer.call(func, operands, Type::NUMERIC)?;
            let branches = writer
                .each(operands)?
                .into_iter()
                .zip(&scales)
                .map(|(x, scale)| format!("WHEN {x} THEN {scale}"));
            format!("(CASE {result} {} END)", Vec::from_iter(branches).join(" "))
        }
        _ => unsupported!("this use of a decimal of no fixed scale; round it first"),
    })
}

/// The exponent and the value of a number's first digit in base 10,000.
fn leading_group(x: &str) -> (String, String) {
    const SHIFT_GROUPS: usize = 8;
    let digits = format!("CONCAT(TRUNCATE(ABS({x}) * 1{}, 0))", "0000".repeat(SHIFT_GROUPS));
    let weight = format!("IF({x} = 0, 0, (LENGTH({digits}) - 1) DIV 4 - {SHIFT_GROUPS})");
    (weight, format!("CAST(LEFT({digits}, (LENGTH({digits}) - 1) % 4 + 1) AS SIGNED)"))
}

/// The same subquery, selecting its item's scale in place of its item.
fn scale_of_scalar(writer: &mut Writer, query: &Query) -> Result<String> {
    let mut query = query.clone();
    let Body::Select(select) = &mut query.body else {
        unsupported!("this subquery of a decimal of no fixed scale")
    };
    let item = select.items.remove(0);
    for key in query.order.iter_mut().filter(|key| key.by == SortBy::Output(0)) {
        key.by = SortBy::Expr(item.clone());
    }
    if select.distinct {
        unsupported!("this subquery of a decimal of no fixed scale");
    }
    select.items.push(Expr::call(Type::Int4, Func::Scale, [item]));
    query.columns[0].1 = Type::Int4;
    Ok(format!("({})", writer.query(&query, Use::Values)?))
}
