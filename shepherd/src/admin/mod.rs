//! The admin port, from both ends. All that shows data needs the token that is kept in `data_dir`.

mod client;
mod routes;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use hrdb_translators::Catalog;
use serde::{Deserialize, Serialize};

pub(crate) use self::client::{act_on_finding, call_off_hunt, fetch_schema, promote};
pub use self::client::{fetch_findings, fetch_hunt, fetch_status, hunt, repair, verify};
pub(crate) use self::routes::serve;
use crate::config::Config;
use crate::repair::Progress;
use crate::secrets;

const TOKEN_FILE: &str = "admin.token";
/// Says where the port really is, since the configuration may leave that to the system.
pub(crate) const ADDRESS_FILE: &str = "admin.address";
pub(crate) const MAX_SCRIPT_BYTES: usize = 48 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// Where clients connect.
    pub listen: SocketAddr,
    /// `mask` or `hunt`.
    pub mode: String,
    pub view: u64,
    pub primary: String,
    /// How many transactions that write have been committed.
    pub barrier: u64,
    /// How many of them the log still holds.
    pub log_records: u64,
    /// Their size.
    pub log_bytes: u64,
    /// Answers since start-up that one replica gave with no vote.
    pub unverified: u64,
    /// Those on record that are not muted.
    pub findings: usize,
    pub replicas: Vec<ReplicaStatus>,
    /// The comparison or repair that is under way.
    pub work: Option<Progress>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplicaStatus {
    pub name: String,
    pub engine: String,
    pub state: ReplicaState,
    pub lag: u64,
    pub disagreements: u64,
    /// Reads that it has run since start-up.
    #[serde(default)]
    pub reads: u64,
    /// Reads since start-up that it could not run, whether or not the others could answer them.
    pub abstentions: u64,
    /// Why it is down.
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReplicaState {
    Healthy,
    CatchingUp,
    Down,
    Suspect,
    Repairing,
}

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
