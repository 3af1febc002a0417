//! The admin port, from both ends. All that shows data needs the token that is kept in `data_dir`.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use hrdb_translators::Catalog;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;

use crate::cluster::Cluster;
use crate::config::Config;
use crate::repair::{self, Mode, Progress, Repaired, Verified};
use crate::secrets;

const TOKEN_FILE: &str = "admin.token";
/// Says where the port really is, since the configuration may leave that to the system.
pub(crate) const ADDRESS_FILE: &str = "admin.address";
const REQUEST_TIME: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: u64 = 256 << 20;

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
    /// Their size.
    pub log_bytes: u64,
    /// Answers since start-up that one replica gave with no vote.
    pub unverified: u64,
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

pub(crate) async fn serve(listener: TcpListener, cluster: Arc<Cluster>, token: String) {
    let routes = Router::new()
        .route("/status", get(status))
        .route("/schema", get(schema))
        .route("/promote", post(change_primary))
        .route("/verify", post(compare))
        .route("/repair", post(|cluster, name| mend(cluster, name, Mode::AtOnce)))
        .route("/repair/rebuild", post(|cluster, name| mend(cluster, name, Mode::Rebuild)))
        .route("/repair/dry-run", post(|cluster, name| mend(cluster, name, Mode::DryRun)))
        .route_layer(middleware::from_fn_with_state(format!("Bearer {token}"), authorize))
        .route("/healthz", get(health));
    if let Err(error) = axum::serve(listener, routes.with_state(cluster)).await {
        tracing::error!(%error, "the admin port has failed");
    }
}

async fn authorize(State(expected): State<String>, request: Request, next: Next) -> Response {
    let given =
        request.headers().get(header::AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
    if given.ct_eq(expected.as_bytes()).into() {
        return next.run(request).await;
    }
    let advice =
        format!("send \"Authorization: Bearer\" with the token in data_dir/{TOKEN_FILE}\n");
    (StatusCode::UNAUTHORIZED, advice).into_response()
}

async fn status(State(cluster): State<Arc<Cluster>>) -> Json<Status> {
    Json(cluster.status())
}

async fn schema(State(cluster): State<Arc<Cluster>>) -> Result<Json<Schema>, (StatusCode, String)> {
    cluster
        .schema()
        .await
        .map(Json)
        .map_err(|error| (StatusCode::SERVICE_UNAVAILABLE, error.message))
}

/// The body is the replica's name.
async fn change_primary(
    State(cluster): State<Arc<Cluster>>,
    name: String,
) -> Result<Json<Status>, (StatusCode, String)> {
    cluster.promote(&name).map_err(|obstacle| (StatusCode::CONFLICT, obstacle))?;
    Ok(Json(cluster.status()))
}

/// It stops if its caller goes away.
async fn compare(
    State(cluster): State<Arc<Cluster>>,
) -> Result<Json<Verified>, (StatusCode, String)> {
    repair::verify(&cluster).await.map(Json).map_err(conflict)
}

/// The body is the replica's name. It goes on if its caller goes away.
async fn mend(
    State(cluster): State<Arc<Cluster>>,
    name: String,
    mode: Mode,
) -> Result<Json<Repaired>, (StatusCode, String)> {
    let patient = cluster.config.replica_named(&name).map_err(conflict)?;
    let job = tokio::spawn(async move {
        tokio::select! {
            report = repair::repair(&cluster, patient, mode) => report,
            () = cluster.draining() => bail!("the shepherd is stopping: run it again afterwards"),
        }
    });
    job.await.map_err(Into::into).flatten().map(Json).map_err(conflict)
}

fn conflict(error: anyhow::Error) -> (StatusCode, String) {
    (StatusCode::CONFLICT, format!("{error:#}"))
}

async fn health(State(cluster): State<Arc<Cluster>>) -> (StatusCode, &'static str) {
    match cluster.in_service().len() >= cluster.config.quorum() {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "fewer than f+1 replicas are in service\n"),
    }
}

/// Asks the shepherd that is running with this configuration.
pub fn fetch_status(config: &Config) -> Result<Status> {
    ask(config, "status", None)
}

pub(crate) fn promote(config: &Config, name: &str) -> Result<Status> {
    ask(config, "promote", Some(name))
}

pub fn verify(config: &Config) -> Result<Verified> {
    ask(config, "verify", Some(""))
}

pub fn repair(config: &Config, name: &str, mode: Mode) -> Result<Repaired> {
    let route = match mode {
        Mode::DryRun => "repair/dry-run",
        Mode::Rebuild => "repair/rebuild",
        Mode::AtOnce | Mode::IfDamaged | Mode::IfRelapsed => "repair",
    };
    ask(config, route, Some(name))
}

/// `None` if no shepherd is running. One that runs and cannot be asked is an error.
pub(crate) fn fetch_schema(config: &Config) -> Result<Option<Schema>> {
    let is_absent = |error: &anyhow::Error| {
        let cause = match error.downcast_ref() {
            Some(ureq::Error::Io(cause)) => Some(cause),
            _ => error.downcast_ref::<std::io::Error>(),
        };
        cause.is_some_and(|cause| {
            matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
        })
    };
    match ask(config, "schema", None) {
        Err(error) if is_absent(&error) => Ok(None),
        fetched => fetched.map(Some),
    }
}

/// With a body, it is a POST, which may take as long as it needs.
fn ask<T: DeserializeOwned>(config: &Config, route: &str, body: Option<&str>) -> Result<T> {
    let read = |file: &str| {
        secrets::read(&config.data_dir.join(file))
            .context("is the shepherd running, and are you its user?")
    };
    let (address, token) = (read(ADDRESS_FILE)?, read(TOKEN_FILE)?);
    let agent: ureq::Agent = ureq::Agent::config_builder()
        .proxy(None)
        .http_status_as_error(false)
        .timeout_connect(Some(REQUEST_TIME))
        .timeout_global(body.is_none().then_some(REQUEST_TIME))
        .build()
        .into();
    let (url, bearer) = (format!("http://{address}/{route}"), format!("Bearer {token}"));
    let unreachable = || format!("cannot reach the shepherd at {address}: is it running?");
    let mut response = match body {
        Some(body) => agent.post(url).header("Authorization", bearer).send(body),
        None => agent.get(url).header("Authorization", bearer).call(),
    }
    .with_context(unreachable)?;
    let body = response.body_mut().with_config().limit(MAX_ANSWER_BYTES).read_to_string();
    let body = body.with_context(unreachable)?;
    match response.status() {
        StatusCode::CONFLICT | StatusCode::SERVICE_UNAVAILABLE => bail!("{}", body.trim()),
        StatusCode::UNAUTHORIZED => bail!("the shepherd at {address} has another data_dir's token"),
        _ => {}
    }
    serde_json::from_str(&body)
        .with_context(|| format!("what answers at {address} is not a shepherd"))
}
