//! Creating a routine, trigger or view again, so that it is edited by what is known now.

use std::sync::Arc;

use super::{pins, routines, schema, sequences, sorting};
use crate::catalog::Catalog;
use crate::native::definitions::{Definition, Edition, State};
use crate::native::heading::Heading;
use crate::native::order::Place;
use crate::native::wiring::{Trigger, placement};
use crate::syntax::mysql::{Assigned, Variable, assignments, quote_name};
use crate::syntax::{Rewrite, Source};
use crate::{Dialect, Result};

pub struct Renewal {
    /// It is refused if another connection has changed the definition meanwhile.
    pub source: Source,
    /// Those under which it was first created.
    pub settings: Vec<(Variable, Assigned)>,
}

impl Catalog {
    /// The DDL that is due. MariaDB cannot run it together with the DDL that has made it so.
    pub fn renewals(&self) -> Vec<Renewal> {
        let outdated = |known: &&Arc<Definition>| known.state == State::Outdated;
        let renewal = |known: &Arc<Definition>| {
            let mut source = Source::whole(&replacement(known, self)?, Dialect::Mysql).ok()?;
            source.is_renewal = true;
            let set = Source::whole(&format!("SET {}", known.settings), Dialect::Mysql).ok()?;
            Some(Renewal { source, settings: assignments(&set).ok()? })
        };
        self.notes.definitions.iter().filter(outdated).filter_map(renewal).collect()
    }
}

/// It or its table may have been renamed, and a trigger has to keep its place among the others.
fn replacement(known: &Definition, catalog: &Catalog) -> Option<String> {
    let source = &known.source();
    let (heading, mut rewrite) = (Heading::of(source)?, Rewrite::new(source));
    rewrite.replace(0..if source.is(1, "or") { 3 } else { 1 }, "CREATE OR REPLACE");
    let name = heading.rest - 1;
    rewrite
        .replace(name - if heading.may_exist { 3 } else { 0 }..name + 1, quote_name(&known.name));
    if known.kind == "trigger" {
        let triggers = &catalog.notes.wiring.triggers;
        let index =
            triggers.iter().position(|trigger| trigger.name == known.name.to_lowercase())?;
        let own = &triggers[index];
        let is_peer = |other: &&Trigger| other.table == own.table && other.events == own.events;
        let place = triggers[index + 1..].iter().find(is_peer).and_then(|next| {
            let mut all = catalog.notes.definitions.iter();
            let next =
                all.find(|it| it.kind == "trigger" && it.name.to_lowercase() == next.name)?;
            Some(format!("PRECEDES {}", quote_name(&next.name)))
        });
        let table = source.until(heading.rest, &["on"]) + 1;
        let end = placement(source).map_or(source.find("for each row")? + 3, |at| at + 2);
        let (name, place) = (quote_name(&own.table), place.unwrap_or_default());
        rewrite.replace(table..end, format!("{name} FOR EACH ROW {place}"));
    }
    Some(with_comments(&rewrite))
}

/// A routine's body keeps its comments, unless some of them hold code.
pub(super) fn with_comments(rewrite: &Rewrite) -> String {
    let source = rewrite.source;
    let is_plain = |body: &usize| {
        let text = source.slice(*body..source.len());
        !text.contains("/*!")
            && !text.contains("/*M!")
            && Source::whole(text, Dialect::Mysql)
                .is_ok_and(|read| read.len() == source.len() - body)
    };
    match schema::routine_body(source).filter(is_plain) {
        Some(body) => format!("{} {}", rewrite.render(0..body), source.slice(body..source.len())),
        None => rewrite.finish(),
    }
}

pub(super) fn edition(source: &Source, catalog: &Catalog) -> Edition {
    let mut rewrite = Rewrite::new(source);
    let mut edit = || -> Result<Edition> {
        pins::pin(&mut rewrite);
        sequences::pin(&mut rewrite, catalog)?;
        if let Some(body) = schema::routine_body(source) {
            return routines::edit(&mut rewrite, body, catalog);
        }
        let has_star = |at: usize| {
            source.is(at, "*") && source.is_any(at - 1, &["select", "distinct", "all", ",", "."])
        };
        // One that has lost a table cannot be read, and is looked at again when that is back.
        if (1..source.len()).any(has_star)
            || source.mentions("natural")
            || routines::names_missing_table(source, catalog)
        {
            return Ok(Edition::default());
        }
        // The views that read it are edited by its shape.
        let shape = sorting::sort(&mut rewrite, catalog, Place::View)?.shape;
        Ok(Edition { text: Some(format!("{} {shape:?}", rewrite.finish())), ..Edition::default() })
    };
    edit().unwrap_or_else(|refusal| Edition { obstacle: Some(refusal), ..Edition::default() })
}
