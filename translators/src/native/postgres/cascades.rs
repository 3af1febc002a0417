//! A foreign key's cascade reaches rows in an order that nothing can set. So one that would fire a
//! trigger that writes or draws is refused.

use std::collections::BTreeSet;

use crate::Result;
use crate::catalog::{Action, Catalog};
use crate::native::definitions::code;
use crate::native::heading::Named;
use crate::native::order::refusal;
use crate::native::outline::BEFORE_STATEMENT;
use crate::syntax::Source;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Delete,
    /// Of these columns, or of any.
    Update(Option<Vec<String>>),
}

pub(super) fn screen(source: &Source, catalog: &Catalog) -> Result<()> {
    let triggers = catalog.notes.wiring.triggers.iter();
    let acting =
        Vec::from_iter(triggers.filter(|trigger| catalog.active.contains(&trigger.routine)));
    if acting.is_empty() {
        return Ok(());
    }
    let mut pending = Vec::from_iter((0..source.len()).filter_map(|at| event(source, at)));
    let (links, mut seen) = (catalog.links(), BTreeSet::new());
    while let Some((table, event)) = pending.pop() {
        if !seen.insert((table.clone(), event.clone())) {
            continue;
        }
        let tables = catalog.written_with(&table);
        for link in links.iter().filter(|link| tables.contains(&link.parent)) {
            let moves_key = |assigned: &Option<Vec<String>>| match (assigned, &link.key) {
                // A view has names of its own for the columns.
                (Some(assigned), Some(key)) if !catalog.is_view(&table) => {
                    key.iter().any(|column| {
                        assigned.contains(column) || is_set_by_trigger(column, &tables, catalog)
                    })
                }
                _ => true,
            };
            let (word, caused) = match &event {
                Event::Delete if link.on_delete == Action::Cascade => ("delete", Event::Delete),
                Event::Delete if !link.on_delete.changes_rows() => continue,
                Event::Update(assigned)
                    if !link.on_update.changes_rows() || !moves_key(assigned) =>
                {
                    continue;
                }
                _ => ("update", Event::Update(Some(link.columns.clone()))),
            };
            let reached = catalog.written_with(&link.child);
            if let Some(trigger) = acting
                .iter()
                .find(|trigger| reached.contains(&trigger.table) && trigger.events.contains(word))
            {
                let construct = format!("a cascade that fires the triggers of {}", trigger.table);
                return Err(refusal(construct).hint(
                    "Drop the foreign key's action, and change that table's rows with a statement of their own.",
                ));
            }
            pending.push((link.child.clone(), caused));
        }
    }
    Ok(())
}

/// The UPDATE or DELETE that starts here, also as a part of an upsert or a MERGE, and its table.
fn event(source: &Source, at: usize) -> Option<(String, Event)> {
    if !source.is_any(at, &["update", "delete"]) || !source.is_keyword(at) {
        return None;
    }
    let is_part =
        source.reads(at, "update set") || !source.is(at + 1, "from") && source.is(at, "delete");
    let name = match is_part {
        true if !source.is_any(at.wrapping_sub(1), &["do", "then"]) => return None,
        true => {
            (0..at)
                .rfind(|at| source.reads(*at, "insert into") || source.reads(*at, "merge into"))?
                + 2
        }
        false => at + 1 + usize::from(source.is(at, "delete")),
    };
    let table = Named::at(source, name)?.name;
    if source.is(at, "delete") {
        return Some((table, Event::Delete));
    }
    let end = source.until(at, &[";"]);
    let set = source.clause(at..end, &["set"])?;
    let end = source.clause(set..end, &["from", "where", "returning"]).unwrap_or(end);
    let targets = source.list(set + 1..end).into_iter();
    let targets =
        targets.flat_map(|item| item.start..source.until(item.start, &["="]).min(item.end));
    let columns = targets.filter_map(|at| source.name(at)).map(Into::into);
    Some((table, Event::Update(Some(columns.collect()))))
}

/// Whether a trigger that fires before an UPDATE of these tables may assign to the column.
fn is_set_by_trigger(column: &str, tables: &BTreeSet<String>, catalog: &Catalog) -> bool {
    let assigns = |body: &Source| {
        (0..body.len()).filter(|at| body.is(*at, "new")).any(|at| {
            let (before, is_field) = (at.wrapping_sub(1), body.is(at + 1, "."));
            let earlier = (0..at).rev().find(|at| {
                !body.is_any(*at, &[",", ".", "new"]) && !body.is(at.wrapping_sub(1), ".")
            });
            let is_target = body.is_any(before, &BEFORE_STATEMENT)
                || earlier.is_some_and(|at| body.is_any(at, &["into", "strict"]));
            is_target && (!is_field || body.name(at + 2).is_some_and(|name| name == column))
        })
    };
    let mut triggers = catalog.notes.wiring.triggers.iter().filter(|trigger| {
        tables.contains(&trigger.table)
            && ["before", "update"].iter().all(|event| trigger.events.contains(*event))
    });
    triggers.any(|trigger| {
        let routines =
            catalog.notes.definitions.iter().filter(|known| known.name == trigger.routine);
        routines.flat_map(|routine| code(&routine.source())).any(|body| assigns(&body))
    })
}
