//! A table that is understood.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::ObjectId;
use super::innodb::Innodb;
use crate::{Dialect, Result, Type, fail};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Table {
    pub(crate) id: ObjectId,
    pub(crate) name: String,
    /// In MySQL's, names of columns ignore case, and so do keys on text.
    pub(crate) dialect: Dialect,
    /// A dropped column leaves its position empty.
    pub(crate) columns: Vec<Option<Column>>,
    /// The positions in the order in which clients see them, where FIRST or AFTER has changed that.
    /// Columns that are not here come last.
    pub(crate) arrangement: Vec<usize>,
    pub(crate) constraints: Vec<Constraint>,
    /// Their names. With any, no write to it is understood. One that is dropped stays here.
    pub(crate) triggers: Vec<String>,
    /// For each index with a condition, which only PostgreSQL keeps: the columns whose values it uses.
    #[serde(default)]
    pub(crate) partial_indexes: BTreeMap<ObjectId, BTreeSet<usize>>,
    #[serde(default)]
    pub(crate) innodb: Innodb,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Column {
    pub(crate) name: String,
    pub(crate) ty: Type,
    pub(crate) not_null: bool,
    /// As the client wrote it.
    pub(crate) default: Option<String>,
    /// An identity that takes no value from the client.
    pub(crate) always_generated: bool,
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
    /// INITIALLY DEFERRED, and checked by the shepherd on other engines.
    pub(crate) is_deferred: bool,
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

impl Table {
    pub(crate) fn live_columns(&self) -> impl Iterator<Item = (usize, &Column)> {
        self.columns
            .iter()
            .enumerate()
            .filter_map(|(index, column)| Some((index, column.as_ref()?)))
    }

    /// The same, in the order of `*`.
    pub(crate) fn listed_columns(&self) -> impl Iterator<Item = (usize, &Column)> {
        let arranged = self.arrangement.iter();
        let arranged = arranged.filter_map(|index| Some((*index, self.columns[*index].as_ref()?)));
        arranged.chain(self.live_columns().filter(|(index, _)| !self.arrangement.contains(index)))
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
            return Ok(self.listed_columns().map(|(index, _)| index).collect());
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

    /// The columns of its primary key, if it has one.
    pub(crate) fn key_names(&self) -> Vec<String> {
        self.primary_key()
            .iter()
            .flat_map(|key| &key.columns)
            .map(|column| self.column(*column).name.clone())
            .collect()
    }

    pub(crate) fn refers_to_itself(&self) -> bool {
        self.foreign_keys().any(|(_, reference)| reference.table == self.id)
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

impl Column {
    pub(crate) fn may_draw(&self) -> bool {
        let default = self.default.as_deref().unwrap_or_default().to_lowercase();
        ["nextval", "rand", "uuid"].iter().any(|function| default.contains(function))
    }
}

impl Constraint {
    pub(crate) fn is_unique(&self) -> bool {
        matches!(self.rule, Rule::PrimaryKey | Rule::Unique | Rule::Index { unique: true })
    }

    pub(crate) fn is_index(&self) -> bool {
        matches!(self.rule, Rule::PrimaryKey | Rule::Unique | Rule::Index { .. })
    }

    pub(crate) fn is_deferred(&self) -> bool {
        self.reference().is_some_and(|reference| reference.is_deferred)
    }

    pub(crate) fn reference(&self) -> Option<&Reference> {
        match &self.rule {
            Rule::ForeignKey(reference) => Some(reference),
            _ => None,
        }
    }
}
