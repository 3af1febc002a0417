//! REPLACE, INSERT IGNORE and ON DUPLICATE KEY UPDATE, as [plain writes](crate::bind::upsert).

use super::My;
use crate::bind::Origin;
use crate::bind::compose::{
    all, any, assuming, compute, converted, exists, holds, integer, is_null, not, scalar, truth,
};
use crate::bind::upsert::{Row, value_of};
use crate::catalog::{Constraint, Table};
use crate::tree::{
    Aggregate, Comparison, Expr, Func, Node, Operation, Query, Relation, RelationId, Statement,
    Steps, Write,
};
use crate::{Result, Type};

/// What becomes of a row that has a new row's key.
pub(super) enum OnClash {
    Keep,
    Replace,
    /// `VALUES(column)` is a column of this relation.
    Update(Row, RelationId),
}

/// What the steps for all rows share.
struct Plan<'w> {
    write: &'w Write,
    /// In the order in which InnoDB tries them.
    keys: Vec<&'w Constraint>,
    /// The AUTO_INCREMENT column.
    counted: Option<usize>,
    steps: Steps,
}

impl My<'_, '_> {
    pub(super) fn upsert(&mut self, write: Write, action: &OnClash) -> Result<Statement> {
        if !write.returning.is_empty() {
            self.0.keep_native("RETURNING in an upsert");
        }
        let reads_tables = matches!(action, OnClash::Update(assignments, _)
            if assignments.iter().any(|(_, value)| value.has_subquery()));
        let Some(mut rows) = self.0.proposed(&write, reads_tables) else {
            return Ok(Statement::Write(write));
        };
        let table = &*write.table;
        let counted = table.live_columns().find(|(_, column)| column.draws_keys).map(|(at, _)| at);
        let mut plan =
            Plan { write: &write, keys: table.tried_keys(), counted, steps: Steps::default() };
        let mut first_key = None;
        if let Some(column) = counted.filter(|_| !matches!(action, OnClash::Replace)) {
            self.0.reports_insert_id = true;
            first_key = self.spare_keys(&mut plan, &mut rows, column);
        }
        let shows_order = match action {
            OnClash::Keep => false,
            OnClash::Replace => table.primary_key().is_none(),
            OnClash::Update(..) => true,
        };
        if let Some([first, second]) = table.keys_in_doubt(&plan.keys).filter(|_| shows_order) {
            self.0.keep_native(format_args!(
                "an upsert while InnoDB may try the keys {} and {} in either order; drop the one that may be NULL, then add it again",
                first.name, second.name
            ));
        }
        for (index, row) in rows.iter().enumerate() {
            let first = plan.steps.writes.len();
            let mut stored = row.clone();
            if let Some(first_key) = first_key.as_ref().filter(|_| index > 0) {
                let key = stored.iter_mut().find(|(column, _)| Some(*column) == counted);
                key.into_iter().for_each(|(column, key)| {
                    *key = next_unused(&write, *column, first_key, index);
                });
            }
            let is_inserted = self.clear_the_way(&mut plan, row, action, rows.len() == 1)?;
            // The first row to be inserted gets the first generated key.
            let reported = first_key.clone().or_else(|| {
                counted.filter(|_| rows.len() == 1).map(|column| value_of(row, column))
            });
            if let Some(key) = reported.filter(|_| self.0.reports_insert_id) {
                let query = Query::select(vec![key], Vec::new(), Some(is_inserted.clone()));
                plan.steps.insert_id.push(query);
            }
            plan.steps.writes.push(write.insert_if(&stored, is_inserted));
            self.0.count_copied(plan.steps.writes[first..].iter_mut().flat_map(Write::exprs))?;
        }
        Ok(Statement::Steps(plan.steps))
    }

    /// Among several rows, one that is not inserted leaves its generated key to the next. Returns
    /// the first key, if they are generated.
    fn spare_keys(&mut self, plan: &mut Plan, rows: &mut [Row], column: usize) -> Option<Expr> {
        let given = Vec::from_iter(self.0.inputs.iter().filter_map(|input| match &input.origin {
            Origin::Key(given) => Some(given.clone()),
            _ => None,
        }));
        if given.iter().all(Expr::is_null) {
            plan.keys.retain(|key| !key.columns.contains(&column));
            return Some(value_of(&rows[0], column));
        }
        if let [first, _, ..] = rows {
            let is_own = |key: Expr| {
                all([not(is_null(key.clone())), holds(key, Comparison::Ne, integer(0))])
            };
            let otherwise = "an upsert of several rows, of which some have a key and others none";
            let (_, value) = &mut first[0];
            *value = assuming(all(given.into_iter().map(is_own)), value.clone(), otherwise);
        }
        None
    }

