//! From a statement to a [`Plan`], by way of a cache keyed by the statement's shape.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::bind::Binder;
use crate::native::{self, catalog_query};
use crate::plan::Plan;
use crate::syntax::{Rewrite, Source};
use crate::{Access, Catalog, Engine, Result, SqlError, Type, Zone, code, fail};

/// The cache is emptied when its statements' texts add up to this.
const MAX_CACHED_BYTES: usize = 512 << 10;
const MAX_PARAMETERS: usize = u16::MAX as usize;

/// What a statement's meaning depends on, beyond the catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Dialect {
    pub(crate) utc: bool,
    /// Only A to Z have a case.
    pub(crate) ascii_case: bool,
}

/// What a statement is planned against.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub catalog: &'a Arc<Catalog>,
    pub zone: &'a Zone,
}

#[derive(PartialEq, Eq, Hash)]
struct Key {
    shape: String,
    declared: Vec<u32>,
    catalog: u64,
    zone: String,
    dialect: Dialect,
}

#[derive(Default)]
struct Cache {
    plans: HashMap<Key, Arc<Plan>>,
    bytes: usize,
}

pub struct Planner {
    pub(crate) engines: Vec<Engine>,
    ascii_case: AtomicBool,
    cache: Mutex<Cache>,
}

impl Planner {
    pub fn new(engines: impl IntoIterator<Item = Engine>) -> Self {
        let engines: Vec<Engine> = engines.into_iter().collect();
        Self {
            ascii_case: AtomicBool::new(!engines.contains(&Engine::Postgres)),
            engines,
            cache: Mutex::default(),
        }
    }

    /// Says whether the PostgreSQL replicas' `LC_CTYPE` is C. Until then it is assumed not to be.
    pub fn set_ascii_case(&self, ascii_case: bool) {
        self.ascii_case.store(ascii_case, Ordering::Relaxed);
    }

    pub(crate) fn dialect(&self, zone: &Zone) -> Dialect {
        Dialect { utc: zone.is_utc(), ascii_case: self.ascii_case.load(Ordering::Relaxed) }
    }

    /// `declared` has the OIDs that the client gave for the first parameters, or zeros.
    pub fn plan(&self, source: &Source, declared: &[u32], context: Context) -> Result<Arc<Plan>> {
        let key = Key {
            shape: source.shape(),
            declared: declared.into(),
            catalog: context.catalog.stamp(),
            zone: context.zone.name().into(),
            dialect: self.dialect(context.zone),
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

        let is_catalog_query = catalog_query::is_one(source, context.catalog);
        native::screen(source, is_catalog_query)?;
        if !is_catalog_query {
            native::admit(source)?;
        }
        let mut rewrite = Rewrite::new(source);
        native::pin_clock(&mut rewrite);
        if is_catalog_query && self.engines.contains(&Engine::Postgres) {
            catalog_query::hide_bookkeeping(&mut rewrite);
            let reason = SqlError::unsupported("a query on PostgreSQL's catalog");
            return Ok(Plan::native(&rewrite, oids, Access::Catalog, reason, None, context));
        }
        // The whole database is locked for DDL anyway, and this could not run in a transaction.
        if let Some(at) = source.find("index concurrently") {
            rewrite.replace(at + 1..at + 2, "");
        }

        let types: Vec<Type> = oids.iter().map(|oid| Type::from_oid(*oid)).collect();
        let mut binder = Binder::new(source, context.catalog, self.dialect(context.zone), &types);
        binder.rewrite = rewrite.clone();
        let reason = match binder.bind() {
            Ok(statement) => return Plan::bound(self, binder, statement, oids, context),
            Err(error) if error.is_refusal() || error.code == code::LIMIT_EXCEEDED => {
                return Err(error);
            }
            Err(error) => error,
        };
        Ok(match native::classify(&mut rewrite, context.catalog) {
            Ok((access, next)) => Plan::native(&rewrite, oids, access, reason, next, context),
            Err(refusal) if reason.is_unsupported() => return Err(refusal),
            // If the binder is right that it has a mistake, that is the better thing to report.
            Err(refusal) => {
                Plan::native(&rewrite, oids, Access::Read, reason, None, context).refusing(refusal)
            }
        })
    }
}
