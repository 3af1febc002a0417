//! The command line.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser, Subcommand, ValueEnum, value_parser};
use clap_complete::Shell;
use hrdb::commands::{self, Verdict};
use hrdb::repair::Mode;
use tokio::runtime::Runtime;
use tracing_subscriber::EnvFilter;

/// Trees are walked by recursion, to a depth that the planner bounds.
const STACK_BYTES: usize = 16 << 20;
const MAX_THREADS: i64 = 256;

/// Replicates a database across vendors, and outvotes the replica that is wrong.
///
/// Exit status: 0 all is well, 1 something was found, 2 could not run.
#[derive(Parser)]
#[command(name = "hrdb", version)]
struct Arguments {
    /// The configuration. Without it, serve keeps three SQLite replicas in ./hrdb-data, and other
    /// commands use that or else /etc/hrdb/hrdb.toml
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// How to write the log on standard error. HRDB_LOG sets its level, as in HRDB_LOG=debug
    #[arg(
        long,
        global = true,
        env = "HRDB_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    log_format: LogFormat,
    #[command(subcommand)]
    command: Command,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Command {
    /// Run the shepherd. SIGHUP reloads users, limits and certificates, and SIGTERM drains it
    Serve {
        /// Where to listen for clients, instead of the configured address
        #[arg(long, value_name = "ADDRESS")]
        listen: Option<SocketAddr>,
        /// Where to listen for commands, instead of the configured address
        #[arg(long, value_name = "ADDRESS")]
        admin_listen: Option<SocketAddr>,
        /// How many threads serve clients and replicas, instead of one for every two cores
        #[arg(long, env = "HRDB_THREADS", value_name = "COUNT", value_parser = value_parser!(u16).range(1..=MAX_THREADS))]
        threads: Option<u16>,
    },
    /// Check the configuration and each replica, without serving
    Check {
        /// Report in JSON
        #[arg(long)]
        json: bool,
    },
    /// Test one replica's driver and engine. It needs an empty database, and leaves it empty
    Conform {
        /// The replica's name in the configuration
        name: String,
        /// Report in JSON
        #[arg(long)]
        json: bool,
    },
    /// Show the view, the primary, and each replica's state
    Status {
        /// Report in JSON
        #[arg(long)]
        json: bool,
        /// Print only the status page's address, with the token in it
        #[arg(long, conflicts_with = "json")]
        link: bool,
    },
    /// Compare the schema and rows of all replicas, while clients go on
    Verify {
        /// Report in JSON
        #[arg(long)]
        json: bool,
    },
    /// Make a replica equal to the majority. What is overwritten is saved first
    Repair {
        /// The replica's name in the configuration
        name: String,
        /// Show what would be changed, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Empty it and build it anew, even if no difference is found
        #[arg(long, conflicts_with = "dry_run")]
        rebuild: bool,
        /// Report in JSON
        #[arg(long)]
        json: bool,
    },
    /// Adopt an existing database: copy it to the empty replicas. The shepherd must not be running
    Import {
        /// The replica that holds it
        #[arg(long, value_name = "NAME")]
        from: String,
        /// Only list what cannot be carried
        #[arg(long)]
        dry_run: bool,
        /// Report in JSON
        #[arg(long)]
        json: bool,
    },
    /// Make a healthy replica the primary. Open transactions go on
    Promote {
        /// The replica's name in the configuration
        name: String,
        /// Report in JSON
        #[arg(long)]
        json: bool,
    },
    /// Show what each replica would run, or why a statement is refused. Nothing is run
    Explain(commands::Explain),
    /// List the disagreements on record, or show one
    Findings(commands::Findings),
    /// Run a script or generated SQL on every replica, and reduce what they disagree on
    Hunt(commands::Hunt),
    /// Start private databases of three vendors, damage one, and watch it being outvoted and repaired
    Demo {
        /// Stop at the end, instead of staying up for psql
        #[arg(long)]
        exit: bool,
    },
    /// Kill, pause, disconnect and corrupt private databases under load, and check what clients saw
    Soak(commands::Soak),
    /// Write the manual pages and shell completions into a directory, for a package
    #[command(hide = true)]
    Manuals { directory: PathBuf },
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let log_format = arguments.log_format;
    start_logging(&arguments);
    match run(arguments) {
        Ok(Verdict::Well) => ExitCode::SUCCESS,
        Ok(Verdict::Found) => ExitCode::from(1),
        Err(error) => {
            match log_format {
                LogFormat::Text => eprintln!("hrdb: {error:#}"),
                LogFormat::Json => tracing::error!(cause = format!("{error:#}"), "could not run"),
            }
            ExitCode::from(2)
        }
    }
}

fn start_logging(Arguments { command, log_format, .. }: &Arguments) {
    let level = if matches!(command, Command::Serve { .. }) { "info" } else { "error" };
    // odbc-api would log drivers' messages as they are, with any password or data in them.
    let silence = "odbc_api=off".parse().expect("it is a directive");
    let filter = EnvFilter::try_from_env("HRDB_LOG").unwrap_or_else(|_| level.into());
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter.add_directive(silence))
        .with_writer(std::io::stderr)
        .with_target(false);
    match log_format {
        LogFormat::Text => logger.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => logger.json().flatten_event(true).init(),
    }
}

