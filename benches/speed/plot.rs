//! One SVG: bars of each set-up's rate as a ratio to one server's, and the rate through a crash.

use maud::{Markup, html};

use crate::experiments::WORKS;
use crate::figures::{Comparison, Crash, Figures, Run};

const WIDTH: f64 = 720.0;
/// Where the bars and the time axis begin, and how long they can be.
const LEFT: f64 = 170.0;
const SPAN: f64 = 490.0;
const LINE: f64 = 18.0;
const TIMELINE_HEIGHT: f64 = 90.0;
const OURS: &str = "#1f6fb2";
const THEIRS: &str = "#a6adb4";
const INK: &str = "#222";

/// Its height, and what it shows from its own top.
type Panel = (f64, Markup);

pub fn draw(figures: &Figures) -> String {
    let works = Vec::from_iter(WORKS.iter().filter_map(|work| figures.comparison(work)));
    let ratios = works.iter().flat_map(|work| {
        work.series.iter().map(|series| series.ratio(&work.series[0], Run::rate).greatest)
    });
    let unit = SPAN / ratios.fold(1.0, f64::max);
    let panels =
        works.iter().map(|work| bars(work, unit)).chain(figures.crashes.iter().map(timeline));
    let (mut height, mut placed) = (LINE / 2.0, Vec::new());
    for (its_height, panel) in panels {
        placed.push((height, panel));
        height += its_height;
    }
    let svg = html! {
        svg xmlns="http://www.w3.org/2000/svg" width=(WIDTH) height=(height)
            viewBox={ "0 0 " (WIDTH) " " (height) } font-family="sans-serif" font-size="12" fill=(INK) {
            rect width="100%" height="100%" fill="white" {}
            @for (top, panel) in placed {
                g transform={ "translate(0 " (top) ")" } { (panel) }
            }
        }
    };
    svg.into_string()
}

/// `unit` is the length of a ratio of one. A whisker spans the rounds.
fn bars(work: &Comparison, unit: f64) -> Panel {
    let x = |ratio: f64| (LEFT + ratio * unit).round();
    let panel = html! {
        text x="10" y="13" font-weight="bold" { (work.name) ": rate, as a ratio to one server's" }
        @for (line, series) in (1..).zip(&work.series) {
            @let (top, ratio) = (f64::from(line) * LINE, series.ratio(&work.series[0], Run::rate));
            @let colour = if series.peak_mib().is_some() { OURS } else { THEIRS };
            text x=(LEFT - 8.0) y=(top + 13.0) text-anchor="end" { (series.label) }
            rect x=(LEFT) y=(top + 2.0) width=(x(ratio.median) - LEFT) height="14" fill=(colour) {}
            line x1=(x(ratio.least)) x2=(x(ratio.greatest)) y1=(top + 9.0) y2=(top + 9.0) stroke=(INK) {}
            text x=(x(ratio.greatest) + 6.0) y=(top + 13.0) { (format!("{:.2}", ratio.median)) }
        }
    };
    ((work.series.len() + 2) as f64 * LINE, panel)
}

fn timeline(crash: &Crash) -> Panel {
    let counts = &crash.commits_each_second;
    let end = crash.caught_up_at.ceil().max(counts.len() as f64);
    let most = counts.iter().copied().fold(1, u32::max);
    let (top, floor) = (3.0 * LINE, 3.0 * LINE + TIMELINE_HEIGHT);
    let x = |second: f64| (LEFT + second / end * SPAN).round();
    // Labels are staggered, since the last two can be close.
    let events = [
        ("killed", crash.killed_at, 2.5),
        ("restarted", crash.restarted_at, 2.5),
        ("caught up", crash.caught_up_at, 1.7),
    ];
    let panel = html! {
        text x="10" y="13" font-weight="bold" { "TPC-B: commits a second, through a crash of " (crash.victim) }
        @for (second, count) in (0..).map(f64::from).zip(counts) {
            @let height = (f64::from(*count) / f64::from(most) * TIMELINE_HEIGHT).round();
            rect x=(x(second)) y=(floor - height) width=((x(second + 1.0) - x(second) - 1.0).max(1.0))
                height=(height) fill=(OURS) {}
        }
        @for (event, second, line) in events {
            line x1=(x(second)) x2=(x(second)) y1=(line * LINE + 3.0) y2=(floor) stroke=(INK) stroke-dasharray="3" {}
            text x=(x(second)) y=(line * LINE) text-anchor="middle" { (event) }
        }
        line x1=(LEFT) x2=(LEFT + SPAN) y1=(floor) y2=(floor) stroke=(INK) {}
        text x=(LEFT - 8.0) y=(top + 4.0) text-anchor="end" { (most) }
        text x=(LEFT - 8.0) y=(floor + 4.0) text-anchor="end" { "0" }
        text x=(LEFT + SPAN) y=(floor + 15.0) text-anchor="end" { (end) " s" }
    };
    (floor + 1.5 * LINE, panel)
}
