//! Sets of one table's rows, as unions of boxes. A set may have too many rows, but never too few.

use std::ops::Bound;

use hrdb_protocol::{Interval, Key};

use crate::catalog::Table;
use crate::eval::Evaluator;
use crate::plan::Suspects;
use crate::tree::{Body, Change, Comparison, Expr, Func, Node, Query, RelationId};
use crate::types::Family;
use crate::value::collation;
use crate::{Dialect, Type, Value};

/// A condition with more alternatives than this constrains nothing.
const MAX_BOXES: usize = 128;
/// Longer text is not worth keeping in the lock table.
const MAX_KEY_BYTES: usize = 256;

/// `column comparison value`, where the value needs no row.
#[derive(Clone, Debug)]
pub(super) struct Term {
    column: usize,
    ty: Type,
    comparison: Comparison,
    value: Expr,
}

/// A set of one table's rows: those that meet all terms of at least one box.
#[derive(Clone, Debug)]
pub(crate) struct Rows(pub(super) Vec<Vec<Term>>);

impl Rows {
    pub(crate) fn all() -> Self {
        Self(vec![Vec::new()])
    }

    /// The rows of `relation` for which the condition can be true.
    pub(crate) fn matching(condition: Option<&Expr>, relation: RelationId) -> Self {
        let Some(Node::Call(func, operands)) = condition.map(|condition| &condition.node) else {
            return Self::all();
        };
        let each = || operands.iter().map(|operand| Self::matching(Some(operand), relation));
        let term = |comparison, column, value| Term::new(relation, column, comparison, value);
        match (func, &operands[..]) {
            (Func::And, _) => each().fold(Self::all(), Self::intersection),
            (Func::Or, _) => Self::union(each().flat_map(|rows| rows.0)),
            (Func::In, [column, list @ ..]) => Self::union(
                list.iter().map(|value| Vec::from_iter(term(Comparison::Eq, column, value))),
            ),
            (Func::Compare(comparison), [left, right]) => {
                let found = term(*comparison, left, right)
                    .or_else(|| term(mirrored(*comparison), right, left));
                Self(vec![Vec::from_iter(found)])
            }
            _ => Self::all(),
        }
    }

    /// The rows of a query that gives every column of the table.
    pub(crate) fn inserted(table: &Table, source: &Query) -> Self {
        let Body::Values(rows) = &source.body else { return Self::all() };
        let terms = |row: &Vec<Expr>| {
            let values = table.live_columns().map(|(column, _)| column).zip(row);
            values.filter_map(|(column, value)| Term::equal(table, column, value)).collect()
        };
        Self::union(rows.iter().map(terms))
    }

    /// Whether a key of the table allows it no more than one row.
    pub(crate) fn is_single(&self, table: &Table) -> bool {
        table.unique_keys().any(|key| key.columns.iter().all(|column| self.pins(*column)))
    }

    /// Whether every row in the set has the same value, which is not NULL, in this column.
    fn pins(&self, column: usize) -> bool {
        let pins = |term: &Term| term.column == column && term.comparison == Comparison::Eq;
        matches!(&self.0[..], [terms] if terms.iter().any(pins))
    }

    /// One condition for each box, over [`Change::RELATION`].
    pub(super) fn conditions(&self, evaluator: &Evaluator) -> Suspects {
        let condition = |terms: &Vec<Term>| {
            let each = terms.iter().map(|term| {
                let column = Expr::new(term.ty, Node::Column(Change::RELATION, term.column));
                let value = Expr::constant(term.value.ty, evaluator.eval(&term.value).ok()?);
                Some(Expr::call(Type::Bool, Func::Compare(term.comparison), [column, value]))
            });
            let each = each.collect::<Option<Vec<Expr>>>().filter(|each| !each.is_empty())?;
            Some(Expr::call(Type::Bool, Func::And, each))
        };
        self.0.iter().map(condition).collect()
    }

    fn union(boxes: impl Iterator<Item = Vec<Term>>) -> Self {
        let boxes: Vec<Vec<Term>> = boxes.take(MAX_BOXES + 1).collect();
        if boxes.len() > MAX_BOXES || boxes.iter().any(Vec::is_empty) {
            Self::all()
        } else {
            Self(boxes)
        }
    }

