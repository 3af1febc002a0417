//! Writes to a table that refers to itself. InnoDB checks foreign keys row by row, and the other
//! engines after the statement.

use super::My;
use crate::bind::compose::{all, any, exists, holds, integer};
use crate::catalog::Action;
use crate::syntax::mysql::quote_name;
use crate::tree::{
    Body, Comparison, Expr, Node, Operation, Query, Relation, Statement, Steps, Write,
};

impl My<'_, '_> {
    pub(super) fn row_by_row(&mut self, write: Write) -> Statement {
        let table = write.table.clone();
        let own = Vec::from_iter(table.foreign_keys().filter(|(_, key)| key.table == table.id));
        let is_alike = match &write.operation {
            _ if own.is_empty() || self.0.staging.is_some() => true,
            Operation::Update(assignments) => {
                let is_referred =
                    |column: &usize| own.iter().any(|(_, it)| it.columns.contains(column));
                write.single_row || !assignments.iter().any(|(column, _)| is_referred(column))
            }
            Operation::Insert(Query { body: Body::Values(rows), .. }) if !write.single_row => {
                let insert = |row: &Vec<Expr>| {
                    let source = Query::new(Vec::new(), Body::Values(vec![row.clone()]));
                    write.step(Operation::Insert(source), None)
                };
                let writes = rows.iter().map(insert).collect();
                return Statement::Steps(Steps { writes, ..Steps::default() });
            }
            Operation::Delete if own.iter().all(|(_, it)| it.on_delete == Action::Forbid) => {
                match self.deleted_too_early(&write) {
                    Some(violation) => {
                        let (violation, writes) = (Some(violation), vec![write]);
                        return Statement::Steps(Steps { violation, writes, ..Steps::default() });
                    }
                    None => false,
                }
            }
            // A cascade fails beyond a depth of 15.
            Operation::Delete => {
                write.single_row && own.iter().all(|(_, it)| it.on_delete == Action::SetNull)
            }
            Operation::Insert(_) | Operation::Load => write.single_row,
        };
        if !is_alike {
            self.0.keep_native("this write to a table that refers to itself");
        }
        Statement::Write(write)
    }

    /// Has MariaDB delete in the order of the key. Returns the rows that are then still referred to
    /// when their turn comes.
    fn deleted_too_early(&mut self, write: &Write) -> Option<Query> {
        let (source, table) = (self.0.source, &write.table);
        let [key] = table.primary_key()?.columns[..] else { return None };
        let end = source.until(0, &["order", "limit", "using", "returning"]);
        let is_plain =
            source.reads(0, "delete from") && (end == source.len() || source.is(end, "returning"));
        if !is_plain || table.column(key).ty.is_text() {
            return None;
        }
        self.0.rewrite.insert(end, &format!("ORDER BY {}", quote_name(&table.column(key).name)));
        let child = self.0.new_relation();
        let of_child = |index: usize| Expr::new(table.column(index).ty, Node::Column(child, index));
        let own = table.foreign_keys().filter(|(_, reference)| reference.table == table.id);
        let refers = any(own.map(|(constraint, reference)| {
            let pairs = constraint.columns.iter().zip(&reference.columns);
            all(pairs.map(|(ours, theirs)| {
                holds(of_child(*ours), Comparison::Eq, write.column(*theirs))
            }))
        }));
        let remains = all([refers, holds(of_child(key), Comparison::Ge, write.column(key))]);
        let children = vec![Relation::Table(child, table.clone())];
        let is_referred = exists(Query::select(vec![integer(1)], children, Some(remains)));
        Some(write.select(integer(1), all(write.filter.clone().into_iter().chain([is_referred]))))
    }
}
