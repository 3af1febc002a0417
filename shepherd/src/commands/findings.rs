//! `hrdb findings`. If no shepherd is running, they are read from `data_dir`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::explain::shown;
use super::{Verdict, load, printable, say, verify};
use crate::admin::{self, Action};
use crate::config::Config;
use crate::findings::store::Store;
use crate::findings::{Finding, Testimony, html};

const OPENING_CHARACTERS: usize = 72;
const MAX_SHOWN_CHARACTERS: usize = 4000;

#[derive(clap::Args)]
pub struct Findings {
    /// Show this one in full
    id: Option<String>,
    /// It is known: from now on it is counted, and fails no hunt
    #[arg(long, requires = "id", group = "action")]
    mute: bool,
    /// Take a muting back
    #[arg(long, requires = "id", group = "action")]
    unmute: bool,
    /// Take it off the record
    #[arg(long, requires = "id", group = "action")]
    forget: bool,
    /// Reduce it, from the data as it is now
    #[arg(long, requires = "id", group = "action")]
    reduce: bool,
    /// Print only its reduced script
    #[arg(long, requires = "id", conflicts_with_all = ["json", "redact"])]
    script: bool,
    #[command(flatten)]
    output: Output,
}

/// How findings are shown.
#[derive(clap::Args)]
pub(super) struct Output {
    /// Leave out all values
    #[arg(long)]
    pub(super) redact: bool,
    /// Also write a report that a browser can show
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Report in JSON
    #[arg(long)]
    pub(super) json: bool,
}

#[derive(Serialize)]
struct List<'f> {
    /// All are muted.
    ok: bool,
    findings: &'f [Finding],
}

