//! Statements that are bound to the catalog and typed. Every conversion is spelled out, so a
//! writer needs none of the dialect's implicit rules.

mod fragility;
mod functions;
mod statement;
mod window;

use std::sync::Arc;

pub(crate) use self::functions::{Aggregate, Comparison, Func, Rounding, Unit};
pub(crate) use self::statement::{Change, Edit, Operation, Orphans, Statement, Steps, Write};
pub(crate) use self::window::{Ordered, Window, Windowed};
use crate::catalog::Table;
use crate::{Type, Value};

/// One appearance of a table or subquery in a statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RelationId(pub(crate) usize);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Expr {
    pub(crate) ty: Type,
    pub(crate) node: Node,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Node {
    Const(Value),
    /// A client's parameter, or a literal that differs between uses of one plan.
    Input(usize),
    TransactionTime,
    StatementTime,
    /// A value that the shepherd works out before the statement runs.
    Slot(usize),
    Column(RelationId, usize),
    Call(Func, Vec<Expr>),
    /// `count(*)` has no argument.
    Aggregate {
        func: Aggregate,
        distinct: bool,
        argument: Option<Box<Expr>>,
    },
    /// The argument of [`Aggregate::Join`]: the text and the separator.
    Ordered(Box<Ordered>),
    Window(Box<Window>),
    Scalar(Box<Query>),
    Exists(Box<Query>),
    InQuery(Box<Expr>, Box<Query>),
    /// Something that only the client's vendor can compute, from these operands and nothing else.
    Opaque(Vec<Expr>),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Query {
    pub(crate) columns: Vec<(String, Type)>,
    pub(crate) body: Body,
    pub(crate) order: Vec<SortKey>,
    /// The order leaves no ties between rows that differ.
    pub(crate) totally_ordered: bool,
    pub(crate) limit: Option<Expr>,
    pub(crate) offset: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Body {
    Select(Box<Select>),
    Compound {
        operator: SetOperator,
        all: bool,
        left: Box<Query>,
        right: Box<Query>,
    },
    Values(Vec<Vec<Expr>>),
    /// `anchor`, then `step` on each round's rows until it gives none.
    Recursive {
        name: RelationId,
        all: bool,
        anchor: Box<Query>,
        step: Box<Query>,
    },
    /// The last round's rows. It stands once in the FROM clause of that query's step.
    Round(RelationId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SetOperator {
    Union,
    Intersect,
    Except,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Select {
    pub(crate) distinct: bool,
    pub(crate) items: Vec<Expr>,
    pub(crate) from: Vec<Relation>,
    pub(crate) filter: Option<Expr>,
    /// Empty if it aggregates all rows into one.
    pub(crate) groups: Option<Vec<Expr>>,
    pub(crate) having: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Relation {
    Table(RelationId, Arc<Table>),
    Derived(RelationId, Box<Query>),
    Join { kind: Join, left: Box<Relation>, right: Box<Relation>, on: Expr },
}

impl Relation {
    pub(crate) fn ids(&self) -> Vec<RelationId> {
        match self {
            Self::Table(id, _) | Self::Derived(id, _) => vec![*id],
            Self::Join { left, right, .. } => [left.ids(), right.ids()].concat(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Join {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SortKey {
    pub(crate) by: SortBy,
    pub(crate) descending: bool,
    /// `None` if the key is never NULL.
    pub(crate) nulls_first: Option<bool>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum SortBy {
    Output(usize),
    Expr(Expr),
}

impl Expr {
    pub(crate) fn new(ty: Type, node: Node) -> Self {
        Self { ty, node }
    }

    pub(crate) fn constant(ty: Type, value: Value) -> Self {
        Self::new(ty, Node::Const(value))
    }

    pub(crate) fn call(ty: Type, func: Func, operands: impl Into<Vec<Self>>) -> Self {
        Self::new(ty, Node::Call(func, operands.into()))
    }

    /// Whether it is a column's value, unchanged.
    pub(crate) fn is_column(&self) -> bool {
        matches!(self.relabelled().node, Node::Column(..))
    }

    pub(crate) fn is_null(&self) -> bool {
        self.node == Node::Const(Value::Null)
    }

    /// Whether the shepherd can work it out, without any row.
    pub(crate) fn is_closed(&self) -> bool {
        match &self.node {
            _ if self.ty == Type::Other => false,
            Node::Input(_) => self.ty != Type::Unknown,
            Node::Const(_) | Node::Slot(_) | Node::TransactionTime | Node::StatementTime => true,
            Node::Call(_, operands) => operands.iter().all(Self::is_closed),
            _ => false,
        }
    }

    /// Whether it uses a column of one of these, be it in a subquery.
    pub(crate) fn refers_to(&self, relations: &[RelationId]) -> bool {
        let mut found = false;
        if !relations.is_empty() {
            self.clone().walk(&mut |it| {
                found |= matches!(it.node, Node::Column(id, _) if relations.contains(&id))
            });
        }
        found
    }

    /// The expression under any casts that change no value.
    pub(crate) fn relabelled(&self) -> &Self {
        match &self.node {
            Node::Call(Func::Cast { .. }, operands) if operands[0].ty.fits(self.ty) => {
                operands[0].relabelled()
            }
            _ => self,
        }
    }

    /// The same value under a type that it fits.
    pub(crate) fn relabel(self, ty: Type) -> Self {
        if self.ty == ty || !self.ty.fits(ty) {
            self
        } else {
            Self::call(ty, Func::Cast { explicit: false }, [self])
        }
    }

    pub(crate) fn has_subquery(&self) -> bool {
        match &self.node {
            Node::Call(_, operands) => operands.iter().any(Self::has_subquery),
            node => matches!(node, Node::Scalar(_) | Node::Exists(_) | Node::InQuery(..)),
        }
    }

    /// Its operands, and every expression of its subquery.
    pub(crate) fn children(&mut self) -> Vec<&mut Self> {
        match &mut self.node {
            Node::Call(_, operands) | Node::Opaque(operands) => operands.iter_mut().collect(),
            Node::Aggregate { argument, .. } => argument.as_deref_mut().into_iter().collect(),
            Node::Ordered(input) => input.exprs().collect(),
            Node::Window(window) => window.input.exprs().chain(&mut window.partition).collect(),
            Node::Scalar(query) | Node::Exists(query) => query.exprs(),
            Node::InQuery(needle, query) => {
                query.exprs().into_iter().chain([&mut **needle]).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Makes it read a row as it is after these assignments.
    pub(crate) fn assign(&mut self, relation: RelationId, assignments: &[(usize, Self)]) {
        match assignments.iter().find(|(column, _)| self.node == Node::Column(relation, *column)) {
            Some((_, value)) => *self = value.clone(),
            None => {
                self.children().into_iter().for_each(|child| child.assign(relation, assignments))
            }
        }
    }

    /// Whether it, or anything inside it, is as `wanted`.
    pub(crate) fn has(&mut self, wanted: impl Fn(&Self) -> bool) -> bool {
        let mut found = false;
        self.walk(&mut |part| found |= wanted(part));
        found
    }

    /// Like [`Self::walk`], but stays out of subqueries.
    pub(crate) fn walk_level(&mut self, visit: &mut impl FnMut(&mut Self)) {
        visit(self);
        match &mut self.node {
            Node::Scalar(_) | Node::Exists(_) => {}
            Node::InQuery(needle, _) => needle.walk_level(visit),
            _ => self.children().into_iter().for_each(|child| child.walk_level(visit)),
        }
    }

    /// Calls `visit` on it and on everything inside it.
    pub(crate) fn walk(&mut self, visit: &mut impl FnMut(&mut Self)) {
        visit(self);
        self.children().into_iter().for_each(|child| child.walk(visit));
    }
}

impl Query {
    pub(crate) fn new(columns: Vec<(String, Type)>, body: Body) -> Self {
        Self { columns, body, order: Vec::new(), totally_ordered: false, limit: None, offset: None }
    }

    /// `SELECT items FROM from WHERE filter`, with columns that have no names.
    pub(crate) fn select(items: Vec<Expr>, from: Vec<Relation>, filter: Option<Expr>) -> Self {
        let columns = items.iter().map(|item| (String::new(), item.ty)).collect();
        Self::new(
            columns,
            Body::Select(Box::new(Select { items, from, filter, ..Select::default() })),
        )
    }

    /// Its columns, as seen from outside under this id.
    pub(crate) fn outputs(&self, relation: RelationId) -> Vec<Expr> {
        let columns = self.columns.iter().enumerate();
        columns.map(|(index, (_, ty))| Expr::new(*ty, Node::Column(relation, index))).collect()
    }

    pub(crate) fn is_limited(&self) -> bool {
        self.limit.is_some() || self.offset.is_some()
    }

    /// Every outermost expression, those of derived tables included.
    pub(crate) fn exprs(&mut self) -> Vec<&mut Expr> {
        let mut exprs: Vec<&mut Expr> = match &mut self.body {
            Body::Select(select) => {
                let Select { items, from, filter, groups, having, .. } = &mut **select;
                let clauses =
                    items.iter_mut().chain(filter).chain(groups.iter_mut().flatten()).chain(having);
                clauses.chain(from.iter_mut().flat_map(Relation::exprs)).collect()
            }
            Body::Compound { left, right, .. }
            | Body::Recursive { anchor: left, step: right, .. } => {
                left.exprs().into_iter().chain(right.exprs()).collect()
            }
            Body::Values(rows) => rows.iter_mut().flatten().collect(),
            Body::Round(_) => Vec::new(),
        };
        exprs.extend(self.order.iter_mut().filter_map(SortKey::expr));
        exprs.extend(self.limit.iter_mut().chain(&mut self.offset));
        exprs
    }
}

impl SortKey {
    pub(crate) fn expr(&mut self) -> Option<&mut Expr> {
        match &mut self.by {
            SortBy::Output(_) => None,
            SortBy::Expr(expr) => Some(expr),
        }
    }
}

impl Relation {
    fn exprs(&mut self) -> Vec<&mut Expr> {
        match self {
            Self::Table(..) => Vec::new(),
            Self::Derived(_, query) => query.exprs(),
            Self::Join { left, right, on, .. } => {
                left.exprs().into_iter().chain(right.exprs()).chain([on]).collect()
            }
        }
    }
}
