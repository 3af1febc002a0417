//! Which rows a statement may read and write, worked out once for all values of its inputs.
//!
//! Whatever is not understood constrains nothing, so a footprint can only be too wide.

mod rows;

use std::collections::BTreeSet;

use hrdb_protocol::{Claim, Columns, Footprint, Mode, Region, TableId};

pub(crate) use self::rows::Rows;
use self::rows::Term;
use crate::Dialect;
use crate::catalog::{Action, Catalog, ObjectId, Table};
use crate::eval::Evaluator;
use crate::plan::Suspects;
use crate::tree::Expr;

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
