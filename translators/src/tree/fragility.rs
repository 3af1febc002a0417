//! Statements on which honest engines may differ in whether they fail.
//!
//! SQL leaves open for which rows a condition is evaluated, so one engine can divide by zero where
//! another has already dropped the row. Engines also have limits that only the data can reach.

use super::{Body, Expr, Func, Node, Operation, Query, Statement, Write};
use crate::Type;
use crate::catalog::Catalog;

impl Expr {
    /// Whether it can fail for some rows and not for others.
    pub(crate) fn may_fail(&self) -> bool {
        match &self.node {
            Node::Call(func, operands) => {
                !self.is_closed() && fails(*func, operands, self.ty)
                    || operands.iter().any(Self::may_fail)
            }
            _ => false,
        }
    }
}

fn fails(func: Func, operands: &[Expr], ty: Type) -> bool {
    match func {
        Func::Divide
        | Func::Remainder
        | Func::Quotient
        | Func::Substring
        | Func::LenientMultiply
        | Func::LenientDivide
        | Func::Narrow
        | Func::Assured
        | Func::AddDays
        | Func::AddInterval => true,
        Func::StrictTime => ty.is_zoned(),
        Func::Add | Func::Subtract | Func::Multiply if ty.is_float() => true,
        Func::Cast { .. } if ty == Type::Float8 => {
            operands[0].ty == Type::NUMERIC || operands[0].ty.is_text()
        }
        Func::Add | Func::Subtract | Func::Multiply | Func::Abs => ty.is_integer(),
        Func::Cast { .. } => {
            !operands[0].ty.fits(ty) && operands[0].ty != Type::Bool && ty != Type::numeric(Some(0))
        }
        _ => false,
    }
}

impl Statement {
    pub(crate) fn is_fragile(&mut self, catalog: &Catalog) -> bool {
        match self {
            Self::Query(query) => {
                risks(query.exprs()).0 > query.certain().into_iter().map(count_failing).sum()
            }
            Self::Write(write) => write.is_fragile(catalog),
            Self::Steps(steps) => steps.writes.iter_mut().any(|write| write.is_fragile(catalog)),
            Self::Orphans(_) | Self::Truncate(_) | Self::Schema(_) => false,
        }
    }
}

/// How many calls can fail, and whether any can go past some engine's limit.
fn risks(exprs: Vec<&mut Expr>) -> (usize, bool) {
    let (mut failing, mut nears_limit) = (0, false);
    for expr in exprs {
        expr.walk(&mut |part| {
            let Node::Call(func, operands) = &part.node else { return };
            failing += usize::from(!part.is_closed() && fails(*func, operands, part.ty));
            nears_limit |= part.ty == Type::NUMERIC
                || matches!(func, Func::AddDays | Func::AddInterval | Func::Repeat)
                || matches!(func, Func::Assured | Func::Uncut)
                || *func == Func::Multiply && !part.ty.is_integer();
        });
    }
    (failing, nears_limit)
}

impl Write {
    fn is_fragile(&mut self, catalog: &Catalog) -> bool {
        let (failing, mut nears_limit) = risks(self.exprs());
        let children =
            Vec::from_iter(catalog.dependents(self.table.id).map(|child| child.table.id));
        let is_tangled = children
            .iter()
            .enumerate()
            .any(|(index, child)| *child == self.table.id || children[..index].contains(child));
        let returned = self.returning.iter_mut().map(|(_, item)| item);
        // What is computed once for each row of the result fails alike everywhere.
        let (certain, is_tangled): (Vec<&mut Expr>, bool) = match &mut self.operation {
            Operation::Insert(source) => {
                nears_limit |= source.is_limited();
                (source.certain().into_iter().chain(returned).collect(), false)
            }
            Operation::Update(assignments) => (
                assignments.iter_mut().map(|(_, value)| value).chain(returned).collect(),
                is_tangled,
            ),
            Operation::Delete | Operation::Load => (returned.collect(), is_tangled),
        };
        nears_limit || is_tangled || failing > certain.into_iter().map(count_failing).sum()
    }
}

impl Query {
    /// The expressions that are sure to be computed for all of its rows.
    fn certain(&mut self) -> Vec<&mut Expr> {
        match (self.is_limited(), &mut self.body) {
            (false, Body::Select(select)) if select.having.is_none() => {
                select.items.iter_mut().collect()
            }
            (false, Body::Values(rows)) => rows.iter_mut().flatten().collect(),
            _ => Vec::new(),
        }
    }
}

/// Leaves out subqueries.
fn count_failing(expr: &mut Expr) -> usize {
    let own = match &expr.node {
        Node::Call(func, operands) => {
            usize::from(!expr.is_closed() && fails(*func, operands, expr.ty))
        }
        Node::Aggregate { .. } => 0,
        _ => return 0,
    };
    own + expr.children().into_iter().map(count_failing).sum::<usize>()
}
