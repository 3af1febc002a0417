//! A view that is understood.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::ObjectId;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct View {
    /// Its query, with the tie-breakers that the client's vendor was given.
    pub(crate) sql: String,
    pub(crate) columns: Vec<String>,
    /// What each name in its FROM clauses meant when it was created.
    pub(crate) bases: BTreeMap<String, Basis>,
    /// The tables and columns that it depends on.
    pub(crate) reads: BTreeSet<(ObjectId, usize)>,
    /// The primary keys that let it show columns by which it does not group.
    #[serde(default)]
    pub(crate) keys: BTreeSet<ObjectId>,
}

/// A table or view as it was then. Columns that came later are hidden from the view.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Basis {
    /// `None` for a view.
    pub(crate) table: Option<ObjectId>,
    pub(crate) columns: Vec<(usize, String)>,
}
