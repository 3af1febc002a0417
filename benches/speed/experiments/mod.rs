//! The experiments: which set-ups meet, on what work.

mod crash;
mod scale;

use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use hrdb_translators::Dialect::{self, Mysql, Postgres};

use crate::figures::Figures;
use crate::fleet::Fleet;
use crate::measure::{Contestant, compare};
use crate::options::Options;
use crate::setup::Kind::{self, Alone, Five, Galera, Pgbouncer, Pgpool, Shepherd, Vendors};
use crate::setup::Variation;
use crate::tpcc::Pace;
use crate::work::{Data, Load, Work};
use crate::{pgbench, sysbench, table, tpcc};

pub const TPCB: &str = "TPC-B";
pub const SELECT: &str = "Select-only";
pub const SYSBENCH: &str = "sysbench read-write";
pub const TPCC_POSTGRES: &str = "TPC-C, PostgreSQL's dialect";
pub const TPCC_MYSQL: &str = "TPC-C, MySQL's dialect";
/// The comparisons that the targets and the plot are about.
pub const WORKS: [&str; 5] = [TPCB, SELECT, SYSBENCH, TPCC_POSTGRES, TPCC_MYSQL];

const CLIENTS: usize = 8;
const CLIENT_COUNTS: [usize; 4] = [1, 8, 64, 256];
const DEFAULT_CONNECTION_LIMIT: usize = 200;

/// They run in this order, which starts each set-up once.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Experiment {
    /// pgbench's TPC-B, with f = 2 among the set-ups
    Tpcb,
    /// pgbench's select-only
    Select,
    /// TPC-C in PostgreSQL's dialect
    TpccPostgres,
    /// TPC-B with 1, 8, 64 and 256 clients; 8 only if tpcb has not run
    Clients,
    /// The barrier scheduler against one transaction at a time, without and with a delay
    Scheduler,
    /// TPC-B and TPC-C with a delay before each server
    Delay,
    /// TPC-B through the crash and catch-up of a secondary, and of the primary
    Crash,
    /// The shepherd's CPU with ten times the log, connections, locks and rows
    Scale,
    /// sysbench's oltp_read_write
    Sysbench,
    /// TPC-C in MySQL's dialect
    TpccMysql,
}

pub struct Bench<'a> {
    pub options: &'a Options,
    pub fleet: Fleet<'a>,
    pub figures: Figures,
}

/// What every set-up of a comparison is given.
#[derive(Clone, Copy)]
struct Trial {
    dialect: Dialect,
    data: Data,
    load: Load,
    variation: Variation,
}

impl Experiment {
    pub fn run(self, bench: &mut Bench) -> Result<()> {
        let options = bench.options;
        let tpcb = Trial::pgbench(options, pgbench::TPCB);
        match self {
            Self::Tpcb => bench.contest(TPCB, tpcb, &[Shepherd, Vendors, Five, Pgpool, Pgbouncer]),
            Self::Select => {
                let trial = Trial::pgbench(options, pgbench::SELECT);
                bench.contest(SELECT, trial, &[Shepherd, Vendors, Pgpool, Pgbouncer])
            }
            Self::TpccPostgres => {
                let trial = Trial::tpcc(options, Postgres, Pace::Concurrent);
                bench.contest(TPCC_POSTGRES, trial, &[Shepherd, Vendors])
            }
            Self::Sysbench => {
                let rows = options.rows;
                let trial =
                    Trial::new(options, Mysql, Data::Sysbench { rows }, Work::Sysbench { rows });
                bench.contest(SYSBENCH, trial, &[Shepherd, Vendors, Galera])
            }
            Self::TpccMysql => {
                let trial = Trial::tpcc(options, Mysql, Pace::Concurrent);
                bench.contest(TPCC_MYSQL, trial, &[Shepherd, Vendors, Galera])
            }
            // The rest are about the shepherd on one vendor.
            _ if !options.wants(Shepherd) => Ok(()),
            Self::Clients => CLIENT_COUNTS.into_iter().try_for_each(|clients| {
                if clients == CLIENTS && bench.figures.comparison(TPCB).is_some() {
                    return Ok(());
                }
                let mut trial = tpcb;
                trial.load.clients = clients;
                // One run's connections may still be closing as the next run's open.
                trial.variation.connections =
                    (clients > DEFAULT_CONNECTION_LIMIT).then_some(2 * clients);
                bench.contest(&format!("{TPCB}, clients: {clients}"), trial, &[Shepherd])
            }),
            Self::Scheduler => {
                bench.schedulers("The barrier scheduler", |trial| trial)?;
                bench.schedulers("The barrier scheduler, with a delay", |trial| {
                    trial.delayed(options)
                })
            }
            Self::Delay => {
                let tpcc = Trial::tpcc(options, Postgres, Pace::Concurrent);
                bench.contest("TPC-B, with a delay", tpcb.delayed(options), &[Shepherd])?;
                bench.contest("TPC-C, with a delay", tpcc.delayed(options), &[Shepherd])
            }
            Self::Crash => crash::run(bench, tpcb),
            Self::Scale => scale::run(bench),
        }
    }
}

