//! The CPU time of processes, from /proc.
//!
//! A tree's time is that of its living members and of all that they have reaped, so a backend that
//! has ended counts exactly once.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};

/// Linux reports these times in hundredths of a second, whatever its own tick.
const TICK_SECONDS: f64 = 0.01;
const TRIES: usize = 1000;

struct Process {
    parent: u32,
    own_ticks: u64,
    reaped_ticks: u64,
}

/// Seconds, for each root with its descendants.
pub fn of_trees(roots: &[u32]) -> Result<Vec<f64>> {
    let trees =
        |all: &BTreeMap<u32, Process>| Vec::from_iter(roots.iter().map(|it| tree(all, *it)));
    for _ in 0..TRIES {
        let all = scan()?;
        let members = trees(&all);
        let seconds = |id: &u32| {
            let process = &all[id];
            // Both are lower bounds. The finer one covers only the first thread.
            let own = first_thread_seconds(*id).max(process.own_ticks as f64 * TICK_SECONDS);
            own + process.reaped_ticks as f64 * TICK_SECONDS
        };
        let totals = Vec::from_iter(members.iter().map(|ids| ids.iter().map(seconds).sum()));
        // A child that was reaped meanwhile may have been counted twice, or not at all.
        let again = scan()?;
        if trees(&again) == members
            && members.iter().flatten().all(|id| all[id].reaped_ticks == again[id].reaped_ticks)
        {
            return Ok(totals);
        }
    }
    bail!("processes come and go too fast to be measured")
}

/// Seconds, for this process and the clients that it has waited for.
pub fn of_clients() -> Result<f64> {
    let process = read(std::process::id()).context("cannot read /proc")?;
    Ok((process.own_ticks + process.reaped_ticks) as f64 * TICK_SECONDS)
}

fn scan() -> Result<BTreeMap<u32, Process>> {
    let ids = std::fs::read_dir("/proc")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    Ok(ids.filter_map(|id| Some((id, read(id)?))).collect())
}

fn tree(all: &BTreeMap<u32, Process>, root: u32) -> Vec<u32> {
    let descends = |id: &u32| {
        std::iter::successors(Some(*id), |id| all.get(id).map(|process| process.parent))
            .take(all.len())
            .any(|ancestor| ancestor == root)
    };
    all.keys().copied().filter(descends).collect()
}

fn read(id: u32) -> Option<Process> {
    let stat = std::fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
    let fields = Vec::from_iter(stat.rsplit_once(')')?.1.split_whitespace());
    // As proc(5) numbers them.
    let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
    Some(Process {
        parent: field(4)?.try_into().ok()?,
        own_ticks: field(14)? + field(15)?,
        reaped_ticks: field(16)? + field(17)?,
    })
}

fn first_thread_seconds(id: u32) -> f64 {
    let text = std::fs::read_to_string(format!("/proc/{id}/schedstat")).unwrap_or_default();
    text.split(' ').next().and_then(|nanoseconds| nanoseconds.parse().ok()).unwrap_or(0.0) / 1e9
}
