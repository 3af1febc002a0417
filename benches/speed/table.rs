//! Tables in Markdown, aligned so that they can be read as they are.

use crate::figures::{Comparison, Run, Series};

/// Prints nothing if there are no rows.
pub fn print<const N: usize>(title: &str, headings: [&str; N], rows: Vec<[String; N]>) {
    if rows.is_empty() {
        return;
    }
    let all = Vec::from_iter([headings.map(String::from)].into_iter().chain(rows));
    let widths: [usize; N] = std::array::from_fn(|column| {
        all.iter().map(|row| row[column].chars().count()).max().unwrap_or_default()
    });
    println!("\n{title}\n");
    for (index, row) in all.iter().enumerate() {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        println!("| {} |", Vec::from_iter(cells).join(" | "));
        if index == 0 {
            println!("|{}|", widths.map(|width| "-".repeat(width + 2)).join("|"));
        }
    }
}

/// Two tables: what clients see, and what it costs. Ratios are to the first row.
pub fn print_comparison(comparison: &Comparison, conditions: &str) {
    let baseline = &comparison.series[0];
    let speed = |series: &Series| {
        [
            series.label.clone(),
            format!("{:.0}", series.spread(Run::rate).median),
            series.ratio(baseline, Run::rate).to_string(),
            format!("{:.2}", series.spread(|run| run.median_ms).median),
            format!("{:.2}", series.spread(|run| run.p99_ms).median),
            format!("{:.0}", series.spread(|run| run.retries as f64).median),
            format!("{:.0}", series.spread(|run| run.catch_up_seconds * 1e3).median),
            series.replicas.clone().unwrap_or_default(),
        ]
    };
    print(
        &format!("### {}\n\n{conditions}", comparison.name),
        [
            "Set-up",
            "A second",
            "Ratio",
            "Median, ms",
            "p99, ms",
            "Retries",
            "Catch-up, ms",
            "Replicas",
        ],
        comparison.series.iter().map(speed).collect(),
    );
    let cost = |series: &Series| {
        let cpu = |of_servers: bool| {
            let names = series.runs[0].cpu_us.keys();
            let chosen = names.filter(|name| name.starts_with("server") == of_servers);
            let medians = chosen.map(|name| series.spread(|run| run.cpu_us[name]).median);
            Vec::from_iter(medians.map(|median| format!("{median:.0}"))).join(", ")
        };
        [
            series.label.clone(),
            format!("{:.0}", series.spread(|run| run.client_cpu_us).median),
            cpu(false),
            cpu(true),
            series.ratio(baseline, Run::busiest_cpu).to_string(),
            series.peak_mib().map(|mib| mib.to_string()).unwrap_or_default(),
        ]
    };
    print(
        "CPU for one transaction, in µs:",
        ["Set-up", "Clients", "Shepherd or proxy", "Each server", "Busiest, ratio", "Peak MiB"],
        comparison.series.iter().map(cost).collect(),
    );
}
