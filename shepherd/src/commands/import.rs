//! `hrdb import`. It runs the import in this process, and shows the report.

use std::path::Path;

use anyhow::Result;

use super::{Verdict, load, printable, progress, say, verify};
use crate::import::{self, Imported};
use crate::repair::Meter;

/// Blocks its thread, which needs the planner's stack.
pub fn import(path: Option<&Path>, source: &str, is_dry_run: bool, json: bool) -> Result<Verdict> {
    let (config, meter) = (load(path)?, Meter::new("import", None));
    let job = import::run(&config, config.replica_named(source)?, is_dry_run, &meter);
    let report = progress::during(
        || Some(progress::line(&meter.progress())),
        || tokio::runtime::Handle::current().block_on(job),
    )?;
    say(if json { serde_json::to_string_pretty(&report)? } else { describe(&report, source) });
    Ok(Verdict::well_if(report.ok))
}

fn describe(report: &Imported, source: &str) -> String {
    let Imported { tables, rows, obstacles, differences, .. } = report;
    let obstacles = obstacles.iter().map(|it| printable(&format!("{}: {}", it.object, it.reason)));
    let summary = match (report.ok, report.imported) {
        (true, true) => format!(
            "Imported from {source}, and verified. Tables: {tables}, rows: {rows}. Now run hrdb serve."
        ),
        (true, false) => format!("All can be carried. Tables: {tables}. Nothing was changed."),
        (false, true) => {
            "Imported, but the schemas differ. Run hrdb serve, and then hrdb verify.".into()
        }
        (false, false) if differences.is_empty() => {
            "These cannot be carried. Nothing was changed.".into()
        }
        (false, false) => format!(
            "The copies differ from {source}, which is unchanged. Stop all writers, and import again."
        ),
    };
    Vec::from_iter(obstacles.chain(verify::lines(differences)).chain([summary])).join("\n")
}
