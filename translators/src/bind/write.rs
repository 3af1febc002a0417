//! INSERT, UPDATE, DELETE, TRUNCATE and COPY.

use std::sync::Arc;

use sqlparser::ast::{self, SetExpr, TableFactor};

use super::draws::Evaluated;
use super::query::select_from;
use super::scope::{Named, Scope};
use super::{Binder, FOREIGN_SYNTAX, forbid, name_parts, public_name, table};
use crate::catalog::{Column, Dependent, Table};
use crate::error::unsupported;
use crate::footprint::Rows;
use crate::tree::{Body, Expr, Func, Node, Operation, Query, RelationId, Write};
use crate::types::Family;
use crate::{Dialect, Result, SqlError, code, fail};

impl Binder<'_> {
    pub(super) fn insert(&mut self, insert: &ast::Insert) -> Result<Write> {
        let foreign = insert.or.is_some() || insert.ignore || insert.replace_into || !insert.into;
        forbid(&[(foreign || !insert.assignments.is_empty(), FOREIGN_SYNTAX)])?;
        let (mut write, scope) = self.insert_rows(insert)?;
        let Operation::Insert(source) = &write.operation else { unreachable!("it inserts") };
        if let Some(on) = &insert.on {
            self.upsert(on, &write.table, &scope, source)?;
        }
        self.accesses.insert(self.catalog, &write.table, Rows::inserted(&write.table, source));
        write.returning =
            self.within(scope, |binder| binder.returning(insert.returning.as_deref()))?;
        Ok(write)
    }

    /// The table and its new rows, as all dialects write them, and the names that the table brings in.
    pub(super) fn insert_rows(&mut self, insert: &ast::Insert) -> Result<(Write, Scope)> {
        let ast::TableObject::TableName(name) = &insert.table else {
            unsupported!("{FOREIGN_SYNTAX}")
        };
        forbid(&[(insert.overwrite || insert.output.is_some(), FOREIGN_SYNTAX)])?;
        let (relation, table, scope) =
            self.target(name, insert.table_alias.as_ref().map(|alias| &alias.alias))?;
        let assigned =
            insert.assignments.iter().filter_map(|assignment| match &assignment.target {
                ast::AssignmentTarget::ColumnName(name) => Some(name),
                ast::AssignmentTarget::Tuple(_) => None,
            });
        let names: Vec<String> =
            insert.columns.iter().chain(assigned).map(|name| name_parts(name).join(".")).collect();
        let targets = Targets {
            positions: table.positions(&names)?,
            listed: !names.is_empty(),
            table: &table,
        };

        let source = match insert.source.as_deref() {
            // DEFAULT VALUES, or MySQL's SET.
            None => {
                let row = Vec::from_iter(
                    insert.assignments.iter().map(|assignment| assignment.value.clone()),
                );
                self.insert_values(&targets, [&row[..]])?
            }
            Some(ast::Query {
                with: None,
                body,
                order_by: None,
                limit_clause: None,
                fetch: None,
                ..
            }) if let SetExpr::Values(values) = &**body => {
                self.insert_values(&targets, values.rows.iter().map(|row| &row.content[..]))?
            }
            Some(query) => self.insert_query(&targets, query)?,
        };
        let single_row = matches!(&source.body, Body::Values(rows) if rows.len() == 1);
        // MariaDB would let a later row's subquery see the earlier rows.
        if matches!(&source.body, Body::Values(rows) if !single_row && rows.iter().flatten().any(Expr::has_subquery))
        {
            self.keep_native("a subquery in VALUES of several rows");
        }
        let operation = Operation::Insert(source);
        Ok((
            Write { relation, table, operation, filter: None, returning: Vec::new(), single_row },
            scope,
        ))
    }

    fn insert_values<'e>(
        &mut self,
        targets: &Targets,
        rows: impl IntoIterator<Item = &'e [ast::Expr]>,
    ) -> Result<Query> {
        let table = targets.table;
        let mut defaults = vec![None; table.columns.len()];
        let (mut bound, mut drawn, mut width) = (Vec::new(), Vec::new(), None);
        let overrides = self.source.mentions("overriding system");
        for row in rows {
            if *width.get_or_insert(row.len()) != row.len() {
                fail!(SYNTAX, "VALUES lists must all be the same length");
            }
            targets.check_width(row.len())?;
            let (mut values, mut own_drawn) = (Vec::new(), Vec::new());
            for (index, column) in table.live_columns() {
                let given = targets.source_of(index).and_then(|source| row.get(source));
                values.push(
                    match (given.filter(|value| !is_default(value)), &mut defaults[index]) {
                        (Some(_), _) if column.always_generated && !overrides => {
                            return Err(generated_always(column));
                        }
                        (Some(value), _) => self.evaluating(Evaluated::Once, |binder| {
                            binder.within(Scope::default(), |binder| {
                                binder.value_for(table, index, value)
                            })
                        })?,
                        (None, Some(default)) => Expr::clone(default),
                        (None, unbound) => match self.evaluating(Evaluated::Once, |binder| {
                            binder.drawn_default(table, index)
                        })? {
                            (value, true) => own_drawn.push_mut((index, value)).1.clone(),
                            (value, false) => unbound.insert(value).clone(),
                        },
                    },
                );
            }
            bound.push(values);
            drawn.push(own_drawn);
        }
        self.splice_defaults(table, &targets.positions[..width.unwrap_or(0)], drawn)?;
        let columns =
            targets.table.live_columns().map(|(_, column)| (column.name.clone(), column.ty));
        Ok(Query::new(columns.collect(), Body::Values(bound)))
    }

    fn insert_query(&mut self, targets: &Targets, query: &ast::Query) -> Result<Query> {
        let query = self.query(query)?;
        targets.check_width(query.columns.len())?;
        let is_generated = |column: &usize| targets.table.column(*column).always_generated;
        forbid(&[(
            targets.positions[..query.columns.len()].iter().any(is_generated),
            "a query for an identity column",
        )])?;
        let query = self.map_columns(query, |binder, index, value| {
            binder.assign(value, targets.table.column(targets.positions[index]).ty)
        })?;
        let relation = self.new_relation();
        let mut items = Vec::new();
        for (index, column) in targets.table.live_columns() {
            items.push(
                match targets.source_of(index).filter(|source| *source < query.columns.len()) {
                    Some(source) => {
                        Expr::new(query.columns[source].1, Node::Column(relation, source))
                    }
                    None => self.default_of(column)?,
                },
            );
        }
        Ok(select_from(relation, query, items))
    }

    fn value_for(&mut self, table: &Table, index: usize, value: &ast::Expr) -> Result<Expr> {
        let column = table.column(index);
        if is_default(value) {
            return self.default_of(column);
        }
        let value = self.expr(value)?;
        let value = self.assign(value, column.ty)?;
        let is_key_text = matches!(column.ty.family(), Family::Text | Family::Bytes)
            && table.is_indexed(index)
            && value.is_closed();
        Ok(if is_key_text { Expr::call(value.ty, Func::Indexable, [value]) } else { value })
    }

    pub(crate) fn default_of(&mut self, column: &Column) -> Result<Expr> {
        match &column.default {
            Some(sql) => self.stored(sql, None, column.ty),
            None => self.rules.missing_value(column),
        }
    }

    /// ON CONFLICT may update any row that shares a unique key with a new one.
    fn upsert(
        &mut self,
        on: &ast::OnInsert,
        table: &Table,
        scope: &Scope,
        source: &Query,
    ) -> Result<()> {
        let ast::OnInsert::OnConflict(conflict) = on else { unsupported!("{FOREIGN_SYNTAX}") };
        self.keep_native("ON CONFLICT");
        forbid(&[(!matches!(source.body, Body::Values(_)), "INSERT … SELECT … ON CONFLICT")])?;
        let ast::OnConflictAction::DoUpdate(update) = &conflict.action else { return Ok(()) };
        let excluded = Scope {
            columns: Vec::new(),
            ..Scope::of_table(self.new_relation(), table, "excluded")
        };
        let assignments = self.within(scope.clone().merge(excluded)?, |binder| {
            update.selection.as_ref().map(|filter| binder.condition(filter)).transpose()?;
            binder.assignments(table, &update.assignments)
        })?;
        self.accesses.upsert(self.catalog, table, &Rows::inserted(table, source), &assignments);
        Ok(())
    }

    pub(super) fn update(&mut self, update: &ast::Update) -> Result<Write> {
        let foreign = update.or.is_some()
            || update.limit.is_some()
            || !update.order_by.is_empty()
            || update.output.is_some();
        forbid(&[(foreign, FOREIGN_SYNTAX), (update.from.is_some(), "UPDATE … FROM")])?;
        self.change_rows(
            &update.table,
            update.selection.as_ref(),
            update.returning.as_deref(),
            |binder, _, table, rows| {
                let assignments = binder.assignments(table, &update.assignments)?;
                binder.update_rows(table, rows, assignments)
            },
        )
    }

    pub(super) fn update_rows(
        &mut self,
        table: &Table,
        rows: &Rows,
        assignments: Vec<(usize, Expr)>,
    ) -> Result<Operation> {
        let shifts = |column: &usize| {
            assignments.iter().any(|(assigned, value)| assigned == column && !value.is_closed())
        };
        if !is_single_row(table, rows)
            && table.unique_keys().any(|key| key.columns.iter().any(shifts))
        {
            unsupported!("an UPDATE that computes a unique column for more than one row");
        }
        self.accesses.update(self.catalog, table, rows, &assignments);
        Ok(Operation::Update(assignments))
    }

    pub(super) fn delete(&mut self, delete: &ast::Delete) -> Result<Write> {
        let foreign = !delete.tables.is_empty()
            || delete.limit.is_some()
            || !delete.order_by.is_empty()
            || delete.output.is_some();
        forbid(&[(foreign, FOREIGN_SYNTAX), (delete.using.is_some(), "DELETE … USING")])?;
        self.delete_rows(delete)
    }

    pub(super) fn delete_rows(&mut self, delete: &ast::Delete) -> Result<Write> {
        let ast::FromTable::WithFromKeyword(from) = &delete.from else {
            unsupported!("{FOREIGN_SYNTAX}")
        };
        let [target] = &from[..] else { unsupported!("{FOREIGN_SYNTAX}") };
        self.change_rows(
            target,
            delete.selection.as_ref(),
            delete.returning.as_deref(),
            |binder, _, table, rows| {
                // Other engines cascade row by row, and so may take rows before the statement counts them.
                let is_read = |child: &Table| {
                    child.id == table.id
                        || binder.scans.iter().any(|(_, read, _)| read.id == child.id)
                };
                let cascades = |child: Dependent| {
                    child.reference.on_delete.changes_rows() && is_read(child.table)
                };
                if !is_single_row(table, rows) && binder.catalog.dependents(table.id).any(cascades)
                {
                    binder.keep_native(
                        "a DELETE of several rows that cascades to a table that it reads",
                    );
                }
                binder.accesses.delete(binder.catalog, table, rows.clone());
                Ok(Operation::Delete)
            },
        )
    }

    pub(super) fn change_rows(
        &mut self,
        target: &ast::TableWithJoins,
        filter: Option<&ast::Expr>,
        returning: Option<&[ast::SelectItem]>,
        operation: impl FnOnce(&mut Self, RelationId, &Table, &Rows) -> Result<Operation>,
    ) -> Result<Write> {
        let (TableFactor::Table { name, alias, args: None, .. }, []) =
            (&target.relation, &target.joins[..])
        else {
            unsupported!("{FOREIGN_SYNTAX}");
        };
        let (relation, table, scope) =
            self.target(name, alias.as_ref().map(|alias| &alias.name))?;
        self.within(scope, |binder| {
            let filter = filter.map(|filter| binder.condition(filter)).transpose()?;
            let rows = Rows::matching(filter.as_ref(), relation);
            let single_row = is_single_row(&table, &rows);
            // A default would be drawn by the replica, and a sequence though no row may match.
            let draws_once = single_row
                && !["default", "nextval", "setval"]
                    .iter()
                    .any(|word| binder.source.mentions(word));
            let how = if draws_once { Evaluated::Once } else { Evaluated::Often };
            let operation =
                binder.evaluating(how, |binder| operation(binder, relation, &table, &rows))?;
            let returning = binder.returning(returning)?;
            binder.scans.push((relation, table.clone(), rows));
            Ok(Write { relation, table, operation, filter, returning, single_row })
        })
    }

    pub(super) fn assignments(
        &mut self,
        table: &Table,
        assignments: &[ast::Assignment],
    ) -> Result<Vec<(usize, Expr)>> {
        let mut bound: Vec<(usize, Expr)> = Vec::new();
        for assignment in assignments {
            let ast::AssignmentTarget::ColumnName(name) = &assignment.target else {
                unsupported!("SET (a, b) = …")
            };
            // MySQL lets the table's name stand before the column's.
            let parts = name_parts(name);
            let index = table.position(
                &parts[usize::from(table.dialect == Dialect::Mysql && parts.len() == 2)..]
                    .join("."),
            )?;
            if bound.iter().any(|(earlier, _)| *earlier == index) {
                fail!(SYNTAX, "multiple assignments to same column \"{name}\"");
            }
            if table.column(index).always_generated && !is_default(&assignment.value) {
                return Err(generated_always(table.column(index)));
            }
            bound.push((index, self.value_for(table, index, &assignment.value)?));
        }
        Ok(bound)
    }

    pub(super) fn returning(&mut self, items: Option<&[ast::SelectItem]>) -> Result<Vec<Named>> {
        let relations = self.relations;
        let items = self.freezing(|binder| binder.items(items.unwrap_or_default(), Vec::new()))?;
        if self.relations > relations {
            self.keep_native("a subquery in RETURNING");
        }
        Ok(items.into_iter().map(|(name, item)| (name, self.settled(item))).collect())
    }

    pub(super) fn truncate(&mut self, truncate: &ast::Truncate) -> Result<Vec<Arc<Table>>> {
        forbid(&[(truncate.if_exists || truncate.partitions.is_some(), FOREIGN_SYNTAX)])?;
        let named = truncate
            .table_names
            .iter()
            .map(|target| table(self.catalog, public_name(&target.name)?).cloned());
        let mut tables: Vec<Arc<Table>> = named.collect::<Result<_>>()?;
        let mut next = 0;
        while let Some(parent) = tables.get(next).cloned() {
            for dependent in self.catalog.dependents(parent.id) {
                if !tables.iter().any(|table| table.id == dependent.table.id) {
                    if truncate.cascade != Some(ast::CascadeOption::Cascade) {
                        fail!(
                            NOT_SUPPORTED,
                            "cannot truncate a table referenced in a foreign key constraint"
                        );
                    }
                    tables.push(dependent.table.clone());
                }
            }
            self.accesses.delete(self.catalog, &parent, Rows::all());
            next += 1;
        }
        if truncate.identity == Some(ast::TruncateIdentityOption::Restart) {
            let catalog = self.next_catalog.insert(self.catalog.clone());
            for sequence in catalog.sequences.values_mut() {
                if sequence
                    .owner
                    .is_some_and(|(owner, _)| tables.iter().any(|table| table.id == owner))
                {
                    *sequence = sequence.restarted(None);
                }
            }
        }
        Ok(tables)
    }

    /// What COPY does to a table.
    pub(crate) fn load(&mut self, table: &Arc<Table>) -> Write {
        self.accesses.insert(self.catalog, table, Rows::all());
        let relation = self.new_relation();
        Write {
            relation,
            table: table.clone(),
            operation: Operation::Load,
            filter: None,
            returning: Vec::new(),
            single_row: false,
        }
    }
}

