//! What a statement's meaning depends on, beyond its text.

use std::sync::Arc;

use crate::{Catalog, Zone};

/// PostgreSQL's settings that its replicas are given with each statement.
pub const FORWARDED_SETTINGS: [&str; 8] = [
    "bytea_output",
    "check_function_bodies",
    "datestyle",
    "default_text_search_config",
    "extra_float_digits",
    "intervalstyle",
    "search_path",
    "xmloption",
];

/// A connection's settings, as far as they reach the replicas.
#[derive(Clone, Debug, Default)]
pub struct Environment {
    pub zone: Zone,
    /// An UPDATE's count includes the rows that it left as they were.
    pub counts_matches: bool,
    /// Some setting, such as `sql_mode`, gives statements a meaning that the binder does not know.
    pub unusual: bool,
    /// MySQL's `group_concat_max_len`.
    pub joined_bytes: Option<u32>,
    /// `None` if it is just `public`.
    pub search_path: Option<Vec<String>>,
    /// For MariaDB, what follows SET. For PostgreSQL, those of [`FORWARDED_SETTINGS`] that have been
    /// changed, as a JSON object.
    pub assignments: Arc<str>,
    /// What PostgreSQL's `current_setting()` and its kin are to show, as a JSON object.
    pub visible: Arc<str>,
}

/// What a statement is planned against.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub catalog: &'a Arc<Catalog>,
    pub environment: &'a Environment,
}

/// The part of that which the binder sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Locale {
    pub(crate) utc: bool,
    /// Only A to Z have a case.
    pub(crate) ascii_case: bool,
    pub(crate) counts_matches: bool,
    pub(crate) unusual: bool,
    pub(crate) joined_bytes: Option<u32>,
    pub(crate) finds_public: bool,
    /// Some replica is not given the client's own text.
    pub(crate) translates: bool,
}

impl Context<'_> {
    /// Whether a name without a schema is looked for in `public` first.
    pub(crate) fn finds_public(&self) -> bool {
        let exists =
            |schema: &&String| *schema == "public" || self.catalog.schemas.contains(*schema);
        self.environment
            .search_path
            .as_ref()
            .is_none_or(|path| path.iter().find(exists).is_some_and(|first| first == "public"))
    }

    /// Equal texts mean the same where this is equal.
    pub(crate) fn fingerprint(&self) -> (u64, String) {
        (
            self.catalog.stamp(),
            [self.environment.zone.name(), &self.environment.assignments].concat(),
        )
    }
}
