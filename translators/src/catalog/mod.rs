//! The shepherd's own record of the schema. It is stored in the log, as JSON.
//!
//! A table is either understood in full, or known only by name: then it is *native*, and a
//! statement that touches it runs on the client's vendor alone, under a lock on the whole database.

mod innodb;
mod table;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

pub(crate) use self::innodb::Implied;
pub(crate) use self::table::{Action, Column, Constraint, Reference, Rule, Table};
pub(crate) use self::view::{Basis, View};
use crate::Dialect;
use crate::counters::{Counter, Sequence};
use crate::native::notes::Notes;
use crate::specimen::SCRATCH_PREFIX;

/// Names a table or constraint for life, whatever it is called.
pub type ObjectId = u32;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Catalog {
    #[serde(skip)]
    stamp: Stamp,
    /// It is a [`crate::specimen::Sandbox`]'s.
    #[serde(skip)]
    pub(crate) is_scratch: bool,
    last_id: ObjectId,
    tables: BTreeMap<ObjectId, Arc<Table>>,
    /// Tables and views that are not understood.
    pub(crate) native: BTreeMap<String, Outline>,
    /// Those of them that are views which other engines are given as subqueries.
    pub(crate) views: BTreeMap<String, Arc<View>>,
    /// All but `public`. Their tables are native.
    pub(crate) schemas: BTreeSet<String>,
    /// Functions and procedures.
    pub(crate) routines: BTreeSet<String>,
    /// For each routine, view and MySQL trigger: the routines and relations that it has ever named.
    uses: BTreeMap<String, BTreeSet<String>>,
    /// Those that may write or draw, themselves or through others.
    pub(crate) active: BTreeSet<String>,
    /// Some routine truncates or locks a table, which an open snapshot would be in the way of.
    #[serde(default)]
    pub(crate) has_displacing_routine: bool,
    pub(crate) sequences: BTreeMap<String, Sequence>,
    /// For MySQL's tables, each column whose default draws on a sequence, and that sequence.
    pub(crate) sequence_users: BTreeMap<String, Vec<(String, String)>>,
    /// Those of them that a routine inserts into without knowing so.
    pub(crate) unspliced: BTreeSet<String>,
    /// Some table may have a deferred constraint.
    pub deferrable: bool,
    /// By table name, for native tables too.
    pub(crate) counters: BTreeMap<String, Counter>,
    /// The tables that MySQL's routines insert into.
    pub(crate) filled_by_routines: BTreeSet<String>,
    #[serde(default)]
    pub(crate) notes: Notes,
    /// DDL that has been logged, and whose outcome is not known yet. Nothing can be planned until it is.
    pub intent: Option<Intent>,
}

pub(crate) const DISPLACING: [&str; 2] = ["truncate", "lock"];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Intent {
    pub id: u64,
    /// The catalog if it succeeds.
    pub after: Arc<Catalog>,
}

/// What is known of a table or view that is not understood.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Outline {
    pub(crate) is_view: bool,
    /// Its primary key, or else nothing.
    pub(crate) key: Vec<String>,
}

/// What the code of a routine or view does.
#[derive(Debug, Default)]
pub(crate) struct Body {
    /// It writes or draws.
    pub(crate) acts: bool,
    /// It may truncate or lock a table.
    pub(crate) displaces: bool,
    pub(crate) uses: BTreeSet<String>,
}

/// Tells one catalog from every other in this process. A copy is another catalog.
#[derive(Debug)]
struct Stamp(u64);

impl Default for Stamp {
    fn default() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

impl Clone for Stamp {
    fn clone(&self) -> Self {
        Self::default()
    }
}

/// A foreign key, seen from the table that it refers to.
pub(crate) struct Dependent<'a> {
    pub(crate) table: &'a Arc<Table>,
    pub(crate) constraint: &'a Constraint,
    pub(crate) reference: &'a Reference,
}

impl Catalog {
    /// Whether a write that is not understood may come to truncate or lock a table.
    pub fn may_displace_readers(&self, sql: &str) -> bool {
        let is_block = sql.get(..2).is_some_and(|start| start.eq_ignore_ascii_case("do"));
        let words = || sql.split(|c: char| !c.is_alphanumeric() && c != '_');
        let displaces = |word: &str| DISPLACING.iter().any(|it| word.eq_ignore_ascii_case(it));
        self.has_displacing_routine || is_block && words().any(displaces)
    }

    pub(crate) fn stamp(&self) -> u64 {
        self.stamp.0
    }

    pub(crate) fn intending(&self, id: u64, after: Arc<Self>) -> Self {
        Self { intent: Some(Intent { id, after }), ..self.clone() }
    }

    /// The catalog once its intent's outcome is known.
    pub fn settled(&self, succeeded: bool) -> Arc<Self> {
        match &self.intent {
            Some(intent) if succeeded => intent.after.clone(),
            _ => Arc::new(Self { intent: None, ..self.clone() }),
        }
    }

