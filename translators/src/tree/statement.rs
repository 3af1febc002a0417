//! Whole statements.

use std::sync::Arc;

use super::{Expr, Query, RelationId};
use crate::Type;
use crate::catalog::{Catalog, Constraint, ObjectId, Rule, Table};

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
    /// Whether any but the first can fail because of the rows.
    pub(crate) fn has_late_failure(changes: &[Self]) -> bool {
        let is_filled = |earlier: &Self, column: usize| match &earlier.edit {
            Edit::AddColumn { column: added, value } => *added == column && !value.is_null(),
            Edit::AddConstraint(key) => {
                key.rule == Rule::PrimaryKey && key.columns.contains(&column)
            }
            _ => false,
        };
        changes.iter().enumerate().skip(1).any(|(index, change)| match &change.edit {
            Edit::AddConstraint(constraint) => constraint.rule != Rule::Index { unique: false },
            Edit::SetNullability { column } => {
                change.table.column(*column).not_null
                    && !changes[..index].iter().any(|earlier| is_filled(earlier, *column))
            }
            _ => false,
        })
    }

    fn exprs(&mut self) -> impl Iterator<Item = &mut Expr> {
        let value = match &mut self.edit {
            Edit::AddColumn { value, .. } => Some(value),
            _ => None,
        };
        self.checks.iter_mut().map(|(_, check)| check).chain(value)
    }
}
