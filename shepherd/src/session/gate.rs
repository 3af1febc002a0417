//! MySQL's LOCK TABLES. Its locks outlast transactions, so they are not the coordinator's: every
//! transaction passes through a gate, and LOCK TABLES closes that to all other connections.

use hrdb_translators::{Result, SqlError, code};

use super::{Session, Settings};

impl<S: Settings> Session<S> {
    pub(super) async fn pass_gate(&mut self) -> Result<()> {
        if self.closed_gate.is_none() && self.transaction().pass.is_none() {
            let pass = self.at_gate(self.cluster.gate.clone().read_owned()).await?;
            self.transaction().pass = Some(pass);
        }
        Ok(())
    }

    /// No transaction of its own may be open.
    pub(crate) async fn close_gate(&mut self) -> Result<()> {
        if self.closed_gate.is_none() {
            self.closed_gate = Some(self.at_gate(self.cluster.gate.clone().write_owned()).await?);
        }
        Ok(())
    }

    async fn at_gate<T>(&self, wait: impl Future<Output = T>) -> Result<T> {
        let limit = self.cluster.config.timeouts.lock;
        tokio::select! {
            biased;
            admitted = wait => Ok(admitted),
            () = self.cancel.notified() => Err(SqlError::new(code::CANCELED, "canceling statement due to user request")),
            () = async { tokio::time::sleep(limit).await } => {
                Err(SqlError::new(code::LOCK_TIMEOUT, format!("waited for LOCK TABLES past timeouts.lock_seconds ({})", limit.as_secs())))
            }
        }
    }
}
