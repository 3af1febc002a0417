//! What a write to a table sets off: triggers, cascades, the routines in its defaults, and writes to
//! its partitions. It is read from the tokens of DDL, so it is known of native tables too. As in
//! the other notes, schemas are not told apart.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::heading::{Heading, Named};
use crate::Dialect;
use crate::catalog::{Action, Catalog};
use crate::syntax::Source;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Wiring {
    /// Those of one table and event are in the order in which MySQL fires them.
    pub(super) triggers: Vec<Trigger>,
    /// Pairs of a table and a routine that its definition calls.
    pub(super) calls: BTreeSet<(String, String)>,
    links: Vec<Link>,
    /// Pairs of a table and one of its partitions or heirs.
    heirs: BTreeSet<(String, String)>,
    /// Pairs of a table and the name of its primary key.
    key_names: BTreeSet<(String, String)>,
    /// PostgreSQL's. Of tables that share a name, it has the columns of all their keys.
    pub(super) primary_keys: BTreeMap<String, Vec<String>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Trigger {
    pub(super) name: String,
    pub(super) table: String,
    /// In MySQL it is its own.
    pub(super) routine: String,
    /// Such as `before`, `insert` and `update`.
    pub(super) events: BTreeSet<String>,
}

/// A foreign key of PostgreSQL's that changes rows. InnoDB's fire no triggers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Link {
    name: String,
    pub(super) child: String,
    pub(super) columns: Vec<String>,
    pub(super) parent: String,
    /// The columns that it refers to, if those are known.
    pub(super) key: Option<Vec<String>>,
    pub(super) on_delete: Action,
    pub(super) on_update: Action,
}

impl Catalog {
    /// Whether a trigger that writes or draws may fire on this event, or on any.
    pub(super) fn may_react(&self, table: &str, event: Option<&str>) -> bool {
        let tables = self.written_with(table);
        self.notes.wiring.triggers.iter().any(|trigger| {
            tables.contains(&trigger.table)
                && event.is_none_or(|event| trigger.events.contains(event))
                && self.active.contains(&trigger.routine)
        })
    }

    pub(super) fn links(&self) -> Vec<Link> {
        let understood = self.constraints().filter_map(|(table, constraint)| {
            let reference =
                constraint.reference().filter(|_| table.dialect == Dialect::Postgres)?;
            let parent = self.table(reference.table);
            let [columns, key] = [(table, &constraint.columns), (parent, &reference.columns)]
                .map(|(table, all)| all.iter().map(|at| table.column(*at).name.clone()).collect());
            Some(Link {
                name: constraint.name.clone(),
                child: table.name.clone(),
                columns,
                parent: parent.name.clone(),
                key: Some(key),
                on_delete: reference.on_delete,
                on_update: reference.on_update,
            })
        });
        let is_native = |link: &&Link| {
            self.find(&link.child).is_none() || self.notes.shared.contains(&link.child)
        };
        understood.chain(self.notes.wiring.links.iter().filter(is_native).cloned()).collect()
    }

    /// The relations whose rows a write to this one may be: itself, what it is a view of, and its
    /// partitions. Their parents are among them, since those pass on triggers and foreign keys.
    pub(super) fn written_with(&self, name: &str) -> BTreeSet<String> {
        let (heirs, mut found) = (&self.notes.wiring.heirs, BTreeSet::new());
        let mut pending = vec![name.to_owned()];
        while let Some(name) = pending.pop() {
            if !found.insert(name.clone()) {
                continue;
            }
            for (parent, heir) in heirs {
                pending.extend((*parent == name).then(|| heir.clone()));
                pending.extend((*heir == name).then(|| parent.clone()));
            }
            if self.is_view(&name) {
                pending.extend(self.relations_used_by(&name).map(Into::into));
            }
        }
        found
    }
}

impl Wiring {
    /// `shared` has the names that tables in several schemas have had.
    pub(super) fn follow(&mut self, source: &Source, before: &Catalog, shared: &BTreeSet<String>) {
        let Some(heading) = Heading::of(source) else { return };
        let name = heading.name();
        match (heading.verb.as_str(), heading.kind.as_str()) {
            ("drop", "table" | "view") => {
                let alone = heading.objects.iter().filter(|table| !shared.contains(&table.name));
                alone.for_each(|table| self.remove_table(&table.name));
            }
            (_, "trigger") => self.follow_trigger(source, &heading, shared),
            ("alter", "function") if let Some(new_name) = &heading.new_name => {
                // Another function of the old name may be the one that is meant.
                let called = self.triggers.iter().filter(|trigger| trigger.routine == name);
                let renamed =
                    called.map(|old| Trigger { routine: new_name.clone(), ..old.clone() });
                self.triggers.extend(Vec::from_iter(renamed));
                let callers = self.calls.iter().filter(|(_, routine)| routine == name);
                let renamed = callers.map(|(table, _)| (table.clone(), new_name.clone()));
                self.calls.extend(Vec::from_iter(renamed));
            }
            ("create", "table")
                if heading.may_exist && before.has_relation(name) && before.schemas.is_empty() => {}
            (verb, "table" | "view") => {
                // DROP … CASCADE may have left notes of an earlier table.
                let is_new = verb == "create" && !before.has_relation(name);
                if is_new && !shared.contains(name) || source.reads(0, "create or replace table") {
                    self.remove_table(name);
                }
                if heading.kind == "table" && verb != "rename" {
                    let is_shared = shared.contains(name) || verb == "create" && !is_new;
                    self.follow_table(source, &heading, before, is_shared);
                }
                if let Some(new_name) = &heading.new_name {
                    self.rename_table(name, new_name, shared.contains(name));
                }
            }
            _ => {}
        }
    }

