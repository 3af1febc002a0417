//! Which rows a statement may read and write, worked out once for all values of its inputs.
//!
//! Whatever is not understood constrains nothing, so a footprint can only be too wide.

use std::collections::BTreeSet;
use std::ops::Bound;

use hrdb_protocol::{Claim, Columns, Footprint, Interval, Key, Mode, Region, TableId};

use crate::catalog::{Action, Catalog, ObjectId, Table};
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
pub(crate) struct Term {
    column: usize,
    ty: Type,
    comparison: Comparison,
    value: Expr,
}

/// A set of one table's rows: those that meet all terms of at least one box.
#[derive(Clone, Debug)]
pub(crate) struct Rows(Vec<Vec<Term>>);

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

    /// Whether every row in the set has the same value, which is not NULL, in this column.
    pub(crate) fn pins(&self, column: usize) -> bool {
        let pins = |term: &Term| term.column == column && term.comparison == Comparison::Eq;
        matches!(&self.0[..], [terms] if terms.iter().any(pins))
    }

    /// One condition for each box, over [`Change::RELATION`].
    fn conditions(&self, evaluator: &Evaluator) -> Suspects {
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

    fn intersection(self, other: Self) -> Self {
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
    fn joined(&self, ours: &[usize], other: &Table, theirs: &[usize]) -> Self {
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

    fn equal(table: &Table, column: usize, value: &Expr) -> Option<Self> {
        let ty = table.column(column).ty;
        (value.is_closed() && ty != Type::Other).then(|| Self {
            column,
            ty,
            comparison: Comparison::Eq,
            value: value.clone(),
        })
    }

    fn interval(&self, evaluator: &Evaluator, dialect: Dialect) -> Option<(usize, Interval)> {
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

#[derive(Debug)]
struct Access {
    table: ObjectId,
    mode: Mode,
    columns: Columns,
    rows: Rows,
}

/// A footprint that awaits its inputs.
#[derive(Debug, Default)]
pub(crate) struct Accesses {
    accesses: Vec<Access>,
    /// Foreign keys whose cascades have been followed, and whether for a delete.
    followed: BTreeSet<(ObjectId, bool)>,
    /// Those of them that have been followed again, for all rows.
    widened: BTreeSet<(ObjectId, bool)>,
    /// Deferred foreign keys, and the rows that may come to violate them.
    unchecked: Vec<(ObjectId, Rows)>,
}

impl Accesses {
    pub(crate) fn read(&mut self, table: &Table, columns: Columns, rows: Rows) {
        self.add(table, Mode::Read, columns.or(Columns::EXISTENCE), rows);
    }

    /// For a read of which only the tables are known.
    pub(crate) fn reading(tables: Vec<ObjectId>) -> Self {
        let whole = |table: ObjectId| Access {
            table,
            mode: Mode::Read,
            columns: Columns::ALL,
            rows: Rows::all(),
        };
        Self { accesses: tables.into_iter().map(whole).collect(), ..Self::default() }
    }

    /// The tables whose rows may change.
    pub(crate) fn written(&self) -> impl Iterator<Item = ObjectId> {
        let changes =
            |access: &&Access| access.mode == Mode::Write && access.columns != Columns::ROW_LOCK;
        self.accesses.iter().filter(changes).map(|access| access.table)
    }

    /// SELECT … FOR UPDATE, and its kin.
    pub(crate) fn lock(&mut self, table: &Table, rows: Rows) {
        self.add(table, Mode::Write, Columns::ROW_LOCK, rows);
    }

    pub(crate) fn insert(&mut self, catalog: &Catalog, table: &Table, rows: Rows) {
        self.check_keys(catalog, table, &rows, |_| true);
        self.add(table, Mode::Write, Columns::ALL, rows);
    }

    pub(crate) fn delete(&mut self, catalog: &Catalog, table: &Table, rows: Rows) {
        self.follow_references(catalog, table, &rows, None);
        self.add(table, Mode::Write, Columns::ALL, rows);
    }

    pub(crate) fn update(
        &mut self,
        catalog: &Catalog,
        table: &Table,
        rows: &Rows,
        assignments: &[(usize, Expr)],
    ) {
        let assigned: Vec<usize> = assignments.iter().map(|(column, _)| *column).collect();
        let new_values =
            assignments.iter().filter_map(|(column, value)| Term::equal(table, *column, value));
        let after = rows.without(&assigned).intersection(Rows(vec![new_values.collect()]));
        self.assign(catalog, table, rows, &after, &assigned);
    }

    /// New rows may update any row that shares a unique key with them.
    pub(crate) fn upsert(
        &mut self,
        catalog: &Catalog,
        table: &Table,
        rows: &Rows,
        assignments: &[(usize, Expr)],
    ) {
        for clashing in
            table.unique_keys().map(|key| rows.joined(&key.columns, table, &key.columns))
        {
            self.update(catalog, table, &clashing, assignments);
            self.read(table, Columns::ALL, clashing);
        }
    }

    /// New rows may delete any row that shares a unique key with them.
    pub(crate) fn replace(&mut self, catalog: &Catalog, table: &Table, rows: &Rows) {
        for key in table.unique_keys() {
            self.delete(catalog, table, rows.joined(&key.columns, table, &key.columns));
        }
    }

    fn assign(
        &mut self,
        catalog: &Catalog,
        table: &Table,
        before: &Rows,
        after: &Rows,
        assigned: &[usize],
    ) {
        let touches = |columns: &[usize]| columns.iter().any(|column| assigned.contains(column));
        self.check_keys(catalog, table, after, touches);
        self.follow_references(catalog, table, before, Some(assigned));
        let columns = Columns::of(assigned.iter().copied()).or(Columns::ROW_LOCK);
        self.add(table, Mode::Write, columns, before.without(assigned));
    }

    /// New values are looked up in the table's unique keys, and in the tables that it refers to.
    fn check_keys(
        &mut self,
        catalog: &Catalog,
        table: &Table,
        rows: &Rows,
        affected: impl Fn(&[usize]) -> bool,
    ) {
        for key in table.unique_keys().filter(|key| affected(&key.columns)) {
            self.look_up(table, &key.columns, rows.joined(&key.columns, table, &key.columns));
        }
        for (key, reference) in table.foreign_keys().filter(|(key, _)| affected(&key.columns)) {
            if reference.is_deferred {
                self.unchecked.push((key.id, rows.joined(&key.columns, table, &key.columns)));
            }
            let parent = catalog.table(reference.table);
            self.look_up(
                parent,
                &reference.columns,
                rows.joined(&key.columns, parent, &reference.columns),
            );
        }
    }

    /// Rows that go, or whose columns are `assigned`, are looked for in the tables that refer to them.
    fn follow_references(
        &mut self,
        catalog: &Catalog,
        table: &Table,
        rows: &Rows,
        assigned: Option<&[usize]>,
    ) {
        for dependent in catalog.dependents(table.id) {
            let (child, key, reference) =
                (dependent.table, dependent.constraint, dependent.reference);
            let action = match assigned {
                None => reference.on_delete,
                Some(assigned)
                    if reference.columns.iter().any(|column| assigned.contains(column)) =>
                {
                    reference.on_update
                }
                Some(_) => continue,
            };
            let mut children = rows.joined(&reference.columns, child, &key.columns);
            self.look_up(child, &key.columns, children.clone());
            self.unchecked.extend(reference.is_deferred.then(|| (key.id, children.clone())));
            if !action.changes_rows() {
                continue;
            }
            let deletes = action == Action::Cascade && assigned.is_none();
            // A second path to the same key, or a cycle, takes the whole table, once.
            if !self.followed.insert((key.id, deletes)) {
                if !self.widened.insert((key.id, deletes)) {
                    continue;
                }
                children = Rows::all();
            }
            if deletes {
                self.delete(catalog, child, children);
            } else {
                self.assign(
                    catalog,
                    child,
                    &children,
                    &children.without(&key.columns),
                    &key.columns,
                );
            }
        }
    }

    fn look_up(&mut self, table: &Table, columns: &[usize], rows: Rows) {
        self.read(table, Columns::of(columns.iter().copied()), rows);
    }

    fn add(&mut self, table: &Table, mode: Mode, columns: Columns, rows: Rows) {
        self.accesses.push(Access { table: table.id, mode, columns, rows });
    }

    pub(crate) fn unchecked(&self, evaluator: &Evaluator) -> Vec<(ObjectId, Suspects)> {
        self.unchecked.iter().map(|(key, rows)| (*key, rows.conditions(evaluator))).collect()
    }

    pub(crate) fn footprint(&self, evaluator: &Evaluator, dialect: Dialect) -> Footprint {
        let claims = self.accesses.iter().flat_map(|access| {
            access.rows.0.iter().map(|terms| Claim {
                table: TableId(TableId::FIRST.0 + access.table),
                mode: access.mode,
                columns: access.columns,
                region: Region(
                    terms.iter().filter_map(|term| term.interval(evaluator, dialect)).collect(),
                ),
            })
        });
        claims.collect()
    }
}