    /// Adds the writes that come before a row's INSERT, and returns the condition for that.
    fn clear_the_way(
        &mut self,
        plan: &mut Plan,
        row: &Row,
        action: &OnClash,
        is_alone: bool,
    ) -> Result<Expr> {
        let write = plan.write;
        let clashes = plan.keys.iter().map(|key| self.0.clashes(write, key, row));
        let clashes: Vec<Expr> = clashes.collect::<Result<_>>()?;
        let absent = Vec::from_iter(clashes.iter().map(|clash| not(write.has_row(clash.clone()))));
        // It counts a row, and changes nothing.
        let touch = |filter: Expr| {
            let column = row[0].0;
            write.step(Operation::Update(vec![(column, write.column(column))]), Some(filter))
        };
        let is_valid = self.0.is_valid(&write.table, row)?;
        match action {
            OnClash::Keep => {
                let otherwise = "INSERT IGNORE of a row that breaks a NOT NULL or a CHECK";
                let is_valid = assuming(is_valid, truth(true), otherwise);
                let has_parents = self.has_parents(&write.table, row)?;
                return Ok(all(absent.into_iter().chain([is_valid, has_parents])));
            }
            OnClash::Replace if self.replaces_in_place(plan) => {
                let changes = self.changes(&write.table, write.relation, row)?;
                let replaced = all([clashes[0].clone(), changes]);
                plan.steps.writes.push(write.step(Operation::Delete, Some(replaced)));
                plan.steps.writes.push(touch(clashes[0].clone()));
            }
            OnClash::Replace => {
                let deletes = clashes.into_iter().map(|it| write.step(Operation::Delete, Some(it)));
                plan.steps.writes.extend(deletes);
            }
            OnClash::Update(assignments, proposed) => {
                let mut assignments = assignments.clone();
                assignments.iter_mut().for_each(|(_, value)| value.assign(*proposed, row));
                self.0.check_keys_stay(write, &plan.keys, (&mut assignments, row));
                let by_key = clashes.iter().enumerate().map(|(index, clash)| {
                    all([clash].into_iter().chain(&absent[..index]).cloned())
                });
                let found = any(by_key);
                let changed =
                    all([found.clone(), self.changes(&write.table, write.relation, &assignments)?]);
                if let Some(column) = plan.counted.filter(|_| is_alone) {
                    let mut key = write.column(column);
                    key.assign(write.relation, &assignments);
                    plan.steps.insert_id.push(write.select(key, changed.clone()));
                }
                // A row that is changed counts twice.
                let counted = if self.0.locale.counts_matches { found } else { changed.clone() };
                plan.steps.writes.push(touch(counted));
                plan.steps.writes.push(write.step(Operation::Update(assignments), Some(changed)));
            }
        }
        Ok(any([not(is_valid), all(absent)]))
    }

    /// Then a row that is replaced by its equal does not count as deleted.
    fn replaces_in_place(&mut self, plan: &Plan) -> bool {
        let table = &plan.write.table;
        if self.0.catalog.dependents(table.id).next().is_some() {
            return false;
        }
        if plan.keys.len() > 1 && table.may_be_null(plan.keys[0]) {
            self.0.keep_native("REPLACE into a table all of whose keys may be NULL");
        }
        plan.keys.len() == 1
    }

    /// IGNORE also passes over a row that breaks a foreign key.
    fn has_parents(&mut self, table: &Table, row: &Row) -> Result<Expr> {
        let mut each = Vec::new();
        for (key, reference) in table.foreign_keys() {
            if reference.table == table.id {
                self.0.keep_native("INSERT IGNORE into a table that refers to itself");
            }
            let (relation, parent) = (self.0.new_relation(), self.0.catalog.table(reference.table));
            let (mut equal, mut excuses) = (Vec::new(), Vec::new());
            for (ours, theirs) in key.columns.iter().zip(&reference.columns) {
                let column = Expr::new(parent.column(*theirs).ty, Node::Column(relation, *theirs));
                let pair = vec![column, value_of(row, *ours)];
                equal.push(self.compare(Func::Compare(Comparison::Eq), pair)?);
                excuses.push(is_null(value_of(row, *ours)));
            }
            let from = vec![Relation::Table(relation, parent.clone())];
            excuses.push(exists(Query::select(vec![integer(1)], from, Some(all(equal)))));
            each.push(any(excuses));
        }
        Ok(all(each))
    }
}

/// The first of the statement's generated keys that none of its `earlier` rows has taken.
fn next_unused(write: &Write, column: usize, first: &Expr, earlier: usize) -> Expr {
    let wide = |expr: &Expr| converted(expr.clone(), Type::Int8);
    let (key, end) =
        (write.column(column), compute(wide(first), Func::Add, integer(earlier as i64)));
    let is_taken =
        all([holds(key.clone(), Comparison::Ge, wide(first)), holds(key, Comparison::Lt, end)]);
    let count = Node::Aggregate { func: Aggregate::Count, distinct: false, argument: None };
    let taken = scalar(write.select(Expr::new(Type::Int8, count), is_taken));
    compute(wide(first), Func::Add, taken)
}
