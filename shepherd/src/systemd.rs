//! What systemd is told. Without its socket, all of this does nothing.

use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::time::sleep;

use crate::admin::{Health, ReplicaState};
use crate::cluster::Cluster;

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// How much longer a start may take, while a replica replays. One record can take any time.
const REPLAY_GRACE: Duration = Duration::from_secs(90);
/// What a stop may take beyond the drain: waits for replicas, findings and the runtime.
const STOP_GRACE: Duration = Duration::from_secs(45);

/// Says that the shepherd is ready once f+1 replicas have recovered, and from then on that it is alive.
pub(crate) async fn report(cluster: Arc<Cluster>) {
    if std::env::var_os("NOTIFY_SOCKET").is_some() {
        tokio::join!(report_health(&cluster), feed_watchdog(&cluster));
    }
}

pub(crate) fn stopping(drain: Duration) {
    tell(&[NotifyState::Stopping, NotifyState::Status("draining"), extension(drain + STOP_GRACE)]);
}

async fn report_health(cluster: &Cluster) {
    let (mut is_ready, mut told) = (false, None);
    loop {
        let status = cluster.status();
        if told.replace(status.health) != Some(status.health) {
            tell(&[NotifyState::Status(status.health.describe())]);
        }
        let is_replaying = status.replicas.iter().any(|it| it.state == ReplicaState::CatchingUp);
        if !is_ready && status.health != Health::Unavailable {
            is_ready = true;
            tell(&[NotifyState::Ready]);
        } else if !is_ready && is_replaying {
            tell(&[extension(REPLAY_GRACE)]);
        }
        sleep(LOOK_EVERY).await;
    }
}

/// It starves unless the scheduler takes events and the log syncs.
async fn feed_watchdog(cluster: &Arc<Cluster>) {
    let Some(limit) = sd_notify::watchdog_enabled() else { return };
    loop {
        cluster.pulse().await;
        tell(&[NotifyState::Watchdog]);
        sleep(limit / 4).await;
    }
}

fn extension(time: Duration) -> NotifyState<'static> {
    NotifyState::ExtendTimeoutUsec(time.as_micros().try_into().unwrap_or(u32::MAX))
}

fn tell(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}
