//! The bounds on a typed tree, which can be far larger and deeper than its text.

use super::Binder;
use crate::Result;
use crate::error::unsupported;
use crate::tree::Expr;

/// Some constructs are bound by repeating an operand, and repeats can nest.
const MAX_COPIED_NODES: usize = 100_000;
/// Trees are walked by recursion, and lists, views and repeats make them deeper than their text.
const MAX_TREE_DEPTH: usize = 512;

impl Binder<'_> {
    pub(super) fn copy(&mut self, expr: &Expr) -> Result<Expr> {
        let mut copy = expr.clone();
        self.count_copied([&mut copy])?;
        Ok(copy)
    }

    pub(super) fn count_copied<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e mut Expr>,
    ) -> Result<()> {
        self.copied_nodes += measure(exprs.into_iter().collect())?;
        if self.copied_nodes > MAX_COPIED_NODES {
            unsupported!("a statement that is this complex");
        }
        Ok(())
    }
}

/// How many nodes these trees have. Fails if one is too deep.
pub(super) fn measure(mut level: Vec<&mut Expr>) -> Result<usize> {
    let mut nodes = 0;
    for _ in 0..MAX_TREE_DEPTH {
        nodes += level.len();
        level = level.into_iter().flat_map(Expr::children).collect();
        if level.is_empty() {
            return Ok(nodes);
        }
    }
    unsupported!("an expression whose translation is more than {MAX_TREE_DEPTH} deep")
}
