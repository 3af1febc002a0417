//! `hrdb repair`. The shepherd does the repair: this sends the order, and shows the report.

use std::path::Path;

use anyhow::{Context, Result};

use super::{Verdict, load, printable, progress, say, verify};
use crate::admin;
use crate::repair::{Mode, Outcome, Repaired};

pub fn repair(path: Option<&Path>, name: &str, mode: Mode, json: bool) -> Result<Verdict> {
    let config = load(path)?;
    config.replica_named(name)?;
    let look = || admin::fetch_status(&config).ok()?.work.as_ref().map(progress::line);
    let report = progress::during(look, || admin::repair(&config, name, mode))
        .with_context(|| format!("cannot repair {name}"))?;
    say(if json { serde_json::to_string_pretty(&report)? } else { describe(&report) });
    let is_right = matches!(report.outcome, Outcome::Sound | Outcome::Repaired);
    Ok(Verdict::well_if(is_right && report.stale.is_empty()))
}

pub(super) fn describe(report: &Repaired) -> String {
    let Repaired { replica, rows_written, .. } = report;
    let mut lines = verify::lines(&report.differences);
    let how = if report.rebuilt { "emptied and built anew" } else { "mended in place" };
    lines.push(match report.outcome {
        Outcome::Sound => format!("{replica} has the right data. Nothing needs changing."),
        Outcome::WouldRepair => format!("{replica} would be {how}. Nothing was changed."),
        Outcome::Repaired => format!("{replica} is repaired: {how}. Rows written: {rows_written}."),
        Outcome::NoMajority => {
            format!("There is no majority to repair {replica} from. Nothing was changed.")
        }
    });
    lines.extend(
        report.saved.iter().map(|path| format!("What was overwritten is in {}", path.display())),
    );
    lines.extend(report.stale.iter().map(|view| {
        printable(&format!("It stays suspect: refresh materialized view {view} through the shepherd, and repair it again."))
    }));
    lines.join("\n")
}
