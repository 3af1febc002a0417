//! The planner as a session uses it, with no replicas behind it: every statement succeeds.

use std::hint::black_box;
use std::sync::Arc;

use hrdb_translators::Target::{BareSqlite, Db2, Mariadb, Native, Postgres, Sqlite};
use hrdb_translators::{
    Argument, Catalog, Context, CopyIn, Counters, Dealer, Dialect, Environment, Execution, Hand,
    Moment, Planner, Result, Source, Target, Task,
};

use crate::seeds;

/// Replicas of the client's vendor, of every vendor, and of every other vendor.
pub const CLUSTERS: [&[Target]; 3] = [
    &[Native],
    &[Native, Postgres, Mariadb, Sqlite, BareSqlite, Db2],
    &[Postgres, Mariadb, Sqlite, Db2],
];

/// Every catalog has these, after the tables of its script.
const SCHEMA: &str = "
    CREATE TABLE t (id int PRIMARY KEY, n int, d decimal(8,2), s varchar(20) UNIQUE, day date);
    CREATE TABLE u (id int PRIMARY KEY, n bigint CHECK (n > 0), t int REFERENCES t (id));
    CREATE VIEW v AS SELECT t.id, s, u.n FROM t JOIN u ON u.t = t.id;
    CREATE VIEW w AS SELECT s, sum(n) AS total FROM v GROUP BY s;";

/// Some time in 2025.
const NOW_MICROS: i64 = 800_000_000_000_000;

pub struct Database {
    pub dialect: Dialect,
    pub planner: Planner,
    pub catalog: Arc<Catalog>,
    pub environment: Environment,
    /// What the replicas would have been given.
    pub tasks: Vec<Task>,
    targets: Vec<Target>,
    hand: Hand,
}

impl Database {
    pub fn new(dialect: Dialect, cluster: &[Target], catalog: Arc<Catalog>) -> Self {
        // A replica of the client's vendor is given its text, never a translation.
        let own = if dialect == Dialect::Postgres { Postgres } else { Mariadb };
        let targets = Vec::from_iter(cluster.iter().copied().filter(|target| *target != own));
        Self {
            dialect,
            planner: Planner::new(dialect, targets.clone(), Counters::default()),
            catalog,
            environment: Environment::default(),
            tasks: Vec::new(),
            targets,
            hand: Hand::default(),
        }
    }

    /// With whatever a script creates.
    pub fn of_script(dialect: Dialect, cluster: &[Target], script: &str) -> Self {
        let mut database = Self::new(dialect, cluster, Arc::default());
        let lines = seeds::statements(script).chain(seeds::statements(SCHEMA));
        for line in lines.filter(|line| line.trim_start().starts_with("CREATE")) {
            for source in Source::split(line, dialect).unwrap_or_default() {
                drop(database.run(&source, &[], &[]));
            }
        }
        database
    }

    /// The arguments are used again if it has more parameters.
    pub fn run(&mut self, source: &Source, declared: &[u32], given: &[Argument]) -> Result<()> {
        let plan = self.planner.plan(source, declared, self.context())?;
        drop((plan.describe(self.moment()), plan.pinned(), plan.fields()));
        black_box((source.is_checked_late(), source.skipped_rows(), source.compares_literals()));
        if let Some(stages) = plan.stages(source) {
            self.run(&stages.query(), stages.declared, given)?;
            let cells = given.iter().map(|argument| argument.value.as_deref()).cycle();
            let row = cells.chain(std::iter::repeat(None)).take(stages.width()).collect();
            let insert = stages.insert(&mut std::iter::once(row))?;
            return insert.map_or(Ok(()), |insert| self.run(&insert, stages.declared, given));
        }
        let arguments = Vec::from_iter(given.iter().cycle().take(plan.parameters()).cloned());
        let moment = self.moment();
        self.hand.start_statement();
        let dealer = &mut Dealer { counters: &self.planner.counters, hand: &mut self.hand };
        let mut execution = plan.execution(source, &arguments, &[], moment, dealer)?;
        if let (Some(loan), Some(call)) = (&execution.loan, &mut execution.task.call) {
            loan.lend(call, &self.catalog, dealer, str::to_owned);
        }
        self.submit(execution);
        Ok(())
    }

    pub fn load(&mut self, copy: &CopyIn, pieces: &[&[u8]]) -> Result<()> {
        let mut loader = self.planner.loader(copy, self.context(), self.moment())?;
        let mut pieces = pieces.iter();
        loop {
            let done = pieces.next().map(|piece| loader.feed(piece)).transpose()?.is_none();
            let dealer = &mut Dealer { counters: &self.planner.counters, hand: &mut self.hand };
            let (execution, records) = loader.chunk(done, dealer)?;
            self.submit(execution);
            if done && records == 0 {
                return Ok(());
            }
        }
    }

    fn submit(&mut self, execution: Execution) {
        for target in self.targets.iter().filter(|target| execution.obstacle(**target).is_none()) {
            drop(execution.sent_to(*target, self.dialect));
        }
        drop(execution.footprint_in_words(&self.catalog));
        self.catalog = execution.next_catalog.unwrap_or_else(|| self.catalog.clone());
        self.tasks.push(execution.task);
    }

    fn context(&self) -> Context<'_> {
        Context { catalog: &self.catalog, environment: &self.environment }
    }

    fn moment(&self) -> Moment {
        let zone = self.environment.zone.clone();
        Moment { transaction: NOW_MICROS, statement: NOW_MICROS, zone, seed: [7; 16] }
    }
}
