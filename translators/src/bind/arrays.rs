//! PostgreSQL's comparisons with any or all of an array's elements. No other engine has arrays.

use sqlparser::ast::{self, ArrayElemTypeDef, Expr as Ast};

use super::coerce::Context;
use super::compose::{all, any, concat, converted, holds, integer, not, null, text};
use super::{Binder, Input, Origin, type_names};
use crate::error::unsupported;
use crate::tree::{Comparison, Expr, Func, Node};
use crate::value::array::{self, ESCAPES, Part};
use crate::{Result, Type, Value};

/// The array under its parentheses, and the type to which a cast brings its elements.
fn uncast(array: &Ast) -> Option<(&Ast, Option<&ast::DataType>)> {
    match array {
        Ast::Nested(inner) => uncast(inner),
        Ast::Cast {
            expr,
            data_type: ast::DataType::Array(ArrayElemTypeDef::SquareBracket(element, _)),
            ..
        } => {
            uncast(expr).filter(|(_, inner)| inner.is_none()).map(|(it, _)| (it, Some(&**element)))
        }
        Ast::Array(_) | Ast::Value(_) => Some((array, None)),
        _ => None,
    }
}

impl Binder<'_> {
    /// `None` if the array is not written out, and is not a parameter of `= ANY` or `<> ALL`.
    pub(super) fn compare_with_array(
        &mut self,
        (left, by, array): (&Ast, Comparison, &Ast),
        is_any: bool,
    ) -> Option<Result<Expr>> {
        let (array, cast) = uncast(array)?;
        let cast = cast.map(type_names::resolve).transpose().ok()?;
        let is_membership = by == if is_any { Comparison::Eq } else { Comparison::Ne };
        let signed = |found: Expr| if is_any { found } else { not(found) };
        if let Ast::Value(ast::ValueWithSpan { value: ast::Value::Placeholder(name), .. }) = array {
            return is_membership.then(|| self.is_in_parameter(left, name, cast).map(signed));
        }
        Some(self.expr(left).and_then(|left| {
            let elements = self.elements(array, cast, left.ty)?;
            if is_membership && !elements.is_empty() {
                let has_float = elements.iter().chain([&left]).any(|it| it.ty.is_float());
                if !has_float {
                    return self.compare(Func::In, [vec![left], elements].concat()).map(signed);
                }
            }
            let each = elements.iter().map(|element| self.compared(&left, by, element));
            let each: Vec<Expr> = each.collect::<Result<_>>()?;
            Ok(if is_any { any(each) } else { all(each) })
        }))
    }

    /// A quoted array that has no cast is one of the type that it is compared with.
    fn elements(&mut self, array: &Ast, cast: Option<Type>, other: Type) -> Result<Vec<Expr>> {
        let elements = match array {
            Ast::Array(list) => self.exprs(&list.elem)?,
            Ast::Value(ast::ValueWithSpan {
                value: ast::Value::SingleQuotedString(written),
                ..
            }) => {
                let literal = |text: String| Expr::constant(Type::Unknown, Value::Text(text));
                array::split(written)?.into_iter().map(|it| it.map_or_else(null, literal)).collect()
            }
            _ => unsupported!("this array"),
        };
        let ty = match (cast, array) {
            (Some(ty), _) => ty,
            (None, Ast::Array(_)) => return Ok(self.unify(elements)?.1),
            (None, _) if other == Type::Unknown => Type::Text,
            (None, _) => other.base(),
        };
        elements.into_iter().map(|element| self.coerce(element, ty, Context::Explicit)).collect()
    }

    /// A plan serves arrays of any length, so the value is looked for in a text of all elements.
    /// Their range lets an index be used, and narrows the locks.
    fn is_in_parameter(&mut self, needle: &Ast, name: &str, cast: Option<Type>) -> Result<Expr> {
        let needle = self.expr(needle)?;
        let parameter = name[1..].parse::<usize>().ok().and_then(|number| number.checked_sub(1));
        let is_text = matches!(needle.ty, Type::Text | Type::Varchar(_));
        let element = cast.unwrap_or(if is_text { Type::Text } else { needle.ty });
        let is_free = |input: &Input| match input.origin {
            Origin::Parameter => matches!(input.ty, Type::Unknown | Type::Other),
            Origin::Array { element: own, is_cast, .. } => {
                (own, is_cast) == (element, cast.is_some())
            }
            _ => false,
        };
        let is_known = array::oid_of(element).is_some() && !matches!(needle.ty, Type::Char(_));
        let Some(parameter) = parameter.filter(|at| {
            is_known
                && element.family() == needle.ty.family()
                && self.inputs.get(*at).is_some_and(is_free)
        }) else {
            return Ok(self.opaque("ANY or ALL on this parameter", Type::Bool, [needle]));
        };
        let origin =
            |part: Part| Origin::Array { parameter, element, is_cast: cast.is_some(), part };
        self.inputs[parameter] = Input { ty: Type::Text, origin: origin(Part::Packed) };
        let wide = if element.is_integer() {
            Type::Int8
        } else if is_text {
            Type::Text
        } else {
            element
        };
        let mut conditions = vec![self.input(Type::Bool, origin(Part::HasElements))];
        for (by, part) in [(Comparison::Ge, Part::Least), (Comparison::Le, Part::Greatest)] {
            let bound = self.input(wide, origin(part));
            conditions.push(self.compared(&needle, by, &bound)?);
        }
        let escapes = ESCAPES.iter().filter(|_| is_text);
        let own = escapes.fold(converted(needle, Type::Text), |own, [old, new]| {
            Expr::call(Type::Text, Func::Replace, [own, text(old), text(new)])
        });
        let operands =
            [Expr::new(Type::Text, Node::Input(parameter)), concat([text(","), own, text(",")])];
        let place = Expr::call(Type::Int4, Func::Position, operands);
        conditions.push(holds(place, Comparison::Gt, integer(0)));
        Ok(all(conditions))
    }
}
