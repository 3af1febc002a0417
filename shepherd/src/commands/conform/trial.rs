//! Plans statements for one replica and runs them there, as a shepherd would.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use hrdb_drivers::{Address, Failure, Ledger, Ran, Settings, Work, cells};
use hrdb_protocol::Barrier;
use hrdb_translators::{
    Argument, Catalog, Command, Context, Counters, Dealer, Dialect, Environment, Execution, Format,
    Hand, Moment, Planner, Source, Target, Task, Value, db2,
};

use crate::cluster::admission::{self, within};
use crate::config::Config;

/// How long anything here may take.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);
/// How much of a statement or an answer a report quotes.
const QUOTED_CHARS: usize = 300;

pub(super) struct Trial<'a> {
    config: &'a Config,
    pub(super) address: &'a Address,
    pub(super) ledger: Ledger,
    planner: Planner,
    environment: Environment,
    catalog: Arc<Catalog>,
    /// Oldest first.
    tables: Vec<&'static str>,
    barriers: u64,
}

impl<'a> Trial<'a> {
    pub(super) async fn new(config: &'a Config, address: &'a Address) -> Result<Self> {
        let targets = [address.target(Dialect::Postgres), Target::Db2];
        Ok(Self {
            config,
            address,
            ledger: connect(config, address).await?,
            environment: Environment::default(),
            planner: Planner::new(Dialect::Postgres, targets, Counters::default()),
            catalog: Arc::default(),
            tables: Vec::new(),
            barriers: 0,
        })
    }

    /// Takes a new connection, and returns the old one.
    pub(super) async fn reconnect(&mut self) -> Result<Ledger> {
        Ok(std::mem::replace(&mut self.ledger, connect(self.config, self.address).await?))
    }

    pub(super) async fn create(&mut self, table: &'static str, columns: &str) -> Result<()> {
        self.define(&format!("CREATE TABLE {table} ({columns})")).await?;
        self.tables.push(table);
        Ok(())
    }

    /// Drops what a case has created, whatever state it has left the connection in.
    pub(super) async fn clear(&mut self) -> Result<()> {
        self.reconnect().await?;
        while let Some(table) = self.tables.pop() {
            self.define(&format!("DROP TABLE {table}")).await?;
        }
        Ok(())
    }

    async fn define(&mut self, sql: &str) -> Result<()> {
        let Execution { task, next_catalog, .. } = self.plan(sql, &[])?;
        let work = self.committing(Work { begin: true, ..work(task) });
        let ran = self.run(work).await.with_context(|| sql.to_owned())?;
        ensure!(!ran.has_failed(), "{sql} gave {}", shown(ran));
        self.catalog = next_catalog.context("it is not DDL")?;
        Ok(())
    }

    /// A batch of this one statement, in a transaction that is open already.
    pub(super) fn work(&self, sql: &str) -> Result<Work> {
        Ok(work(self.plan(sql, &[])?.task))
    }

    pub(super) fn committing(&mut self, work: Work) -> Work {
        self.barriers += 1;
        Work { commit: Some(Barrier(self.barriers - 1)), ..work }
    }

    pub(super) async fn run(&mut self, work: Work) -> Result<Ran, Failure> {
        within(PATIENCE, self.ledger.connection.run(work)).await
    }

    /// Runs it as a transaction. `expected` has its rows, with `|` between columns and `;` between
    /// rows; or else `COUNT` and the rows affected; or else `ERROR` and the code.
    pub(super) async fn expect(&mut self, sql: &str, expected: &str) -> Result<()> {
        self.expect_with(sql, &[], expected).await
    }

    pub(super) async fn expect_with(
        &mut self,
        sql: &str,
        arguments: &[Option<&str>],
        expected: &str,
    ) -> Result<()> {
        let task = self.plan(sql, arguments)?.task;
        self.check(sql, task, expected).await
    }

