//! The vote on DDL that was logged first and run afterwards.
//!
//! Until its outcome is known the catalog is in doubt, so whoever needs the catalog comes here. The
//! outcome is on the replicas, which is why a restart in between loses nothing.

use std::sync::Arc;
use std::time::Duration;

use hrdb_protocol::{Barrier, Digest, Policy, ReplicaId};
use hrdb_translators::{Catalog, Result, SqlError, code};
use tokio::task::JoinSet;

use super::Cluster;
use super::journal::Entry;

const POLL: Duration = Duration::from_millis(2);

/// How the DDL went.
pub(super) type Outcome = Result<()>;

/// Messages differ between replicas, since they name the database.
fn is_same(a: &Outcome, b: &Outcome) -> bool {
    let kind = |outcome: &Outcome| {
        outcome.as_ref().err().map(|error| (error.code.clone(), error.mysql.clone()))
    };
    kind(a) == kind(b)
}

impl Cluster {
    /// The committed schema, and the barrier at which it was read.
    pub(crate) async fn settled_catalog(self: &Arc<Self>) -> Result<(Arc<Catalog>, Barrier)> {
        loop {
            let (catalog, barrier) = self.catalog();
            let Some(intent) = &catalog.intent else { return Ok((catalog, barrier)) };
            drop(self.outcome_of(intent.id).await?);
        }
    }

    /// Fails if f+1 replicas cannot be found to agree on it.
    pub(crate) async fn outcome_of(self: &Arc<Self>, id: u64) -> Result<Outcome> {
        let mut latest = self.latest_intent.lock().await;
        if let Some((_, outcome)) = latest.as_ref().filter(|(known, _)| *known == id) {
            return Ok(outcome.clone());
        }
        let outcome = self.vote_on(id).await?;
        let mut state = self.state.lock();
        if state.catalog.intent.as_ref().is_some_and(|intent| intent.id == id) {
            state.catalog = state.catalog.settled(outcome.is_ok());
            state.record(Entry::Settled {
                catalog: state.catalog.clone(),
                succeeded: outcome.is_ok(),
            });
        }
        Ok(latest.insert((id, outcome)).1.clone())
    }

    async fn vote_on(self: &Arc<Self>, id: u64) -> Result<Outcome> {
        let (mut asked, mut votes) = (JoinSet::new(), Vec::new());
        for replica in self.config.replicas_where(|engine| !engine.has_transactional_ddl()).iter() {
            asked.spawn(self.clone().outcome_on(replica, id));
        }
        let (_, primary) = self.state.lock().coordinator.view();
        let is_hunting = self.config.policy == Policy::Hunt;
        while let Some(vote) = asked.join_next().await {
            votes.extend(vote.ok().flatten());
            let support =
                |own: &Outcome| votes.iter().filter(|(_, vote)| is_same(vote, own)).count();
            let agreed = match is_hunting {
                true => {
                    votes.iter().min_by_key(|(id, _)| *id != primary).filter(|_| asked.is_empty())
                }
                false => votes.iter().find(|(_, vote)| support(vote) >= self.config.quorum()),
            };
            let Some((_, outcome)) = agreed.cloned() else { continue };
            // The others are held to it in their own time.
            let (cluster, agreed) = (self.clone(), outcome.clone());
            let intended = self.state.lock().intended.take();
            let rest = tokio::spawn(async move {
                let all = votes.into_iter().chain(asked.join_all().await.into_iter().flatten());
                let dissents = all.filter(|(_, vote)| !is_same(vote, &agreed));
                // No replica's error has this digest.
                cluster.diverge(
                    intended,
                    Digest([0; 32]),
                    dissents.map(|(id, vote)| (id, vote.err())),
                );
            });
            if is_hunting {
                drop(rest.await);
            }
            return Ok(outcome);
        }
        let error = SqlError::new(
            code::UNAVAILABLE,
            "DDL has been logged, but too few replicas in service agree on how it went",
        );
        Err(error.hint("Statements fail until they do. hrdb status shows which are down."))
    }

    /// Waits for the replica to have run it, for as long as that is up.
    async fn outcome_on(
        self: Arc<Self>,
        replica: ReplicaId,
        id: u64,
    ) -> Option<(ReplicaId, Outcome)> {
        let (_, barrier) = self.catalog();
        while self.state.lock().coordinator.status(replica).committed_before < barrier {
            self.state.lock().links[replica.0].trouble.is_none().then_some(())?;
            tokio::time::sleep(POLL).await;
        }
        Some((replica, self.connect(replica).await.ok()?.outcome(id).await.ok()??))
    }
}
