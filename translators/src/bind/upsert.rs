//! An INSERT that deals with rows in its way.
//!
//! Each engine's own form has its own rules. So other engines are given, for one new row after
//! another, plain writes whose conditions spell out the client's.

use sqlparser::ast;

use super::compose::{all, any, assuming, exists, integer, is, is_null, not, required, truth};
use super::scope::Scope;
use super::{Binder, FOREIGN_SYNTAX, forbid, name_parts};
use crate::catalog::{Constraint, Rule, Table};
use crate::error::unsupported;
use crate::footprint::Rows;
use crate::tree::{
    Body, Change, Comparison, Expr, Func, Node, Operation, Query, Relation, RelationId, Statement,
    Steps, Write,
};
use crate::{Dialect, Result, Type, code, fail};

/// Values by the position of their column.
pub(super) type Row = Vec<(usize, Expr)>;

impl Write {
    /// Another write to the same table, with the same RETURNING.
    pub(super) fn step(&self, operation: Operation, filter: Option<Expr>) -> Self {
        let (table, returning) = (self.table.clone(), self.returning.clone());
        Self { relation: self.relation, table, operation, filter, returning, single_row: true }
    }

    pub(super) fn insert_if(&self, row: &Row, condition: Expr) -> Self {
        let values = row.iter().map(|(_, value)| value.clone()).collect();
        self.step(Operation::Insert(Query::select(values, Vec::new(), Some(condition))), None)
    }

    pub(super) fn column(&self, index: usize) -> Expr {
        Expr::new(self.table.column(index).ty, Node::Column(self.relation, index))
    }

    /// `item` for each row of its table that meets `filter`.
    pub(super) fn select(&self, item: Expr, filter: Expr) -> Query {
        let from = Relation::Table(self.relation, self.table.clone());
        Query::select(vec![item], vec![from], Some(filter))
    }

    pub(super) fn has_row(&self, filter: Expr) -> Expr {
        exists(self.select(integer(1), filter))
    }
}

pub(super) fn value_of(row: &Row, column: usize) -> Expr {
    let found = row.iter().find(|(own, _)| *own == column);
    found.expect("a new row has every column").1.clone()
}

