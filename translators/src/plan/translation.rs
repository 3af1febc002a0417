//! A statement as the other vendors are given it.

use std::sync::Arc;

use super::Execution;
use crate::syntax::Source;
use crate::tree::{Expr, Operation, Statement, Write};
use crate::writers::{self, mariadb};
use crate::{Catalog, Description, Field, Planner, Result, Script, Target, Type, Value};

#[derive(Debug)]
pub(super) struct Translation {
    /// For each target in use, but the native one.
    scripts: Vec<(Target, Result<Script>)>,
    columns: Arc<[Type]>,
    pub(super) description: Arc<Description>,
    pub(super) tag: Tag,
}

/// A command tag, less its count of rows.
#[derive(Clone, Copy, Debug)]
pub enum Tag {
    Counted(&'static str),
    Plain(&'static str),
}

impl Translation {
    pub(super) fn new(
        planner: &Planner,
        statement: &Statement,
        catalog: &Catalog,
        slots: &mut Vec<Expr>,
        oids: &[u32],
        source: &Source,
    ) -> Self {
        let foreign = planner.targets.iter().filter(|target| **target != Target::Native);
        let columns = statement.columns();
        let fields = columns
            .as_ref()
            .map(|columns| columns.iter().map(|(name, ty)| Field::new(name, *ty)).collect());
        let mut write = |target: Target| match target {
            Target::Mariadb if planner.is_hunting => {
                writers::write(target, &mariadb::with_bare_integers(statement), catalog, slots)
            }
            _ => writers::write(target, statement, catalog, slots),
        };
        Self {
            scripts: foreign.map(|target| (*target, write(*target))).collect(),
            columns: columns.iter().flatten().map(|(_, ty)| *ty).collect(),
            description: Arc::new(Description { parameters: oids.into(), fields }),
            tag: Tag::of(statement, source),
        }
    }

    pub(super) fn is_needed(&self) -> bool {
        !self.scripts.is_empty()
    }

    pub(super) fn supply(&self, execution: &mut Execution, slots: Vec<Value>) {
        for (target, script) in &self.scripts {
            let fits = |script: Script| {
                if *target == Target::Mariadb {
                    mariadb::check_size(&script, &slots).map(|()| script)
                } else if *target == Target::Db2 {
                    writers::db2::check_values(&script, &slots).map(|()| script)
                } else {
                    Ok(script)
                }
            };
            match script.clone().and_then(fits) {
                Ok(script) => execution.task.scripts.push((*target, script)),
                Err(reason) => execution.obstacles.push((*target, reason)),
            }
        }
        if self.is_needed() {
            execution.task.slots = slots;
            execution.task.output.columns = self.columns.clone();
        }
    }
}

impl Tag {
    fn of(statement: &Statement, source: &Source) -> Self {
        match statement {
            Statement::Query(_) => Self::Counted("SELECT"),
            Statement::Write(write) => Self::counting(write),
            Statement::Steps(steps) => steps.writes.last().map_or(Self::Plain(""), Self::counting),
            Statement::Truncate(_) => Self::Plain("TRUNCATE TABLE"),
            Statement::Schema(_) | Statement::Orphans(_) => {
                let tags = [
                    "CREATE TABLE",
                    "ALTER TABLE",
                    "DROP TABLE",
                    "DROP INDEX",
                    "CREATE SEQUENCE",
                    "ALTER SEQUENCE",
                    "DROP SEQUENCE",
                    "ALTER INDEX",
                    "DROP VIEW",
                    "COMMENT",
                    "SET CONSTRAINTS",
                ];
                let is_view = source.is_any(source.until(0, &["view", "index"]), &["view"]);
                let other = if is_view { "CREATE VIEW" } else { "CREATE INDEX" };
                Self::Plain(tags.into_iter().find(|tag| source.reads(0, tag)).unwrap_or(other))
            }
        }
    }

    fn counting(write: &Write) -> Self {
        Self::Counted(match write.operation {
            Operation::Insert(_) => "INSERT 0",
            Operation::Update(_) => "UPDATE",
            Operation::Delete => "DELETE",
            Operation::Load => "COPY",
        })
    }

    pub fn with(self, rows: u64) -> String {
        match self {
            Self::Counted(verb) => format!("{verb} {rows}"),
            Self::Plain(tag) => tag.into(),
        }
    }
}
