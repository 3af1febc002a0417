//! Planning against a catalog that holds nothing of the application's.

use std::sync::Arc;

use crate::{
    Access, Catalog, Context, Counters, Dealer, Dialect, Environment, Execution, Hand, Moment,
    Planner, Result, Source, SqlError, Target,
};

/// Only a sandbox's tables may have such names. Like the bookkeeping, nothing else sees them.
pub const SCRATCH_PREFIX: &str = "hrdb_scratch_";

#[derive(Clone)]
pub struct Sandbox {
    planner: Arc<Planner>,
    dialect: Dialect,
    catalog: Arc<Catalog>,
    environment: Environment,
    moment: Moment,
}

impl Planner {
    /// Its statements mean what they would have to this planner, in this environment.
    pub fn sandbox(&self, dialect: Dialect, environment: Environment, moment: Moment) -> Sandbox {
        let mut catalog = Catalog::default();
        catalog.is_scratch = true;
        let catalog = Arc::new(catalog);
        let bare = self.targets.contains(&Target::Sqlite).then_some(Target::BareSqlite);
        let mut planner =
            Self::new(dialect, self.targets.iter().copied().chain(bare), Counters::default());
        let locale = self.locale(Context { catalog: &catalog, environment: &environment });
        planner.is_hunting = self.is_hunting;
        planner.set_ascii_case(locale.ascii_case);
        Sandbox { planner: Arc::new(planner), dialect, catalog, environment, moment }
    }
}

impl Sandbox {
    /// DDL takes effect on its catalog.
    pub fn plan(&mut self, sql: &str) -> Result<Execution> {
        let source = Source::whole(sql, self.dialect)?;
        let context = Context { catalog: &self.catalog, environment: &self.environment };
        let plan = self.planner.plan(&source, &[], context)?;
        plan.mistake().cloned().map_or(Ok(()), Err)?;
        if plan.stages(&source).is_some() {
            return Err(SqlError::unsupported("a statement that runs in stages"));
        }
        let dealer = &mut Dealer { counters: &self.planner.counters, hand: &mut Hand::default() };
        let mut execution = plan.execution(&source, &[], &[], self.moment.clone(), dealer)?;
        // Only binding shows that every table that it writes is a scratch table.
        if plan.description().is_none() && plan.access() != Access::Read {
            return Err(SqlError::unsupported("a write that is not understood"));
        }
        if let Some(call) = &mut execution.task.call {
            call.counts_matches = self.environment.counts_matches;
        }
        if let Some(next) = &execution.next_catalog {
            self.catalog = next.clone();
        }
        Ok(execution)
    }
}