impl Binder<'_> {
    /// The rows of an INSERT that can be taken one at a time. `None` if the client's vendor alone
    /// has to run it, or if it is run in stages.
    pub(super) fn proposed(&mut self, write: &Write, reads_tables: bool) -> Option<Vec<Row>> {
        let (Operation::Insert(source), table) = (&write.operation, &write.table) else {
            return None;
        };
        let Body::Values(rows) = &source.body else { return None };
        let refers_to_itself = table.dialect == Dialect::Postgres && table.refers_to_itself();
        let has_loose_key = table
            .unique_keys()
            .any(|key| key.columns.iter().any(|column| table.column(*column).ty == Type::NUMERIC));
        let obstacles = [
            (!self.locale.translates, "an upsert"),
            (!rows.iter().flatten().all(Expr::is_closed), "an upsert of values from a subquery"),
            (rows.len() > 1 && reads_tables, "an upsert of several rows that has a subquery"),
            (rows.len() > 1 && refers_to_itself, "an upsert of several rows that refer to others"),
            (has_loose_key, "an upsert by decimals of no fixed scale"),
        ];
        if let Err(obstacle) = forbid(&obstacles) {
            self.keep_native(obstacle.message);
        }
        let by_column = |row: &Vec<Expr>| {
            table.live_columns().map(|(index, _)| index).zip(row.iter().cloned()).collect()
        };
        self.native.is_none().then(|| rows.iter().map(by_column).collect())
    }

    /// Whether a row of the table has the new row's values in this key.
    pub(super) fn clashes(&mut self, write: &Write, key: &Constraint, row: &Row) -> Result<Expr> {
        let equal = key.columns.iter().map(|column| {
            let pair = vec![write.column(*column), value_of(row, *column)];
            self.rules.compare(self, Func::Compare(Comparison::Eq), pair)
        });
        Ok(all(equal.collect::<Result<Vec<Expr>>>()?))
    }

    /// Whether a new row meets the constraints that need no other row.
    pub(super) fn is_valid(&mut self, table: &Table, row: &Row) -> Result<Expr> {
        let needed = row.iter().filter(|(column, _)| table.column(*column).not_null);
        let mut conditions = Vec::from_iter(needed.map(|(_, value)| not(is_null(value.clone()))));
        for constraint in &table.constraints {
            if let Rule::Check(sql) = &constraint.rule {
                let mut check = self.stored(sql, Some(table), Type::Bool)?;
                check.assign(Change::RELATION, row);
                conditions.push(not(is(check, false)));
            }
        }
        Ok(all(conditions))
    }

    /// The INSERT that follows an UPDATE would not see that row if the UPDATE changed its key.
    pub(super) fn check_keys_stay(
        &mut self,
        write: &Write,
        keys: &[&Constraint],
        (assignments, row): (&mut Row, &Row),
    ) {
        const MOVES: &str = "an upsert that changes the key by which it finds its row";
        let is_key = |column: &usize| keys.iter().any(|key| key.columns.contains(column));
        for (column, value) in assignments.iter_mut().filter(|(column, _)| is_key(column)) {
            let proposed = value_of(row, *column);
            if [&write.column(*column), &proposed].iter().any(|same| bare(same) == bare(value)) {
                continue;
            }
            if !value.is_closed() {
                return self.keep_native(MOVES);
            }
            let stays = Expr::call(Type::Bool, Func::NotDistinct, [value.clone(), proposed]);
            *value = assuming(stays, value.clone(), MOVES);
        }
    }

    /// PostgreSQL checks foreign keys after all rows, when one may have taken over another's key.
    fn check_references_stay(&mut self, write: &Write, arbiter: &Constraint, assignments: &Row) {
        let moves = |(column, value): &(usize, Expr)| {
            let mut children = self.catalog.dependents(write.table.id);
            !arbiter.columns.contains(column)
                && *bare(value) != write.column(*column)
                && children.any(|child| child.reference.columns.contains(column))
        };
        if assignments.iter().any(moves) {
            self.keep_native("an upsert of several rows that changes what a foreign key refers to");
        }
    }

    /// PostgreSQL's ON CONFLICT.
    pub(super) fn on_conflict(
        &mut self,
        on: &ast::OnInsert,
        mut write: Write,
        scope: &Scope,
    ) -> Result<Statement> {
        let ast::OnInsert::OnConflict(conflict) = on else { unsupported!("{FOREIGN_SYNTAX}") };
        let (table, excluded) = (write.table.clone(), self.new_relation());
        let keys = arbiters(&table, conflict.conflict_target.as_ref());
        match conflict.conflict_target.as_ref().filter(|_| keys.is_empty()) {
            Some(ast::ConflictTarget::Columns { predicate: None, .. }) => {
                fail!(
                    BAD_COLUMN_REFERENCE,
                    "there is no unique or exclusion constraint matching the ON CONFLICT specification"
                )
            }
            Some(_) => self.keep_native("this target of ON CONFLICT"),
            None => {}
        }
        let ast::OnConflictAction::DoUpdate(update) = &conflict.action else {
            return self.conflict_steps(write, &keys, excluded, None);
        };
        let names = Scope { columns: Vec::new(), ..Scope::of_table(excluded, &table, "excluded") };
        let action = self.within(scope.clone().merge(names)?, |binder| {
            let filter = update.selection.as_ref().map(|filter| binder.condition(filter));
            Ok((binder.assignments(&table, &update.assignments)?, filter.transpose()?))
        })?;
        if let Operation::Insert(source) = &mut write.operation {
            self.accesses.upsert(self.catalog, &table, &Rows::inserted(&table, source), &action.0);
        }
        // No row may be updated twice by one statement.
        self.staging.iter_mut().for_each(|staging| staging.is_indivisible = true);
        forbid(&[(conflict.conflict_target.is_none(), "DO UPDATE without a target")])?;
        self.conflict_steps(write, &keys, excluded, Some(action))
    }

    fn conflict_steps(
        &mut self,
        write: Write,
        keys: &[&Constraint],
        excluded: RelationId,
        update: Option<(Row, Option<Expr>)>,
    ) -> Result<Statement> {
        let reads_tables = update.iter().any(|(assignments, filter)| {
            assignments.iter().map(|(_, value)| value).chain(filter).any(Expr::has_subquery)
        });
        let Some(rows) = self.proposed(&write, reads_tables) else {
            return Ok(Statement::Write(write));
        };
        let (mut writes, mut guard) = (Vec::new(), None);
        if let (Some((assignments, filter)), [key, ..], [_, _, ..]) = (&update, keys, &rows[..]) {
            self.check_references_stay(&write, key, assignments);
            guard = Some(each_once(key, &rows, filter.is_some()));
        }
        for row in &rows {
            let first = writes.len();
            let clashes = keys.iter().map(|key| self.clashes(&write, key, row));
            let clashes: Vec<Expr> = clashes.collect::<Result<_>>()?;
            if let Some((mut assignments, mut filter)) = update.clone() {
                let own = assignments.iter_mut().map(|(_, value)| value).chain(&mut filter);
                own.for_each(|expr| expr.assign(excluded, row));
                self.check_keys_stay(&write, keys, (&mut assignments, row));
                let filter =
                    all([clashes[0].clone()].into_iter().chain(filter).chain(guard.take()));
                writes.push(write.step(Operation::Update(assignments), Some(filter)));
            }
            let is_new = all(clashes.into_iter().map(|clash| not(write.has_row(clash))));
            // A row that is not valid is an error even if it clashes, and inserting it raises that.
            let is_invalid = not(self.is_valid(&write.table, row)?);
            writes.push(write.insert_if(row, any([is_invalid, is_new])));
            self.count_copied(writes[first..].iter_mut().flat_map(Write::exprs))?;
        }
        Ok(Statement::Steps(Steps { writes, ..Steps::default() }))
    }
}

