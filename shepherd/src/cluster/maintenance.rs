//! VACUUM and ANALYZE. They change no data and cannot run in a transaction, so they bypass the
//! coordinator and the log.

use std::sync::Arc;

use hrdb_drivers::Failure;
use hrdb_translators::SqlError;
use tokio::task::JoinSet;

use super::Cluster;

/// These would wait for an open snapshot.
const REWRITING: [&str; 3] = ["full", "cluster", "reindex"];

impl Cluster {
    /// Runs it on each replica of the client's vendor that is in service. Other engines look after themselves. It
    /// fails only if all of them find fault with it.
    pub(crate) async fn maintain(self: &Arc<Self>, sql: &str) -> Result<(), SqlError> {
        let barrier = self.state.lock().coordinator.barrier();
        if sql
            .to_lowercase()
            .split(|c: char| !c.is_alphabetic())
            .any(|word| REWRITING.contains(&word))
        {
            self.displace_snapshots();
        }
        let mut runs = JoinSet::new();
        for replica in self.config.references().and(self.in_service()).iter() {
            let (cluster, sql) = (self.clone(), sql.to_owned());
            runs.spawn(async move {
                cluster
                    .settle(|state| state.coordinator.status(replica).committed_before >= barrier)
                    .await;
                cluster.connect(replica).await?.connection.query(&sql).await
            });
        }
        let errors = runs.join_all().await.into_iter().map(|result| match result {
            Err(Failure::Declined(error)) => Some(error),
            _ => None,
        });
        errors
            .collect::<Option<Vec<SqlError>>>()
            .and_then(|mut errors| errors.pop())
            .map_or(Ok(()), Err)
    }
}
