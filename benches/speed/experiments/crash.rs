//! The rate, second by second, while one replica's server is killed, restarted and caught up.
//!
//! The clients work for four times the length of a run: the kill ends the first, and the restart
//! the second. A replica that cannot catch up under load does so afterwards, and the times show it.

use std::thread::{self, sleep};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use hrdb::admin::ReplicaState;

use super::{Bench, Trial};
use crate::figures::Crash;
use crate::setup::{Kind, SetUp};
use crate::work::Load;
use crate::{pgbench, table};

const PHASES: u32 = 4;
const CATCH_UP_TIME: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_millis(20);

pub(super) fn run(bench: &mut Bench, trial: Trial) -> Result<()> {
    let setup = bench.fleet.prepare(Kind::Shepherd, trial.dialect, trial.data, trial.variation)?;
    Load { seconds: 1, ..trial.load }.drive(&setup.url, || setup.settle())?;
    for (victim, is_primary) in [("a secondary", false), ("the primary", true)] {
        let status = setup.status()?;
        let index =
            status.replicas.iter().rposition(|it| (it.name == status.primary) == is_primary);
        let crash = endure(setup, index.context("there is no such replica")?, victim, trial.load)?;
        setup.compare_replicas()?;
        bench.figures.crashes.push(crash);
    }
    let row = |crash: &Crash| {
        [
            crash.victim.into(),
            format!("{:.1}", crash.killed_at),
            format!("{:.1}", crash.restarted_at),
            format!("{:.1}", crash.caught_up_at),
            format!("{:.0}", crash.longest_pause_ms),
            crash.retries.to_string(),
            Vec::from_iter(crash.commits_each_second.iter().map(u32::to_string)).join(" "),
        ]
    };
    table::print(
        &format!(
            "### A replica's crash\n\n{} One run each, after which the replicas were equal.",
            trial.conditions()
        ),
        [
            "SIGKILL to",
            "At, s",
            "Restart, s",
            "Caught up, s",
            "Longest pause, ms",
            "Retries",
            "Commits each second",
        ],
        bench.figures.crashes.iter().map(row).collect(),
    );
    Ok(())
}

fn endure(setup: &mut SetUp, index: usize, victim: &'static str, load: Load) -> Result<Crash> {
    let (url, seconds) = (setup.url.clone(), PHASES * load.seconds);
    let (logged, events) = thread::scope(|scope| {
        let clients = scope.spawn(|| pgbench::drive(&url, pgbench::TPCB, load.clients, seconds));
        let events = strike(setup, index, Duration::from_secs(load.seconds.into()));
        (clients.join().expect("it does not panic"), events)
    });
    let (outcome, mut commits) = pgbench::read(logged?)?;
    commits.sort();
    let first = *commits.first().context("nothing was committed")?;
    let since = |time: SystemTime| time.duration_since(first).unwrap_or_default().as_secs_f64();
    let commits = Vec::from_iter(commits.into_iter().map(since));
    // The last second is cut short by the logins.
    let whole_seconds = (1..seconds).map(f64::from);
    let before = |second: f64| commits.partition_point(|time| *time < second) as u32;
    let [killed_at, restarted_at, caught_up_at] = events?.map(since);
    Ok(Crash {
        victim,
        commits_each_second: whole_seconds.map(|end| before(end) - before(end - 1.0)).collect(),
        killed_at,
        restarted_at,
        caught_up_at,
        longest_pause_ms: commits.windows(2).map(|pair| pair[1] - pair[0]).fold(0.0, f64::max)
            * 1e3,
        retries: outcome.retries,
    })
}

/// Returns when the server was killed, when it was restarted, and when it was in service again.
fn strike(setup: &mut SetUp, index: usize, phase: Duration) -> Result<[SystemTime; 3]> {
    let is_healthy =
        |setup: &SetUp| setup.status().map(|it| it.replicas[index].state == ReplicaState::Healthy);
    sleep(phase);
    let killed = SystemTime::now();
    setup.servers[index].kill()?;
    sleep(phase.saturating_sub(killed.elapsed()?));
    let (was_missed, restarted) = (!is_healthy(setup)?, SystemTime::now());
    setup.servers[index].resume()?;
    ensure!(was_missed, "the shepherd did not notice the crash");
    while !is_healthy(setup)? {
        ensure!(restarted.elapsed()? < CATCH_UP_TIME, "it does not catch up: {:?}", setup.status());
        sleep(POLL);
    }
    Ok([killed, restarted, SystemTime::now()])
}
