//! Routines, triggers and views are edited when they are created, by what is known then of all that
//! they name. So the catalog keeps their text, and reads it again after DDL that bears on it.
//!
//! Where other edits are needed now, the replicas are given those: PostgreSQL's together with that
//! DDL, and MariaDB's by [`Catalog::renewals`]. Until then, and where no edit will do, a statement
//! that could run the definition is refused. The DDL never is, since a dump has to restore.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::heading::{Heading, Named};
use crate::catalog::Catalog;
use crate::syntax::{Kind, Source};
use crate::{Context, Dialect, Result, SqlError};

pub(super) const OUTDATED: &str = "it is older than a change to what it uses";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Definition {
    dialect: Dialect,
    /// As in [`Heading`].
    pub(super) kind: String,
    pub(super) name: String,
    schema: String,
    /// The words of each, but for its default.
    parameters: Vec<Vec<String>>,
    text: Arc<str>,
    /// The connection's, which MariaDB stores with it.
    pub(super) settings: Arc<str>,
    /// Of what the replicas hold. `None` if that cannot be replaced.
    digest: Option<String>,
    /// By MySQL's ALTER, which creating it again would undo.
    is_altered: bool,
    /// The names in it that wrote, drew or picked when it was created.
    acting: BTreeSet<String>,
    pub(super) state: State,
    /// As in [`Edition`].
    pub(super) folded: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum State {
    Current,
    /// Creating it again from the same text would mend it.
    Outdated,
    /// For this reason.
    Barred(String),
}

/// What replicas would be given for a definition that was created now.
#[derive(Default)]
pub(crate) struct Edition {
    /// `None` if the same text could now mean something else, as `*` does after ADD COLUMN.
    pub(super) text: Option<String>,
    /// What stands in the way of running it.
    pub(super) obstacle: Option<SqlError>,
    /// The columns of a procedure's one result in which replicas may show different ones of equal texts.
    pub(super) folded: Vec<usize>,
}

impl Edition {
    fn digest(&self) -> Option<String> {
        self.text.as_ref().map(|text| hex::encode(Sha256::digest(text)))
    }
}

impl Definition {
    pub(super) fn source(&self) -> Source {
        Source::whole(&self.text, self.dialect).expect("it was read before it was kept")
    }

    pub(super) fn is_called(&self, name: &str) -> bool {
        match self.dialect == Dialect::Mysql && self.kind != "view" {
            true => self.name.to_lowercase() == name.to_lowercase(),
            false => self.name == name,
        }
    }

    fn is(&self, source: &Source, kind: &str, named: &Named, schema: &str) -> bool {
        // Only CREATE has to name the parameters, and only PostgreSQL tells routines apart by them.
        let fits = |given: Vec<Vec<String>>| {
            given.len() == self.parameters.len()
                && given.iter().zip(&self.parameters).all(|(given, own)| own.ends_with(given))
        };
        let is_overloaded = self.dialect == Dialect::Postgres && kind != "view";
        self.kind == kind
            && self.is_called(&named.name)
            && self.schema == named.schema.as_deref().unwrap_or(schema)
            && (!is_overloaded || named.parameters.is_none() || fits(parameters(source, named)))
    }

    /// Returns the statement, if any, that brings the replicas up to date.
    fn review(&mut self, catalog: &Catalog) -> Option<String> {
        let (source, screen) = (self.source(), self.dialect.screen());
        let edition = screen.edition(&source, catalog);
        let (digest, mut statement) = (edition.digest().filter(|_| self.digest.is_some()), None);
        let visits_rows = ["from", "update"].iter().any(|word| source.mentions(word));
        let newly_acting = acting(&source, catalog)
            .into_iter()
            .find(|name| visits_rows && !self.acting.contains(name) && !self.is_called(name));
        self.folded = edition.folded;
        self.state = match (edition.obstacle, &self.digest, digest) {
            (Some(obstacle), ..) => State::Barred(obstacle.message),
            (_, Some(old), Some(new)) if *old != new => {
                statement = screen.replacement(old, &edition.text.unwrap_or_default());
                if statement.is_some() {
                    self.digest = Some(new);
                    State::Current
                } else if self.is_altered {
                    State::Barred(OUTDATED.into())
                } else {
                    State::Outdated
                }
            }
            (_, None, _) if let Some(name) = newly_acting => State::Barred(format!(
                "{name} has come to write, draw or pick among rows since it was created"
            )),
            _ => State::Current,
        };
        statement
    }
}

/// The statement, and the body that it has in a string.
pub(super) fn code(source: &Source) -> Vec<Source> {
    let is_body = |at: &usize| {
        source.dialect == Dialect::Postgres
            && source.kind(*at) == Some(Kind::String)
            && (source.is(0, "do") || source.is(0, "create") && source.is(at - 1, "as"))
    };
    let bodies = source.level(0).filter(is_body);
    let bodies =
        bodies.filter_map(|at| Source::whole(&source.literal(at).ok()?, source.dialect).ok());
    bodies.chain([source.clone()]).collect()
}

fn acting(source: &Source, catalog: &Catalog) -> BTreeSet<String> {
    let folds = source.dialect == Dialect::Mysql;
    let relations = source.relations();
    let used = source.names().filter(|(at, _)| source.is(at + 1, "(") || relations.contains(at));
    let acts = |name: &String| {
        catalog.active.contains(&if folds { name.to_lowercase() } else { name.clone() })
            || catalog.notes.relations.get(name).is_some_and(|shape| shape.rows.vary)
    };
    used.map(|(_, name)| name.into()).filter(acts).collect()
}

fn parameters(source: &Source, named: &Named) -> Vec<Vec<String>> {
    let words = |item: &Range<usize>| {
        let end = source.until(item.start, &["default", "="]).min(item.end);
        let words = source.level(item.start).take_while(|at| *at < end);
        let words = words.filter(|at| {
            !source.is_any(*at, &["(", ".", "in", "inout", "varying", "precision"])
                && !source.is(at + 1, ".")
        });
        let usual = |at: usize| match source.raw(at).to_lowercase().as_str() {
            "int" | "int4" => "integer".into(),
            "int8" => "bigint".into(),
            "bool" => "boolean".into(),
            "decimal" => "numeric".into(),
            "float8" => "double".into(),
            "character" if source.is(at + 1, "varying") => "varchar".into(),
            word => word.into(),
        };
        words.map(usual).collect()
    };
    let inputs = named.parameters.iter().flatten().filter(|item| !source.is(item.start, "out"));
    inputs.map(words).collect()
}

/// Takes note of DDL, and reviews the definitions that it bears on. Returns the statements that
/// replicas have to run after it.
pub(crate) fn follow(
    source: &Source,
    context: Context,
    after: &mut Catalog,
) -> Result<Vec<String>> {
    let before = &**context.catalog;
    let is_due = |renewal: &super::mysql::Renewal| {
        renewal.source.slice(0..renewal.source.len()) == source.slice(0..source.len())
    };
    if source.is_renewal && !before.renewals().iter().any(is_due) {
        return Err(SqlError::refused("renewing a definition", "it has been changed meanwhile"));
    }
    let mut definitions = std::mem::take(&mut after.notes.definitions);
    if let Some(heading) = Heading::of(source) {
        record(source, &heading, context, &mut definitions)?;
    }
    let has_trigger = |name: &str| {
        after.notes.wiring.triggers.iter().any(|trigger| trigger.name == name.to_lowercase())
    };
    definitions.retain(|known| known.kind != "trigger" || has_trigger(&known.name));
    after.notes.definitions.clone_from(&definitions);

    let is_known = |name: &str| {
        [before, after].iter().any(|catalog| {
            catalog.has_relation(name)
                || catalog.routines.contains(name)
                || catalog.routines.contains(&name.to_lowercase())
                || catalog.notes.types.contains_key(name)
        })
    };
    let named = source.names().map(|(_, name)| name).filter(|name| is_known(name));
    let newly_active = Vec::from_iter(after.active.difference(&before.active));
    let changed = named.map(|name| name.to_lowercase());
    let mut changed =
        BTreeSet::from_iter(changed.chain(newly_active.iter().map(|name| name.to_lowercase())));
    // A write may reach any table by a cascade or through a view.
    let rewires = ["trigger", "references", "partition", "inherit", "inherits", "view"];
    let triggers = &after.notes.wiring.triggers;
    if rewires.iter().any(|word| source.mentions(word))
        || triggers.iter().any(|trigger| {
            newly_active.contains(&&trigger.routine)
                || changed.contains(&trigger.routine.to_lowercase())
        })
    {
        changed.extend(["update", "delete"].map(String::from));
    }
    let mut statements = Vec::new();
    for definition in &mut definitions {
        let text = definition.text.to_lowercase();
        if definition.state != State::Current || changed.iter().any(|name| text.contains(name)) {
            statements.extend(Arc::make_mut(definition).review(after));
        }
    }
    after.notes.definitions = definitions;
    Ok(statements)
}

fn record(
    source: &Source,
    heading: &Heading,
    context: Context,
    definitions: &mut Vec<Arc<Definition>>,
) -> Result<()> {
    let (catalog, named, is_mysql) =
        (context.catalog, &heading.objects[0], source.dialect == Dialect::Mysql);
    let path = context.environment.search_path.iter().flatten();
    let mut existing =
        path.filter(|schema| *schema == "public" || catalog.schemas.contains(*schema));
    let schema = existing.next().map_or("public", String::as_str);
    // Both vendors let a view be renamed as a table.
    let kind =
        if heading.kind == "table" && heading.new_name.is_some() { "view" } else { &heading.kind };
    if !matches!(kind, "function" | "procedure" | "view") && (kind != "trigger" || !is_mysql) {
        return Ok(());
    }
    let is_meant = |known: &Arc<Definition>| {
        heading.objects.iter().any(|named| known.is(source, kind, named, schema))
    };
    let redefines = is_mysql && heading.kind == "view" && heading.verb == "alter";
    if let Some(new_name) = &heading.new_name {
        // If it is not certain which is meant, each may be.
        let is_certain = definitions.iter().any(is_meant);
        let may_be = |known: &&Arc<Definition>| {
            is_meant(known) || !is_certain && known.kind == kind && known.is_called(&named.name)
        };
        let renamed = definitions.iter().filter(may_be);
        let renamed =
            renamed.map(|old| Definition { name: new_name.clone(), ..Definition::clone(old) });
        let renamed = Vec::from_iter(renamed.map(Arc::new));
        definitions.retain(|known| !is_meant(known));
        definitions.extend(renamed);
    } else if heading.verb == "drop" {
        definitions.retain(|known| !is_meant(known));
    } else if heading.verb == "alter" && !redefines {
        for known in definitions.iter_mut().filter(|known| is_mysql && is_meant(known)) {
            Arc::make_mut(known).is_altered = true;
        }
    } else if !heading.may_exist || !definitions.iter().any(is_meant) {
        let screen = source.dialect.screen();
        let text = screen.kept_text(source);
        let edition = screen.edition(&Source::whole(&text, source.dialect)?, catalog);
        definitions.retain(|known| !is_meant(known));
        definitions.push(Arc::new(Definition {
            dialect: source.dialect,
            kind: kind.into(),
            name: named.name.clone(),
            schema: named.schema.as_deref().unwrap_or(schema).into(),
            parameters: parameters(source, named),
            text: text.into(),
            settings: context.environment.assignments.clone(),
            digest: edition.digest(),
            acting: acting(source, catalog),
            is_altered: false,
            folded: edition.folded,
            state: edition
                .obstacle
                .map_or(State::Current, |obstacle| State::Barred(obstacle.message)),
        }));
    }
    Ok(())
}
