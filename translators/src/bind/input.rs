//! A plan's inputs, and where the value of each comes from.

use super::{Draw, Splice};
use crate::Type;
use crate::tree::Expr;
use crate::value::array::Part;

/// A value that differs between uses of one plan.
#[derive(Clone, Debug)]
pub(crate) struct Input {
    pub(crate) ty: Type,
    pub(crate) origin: Origin,
}

#[derive(Clone, Debug)]
pub(crate) enum Origin {
    Parameter,
    /// A part of a parameter that is an array.
    Array {
        parameter: usize,
        element: Type,
        is_cast: bool,
        part: Part,
    },
    /// Its position among the tokens.
    Literal(usize),
    /// An AUTO_INCREMENT key: this value, or a new key if it is NULL or zero.
    Key(Expr),
    Draw(Draw),
    /// Worked out from earlier inputs, and written into the client's text.
    Spliced(Expr, Splice),
}

impl Input {
    /// The position of the literal that the client's vendor gets as a parameter instead.
    pub(crate) fn lifted(&self) -> Option<usize> {
        match self.origin {
            Origin::Literal(at) if self.ty.oid() != 0 => Some(at),
            _ => None,
        }
    }
}
