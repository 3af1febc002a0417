//! Statements that are bound to the catalog and typed. Every conversion is spelled out, so a
//! writer needs none of PostgreSQL's implicit rules.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::catalog::{Catalog, Constraint, ObjectId, Table};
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
    Scalar(Box<Query>),
    Exists(Box<Query>),
    InQuery(Box<Expr>, Box<Query>),
    /// Something that only PostgreSQL can compute, from these operands and nothing else.
    Opaque(Vec<Expr>),
}

/// Stored in SQLite's CHECK constraints, by name: rename none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Func {
    Not,
    And,
    Or,
    Compare(Comparison),
    IsNull,
    NotDistinct,
    /// Whether the first operand is one of the rest.
    In,
    /// Pairs of condition and result, then the result if none holds.
    Case,
    Coalesce,
    Greatest,
    Least,
    /// An explicit cast cuts text short where an assignment fails.
    Cast {
        explicit: bool,
    },
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Abs,
    /// To as many places as the result's type has.
    Round(Rounding),
    /// A decimal's number of places.
    Scale,
    Concat,
    Length,
    Lower,
    Upper,
    Substring,
    Left,
    Right,
    Trim {
        start: bool,
        end: bool,
    },
    Replace,
    Position,
    /// The pattern's escape character is the backslash.
    Like,
    /// Makes a pattern for [`Func::Like`] from a pattern and its own escape character.
    LikePattern,
    AddDays,
    DaysBetween,
    /// Adds months, days and microseconds, in that order.
    AddInterval,
    Extract(Unit),
    Truncate(Unit),
    /// Checks the operand of LIMIT or OFFSET, and replaces NULL by a number that does the same.
    Limit,
    Offset,
    /// Checks that PostgreSQL is sure to fit this text into an index, as other engines would.
    Indexable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Rounding {
    Nearest,
    TowardsZero,
    Floor,
    Ceiling,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Unit {
    Year,
    Quarter,
    Month,
    Day,
    Hour,
    Minute,
    Second,
    DayOfWeek,
    DayOfYear,
    Epoch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Aggregate {
    Count,
    Sum,
    Min,
    Max,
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
    Compound { operator: SetOperator, all: bool, left: Box<Query>, right: Box<Query> },
    Values(Vec<Vec<Expr>>),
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

#[derive(Debug)]
pub(crate) enum Statement {
    Query(Query),
    Write(Write),
    Truncate(Vec<Arc<Table>>),
    Schema(Vec<Change>),
}

#[derive(Debug)]
pub(crate) struct Write {
    pub(crate) relation: RelationId,
    pub(crate) table: Arc<Table>,
    pub(crate) operation: Operation,
    pub(crate) filter: Option<Expr>,
    pub(crate) returning: Vec<(String, Expr)>,
    /// It cannot touch more than one row of its table.
    pub(crate) single_row: bool,
}

#[derive(Debug)]
pub(crate) enum Operation {
    /// The source gives every column of the table, defaults included.
    Insert(Query),
    Update(Vec<(usize, Expr)>),
    Delete,
    /// Rows come with the task, for every column of the table.
    Load,
}

/// One step of a DDL statement.
#[derive(Debug)]
pub(crate) struct Change {
    pub(crate) edit: Edit,
    /// The table and its catalog after this step; before it, if it drops the table.
    pub(crate) table: Arc<Table>,
    pub(crate) catalog: Catalog,
    /// The table's CHECK constraints, over [`Change::RELATION`].
    pub(crate) checks: Vec<(ObjectId, Expr)>,
}

impl Change {
    pub(crate) const RELATION: RelationId = RelationId(0);
}

#[derive(Debug)]
pub(crate) enum Edit {
    CreateTable,
    DropTable,
    RenameTable {
        from: String,
    },
    /// The column allows NULL as yet. The rows that exist get the value.
    AddColumn {
        column: usize,
        value: Expr,
    },
    DropColumn {
        name: String,
    },
    RenameColumn {
        column: usize,
        from: String,
    },
    SetNullability {
        column: usize,
    },
    AddConstraint(Constraint),
    DropConstraint(Constraint),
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
            Node::Scalar(query) | Node::Exists(query) => query.exprs(),
            Node::InQuery(needle, query) => {
                query.exprs().into_iter().chain([&mut **needle]).collect()
            }
            _ => Vec::new(),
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
            Body::Compound { left, right, .. } => {
                left.exprs().into_iter().chain(right.exprs()).collect()
            }
            Body::Values(rows) => rows.iter_mut().flatten().collect(),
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

impl Statement {
    pub(crate) fn exprs(&mut self) -> Vec<&mut Expr> {
        match self {
            Self::Query(query) => query.exprs(),
            Self::Write(Write { operation, filter, returning, .. }) => {
                let own = match operation {
                    Operation::Insert(source) => source.exprs(),
                    Operation::Update(assignments) => {
                        assignments.iter_mut().map(|(_, value)| value).collect()
                    }
                    Operation::Delete | Operation::Load => Vec::new(),
                };
                own.into_iter()
                    .chain(filter)
                    .chain(returning.iter_mut().map(|(_, item)| item))
                    .collect()
            }
            Self::Truncate(_) => Vec::new(),
            Self::Schema(changes) => changes.iter_mut().flat_map(Change::exprs).collect(),
        }
    }

    /// The columns of its result, if it returns rows.
    pub(crate) fn columns(&self) -> Option<Vec<(String, Type)>> {
        match self {
            Self::Query(query) => Some(query.columns.clone()),
            Self::Write(write) if !write.returning.is_empty() => {
                Some(write.returning.iter().map(|(name, item)| (name.clone(), item.ty)).collect())
            }
            _ => None,
        }
    }
}

impl Change {
    fn exprs(&mut self) -> impl Iterator<Item = &mut Expr> {
        let value = match &mut self.edit {
            Edit::AddColumn { value, .. } => Some(value),
            _ => None,
        };
        self.checks.iter_mut().map(|(_, check)| check).chain(value)
    }
}
