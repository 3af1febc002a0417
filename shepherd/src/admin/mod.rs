//! The admin port, from both ends. All that shows data needs the token that is kept in `data_dir`.

mod client;
mod page;
mod routes;
mod status;

use std::sync::Arc;

use anyhow::Result;
use hrdb_translators::Catalog;
use serde::{Deserialize, Serialize};

pub(crate) use self::client::{act_on_finding, call_off_hunt, fetch_schema, page_link, promote};
pub use self::client::{fetch_findings, fetch_hunt, fetch_status, hunt, repair, verify};
pub(crate) use self::routes::serve;
pub(crate) use self::status::{Client, ClientState};
pub use self::status::{Health, ReplicaState, ReplicaStatus, Status};
use crate::config::Config;
use crate::secrets;

const TOKEN_FILE: &str = "admin.token";
/// Says where the port really is, since the configuration may leave that to the system.
pub(crate) const ADDRESS_FILE: &str = "admin.address";
pub(crate) const MAX_SCRIPT_BYTES: usize = 48 << 20;

/// What can be done with a finding.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    Mute,
    Unmute,
    Forget,
    Reduce,
}

/// What the shepherd plans statements against.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Schema {
    pub(crate) catalog: Arc<Catalog>,
    /// Whether the PostgreSQL replicas' `LC_CTYPE` is C, if one has been reached.
    pub(crate) ascii_case: Option<bool>,
}

/// Leaves the port's address where commands look for it, and returns the token.
pub(crate) fn publish(config: &Config) -> Result<String> {
    secrets::write(&config.data_dir.join(ADDRESS_FILE), &format!("{}\n", config.admin_listen))?;
    secrets::kept_in(&config.data_dir.join(TOKEN_FILE))
}
