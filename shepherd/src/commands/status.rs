//! `hrdb status`. It shows a running shepherd's account of itself, and changes nothing.

use std::path::Path;

use anyhow::Result;

use super::{Verdict, load, say};
use crate::admin::{self, ReplicaState, Status};

pub fn status(path: Option<&Path>, json: bool, link: bool) -> Result<Verdict> {
    let config = load(path)?;
    let status = admin::fetch_status(&config)?;
    if link {
        say(admin::page_link(&config, true)?);
        return Ok(Verdict::Well);
    } else if json {
        say(serde_json::to_string_pretty(&status)?);
    } else {
        let page = admin::page_link(&config, false)?;
        say(table(&status));
        say(format_args!(
            "status page: {page} (with --link, this prints an address that has the token)"
        ));
    }
    Ok(Verdict::well_if(
        status.replicas.iter().all(|replica| replica.state == ReplicaState::Healthy),
    ))
}

pub(super) fn table(status: &Status) -> String {
    let width =
        status.replicas.iter().map(|replica| replica.name.len()).fold("replica".len(), usize::max);
    let row = |[name, engine, state, lag, disagreements, abstentions]: [&str; 6]| {
        format!(
            "{name:width$}  {engine:10}  {state:11}  {lag:>7}  {disagreements:>13}  {abstentions:>11}"
        )
    };
    let mut lines = vec![
        format!(
            "view {}, primary {}, barrier {}; {}",
            status.view,
            status.primary,
            status.barrier,
            status.health.describe()
        ),
        row(["replica", "engine", "state", "lag", "disagreements", "abstentions"]),
    ];
    for replica in &status.replicas {
        let row = row([
            &replica.name,
            &replica.engine,
            replica.state.name(),
            &replica.lag.to_string(),
            &replica.disagreements.to_string(),
            &replica.abstentions.to_string(),
        ]);
        lines.push(replica.error.as_ref().map_or(row.clone(), |error| {
            format!("{row}  {}", error.replace(char::is_control, " "))
        }));
    }
    lines.extend(
        (status.findings > 0).then(|| format!("findings: {}; see hrdb findings", status.findings)),
    );
    lines.extend(status.work.as_ref().map(super::progress::line));
    lines.join("\n")
}
