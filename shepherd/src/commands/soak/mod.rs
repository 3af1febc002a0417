//! `hrdb soak`: faults on real servers, under clients whose history is then checked.
//!
//! The [`rig`] is the private servers and a shepherd in a process of its own. The [`nemesis`]
//! carries out the [`schedule`] on it, while the [`workload`] writes a [`history`]. At the end, the
//! [`audit`] reads back what there is, and gives both to the [`checker`].
//!
//! The seed picks the faults and the transactions. It cannot pick how they interleave.

mod audit;
mod checker;
mod connection;
mod daemon;
mod history;
mod nemesis;
mod relay;
mod report;
mod rig;
mod schedule;
mod schema;
mod script;
mod witness;
mod workload;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use fastrand::Rng;
use hrdb_translators::{Dialect, Engine};

use self::nemesis::Nemesis;
use self::report::Report;
use self::rig::Rig;
use self::witness::Witness;
use self::workload::Workload;
use super::serve::stop_signal;
use super::{Verdict, say};

/// The longest wait for anything that the shepherd owes. It is far above every default timeout
/// that a fault involves, so that a busy machine is not taken for a bug.
const PATIENCE: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(20);
const MAX_REPLICAS: usize = 9;
const HISTORY_FILE: &str = "history.jsonl";

#[derive(clap::Args)]
pub struct Soak {
    /// How long to inject faults. Every kind is injected once, even if that takes longer
    #[arg(long, default_value_t = 60, value_parser = value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// Picks the faults and the transactions [default: a random one]
    #[arg(long)]
    seed: Option<u64>,
    /// What the clients speak
    #[arg(long, default_value = "postgres", value_parser = ["postgres", "mysql"])]
    dialect: String,
    /// What the shepherd is to give, and the history is held to
    #[arg(long, default_value = "serializable", value_parser = ["serializable", "snapshot"])]
    isolation: String,
    /// The engine of each replica: 3, 5, 7 or 9 of them
    #[arg(long, value_delimiter = ',', default_value = "postgres,mariadb,sqlite")]
    #[arg(value_name = "ENGINES", value_parser = engine_parser())]
    replicas: Vec<Engine>,
    /// Concurrent clients
    #[arg(long, default_value_t = 6, value_parser = value_parser!(u32).range(1..=100))]
    clients: u32,
    /// Report in JSON
    #[arg(long)]
    json: bool,
}

fn engine_parser() -> impl TypedValueParser<Value = Engine> {
    PossibleValuesParser::new(["postgres", "mariadb", "sqlite"]).map(|name| match &*name {
        "postgres" => Engine::Postgres,
        "mariadb" => Engine::Mariadb,
        _ => Engine::Sqlite,
    })
}

/// The shepherd has broken a promise, and the run cannot go on. Any other error is the soak's own.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Broken(String);

pub async fn soak(options: Soak) -> Result<Verdict> {
    let count = options.replicas.len();
    ensure!(
        count % 2 == 1 && (3..=MAX_REPLICAS).contains(&count),
        "--replicas takes an odd number of engines, from 3 to {MAX_REPLICAS}, and was given {count}"
    );
    let stop = stop_signal()?;
    let directory = tempfile::Builder::new().prefix("hrdb-soak-").tempdir()?;
    let mut report = tokio::select! {
        // Ctrl-C also reaches the programs that set a server up, whose failure is then no news.
        biased;
        () = stop => Err(anyhow!("interrupted before the history was checked")),
        report = run(&options, directory.path()) => report,
    }?;
    if !report.findings.is_empty() {
        report.kept = Some(directory.keep());
    }
    say(if options.json { serde_json::to_string_pretty(&report)? } else { report.to_string() });
    Ok(Verdict::well_if(report.findings.is_empty()))
}

async fn run(options: &Soak, directory: &Path) -> Result<Report> {
    let seed = options.seed.unwrap_or_else(|| fastrand::u32(..).into());
    let mut random = Rng::with_seed(seed);
    let dialect = if options.dialect == "mysql" { Dialect::Mysql } else { Dialect::Postgres };
    let witness = Arc::new(Witness::new(dialect));
    let mut report = Report::new(seed, options);
    let mut rig = Rig::start(options, directory, witness.clone()).await?;
    rig.daemon.note(format_args!("seed {seed}"));
    rig.daemon.start().await.map_err(|error| anyhow!("{error:#}"))?;
    schema::create(&witness).await?;

    let history = directory.join(HISTORY_FILE);
    let trial = async {
        let workload = Workload::start(&witness, options.clients, &history, &mut random)?;
        let duration = Duration::from_secs(options.seconds);
        Nemesis::new(&mut rig, &witness, &mut report).run(duration, random.fork()).await?;
        let switches = workload.finish().await?;
        audit::run(&mut rig, &witness, &history, switches, &mut report).await
    };
    if let Err(error) = trial.await {
        witness.find(error.downcast::<Broken>()?);
    }
    witness.testify(&mut report);
    Ok(report)
}
