//! What tokens alone can tell of a statement.
//!
//! Every statement is screened for what varies between replicas. One that the binder does not
//! understand is also classified here, to run as it stands on replicas of the client's vendor.

pub(crate) mod mysql;
pub(crate) mod postgres;

use crate::catalog::{Catalog, ObjectId};
use crate::syntax::{Rewrite, Source};
use crate::{Access, Dialect, Keys, Result};

pub(crate) const ORDER_DECIDES: &str =
    "its outcome depends on the order in which a replica visits the rows";
const VARIES: &str = "each replica would give its own value";
const UNFOLLOWED: &str = "the shepherd could not follow its effect";

pub(crate) trait Screen: Sync {
    /// Refuses what no replica may be given, and makes the edits that any statement needs.
    /// Returns whether it only asks about the server.
    fn admit(&self, rewrite: &mut Rewrite, catalog: &Catalog) -> Result<bool>;

    /// For a statement that is bound, but that only the client's vendor can compute.
    fn untranslated(&self, rewrite: &mut Rewrite, lifted: &[usize]) -> Result<()>;

    /// For a statement that is not understood at all.
    fn classify(&self, rewrite: &mut Rewrite, catalog: &Catalog) -> Result<Classified>;
}

pub(crate) struct Classified {
    pub(crate) access: Access,
    /// The catalog after it, if it is DDL.
    pub(crate) next_catalog: Option<Catalog>,
    pub(crate) keys: Keys,
}

impl Dialect {
    pub(crate) fn screen(self) -> &'static dyn Screen {
        match self {
            Self::Postgres => &postgres::Postgres,
            Self::Mysql => &mysql::Mysql,
        }
    }
}

/// Forgets every table that the statement may name, itself or by one of its indexes.
fn forget_mentioned(source: &Source, catalog: &mut Catalog) {
    let owner = |name: &str| {
        catalog.find(name).or_else(|| Some(catalog.find_index(name)?.0)).map(|table| table.id)
    };
    let mentioned: Vec<ObjectId> = source.names().filter_map(|(_, name)| owner(&name)).collect();
    mentioned.into_iter().for_each(|id| catalog.forget(id));
}
