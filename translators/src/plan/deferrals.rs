//! Foreign keys that are INITIALLY DEFERRED, on engines that have no such thing.
//!
//! There the key does not exist. A transaction notes which rows it may have made orphans, and when
//! PostgreSQL would check those, the other engines look for them. Its writes hold the locks for that.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Execution;
use crate::catalog::ObjectId;
use crate::syntax::{Source, quote_name};
use crate::tree::{Expr, Func, Orphans, Statement};
use crate::{Catalog, Dialect, Result, Type, writers};

/// With more conditions than this, all rows of the table are checked.
const MAX_CONDITIONS: usize = 128;

/// Conditions that the rows in question meet one of. `None` if any row is in question.
pub(crate) type Suspects = Option<Vec<Expr>>;

/// SET CONSTRAINTS.
#[derive(Clone, Debug)]
pub(crate) struct Timing {
    /// `None` for all.
    pub(crate) keys: Option<Vec<ObjectId>>,
    pub(crate) is_immediate: bool,
}

/// What a transaction has yet to check.
#[derive(Clone, Debug, Default)]
pub struct Deferrals {
    unchecked: BTreeMap<ObjectId, Suspects>,
    all_are_immediate: bool,
    exceptions: BTreeMap<ObjectId, bool>,
}

impl Deferrals {
    /// What remains once this has run, if that is anything else. Adds to it the checks that are due.
    pub fn after(&self, execution: &mut Execution, catalog: &Catalog) -> Result<Option<Self>> {
        if execution.unchecked.is_empty() && execution.timing.is_none() {
            return Ok(None);
        }
        let mut next = self.clone();
        match execution.timing.take() {
            Some(Timing { keys: Some(keys), is_immediate }) => {
                next.exceptions.extend(keys.into_iter().map(|key| (key, is_immediate)))
            }
            Some(Timing { keys: None, is_immediate }) => {
                (next.all_are_immediate, next.exceptions) = (is_immediate, BTreeMap::new())
            }
            None => {}
        }
        for (key, new) in execution.unchecked.drain(..) {
            let known = next.unchecked.remove(&key).unwrap_or(Some(Vec::new()));
            let both = known.zip(new).map(|(known, new)| [known, new].concat());
            next.unchecked.insert(key, both.filter(|both| both.len() <= MAX_CONDITIONS));
        }
        let mut due = Vec::new();
        for (table, key) in catalog.constraints() {
            if *next.exceptions.get(&key.id).unwrap_or(&next.all_are_immediate)
                && let Some(suspects) = next.unchecked.remove(&key.id)
            {
                let among = suspects.map(|each| Expr::call(Type::Bool, Func::Or, each));
                due.push(Orphans { table: table.clone(), key: key.clone(), among });
            }
        }
        let (checks, task) = (Statement::Orphans(due), &mut execution.task);
        for (target, script) in &mut task.scripts {
            let steps = writers::write(*target, &checks, catalog, &mut Vec::new())?;
            *script = Arc::from([&script[..], &steps].concat());
        }
        Ok(Some(next))
    }

    /// The statements that check what is outstanding, and leave the timing as it is.
    pub fn settlement(&self, catalog: &Catalog) -> Result<Vec<Source>> {
        let keys = catalog.constraints().filter(|(_, key)| self.unchecked.contains_key(&key.id));
        let names = Vec::from_iter(keys.map(|(_, key)| quote_name(&key.name))).join(", ");
        let timings = ["IMMEDIATE", "DEFERRED"].into_iter().filter(|_| !names.is_empty());
        let statements = timings.map(|timing| format!("SET CONSTRAINTS {names} {timing}"));
        statements.map(|sql| Source::whole(&sql, Dialect::Postgres)).collect()
    }

    pub fn is_settled(&self) -> bool {
        self.unchecked.is_empty()
    }
}