fn write_manuals(directory: &Path) -> anyhow::Result<Verdict> {
    clap_mangen::generate_to(Arguments::command(), directory)?;
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut Arguments::command(), "hrdb", directory)?;
    }
    Ok(Verdict::Well)
}

fn runtime(command: &Command) -> std::io::Result<Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if let Command::Serve { threads, .. } = command {
        // The log and embedded replicas have threads of their own, and a thread with little to do
        // spends much of its time on being woken.
        let half = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
        builder.worker_threads(threads.map_or(half, usize::from));
    }
    builder.enable_all().thread_stack_size(STACK_BYTES).build()
}

fn run(Arguments { config, command, .. }: Arguments) -> anyhow::Result<Verdict> {
    let runtime = runtime(&command)?;
    let verdict = runtime.block_on(async {
        match command {
            Command::Serve { listen, admin_listen, .. } => {
                commands::serve(config.as_deref(), listen, admin_listen).await
            }
            Command::Check { json } => commands::check(config.as_deref(), json).await,
            Command::Conform { name, json } => {
                commands::conform(config.as_deref(), &name, json).await
            }
            Command::Status { json, link } => commands::status(config.as_deref(), json, link),
            Command::Verify { json } => commands::verify(config.as_deref(), json),
            Command::Repair { name, dry_run, rebuild, json } => {
                let mode = match (dry_run, rebuild) {
                    (true, _) => Mode::DryRun,
                    (_, true) => Mode::Rebuild,
                    _ => Mode::AtOnce,
                };
                commands::repair(config.as_deref(), &name, mode, json)
            }
            Command::Import { from, dry_run, json } => {
                tokio::task::spawn_blocking(move || {
                    commands::import(config.as_deref(), &from, dry_run, json)
                })
                .await?
            }
            Command::Promote { name, json } => commands::promote(config.as_deref(), &name, json),
            Command::Explain(request) => {
                // The main thread's stack is not ours to size.
                tokio::task::spawn_blocking(move || commands::explain(config.as_deref(), &request))
                    .await?
            }
            Command::Findings(request) => commands::findings(config.as_deref(), &request),
            Command::Hunt(request) => commands::hunt(config.as_deref(), request).await,
            Command::Demo { .. } if config.is_some() => {
                anyhow::bail!("the demo makes its own configuration: leave out --config")
            }
            Command::Demo { exit } => commands::demo(exit).await,
            Command::Soak(_) if config.is_some() => {
                anyhow::bail!("the soak makes its own configuration: leave out --config")
            }
            Command::Soak(options) => commands::soak(options).await,
            Command::Manuals { directory } => write_manuals(&directory),
        }
    });
    // This closes the log, which must not happen while the process exits. A query on an embedded
    // replica may be running still, and is not worth waiting for.
    runtime.shutdown_timeout(Duration::from_secs(5));
    verdict
}
