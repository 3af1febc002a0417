//! The commands' end of the admin port.

use std::io::ErrorKind;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use axum::http::StatusCode;
use serde::de::DeserializeOwned;

use super::{ADDRESS_FILE, Action, Schema, Status, TOKEN_FILE};
use crate::config::Config;
use crate::findings::Finding;
use crate::hunt::{Order, Progress, Report};
use crate::repair::{Mode, Repaired, Verified};
use crate::secrets;

const REQUEST_TIME: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: u64 = 256 << 20;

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

pub fn hunt(config: &Config, order: &Order) -> Result<Report> {
    ask(config, "hunt", Some(&serde_json::to_string(order)?))
}

pub fn fetch_hunt(config: &Config) -> Result<Option<Progress>> {
    ask(config, "hunt", None)
}

pub(crate) fn call_off_hunt(config: &Config) -> Result<()> {
    ask(config, "hunt/stop", Some(""))
}

pub(crate) fn act_on_finding(config: &Config, id: &str, action: Action) -> Result<Finding> {
    ask(
        config,
        &format!("findings/{}", serde_json::to_string(&action)?.trim_matches('"')),
        Some(id),
    )
}

pub fn fetch_findings(config: &Config) -> Result<Option<Vec<Finding>>> {
    ask_if_running(config, "findings")
}

pub(crate) fn fetch_schema(config: &Config) -> Result<Option<Schema>> {
    ask_if_running(config, "schema")
}

/// `None` if no shepherd is running. One that runs and cannot be asked is an error.
fn ask_if_running<T: DeserializeOwned>(config: &Config, route: &str) -> Result<Option<T>> {
    let is_absent = |error: &anyhow::Error| {
        let cause = match error.downcast_ref() {
            Some(ureq::Error::Io(cause)) => Some(cause),
            _ => error.downcast_ref::<std::io::Error>(),
        };
        cause.is_some_and(|cause| {
            matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
        })
    };
    match ask(config, route, None) {
        Err(error) if is_absent(&error) => Ok(None),
        fetched => fetched.map(Some),
    }
}

/// The status page's address. The token is in the part that a browser does not send.
pub(crate) fn page_link(config: &Config, with_token: bool) -> Result<String> {
    let (address, token) = whereabouts(config)?;
    Ok(format!("http://{address}/{}", if with_token { format!("#{token}") } else { String::new() }))
}

/// The port's address, and its token.
fn whereabouts(config: &Config) -> Result<(String, String)> {
    let read = |file: &str| {
        secrets::read(&config.data_dir.join(file))
            .context("is the shepherd running, and are you its user?")
    };
    Ok((read(ADDRESS_FILE)?, read(TOKEN_FILE)?))
}

/// With a body, it is a POST, which may take as long as it needs.
fn ask<T: DeserializeOwned>(config: &Config, route: &str, body: Option<&str>) -> Result<T> {
    let (address, token) = whereabouts(config)?;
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
