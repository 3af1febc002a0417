//! Functions whose result depends on the order of rows.

use super::{Aggregate, Expr, SortKey};

/// A function's operands, and the order in which it sees its rows.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Ordered {
    pub(crate) operands: Vec<Expr>,
    /// None of these is by position.
    pub(crate) order: Vec<SortKey>,
    /// If ties would show and have yet to be broken: the position of the call's name.
    pub(crate) unsettled: Option<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Window {
    pub(crate) func: Windowed,
    pub(crate) input: Ordered,
    pub(crate) partition: Vec<Expr>,
    /// As all engines write it. Empty for the default.
    pub(crate) frame: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Windowed {
    Aggregate(Aggregate),
    /// One that all engines have under this name, with one meaning.
    Standard(&'static str),
}

impl Ordered {
    pub(crate) fn exprs(&mut self) -> impl Iterator<Item = &mut Expr> {
        self.operands.iter_mut().chain(self.order.iter_mut().filter_map(SortKey::expr))
    }
}
