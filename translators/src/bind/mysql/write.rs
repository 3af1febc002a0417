//! MySQL's INSERT, REPLACE, UPDATE and DELETE.

use sqlparser::ast;

use super::My;
use crate::bind::expr::not;
use crate::bind::order::sorting;
use crate::bind::scope::Scope;
use crate::bind::{FOREIGN_SYNTAX, Input, Origin, forbid};
use crate::catalog::Table;
use crate::error::unsupported;
use crate::footprint::Rows;
use crate::syntax::mysql::quote_name;
use crate::tree::{
    Body, Expr, Func, Node, Operation, Query, Relation, RelationId, Select, SortBy, Write,
};
use crate::{Result, Type};

impl My<'_, '_> {
    pub(super) fn insert(&mut self, insert: &ast::Insert) -> Result<Write> {
        forbid(&[
            (
                insert.or.is_some()
                    || insert.insert_alias.is_some()
                    || insert.table_alias.is_some(),
                FOREIGN_SYNTAX,
            ),
            // It stores what it makes of a bad value, which the shepherd cannot foresee.
            (insert.ignore, "INSERT IGNORE"),
        ])?;
        let (mut write, scope) = self.0.insert_rows(insert)?;
        let (table, Operation::Insert(source)) = (write.table.clone(), &mut write.operation) else {
            unreachable!("it inserts")
        };
        self.draw_keys(&table, source)?;
        let rows = Rows::inserted(&table, source);
        if insert.replace_into {
            self.0.keep_native("REPLACE");
            self.0.accesses.replace(self.0.catalog, &table, &rows);
        }
        match &insert.on {
            Some(ast::OnInsert::DuplicateKeyUpdate(assignments)) => {
                self.0.keep_native("ON DUPLICATE KEY UPDATE");
                let assignments = self
                    .0
                    .within(scope.clone(), |binder| binder.assignments(&table, assignments))?;
                let assignments = self.with_automatic_times(&table, write.relation, assignments)?;
                self.0.accesses.upsert(self.0.catalog, &table, &rows, &assignments);
            }
            Some(_) => unsupported!("{FOREIGN_SYNTAX}"),
            None => {}
        }
        let is_upsert = insert.replace_into || insert.on.is_some();
        forbid(&[(
            is_upsert && !matches!(source.body, Body::Values(_)),
            "an upsert from a SELECT",
        )])?;
        self.0.accesses.insert(self.0.catalog, &table, rows);
        write.returning =
            self.0.within(scope, |binder| binder.returning(insert.returning.as_deref()))?;
        Ok(self.checked(write))
    }

    /// Puts the shepherd's keys in the AUTO_INCREMENT column. MariaDB is told the first of them.
    fn draw_keys(&mut self, table: &Table, source: &mut Query) -> Result<()> {
        let Some(counter) = self.0.catalog.counters.get(&table.name) else { return Ok(()) };
        let Some(position) = table.live_columns().position(|(_, column)| column.draws_keys) else {
            unsupported!("this AUTO_INCREMENT column")
        };
        match &mut source.body {
            Body::Values(rows) if rows.iter().all(|row| row[position].is_closed()) => {
                for key in rows.iter_mut().map(|row| &mut row[position]) {
                    let drawn = Expr::new(Type::Int8, Node::Input(self.0.inputs.len()));
                    let given = std::mem::replace(key, self.cast(drawn, key.ty)?);
                    self.0.inputs.push(Input { ty: Type::Int8, origin: Origin::Key(given) });
                }
                self.0.counter = Some(counter.clone());
            }
            _ => unsupported!("AUTO_INCREMENT keys for the rows of a query"),
        }
        Ok(())
    }

    pub(super) fn update(&mut self, update: &ast::Update) -> Result<Write> {
        forbid(&[(
            update.or.is_some() || update.from.is_some() || update.returning.is_some(),
            FOREIGN_SYNTAX,
        )])?;
        let mut write = self.0.change_rows(
            &update.table,
            update.selection.as_ref(),
            None,
            |binder, relation, table, rows| {
                let written = binder.assignments(table, &update.assignments)?;
                let mut assignments: Vec<(usize, Expr)> = Vec::new();
                // Each assignment sees those before it.
                for (column, mut value) in written {
                    value.assign(relation, &assignments);
                    assignments.push((column, binder.copy(&value)?));
                }
                let assignments = My(binder).with_automatic_times(table, relation, assignments)?;
                let sets_key =
                    assignments.iter().any(|(column, _)| table.column(*column).draws_keys);
                forbid(&[(sets_key, "an UPDATE of an AUTO_INCREMENT column")])?;
                binder.update_rows(table, rows, assignments)
            },
        )?;
        self.limit(&mut write, &update.order_by, update.limit.as_ref())?;
        // A row that stays as it was does not count, unless the client has asked for that.
        if let (Operation::Update(assignments), false) =
            (&write.operation, self.0.locale.counts_matches)
        {
            let changes = self.changes(&write.table, write.relation, assignments)?;
            write.filter = Some(match write.filter.take() {
                Some(filter) => self.0.connect(Func::And, filter, changes)?,
                None => changes,
            });
        }
        Ok(self.checked(write))
    }

