//! UPDATE and DELETE with further tables, which other engines get as subqueries.
//!
//! If several rows join with one that takes values from them, each engine would choose its own.
//! A scalar subquery fails then, so the client's text is given one too.

use std::ops::Range;

use sqlparser::ast::{self, TableFactor};

use super::compose::{exists, integer, scalar};
use super::scope::Scope;
use super::{Binder, forbid};
use crate::error::unsupported;
use crate::footprint::Rows;
use crate::syntax::parse;
use crate::tree::{Expr, Join, Node, Operation, Query, Relation, RelationId, Write};
use crate::{Dialect, Result};

/// What a write is joined with.
pub(super) struct Joined {
    /// The write's own table has become one row without columns.
    from: Vec<Relation>,
    filter: Option<Expr>,
    others: Scope,
    /// An assignment takes a value from the others.
    is_read: bool,
}

impl Joined {
    /// Gives the value its own way to the other tables, if it needs them.
    pub(super) fn reach(&mut self, mut value: Expr) -> Expr {
        if !self.is_used_by(&mut value) {
            return value;
        }
        self.is_read = true;
        scalar(self.select(value))
    }

    fn is_used_by(&self, value: &mut Expr) -> bool {
        value.has(
            |part| matches!(part.node, Node::Column(relation, _) if self.others.owns(relation)),
        )
    }

    fn select(&self, item: Expr) -> Query {
        Query::select(vec![item], self.from.clone(), self.filter.clone())
    }
}

/// The clauses of a write. Its table is one of `tables`.
pub(super) struct Clauses<'s> {
    pub(super) tables: Vec<&'s ast::TableWithJoins>,
    pub(super) filter: Option<&'s ast::Expr>,
    pub(super) returning: Option<&'s [ast::SelectItem]>,
}

impl Binder<'_> {
    /// `pick` says which of the names in the scope is the write's table.
    pub(super) fn change_joined(
        &mut self,
        clauses: &Clauses,
        pick: impl FnOnce(&Scope) -> Result<String>,
        operation: impl FnOnce(&mut Self, &Write, &Rows, &mut Joined) -> Result<Operation>,
    ) -> Result<Write> {
        self.only_to_translate("a write to joined tables")?;
        // Parts of its text may be repeated.
        self.frozen = true;
        let (mut from, scope) = self.relations(clauses.tables.iter().copied())?;
        let name = pick(&scope)?;
        let relation = scope.ranges.iter().find(|range| range.name == name).map(|it| it.relation);
        let mut others = scope.clone();
        others.ranges.retain(|range| range.name != name);
        self.within(scope, |binder| {
            let filter = clauses.filter.map(|filter| binder.condition(filter)).transpose()?;
            from.iter().for_each(|item| binder.scan(item, filter.as_ref(), false));
            let stand_in = binder.new_relation();
            let taken = from.iter_mut().find_map(|item| take_out(item, relation?, stand_in));
            let Some(Relation::Table(relation, table)) = taken else {
                unsupported!("a write to a view, a subquery or the outer side of a join")
            };
            let rows = Rows::matching(filter.as_ref(), relation);
            let mut joined = Joined { from, filter, others, is_read: false };
            let mut write = Write {
                relation,
                single_row: rows.is_single(&table),
                table,
                operation: Operation::Delete,
                filter: Some(exists(joined.select(integer(1)))),
                returning: binder.returning(clauses.returning)?,
            };
            write.operation = operation(binder, &write, &rows, &mut joined)?;
            if write.returning.iter_mut().any(|(_, item)| joined.is_used_by(item)) {
                binder.keep_native("RETURNING of another table's columns");
            }
            if joined.is_read {
                binder.demand_one_match(clauses, &name)?;
            }
            binder.count_copied(write.exprs())?;
            Ok(write)
        })
    }

    fn demand_one_match(&mut self, clauses: &Clauses, own: &str) -> Result<()> {
        let source = self.source;
        let end = source.until(0, &["returning"]);
        let filter = source.until(0, &["where"]).min(end)..end;
        let tables = match source.dialect {
            Dialect::Postgres => {
                let is_clause =
                    |at: &usize| source.is(*at, "from") && !source.is(at - 1, "distinct");
                let from = source.level(0).find(is_clause).unwrap_or(filter.start);
                self.rewrite.render(from + 1..filter.start)
            }
            Dialect::Mysql => {
                let by_name = source.mentions("using") || source.mentions("natural");
                forbid(&[(by_name, "an UPDATE that takes values from a join by USING")])?;
                let (own, set) = (self.tokens_of(clauses, own)?, source.until(0, &["set"]));
                let (before, after) =
                    (self.rewrite.render(1..own.start), self.rewrite.render(own.end..set));
                format!("{before} (SELECT 1) AS hrdb_one {after}")
            }
        };
        let guard = format!("(SELECT 1 FROM {tables} {}) = 1", self.rewrite.render(filter.clone()));
        if filter.is_empty() {
            self.rewrite.insert(end, &format!("WHERE {guard}"));
        } else {
            self.rewrite.insert(filter.start + 1, "(");
            self.rewrite.insert(end, &format!(") AND {guard}"));
        }
        Ok(())
    }

    /// Where the table that goes by this name is brought in.
    fn tokens_of(&self, clauses: &Clauses, own: &str) -> Result<Range<usize>> {
        let factors = clauses.tables.iter().flat_map(|item| {
            [&item.relation].into_iter().chain(item.joins.iter().map(|join| &join.relation))
        });
        for factor in factors {
            if let TableFactor::Table { name, alias, .. } = factor
                && let [ast::ObjectNamePart::Identifier(table)] = &name.0[..]
                && let last = alias.as_ref().map_or(table, |alias| &alias.name)
                && last.value == own
            {
                return Ok(parse::position(table.span)?..parse::position(last.span)? + 1);
            }
        }
        unsupported!("a write to a table in parentheses")
    }
}

/// Puts a table of one row in the place of `wanted`, unless an outer join could make that NULL.
fn take_out(relation: &mut Relation, wanted: RelationId, stand_in: RelationId) -> Option<Relation> {
    match relation {
        Relation::Table(id, _) if *id == wanted => {
            let row = Query::select(vec![integer(1)], Vec::new(), None);
            Some(std::mem::replace(relation, Relation::Derived(stand_in, Box::new(row))))
        }
        Relation::Join { kind, left, right, .. } => {
            let sides = [(left, Join::Left), (right, Join::Right)].into_iter();
            let mut kept = sides.filter(|(_, own)| [Join::Inner, *own].contains(kind));
            kept.find_map(|(side, _)| take_out(side, wanted, stand_in))
        }
        _ => None,
    }
}
