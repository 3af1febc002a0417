//! What the tokens of DDL tell of tables, views and types, whether or not those are understood.
//! It is kept in the catalog. Schemas are not told apart: what is said of a name holds for all that
//! have it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::definitions::Definition;
use super::likeness::{Likeness, Traits};
use super::shape::{Column, Shape};
use super::wiring::Wiring;
use crate::Dialect;
use crate::catalog::Catalog;
use crate::syntax::{Cursor, Source};

const NO_COLUMNS: [&str; 12] = [
    "constraint",
    "primary",
    "unique",
    "foreign",
    "check",
    "exclude",
    "key",
    "index",
    "fulltext",
    "spatial",
    "partition",
    "period",
];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Notes {
    pub(super) relations: BTreeMap<String, Shape>,
    /// Names that relations in several schemas have had.
    pub(super) shared: BTreeSet<String>,
    /// Enums, domains, and collations under which unlike texts may be equal.
    pub(super) types: BTreeMap<String, Traits>,
    /// Those whose default may draw a value.
    pub(super) drawing_domains: BTreeSet<String>,
    /// The tables that each of MySQL's routines writes to.
    pub(crate) written: BTreeMap<String, Written>,
    /// What the functions of each name give.
    #[serde(default)]
    pub(super) results: BTreeMap<String, Likeness>,
    #[serde(default)]
    pub(super) wiring: Wiring,
    #[serde(default)]
    pub(super) definitions: Vec<Arc<Definition>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Written {
    pub(super) inserted: BTreeSet<String>,
    pub(crate) updated: BTreeSet<String>,
}

impl Shape {
    /// One definition of CREATE TABLE, or one change of ALTER TABLE from after its ADD.
    fn define(&mut self, source: &Source, tokens: Range<usize>, catalog: &Catalog) {
        let at = tokens.start;
        let is_keyword = match source.dialect {
            Dialect::Postgres => source.is_any(at, &NO_COLUMNS[..6]),
            Dialect::Mysql => {
                source.is_any(at, &NO_COLUMNS[..11]) || source.reads(at, "period for")
            }
        };
        match source.name(at) {
            _ if source.is(at, "like") => {
                let model = bare_name(&mut Cursor::new(source, at + 1));
                self.extend(&Self::of(&model, catalog, source.dialect));
            }
            _ if source.is(at, "(") => source
                .items(at + 1, &[])
                .into_iter()
                .for_each(|part| self.define(source, part, catalog)),
            Some(name) if !is_keyword && self.find(&name, source.dialect).is_none() => {
                let traits = Traits::read(source, at + 1, &catalog.notes).0;
                self.columns.push(Column { name: name.into(), traits });
                let is_hidden = source.clause(tokens, &["invisible"]).is_some();
                self.rest = self.rest.max(is_hidden.then_some(Likeness::Exact));
            }
            _ => {}
        }
    }

    /// One change of ALTER TABLE. Returns the table's new name, if it gives one.
    fn alter(
        &mut self,
        source: &Source,
        change: Range<usize>,
        catalog: &Catalog,
    ) -> Option<String> {
        let (verb, cursor) =
            (source.raw(change.start).to_lowercase(), &mut Cursor::new(source, change.start + 1));
        let says_column = cursor.eat("column");
        cursor.eat_any(&["if not exists", "if exists"]);
        let (at, is_mysql) = (cursor.at, source.dialect == Dialect::Mysql);
        let name = source.name(at).unwrap_or_default();
        let index =
            self.columns.iter().position(|column| source.dialect.same_column(&column.name, &name));
        let index =
            index.filter(|_| says_column || !is_mysql || !source.is_any(at, &NO_COLUMNS[..11]));
        let mut retype = |index: usize, name: usize, ty: usize| {
            let name = source.name(name).unwrap_or_default().into();
            self.columns[index] =
                Column { name, traits: Traits::read(source, ty, &catalog.notes).0 };
        };
        match (verb.as_str(), index) {
            ("modify", Some(index)) => retype(index, at, at + 1),
            ("change", Some(index)) => retype(index, at + 1, at + 2),
            ("alter", Some(index)) if source.is(at + 1, "type") => retype(index, at, at + 2),
            ("alter", Some(index)) if source.reads(at + 1, "set data") => retype(index, at, at + 4),
            ("drop", Some(index)) => drop(self.columns.remove(index)),
            ("rename", Some(index)) if source.is(at + 1, "to") => {
                self.columns[index].name = source.name(at + 2).unwrap_or_default().into()
            }
            ("rename", _)
                if !says_column && !source.is_any(at, &NO_COLUMNS) && !source.is(at + 1, "to") =>
            {
                cursor.eat_any(&["to", "as"]);
                return Some(bare_name(cursor));
            }
            ("add", _) => self.define(source, at..change.end, catalog),
            _ => {}
        }
        self.place(source, change, at + usize::from(verb == "change"));
        None
    }

    /// MySQL's FIRST and AFTER.
    fn place(&mut self, source: &Source, change: Range<usize>, name: usize) {
        let position = |columns: &[Column], at: usize| {
            let name = source.name(at)?;
            columns.iter().position(|column| column.name.eq_ignore_ascii_case(&name))
        };
        let is_first = source.is(change.end - 1, "first");
        if source.dialect == Dialect::Mysql
            && change.end > name + 2
            && (is_first || source.is(change.end - 2, "after"))
            && let Some(index) = position(&self.columns, name)
        {
            let column = self.columns.remove(index);
            let earlier = position(&self.columns, change.end - 1).filter(|_| !is_first);
            self.columns.insert(earlier.map_or(0, |earlier| earlier + 1), column);
        }
    }
}

fn bare_name(cursor: &mut Cursor) -> String {
    cursor.list(".", Cursor::name).unwrap_or_default().pop().unwrap_or_default()
}

/// Takes note of DDL. `result` is that of the query that makes a view or fills a table.
pub(crate) fn follow(
    source: &Source,
    before: &Catalog,
    after: &mut Catalog,
    result: Option<Shape>,
) {
    const KINDS: [&str; 12] = [
        "table",
        "view",
        "type",
        "domain",
        "collation",
        "schema",
        "index",
        "sequence",
        "trigger",
        "function",
        "procedure",
        "extension",
    ];
    let (notes, kind) = (&mut after.notes, source.until(0, &KINDS));
    notes.wiring.follow(source, before, &before.notes.shared);
    let cursor = &mut Cursor::new(source, kind + 1);
    let may_exist = cursor.eat("if not exists");
    cursor.eat("if exists");
    cursor.eat("only");
    let names = cursor.list(",", |cursor| Ok(bare_name(cursor))).unwrap_or_default();
    let (mut name, rest) = (names.first().cloned().unwrap_or_default(), cursor.at);
    let (verb, kind) = (source.raw(0).to_lowercase(), source.raw(kind).to_lowercase());
    let shape = match (verb.as_str(), kind.as_str()) {
        ("drop", "table" | "view") => {
            return notes
                .relations
                .retain(|name, _| !names.contains(name) || notes.shared.contains(name));
        }
        // It takes columns with it.
        ("drop", "type" | "domain" | "schema" | "extension") if source.mentions("cascade") => {
            let shapes = notes.relations.values_mut();
            return shapes.for_each(|shape| shape.rest = shape.rest.max(Some(Likeness::Exact)));
        }
        ("create" | "alter", "type" | "domain" | "collation") => {
            return notes.follow_type(source, name, rest, before);
        }
        ("create" | "alter", "function") => return notes.follow_function(source, name, rest),
        ("create", "table")
            if may_exist && before.has_relation(&name) && before.schemas.is_empty() =>
        {
            return;
        }
        (_, "view") if let Some(result) = result.clone() => {
            let names = source.declared_columns(source.until(rest, &["as"]) + 1);
            result.renamed(source, &names)
        }
        ("create", "table" | "view") => created(source, rest, result, before),
        ("alter" | "rename", "table" | "view") => {
            let mut shape = Shape::of(&name, before, source.dialect);
            let changes = source.list(rest..source.len()).into_iter();
            let new_name = match verb.as_str() {
                "rename" => Some(bare_name(&mut Cursor::new(source, rest + 1))),
                _ => changes
                    .filter_map(|change| shape.alter(source, change, before))
                    .fold(None, |_, name| Some(name)),
            };
            if let Some(new_name) = new_name {
                notes.relations.retain(|known, _| *known != name || notes.shared.contains(known));
                name = new_name;
            }
            shape
        }
        _ => return,
    };
    if verb == "create" && !before.schemas.is_empty() && notes.relations.contains_key(&name) {
        notes.shared.insert(name.clone());
    }
    let shape = match notes.relations.remove(&name).filter(|_| notes.shared.contains(&name)) {
        Some(other) => shape.shared_with(other),
        None => shape,
    };
    notes.relations.insert(name, shape);
}

/// `rest` follows the table's name.
fn created(source: &Source, rest: usize, result: Option<Shape>, catalog: &Catalog) -> Shape {
    let mut shape = Shape::default();
    let parent = source.level(rest).find(|at| source.is_any(*at, &["inherits", "of"]));
    match result {
        Some(result) if source.dialect == Dialect::Postgres || !source.is(rest, "(") => {
            let names = source.declared_columns(source.until(rest, &["as"]) + 1);
            shape.extend(&result.renamed(source, &names));
        }
        // Whatever its parent gains later, it gains too.
        _ if let Some(at) = parent => {
            let parent =
                bare_name(&mut Cursor::new(source, at + 1 + usize::from(source.is(at + 1, "("))));
            shape = Shape { rest: Some(Likeness::Unknown), ..Shape::noted(&parent, catalog) };
        }
        _ if !source.is_any(rest, &["(", "like"]) || source.until(rest, &["as"]) < source.len() => {
            shape = Shape::open(Likeness::Unknown)
        }
        _ => {
            shape.define(source, rest..source.len(), catalog);
            shape.rest = shape.rest.max(result.map(|result| result.likeness()));
        }
    }
    shape
}

impl Notes {
    /// `rest` follows the name.
    fn follow_function(&mut self, source: &Source, name: String, rest: usize) {
        let (name, likeness) = match source.find("rename to").and_then(|at| source.name(at + 2)) {
            Some(new_name) if source.is(0, "alter") => (new_name.into(), Likeness::Unknown),
            _ if source.is(0, "alter") => return,
            _ if source.is(source.skip(rest), "returns") => {
                let ty = source.skip(rest) + 1;
                (
                    name,
                    Traits::read(source, ty + usize::from(source.is(ty, "setof")), self).0.likeness,
                )
            }
            _ => (name, Likeness::Unknown),
        };
        let known = self.results.entry(name.to_lowercase()).or_insert(likeness);
        *known = known.and(likeness);
    }

    /// `rest` follows the name.
    fn follow_type(&mut self, source: &Source, name: String, rest: usize, catalog: &Catalog) {
        let draws = source.may_draw(catalog)
            || source.names().any(|(_, name)| self.drawing_domains.contains(&*name));
        let is_renamed = source.reads(rest, "rename to");
        let traits = match source.raw(1).to_lowercase().as_str() {
            _ if source.is(0, "alter") => self.types.get(&name).copied(),
            "domain" => {
                Some(Traits::read(source, rest + usize::from(source.is(rest, "as")), self).0)
            }
            "collation" => source.mentions("deterministic").then_some(Likeness::Loose.into()),
            _ => source
                .reads(rest, "as enum")
                .then_some(Traits { is_text: true, ..Likeness::Exact.into() }),
        };
        let name = source.name(rest + 2).filter(|_| is_renamed).map_or(name, Into::into);
        self.drawing_domains.extend(draws.then(|| name.clone()));
        match traits {
            Some(traits) => self.types.insert(name, traits),
            None => self.types.remove(&name),
        };
    }
}
