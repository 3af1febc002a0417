//! MariaDB keeps more places of a quotient than it shows. Arithmetic and ROUND see them all, and a
//! result, a comparison and a sort key see the rounded number. Wherever else it goes, that depends
//! on whether the plan happens to store it on the way, so such a statement is left to MariaDB.

use std::collections::BTreeSet;

use super::My;
use crate::tree::{
    Aggregate, Body, Expr, Func, Node, Query, Relation, RelationId, Rounding, SortKey, Statement,
    Windowed,
};
use crate::{Digits, Type};

/// `div_precision_increment`: how many more places a quotient shows than its dividend.
pub(super) const QUOTIENT_PLACES: u32 = 4;

/// How many places MariaDB computes of a quotient before it cuts it off: whole words of nine digits.
pub(super) fn kept_places(operands: &[Expr]) -> u32 {
    let scales = || operands.iter().map(|operand| operand.ty.scale().unwrap_or(0));
    scales()
        .map(|scale| scale.next_multiple_of(9))
        .sum::<u32>()
        .max((scales().sum::<u32>() + QUOTIENT_PLACES).next_multiple_of(9))
}

pub(super) fn has_hidden_places(number: &Expr) -> bool {
    matches!(number.node, Node::Call(Func::Shown, _))
}

pub(super) fn all_places(number: Expr) -> Expr {
    match number.node {
        Node::Call(Func::Shown, mut operands) => operands.remove(0),
        _ => number,
    }
}

/// A number with exactly this many places.
pub(super) fn rounded(number: Expr, rounding: Rounding, places: u32) -> Expr {
    Expr::call(Type::numeric(Some(places)), Func::Round(rounding), [all_places(number)])
}

/// Marks a computed decimal as used only in the form in which it is shown.
pub(super) fn as_shown(number: Expr) -> Expr {
    match number.ty {
        Type::Numeric(Digits::Scale(_)) => {
            Expr::call(number.ty, Func::Round(Rounding::Nearest), [number])
        }
        _ => number,
    }
}

/// Beside an aggregate or a window function, what has none is stored before it is used.
pub(super) fn may_be_stored(operands: &mut [Expr]) -> bool {
    let mut has = |index: usize, wanted: fn(&Node) -> bool| {
        let mut found = false;
        operands[index].walk_level(&mut |part| found |= wanted(&part.node));
        found
    };
    let lateness = [0, 1].map(|index| {
        let is_grouped = has(index, |node| matches!(node, Node::Aggregate { .. }));
        (has(index, |node| matches!(node, Node::Window(_))), is_grouped)
    });
    (0..2).any(|own| {
        has_hidden_places(&operands[own])
            && !operands[own].is_closed()
            && lateness[own] < lateness[1 - own]
    })
}

impl My<'_, '_> {
    pub(super) fn check_quotients(&mut self, statement: &mut Statement) {
        let mut search = Search::default();
        match statement {
            Statement::Query(query) => drop(search.query(query)),
            other => other.exprs().into_iter().for_each(|expr| search.forbid(expr)),
        }
        if search.is_ambiguous {
            self.0.keep_native("this use of a quotient or an average; round it first");
        }
    }
}

fn is_windowed_average(operands: &[Expr]) -> bool {
    let is_over = |operand: &Expr, func: Aggregate| {
        let is_it = |part: &Expr| matches!(&part.node, Node::Window(it) if it.func == Windowed::Aggregate(func));
        operand.clone().has(is_it)
    };
    is_over(&operands[0], Aggregate::Sum) && is_over(&operands[1], Aggregate::Count)
}

#[derive(Default)]
struct Search {
    /// The columns of derived tables that may have hidden places.
    columns: BTreeSet<(RelationId, usize)>,
    is_ambiguous: bool,
}

impl Search {
    fn forbid(&mut self, expr: &mut Expr) {
        self.is_ambiguous |= self.hides_places(expr);
    }

    /// Returns which of its columns may have hidden places.
    fn query(&mut self, query: &mut Query) -> Vec<bool> {
        let Body::Select(select) = &mut query.body else {
            query.exprs().into_iter().for_each(|expr| self.forbid(expr));
            return Vec::new();
        };
        select.from.iter_mut().for_each(|relation| self.relation(relation));
        let clauses = select.filter.iter_mut().chain(&mut select.having);
        clauses.chain(select.groups.iter_mut().flatten()).for_each(|expr| self.forbid(expr));
        for key in query.order.iter_mut().filter_map(SortKey::expr) {
            self.result(key);
        }
        let columns = Vec::from_iter(select.items.iter_mut().map(|item| self.result(item)));
        self.is_ambiguous |= select.distinct && columns.contains(&true);
        columns
    }

    /// What has a window is stored as it is shown. So is an average that has to wait for another
    /// window, whose rows are in another order.
    fn result(&mut self, expr: &mut Expr) -> bool {
        let (mut orders, mut has_quotient) = (Vec::new(), false);
        expr.walk_level(&mut |part| match &part.node {
            Node::Window(window) => {
                orders.push((window.partition.clone(), window.input.order.clone()))
            }
            Node::Call(Func::Quotient, operands) => has_quotient |= is_windowed_average(operands),
            _ => {}
        });
        self.is_ambiguous |= has_quotient && orders.iter().any(|order| *order != orders[0]);
        self.hides_places(expr) && orders.is_empty()
    }

    fn relation(&mut self, relation: &mut Relation) {
        match relation {
            Relation::Table(..) => {}
            Relation::Derived(id, query) => {
                let hiding = self.query(query).into_iter().enumerate().filter(|(_, hides)| *hides);
                self.columns.extend(hiding.map(|(index, _)| (*id, index)));
            }
            Relation::Join { left, right, on, .. } => {
                [left, right].into_iter().for_each(|side| self.relation(side));
                self.forbid(on);
            }
        }
    }

    fn hides_places(&mut self, expr: &mut Expr) -> bool {
        let ty = expr.ty;
        match &mut expr.node {
            Node::Column(relation, index) => self.columns.contains(&(*relation, *index)),
            Node::Scalar(query) => self.query(query).contains(&true),
            Node::Exists(query) => {
                self.query(query);
                false
            }
            Node::Call(Func::Round(Rounding::Nearest), operands) if operands[0].ty == ty => {
                self.hides_places(&mut operands[0]);
                false
            }
            Node::Call(Func::IsNull, operands) => {
                self.hides_places(&mut operands[0]);
                false
            }
            // These hand on one of their operands.
            Node::Call(Func::Case | Func::Coalesce | Func::Abs, _)
            | Node::Aggregate { func: Aggregate::Min | Aggregate::Max, .. } => {
                let each = expr.children().into_iter().map(|child| self.hides_places(child));
                Vec::from_iter(each).contains(&true)
            }
            Node::Window(window) => {
                for key in window.input.order.iter_mut().filter_map(SortKey::expr) {
                    self.hides_places(key);
                }
                let others = window.input.operands.iter_mut().chain(&mut window.partition);
                others.for_each(|expr| self.forbid(expr));
                false
            }
            _ => {
                expr.children().into_iter().for_each(|child| self.forbid(child));
                has_hidden_places(expr)
            }
        }
    }
}
