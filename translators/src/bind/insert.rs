//! INSERT.

use sqlparser::ast::{self, SetExpr};

use super::draws::Evaluated;
use super::query::select_from;
use super::scope::Scope;
use super::write::{generated_always, is_default};
use super::{Binder, FOREIGN_SYNTAX, forbid, name_parts};
use crate::catalog::Table;
use crate::error::unsupported;
use crate::footprint::Rows;
use crate::plan::Staging;
use crate::tree::{Body, Expr, Node, Operation, Query, Statement, Write};
use crate::{Dialect, Result, SqlError, Type, code, fail};

impl Binder<'_> {
    pub(super) fn insert(&mut self, insert: &ast::Insert) -> Result<Statement> {
        let foreign = insert.or.is_some() || insert.ignore || insert.replace_into || !insert.into;
        forbid(&[(foreign || !insert.assignments.is_empty(), FOREIGN_SYNTAX)])?;
        let (mut write, scope) = self.insert_rows(insert)?;
        let Operation::Insert(source) = &write.operation else { unreachable!("it inserts") };
        self.accesses.insert(self.catalog, &write.table, Rows::inserted(&write.table, source));
        write.returning =
            self.within(scope.clone(), |binder| binder.returning(insert.returning.as_deref()))?;
        match &insert.on {
            Some(on) => self.on_conflict(on, write, &scope),
            None => Ok(Statement::Write(write)),
        }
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
            Some(query) => {
                let is_upsert = insert.on.is_some() || insert.replace_into || insert.ignore;
                self.insert_query(&targets, query, is_upsert)?
            }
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

    fn insert_query(
        &mut self,
        targets: &Targets,
        query: &ast::Query,
        is_upsert: bool,
    ) -> Result<Query> {
        let query = self.query(query)?;
        targets.check_width(query.columns.len())?;
        let is_generated = |column: &usize| targets.table.column(*column).always_generated;
        forbid(&[(
            targets.positions[..query.columns.len()].iter().any(is_generated),
            "a query for an identity column",
        )])?;
        let draws = targets.table.live_columns().any(|(index, column)| {
            let is_given = targets.source_of(index).is_some_and(|at| at < query.columns.len());
            column.draws_keys || !is_given && column.may_draw()
        });
        let is_checked_by_row =
            targets.table.dialect == Dialect::Mysql && targets.table.refers_to_itself();
        let mut defaults = Evaluated::Often;
        if is_upsert || self.locale.translates && (draws || self.folds_text || is_checked_by_row) {
            self.stage(targets.table, &query)?;
            defaults = Evaluated::Never;
        }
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
                    None => self.evaluating(defaults, |binder| binder.default_of(column))?,
                },
            );
        }
        Ok(select_from(relation, query, items))
    }

    fn stage(&mut self, table: &Table, query: &Query) -> Result<()> {
        const STARTS: [&str; 3] = ["select", "with", "values"];
        self.only_to_translate("an upsert from a SELECT")?;
        let source = self.source;
        let starts = |at: &usize| {
            let first = (*at..).find(|at| !source.is(*at, "("));
            first.is_some_and(|first| source.is_any(first, &STARTS))
        };
        let ends = |at: &usize| {
            ["on conflict", "on duplicate", "returning"].iter().any(|end| source.reads(*at, end))
        };
        let with = 0..if source.is(0, "with") { source.until(0, &["into"]) - 1 } else { 0 };
        let Some(start) = source.level(with.end).find(starts) else { unsupported!("this INSERT") };
        let has_own_with =
            (start..).find(|at| !source.is(*at, "(")).is_some_and(|at| source.is(at, "with"));
        forbid(&[(!with.is_empty() && has_own_with, "WITH both before and within this INSERT")])?;
        if let Some(construct) = self.strict.filter(|_| !self.is_lenient) {
            unsupported!("{construct}, in the query of an INSERT that draws keys or upserts");
        }
        let types = Vec::from_iter(query.columns.iter().map(|(_, ty)| *ty));
        let is_mysql = source.dialect == Dialect::Mysql;
        forbid(&[(is_mysql && types.contains(&Type::Float4), "this INSERT of a query's FLOAT")])?;
        self.staging = Some(Staging {
            with,
            query: start..source.level(start).find(ends).unwrap_or(source.len()),
            types,
            is_indivisible: !is_mysql && table.refers_to_itself(),
        });
        Ok(())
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
