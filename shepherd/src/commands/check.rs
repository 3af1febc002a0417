//! `hrdb check`. It changes nothing, and can run beside a shepherd.

use std::path::Path;

use anyhow::Result;
use hrdb_drivers::{Address, Failure};
use hrdb_translators::{Dialect, Engine};
use serde::Serialize;

use super::{Verdict, load, say};
use crate::cluster::admission;
use crate::config::{Config, Replica};

#[derive(Serialize)]
struct Report {
    ok: bool,
    warnings: Vec<String>,
    replicas: Vec<Finding>,
}

#[derive(Serialize)]
struct Finding {
    name: String,
    address: String,
    /// Whether its URL asks for TLS, which is always verified.
    tls: bool,
    version: Option<String>,
    problems: Vec<String>,
}

pub async fn check(path: Option<&Path>, json: bool) -> Result<Verdict> {
    let config = load(path)?;
    let (mut replicas, mut locale) = (Vec::new(), None);
    for replica in &config.replicas {
        let (version, problems) = match examine(&config, replica, &mut locale).await {
            Ok(found) => found,
            Err(failure) => (None, vec![format!("it cannot be reached: {failure}")]),
        };
        replicas.push(Finding {
            name: replica.name.clone(),
            address: replica.address.to_string(),
            tls: replica.address.has_tls(),
            version,
            problems,
        });
    }
    let report = Report {
        ok: replicas.iter().all(|replica| replica.problems.is_empty()),
        warnings: warnings(&config),
        replicas,
    };
    say(if json { serde_json::to_string_pretty(&report)? } else { text(&report) });
    Ok(Verdict::well_if(report.ok))
}

/// Its version, and what is wrong with it.
async fn examine(
    config: &Config,
    replica: &Replica,
    locale: &mut Option<(String, String)>,
) -> Result<(Option<String>, Vec<String>), Failure> {
    if let Address::Sqlite(path) = &replica.address
        && !path.exists()
    {
        let directory =
            path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let is_creatable = directory.is_dir() || directory == config.data_dir;
        return Ok((
            None,
            Vec::from_iter(
                (!is_creatable)
                    .then(|| format!("there is no directory {}: create it", directory.display())),
            ),
        ));
    }
    let mut ledger =
        admission::connect(config, &replica.address, &config.driver_settings()).await?;
    let (survey, marks) = admission::inspect(config, &mut ledger).await?;
    let problems = admission::problems(config, &survey, marks.as_ref(), locale);
    Ok((Some(survey.version), problems))
}

fn warnings(config: &Config) -> Vec<String> {
    let warnings = [
        (config.replicas.len() == 1, "one replica cannot be outvoted"),
        (
            config.dialect == Dialect::Postgres
                && config.replicas_where(Engine::has_transactional_ddl).len() < config.quorum(),
            "DDL inside a transaction will be refused: that takes f+1 replicas that are not MariaDB",
        ),
        (
            !config.listen.ip().is_loopback()
                && !config.tls.as_ref().is_some_and(|tls| tls.required),
            "clients can connect without TLS: require it in [tls], or keep listen on a trusted network",
        ),
    ];
    warnings
        .into_iter()
        .filter(|(applies, _)| *applies)
        .map(|(_, warning)| warning.into())
        .collect()
}

fn text(report: &Report) -> String {
    let mut lines = Vec::new();
    for Finding { name, address, tls, version, problems } in &report.replicas {
        let version = version.as_ref().map(|version| format!(" ({version})")).unwrap_or_default();
        let tls = if *tls { " over TLS" } else { "" };
        lines.push(format!(
            "{} {name}: {address}{tls}{version}",
            if problems.is_empty() { "ok  " } else { "FAIL" }
        ));
        lines.extend(
            problems
                .iter()
                .map(|problem| format!("     {}", problem.replace(char::is_control, " "))),
        );
    }
    lines.extend(report.warnings.iter().map(|warning| format!("note {warning}")));
    lines.join("\n")
}
