//! The routines, triggers and views that a statement may run, by name or through its writes.

use std::collections::BTreeSet;

use super::definitions::{Definition, OUTDATED, State, code};
use super::heading::Heading;
use crate::catalog::Catalog;
use crate::syntax::Source;
use crate::{Result, SqlError};

/// Refuses a statement that may run a definition which is not up to date. Returns the
/// columns that the vote on a CALL has to fold.
pub(super) fn screen(source: &Source, catalog: &Catalog) -> Result<Vec<usize>> {
    let definitions = &catalog.notes.definitions;
    if definitions.iter().all(|known| known.state == State::Current && known.folded.is_empty())
        || !runs_code(source)
    {
        return Ok(Vec::new());
    }
    let mut folded = Vec::new();
    let (mut pending, mut seen, links) = (code(source), BTreeSet::new(), catalog.links());
    while let Some(body) = pending.pop() {
        let (wiring, mut written) = (&catalog.notes.wiring, written(&body, catalog));
        while let Some(link) = links.iter().find(|link| {
            let cascades = link.on_delete.changes_rows() || link.on_update.changes_rows();
            cascades && written.contains(&link.parent) && !written.contains(&link.child)
        }) {
            written.extend(catalog.written_with(&link.child));
        }
        let triggers = wiring.triggers.iter().map(|trigger| (&trigger.table, &trigger.routine));
        let set_off = triggers.chain(wiring.calls.iter().map(|(table, routine)| (table, routine)));
        let set_off = Vec::from_iter(set_off.filter(|(table, _)| written.contains(*table)));
        let is_run = |known: &Definition| {
            let is_named = |at: usize| match known.kind.as_str() {
                "view" => true,
                "trigger" => false,
                _ => {
                    body.is(at + 1, "(")
                        || (0..4).any(|back| body.is(at.wrapping_sub(back), "call"))
                }
            };
            set_off.iter().any(|(_, routine)| known.is_called(routine))
                || body.names().any(|(at, name)| is_named(at) && known.is_called(&name))
        };
        for (index, known) in definitions.iter().enumerate() {
            if seen.contains(&index) || !is_run(known) {
                continue;
            }
            let is_clients_call = source.is(0, "call") && seen.is_empty();
            let because = match &known.state {
                State::Current if !known.folded.is_empty() && !is_clients_call => {
                    "it picks among equal texts, which the vote can allow for only if the client calls it"
                }
                State::Current => {
                    folded.extend(&known.folded);
                    seen.insert(index);
                    pending.extend(code(&known.source()));
                    continue;
                }
                State::Outdated => OUTDATED,
                State::Barred(because) => because,
            };
            let construct = format!("running the {} {} as it stands", known.kind, known.name);
            return Err(SqlError::refused(construct, because).hint("Create it again."));
        }
    }
    Ok(folded)
}

fn runs_code(source: &Source) -> bool {
    let Some(heading) = Heading::of(source) else { return !source.is(0, "comment") };
    let fills = heading.kind == "table" || source.is(1, "materialized");
    let computes = source.mentions("select")
        || source.level(2).any(|at| source.is_any(at, &["table", "using"]));
    fills
        && (computes
            || heading.verb == "alter" && source.mentions("add") && source.mentions("default"))
        && !source.mentions("with no data")
}

/// Every relation that is named in a statement of this code that writes.
fn written(body: &Source, catalog: &Catalog) -> BTreeSet<String> {
    const WRITES: [&str; 7] =
        ["insert", "replace", "update", "delete", "merge", "truncate", "copy"];
    let positions = Vec::from_iter(0..body.len());
    let statements = positions.split(|at| body.is(*at, ";"));
    let writes = statements.filter(|tokens| tokens.iter().any(|at| body.is_any(*at, &WRITES)));
    let names = BTreeSet::from_iter(writes.flatten().filter_map(|at| body.name(*at)));
    names
        .iter()
        .filter(|name| catalog.has_relation(name))
        .flat_map(|name| catalog.written_with(name))
        .collect()
}
