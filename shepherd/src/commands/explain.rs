//! `hrdb explain`. It asks a running shepherd for its catalog, and for nothing else.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use hrdb_translators::{SqlError, code};
use serde::Serialize;

use super::{Verdict, load, say};
use crate::admin;
use crate::script::{self, Entry, Kind};
use crate::session::rehearsal::{Account, Part, Rehearsal, Understudy, understudy};

/// The report for people cuts longer texts short. JSON has them in full.
const MAX_SHOWN_CHARACTERS: usize = 2000;
const MAX_HEADLINE_CHARACTERS: usize = 300;
const MAX_SHOWN_CLAIMS: usize = 12;

#[derive(clap::Args)]
pub struct Explain {
    /// One statement, or several with semicolons between them
    #[arg(required_unless_present = "file", conflicts_with = "file")]
    sql: Option<String>,
    /// A script or a dump; - is the standard input
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Start from an empty catalog, even if the shepherd is running
    #[arg(long)]
    empty: bool,
    /// Leave out the statements that would run and be voted on
    #[arg(long)]
    problems: bool,
    /// Report in JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    ok: bool,
    /// What it started from: `shepherd` or `empty`.
    catalog: &'static str,
    counts: BTreeMap<Outcome, usize>,
    statements: Vec<Explained>,
}

#[derive(Serialize)]
struct Explained {
    line: usize,
    sql: String,
    outcome: Outcome,
    error: Option<Reason>,
    #[serde(flatten)]
    account: Account,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum Outcome {
    Runs,
    Unverified,
    Doubtful,
    Skipped,
    Refused,
    Fails,
}

#[derive(Serialize)]
struct Reason {
    code: String,
    message: String,
    /// The error's detail and hint.
    advice: Vec<String>,
}

pub fn explain(path: Option<&Path>, request: &Explain) -> Result<Verdict> {
    let config = load(path)?;
    let text = match &request.file {
        Some(file) => script::read(file)?,
        None => request.sql.clone().unwrap_or_default().into(),
    };
    let entries = script::split(&text, config.dialect)?;
    ensure!(!entries.is_empty(), "there is no statement to explain");
    let schema = match request.empty {
        true => None,
        false => admin::fetch_schema(&config)
            .context("cannot get the shepherd's catalog (--empty does without it)")?,
    };
    let catalog = if schema.is_some() { "shepherd" } else { "empty" };
    let rehearsal = Rehearsal::new(&config, schema.unwrap_or_default());
    let mut connection = understudy(rehearsal)?;

    let mut report = Report { ok: true, catalog, counts: BTreeMap::new(), statements: Vec::new() };
    for entry in entries {
        let explained = judge(&mut *connection, entry);
        report.ok &= explained.error.is_none();
        *report.counts.entry(explained.outcome).or_default() += 1;
        report
            .statements
            .extend((!request.problems || explained.outcome != Outcome::Runs).then_some(explained));
    }
    say(if request.json { serde_json::to_string_pretty(&report)? } else { report.text() });
    Ok(Verdict::well_if(report.ok))
}

fn judge(connection: &mut dyn Understudy, Entry { line, text, kind }: Entry) -> Explained {
    let (outcome, account, error) = match kind {
        Kind::ClientCommand => {
            (Outcome::Skipped, Account::noting("it is for the client program"), None)
        }
        Kind::Statement { data } => match connection.explain(text, data) {
            Ok(account) if account.is_doubtful => (Outcome::Doubtful, account, None),
            Ok(account) if account.is_unverified => (Outcome::Unverified, account, None),
            Ok(account) => (Outcome::Runs, account, None),
            Err(error) if error.code == code::NOT_SUPPORTED => {
                (Outcome::Refused, Account::default(), Some(error))
            }
            Err(error) => (Outcome::Fails, Account::default(), Some(error)),
        },
    };
    Explained {
        line,
        sql: String::from_utf8_lossy(text).into(),
        outcome,
        error: error.map(|error| Reason::of(error, text)),
        account,
    }
}

impl Reason {
    fn of(error: SqlError, sql: &[u8]) -> Self {
        let fields = error.fields.into_iter().filter(|(tag, _)| b"DH".contains(tag));
        let encoding =
            (error.code == code::BAD_ENCODING || str::from_utf8(sql).is_err()).then(|| {
                "It is not UTF-8. Save the file as UTF-8, or have it SET its encoding.".into()
            });
        Self {
            advice: fields.map(|(_, text)| text).chain(encoding).collect(),
            code: error.code.into(),
            message: error.message,
        }
    }
}

impl Outcome {
    fn name(self) -> &'static str {
        match self {
            Self::Runs => "runs",
            Self::Unverified => "unverified",
            Self::Doubtful => "doubtful",
            Self::Skipped => "skipped",
            Self::Refused => "refused",
            Self::Fails => "fails",
        }
    }
}

