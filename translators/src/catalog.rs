//! The shepherd's own record of the schema. It is stored in the log, as JSON.
//!
//! A table is either understood in full, or known only by name: then it is *native*, and a
//! statement that touches it runs on the client's vendor alone, under a lock on the whole database.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

use crate::{Dialect, Result, Type, fail};

/// Names a table or constraint for life, whatever it is called.
pub type ObjectId = u32;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Catalog {
    #[serde(skip)]
    stamp: Stamp,
    last_id: ObjectId,
    tables: BTreeMap<ObjectId, Arc<Table>>,
    /// Tables and views that are not understood.
    pub(crate) native: BTreeSet<String>,
    /// User-defined functions and procedures.
    pub(crate) routines: BTreeSet<String>,
    /// Some native table may have a deferred constraint.
    pub deferrable: bool,
    /// By table name, for native tables too.
    pub(crate) counters: BTreeMap<String, Counter>,
    /// Tables that some routine inserts into, and that must therefore never get a counter.
    pub(crate) filled_by_routines: BTreeSet<String>,
    /// DDL that has been logged, and whose outcome is not known yet. Nothing can be planned until it is.
    pub intent: Option<Intent>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Intent {
    pub id: u64,
    /// The catalog if it succeeds.
    pub after: Arc<Catalog>,
}

/// A table's AUTO_INCREMENT.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Counter {
    pub(crate) id: ObjectId,
    pub(crate) table: String,
    pub(crate) column: String,
    pub(crate) start: i64,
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

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Table {
    pub(crate) id: ObjectId,
    pub(crate) name: String,
    /// In MySQL's, names of columns ignore case, and so do keys on text.
    pub(crate) dialect: Dialect,
    /// A dropped column leaves its position empty.
    pub(crate) columns: Vec<Option<Column>>,
    pub(crate) constraints: Vec<Constraint>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Column {
    pub(crate) name: String,
    pub(crate) ty: Type,
    pub(crate) not_null: bool,
    /// As the client wrote it.
    pub(crate) default: Option<String>,
    /// AUTO_INCREMENT.
    pub(crate) draws_keys: bool,
    /// ON UPDATE CURRENT_TIMESTAMP.
    pub(crate) follows_clock: bool,
}

/// A constraint or an index.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Constraint {
    pub(crate) id: ObjectId,
    pub(crate) name: String,
    pub(crate) columns: Vec<usize>,
    pub(crate) rule: Rule,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Rule {
    PrimaryKey,
    Unique,
    Index {
        unique: bool,
    },
    /// The condition, as the client wrote it.
    Check(String),
    ForeignKey(Reference),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reference {
    pub(crate) table: ObjectId,
    /// The unique key that it refers to, and that key's columns.
    pub(crate) key: ObjectId,
    pub(crate) columns: Vec<usize>,
    pub(crate) on_delete: Action,
    pub(crate) on_update: Action,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Action {
    /// NO ACTION or RESTRICT: PostgreSQL checks both at the end of the statement.
    Forbid,
    Cascade,
    SetNull,
}

impl Action {
    pub(crate) fn changes_rows(self) -> bool {
        self != Self::Forbid
    }
}

/// A foreign key, seen from the table that it refers to.
pub(crate) struct Dependent<'a> {
    pub(crate) table: &'a Arc<Table>,
    pub(crate) constraint: &'a Constraint,
    pub(crate) reference: &'a Reference,
}

impl Catalog {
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
    }

    /// Makes a table native, and with it every table that foreign keys tie it to.
    pub(crate) fn forget(&mut self, id: ObjectId) {
        let mut pending = vec![id];
        while let Some(id) = pending.pop() {
            let Some(table) = self.tables.remove(&id) else { continue };
            self.native.insert(table.name.clone());
            pending.extend(table.foreign_keys().map(|(_, reference)| reference.table));
            pending.extend(self.dependents(id).map(|dependent| dependent.table.id));
        }
    }
}

impl Table {
    pub(crate) fn live_columns(&self) -> impl Iterator<Item = (usize, &Column)> {
        self.columns
            .iter()
            .enumerate()
            .filter_map(|(index, column)| Some((index, column.as_ref()?)))
    }

    pub(crate) fn column(&self, index: usize) -> &Column {
        self.columns[index].as_ref().expect("nothing refers to a dropped column")
    }

    pub(crate) fn column_mut(&mut self, index: usize) -> &mut Column {
        self.columns[index].as_mut().expect("nothing refers to a dropped column")
    }

    pub(crate) fn position(&self, name: &str) -> Result<usize> {
        match self.live_columns().find(|(_, column)| self.dialect.same_column(&column.name, name)) {
            Some((index, _)) => Ok(index),
            None => fail!(
                UNDEFINED_COLUMN,
                "column \"{name}\" of relation \"{}\" does not exist",
                self.name
            ),
        }
    }

    /// The positions of a list of columns, or of all of them if it is empty.
    pub(crate) fn positions(&self, names: &[impl AsRef<str>]) -> Result<Vec<usize>> {
        if names.is_empty() {
            return Ok(self.live_columns().map(|(index, _)| index).collect());
        }
        let mut positions = Vec::new();
        for name in names.iter().map(AsRef::as_ref) {
            let position = self.position(name)?;
            if positions.contains(&position) {
                fail!(DUPLICATE_COLUMN, "column \"{name}\" specified more than once");
            }
            positions.push(position);
        }
        Ok(positions)
    }

    pub(crate) fn primary_key(&self) -> Option<&Constraint> {
        self.constraints.iter().find(|constraint| constraint.rule == Rule::PrimaryKey)
    }

    pub(crate) fn is_indexed(&self, column: usize) -> bool {
        self.constraints
            .iter()
            .any(|constraint| constraint.is_index() && constraint.columns.contains(&column))
    }

    pub(crate) fn unique_keys(&self) -> impl Iterator<Item = &Constraint> {
        self.constraints.iter().filter(|constraint| constraint.is_unique())
    }

    pub(crate) fn foreign_keys(&self) -> impl Iterator<Item = (&Constraint, &Reference)> {
        self.constraints.iter().filter_map(|constraint| Some((constraint, constraint.reference()?)))
    }
}

impl Constraint {
    pub(crate) fn is_unique(&self) -> bool {
        matches!(self.rule, Rule::PrimaryKey | Rule::Unique | Rule::Index { unique: true })
    }

    pub(crate) fn is_index(&self) -> bool {
        matches!(self.rule, Rule::PrimaryKey | Rule::Unique | Rule::Index { .. })
    }

    pub(crate) fn reference(&self) -> Option<&Reference> {
        match &self.rule {
            Rule::ForeignKey(reference) => Some(reference),
            _ => None,
        }
    }
}
