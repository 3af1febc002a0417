//! Whole statements.

use std::sync::Arc;

use super::{Expr, Query, RelationId};
use crate::Type;
use crate::catalog::{Catalog, Constraint, ObjectId, Rule, Table};

#[derive(Clone, Debug)]
pub(crate) enum Statement {
    Query(Query),
    Write(Write),
    Steps(Steps),
    /// Fails if there are any.
    Orphans(Vec<Orphans>),
    Truncate(Vec<Arc<Table>>),
    Schema(Vec<Change>),
}

#[derive(Clone, Debug)]
pub(crate) struct Write {
    pub(crate) relation: RelationId,
    pub(crate) table: Arc<Table>,
    pub(crate) operation: Operation,
    pub(crate) filter: Option<Expr>,
    pub(crate) returning: Vec<(String, Expr)>,
    /// It cannot touch more than one row of its table.
    pub(crate) single_row: bool,
}

/// A write that takes other engines several: an upsert, or one whose keys are checked row by row.
#[derive(Clone, Debug, Default)]
pub(crate) struct Steps {
    /// The first value that these give beforehand, if any, is MySQL's insert id.
    pub(crate) insert_id: Vec<Query>,
    /// If this has rows beforehand, the statement violates a foreign key.
    pub(crate) violation: Option<Query>,
    /// Their counts add up to the statement's, and their rows to its RETURNING.
    pub(crate) writes: Vec<Write>,
}

/// The rows that violate a foreign key.
#[derive(Clone, Debug)]
pub(crate) struct Orphans {
    pub(crate) table: Arc<Table>,
    pub(crate) key: Constraint,
    /// Over [`Change::RELATION`]: only these rows can.
    pub(crate) among: Option<Expr>,
}

#[derive(Clone, Debug)]
pub(crate) enum Operation {
    /// The source gives every column of the table, defaults included.
    Insert(Query),
    Update(Vec<(usize, Expr)>),
    Delete,
    /// Rows come with the task, for every column of the table.
    Load,
}

/// One step of a DDL statement.
#[derive(Clone, Debug)]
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

#[derive(Clone, Debug)]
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
    /// Every row gets the value, which is computed from that row.
    Fill {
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
    /// `value` is computed from the column as it was. Unless it widens an integer, no constraint
    /// is on the column meanwhile.
    Retype {
        column: usize,
        value: Expr,
    },
    AddConstraint(Constraint),
    DropConstraint(Constraint),
}

impl Statement {
    pub(crate) fn exprs(&mut self) -> Vec<&mut Expr> {
        match self {
            Self::Query(query) => query.exprs(),
            Self::Write(write) => write.exprs(),
            Self::Steps(Steps { insert_id, violation, writes }) => {
                let queries = insert_id.iter_mut().chain(violation).flat_map(Query::exprs);
                queries.chain(writes.iter_mut().flat_map(Write::exprs)).collect()
            }
            Self::Orphans(all) => all.iter_mut().flat_map(|orphans| &mut orphans.among).collect(),
            Self::Truncate(_) => Vec::new(),
            Self::Schema(changes) => changes.iter_mut().flat_map(Change::exprs).collect(),
        }
    }

    /// The columns of its result, if it returns rows.
    pub(crate) fn columns(&self) -> Option<Vec<(String, Type)>> {
        match self {
            Self::Query(query) => Some(query.columns.clone()),
            Self::Write(write) => write.columns(),
            Self::Steps(steps) => steps.writes.first()?.columns(),
            _ => None,
        }
    }
}

impl Write {
    pub(crate) fn exprs(&mut self) -> Vec<&mut Expr> {
        let own = match &mut self.operation {
            Operation::Insert(source) => source.exprs(),
            Operation::Update(assignments) => {
                assignments.iter_mut().map(|(_, value)| value).collect()
            }
            Operation::Delete | Operation::Load => Vec::new(),
        };
        let returned = self.returning.iter_mut().map(|(_, item)| item);
        own.into_iter().chain(&mut self.filter).chain(returned).collect()
    }

    fn columns(&self) -> Option<Vec<(String, Type)>> {
        let columns = self.returning.iter().map(|(name, item)| (name.clone(), item.ty));
        (!self.returning.is_empty()).then(|| columns.collect())
    }
}

impl Change {
    /// Whether the rows can make it fail after some part has been done.
    pub(crate) fn has_late_failure(changes: &[Self]) -> bool {
        let is_filled = |earlier: &Self, column: usize| match &earlier.edit {
            Edit::AddColumn { column: added, value } => *added == column && !value.is_null(),
            Edit::AddConstraint(key) => {
                key.rule == Rule::PrimaryKey && key.columns.contains(&column)
            }
            _ => false,
        };
        changes.iter().enumerate().any(|(index, change)| match &change.edit {
            Edit::AddConstraint(_) | Edit::SetNullability { .. } if index == 0 => false,
            Edit::AddConstraint(constraint) => constraint.rule != Rule::Index { unique: false },
            Edit::Retype { value, .. } => !value.is_column(),
            Edit::SetNullability { column } => {
                change.table.column(*column).not_null
                    && !changes[..index].iter().any(|earlier| is_filled(earlier, *column))
            }
            _ => false,
        })
    }

    /// No other engine can defer a foreign key, so there it is only an index.
    pub(crate) fn without_deferred_keys(&self) -> Self {
        let stored = |key: &Constraint| match key.is_deferred() {
            true => Constraint { rule: Rule::Index { unique: false }, ..key.clone() },
            false => key.clone(),
        };
        let constraints = self.table.constraints.iter().map(stored).collect();
        Self {
            edit: match &self.edit {
                Edit::AddConstraint(key) => Edit::AddConstraint(stored(key)),
                Edit::DropConstraint(key) => Edit::DropConstraint(stored(key)),
                other => other.clone(),
            },
            table: Arc::new(Table { constraints, ..Table::clone(&self.table) }),
            catalog: self.catalog.clone(),
            checks: self.checks.clone(),
        }
    }

    fn exprs(&mut self) -> impl Iterator<Item = &mut Expr> {
        let value = match &mut self.edit {
            Edit::AddColumn { value, .. }
            | Edit::Fill { value, .. }
            | Edit::Retype { value, .. } => Some(value),
            _ => None,
        };
        self.checks.iter_mut().map(|(_, check)| check).chain(value)
    }
}