impl Report {
    fn text(&self) -> String {
        let counts = Vec::from_iter(
            self.counts.iter().map(|(outcome, count)| format!("{} {count}", outcome.name())),
        );
        let start = if self.catalog == "empty" { "an empty" } else { "the running shepherd's" };
        let summary = format!("Starting from {start} catalog: {}", counts.join(", "));
        Vec::from_iter(self.statements.iter().map(Explained::text).chain([summary])).join("\n\n")
    }
}

impl Explained {
    fn text(&self) -> String {
        let Account { replicas, pinned, footprint, notes, .. } = &self.account;
        let mut rows: Vec<(String, String)> = Vec::new();
        if let Some(Reason { code, message, advice }) = &self.error {
            rows.push((code.clone(), message.clone()));
            rows.extend(advice.iter().map(|advice| (String::new(), advice.clone())));
        } else if replicas.is_empty() && notes.is_empty() {
            rows.push(("note".into(), "the shepherd serves it alone".into()));
        }
        for (index, part) in replicas.iter().enumerate() {
            let twin = replicas[..index]
                .iter()
                .find(|other| !part.runs.is_empty() && other.runs == part.runs);
            let text =
                twin.map_or_else(|| part_text(part), |twin| format!("the same as {}", twin.name));
            rows.push((format!("{} ({})", part.name, part.engine), text));
        }
        let mut claims = Vec::from_iter(footprint.iter().take(MAX_SHOWN_CLAIMS).cloned());
        let unshown = footprint.len() - claims.len();
        claims.extend((unshown > 0).then(|| format!("and {unshown} more")));
        let lists = [
            ("pinned", pinned.join("; ")),
            ("footprint", claims.join("\n")),
            ("note", notes.join("\n")),
        ];
        rows.extend(
            lists
                .into_iter()
                .filter(|(_, text)| !text.is_empty())
                .map(|(label, text)| (label.into(), text)),
        );

        let width = rows.iter().map(|(label, _)| label.chars().count()).max().unwrap_or(0);
        let head = format!(
            "line {}, {}: {}",
            self.line,
            self.outcome.name(),
            shown(&self.sql, 4, MAX_HEADLINE_CHARACTERS)
        );
        let rows = rows.iter().map(|(label, text)| {
            format!("\n  {label:width$}  {}", shown(text, width + 4, MAX_SHOWN_CHARACTERS))
        });
        head + &String::from_iter(rows)
    }
}

fn part_text(part: &Part) -> String {
    let statements = part.runs.iter().map(|sent| match &sent.values[..] {
        [] => sent.sql.clone(),
        values => format!("{}\n  with {}", sent.sql, values.join(", ")),
    });
    match &part.abstains {
        Some(construct) => format!("abstains: it cannot run {construct}"),
        None if part.runs.is_empty() => "is given nothing to run".into(),
        None => Vec::from_iter(statements).join("\n"),
    }
}

/// Indented after its first line, and with nothing in it that a terminal would act on.
pub(super) fn shown(text: &str, indent: usize, most_characters: usize) -> String {
    let text = text.replace("\r\n", "\n");
    let mut characters = text.chars();
    let mut shown = String::new();
    for character in characters.by_ref().take(most_characters) {
        match character {
            '\n' => shown += &format!("\n{:indent$}", ""),
            _ if character.is_control() && character != '\t' => {
                shown.extend(character.escape_default())
            }
            _ => shown.push(character),
        }
    }
    shown.extend(characters.next().map(|_| '…'));
    shown
}
