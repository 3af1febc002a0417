//! `hrdb conform`: the suite that every driver has to pass, run on one replica with no shepherd.
//!
//! It needs an empty database, and leaves it empty. The statements are in PostgreSQL's dialect,
//! and reach the replica as a shepherd's would.

mod faults;
mod trial;
mod values;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use self::trial::Trial;
use super::{Verdict, load, say};
use crate::cluster::admission;

#[derive(Serialize)]
struct Finding {
    case: &'static str,
    problem: Option<String>,
}

pub async fn conform(path: Option<&Path>, name: &str, json: bool) -> Result<Verdict> {
    let config = load(path)?;
    let replica = config.replicas.iter().find(|replica| replica.name == name);
    let address = &replica.with_context(|| format!("there is no replica {name:?}"))?.address;
    let mut trial = Trial::new(&config, address).await.context("it cannot be reached")?;
    let (survey, _) = admission::inspect(&config, &mut trial.ledger).await?;
    ensure!(
        survey.tables.is_empty() && !survey.has_ledger,
        "replica {name:?} has tables, or a shepherd has used it: this needs an empty database"
    );
    ensure!(survey.problems.is_empty(), "{}", survey.problems.join("; "));
    trial.ledger.create("hrdb conform").await.context("it cannot create the log table")?;

    let mut findings = Vec::new();
    macro_rules! case {
        ($name:literal, $run:path) => {
            let problem = $run(&mut trial).await.err().map(|error| format!("{error:#}"));
            findings.push(Finding { case: $name, problem });
            trial.clear().await.with_context(|| {
                format!("{}\nits tables could not be dropped", text(&survey.version, &findings))
            })?;
        };
    }
    case!("types", values::types);
    case!("text", values::text);
    case!("NULLs", values::nulls);
    case!("long values", values::long_values);
    case!("many rows", values::many_rows);
    case!("errors", faults::errors);
    case!("rollback", faults::rollback);
    case!("log table", faults::log_table);
    case!("locks", faults::locks);
    case!("cancel", faults::cancel);
    case!("lost connection", faults::lost_connection);
    trial.ledger.remove().await.context("it cannot drop the log table")?;

    say(if json {
        serde_json::to_string_pretty(&findings)?
    } else {
        text(&survey.version, &findings)
    });
    Ok(Verdict::well_if(findings.iter().all(|finding| finding.problem.is_none())))
}

fn text(version: &str, findings: &[Finding]) -> String {
    let line = |Finding { case, problem }: &Finding| match problem {
        None => format!("\nok   {case}"),
        Some(problem) => format!("\nFAIL {case}: {}", problem.replace(char::is_control, " ")),
    };
    version.to_owned() + &String::from_iter(findings.iter().map(line))
}
