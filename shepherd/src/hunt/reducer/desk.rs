//! One replica's connection to its scratch tables.

use std::sync::Arc;
use std::time::Duration;

use hrdb_drivers::{Connection, Failure, Ran, Sample, Work};
use hrdb_protocol::ReplicaId;
use hrdb_translators::specimen::Handling;
use hrdb_translators::{Engine, SqlError, Target, Task};
use tokio::time::timeout;

use crate::cluster::admission::{contained, within};

/// For a statement that sets tables up, and for one to heed its cancelling.
const STATEMENT_TIME: Duration = Duration::from_secs(30);

pub(super) struct Desk {
    pub(super) replica: ReplicaId,
    pub(super) target: Target,
    pub(super) engine: Engine,
    pub(super) handling: &'static Handling,
    pub(super) connection: Box<dyn Connection>,
}

impl Desk {
    pub(super) async fn prepare(&mut self, limit: Duration) -> Result<(), Failure> {
        for sql in self.handling.preparation {
            for further in within(limit, self.connection.query(sql)).await?.concat() {
                within(limit, self.connection.query(&further)).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn run_all(mut self, statements: Vec<String>) -> (Self, Result<(), Failure>) {
        let all = async {
            for sql in statements {
                within(STATEMENT_TIME, self.connection.query(&sql)).await?;
            }
            Ok(())
        };
        let result = contained(all).await;
        (self, result)
    }

    /// Returns the answer of the last task, or of the first that fails.
    pub(super) async fn try_out(
        mut self,
        tasks: Vec<Arc<Task>>,
        limit: Duration,
    ) -> (Self, Result<Sample, Failure>) {
        let (canceller, count) = (self.connection.canceller(), tasks.len());
        let work = Work { begin: true, tasks, ..Work::default() };
        let ran = within(limit + STATEMENT_TIME, async {
            let mut running = std::pin::pin!(contained(self.connection.run(work)));
            loop {
                match timeout(limit, &mut running).await {
                    Ok(ran) => return ran,
                    Err(_) => canceller.cancel().await?,
                }
            }
        });
        let sample = match ran.await {
            Ok(Ran { outcomes, mut samples, .. }) => {
                let is_fair = outcomes.len() == count && outcomes.iter().all(|it| !it.arbitrary);
                let unfair = || {
                    Failure::Declined(SqlError::unsupported(
                        "it fails early, or in a way that is no fault",
                    ))
                };
                samples.pop().filter(|_| is_fair).ok_or_else(unfair)
            }
            Err(failure) => Err(failure),
        };
        let result = match sample {
            Err(Failure::Lost(_)) => sample,
            _ => within(STATEMENT_TIME, self.connection.rollback()).await.and(sample),
        };
        (self, result)
    }
}
