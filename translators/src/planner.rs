//! From a statement to a [`Plan`], by way of a cache keyed by the statement's shape.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hrdb_protocol::{Footprint, Mode};
use parking_lot::Mutex;

use crate::bind::Binder;
use crate::catalog::Counter;
use crate::native::Classified;
use crate::plan::Plan;
use crate::syntax::{Rewrite, Source, mysql};
use crate::{
    Access, Catalog, Counters, Dialect, Execution, Moment, Result, SqlError, Target, Type, Zone,
    fail,
};

/// The cache is emptied when its statements' texts add up to this.
const MAX_CACHED_BYTES: usize = 512 << 10;
const MAX_PARAMETERS: usize = u16::MAX as usize;

/// What a statement's meaning depends on, beyond the catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Locale {
    pub(crate) utc: bool,
    /// Only A to Z have a case.
    pub(crate) ascii_case: bool,
    pub(crate) mysql: MysqlModes,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct MysqlModes {
    /// An UPDATE's count includes the rows that it left as they were.
    pub counts_matches: bool,
    /// Some variable, such as `sql_mode`, gives statements a meaning that the binder does not know.
    pub unusual: bool,
}

/// What a statement is planned against.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub catalog: &'a Arc<Catalog>,
    pub zone: &'a Zone,
    pub mysql: MysqlModes,
}

#[derive(PartialEq, Eq, Hash)]
struct Key {
    shape: String,
    declared: Vec<u32>,
    catalog: u64,
    zone: String,
    locale: Locale,
}

#[derive(Default)]
struct Cache {
    plans: HashMap<Key, Arc<Plan>>,
    bytes: usize,
}

pub struct Planner {
    /// Each once.
    pub(crate) targets: Vec<Target>,
    pub counters: Counters,
    ascii_case: AtomicBool,
    cache: Mutex<Cache>,
}

impl Planner {
    pub fn new(
        dialect: Dialect,
        all: impl IntoIterator<Item = Target>,
        counters: Counters,
    ) -> Self {
        let mut targets = Vec::new();
        all.into_iter()
            .for_each(|target| targets.extend((!targets.contains(&target)).then_some(target)));
        let ascii_case =
            AtomicBool::new(dialect == Dialect::Postgres && !targets.contains(&Target::Native));
        Self { targets, counters, ascii_case, cache: Mutex::default() }
    }

    /// Says whether the PostgreSQL replicas' `LC_CTYPE` is C. Until then it is assumed not to be.
    pub fn set_ascii_case(&self, ascii_case: bool) {
        self.ascii_case.store(ascii_case, Ordering::Relaxed);
    }

    pub(crate) fn locale(&self, context: Context) -> Locale {
        Locale {
            utc: context.zone.is_utc(),
            ascii_case: self.ascii_case.load(Ordering::Relaxed),
            mysql: context.mysql,
        }
    }

    /// `declared` has the OIDs that the client gave for the first parameters, or zeros.
    pub fn plan(&self, source: &Source, declared: &[u32], context: Context) -> Result<Arc<Plan>> {
        let key = Key {
            shape: source.shape(),
            declared: declared.into(),
            catalog: context.catalog.stamp(),
            zone: context.zone.name().into(),
            locale: self.locale(context),
        };
        let cached = self.cache.lock().plans.get(&key).cloned();
        if let Some(plan) = cached.filter(|plan| plan.suits(source)) {
            return Ok(plan);
        }
        let plan = Arc::new(self.build(source, declared, context)?);
        let bytes = source.slice(0..source.len()).len();
        if bytes < MAX_CACHED_BYTES / 32 && !plan.changes_schema() {
            let mut cache = self.cache.lock();
            if cache.bytes > MAX_CACHED_BYTES {
                *cache = Cache::default();
            }
            cache.bytes += bytes;
            cache.plans.insert(key, plan.clone());
        }
        Ok(plan)
    }

    fn build(&self, source: &Source, declared: &[u32], context: Context) -> Result<Plan> {
        let mut oids = declared.to_vec();
        if source.parameter_count() > MAX_PARAMETERS {
            fail!(LIMIT_EXCEEDED, "a statement may have at most {MAX_PARAMETERS} parameters");
        }
        oids.resize(oids.len().max(source.parameter_count()), 0);

        let screen = source.dialect.screen();
        let mut rewrite = Rewrite::new(source);
        if screen.admit(&mut rewrite, context.catalog)? && self.targets.contains(&Target::Native) {
            let reason = SqlError::unsupported("a query about the server");
            return Ok(Plan::native(&rewrite, oids, Access::Catalog, reason, None, context));
        }

        let types: Vec<Type> = oids.iter().map(|oid| Type::from_oid(*oid)).collect();
        let mut binder = Binder::new(source, context.catalog, self.locale(context), &types);
        binder.rewrite = rewrite.clone();
        let reason = match binder.bind() {
            Ok(statement) => return Plan::bound(self, binder, statement, oids, context),
            Err(error) if error.is_final() => return Err(error),
            Err(error) => error,
        };
        Ok(match screen.classify(&mut rewrite, context.catalog) {
            Ok(Classified { access, next_catalog, keys }) => {
                let mut plan = Plan::native(&rewrite, oids, access, reason, next_catalog, context);
                plan.keys = keys;
                plan
            }
            Err(refusal) if reason.is_unsupported() => {
                return Err(refusal.detail(format!(
                    "The shepherd cannot rewrite a statement that has {}.",
                    reason.message
                )));
            }
            // If the binder is right that it has a mistake, that is the better thing to report.
            Err(refusal) => {
                Plan::native(&rewrite, oids, Access::Read, reason, None, context).refusing(refusal)
            }
        })
    }

    /// Reads the highest key in a counter's column, having locked the whole database.
    pub fn highest_key(
        &self,
        counter: &Counter,
        context: Context,
        moment: Moment,
    ) -> Result<Execution> {
        let sql = format!(
            "SELECT COALESCE(MAX({}), 0) FROM {}",
            mysql::quote_name(&counter.column),
            mysql::quote_name(&counter.table)
        );
        let source = Source::whole(&sql, Dialect::Mysql)?;
        let reason =
            SqlError::unsupported("AUTO_INCREMENT keys that come from a query or an UPDATE");
        let plan =
            Plan::native(&Rewrite::new(&source), Vec::new(), Access::Read, reason, None, context);
        let mut execution = plan.execution(&source, &[], &[], moment, &self.counters)?;
        execution.footprint = Footprint::database(Mode::Write);
        Ok(execution)
    }
}
