//! Shorthand for building one meaning out of others. Operands already have the types that they need.

use crate::tree::{Comparison, Expr, Func, Node, Query};
use crate::{Type, Value, code};

/// Engines read a list of operators as a tree of that depth, so a longer one is taken in groups.
const MAX_CHAIN: usize = 64;

pub(super) fn null() -> Expr {
    Expr::constant(Type::Unknown, Value::Null)
}

pub(super) fn truth(truth: bool) -> Expr {
    Expr::constant(Type::Bool, Value::Bool(truth))
}

pub(super) fn integer(number: i64) -> Expr {
    Expr::constant(Type::Int4, Value::Int(number))
}

pub(super) fn text(text: &str) -> Expr {
    Expr::constant(Type::Text, Value::Text(text.into()))
}

pub(super) fn not(expr: Expr) -> Expr {
    Expr::call(Type::Bool, Func::Not, [expr])
}

pub(super) fn is_null(expr: Expr) -> Expr {
    Expr::call(Type::Bool, Func::IsNull, [expr])
}

/// Never NULL.
pub(super) fn is(condition: Expr, value: bool) -> Expr {
    Expr::call(Type::Bool, Func::NotDistinct, [condition, truth(value)])
}

pub(super) fn holds(left: Expr, comparison: Comparison, right: Expr) -> Expr {
    Expr::call(Type::Bool, Func::Compare(comparison), [left, right])
}

pub(super) fn all(conditions: impl IntoIterator<Item = Expr>) -> Expr {
    connected(Func::And, conditions.into_iter().collect())
}

pub(super) fn any(conditions: impl IntoIterator<Item = Expr>) -> Expr {
    connected(Func::Or, conditions.into_iter().collect())
}

fn connected(func: Func, mut conditions: Vec<Expr>) -> Expr {
    match conditions.len() {
        0 => truth(func == Func::And),
        1 => conditions.remove(0),
        2..=MAX_CHAIN => Expr::call(Type::Bool, func, conditions),
        _ => in_groups(conditions, |group| connected(func, group)),
    }
}

fn in_groups(parts: Vec<Expr>, join: impl Fn(Vec<Expr>) -> Expr) -> Expr {
    join(parts.chunks(MAX_CHAIN).map(|group| join(group.into())).collect())
}

pub(super) fn exists(query: Query) -> Expr {
    Expr::new(Type::Bool, Node::Exists(Box::new(query)))
}

pub(super) fn scalar(query: Query) -> Expr {
    Expr::new(query.columns[0].1, Node::Scalar(Box::new(query)))
}

pub(super) fn either(condition: Expr, then: Expr, otherwise: Expr) -> Expr {
    Expr::call(otherwise.ty, Func::Case, [condition, then, otherwise])
}

pub(super) fn null_if(condition: Expr, otherwise: Expr) -> Expr {
    either(condition, Expr::constant(otherwise.ty, Value::Null), otherwise)
}

/// In the type of `left`.
pub(super) fn compute(left: Expr, func: Func, right: Expr) -> Expr {
    Expr::call(left.ty, func, [left, right])
}

pub(super) fn converted(value: Expr, ty: Type) -> Expr {
    if value.ty == ty { value } else { Expr::call(ty, Func::Cast { explicit: true }, [value]) }
}

/// NULL if any part is.
pub(super) fn concat(parts: impl IntoIterator<Item = Expr>) -> Expr {
    let parts = Vec::from_iter(parts);
    if parts.len() > MAX_CHAIN {
        return in_groups(parts, concat);
    }
    let joined = |head, part| Expr::call(Type::Text, Func::Concat, [head, part]);
    parts.into_iter().reduce(joined).unwrap_or_else(|| text(""))
}

pub(super) fn length(text: Expr) -> Expr {
    Expr::call(Type::Int4, Func::Length, [text])
}

/// `value`, but the statement fails if `condition` is false. Neither may depend on rows.
pub(super) fn required(condition: Expr, value: Expr, code: &str, message: &str) -> Expr {
    let failure = Expr::call(value.ty, Func::Fail, [text(code), text(message)]);
    either(is(condition, false), failure, value)
}

/// The same, but then the statement has no translation.
pub(super) fn assuming(condition: Expr, value: Expr, otherwise: &str) -> Expr {
    required(condition, value, code::NOT_SUPPORTED, otherwise)
}

/// `value`, but other engines decline where a row makes `condition` false. NULL where that is.
pub(super) fn provided(condition: Expr, value: Expr) -> Expr {
    let none = Expr::constant(value.ty, Value::Null);
    either(Expr::call(Type::Bool, Func::Assured, [condition]), value, none)
}
