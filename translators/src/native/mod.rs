//! What tokens alone can tell of a statement.
//!
//! Every statement is screened for what varies between replicas, and that is pinned or refused. One
//! that the binder does not understand is also classified here, and [sorted](order), to run on
//! replicas of the client's vendor.

pub(crate) mod definitions;
mod heading;
mod likeness;
mod marks;
pub(crate) mod mysql;
pub(crate) mod notes;
mod order;
mod outline;
pub(crate) mod postgres;
mod reach;
mod relations;
mod scopes;
mod shape;
mod wiring;

use self::definitions::Edition;
use crate::catalog::{Body, Catalog, ObjectId};
use crate::counters::Loan;
use crate::syntax::{Rewrite, Source};
use crate::{Access, Context, Dialect, Result};

pub(crate) const ORDER_DECIDES: &str =
    "its outcome depends on the order in which a replica visits the rows";
const VARIES: &str = "each replica would give its own value";
const UNFOLLOWED: &str = "the shepherd could not follow its effect";

pub(crate) trait Screen: Sync {
    /// Refuses what no replica may be given, and makes the edits that any statement needs.
    /// Classifies it at once if it only asks about the server.
    fn admit(&self, rewrite: &mut Rewrite, catalog: &Catalog) -> Result<Option<Classified>>;

    /// For a statement that is bound, but that only the client's vendor can compute.
    fn untranslated(&self, rewrite: &mut Rewrite, lifted: &[usize]) -> Result<()>;

    /// Whether replicas could differ on a statement that is bound, unless it is classified instead.
    fn needs_classifying(&self, source: &Source, context: Context) -> bool;

    /// For a statement that is not understood at all.
    fn classify(&self, rewrite: &mut Rewrite, context: Context) -> Result<Classified>;

    /// The text of a definition, to be read again later.
    fn kept_text(&self, source: &Source) -> String;

    /// What it would make of that text now.
    fn edition(&self, source: &Source, catalog: &Catalog) -> Edition;

    /// A statement that puts an edition in the place of the one with this digest, if that can be
    /// done as a part of other DDL.
    fn replacement(&self, digest: &str, text: &str) -> Option<String>;

    /// Takes the shepherd's edits out of a definition that a replica shows.
    fn unpin(&self, definition: &str) -> String;
}

pub(crate) struct Classified {
    pub(crate) access: Access,
    /// The catalog after it, if it is DDL.
    pub(crate) next_catalog: Option<Catalog>,
    pub(crate) loan: Option<Loan>,
    /// The order of its result is total.
    pub(crate) is_ordered: bool,
    /// See [`postgres::KEEP_ORDER`].
    pub(crate) visits_in_order: bool,
    /// Result columns in which text that compares equal is the same answer.
    pub(crate) folded: Vec<usize>,
}

impl From<Access> for Classified {
    fn from(access: Access) -> Self {
        Self {
            access,
            next_catalog: None,
            loan: None,
            is_ordered: false,
            visits_in_order: false,
            folded: Vec::new(),
        }
    }
}

impl Dialect {
    pub(crate) fn screen(self) -> &'static dyn Screen {
        match self {
            Self::Postgres => &postgres::Postgres,
            Self::Mysql => &mysql::Mysql,
        }
    }

    /// A definition from a replica's catalog, as the client wrote it.
    pub fn unpin(self, definition: &str) -> String {
        self.screen().unpin(definition)
    }
}

impl Source {
    /// Whether it may give another value each time that it is evaluated.
    pub fn may_draw(&self, catalog: &Catalog) -> bool {
        self.names()
            .any(|(_, name)| postgres::builtins::draws(&name) || catalog.active.contains(&*name))
    }
}

/// Every table that the statement may name, itself or by one of its indexes.
pub(crate) fn mentioned(source: &Source, catalog: &Catalog) -> Vec<ObjectId> {
    let owner = |name: &str| {
        catalog.find(name).or_else(|| Some(catalog.find_index(name)?.0)).map(|table| table.id)
    };
    source.names().filter_map(|(_, name)| owner(&name)).collect()
}

impl Body {
    /// Adds the code from `start` on. `acting` are the words that write or draw.
    fn read(&mut self, source: &Source, start: usize, acting: &[&str]) {
        let relations = source.relations();
        for (at, name) in source.names().filter(|(at, _)| *at >= start) {
            let name =
                if source.dialect == Dialect::Mysql { name.to_lowercase() } else { name.into() };
            let is_function = source.is_any(at, &["insert", "replace"]) && source.is(at + 1, "(");
            self.acts |= acting.contains(&name.as_str()) && !is_function;
            self.uses.extend(
                (source.is(at + 1, "(") || relations.binary_search(&at).is_ok()).then_some(name),
            );
        }
    }
}

fn forget_mentioned(source: &Source, catalog: &mut Catalog) {
    mentioned(source, catalog).into_iter().for_each(|id| catalog.forget(id));
}