    fn follow_trigger(&mut self, source: &Source, heading: &Heading, shared: &BTreeSet<String>) {
        let (is_mysql, on) =
            (source.dialect == Dialect::Mysql, source.until(heading.rest, &["on"]));
        let fold = |name: &str| if is_mysql { name.to_lowercase() } else { name.into() };
        let name = fold(heading.name());
        let table = Named::at(source, on + 1).map(|table| table.name).unwrap_or_default();
        let is_meant =
            |trigger: &Trigger| trigger.name == name && (is_mysql || trigger.table == table);
        if heading.may_exist && self.triggers.iter().any(is_meant) {
            return;
        } else if heading.verb == "alter" {
            for trigger in self.triggers.iter_mut().filter(|trigger| is_meant(trigger)) {
                trigger.name = heading.new_name.clone().unwrap_or(name.clone());
            }
            return;
        }
        self.triggers.retain(|trigger| !is_meant(trigger) || shared.contains(&table));
        if heading.verb != "create" {
            return;
        }
        let routine = match is_mysql {
            true => name.clone(),
            false => Named::at(source, source.until(on, &["execute"]) + 2)
                .map_or_else(String::new, |routine| routine.name),
        };
        let is_event = |at: &usize| source.is_any(*at, &["before", "insert", "update", "delete"]);
        let events = (heading.rest..on).filter(is_event).map(|at| source.raw(at).to_lowercase());
        let placed = placement(source).and_then(|at| {
            let other = fold(&source.name(at + 1).or(source.literal(at + 1).ok())?);
            let index = self.triggers.iter().position(|trigger| trigger.name == other)?;
            Some(index + usize::from(source.is(at, "follows")))
        });
        let trigger = Trigger { name, table, routine, events: events.collect() };
        self.triggers.insert(placed.unwrap_or(self.triggers.len()), trigger);
    }

    fn follow_table(
        &mut self,
        source: &Source,
        heading: &Heading,
        before: &Catalog,
        is_shared: bool,
    ) {
        let (table, rest) = (heading.name(), heading.rest);
        if source.dialect == Dialect::Mysql {
            return;
        }
        let called = source.names().filter(|(at, name)| {
            *at > rest && source.is(at + 1, "(") && before.routines.contains(&**name)
        });
        if source.clause(rest..source.len(), &["select"]).is_none() {
            self.calls.extend(called.map(|(_, routine)| (table.into(), routine.into())));
        }
        for at in source.level(rest) {
            let named = |at: usize| Named::at(source, at).map(|other| other.name);
            if source.reads(at, "partition of") {
                self.heirs.extend(named(at + 2).map(|parent| (parent, table.into())));
            } else if source.reads(at, "attach partition") {
                self.heirs.extend(named(at + 2).map(|heir| (table.into(), heir)));
            } else if source.is_any(at, &["inherit", "inherits"]) && !source.is(at - 1, "no") {
                let parents = source.items(at + 1 + usize::from(source.is(at + 1, "(")), &[]);
                let parents = parents.into_iter().filter_map(|parent| named(parent.start));
                self.heirs.extend(parents.map(|parent| (parent, table.into())));
            }
        }
        let parts = match heading.verb.as_str() {
            "create" => source.items(source.until(rest, &["("]) + 1, &[]),
            _ => source.items(rest, &[]),
        };
        // A foreign key may come before the primary key that it refers to.
        for part in &parts {
            if let Some(at) = source.clause(part.clone(), &["primary"]) {
                let key = self.primary_keys.entry(table.into()).or_default();
                key.retain(|_| is_shared);
                key.extend(constrained(source, part, at + 1));
                let name = given_name(source, at).unwrap_or(format!("{table}_pkey"));
                self.key_names.insert((table.into(), name));
            }
        }
        for part in parts {
            self.add_link(source, table, &part);
            if heading.verb == "alter" {
                self.alter(source, table, part.start, is_shared);
            }
        }
    }

