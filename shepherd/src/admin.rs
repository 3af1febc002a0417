//! The admin port, from both ends. All that shows data needs the token that is kept in `data_dir`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::routing::get;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;

use crate::cluster::Cluster;
use crate::config::Config;
use crate::secrets;

const TOKEN_FILE: &str = "admin.token";
/// Says where the port really is, since the configuration may leave that to the system.
const ADDRESS_FILE: &str = "admin.address";
const REQUEST_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// Where clients connect.
    pub listen: SocketAddr,
    pub view: u64,
    pub primary: String,
    /// How many transactions that write have been committed.
    pub barrier: u64,
    /// How many of them the log still holds.
    pub log_records: u64,
    /// Answers since start-up that one replica gave with no vote.
    pub unverified: u64,
    pub replicas: Vec<ReplicaStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplicaStatus {
    pub name: String,
    pub engine: String,
    pub state: ReplicaState,
    pub lag: u64,
    pub disagreements: u64,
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
}

/// Leaves the port's address where commands look for it, and returns the token.
pub(crate) fn publish(config: &Config) -> Result<String> {
    secrets::write(&config.data_dir.join(ADDRESS_FILE), &format!("{}\n", config.admin_listen))?;
    secrets::kept_in(&config.data_dir.join(TOKEN_FILE))
}

pub(crate) async fn serve(listener: TcpListener, cluster: Arc<Cluster>, token: String) {
    let expected = format!("Bearer {token}");
    let status = move |State(cluster): State<Arc<Cluster>>, headers: HeaderMap| async move {
        let given = headers.get(header::AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
        match given.ct_eq(expected.as_bytes()).into() {
            true => Ok(Json(cluster.status())),
            false => Err((
                StatusCode::UNAUTHORIZED,
                format!("send \"Authorization: Bearer\" with the token in data_dir/{TOKEN_FILE}\n"),
            )),
        }
    };
    let routes = Router::new().route("/healthz", get(health)).route("/status", get(status));
    if let Err(error) = axum::serve(listener, routes.with_state(cluster)).await {
        tracing::error!(%error, "the admin port has failed");
    }
}

async fn health(State(cluster): State<Arc<Cluster>>) -> (StatusCode, &'static str) {
    match cluster.in_service().len() >= cluster.config.quorum() {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "fewer than f+1 replicas are in service\n"),
    }
}

/// Asks the shepherd that is running with this configuration.
pub fn fetch_status(config: &Config) -> Result<Status> {
    let read = |file: &str| {
        secrets::read(&config.data_dir.join(file))
            .context("is the shepherd running, and are you its user?")
    };
    let (address, token) = (read(ADDRESS_FILE)?, read(TOKEN_FILE)?);
    let request = ureq::get(format!("http://{address}/status"))
        .config()
        .proxy(None)
        .timeout_global(Some(REQUEST_TIME))
        .build();
    let body = request
        .header("Authorization", format!("Bearer {token}"))
        .call()
        .and_then(|mut response| response.body_mut().read_to_string());
    let body =
        body.with_context(|| format!("cannot reach the shepherd at {address}: is it running?"))?;
    serde_json::from_str(&body)
        .with_context(|| format!("what answers at {address} is not a shepherd"))
}
