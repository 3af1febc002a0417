//! The project's targets held against the figures, and what the figures suggest of more machines.

use crate::experiments::{SELECT, SYSBENCH, TPCB, TPCC_MYSQL, TPCC_POSTGRES, WORKS};
use crate::figures::{Figures, Run, Series};
use crate::setup::Kind::{self, Alone, Galera, Pgpool};
use crate::table;

use self::Bound::{AtLeast, AtMost};

const MEMORY_MIB: u64 = 256;

enum Bound {
    /// On the rate.
    AtLeast(f64),
    /// On the busiest process's CPU for one transaction.
    AtMost(f64),
}

/// For the shepherd on three replicas of the client's vendor, as a ratio to another set-up.
const TARGETS: [(&str, Kind, Bound); 9] = [
    (TPCB, Alone, AtLeast(0.6)),
    (TPCB, Pgpool, AtLeast(2.5)),
    (TPCB, Alone, AtMost(0.8)),
    (SELECT, Pgpool, AtLeast(1.0)),
    (SYSBENCH, Alone, AtLeast(0.4)),
    (SYSBENCH, Alone, AtMost(1.0)),
    (SYSBENCH, Galera, AtLeast(1.0)),
    (TPCC_POSTGRES, Alone, AtMost(1.17)),
    (TPCC_MYSQL, Alone, AtMost(1.17)),
];

pub fn print_verdicts(figures: &Figures) {
    let verdict = |judged: Option<(String, bool)>| match judged {
        Some((figure, is_met)) => [figure, if is_met { "met" } else { "missed" }.into()],
        None => [String::new(), "not measured".into()],
    };
    let mut rows = Vec::new();
    for (work, other, bound) in TARGETS {
        let pair =
            figures.series(work, Kind::Shepherd.label()).zip(figures.series(work, other.label()));
        let (what, target, figure, range): (_, _, fn(&Run) -> f64, _) = match bound {
            AtLeast(least) => ("Rate", format!("at least {least}"), Run::rate, least..=f64::MAX),
            AtMost(most) => {
                ("Busiest CPU", format!("at most {most}"), Run::busiest_cpu, 0.0..=most)
            }
        };
        let ratio = pair.map(|(ours, theirs)| ours.ratio(theirs, figure));
        let [figure, verdict] =
            verdict(ratio.map(|it| (it.to_string(), range.contains(&it.median))));
        rows.push([work.into(), format!("{what} ÷ {}", other.label()), figure, target, verdict]);
    }
    let peaks =
        WORKS.iter().filter_map(|work| figures.series(work, Kind::Shepherd.label())?.peak_mib());
    let [figure, verdict] = verdict(peaks.max().map(|mib| (mib.to_string(), mib < MEMORY_MIB)));
    let target = format!("under {MEMORY_MIB}");
    rows.push(["All".into(), "The shepherd's peak MiB".into(), figure, target, verdict]);
    table::print(
        "### Targets\n\nThree replicas of the client's vendor, on one machine.",
        ["Work", "Measure", "Figure", "Target", "Verdict"],
        rows,
    );
}

pub fn print_projection(figures: &Figures) {
    let mut rows = Vec::new();
    for comparison in WORKS.iter().filter_map(|work| figures.comparison(work)) {
        let row = |series: &Series| {
            [
                comparison.name.clone(),
                series.label.clone(),
                series.ratio(&comparison.series[0], |run| run.busiest_cpu().recip()).to_string(),
                format!("{:.0}", 1e6 / series.spread(Run::shepherd_cpu).median),
            ]
        };
        rows.extend(comparison.series.iter().filter(|it| it.peak_mib().is_some()).map(row));
    }
    table::print(
        "### Projection, not measured\n\n\
         The shepherd and each server get a machine like the lone server's, and only CPU limits them.\n\
         A SQLite replica stays inside the shepherd.",
        ["Work", "Set-up", "Rate ÷ One server", "One shepherd's limit, a second for each core"],
        rows,
    );
}