    /// Whether the assignments change the row. Here text is compared as it is spelled.
    fn changes(
        &mut self,
        table: &Table,
        relation: RelationId,
        assignments: &[(usize, Expr)],
    ) -> Result<Expr> {
        let same = assignments.iter().map(|(column, value)| {
            let old =
                self.0.read(Expr::new(table.column(*column).ty, Node::Column(relation, *column)));
            Ok(Expr::call(Type::Bool, Func::NotDistinct, [old, self.0.copy(value)?]))
        });
        Ok(not(Expr::call(Type::Bool, Func::And, same.collect::<Result<Vec<Expr>>>()?)))
    }

    /// Adds ON UPDATE CURRENT_TIMESTAMP.
    fn with_automatic_times(
        &mut self,
        table: &Table,
        relation: RelationId,
        written: Vec<(usize, Expr)>,
    ) -> Result<Vec<(usize, Expr)>> {
        let mut assignments = written.clone();
        for (index, column) in table.live_columns().filter(|(index, column)| {
            column.follows_clock && written.iter().all(|(assigned, _)| assigned != index)
        }) {
            let (now, old) = (self.now(6), Expr::new(column.ty, Node::Column(relation, index)));
            let branches = [
                self.changes(table, relation, &written)?,
                self.assign(now, column.ty)?,
                self.0.read(old),
            ];
            assignments.push((index, Expr::call(column.ty, Func::Case, branches)));
        }
        // The count of changed rows rests on the old values of the assigned columns.
        self.changes(table, relation, &assignments)?;
        Ok(assignments)
    }

    pub(super) fn delete(&mut self, delete: &ast::Delete) -> Result<Write> {
        forbid(&[(
            !delete.tables.is_empty() || delete.using.is_some(),
            "a DELETE from joined tables",
        )])?;
        let mut write = self.0.delete_rows(delete)?;
        self.limit(&mut write, &delete.order_by, delete.limit.as_ref())?;
        Ok(self.checked(write))
    }

    /// ORDER BY and LIMIT pick the rows, with the primary key to break ties.
    fn limit(
        &mut self,
        write: &mut Write,
        order: &[ast::OrderByExpr],
        limit: Option<&ast::Expr>,
    ) -> Result<()> {
        let Some(limit) = limit else {
            return forbid(&[(!order.is_empty(), "ORDER BY without LIMIT in a write")]);
        };
        let (table, relation, source) = (write.table.clone(), write.relation, self.0.source);
        let Some(key) = table.primary_key() else {
            unsupported!("LIMIT in a write to a table without a primary key")
        };
        let names = Vec::from_iter(
            key.columns.iter().map(|column| quote_name(&table.column(*column).name)),
        );
        let start = if order.is_empty() { "ORDER BY" } else { "," };
        self.0
            .rewrite
            .insert(source.until(0, &["limit"]), &format!("{start} {}", names.join(", ")));

        let column =
            |index: &usize| Expr::new(table.column(*index).ty, Node::Column(relation, *index));
        let keys: Vec<Expr> = key.columns.iter().map(|index| self.0.read(column(index))).collect();
        let select = Select {
            items: keys[..1].into(),
            from: vec![Relation::Table(relation, table.clone())],
            filter: write.filter.take(),
            ..Select::default()
        };
        let mut picked =
            Query::new(vec![(String::new(), keys[0].ty)], Body::Select(Box::new(select)));
        for key in order {
            let key = self.0.within(Scope::of_table(relation, &table, &table.name), |binder| {
                binder.freezing(|binder| binder.sort_key(&picked, key))
            })?;
            picked.order.push(key);
        }
        picked.order.extend(Vec::from_iter(
            keys.iter().map(|key| sorting(&picked, SortBy::Expr(key.clone()), false, false)),
        ));
        picked.limit = Some(self.0.row_count(Func::Limit, limit)?);
        self.finish(&mut picked)?;
        if keys.len() > 1 {
            self.0.keep_native("LIMIT in a write to a table whose primary key has several columns");
        }
        write.filter =
            Some(Expr::new(Type::Bool, Node::InQuery(Box::new(keys[0].clone()), Box::new(picked))));
        Ok(())
    }

    /// InnoDB checks foreign keys row by row, and the other engines after the statement.
    fn checked(&mut self, write: Write) -> Write {
        let refers_to_itself =
            write.table.foreign_keys().any(|(_, reference)| reference.table == write.table.id);
        if refers_to_itself && (!write.single_row || matches!(write.operation, Operation::Delete)) {
            self.0.keep_native("this write to a table that refers to itself");
        }
        if !write.returning.is_empty() {
            self.0.keep_native("RETURNING");
        }
        write
    }
}
