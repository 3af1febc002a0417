//! `hrdb serve`. It runs the shepherd until SIGINT or SIGTERM, and reloads its settings on SIGHUP.

use std::net::SocketAddr;
use std::path::Path;
use std::pin::pin;

use anyhow::Result;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::signal::unix::{SignalKind, signal};

use super::{Verdict, say};
use crate::Shepherd;
use crate::config::{Config, standalone};

pub async fn serve(
    path: Option<&Path>,
    listen: Option<SocketAddr>,
    admin_listen: Option<SocketAddr>,
) -> Result<Verdict> {
    let load = || -> Result<Config> {
        let mut config = path.map_or_else(standalone::create_or_load, Config::load)?;
        config.listen = listen.unwrap_or(config.listen);
        config.admin_listen = admin_listen.unwrap_or(config.admin_listen);
        Ok(config)
    };
    let (mut stop, mut hangups) = (pin!(stop_signal()?), signal(SignalKind::hangup())?);
    let config = load()?;
    // A limit on the size of files then fails a write as a full disk does, instead of killing us.
    let _handled = signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?;
    let shepherd = Shepherd::start(config.clone()).await?;
    if path.is_none() {
        say(format_args!("Connect with:\n\n  psql {}\n", url(&config, shepherd.address)));
    }
    loop {
        tokio::select! {
            () = &mut stop => break,
            _ = hangups.recv() => match load() {
                Ok(newer) => shepherd.reload(newer),
                Err(error) => {
                    tracing::error!(cause = format!("{error:#}"), "cannot reload: the old settings stay in force");
                }
            },
        }
    }
    shepherd.stop().await;
    Ok(Verdict::Well)
}

/// Listens from now on, not from when it is awaited.
pub(super) fn stop_signal() -> Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// With the first user's password in it.
pub(super) fn url(config: &Config, address: SocketAddr) -> String {
    let [user, password, database] =
        [&config.users[0].name, &config.users[0].secret, &config.database]
            .map(|part| utf8_percent_encode(part, NON_ALPHANUMERIC));
    format!("postgres://{user}:{password}@{address}/{database}")
}
