//! The daemon's end of the admin port.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use axum::extract::{DefaultBodyLimit, Path, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;

use super::{Action, Client, Health, MAX_SCRIPT_BYTES, Schema, Status, TOKEN_FILE, page};
use crate::cluster::Cluster;
use crate::findings::Finding;
use crate::hunt::{self, Order, Progress, Report};
use crate::repair::{self, Mode, Repaired, Verified};

/// How long a list of findings waits for those that are still being looked into.
const RECORDING_TIME: Duration = Duration::from_secs(5);

pub(crate) async fn serve(listener: TcpListener, cluster: Arc<Cluster>, token: String) {
    let routes = Router::new()
        .route("/status", get(status))
        .route("/clients", get(clients))
        .route("/schema", get(schema))
        .route("/promote", post(change_primary))
        .route("/verify", post(compare))
        .route("/repair", post(|cluster, name| mend(cluster, name, Mode::AtOnce)))
        .route("/repair/rebuild", post(|cluster, name| mend(cluster, name, Mode::Rebuild)))
        .route("/repair/dry-run", post(|cluster, name| mend(cluster, name, Mode::DryRun)))
        .route("/findings", get(findings))
        .route("/findings/{action}", post(act))
        .route(
            "/hunt",
            get(hunt_progress).post(run_hunt).layer(DefaultBodyLimit::max(2 * MAX_SCRIPT_BYTES)),
        )
        .route("/hunt/stop", post(stop_hunt))
        .route_layer(middleware::from_fn_with_state(format!("Bearer {token}"), authorize))
        .route("/healthz", get(health))
        .route("/metrics", get(metrics))
        .merge(page::routes());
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

async fn clients(State(cluster): State<Arc<Cluster>>) -> Json<Vec<Client>> {
    Json(cluster.clients())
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

async fn findings(State(cluster): State<Arc<Cluster>>) -> Json<Vec<Finding>> {
    cluster.findings.settled(RECORDING_TIME).await;
    Json(cluster.findings.store.lock().list())
}

/// The body is the finding's id.
async fn act(
    State(cluster): State<Arc<Cluster>>,
    Path(action): Path<Action>,
    id: String,
) -> Result<Json<Finding>, (StatusCode, String)> {
    let (store, unknown) = (&cluster.findings.store, anyhow!("there is no finding {id:?}"));
    let finding = match action {
        Action::Mute | Action::Unmute => {
            store.lock().amend(&id, |finding| finding.muted = matches!(action, Action::Mute));
            store.lock().get(&id).cloned().ok_or(unknown)
        }
        Action::Forget => store.lock().remove(&id).ok_or(unknown),
        // It has to drop its scratch tables, even if its caller goes away.
        Action::Reduce => {
            let cluster = cluster.clone();
            let job = tokio::spawn(async move { hunt::reduce_again(&cluster, &id).await });
            job.await.map_err(Into::into).flatten()
        }
    };
    cluster.findings.save().await;
    finding.map(Json).map_err(conflict)
}

async fn run_hunt(
    State(cluster): State<Arc<Cluster>>,
    order: String,
) -> Result<Json<Report>, (StatusCode, String)> {
    let parsed = serde_json::from_str::<Order>(&order)
        .map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?;
    drop(order);
    hunt::run(&cluster, parsed).await.map(Json).map_err(conflict)
}

async fn hunt_progress(State(cluster): State<Arc<Cluster>>) -> Json<Option<Progress>> {
    Json(cluster.lodge.progress())
}

async fn stop_hunt(State(cluster): State<Arc<Cluster>>) -> Json<()> {
    cluster.lodge.call_off();
    Json(())
}

fn conflict(error: anyhow::Error) -> (StatusCode, String) {
    (StatusCode::CONFLICT, format!("{error:#}"))
}

/// A degraded cluster still serves, so a load balancer is not to turn away from it.
async fn health(State(cluster): State<Arc<Cluster>>) -> (StatusCode, String) {
    let health = cluster.status().health;
    let code = match health {
        Health::Well | Health::Degraded => StatusCode::OK,
        Health::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
    };
    (code, format!("{}\n", health.describe()))
}

async fn metrics(State(cluster): State<Arc<Cluster>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], cluster.scrape())
}
