//! What PostgreSQL calls a result column that has no alias.

use sqlparser::ast::{self, Expr as Ast, SelectItem, SetExpr};

use super::expr::trim_function;
use super::{name_parts, type_names};

pub(super) fn of(expr: &Ast) -> String {
    label(expr).name()
}

fn label(expr: &Ast) -> Label {
    let firm = |name: &str| Label::Firm(name.into());
    let cast = |ty: &ast::DataType| {
        Label::Weak(type_names::resolve(ty).map_or("?column?", type_names::label))
    };
    match expr {
        Ast::Identifier(name) => firm(&name.value),
        Ast::CompoundIdentifier(parts) => firm(parts.last().map_or("", |name| &name.value)),
        Ast::Function(call) => firm(name_parts(&call.name).last().unwrap_or(&"")),
        Ast::Nested(inner) => label(inner),
        Ast::Cast { expr, data_type, .. } => label(expr).or(cast(data_type)),
        Ast::TypedString(typed) => cast(&typed.data_type),
        Ast::Case { else_result, .. } => {
            else_result.as_ref().map_or(Label::NONE, |result| label(result)).or(Label::Weak("case"))
        }
        Ast::Value(literal) if matches!(literal.value, ast::Value::NationalStringLiteral(_)) => {
            Label::Weak("bpchar")
        }
        Ast::Interval(_) => Label::Weak("interval"),
        Ast::Exists { negated: false, .. } => firm("exists"),
        Ast::Subquery(query) => firm(&first_label(&query.body)),
        Ast::AtTimeZone { .. } => firm("timezone"),
        Ast::Extract { .. } => firm("extract"),
        Ast::Ceil { .. } => firm("ceil"),
        Ast::Floor { .. } => firm("floor"),
        Ast::Position { .. } => firm("position"),
        Ast::Substring { shorthand, .. } => firm(if *shorthand { "substr" } else { "substring" }),
        Ast::Trim { trim_where, .. } => firm(trim_function(trim_where.as_ref())),
        _ => Label::NONE,
    }
}

fn first_label(body: &SetExpr) -> String {
    match body {
        SetExpr::Select(select) => match select.projection.first() {
            Some(SelectItem::UnnamedExpr(expr)) => of(expr),
            Some(SelectItem::ExprWithAlias { alias, .. }) => alias.value.clone(),
            _ => Label::NONE.name(),
        },
        SetExpr::Query(query) => first_label(&query.body),
        SetExpr::SetOperation { left, .. } => first_label(left),
        _ => "column1".into(),
    }
}

/// A name that comes from a column or function outranks one that comes from a cast or CASE.
enum Label {
    Firm(String),
    Weak(&'static str),
}

impl Label {
    const NONE: Self = Self::Weak("?column?");

    fn or(self, other: Self) -> Self {
        if matches!(self, Self::Firm(_)) { self } else { other }
    }

    fn name(self) -> String {
        match self {
            Self::Firm(name) => name,
            Self::Weak(name) => name.into(),
        }
    }
}