impl Output {
    pub(super) fn prepare<'f>(
        &self,
        config: &Config,
        findings: impl Iterator<Item = &'f mut Finding>,
    ) -> Result<()> {
        let mut all = Vec::new();
        for finding in findings {
            if self.redact {
                finding.redact(config.dialect);
            }
            all.push(finding.clone());
        }
        let Some(path) = &self.html else { return Ok(()) };
        std::fs::write(path, html::page(&all))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

pub fn findings(path: Option<&Path>, request: &Findings) -> Result<Verdict> {
    let (config, output) = (load(path)?, &request.output);
    let actions = [
        (request.mute, Action::Mute),
        (request.unmute, Action::Unmute),
        (request.forget, Action::Forget),
        (request.reduce, Action::Reduce),
    ];
    let action = actions.into_iter().find(|(is_asked, _)| *is_asked).map(|(_, action)| action);
    let mut all = match (&request.id, action) {
        (Some(id), Some(action)) => vec![admin::act_on_finding(&config, id, action)?],
        _ => admin::fetch_findings(&config)?.map_or_else(|| on_disk(&config), Ok)?,
    };
    all.retain(|finding| request.id.as_ref().is_none_or(|id| finding.id == *id));
    if let Some(id) = &request.id {
        ensure!(!all.is_empty(), "there is no finding {}: hrdb findings lists them", printable(id));
    }
    output.prepare(&config, all.iter_mut())?;
    let ok = all.iter().all(|finding| finding.muted);
    say(match (request.id.is_some(), action) {
        (false, _) if output.json => serde_json::to_string_pretty(&List { ok, findings: &all })?,
        (false, _) => list(&all),
        _ if output.json => serde_json::to_string_pretty(&all[0])?,
        _ if request.script => script(&all[0])?,
        (_, Some(Action::Mute)) => format!("{} is muted.", all[0].id),
        (_, Some(Action::Unmute)) => format!("{} is not muted.", all[0].id),
        (_, Some(Action::Forget)) => format!("{} is forgotten.", all[0].id),
        _ => describe(&all[0]),
    });
    Ok(Verdict::well_if(ok || action.is_some() || request.script))
}

fn on_disk(config: &Config) -> Result<Vec<Finding>> {
    ensure!(
        config.data_dir.is_dir(),
        "there is no {}: has the shepherd ever run?",
        config.data_dir.display()
    );
    Ok(Store::open(config)?.list())
}

fn script(finding: &Finding) -> Result<String> {
    let advice = || format!("try hrdb findings {} --reduce", finding.id);
    let reason =
        || format!("it has no script: {}", finding.not_reduced.clone().unwrap_or_else(advice));
    Ok(finding.reduction.as_ref().with_context(reason)?.script.trim_end().into())
}

fn list(findings: &[Finding]) -> String {
    if findings.is_empty() {
        return "No findings.".into();
    }
    let who = |finding: &Finding| finding.differed.join(",");
    let width = findings.iter().map(|it| who(it).len()).fold("who".len(), usize::max);
    let row = |[id, who, what, seen, state, sql]: [&str; 6]| {
        printable(&format!("{id:8}  {who:width$}  {what:6}  {seen:>6}  {state:7}  {sql}"))
    };
    let rows = findings.iter().map(|it| {
        let state =
            if it.muted { "muted" } else { it.reduction.as_ref().map_or("", |_| "reduced") };
        row([
            &it.id,
            &who(it),
            it.what_differed(),
            &it.count.to_string(),
            state,
            &it.opening(OPENING_CHARACTERS),
        ])
    });
    Vec::from_iter([row(["id", "who", "what", "seen", "", "statement"])].into_iter().chain(rows))
        .join("\n")
}

fn indented(text: &str, indent: usize) -> String {
    format!("{:indent$}{}", "", shown(text.trim_end(), indent, MAX_SHOWN_CHARACTERS))
}

/// The statement, and what each replica made of it.
pub(super) fn summary(finding: &Finding) -> Vec<String> {
    let mut lines = vec![
        format!("{}: {}. {}", finding.id, finding.headline(), finding.cause()),
        indented(&finding.sql, 2),
    ];
    lines.extend(
        (!finding.parameters.is_empty())
            .then(|| indented(&format!("with {}", finding.parameters.join(", ")), 4)),
    );
    for replica in &finding.replicas {
        lines.push(printable(&format!(
            "  {} ({}): {}",
            replica.name,
            replica.version,
            replica.outcome()
        )));
        lines.extend(rows(finding, replica).iter().map(|line| format!("    {}", printable(line))));
    }
    lines.extend(verify::lines(&finding.differences).iter().map(|line| format!("  {line}")));
    lines
}

fn rows(finding: &Finding, replica: &Testimony) -> Vec<String> {
    let line = |row: &crate::findings::Row| {
        Vec::from_iter(row.iter().map(|it| it.as_deref().unwrap_or("NULL"))).join(" | ")
    };
    let heading = replica
        .rows
        .first()
        .map(|_| format!("{} ({}):", finding.caption(), finding.columns.join(" | ")));
    heading
        .into_iter()
        .chain(replica.rows.iter().map(|row| format!("  {}", line(row))))
        .chain(replica.omission())
        .collect()
}

pub(super) fn reduction(finding: &Finding) -> Vec<String> {
    match (&finding.reduction, &finding.not_reduced) {
        (Some(reduction), _) => {
            let mut lines = vec![
                format!(
                    "  Reduced to {} statements. {}",
                    reduction.statements,
                    reduction.verdict()
                ),
                indented(&reduction.script, 4),
            ];
            if !reduction.fatal_sql.is_empty() {
                lines.push("  A replica was lost on this form of it, which may crash it:".into());
                lines.extend(reduction.fatal_sql.iter().map(|sql| indented(&format!("{sql};"), 4)));
            }
            lines
        }
        (None, reason) => {
            reason.iter().map(|reason| indented(&format!("Not reduced: {reason}."), 2)).collect()
        }
    }
}

fn describe(finding: &Finding) -> String {
    let mut lines = summary(finding);
    for replica in &finding.replicas {
        lines.push(format!("  {} was given:", replica.name));
        for sent in &replica.runs {
            lines.push(indented(&sent.sql, 4));
            lines.extend(
                (!sent.values.is_empty())
                    .then(|| indented(&format!("with {}", sent.values.join(", ")), 6)),
            );
        }
        lines.extend(replica.plan.first().map(|_| "    Its plan:".into()));
        lines.extend(replica.plan.iter().map(|line| indented(line, 6)));
    }
    lines.extend(reduction(finding));
    lines.push(format!("  {}", finding.history()));
    lines.join("\n")
}
