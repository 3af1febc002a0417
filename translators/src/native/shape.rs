//! The columns of a relation or of a query's result, as far as they are known.

use serde::{Deserialize, Serialize};

use super::likeness::{Likeness, Traits};
use crate::Dialect;
use crate::catalog::Catalog;
use crate::syntax::Source;

/// More than either vendor lets a result have.
const MAX_COLUMNS: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub(super) columns: Vec<Column>,
    /// Of the columns that are not listed. `None` if the list is whole, and in order.
    pub(super) rest: Option<Likeness>,
    pub(super) rows: Rows,
}

/// How a view comes by its rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rows {
    pub(super) are_in_order: bool,
    /// Reading it draws values.
    pub(super) draw: bool,
    /// They may differ with the order in which a replica visits its tables.
    pub(super) vary: bool,
    /// And by more than how equal texts are spelled.
    #[serde(default)]
    pub(super) vary_in_value: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Column {
    /// Empty if it is not known.
    pub(super) name: String,
    pub(super) traits: Traits,
}

impl Shape {
    pub(super) fn open(rest: Likeness) -> Self {
        Self { rest: Some(rest), ..Self::default() }
    }

    /// Of a relation in schema `public`.
    pub(super) fn of(name: &str, catalog: &Catalog, dialect: Dialect) -> Self {
        let noted = Self::noted(name, catalog);
        let Some(table) = catalog.find(name).filter(|_| !catalog.notes.shared.contains(name))
        else {
            return noted;
        };
        let columns = table.live_columns().map(|(_, column)| {
            let known = Traits::of(column.ty, dialect);
            let noted =
                noted.find(&column.name, dialect).filter(|_| known.likeness == Likeness::Unknown);
            Column { name: column.name.clone(), traits: noted.map_or(known, |noted| noted.traits) }
        });
        Self { columns: columns.collect(), ..Self::default() }
    }

    /// Only a routine can name one that does not exist, and nothing can be held against that.
    pub(super) fn noted(name: &str, catalog: &Catalog) -> Self {
        let rest = if catalog.has_relation(name) { Likeness::Unknown } else { Likeness::Exact };
        catalog.notes.relations.get(name).cloned().unwrap_or(Self::open(rest))
    }

    pub(super) fn find(&self, name: &str, dialect: Dialect) -> Option<&Column> {
        self.columns
            .iter()
            .find(|column| !name.is_empty() && dialect.same_column(&column.name, name))
    }

    /// That of its loosest column.
    pub(super) fn likeness(&self) -> Likeness {
        let each = self.columns.iter().map(|column| column.traits.likeness).chain(self.rest);
        each.max().unwrap_or(Likeness::Exact)
    }

    /// The position of each column, as SQL.
    pub(super) fn positions(&self) -> Option<Vec<String>> {
        let positions = (1..=self.columns.len()).map(|position| position.to_string());
        self.rest.is_none().then(|| positions.collect())
    }

    /// Adds another's columns.
    pub(super) fn extend(&mut self, other: &Self) {
        self.columns.extend(
            other.columns.iter().take(MAX_COLUMNS.saturating_sub(self.columns.len())).cloned(),
        );
        self.rest = self.rest.max(other.rest);
    }

    pub(super) fn bounded(self) -> Self {
        if self.columns.len() < MAX_COLUMNS { self } else { Self::open(Likeness::Unknown) }
    }

    /// Adds another's rows.
    pub(super) fn unite(&mut self, other: &Self) {
        let is_aligned = self.rest.is_none() && other.rest.is_none();
        for (index, column) in self.columns.iter_mut().enumerate() {
            let theirs =
                other.columns.get(index).filter(|_| is_aligned).map(|column| column.traits);
            let theirs = theirs.unwrap_or_else(|| other.likeness().into());
            if theirs != column.traits {
                column.traits = column.traits.likeness.and(theirs.likeness).into();
            }
        }
        self.rest = self.rest.map(|rest| rest.and(other.likeness()));
    }

    /// With the names at these positions for its first columns.
    pub(super) fn renamed(mut self, source: &Source, names: &[usize]) -> Self {
        let any = self.likeness().into();
        for (index, at) in names.iter().enumerate() {
            let name = source.name(*at).unwrap_or_default().into();
            match self.columns.get_mut(index).filter(|_| self.rest.is_none()) {
                Some(column) => column.name = name,
                None => {
                    self.columns.insert(index.min(self.columns.len()), Column { name, traits: any })
                }
            }
        }
        self
    }

    /// What holds of both.
    pub(super) fn shared_with(mut self, other: Self) -> Self {
        if self != other {
            let (ours, theirs) = (self.rows, other.rows);
            self.rows = Rows {
                are_in_order: false,
                draw: ours.draw || theirs.draw,
                vary: ours.vary || theirs.vary,
                vary_in_value: ours.vary_in_value || theirs.vary_in_value,
            };
            self.rest = self.rest.max(other.rest).max(Some(Likeness::Exact));
            for theirs in other.columns {
                match self.columns.iter_mut().find(|column| column.name == theirs.name) {
                    Some(ours) if *ours == theirs => {}
                    Some(ours) => {
                        ours.traits = ours.traits.likeness.and(theirs.traits.likeness).into()
                    }
                    None => self.columns.push(theirs),
                }
            }
        }
        self
    }
}