/// The keys whose violation ON CONFLICT takes up.
fn arbiters<'t>(table: &'t Table, target: Option<&ast::ConflictTarget>) -> Vec<&'t Constraint> {
    let is_meant = |key: &&Constraint| match target {
        None => true,
        Some(ast::ConflictTarget::OnConstraint(name)) => {
            name_parts(name) == [&key.name] && !matches!(key.rule, Rule::Index { .. })
        }
        Some(ast::ConflictTarget::Columns { columns, predicate }) => {
            let named = table.positions(&Vec::from_iter(columns.iter().map(|name| &name.value)));
            predicate.is_none()
                && named.is_ok_and(|named| {
                    named.len() == key.columns.len()
                        && named.iter().all(|column| key.columns.contains(column))
                })
        }
    };
    table.unique_keys().filter(is_meant).collect()
}

/// True, unless two of the rows have one key. Under a filter, only the table tells what happens then.
fn each_once(key: &Constraint, rows: &[Row], is_filtered: bool) -> Expr {
    const TWICE: &str = "ON CONFLICT DO UPDATE command cannot affect row a second time";
    let values = rows.iter().flat_map(|row| key.columns.iter().map(|at| value_of(row, *at)));
    let differ =
        Expr::call(Type::Bool, Func::Unrepeated(key.columns.len()), Vec::from_iter(values));
    match is_filtered {
        true => assuming(differ, truth(true), "DO UPDATE … WHERE for two rows with one key"),
        false => required(differ, truth(true), code::CARDINALITY, TWICE),
    }
}

/// Without the checks and casts that leave a value as it is.
fn bare(value: &Expr) -> &Expr {
    match &value.relabelled().node {
        Node::Call(Func::Indexable, operands) => bare(&operands[0]),
        _ => value.relabelled(),
    }
}