    fn add_link(&mut self, source: &Source, table: &str, part: &Range<usize>) {
        let Some(at) = source.clause(part.clone(), &["references"]) else { return };
        let Some(parent) = Named::at(source, at + 1) else { return };
        let action = |event: &str| match (at..part.end).find(|at| source.reads(*at, event)) {
            Some(at) if source.is(at + 2, "cascade") => Action::Cascade,
            Some(at) if source.is(at + 2, "set") => Action::SetNull,
            _ => Action::Forbid,
        };
        let (on_delete, on_update) = (action("on delete"), action("on update"));
        let listed = source.clause(part.clone(), &["foreign"]);
        let columns = constrained(source, part, listed.map_or(at, |foreign| foreign + 1));
        let name = given_name(source, listed.unwrap_or(at))
            .unwrap_or(format!("{table}_{}_fkey", columns.join("_")));
        let primary = self.primary_keys.get(&parent.name).filter(|key| !key.is_empty());
        let key = parent.columns(source).or(primary.cloned());
        if on_delete.changes_rows() || on_update.changes_rows() {
            let (child, parent) = (table.into(), parent.name);
            self.links.push(Link { name, child, columns, parent, key, on_delete, on_update });
        }
    }

    /// One change of ALTER TABLE.
    fn alter(&mut self, source: &Source, table: &str, at: usize, is_shared: bool) {
        let is_filler = |at: &usize| source.is_any(*at, &["column", "constraint", "if", "exists"]);
        let own = (at + 1..).find(|at| !is_filler(at)).unwrap_or(at);
        let (Some(name), is_constraint) = (source.name(own), source.is(at + 1, "constraint"))
        else {
            return;
        };
        if source.is(at, "drop")
            && is_constraint
            && self.key_names.remove(&(table.into(), name.to_string()))
        {
            self.primary_keys.remove(table);
        } else if source.is(at, "drop") && !is_shared {
            self.links.retain(|link| {
                let names =
                    if is_constraint { std::slice::from_ref(&link.name) } else { &link.columns };
                link.child != table || !names.iter().any(|known| *known == name)
            });
        } else if source.is(at, "rename")
            && source.is(own + 1, "to")
            && let Some(new_name) = source.name(own + 2)
        {
            if is_constraint && self.key_names.remove(&(table.into(), name.to_string())) {
                self.key_names.insert((table.into(), new_name.to_string()));
            }
            // The old name stays, for a table of this name in another schema.
            let rename = |names: &mut Vec<String>| {
                if !is_constraint && names.iter().any(|known| *known == name) {
                    names.retain(|known| *known != name || is_shared);
                    names.push(new_name.to_string());
                }
            };
            self.primary_keys.get_mut(table).into_iter().for_each(rename);
            for link in &mut self.links {
                link.key.iter_mut().filter(|_| link.parent == table).for_each(rename);
                if link.child == table {
                    rename(&mut link.columns);
                    if is_constraint && link.name == name {
                        link.name = new_name.to_string();
                    }
                }
            }
        }
    }

    fn remove_table(&mut self, name: &str) {
        self.triggers.retain(|trigger| trigger.table != name);
        self.calls.retain(|(table, _)| table != name);
        self.links.retain(|link| link.child != name && link.parent != name);
        self.heirs.retain(|(parent, heir)| parent != name && heir != name);
        self.primary_keys.remove(name);
        self.key_names.retain(|(table, _)| table != name);
    }

    fn rename_table(&mut self, old: &str, new: &str, is_shared: bool) {
        let before = self.clone();
        let renamed = |name: &String| if name == old { new.into() } else { name.clone() };
        if !is_shared {
            self.remove_table(old);
        }
        let triggers = before.triggers.into_iter().filter(|trigger| trigger.table == old);
        self.triggers.extend(triggers.map(|trigger| Trigger { table: new.into(), ..trigger }));
        self.calls
            .extend(before.calls.into_iter().map(|(table, routine)| (renamed(&table), routine)));
        let links = before.links.into_iter().filter(|link| link.child == old || link.parent == old);
        self.links.extend(links.map(|link| Link {
            child: renamed(&link.child),
            parent: renamed(&link.parent),
            ..link
        }));
        self.heirs
            .extend(before.heirs.iter().map(|(parent, heir)| (renamed(parent), renamed(heir))));
        self.key_names
            .extend(before.key_names.into_iter().map(|(table, key)| (renamed(&table), key)));
        self.primary_keys.extend(before.primary_keys.get(old).map(|key| (new.into(), key.clone())));
    }
}

/// The position of FOLLOWS or PRECEDES in MySQL's CREATE TRIGGER.
pub(super) fn placement(source: &Source) -> Option<usize> {
    Some(source.find("for each row")? + 3).filter(|at| source.is_any(*at, &["follows", "precedes"]))
}

/// That of the constraint whose first word is here.
fn given_name(source: &Source, at: usize) -> Option<String> {
    source.is(at.wrapping_sub(2), "constraint").then(|| source.name(at - 1).map(Into::into))?
}

/// The columns of a constraint: those that are listed after the word at `at`, or else the one that
/// `part` defines.
fn constrained(source: &Source, part: &Range<usize>, at: usize) -> Vec<String> {
    let is_filler = |at: &usize| source.is_any(*at, &["add", "column", "if", "not", "exists"]);
    let own = part.clone().find(|at| !is_filler(at));
    let own = own.filter(|at| !source.is_any(*at, &["constraint", "primary"]));
    match Named::at(source, at).filter(|_| source.is(at, "key")).and_then(|key| key.columns(source))
    {
        Some(listed) => listed,
        None => Vec::from_iter(own.and_then(|at| source.name(at)).map(Into::into)),
    }
}