impl Bench<'_> {
    /// One server alone against those of the `rivals` that are wanted.
    fn contest(&mut self, name: &str, trial: Trial, rivals: &[Kind]) -> Result<()> {
        let Trial { dialect, data, load, variation } = trial;
        self.fleet.prepare(Alone, dialect, data, variation).context(Alone.label())?;
        let mut kinds = vec![Alone];
        for &kind in rivals.iter().filter(|kind| self.options.wants(**kind)) {
            match self.fleet.prepare(kind, dialect, data, variation) {
                Ok(_) => kinds.push(kind),
                Err(error) => self.figures.fail(&format!("{name}, {}", kind.label()), &error),
            }
        }
        let contestant = |kind: Kind| Contestant::new(kind.label(), &self.fleet[kind], load);
        let contestants = Vec::from_iter(kinds.into_iter().map(contestant));
        let comparison = compare(name, &contestants, self.options.rounds, &mut self.figures)?;
        table::print_comparison(&comparison, &trial.conditions());
        self.figures.comparisons.push(comparison);
        Ok(())
    }

    fn schedulers(&mut self, name: &str, vary: impl Fn(Trial) -> Trial) -> Result<()> {
        let [serial, trial] = [Pace::OneAtATime, Pace::Concurrent]
            .map(|pace| vary(Trial::tpcc(self.options, Postgres, pace)));
        let setup = &*self.fleet.prepare(Shepherd, trial.dialect, trial.data, trial.variation)?;
        let contestants = [
            Contestant::new("HRDB, one transaction at a time", setup, serial.load),
            Contestant::new("HRDB, concurrent", setup, trial.load),
        ];
        let comparison = compare(name, &contestants, self.options.rounds, &mut self.figures)?;
        table::print_comparison(&comparison, &trial.conditions());
        self.figures.comparisons.push(comparison);
        Ok(())
    }
}

impl Trial {
    fn new(options: &Options, dialect: Dialect, data: Data, work: Work) -> Self {
        let load = Load { work, clients: CLIENTS, seconds: options.seconds };
        Self { dialect, data, load, variation: Variation::default() }
    }

    fn pgbench(options: &Options, script: &'static str) -> Self {
        Self::new(options, Postgres, Data::Pgbench { scale: options.scale }, Work::Pgbench(script))
    }

    fn tpcc(options: &Options, dialect: Dialect, pace: Pace) -> Self {
        let warehouses = options.warehouses;
        Self::new(options, dialect, Data::Tpcc { warehouses }, Work::Tpcc { warehouses, pace })
    }

    fn delayed(mut self, options: &Options) -> Self {
        self.variation.delay = Some(Duration::from_micros(options.delay));
        self
    }

    fn conditions(self) -> String {
        let data = match self.data {
            Data::Pgbench { scale } => format!("pgbench at scale {scale}, simple protocol."),
            Data::Sysbench { rows } => {
                format!("{} tables of {rows} rows, uniform.", sysbench::TABLES)
            }
            Data::Tpcc { warehouses } => format!(
                "Warehouses: {warehouses}, with {} items and {} customers to a district. \
                 The twelve consistency conditions held after each run.",
                tpcc::ITEMS,
                tpcc::CUSTOMERS
            ),
        };
        let delay = self.variation.delay.map(|delay| {
            format!(
                " A relay adds {delay:?} to each round trip to a server; its CPU is the clients'."
            )
        });
        let logins = match self.load.login_seconds() {
            0 => "",
            _ => " So many logins are a large part of the CPU.",
        };
        format!("Clients: {}. {data}{}{logins}", self.load.clients, delay.unwrap_or_default())
    }
}
