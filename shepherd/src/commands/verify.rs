//! `hrdb verify`. The shepherd compares the replicas: this sends the order, and shows the report.

use std::path::Path;

use anyhow::Result;

use super::{Verdict, load, printable, progress, say};
use crate::admin;
use crate::repair::{Difference, Fault, Verified};

pub fn verify(path: Option<&Path>, json: bool) -> Result<Verdict> {
    let config = load(path)?;
    let look = || admin::fetch_status(&config).ok()?.work.as_ref().map(progress::line);
    let report = progress::during(look, || admin::verify(&config))?;
    say(if json { serde_json::to_string_pretty(&report)? } else { describe(&report) });
    Ok(Verdict::well_if(report.ok))
}

fn describe(report: &Verified) -> String {
    let Verified { barrier, tables, rows, differences, not_compared, .. } = report;
    let absences = not_compared
        .iter()
        .map(|it| printable(&format!("{} was not compared: {}", it.replica, it.reason)));
    let verdict = match differences.len() {
        0 => "no differences".into(),
        1 => "1 difference".into(),
        count => format!("{count} differences"),
    };
    let summary =
        format!("Compared at barrier {barrier}: {verdict}. Tables: {tables}, rows: {rows}.");
    Vec::from_iter(lines(differences).into_iter().chain(absences).chain([summary])).join("\n")
}

pub(super) fn lines(differences: &[Difference]) -> Vec<String> {
    let mut lines = Vec::new();
    for Difference { replica, table, problem, rows } in differences {
        lines.push(match replica {
            Some(replica) if table.is_empty() => format!("{replica}: {problem}"),
            Some(replica) => format!("{replica}, {table}: {problem}"),
            None => format!("{table}: {problem}"),
        });
        for row in rows {
            let has = if row.fault == Fault::Disputed { "" } else { "has:         " };
            lines.push(format!("  {}: {}", row.fault, row.key));
            lines.extend(row.found.iter().map(|found| format!("    {has}{found}")));
            lines
                .extend(row.expected.iter().map(|expected| format!("    should have: {expected}")));
        }
    }
    lines.iter().map(|line| printable(line)).collect()
}