/// The columns that an INSERT gives values for.
struct Targets<'a> {
    table: &'a Table,
    positions: Vec<usize>,
    listed: bool,
}

impl Targets<'_> {
    fn source_of(&self, column: usize) -> Option<usize> {
        self.positions.iter().position(|target| *target == column)
    }

    fn check_width(&self, values: usize) -> Result<()> {
        if self.table.dialect == Dialect::Mysql
            && values != self.positions.len()
            && (values > 0 || self.listed)
        {
            let error = SqlError::new(code::SYNTAX, "Column count doesn't match value count");
            return Err(error.numbered(1136, "21S01"));
        }
        if values > self.positions.len() {
            fail!(SYNTAX, "INSERT has more expressions than target columns");
        }
        if self.listed && values < self.positions.len() {
            fail!(SYNTAX, "INSERT has more target columns than expressions");
        }
        Ok(())
    }
}

fn generated_always(column: &Column) -> SqlError {
    SqlError::new(
        code::GENERATED_ALWAYS,
        format!("column \"{}\" is an identity that is always generated", column.name),
    )
}

fn is_default(value: &ast::Expr) -> bool {
    matches!(value, ast::Expr::Identifier(name) if name.quote_style.is_none() && name.value.eq_ignore_ascii_case("default"))
}

fn is_single_row(table: &Table, rows: &Rows) -> bool {
    table.unique_keys().any(|key| key.columns.iter().all(|column| rows.pins(*column)))
}
