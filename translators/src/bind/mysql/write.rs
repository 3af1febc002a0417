//! MySQL's INSERT, REPLACE, UPDATE and DELETE.

use sqlparser::ast;

use super::My;
use super::upsert::OnClash;
use crate::bind::compose::{either, not, truth};
use crate::bind::joined::Clauses;
use crate::bind::order::sorting;
use crate::bind::scope::{Named, Range, Scope};
use crate::bind::upsert::Row;
use crate::bind::{FOREIGN_SYNTAX, Input, Origin, forbid, name_parts};
use crate::catalog::Table;
use crate::error::unsupported;
use crate::footprint::Rows;
use crate::syntax::mysql::quote_name;
use crate::tree::{
    Body, Expr, Func, Node, Operation, Query, Relation, RelationId, Select, SortBy, Statement,
    Write,
};
use crate::{Result, Type, code};

/// The name under which `VALUES(column)` finds the new row. No client can write it.
pub(super) const PROPOSED: &str = "hrdb_new";

impl My<'_, '_> {
    pub(super) fn insert(&mut self, insert: &ast::Insert) -> Result<Statement> {
        let is_foreign =
            insert.or.is_some() || insert.insert_alias.is_some() || insert.table_alias.is_some();
        forbid(&[(is_foreign, FOREIGN_SYNTAX)])?;
        if insert.ignore {
            self.0.only_to_translate("INSERT IGNORE")?;
            forbid(&[(insert.on.is_some(), "INSERT IGNORE … ON DUPLICATE KEY UPDATE")])?;
            self.0.is_lenient = true;
        }
        let (mut write, scope) = self.0.insert_rows(insert)?;
        let (table, Operation::Insert(source)) = (write.table.clone(), &mut write.operation) else {
            unreachable!("it inserts")
        };
        if self.0.staging.is_none() {
            self.draw_keys(&table, source)?;
        }
        let mut rows = Rows::inserted(&table, source);
        if !write.single_row && (insert.ignore || insert.on.is_some()) && self.generates_keys() {
            // A row that is not inserted leaves its key to the next.
            let counted = table.live_columns().filter(|(_, column)| column.draws_keys);
            rows = rows.without(&Vec::from_iter(counted.map(|(index, _)| index)));
        }
        let action = match &insert.on {
            Some(ast::OnInsert::DuplicateKeyUpdate(written)) => {
                let proposed = self.0.new_relation();
                let names =
                    Scope { columns: Vec::new(), ..Scope::of_table(proposed, &table, PROPOSED) };
                let visible = self.beside_source(scope.clone(), insert).merge(names)?;
                let assignments = self.0.within(visible, |binder| {
                    My(binder).assignments(&table, write.relation, written)
                });
                let assignments =
                    assignments.map_err(|error| match error.code == code::AMBIGUOUS_COLUMN {
                        true => error.numbered(1052, "23000"),
                        false => error,
                    })?;
                self.0.accesses.upsert(self.0.catalog, &table, &rows, &assignments);
                Some(OnClash::Update(assignments, proposed))
            }
            Some(_) => unsupported!("{FOREIGN_SYNTAX}"),
            None if insert.replace_into => {
                self.0.accesses.replace(self.0.catalog, &table, &rows);
                Some(OnClash::Replace)
            }
            None => insert.ignore.then_some(OnClash::Keep),
        };
        self.0.accesses.insert(self.0.catalog, &table, rows);
        write.returning =
            self.0.within(scope, |binder| binder.returning(insert.returning.as_deref()))?;
        match action {
            Some(action) => self.upsert(write, &action),
            None => Ok(self.row_by_row(write)),
        }
    }

    /// ON DUPLICATE KEY UPDATE sees the tables of the first SELECT too, so a name in both is ambiguous.
    fn beside_source(&mut self, mut own: Scope, insert: &ast::Insert) -> Scope {
        let mut body = insert.source.as_ref().map(|query| &*query.body);
        while let Some(ast::SetExpr::Query(inner)) = body {
            body = Some(&inner.body);
        }
        if !matches!(body, Some(ast::SetExpr::Select(_) | ast::SetExpr::SetOperation { .. })) {
            return own;
        }
        let theirs = std::mem::take(&mut self.0.last_from);
        let share = |ours: &mut Vec<Named>, theirs: &[Named]| {
            let is_ours =
                |it: &&Named| ours.iter().any(|(name, _)| name.eq_ignore_ascii_case(&it.0));
            let shared = Vec::from_iter(theirs.iter().filter(is_ours).cloned());
            ours.extend(shared);
        };
        share(&mut own.columns, &theirs.columns);
        if let Some(twin) = theirs.ranges.iter().find(|range| range.name == own.ranges[0].name) {
            share(&mut own.ranges[0].columns, &twin.columns);
        }
        own
    }

    /// Whether any AUTO_INCREMENT key may be generated.
    fn generates_keys(&self) -> bool {
        self.0.inputs.iter().any(|input| matches!(input.origin, Origin::Key(_)))
    }

