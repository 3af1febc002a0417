//! The bounds on a transaction's size, and where its statements are kept meanwhile.

use std::sync::Arc;

use hrdb_translators::{Result, SqlError, Task, code, fail};
use hrdb_wal::{Kept, Spool};

use super::limit_exceeded;
use crate::cluster::Cluster;

/// Statements beyond this go to a file.
const MEMORY_BYTES: usize = 2 << 20;

/// What a transaction has taken up. Undoing a statement does not give its room back.
#[derive(Default)]
pub(super) struct Storage {
    bytes: usize,
    held_bytes: usize,
    spool: Option<Arc<Spool>>,
}

impl Storage {
    /// `position` counts the transaction's statements from zero.
    pub(super) fn keep(
        &mut self,
        cluster: &Cluster,
        task: &Arc<Task>,
        position: usize,
    ) -> Result<Kept> {
        let (limits, bytes) = (&cluster.current().limits, task.bytes());
        if position >= limits.transaction_statements {
            fail!(
                LIMIT_EXCEEDED,
                "the transaction has more statements than limits.transaction_statements ({})",
                limits.transaction_statements
            );
        }
        if self.bytes + bytes > limits.transaction_bytes {
            return Err(limit_exceeded(
                "the transaction is",
                "transaction_bytes",
                limits.transaction_bytes,
            ));
        }
        let kept = if self.held_bytes + bytes > MEMORY_BYTES && task.can_be_spooled() {
            let spool =
                self.spool.clone().map_or_else(|| cluster.log.spool(), Ok).map_err(no_room)?;
            self.spool.insert(spool).put(task).map_err(no_room)?
        } else if self.held_bytes + bytes > limits.connection_bytes + MEMORY_BYTES {
            return Err(limit_exceeded(
                "the transaction's DDL is",
                "connection_bytes",
                limits.connection_bytes,
            ));
        } else {
            self.held_bytes += bytes;
            Kept::Held(task.clone())
        };
        self.bytes += bytes;
        Ok(kept)
    }

    /// Before a commit, which a full disk can then still fail cleanly.
    pub(super) async fn sync(&self) -> Result<()> {
        let Some(spool) = self.spool.clone() else { return Ok(()) };
        tokio::task::spawn_blocking(move || spool.sync()).await.map_err(no_room)?.map_err(no_room)
    }
}

fn no_room(cause: impl std::fmt::Display) -> SqlError {
    SqlError::new(
        code::NO_RESOURCES,
        format!("a large transaction cannot be kept in data_dir: {cause}"),
    )
}
