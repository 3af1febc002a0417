//! A replica's schema, in terms that all engines share.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::{Sheet, Site};

/// Longer definitions are not shown.
const SHOWN_BYTES: usize = 120;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TableName {
    /// Empty for the default one.
    pub(super) schema: String,
    pub(super) name: String,
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.schema, if self.schema.is_empty() { "" } else { "." }, self.name)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Inventory {
    pub(super) objects: Vec<Object>,
}

/// A table, a view, a routine or the like, or something that belongs to a table.
#[derive(Clone, Debug)]
pub(super) struct Object {
    pub(super) kind: String,
    /// Itself, or the table that it belongs to.
    pub(super) owner: TableName,
    /// Empty if it is its own owner.
    pub(super) name: String,
    /// The columns of a key or an index. For a column, its type.
    pub(super) parts: Vec<String>,
    /// What any version of its engine would say of it.
    pub(super) plain: String,
    /// What only the same version would say in the same words.
    pub(super) exact: String,
}

/// One way in which a schema is not as it should be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flaw {
    pub owner: TableName,
    pub problem: String,
}

/// The definition of each object, by its owner and its label. Objects that share those are joined.
pub(super) type Facts = BTreeMap<(TableName, String), Vec<String>>;

impl Object {
    /// Keys and indexes go by their columns, since their names differ between vendors.
    pub(super) fn label(&self) -> String {
        match (&*self.kind, &*self.name) {
            (kind, "") => kind.into(),
            ("check", _) => "checks".into(),
            (kind @ ("column" | "generated column" | "trigger" | "rule"), name) => {
                format!("{kind} {name}")
            }
            (kind, _) => format!("{kind} ({})", self.parts.join(", ")),
        }
    }

    fn definition(&self, is_exact: bool) -> String {
        let declared = self.parts.first().filter(|_| self.kind.ends_with("column"));
        let exact = is_exact.then_some(&self.exact);
        let words = declared.into_iter().chain([&self.plain]).chain(exact);
        Vec::from_iter(words.map(String::as_str).filter(|word| !word.is_empty())).join(" ")
    }
}

impl Inventory {
    /// Each row has a kind, the owner's schema and name, a name, one part, and the plain and exact
    /// definitions. An object's rows come in the order of its parts, and columns in their own.
    pub fn new(rows: Vec<Vec<String>>) -> Self {
        let (mut objects, mut places) = (Vec::<Object>::new(), BTreeMap::new());
        for row in rows.into_iter().filter_map(|row| <[String; 7]>::try_from(row).ok()) {
            let [kind, schema, table, name, part, plain, exact] = row;
            let owner = TableName { schema, name: table };
            let key = (kind.clone(), owner.clone(), name.clone());
            let place = *places.entry(key).or_insert(objects.len());
            if place == objects.len() {
                objects.push(Object { kind, owner, name, parts: Vec::new(), plain, exact });
            }
            objects[place].parts.push(part);
        }
        Self { objects }
    }

    /// One of its objects, if it has any.
    pub fn example(&self) -> Option<String> {
        let mut owners = self.objects.iter().filter(|object| object.name.is_empty());
        let first = owners.clone().find(|object| object.kind == "table").or_else(|| owners.next());
        first.map(|object| format!("{} {}", object.kind, object.owner))
    }

    /// The part for each table, view and so on.
    pub fn by_owner(&self) -> BTreeMap<TableName, Self> {
        let mut parts = BTreeMap::<TableName, Self>::new();
        for object in &self.objects {
            parts.entry(object.owner.clone()).or_default().objects.push(object.clone());
        }
        parts
    }

    /// For replicas of one engine. `is_exact` if they have one version too.
    pub fn flaws_beside(&self, right: &Self, is_exact: bool) -> Vec<Flaw> {
        flaws(&self.facts(is_exact), &right.facts(is_exact))
    }

    fn facts(&self, is_exact: bool) -> Facts {
        let mut facts = Facts::new();
        for object in &self.objects {
            let key = (object.owner.clone(), object.label());
            facts.entry(key).or_default().push(object.definition(is_exact));
        }
        facts.values_mut().for_each(|definitions| definitions.sort());
        for column in self.objects.iter().filter(|object| object.kind.ends_with("column")) {
            let key = (column.owner.clone(), "order of columns".into());
            facts.entry(key).or_default().push(column.name.clone());
        }
        facts
    }

    /// Each of its tables that hold rows, as the replica itself has it.
    pub fn sheets(&self, site: Site) -> BTreeMap<TableName, Sheet> {
        let tables = self.objects.iter().filter_map(|object| match &*object.kind {
            "table" => Some(Sheet::new(object.owner.clone(), false)),
            "materialized view" => Some(Sheet::new(object.owner.clone(), true)),
            _ => None,
        });
        let mut sheets = BTreeMap::from_iter(tables.map(|sheet| (sheet.name.clone(), sheet)));
        for object in self.objects.iter().filter(|object| object.kind == "column") {
            if let Some(sheet) = sheets.get_mut(&object.owner) {
                sheet.add_column(&object.name, (site.manual.grammar.carrier)(&object.parts[0]));
            }
        }
        for key in self.objects.iter().filter(|object| object.kind == "primary key") {
            if let Some(sheet) = sheets.get_mut(&key.owner) {
                sheet.set_key(&key.parts);
            }
        }
        sheets
    }
}

/// What belongs to something that is missing or extra as a whole is not listed.
pub(super) fn flaws(found: &Facts, right: &Facts) -> Vec<Flaw> {
    let owners = |facts: &Facts| BTreeSet::from_iter(facts.keys().map(|(owner, _)| owner.clone()));
    let shared = &owners(found) & &owners(right);
    let is_whole = |label: &str| {
        let parts =
            ["column", "generated column", "checks", "trigger", "rule", "order of", "partial"];
        !label.ends_with(')') && !parts.iter().any(|part| label.starts_with(part))
    };
    let keys = BTreeSet::from_iter(found.keys().chain(right.keys()));
    let listed =
        keys.into_iter().filter(|(owner, label)| shared.contains(owner) || is_whole(label));
    let flaw = |key @ (owner, label): &(TableName, String)| {
        let problem = match (found.get(key), right.get(key)) {
            (None, _) => format!("{label} is missing"),
            (_, None) => format!("{label} should not be there"),
            (found, right) if found == right => return None,
            (Some(found), Some(right)) => match [found.join(", "), right.join(", ")] {
                [found, right] if found.len().max(right.len()) <= SHOWN_BYTES => {
                    format!("{label}: it has \"{found}\" instead of \"{right}\"")
                }
                _ => format!("{label}: it has another definition"),
            },
        };
        Some(Flaw { owner: owner.clone(), problem })
    };
    listed.filter_map(flaw).collect()
}