    pub(super) async fn copy(&mut self, table: &str, data: &str) -> Result<()> {
        let sql = format!("COPY {table} FROM STDIN");
        let Command::CopyIn(copy) = Command::of(&source(&sql)?)? else { bail!("{sql} is no COPY") };
        let mut loader = self.planner.loader(&copy, self.context(), Moment::default())?;
        loader.feed(data.as_bytes())?;
        let (execution, rows) = loader.chunk(
            true,
            &mut Dealer { counters: &self.planner.counters, hand: &mut Hand::default() },
        )?;
        let task = self.allowed(&sql, execution)?.task;
        self.check(&sql, task, &format!("COUNT {rows}")).await
    }

    async fn check(&mut self, sql: &str, task: Task, expected: &str) -> Result<()> {
        let work = self.committing(Work { begin: true, ..work(task) });
        let ran = self.run(work).await.with_context(|| quoted(sql))?;
        self.ledger.connection.rollback().await?;
        let given = shown(ran);
        ensure!(
            given == expected,
            "{} gave {:?}, not {:?}",
            quoted(sql),
            quoted(&given),
            quoted(expected)
        );
        Ok(())
    }

    fn context(&self) -> Context<'_> {
        Context { catalog: &self.catalog, environment: &self.environment }
    }

    fn plan(&self, sql: &str, arguments: &[Option<&str>]) -> Result<Execution> {
        let argument = |text: &Option<&str>| Argument {
            format: Format::Text,
            value: text.map(|text| text.to_owned().into()),
        };
        let (source, arguments) = (source(sql)?, Vec::from_iter(arguments.iter().map(argument)));
        let plan = self.planner.plan(&source, &[], self.context())?;
        let dealer = &mut Dealer { counters: &self.planner.counters, hand: &mut Hand::default() };
        self.allowed(sql, plan.execution(&source, &arguments, &[], Moment::default(), dealer)?)
    }

    /// Whichever engine is at hand, a statement must be one that Db2 could be given too, or the
    /// suite could come to fail there unnoticed. Only its longest values are spared.
    fn allowed(&self, sql: &str, execution: Execution) -> Result<Execution> {
        let is_long =
            |slot: &Value| matches!(slot, Value::Text(text) if text.len() > db2::MAX_TEXT_BYTES);
        let on_db2 =
            execution.obstacle(Target::Db2).filter(|_| !execution.task.slots.iter().any(is_long));
        match execution.obstacle(self.address.target(Dialect::Postgres)).or(on_db2) {
            Some(reason) => bail!("{} is refused: {reason}", quoted(sql)),
            None => Ok(execution),
        }
    }
}

async fn connect(config: &Config, address: &Address) -> Result<Ledger, Failure> {
    let settings = Settings { result_bytes: 64 << 20, ..Settings::default() };
    admission::connect(config, address, &settings).await
}

fn source(sql: &str) -> Result<Source> {
    Source::split(sql, Dialect::Postgres)?.pop().context("there is no statement")
}

fn work(task: Task) -> Work {
    Work { tasks: vec![Arc::new(task)], wants_answer: true, ..Work::default() }
}

/// In the form that [`Trial::expect`] takes.
pub(super) fn shown(ran: Ran) -> String {
    let cell = |cell: Option<&[u8]>| {
        cell.map_or("NULL".into(), |b| String::from_utf8_lossy(b).into_owned())
    };
    let row = |row: &[u8]| Vec::from_iter(cells(row).into_iter().map(cell)).join("|");
    match ran.answer.unwrap_or_else(|| Ok(Default::default())) {
        Ok(results) if results.bytes() == 0 => format!("COUNT {}", results.count),
        Ok(results) => Vec::from_iter(results.rows().map(row)).join(";"),
        Err(error) => format!("ERROR {}", error.code),
    }
}

fn quoted(text: &str) -> String {
    text.chars().take(QUOTED_CHARS).collect()
}
