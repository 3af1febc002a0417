//! Conditions, and how they become values on an engine that keeps the two apart.

use super::{Vendor, Writer, bounded};
use crate::Result;
use crate::tree::{Comparison, Expr, Func, Node};

/// Whether SQL has it as a condition, and not as a value.
pub(super) fn is_predicate(expr: &Expr) -> bool {
    match &expr.relabelled().node {
        Node::Call(func, _) => matches!(
            func,
            Func::Not
                | Func::And
                | Func::Or
                | Func::Compare(_)
                | Func::IsNull
                | Func::NotDistinct
                | Func::In
                | Func::Like
        ),
        node => matches!(node, Node::Exists(_) | Node::InQuery(..)),
    }
}

/// The branches of a CASE that gives 1, 0 or NULL.
pub(super) fn truth_branches(condition: &str) -> String {
    format!("WHEN {condition} THEN 1 WHEN NOT {condition} THEN 0")
}

impl<V: Vendor> Writer<'_, V> {
    pub(super) fn condition(&mut self, expr: &Expr) -> Result<String> {
        let sql = self.node(expr)?;
        Ok(if V::HAS_TRUTH_VALUES || is_predicate(expr) { sql } else { format!("({sql} = 1)") })
    }

    /// In `b <> 0 AND a / b > 1` the division must wait for its guard, though no engine promises
    /// an order. So an operand that may fail is evaluated only if the others leave the result open.
    pub(super) fn connect(&mut self, func: Func, operands: &[Expr]) -> Result<String> {
        let (risky, safe): (Vec<&Expr>, Vec<&Expr>) =
            operands.iter().partition(|operand| operand.may_fail());
        let (word, settled) = if func == Func::And { (" AND ", "NOT ") } else { (" OR ", "") };
        let mut parts: Vec<String> =
            safe.into_iter().map(|operand| self.condition(operand)).collect::<Result<_>>()?;
        for operand in risky {
            let (sql, guard) = (self.condition(operand)?, format!("({})", parts.join(word)));
            // An equality stays as it is, for the engine to join by.
            let is_bare = parts.is_empty()
                || matches!(&operand.node, Node::Call(Func::Compare(Comparison::Eq), sides) if sides.iter().any(|side| matches!(side.relabelled().node, Node::Column(..))));
            parts.push(if is_bare {
                sql
            } else if V::HAS_TRUTH_VALUES {
                bounded(format!("(CASE WHEN {settled}{guard} THEN {guard} ELSE {sql} END)"))?
            } else {
                let (known, rest) = (u8::from(func == Func::Or), truth_branches(&sql));
                bounded(format!("(CASE WHEN {settled}{guard} THEN {known} {rest} END = 1)"))?
            });
        }
        Ok(format!("({})", parts.join(word)))
    }

    pub(super) fn case(
        &mut self,
        operands: &[Expr],
        result: fn(&mut Self, &Expr) -> Result<String>,
    ) -> Result<String> {
        let mut sql = String::from("CASE");
        for branch in operands.chunks(2) {
            sql += &match branch {
                [condition, then] => {
                    format!(" WHEN {} THEN {}", self.condition(condition)?, result(self, then)?)
                }
                otherwise => format!(" ELSE {}", result(self, &otherwise[0])?),
            };
        }
        Ok(format!("({sql} END)"))
    }
}