    /// The names of the tables that are understood.
    pub fn table_names(&self) -> BTreeSet<&str> {
        self.tables().map(|table| table.name.as_str()).collect()
    }

    /// The names of all tables and views.
    pub fn relation_names(&self) -> BTreeSet<String> {
        self.tables().map(|table| &table.name).chain(self.native.keys()).cloned().collect()
    }

    /// Whether a name is kept for the bookkeeping.
    pub(crate) fn reserves(&self, name: &str) -> bool {
        name.to_lowercase().starts_with("hrdb_")
            && !(self.is_scratch && name.starts_with(SCRATCH_PREFIX))
    }

    pub(crate) fn new_id(&mut self) -> ObjectId {
        self.last_id += 1;
        self.last_id
    }

    pub(crate) fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.tables.values()
    }

    pub(crate) fn table(&self, id: ObjectId) -> &Arc<Table> {
        &self.tables[&id]
    }

    pub(crate) fn find(&self, name: &str) -> Option<&Arc<Table>> {
        self.tables().find(|table| table.name == name)
    }

    /// An index, or a constraint that has one. In PostgreSQL these share the tables' name space.
    pub(crate) fn find_index(&self, name: &str) -> Option<(&Arc<Table>, &Constraint)> {
        self.constraints().find(|(table, index)| {
            table.dialect == Dialect::Postgres && index.is_index() && index.name == name
        })
    }

    pub(crate) fn constraints(&self) -> impl Iterator<Item = (&Arc<Table>, &Constraint)> {
        self.tables()
            .flat_map(|table| table.constraints.iter().map(move |constraint| (table, constraint)))
    }

    pub(crate) fn dependents(&self, parent: ObjectId) -> impl Iterator<Item = Dependent<'_>> {
        self.constraints().filter_map(move |(table, constraint)| {
            let reference = constraint.reference().filter(|reference| reference.table == parent)?;
            Some(Dependent { table, constraint, reference })
        })
    }

    pub(crate) fn edit(&mut self, id: ObjectId) -> &mut Table {
        Arc::make_mut(
            self.tables.entry(id).or_insert_with(|| Arc::new(Table { id, ..Table::default() })),
        )
    }

    pub(crate) fn remove(&mut self, id: ObjectId) {
        self.tables.remove(&id);
        self.sequences.retain(|_, sequence| sequence.owner.is_none_or(|(owner, _)| owner != id));
    }

    pub(crate) fn with_sequences(&self, sequences: BTreeMap<String, Sequence>) -> Self {
        Self { sequences, ..self.clone() }
    }

    /// Notes a routine or view. What is said of a name holds for all that have ever had it.
    pub(crate) fn define(&mut self, name: &str, body: Body) {
        self.uses.entry(name.into()).or_default().extend(body.uses);
        self.has_displacing_routine |= body.displaces;
        self.active.extend(body.acts.then(|| name.into()));
        while let Some((user, _)) = self
            .uses
            .iter()
            .find(|(user, used)| !self.active.contains(*user) && !used.is_disjoint(&self.active))
        {
            self.active.insert(user.clone());
        }
    }

    /// Whether a table, view or sequence has this name.
    pub fn has_relation(&self, name: &str) -> bool {
        self.find(name).is_some()
            || self.native.contains_key(name)
            || self.sequences.contains_key(name)
    }

    pub(crate) fn is_view(&self, name: &str) -> bool {
        self.native.get(name).is_some_and(|outline| outline.is_view)
    }

    /// The relations that a view has ever named.
    pub(crate) fn relations_used_by(&self, view: &str) -> impl Iterator<Item = &str> {
        // MySQL's are noted in lower case.
        let used = self.uses.get(view).or_else(|| self.uses.get(&view.to_lowercase()));
        let names = self.tables().map(|table| &table.name).chain(self.native.keys());
        let is_used = move |name: &&String| {
            used.is_some_and(|used| used.contains(*name) || used.contains(&name.to_lowercase()))
        };
        names.filter(is_used).map(String::as_str)
    }

    pub(crate) fn defaults_mention(&self, name: &str) -> bool {
        let mut defaults = self
            .tables()
            .flat_map(|table| table.live_columns())
            .filter_map(|(_, column)| column.default.as_ref());
        defaults.any(|default| default.contains(name))
    }

    /// Makes a table native, and with it every table that foreign keys tie it to.
    pub(crate) fn forget(&mut self, id: ObjectId) {
        let mut pending = vec![id];
        while let Some(id) = pending.pop() {
            let Some(table) = self.tables.remove(&id) else { continue };
            self.native
                .insert(table.name.clone(), Outline { is_view: false, key: table.key_names() });
            pending.extend(table.foreign_keys().map(|(_, reference)| reference.table));
            pending.extend(self.dependents(id).map(|dependent| dependent.table.id));
        }
    }
}
