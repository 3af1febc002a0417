//! UPDATE, DELETE, TRUNCATE and COPY.

use std::sync::Arc;

use sqlparser::ast::{self, TableFactor};

use super::draws::Evaluated;
use super::joined::Clauses;
use super::scope::{Named, Scope};
use super::{Binder, FOREIGN_SYNTAX, forbid, name_parts, public_name, table};
use crate::catalog::{Column, Dependent, Table};
use crate::error::unsupported;
use crate::footprint::Rows;
use crate::tree::{Expr, Func, Operation, RelationId, Write};
use crate::types::Family;
use crate::{Dialect, Result, SqlError, code, fail};

impl Binder<'_> {
    pub(super) fn value_for(
        &mut self,
        table: &Table,
        index: usize,
        value: &ast::Expr,
    ) -> Result<Expr> {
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

    pub(super) fn update(&mut self, update: &ast::Update) -> Result<Write> {
        let foreign = update.or.is_some()
            || update.limit.is_some()
            || !update.order_by.is_empty()
            || update.output.is_some();
        forbid(&[(foreign, FOREIGN_SYNTAX)])?;
        if let Some(from) = &update.from {
            let ast::UpdateTableFromKind::AfterSet(from) = from else {
                unsupported!("{FOREIGN_SYNTAX}")
            };
            let clauses = Clauses {
                tables: [&update.table].into_iter().chain(from).collect(),
                filter: update.selection.as_ref(),
                returning: update.returning.as_deref(),
            };
            return self.change_joined(&clauses, first_range, |binder, write, rows, joined| {
                let mut assignments = binder.assignments(&write.table, &update.assignments)?;
                assignments.iter_mut().for_each(|(_, value)| *value = joined.reach(value.clone()));
                binder.update_rows(&write.table, rows, assignments)
            });
        }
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
        if !rows.is_single(table) && table.unique_keys().any(|key| key.columns.iter().any(shifts)) {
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
        forbid(&[(foreign, FOREIGN_SYNTAX)])?;
        let (ast::FromTable::WithFromKeyword(own), Some(others)) = (&delete.from, &delete.using)
        else {
            return self.delete_rows(delete);
        };
        self.delete_joined(delete, own.iter().chain(others).collect(), first_range)
    }

    pub(super) fn delete_joined(
        &mut self,
        delete: &ast::Delete,
        tables: Vec<&ast::TableWithJoins>,
        pick: impl FnOnce(&Scope) -> Result<String>,
    ) -> Result<Write> {
        let (filter, returning) = (delete.selection.as_ref(), delete.returning.as_deref());
        self.change_joined(
            &Clauses { tables, filter, returning },
            pick,
            |binder, write, rows, _| {
                // The table's own scan is no other reading of it.
                let own = binder.scans.extract_if(.., |(id, ..)| *id == write.relation).next();
                let operation = binder.deletion(&write.table, rows);
                binder.scans.extend(own);
                Ok(operation)
            },
        )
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
            |binder, _, table, rows| Ok(binder.deletion(table, rows)),
        )
    }

    fn deletion(&mut self, table: &Table, rows: &Rows) -> Operation {
        // Other engines cascade row by row, and so may take rows before the statement counts them.
        let is_read = |child: &Table| {
            child.id == table.id || self.scans.iter().any(|(_, read, _)| read.id == child.id)
        };
        let cascades =
            |child: Dependent| child.reference.on_delete.changes_rows() && is_read(child.table);
        if !rows.is_single(table) && self.catalog.dependents(table.id).any(cascades) {
            self.keep_native("a DELETE of several rows that cascades to a table that it reads");
        }
        self.accesses.delete(self.catalog, table, rows.clone());
        Operation::Delete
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
            let single_row = rows.is_single(&table);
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
        let mut pairs = Vec::new();
        for ast::Assignment { target, value } in assignments {
            match (target, value) {
                (ast::AssignmentTarget::ColumnName(name), _) => pairs.push((name, value)),
                (ast::AssignmentTarget::Tuple(names), ast::Expr::Tuple(values))
                    if names.len() == values.len() && table.dialect == Dialect::Postgres =>
                {
                    pairs.extend(names.iter().zip(values))
                }
                _ => unsupported!("SET (a, b) = other than a list of values"),
            }
        }
        for (name, value) in pairs {
            // MySQL lets the table's name stand before the column's.
            let parts = name_parts(name);
            let index = table.position(
                &parts[usize::from(table.dialect == Dialect::Mysql && parts.len() == 2)..]
                    .join("."),
            )?;
            if bound.iter().any(|(earlier, _)| *earlier == index) {
                fail!(SYNTAX, "multiple assignments to same column \"{name}\"");
            }
            if table.column(index).always_generated && !is_default(value) {
                return Err(generated_always(table.column(index)));
            }
            bound.push((index, self.value_for(table, index, value)?));
        }
        Ok(bound)
    }

    pub(super) fn returning(&mut self, items: Option<&[ast::SelectItem]>) -> Result<Vec<Named>> {
        let Some(items) = items else { return Ok(Vec::new()) };
        let relations = self.relations;
        let tokens = self.source.items(self.source.until(0, &["returning"]) + 1, &[]);
        let items = self.freezing(|binder| binder.items(items, tokens))?;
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

pub(super) fn generated_always(column: &Column) -> SqlError {
    SqlError::new(
        code::GENERATED_ALWAYS,
        format!("column \"{}\" is an identity that is always generated", column.name),
    )
}

pub(super) fn is_default(value: &ast::Expr) -> bool {
    matches!(value, ast::Expr::Identifier(name) if name.quote_style.is_none() && name.value.eq_ignore_ascii_case("default"))
}

fn first_range(scope: &Scope) -> Result<String> {
    Ok(scope.ranges[0].name.clone())
}
