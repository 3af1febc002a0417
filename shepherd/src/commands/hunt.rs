//! `hrdb hunt`. The shepherd does the hunting: this sends the order, and shows the report.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::findings::{self, Output};
use super::serve::stop_signal;
use super::{Verdict, load, printable, progress, say};
use crate::config::Config;
use crate::hunt::generator::{self, Generator};
use crate::hunt::{Departure, Met, Order, Progress, Quarry, Report};
use crate::{admin, script};

const DEFAULT_SECONDS: u64 = 60;

#[derive(clap::Args)]
pub struct Hunt {
    /// Run this script; - is the standard input
    #[arg(
        long,
        value_name = "FILE",
        required_unless_present = "generate",
        conflicts_with = "generate"
    )]
    file: Option<PathBuf>,
    /// Run generated SQL, in tables of its own
    #[arg(long)]
    generate: bool,
    /// The same seed gives the same statements. Without it, one is drawn
    #[arg(long, conflicts_with = "file")]
    seed: Option<u64>,
    /// Stop generating after this long. The default is 60, unless --queries is given
    #[arg(long, conflicts_with = "file")]
    seconds: Option<u64>,
    /// Stop generating after so many queries
    #[arg(long, conflicts_with = "file")]
    queries: Option<u64>,
    /// Print the generated statements, one to a line, instead of running them
    #[arg(long, requires = "queries", conflicts_with_all = ["file", "json", "html"])]
    print: bool,
    /// Do not reduce what is found
    #[arg(long)]
    no_reduce: bool,
    #[command(flatten)]
    output: Output,
}

pub async fn hunt(path: Option<&Path>, request: Hunt) -> Result<Verdict> {
    let config = load(path)?;
    let (seed, queries) =
        (request.seed.unwrap_or_else(|| fastrand::u32(..).into()), request.queries);
    if request.print {
        print(&config, seed, queries);
        return Ok(Verdict::Well);
    }
    let quarry = match &request.file {
        Some(file) => {
            let text = script::read(file)?;
            ensure!(
                text.len() <= admin::MAX_SCRIPT_BYTES,
                "a script may have at most {} bytes",
                admin::MAX_SCRIPT_BYTES
            );
            ensure!(
                !script::split(&text, config.dialect)?.is_empty(),
                "there is no statement in {}",
                file.display()
            );
            Quarry::Script(BASE64_STANDARD.encode(text))
        }
        None => Quarry::Generated {
            seed,
            queries,
            seconds: request.seconds.or(queries.is_none().then_some(DEFAULT_SECONDS)),
        },
    };
    let mut report = send(&config, Order { quarry, reduce: !request.no_reduce }).await?;
    request.output.prepare(&config, report.findings.iter_mut().map(|met| &mut met.finding))?;
    report.failed.iter_mut().filter(|_| request.output.redact).for_each(|it| it.message.clear());
    say(if request.output.json {
        serde_json::to_string_pretty(&report)?
    } else {
        describe(&report)
    });
    match report.stopped {
        Some(cause) if report.ok => bail!("the hunt did not finish: {cause}"),
        None if report.ok && !report.departures.is_empty() => {
            bail!("a replica left service, so not every statement was compared")
        }
        _ => Ok(Verdict::well_if(report.ok)),
    }
}

/// A signal calls the hunt off, and it still reports.
async fn send(config: &Config, order: Order) -> Result<Report> {
    let (signal, own) = (stop_signal()?, config.clone());
    let mut hunt = tokio::task::spawn_blocking(move || {
        let look = || admin::fetch_hunt(&own).ok().flatten().map(|now| line(&now));
        progress::during(look, || admin::hunt(&own, &order))
    });
    tokio::select! {
        report = &mut hunt => return report?,
        () = signal => tokio::task::block_in_place(|| admin::call_off_hunt(config))?,
    }
    tokio::select! {
        report = hunt => report?,
        () = stop_signal()? => bail!("interrupted: the shepherd cleans up by itself"),
    }
}

fn print(config: &Config, seed: u64, queries: Option<u64>) {
    let mut out = std::io::BufWriter::new(std::io::stdout());
    let mut write = |sql: &str| writeln!(out, "{sql};");
    let mut steps = Generator::new(config.dialect, seed, queries);
    // A reader that has gone away ends it.
    let written = steps.try_for_each(|step| step.statements().into_iter().try_for_each(&mut write));
    drop(written.and_then(|()| generator::clean_up().try_for_each(|sql| write(&sql))));
}

fn line(Progress { statements, findings, seconds, reducing }: &Progress) -> String {
    let reducing = reducing.as_ref().map(|id| format!(", reducing {id}")).unwrap_or_default();
    format!("hunt: {seconds:.0} s, statements: {statements}, findings: {findings}{reducing}")
}

fn listed(lines: &[usize]) -> String {
    Vec::from_iter(lines.iter().map(usize::to_string)).join(", ")
}

fn describe(report: &Report) -> String {
    let mut lines = Vec::new();
    for Met { lines: places, new, finding } in &report.findings {
        let places = listed(places);
        if finding.muted {
            lines.push(format!("Line {places}: {}, which is muted.\n", finding.id));
            continue;
        }
        lines.push(format!("Line {places}, {}:", if *new { "new" } else { "seen before" }));
        lines.extend(
            [findings::summary(finding), findings::reduction(finding), vec![String::new()]]
                .concat(),
        );
    }
    // Generated statements are meant to break a rule now and then.
    let failed = report.failed.iter().filter(|_| report.seed.is_none());
    lines.extend(
        failed.map(|it| {
            printable(&format!("Line {} gave error {}: {}", it.line, it.code, it.message))
        }),
    );
    lines.extend(report.departures.iter().map(|Departure { replica, lines }| {
        format!(
            "Replica {replica:?} left service at line {}, which may have crashed it.",
            listed(lines)
        )
    }));
    let Report { statements, errors, refused, seconds, queries, .. } = report;
    lines.extend(
        report.stopped.iter().map(|cause| format!("It ended early: {}.", printable(cause))),
    );
    lines.extend(report.seed.map(|seed| {
        format!("Seed {seed}: {queries} queries, {:.0} a second.", report.queries_per_second())
    }));
    let muted = report.findings.iter().filter(|met| met.finding.muted).count();
    let found = report.findings.len() - muted;
    lines.push(format!(
        "Statements: {statements} in {seconds:.1} s, with errors: {errors}, refused and so not compared: {refused}. Findings: {found}, and muted: {muted}."
    ));
    lines.join("\n")
}
