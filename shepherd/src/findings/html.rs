//! Findings as one page that needs nothing else. It has no script, and all text is escaped.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{Finding, Reduction, Row, Testimony};
use crate::repair::Difference;

const STYLE: &str = include_str!("report.css");
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";
const HEADLINE_CHARACTERS: usize = 110;

pub(crate) fn page(findings: &[Finding]) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                title { "HRDB findings" }
                style { (PreEscaped(STYLE)) }
            }
            body {
                h1 { "HRDB findings" }
                @if findings.is_empty() { p { "The replicas have not disagreed." } } @else { (index(findings)) }
                @for finding in findings { (section(finding)) }
            }
        }
    };
    page.into_string()
}

fn index(findings: &[Finding]) -> Markup {
    html! {
        table.index {
            tr { th { "Finding" } th { "Who" } th { "What differed" } th { "Seen" } th { "Statement" } }
            @for finding in findings {
                tr.muted[finding.muted] {
                    td { a href={ "#" (finding.id) } { code { (finding.id) } } }
                    td { (finding.differed.join(", ")) }
                    td { (finding.what_differed()) }
                    td { (finding.count) }
                    td { code { (finding.opening(HEADLINE_CHARACTERS)) } }
                }
            }
        }
    }
}

fn section(finding: &Finding) -> Markup {
    html! {
        section id=(finding.id) {
            h2 { code { (finding.id) } " " (finding.headline()) }
            p { (finding.cause()) " " span.quiet { (finding.history()) } }
            pre { (finding.sql) }
            @if !finding.parameters.is_empty() { p { "With " code { (finding.parameters.join(", ")) } } }
            div.sides { @for replica in &finding.replicas { (side(finding, replica)) } }
            @for difference in &finding.differences { (damage(difference)) }
            @if let Some(reduction) = &finding.reduction { (script(reduction)) }
            @else if let Some(reason) = &finding.not_reduced { p.quiet { "Not reduced: " (reason) "." } }
        }
    }
}

fn side(finding: &Finding, replica: &Testimony) -> Markup {
    let others = finding.replicas.iter().filter(|other| other.answer != replica.answer);
    let others = Vec::from_iter(others.map(|other| &other.rows[..]));
    html! {
        div.side.odd[finding.differed.contains(&replica.name)] {
            h3 { (replica.name) " " span.quiet { (replica.version) } }
            p { (replica.outcome()) }
            @if !replica.rows.is_empty() {
                div.scrolls { table.rows {
                    caption { (finding.caption()) }
                    tr { @for name in &finding.columns { th { (name) } } }
                    @for (position, row) in replica.rows.iter().enumerate() {
                        @let twin = counterpart(row, finding.order_differed.then_some(position), &others);
                        tr { @for (index, cell) in row.iter().enumerate() {
                            td.differs[twin.is_none_or(|twin| twin.get(index) != Some(cell))] {
                                @if let Some(text) = cell { (text) } @else { i { "NULL" } }
                            }
                        } }
                    }
                } }
            }
            @if let Some(omission) = replica.omission() { p.quiet { (omission) } }
            details {
                summary { "Its SQL and plan" }
                @for sent in &replica.runs {
                    pre { (sent.sql) @if !sent.values.is_empty() { "\n-- with " (sent.values.join(", ")) } }
                }
                @if !replica.plan.is_empty() { pre { (replica.plan.join("\n")) } }
            }
        }
    }
}

/// The row of another answer that this one is to be held against: the one at its position, or else
/// the most like it.
fn counterpart<'r>(row: &Row, position: Option<usize>, others: &[&'r [Row]]) -> Option<&'r Row> {
    let likeness = |other: &&Row| other.iter().zip(row).filter(|(a, b)| a == b).count();
    match position {
        Some(position) => others.first()?.get(position),
        None => others.iter().copied().flatten().filter(|other| *other != row).max_by_key(likeness),
    }
}

fn damage(Difference { replica, table, problem, rows }: &Difference) -> Markup {
    html! {
        h3 { "Table " (table) @if let Some(replica) = replica { " on " (replica) } ": " (problem) }
        @if !rows.is_empty() {
            div.scrolls { table.rows {
                tr { th { "Row" } th {} th { "Has" } th { "Should have" } }
                @for row in rows {
                    tr {
                        td { (row.key) } td { (row.fault) }
                        td.differs { (row.found.join("\n")) } td { (row.expected.join("\n")) }
                    }
                }
            } }
        }
    }
}

fn script(reduction: &Reduction) -> Markup {
    html! {
        h3 { "Reduced to " (reduction.statements) " statements" }
        p { (reduction.verdict()) }
        pre { (reduction.script) }
    }
}
