//! From a statement to a [`Plan`], by way of a cache keyed by the statement's shape.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use hrdb_protocol::{Footprint, Mode, Policy};
use parking_lot::Mutex;

use crate::bind::Binder;
use crate::counters::Terms;
use crate::native::postgres::{identity, opaque_write};
use crate::native::{Classified, notes};
use crate::plan::Plan;
use crate::syntax::{Rewrite, Source};
use crate::{
    Access, Catalog, Context, Counters, Dealer, Dialect, Execution, Hand, Loan, Locale, Moment,
    Result, SqlError, Target, Type, code, fail,
};

/// The cache is emptied when its statements' texts add up to this.
const MAX_CACHED_BYTES: usize = 512 << 10;
const MAX_PARAMETERS: usize = u16::MAX as usize;

#[derive(PartialEq, Eq, Hash)]
struct Key {
    shape: String,
    declared: Vec<u32>,
    context: (u64, String),
    locale: Locale,
    identity: BTreeMap<&'static str, String>,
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
    /// Engines' bugs are wanted, so translations leave out what only keeps clear of them.
    pub(crate) is_hunting: bool,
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
        Self { targets, counters, is_hunting: false, ascii_case, cache: Mutex::default() }
    }

    #[must_use]
    pub fn under(self, policy: Policy) -> Self {
        Self { is_hunting: policy == Policy::Hunt, ..self }
    }

    /// Says whether the PostgreSQL replicas' `LC_CTYPE` is C. Until then it is assumed not to be.
    pub fn set_ascii_case(&self, ascii_case: bool) {
        self.ascii_case.store(ascii_case, Ordering::Relaxed);
    }

    pub(crate) fn locale(&self, context: Context) -> Locale {
        Locale {
            utc: context.environment.zone.is_utc(),
            ascii_case: self.ascii_case.load(Ordering::Relaxed),
            counts_matches: context.environment.counts_matches,
            unusual: context.environment.unusual,
            joined_bytes: context.environment.joined_bytes,
            finds_public: context.finds_public(),
            translates: self.translates(),
        }
    }

    /// Whether some replica is not given the client's own text.
    pub fn translates(&self) -> bool {
        self.targets != [Target::Native]
    }

    /// A definition outlives its connection, and replicas of the client's vendor are told these.
    fn identity(&self, source: &Source, context: Context) -> BTreeMap<&'static str, String> {
        match self.targets.contains(&Target::Native) || source.is_ddl() {
            true => BTreeMap::new(),
            false => identity(source, context.environment),
        }
    }

    /// `declared` has the OIDs that the client gave for the first parameters, or zeros.
    pub fn plan(&self, source: &Source, declared: &[u32], context: Context) -> Result<Arc<Plan>> {
        let key = Key {
            shape: source.shape(),
            declared: declared.into(),
            context: context.fingerprint(),
            locale: self.locale(context),
            identity: self.identity(source, context),
        };
        let cached = self.cache.lock().plans.get(&key).cloned();
        if let Some(plan) = cached.filter(|plan| plan.suits(source)) {
            return Ok(plan);
        }
        let plan = self.build(source, declared, context)?;
        // Other vendors take no routine, and only views that are bound anew wherever they are read.
        let plan =
            Arc::new(if self.translates() { plan } else { plan.with_review(source, context)? });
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
        let inquiry = screen.admit(&mut rewrite, context.catalog)?;
        let is_inquiry = inquiry.is_some();
        if let Some(inquiry) = inquiry
            && self.targets.contains(&Target::Native)
        {
            let reason = SqlError::unsupported("a query about the server");
            return Ok(Plan::native(&rewrite, oids, inquiry, reason, context));
        }

        let types: Vec<Type> = oids.iter().map(|oid| Type::from_oid(*oid)).collect();
        let mut binder = Binder::new(source, context.catalog, self.locale(context), &types);
        (binder.rewrite, binder.identity) = (rewrite.clone(), self.identity(source, context));
        let reason = match binder.bind() {
            Ok(_)
                if (binder.native.is_some() || !self.translates())
                    && screen.needs_classifying(source, context) =>
            {
                binder
                    .native
                    .unwrap_or_else(|| SqlError::unsupported("an outcome that order decides"))
            }
            Ok(statement) => {
                if let Some(next) = &mut binder.next_catalog {
                    notes::follow(source, context.catalog, next, None);
                }
                return Plan::bound(self, binder, statement, oids, context);
            }
            Err(error) if error.is_final() => return Err(error),
            Err(error)
                if is_inquiry
                    && (error.is_unsupported() || error.code == code::UNDEFINED_TABLE) =>
            {
                return Err(SqlError::refused(
                    "this query about the server or its catalogs",
                    "only a replica of the client's vendor can answer it, and there is none",
                ));
            }
            Err(error) => error,
        };
        Ok(match screen.classify(&mut rewrite, context) {
            Ok(classified) => Plan::native(&rewrite, oids, classified, reason, context),
            Err(refusal) if reason.is_unsupported() => {
                return Err(refusal.detail(format!(
                    "The shepherd cannot rewrite a statement that has {}.",
                    reason.message
                )));
            }
            // If the binder is right that it has a mistake, that is the better thing to report.
            Err(refusal) => {
                Plan::native(&rewrite, oids, Access::Read.into(), reason, context).refusing(refusal)
            }
        })
    }

    /// A statement of the shepherd's own, for replicas of the client's vendor.
    fn own(
        &self,
        sql: &str,
        dialect: Dialect,
        classified: Classified,
        context: Context,
        moment: Moment,
    ) -> Result<Execution> {
        let (source, reason) = (
            Source::whole(sql, dialect)?,
            SqlError::unsupported("values that the shepherd cannot count"),
        );
        let dealer = &mut Dealer { counters: &self.counters, hand: &mut Hand::default() };
        Plan::native(&Rewrite::new(&source), Vec::new(), classified, reason, context).execution(
            &source,
            &[],
            &[],
            moment,
            dealer,
        )
    }

    /// Takes the whole database, and changes nothing but perhaps the catalog.
    pub fn placeholder(
        &self,
        dialect: Dialect,
        next_catalog: Option<Catalog>,
        context: Context,
    ) -> Result<Execution> {
        let access = if next_catalog.is_some() { Access::Write } else { Access::Read };
        let execution = self.own(
            "SELECT 1",
            dialect,
            Classified { next_catalog, ..access.into() },
            context,
            Moment::default(),
        )?;
        Ok(Execution { footprint: Footprint::database(Mode::Write), ..execution })
    }

    /// Reads back the counters that have been lent.
    pub fn survey(&self, loan: &Loan, context: Context) -> Result<Execution> {
        self.own(
            &loan.survey(context.catalog),
            loan.dialect,
            Access::Read.into(),
            context,
            Moment::default(),
        )
    }

    /// Takes over PostgreSQL's sequences, which are given as a survey gives them.
    pub fn adopt_sequences(&self, found: &[String], catalog: &Catalog) -> Result<Option<Catalog>> {
        let loan = Loan::new(Dialect::Postgres, Terms::Redefine { restarts: false });
        let dealer = Dealer { counters: &self.counters, hand: &mut Hand::default() };
        loan.take_back(found.iter().map(String::as_bytes), catalog, dealer)
    }

    /// A loan whose survey has to come before any write.
    pub fn overdue_survey(&self, catalog: &Catalog) -> Option<Loan> {
        let own = catalog
            .counters
            .values()
            .find(|counter| counter.is_late && self.counters.position(counter.id).is_none())?;
        Some(Loan { own: Some(own.clone()), ..Loan::new(Dialect::Mysql, Terms::Draw) })
    }

    /// Checks the deferred constraints. Only a transaction that `has_database` can have set off
    /// triggers; any other has locked what is checked.
    pub fn check_deferred(
        &self,
        has_database: bool,
        context: Context,
        moment: Moment,
    ) -> Result<Execution> {
        const SQL: &str = "SET CONSTRAINTS ALL IMMEDIATE";
        let opaque = opaque_write(&Source::whole(SQL, Dialect::Postgres)?, context.catalog);
        let mut execution = self.own(SQL, Dialect::Postgres, opaque, context, moment)?;
        if !has_database {
            (execution.footprint, execution.loan) = (Footprint::default(), None);
        }
        Ok(execution)
    }
}