    /// Each sees those before it.
    fn assignments(
        &mut self,
        table: &Table,
        relation: RelationId,
        written: &[ast::Assignment],
    ) -> Result<Row> {
        let mut assignments = Row::new();
        for (column, mut value) in self.0.assignments(table, written)? {
            value.assign(relation, &assignments);
            // The counter would have to pass the new key. That of a new row it has passed.
            let is_known = matches!(value.relabelled().node, Node::Column(_, own) if own == column);
            let sets_key = table.column(column).draws_keys && !is_known;
            forbid(&[(sets_key, "an UPDATE of an AUTO_INCREMENT column")])?;
            assignments.push((column, self.0.copy(&value)?));
        }
        self.with_automatic_times(table, relation, assignments)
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

    pub(super) fn update(&mut self, update: &ast::Update) -> Result<Statement> {
        forbid(&[(
            update.or.is_some() || update.from.is_some() || update.returning.is_some(),
            FOREIGN_SYNTAX,
        )])?;
        let mut write = if update.table.joins.is_empty() {
            let filter = update.selection.as_ref();
            update.assignments.iter().for_each(|it| self.note_sure_divisors(&it.value));
            self.0.change_rows(&update.table, filter, None, |binder, relation, table, rows| {
                let assignments = My(binder).assignments(table, relation, &update.assignments)?;
                binder.update_rows(table, rows, assignments)
            })?
        } else {
            self.update_joined(update)?
        };
        self.limit(&mut write, &update.order_by, update.limit.as_ref())?;
        // A row that stays as it was does not count, unless the client has asked for that.
        if let (Operation::Update(assignments), false) =
            (&write.operation, self.0.locale.counts_matches)
        {
            let changes = self.changes(&write.table, write.relation, assignments)?;
            write.filter = Some(match write.filter.take() {
                // A value that can fail is worked out only for the rows that it is meant for.
                Some(filter) if changes.may_fail() => {
                    let changes = either(self.0.copy(&filter)?, changes, truth(false));
                    self.0.connect(Func::And, filter, changes)?
                }
                Some(filter) => self.0.connect(Func::And, filter, changes)?,
                None => changes,
            });
        }
        Ok(self.row_by_row(write))
    }

    fn update_joined(&mut self, update: &ast::Update) -> Result<Write> {
        forbid(&[(update.limit.is_some(), "LIMIT in an UPDATE of joined tables")])?;
        let owner = |scope: &Scope, assignment: &ast::Assignment| {
            let ast::AssignmentTarget::ColumnName(name) = &assignment.target else { return None };
            let has = |range: &&Range| match name_parts(name)[..] {
                [own, _] => range.name == own,
                [column] => range.columns.iter().any(|(own, _)| own.eq_ignore_ascii_case(column)),
                _ => false,
            };
            scope.ranges.iter().find(has).map(|range| range.name.clone())
        };
        let pick = |scope: &Scope| {
            let mut owners = update.assignments.iter().map(|assignment| owner(scope, assignment));
            match owners.next().flatten() {
                Some(first) if owners.all(|other| other.as_ref() == Some(&first)) => Ok(first),
                _ => unsupported!("an UPDATE that assigns to several tables"),
            }
        };
        let clauses = Clauses {
            tables: vec![&update.table],
            filter: update.selection.as_ref(),
            returning: None,
        };
        self.0.change_joined(&clauses, pick, |binder, write, rows, joined| {
            let (table, mut assignments) = (&write.table, Row::new());
            for (column, mut value) in binder.assignments(table, &update.assignments)? {
                // Here MariaDB's plan decides whether it sees the old value or the new.
                let is_assigned =
                    |part: &Expr| assignments.iter().any(|(own, _)| *part == write.column(*own));
                forbid(&[
                    (value.has(is_assigned), "a joined UPDATE that reads what it has assigned"),
                    (table.column(column).draws_keys, "an UPDATE of an AUTO_INCREMENT column"),
                ])?;
                assignments.push((column, joined.reach(value)));
            }
            let assignments =
                My(binder).with_automatic_times(table, write.relation, assignments)?;
            binder.update_rows(table, rows, assignments)
        })
    }

    /// Whether the assignments change the row. Here text is compared as it is spelled.
    pub(super) fn changes(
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

    pub(super) fn delete(&mut self, delete: &ast::Delete) -> Result<Statement> {
        let ast::FromTable::WithFromKeyword(from) = &delete.from else {
            unsupported!("{FOREIGN_SYNTAX}")
        };
        let (target, tables) = match (&delete.tables[..], &from[..], &delete.using) {
            ([], _, None) => (None, from),
            ([target], _, None) => (Some(target), from),
            ([], [only], Some(tables))
                if let ast::TableFactor::Table { name, .. } = &only.relation =>
            {
                (Some(name), tables)
            }
            _ => unsupported!("a DELETE from several tables"),
        };
        let mut write = match target {
            None => self.0.delete_rows(delete)?,
            Some(target) => {
                forbid(&[(delete.limit.is_some() || delete.returning.is_some(), FOREIGN_SYNTAX)])?;
                let pick = |_: &Scope| Ok(name_parts(target).join("."));
                self.0.delete_joined(delete, tables.iter().collect(), pick)?
            }
        };
        self.limit(&mut write, &delete.order_by, delete.limit.as_ref())?;
        Ok(self.row_by_row(write))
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
}
