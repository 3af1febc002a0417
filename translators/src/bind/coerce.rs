//! Which types convert to which, and what type a mix of them comes to.

use super::Binder;
use crate::tree::{Expr, Func, Node};
use crate::types::Family;
use crate::{Result, Type, fail};

/// Each context allows the conversions of those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Context {
    Implicit,
    Assignment,
    Explicit,
}

/// The least context that allows the conversion.
fn required(from: Type, to: Type) -> Option<Context> {
    match (from.family(), to.family()) {
        (ours, theirs) if ours == theirs && from.rank() <= to.rank() => Some(Context::Implicit),
        (ours, theirs) if ours == theirs || theirs == Family::Text => Some(Context::Assignment),
        (Family::Number, Family::Float) => Some(Context::Implicit),
        (Family::Float, Family::Number) => Some(Context::Assignment),
        (Family::Text, _) => Some(Context::Explicit),
        _ => matches!((from, to), (Type::Bool, Type::Int4) | (Type::Int4, Type::Bool))
            .then_some(Context::Explicit),
    }
}

/// The type that CASE, COALESCE, VALUES or UNION makes of these. A NULL has type `Unknown`.
pub(super) fn common_type(types: impl IntoIterator<Item = Type>) -> Result<Type> {
    let mut known = types.into_iter().filter(|ty| *ty != Type::Unknown);
    let first = known.next().unwrap_or(Type::Text);
    known.try_fold(first, |ours, theirs| {
        let higher = if theirs.rank() > ours.rank() { theirs } else { ours };
        Ok(match (ours, theirs) {
            _ if ours == theirs => ours,
            (Type::Other, _) | (_, Type::Other) => Type::Other,
            _ if higher.is_float() && ours.is_number() && theirs.is_number() => higher,
            _ if ours.family() != theirs.family() => {
                fail!(
                    TYPE_MISMATCH,
                    "types {} and {} cannot be matched",
                    ours.base(),
                    theirs.base()
                )
            }
            (Type::Numeric(_), _) | (_, Type::Numeric(_)) => {
                Type::numeric(ours.scale().filter(|_| ours.scale() == theirs.scale()))
            }
            _ => higher.base(),
        })
    })
}

impl Binder<'_> {
    pub(super) fn implicit(&mut self, expr: Expr, to: Type) -> Result<Expr> {
        self.coerce(expr, to, Context::Implicit)
    }

    /// A decimal keeps what is known of its scale, unless `to` declares another.
    pub(super) fn coerce(&mut self, expr: Expr, to: Type, context: Context) -> Result<Expr> {
        if to == Type::Other || expr.ty == Type::Other {
            return Ok(self.opaque("a value whose type has no translation", to, [expr]));
        }
        let expr = self.give_type(expr, to);
        let from = expr.ty;
        if from == to || to == Type::NUMERIC && from.base() == to {
            return Ok(expr);
        }
        match required(from, to) {
            Some(required) if required <= context => {}
            _ if context == Context::Explicit => {
                fail!(CANNOT_CAST, "cannot cast type {} to {}", from.base(), to.base())
            }
            _ => fail!(
                TYPE_MISMATCH,
                "an expression of type {} is used where type {} is needed",
                from.base(),
                to.base()
            ),
        }
        if from == Type::Interval || to == Type::Interval && !expr.is_closed() {
            return Ok(self.opaque("a cast of an interval", to, [expr]));
        }
        let to = if to == Type::NUMERIC { Type::numeric(from.scale()) } else { to };
        if from.is_zoned() != to.is_zoned() {
            self.depends_on_zone(&expr);
        }
        Ok(Expr::call(to, Func::Cast { explicit: context == Context::Explicit }, [expr]))
    }

    /// Other engines keep time in UTC, and know no other zone as PostgreSQL does.
    pub(super) fn depends_on_zone(&mut self, operand: &Expr) {
        if !self.locale.utc && !operand.is_closed() {
            self.keep_native(
                "an expression over a column that depends on a time zone other than UTC",
            );
        }
    }

    /// Settles the type of a literal or parameter that has none yet.
    fn give_type(&mut self, expr: Expr, to: Type) -> Expr {
        match expr.node {
            _ if expr.ty != Type::Unknown => expr,
            Node::Input(index) => {
                let input = &mut self.inputs[index];
                if input.ty == Type::Unknown {
                    input.ty = to.base();
                }
                Expr { ty: input.ty, ..expr }
            }
            _ if expr.is_null() => Expr { ty: to, ..expr },
            _ if matches!(to, Type::Text | Type::Varchar(_)) => Expr { ty: to.base(), ..expr },
            _ => Expr::call(
                to.base(),
                Func::Cast { explicit: false },
                [Expr { ty: Type::Text, ..expr }],
            ),
        }
    }

    /// Where nothing else gives it a type, a literal is text.
    pub(super) fn settled(&mut self, expr: Expr) -> Expr {
        self.give_type(expr, Type::Text)
    }

    /// Brings alternative results to their common type, and returns that too.
    pub(super) fn unify(&mut self, exprs: Vec<Expr>) -> Result<(Type, Vec<Expr>)> {
        let common = common_type(exprs.iter().map(|expr| expr.ty))?;
        // A literal need not have the length or scale of its fellows.
        let has_literal = exprs.iter().any(|expr| expr.ty == Type::Unknown && !expr.is_null());
        let common = if has_literal { common.base() } else { common };
        let exprs = exprs.into_iter().map(|expr| self.widen(expr, common));
        Ok((common, exprs.collect::<Result<_>>()?))
    }

    /// Converts to a type that [`common_type`] has chosen.
    pub(super) fn widen(&mut self, expr: Expr, common: Type) -> Result<Expr> {
        if common == Type::Char(None) {
            self.keep_native("a mix of char(n) and other text");
        }
        let loosely = matches!(common, Type::Numeric(_)) && !expr.is_null();
        self.implicit(expr, if loosely { Type::NUMERIC } else { common })
    }

    /// Brings operands to the type in which they are compared. `None` if only PostgreSQL can tell.
    pub(super) fn comparable(&mut self, operands: &mut Vec<Expr>) -> Result<Option<Type>> {
        let any = |wanted: fn(Type) -> bool| operands.iter().any(|operand| wanted(operand.ty));
        if any(|ty| matches!(ty, Type::Other | Type::Interval)) {
            return Ok(None);
        }
        let common = match common_type(operands.iter().map(|operand| operand.ty)) {
            Err(error) => fail!(UNDEFINED_FUNCTION, "operator does not exist: {}", error.message),
            // No operator takes a real and an exact number.
            Ok(Type::Float4) if any(|ty| ty.family() == Family::Number) => Type::Float8,
            Ok(common) if common.family() != Family::Text => common.base(),
            Ok(_) if any(|ty| matches!(ty, Type::Char(_))) && !any(|ty| ty == Type::Text) => {
                Type::Char(None)
            }
            Ok(_) => Type::Text,
        };
        let coerced =
            std::mem::take(operands).into_iter().map(|operand| self.implicit(operand, common));
        *operands = coerced.collect::<Result<_>>()?;
        Ok(Some(common))
    }
}
