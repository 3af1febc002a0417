//! What the names in an expression refer to.

use hrdb_protocol::Columns;
use sqlparser::ast;

use super::Binder;
use super::ddl::SYSTEM_COLUMNS;
use crate::catalog::Table;
use crate::error::unsupported;
use crate::tree::{Expr, Node, RelationId};
use crate::{Dialect, Result, Type, fail};

pub(super) type Named = (String, Expr);

/// The names that one FROM clause, or a part of one, brings in.
#[derive(Clone, Debug, Default)]
pub(super) struct Scope {
    pub(super) ranges: Vec<Range>,
    /// What unqualified names and `*` see. A USING column is here once.
    pub(super) columns: Vec<Named>,
    pub(super) aggregates: Aggregates,
    /// The WINDOW clause.
    pub(super) windows: Vec<(ast::Ident, ast::WindowSpec)>,
    /// MySQL's select list, as the ORDER BY of a window sees it.
    pub(super) aliases: Vec<(String, ast::Expr)>,
}

#[derive(Clone, Debug)]
pub(super) struct Range {
    pub(super) relation: RelationId,
    pub(super) name: String,
    pub(super) columns: Vec<Named>,
    /// Its primary key.
    pub(super) key: Option<Vec<usize>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Aggregates {
    #[default]
    Forbidden,
    Allowed,
    Seen,
}

impl Scope {
    pub(super) fn of_columns<'n>(
        relation: RelationId,
        name: &str,
        columns: impl Iterator<Item = (usize, &'n String, Type)>,
    ) -> Self {
        let named = |(index, name, ty): (usize, &String, Type)| {
            (name.clone(), Expr::new(ty, Node::Column(relation, index)))
        };
        let columns: Vec<Named> = columns.map(named).collect();
        Self {
            ranges: vec![Range {
                relation,
                name: name.into(),
                columns: columns.clone(),
                key: None,
            }],
            columns,
            ..Self::default()
        }
    }

    pub(super) fn of_table(relation: RelationId, table: &Table, name: &str) -> Self {
        Self::of_columns(
            relation,
            name,
            table.listed_columns().map(|(index, column)| (index, &column.name, column.ty)),
        )
    }

    pub(super) fn merge(mut self, other: Self) -> Result<Self> {
        if let Some(twin) = other.ranges.iter().find(|range| self.range(&range.name).is_some()) {
            fail!(DUPLICATE_ALIAS, "table name \"{}\" specified more than once", twin.name);
        }
        self.ranges.extend(other.ranges);
        self.columns.extend(other.columns);
        Ok(self)
    }

    pub(super) fn owns(&self, relation: RelationId) -> bool {
        self.ranges.iter().any(|range| range.relation == relation)
    }

    fn range(&self, name: &str) -> Option<&Range> {
        self.ranges.iter().find(|range| range.name == name)
    }
}

/// The position of the one column with this name.
pub(super) fn position(columns: &[Named], name: &str, dialect: Dialect) -> Result<Option<usize>> {
    let mut found =
        (0..columns.len()).filter(|index| dialect.same_column(&columns[*index].0, name));
    let first = found.next();
    if found.next().is_some() {
        fail!(AMBIGUOUS_COLUMN, "column reference \"{name}\" is ambiguous");
    }
    Ok(first)
}

impl Binder<'_> {
    pub(super) fn within<T>(
        &mut self,
        scope: Scope,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.scopes.push(scope);
        let bound = bind(self);
        self.scopes.pop();
        bound
    }

    pub(super) fn scope(&mut self) -> &mut Scope {
        self.scopes.last_mut().expect("expressions are bound within a scope")
    }

    pub(super) fn column(&mut self, qualifier: Option<&str>, name: &str) -> Result<Expr> {
        let candidates: Vec<&[Named]> = match qualifier {
            Some(qualifier) => vec![&self.range(qualifier)?.columns],
            None => self.scopes.iter().rev().map(|scope| &scope.columns[..]).collect(),
        };
        for columns in candidates {
            if let Some(index) = position(columns, name, self.source.dialect)? {
                return Ok(self.read(columns[index].1.clone()));
            }
        }
        if self.source.dialect == Dialect::Postgres && SYSTEM_COLUMNS.contains(&name) {
            unsupported!("the system column {name}");
        }
        if self.range(name).is_ok() {
            unsupported!("a whole row as a value");
        }
        match qualifier {
            Some(qualifier) => fail!(UNDEFINED_COLUMN, "column {qualifier}.{name} does not exist"),
            None => fail!(UNDEFINED_COLUMN, "column \"{name}\" does not exist"),
        }
    }

    /// `*` or `qualifier.*`.
    pub(super) fn star(&mut self, qualifier: Option<&str>) -> Result<Vec<Named>> {
        let columns = match qualifier {
            Some(qualifier) => self.range(qualifier)?.columns.clone(),
            None if self.scope().ranges.is_empty() => {
                fail!(SYNTAX, "SELECT * with no tables specified is not valid")
            }
            None => self.scope().columns.clone(),
        };
        Ok(columns.into_iter().map(|(name, column)| (name, self.read(column))).collect())
    }

    /// Notes that the statement reads this column.
    pub(super) fn read(&mut self, column: Expr) -> Expr {
        if let Node::Column(relation, index) = column.node {
            let read = self.columns_read.entry(relation).or_default();
            *read = read.or(Columns::of([index]));
        }
        if matches!(column.ty, Type::Other | Type::Interval) {
            self.keep_native("a column whose type has no translation");
        }
        column
    }

    fn range(&self, name: &str) -> Result<&Range> {
        match self.scopes.iter().rev().find_map(|scope| scope.range(name)) {
            Some(range) => Ok(range),
            None => fail!(UNDEFINED_TABLE, "missing FROM-clause entry for table \"{name}\""),
        }
    }
}
