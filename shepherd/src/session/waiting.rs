//! Waiting for the client. A transaction holds locks meanwhile, so then the wait is bounded.

use std::future::pending;
use std::time::Duration;

use hrdb_translators::{SqlError, code};
use hrdb_wire::{Hangup, Peer};
use tokio::time::{Instant, sleep, sleep_until};

use super::{Session, Settings, Stop};

/// How often a transaction that has long been idle is checked for whether it holds anyone up.
const BLOCKING_CHECK: Duration = Duration::from_millis(250);

impl<S: Settings> Session<S> {
    fn holds_nothing(&self) -> bool {
        self.transaction.is_none() && self.closed_gate.is_none()
    }

    /// For the client's next request. Between transactions, a shepherd that is stopping hangs up.
    pub(crate) async fn next_request<T>(
        &self,
        wait: impl Future<Output = Result<T, Hangup>>,
    ) -> Result<T, Hangup> {
        if !self.holds_nothing() {
            return self.patiently(wait).await;
        }
        tokio::select! {
            biased;
            request = wait => request,
            () = self.cluster.draining() => {
                Err(SqlError::new(code::SHUTDOWN, "terminating connection because the shepherd is stopping").into())
            }
        }
    }

    pub(crate) async fn patiently<T>(
        &self,
        wait: impl Future<Output = Result<T, Hangup>>,
    ) -> Result<T, Hangup> {
        if self.holds_nothing() {
            return wait.await;
        }
        tokio::select! {
            biased;
            done = wait => done,
            error = self.lose_patience() => Err(error.into()),
        }
    }

    async fn lose_patience(&self) -> SqlError {
        let timeouts = &self.cluster.config.timeouts;
        let (idle, setting) = match self.settings.timeouts().idle {
            own if !own.is_zero() && own < timeouts.idle_in_transaction => {
                (own, "idle_in_transaction_session_timeout")
            }
            _ => (timeouts.idle_in_transaction, "timeouts.idle_in_transaction_seconds"),
        };
        let was_idle = |setting: &str, limit: Duration| {
            let message =
                format!("the transaction was idle past {setting} ({})", limit.as_secs_f64());
            SqlError::new(code::IDLE_IN_TRANSACTION, message)
        };
        let Some(transaction) = &self.transaction else {
            sleep(idle).await;
            return was_idle(setting, idle);
        };
        // Almost every wait ends before this, and so sets one timer instead of three.
        let since = Instant::now();
        sleep_until(transaction.deadline.min(since + idle.min(timeouts.idle_blocking))).await;
        let is_in_the_way = async {
            let Some(id) = transaction.id() else { return pending().await };
            sleep_until(since + timeouts.idle_blocking).await;
            while !self.cluster.is_blocking(id) {
                sleep(BLOCKING_CHECK).await;
            }
        };
        tokio::select! {
            () = sleep_until(since + idle) => was_idle(setting, idle),
            () = is_in_the_way => was_idle("timeouts.idle_blocking_seconds", timeouts.idle_blocking)
                .detail("Other transactions were waiting for its locks."),
            () = sleep_until(transaction.deadline) => transaction.overdue(),
        }
    }

    pub(crate) async fn flush_if_full(&self, client: &mut impl Peer) -> Result<(), Hangup> {
        if client.is_full() { self.patiently(client.flush()).await } else { Ok(()) }
    }
}

/// Work may wait for long, for a lock say. It is given up if its client goes away.
pub(crate) fn attended<T>(
    client: &mut impl Peer,
    work: impl Future<Output = Result<T, SqlError>>,
) -> impl Future<Output = Result<T, Stop>> {
    // It is large, and would be copied into each caller's future in turn.
    let work = Box::pin(work);
    async move {
        tokio::select! {
            biased;
            done = work => Ok(done?),
            hangup = client.socket().closed() => Err(hangup.into()),
        }
    }
}
