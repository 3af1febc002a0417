//! What MariaDB keeps of a table beyond its constraints, and other engines are not told.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Constraint, ObjectId, Rule, Table};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Innodb {
    /// The indexes that it has made for foreign keys. They outlast those keys.
    pub(crate) implied: Vec<Implied>,
    /// For a column, the CHECK that is a part of its definition.
    pub(crate) column_checks: BTreeMap<usize, ObjectId>,
    key_order: Vec<ObjectId>,
    /// Pairs of unique keys whose order depends on whether the table has been rebuilt.
    doubts: BTreeSet<[ObjectId; 2]>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Implied {
    pub(crate) name: String,
    pub(crate) columns: Vec<usize>,
}

impl Table {
    pub(crate) fn may_be_null(&self, key: &Constraint) -> bool {
        key.columns.iter().any(|column| !self.column(*column).not_null)
    }

    pub(crate) fn is_column_check(&self, check: &Constraint) -> bool {
        self.innodb.column_checks.values().any(|id| *id == check.id)
    }

    /// The unique keys, in the order in which InnoDB tries a new row against them.
    pub(crate) fn tried_keys(&self) -> Vec<&Constraint> {
        let mut keys = Vec::from_iter(self.unique_keys());
        keys.sort_by_key(|key| {
            let place = self.innodb.key_order.iter().position(|id| *id == key.id);
            (key.rule != Rule::PrimaryKey, place.unwrap_or(usize::MAX), self.may_be_null(key))
        });
        keys
    }

    /// Two of these keys that InnoDB may try in either order.
    pub(crate) fn keys_in_doubt<'k>(&self, keys: &[&'k Constraint]) -> Option<[&'k Constraint; 2]> {
        let find = |id: ObjectId| keys.iter().copied().find(|key| key.id == id);
        self.innodb.doubts.iter().find_map(|[first, second]| Some([find(*first)?, find(*second)?]))
    }

    /// Follows a statement that has made this table out of `before`.
    ///
    /// InnoDB puts new keys last. Some changes then sort those that may be NULL behind the others,
    /// and so does a copy of the table. Where the two orders differ, neither is certain.
    pub(crate) fn order_keys(&mut self, before: &Self) {
        let keys = self.tried_keys();
        // One that is dropped and added by one statement may stay where it was.
        let is_remade = |key: &Constraint| {
            before
                .unique_keys()
                .any(|old| old.columns == key.columns && keys.iter().all(|kept| kept.id != old.id))
        };
        let mut doubts = self.innodb.doubts.clone();
        for (index, first) in keys.iter().enumerate().filter(|(_, it)| it.rule != Rule::PrimaryKey)
        {
            let is_unsure =
                |second: &&&Constraint| match [first, second].map(|it| self.may_be_null(it)) {
                    [true, false] => true,
                    _ => is_remade(first) || is_remade(second),
                };
            let later = keys[index + 1..].iter().filter(is_unsure);
            doubts.extend(later.map(|second| [first.id, second.id]));
        }
        let order = Vec::from_iter(keys.iter().map(|key| key.id));
        doubts.retain(|pair| pair.iter().all(|id| order.contains(id)));
        (self.innodb.key_order, self.innodb.doubts) = (order, doubts);
    }
}
