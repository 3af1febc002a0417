//! Expressions: literals, names, predicates, CASE, casts and subqueries.

use sqlparser::ast::{self, Expr as Ast};

use super::coerce::Context;
use super::compose::{not, null};
use super::{Binder, Input, Origin, type_names};
use crate::error::unsupported;
use crate::syntax::{number_type, parse};
use crate::tree::{Comparison, Expr, Func, Node, Query, Rounding};
use crate::value::Zone;
use crate::{Result, Type, Value, fail};

fn negated_if(negated: bool, expr: Expr) -> Expr {
    if negated { not(expr) } else { expr }
}

impl Binder<'_> {
    /// Each arm is one call, which keeps this frame small: it is on the stack once for each level.
    pub(super) fn postgres_expr(&mut self, expr: &Ast) -> Result<Expr> {
        match expr {
            Ast::Nested(inner) => self.expr(inner),
            Ast::Value(value) => self.literal(value),
            _ if let Some(truth) = self.compound_comparison(expr) => truth,
            Ast::BinaryOp { left, op, right } => self.binary(left, op, right),
            Ast::Function(call) => self.function(call),
            _ => self.other_expr(expr),
        }
    }

    fn other_expr(&mut self, expr: &Ast) -> Result<Expr> {
        match expr {
            Ast::Identifier(name)
                if name.quote_style.is_none()
                    && ["current_schema", "current_role"].contains(&&*name.value) =>
            {
                self.named_call(&name.value, Vec::new())
            }
            Ast::Identifier(name) => self.column(None, &name.value),
            Ast::CompoundIdentifier(parts) => match &parts[..] {
                [range, name] => self.column(Some(&range.value), &name.value),
                [schema, range, name] if schema.value == "public" => {
                    self.column(Some(&range.value), &name.value)
                }
                _ => unsupported!("the name {expr}"),
            },
            Ast::TypedString(typed) => {
                self.typed_string(&typed.value, type_names::resolve(&typed.data_type)?)
            }
            Ast::Interval(ast::Interval { value, leading_field, .. }) => match &**value {
                Ast::Value(text) if leading_field.is_none() => {
                    self.typed_string(text, Type::Interval)
                }
                Ast::Value(_) => {
                    Ok(self.opaque("an interval with a field qualifier", Type::Other, []))
                }
                _ => unsupported!("this interval"),
            },
            Ast::Cast {
                kind: ast::CastKind::Cast | ast::CastKind::DoubleColon,
                expr,
                data_type,
                format: None,
            } => {
                let (operand, ty) = (self.expr(expr)?, type_names::resolve(data_type)?);
                if ty == Type::Other {
                    return Ok(self.opaque(format_args!("the type {data_type}"), ty, [operand]));
                }
                self.coerce(operand, ty, Context::Explicit)
            }
            Ast::UnaryOp { op, expr } => self.unary(op, expr),
            Ast::IsNull(operand) => self.is_null(operand),
            Ast::IsNotNull(operand) => self.is_null(operand).map(not),
            Ast::IsTrue(operand) => self.is(operand, Value::Bool(true)),
            Ast::IsNotTrue(operand) => self.is(operand, Value::Bool(true)).map(not),
            Ast::IsFalse(operand) => self.is(operand, Value::Bool(false)),
            Ast::IsNotFalse(operand) => self.is(operand, Value::Bool(false)).map(not),
            Ast::IsUnknown(operand) => self.is(operand, Value::Null),
            Ast::IsNotUnknown(operand) => self.is(operand, Value::Null).map(not),
            Ast::IsNotDistinctFrom(left, right) => {
                self.predicate(Func::NotDistinct, [&**left, right])
            }
            Ast::IsDistinctFrom(left, right) => {
                self.predicate(Func::NotDistinct, [&**left, right]).map(not)
            }
            Ast::Between { expr, negated, low, high } => {
                Ok(negated_if(*negated, self.between(expr, low, high)?))
            }
            Ast::In { expr, target, negated, global: false } => {
                Ok(negated_if(*negated, self.is_in(expr, target)?))
            }
            Ast::Like { negated, any: false, expr: text, pattern, escape_char }
            | Ast::ILike { negated, any: false, expr: text, pattern, escape_char } => {
                let operands =
                    self.exprs([&**text, pattern].into_iter().chain(escape_char.as_deref()))?;
                Ok(negated_if(*negated, self.like(operands, matches!(expr, Ast::ILike { .. }))?))
            }
            Ast::Case { operand, conditions, else_result, .. } => {
                self.case(operand.as_deref(), conditions, else_result.as_deref())
            }
            Ast::Exists { subquery, negated } => {
                let exists =
                    Expr::new(Type::Bool, Node::Exists(Box::new(self.subquery(subquery)?)));
                Ok(negated_if(*negated, exists))
            }
            Ast::Subquery(query) => {
                let query = self.single_column(query)?;
                Ok(Expr::new(query.columns[0].1, Node::Scalar(Box::new(query))))
            }
            _ => self.function_syntax(expr),
        }
    }

    /// Functions that the grammar spells in a way of their own, and what only PostgreSQL computes.
    fn function_syntax(&mut self, expr: &Ast) -> Result<Expr> {
        const PLAIN: ast::CeilFloorKind =
            ast::CeilFloorKind::DateTimeField(ast::DateTimeField::NoDateTime);
        let (name, operands): (&str, Vec<&Ast>) = match expr {
            Ast::Extract { field, expr, .. } => {
                let operand = self.expr(expr)?;
                return self.extract(&field.to_string(), operand);
            }
            Ast::Ceil { expr: operand, field } | Ast::Floor { expr: operand, field }
                if *field == PLAIN =>
            {
                let rounding = if matches!(expr, Ast::Ceil { .. }) {
                    Rounding::Ceiling
                } else {
                    Rounding::Floor
                };
                let operand = self.expr(operand)?;
                return self.round(rounding, vec![operand]);
            }
            Ast::Position { expr, r#in } => ("strpos", vec![r#in, expr]),
            Ast::Substring { expr, substring_from: Some(from), substring_for, .. } => {
                ("substring", [&**expr, from].into_iter().chain(substring_for.as_deref()).collect())
            }
            Ast::Trim { trim_where, trim_what, expr, trim_characters } => {
                let characters =
                    trim_what.as_deref().into_iter().chain(trim_characters.iter().flatten());
                (
                    trim_function(trim_where.as_ref()),
                    [&**expr].into_iter().chain(characters).collect(),
                )
            }
            Ast::AtTimeZone { timestamp, time_zone } => {
                let time = self.expr(timestamp)?;
                let zone = self.freezing(|binder| binder.expr(time_zone))?;
                return self.named_call("AT TIME ZONE", vec![time, zone]);
            }
            Ast::Array(array) if array.elem.iter().any(|item| matches!(item, Ast::Subquery(_))) => {
                unsupported!("ARRAY of a subquery")
            }
            Ast::Array(array) => ("ARRAY", array.elem.iter().collect()),
            Ast::Tuple(fields) => ("ROW", fields.iter().collect()),
            Ast::AnyOp { left, right, .. } | Ast::AllOp { left, right, .. } => {
                return self.quantified(expr, left, right);
            }
            _ => unsupported!("the expression {}", crate::syntax::truncate_name(&expr.to_string())),
        };
        let operands = self.exprs(operands)?;
        self.named_call(name, operands)
    }

    pub(super) fn exprs<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e Ast>,
    ) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    fn literal(&mut self, literal: &ast::ValueWithSpan) -> Result<Expr> {
        let (ty, text) = match &literal.value {
            ast::Value::Null => return Ok(null()),
            ast::Value::Boolean(truth) => {
                return Ok(Expr::constant(Type::Bool, Value::Bool(*truth)));
            }
            ast::Value::Placeholder(name) => return self.parameter(name),
            ast::Value::Number(digits, _) => (number_type(digits), digits),
            ast::Value::SingleQuotedString(text) => (Type::Unknown, text),
            ast::Value::NationalStringLiteral(text) => {
                let ty = Type::Char(None);
                return Ok(Expr::constant(ty, Value::parse(text, ty, &Zone::UTC)?));
            }
            other => unsupported!("the literal {other}"),
        };
        if self.frozen || ty == Type::Other {
            return Ok(Expr::constant(ty, Value::parse(text, ty, &Zone::UTC)?));
        }
        self.inputs.push(Input { ty, origin: Origin::Literal(parse::position(literal.span)?) });
        Ok(Expr::new(ty, Node::Input(self.inputs.len() - 1)))
    }

    fn parameter(&mut self, name: &str) -> Result<Expr> {
        let index = name.get(1..).and_then(|number| number.parse::<usize>().ok()?.checked_sub(1));
        match index.and_then(|index| Some((index, self.inputs.get(index)?))) {
            Some((index, Input { ty, origin: Origin::Parameter })) => {
                Ok(Expr::new(*ty, Node::Input(index)))
            }
            _ => fail!(UNDEFINED_PARAMETER, "there is no parameter {name}"),
        }
    }

    /// As in `DATE '2024-01-31'`, where the grammar has no place for a parameter.
    fn typed_string(&mut self, text: &ast::ValueWithSpan, ty: Type) -> Result<Expr> {
        let text = self.freezing(|binder| binder.literal(text))?;
        self.coerce(
            text,
            if ty == Type::Char(Some(1)) { Type::Other } else { ty },
            Context::Explicit,
        )
    }

    fn is_null(&mut self, operand: &Ast) -> Result<Expr> {
        Ok(Expr::call(Type::Bool, Func::IsNull, [self.expr(operand)?]))
    }

    fn is(&mut self, operand: &Ast, truth: Value) -> Result<Expr> {
        Ok(Expr::call(
            Type::Bool,
            Func::NotDistinct,
            [self.condition(operand)?, Expr::constant(Type::Bool, truth)],
        ))
    }

    fn predicate<'e>(
        &mut self,
        func: Func,
        operands: impl IntoIterator<Item = &'e Ast>,
    ) -> Result<Expr> {
        let operands = self.exprs(operands)?;
        self.compare(func, operands)
    }

    fn between(&mut self, operand: &Ast, low: &Ast, high: &Ast) -> Result<Expr> {
        let (operand, low, high) = (self.expr(operand)?, self.expr(low)?, self.expr(high)?);
        let above = vec![self.copy(&operand)?, low];
        let above = self.compare(Func::Compare(Comparison::Ge), above)?;
        let below = self.compare(Func::Compare(Comparison::Le), vec![operand, high])?;
        Ok(Expr::call(Type::Bool, Func::And, [above, below]))
    }

    fn is_in(&mut self, needle: &Ast, target: &ast::InTarget) -> Result<Expr> {
        match target {
            ast::InTarget::List(list) if !list.is_empty() => {
                self.predicate(Func::In, [needle].into_iter().chain(list))
            }
            ast::InTarget::Subquery(query) => self.in_query(needle, query),
            _ => unsupported!("this form of IN"),
        }
    }

    fn in_query(&mut self, needle: &Ast, query: &ast::Query) -> Result<Expr> {
        if matches!(needle, Ast::Tuple(_)) {
            unsupported!("IN on a row of values");
        }
        let (needle, query) = (self.expr(needle)?, self.single_column(query)?);
        let mut pair = vec![needle, Expr::constant(query.columns[0].1, Value::Null)];
        let common = self.comparable(&mut pair)?.unwrap_or(Type::Other);
        let query = self.map_columns(query, |binder, _, column| binder.implicit(column, common))?;
        Ok(Expr::new(Type::Bool, Node::InQuery(Box::new(pair.swap_remove(0)), Box::new(query))))
    }

    /// `= ANY (subquery)` is IN, and `<> ALL (subquery)` is NOT IN.
    fn quantified(&mut self, whole: &Ast, left: &Ast, right: &Ast) -> Result<Expr> {
        match (whole, right) {
            (Ast::AnyOp { compare_op: ast::BinaryOperator::Eq, .. }, Ast::Subquery(query)) => {
                self.in_query(left, query)
            }
            (Ast::AllOp { compare_op: ast::BinaryOperator::NotEq, .. }, Ast::Subquery(query)) => {
                self.in_query(left, query).map(not)
            }
            _ => {
                let operands = self.exprs([left, right])?;
                Ok(self.opaque("ANY or ALL", Type::Bool, operands))
            }
        }
    }

    pub(super) fn single_column(&mut self, query: &ast::Query) -> Result<Query> {
        let query = self.subquery(query)?;
        if query.columns.len() != 1 {
            fail!(SYNTAX, "subquery must return only one column");
        }
        Ok(query)
    }

    fn case(
        &mut self,
        operand: Option<&Ast>,
        branches: &[ast::CaseWhen],
        otherwise: Option<&Ast>,
    ) -> Result<Expr> {
        let operand = operand
            .map(|operand| self.expr(operand))
            .transpose()?
            .map(|operand| self.settled(operand));
        let mut conditions = Vec::new();
        for branch in branches {
            conditions.push(match &operand {
                Some(operand) => {
                    let pair = vec![self.copy(operand)?, self.expr(&branch.condition)?];
                    self.compare(Func::Compare(Comparison::Eq), pair)?
                }
                None => self.condition(&branch.condition)?,
            });
        }
        // PostgreSQL considers the type of ELSE first.
        let mut results = vec![otherwise.map_or(Ok(null()), |otherwise| self.expr(otherwise))?];
        results.extend(self.exprs(branches.iter().map(|branch| &branch.result))?);
        let (ty, mut results) = self.unify(results)?;
        let otherwise = results.remove(0);
        let pairs =
            conditions.into_iter().zip(results).flat_map(|(condition, result)| [condition, result]);
        Ok(Expr::call(ty, Func::Case, Vec::from_iter(pairs.chain([otherwise]))))
    }
}

pub(super) fn trim_function(side: Option<&ast::TrimWhereField>) -> &'static str {
    match side {
        Some(ast::TrimWhereField::Leading) => "ltrim",
        Some(ast::TrimWhereField::Trailing) => "rtrim",
        Some(ast::TrimWhereField::Both) | None => "btrim",
    }
}