    pub(super) fn intersection(self, other: Self) -> Self {
        if self.0.len() * other.0.len() > MAX_BOXES {
            return self;
        }
        let pairs = self
            .0
            .iter()
            .flat_map(|ours| other.0.iter().map(move |theirs| [&ours[..], theirs].concat()));
        Self(pairs.collect())
    }

    fn keeping(&self, term: impl Fn(&Term) -> Option<Term>) -> Self {
        Self::union(self.0.iter().map(|terms| terms.iter().filter_map(&term).collect()))
    }

    pub(crate) fn without(&self, columns: &[usize]) -> Self {
        self.keeping(|term| (!columns.contains(&term.column)).then(|| term.clone()))
    }

    /// The rows of `other` whose columns `theirs` equal `ours` in one of these rows.
    pub(super) fn joined(&self, ours: &[usize], other: &Table, theirs: &[usize]) -> Self {
        self.keeping(|term| {
            let column = theirs[ours.iter().position(|column| *column == term.column)?];
            let ty = other.column(column).ty;
            let alike = ty.base() == term.ty.base() || ty.is_integer() && term.ty.is_integer();
            alike.then(|| Term { column, ty, ..term.clone() })
        })
    }
}

impl Term {
    fn new(
        relation: RelationId,
        column: &Expr,
        comparison: Comparison,
        value: &Expr,
    ) -> Option<Self> {
        let (column, value) = match (&column.node, &value.node) {
            (Node::Call(Func::Key, column), Node::Call(Func::Key, value)) => {
                (&column[0], &value[0])
            }
            _ => (column, value),
        };
        let Expr { ty, node: Node::Column(owner, column) } = *column.relabelled() else {
            return None;
        };
        // The order of text is the collation's business.
        let usable = comparison == Comparison::Eq
            || comparison != Comparison::Ne && ty.family() != Family::Text;
        (owner == relation && usable && value.is_closed()).then(|| Self {
            column,
            ty,
            comparison,
            value: value.clone(),
        })
    }

    pub(super) fn equal(table: &Table, column: usize, value: &Expr) -> Option<Self> {
        let ty = table.column(column).ty;
        (value.is_closed() && ty != Type::Other).then(|| Self {
            column,
            ty,
            comparison: Comparison::Eq,
            value: value.clone(),
        })
    }

    pub(super) fn interval(
        &self,
        evaluator: &Evaluator,
        dialect: Dialect,
    ) -> Option<(usize, Interval)> {
        let key = match evaluator.eval(&self.value).ok()? {
            Value::Null => Key::Null,
            Value::Bool(truth) => Key::Number(truth.into()),
            Value::Int(number) | Value::Timestamp(number) => Key::Number(number.into()),
            Value::Date(days) => Key::Number(days.into()),
            Value::Decimal(number) => Key::Number(number.to_units(self.ty.scale()?)?),
            Value::Text(text) => {
                let text = if dialect == Dialect::Mysql { collation::key(&text) } else { text };
                Key::Text(Some(text).filter(|text| text.len() <= MAX_KEY_BYTES)?.into())
            }
            Value::Bytes(bytes) if 2 * bytes.len() > MAX_KEY_BYTES => return None,
            Value::Bytes(bytes) => Key::Text(hex::encode(bytes).into()),
            Value::Interval(_) | Value::Float(_) => return None,
        };
        let (low, high) = match self.comparison {
            Comparison::Eq => return Some((self.column, Interval::point(key))),
            Comparison::Lt => (Bound::Unbounded, Bound::Excluded(key)),
            Comparison::Le => (Bound::Unbounded, Bound::Included(key)),
            Comparison::Gt => (Bound::Excluded(key), Bound::Unbounded),
            Comparison::Ge => (Bound::Included(key), Bound::Unbounded),
            Comparison::Ne => return None,
        };
        Some((self.column, Interval { low, high }))
    }
}

fn mirrored(comparison: Comparison) -> Comparison {
    match comparison {
        Comparison::Lt => Comparison::Gt,
        Comparison::Le => Comparison::Ge,
        Comparison::Gt => Comparison::Lt,
        Comparison::Ge => Comparison::Le,
        symmetric => symmetric,
    }
}
