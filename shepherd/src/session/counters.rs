//! Lending the counters to the replicas, for a statement whose draws cannot be counted beforehand.

use hrdb_drivers::{Results, cells};
use hrdb_protocol::{Barrier, Sight};
use hrdb_translators::{Access, Dealer, Execution, Loan, Result};

use super::{Session, Settings};

impl<S: Settings> Session<S> {
    /// `None` if the schema has changed since `planned_at`, so that it has to be planned again.
    pub(crate) async fn execute(
        &mut self,
        mut execution: Execution,
        planned_at: Barrier,
    ) -> Result<Option<Results>> {
        self.mind_snapshots(&mut execution).await?;
        match execution.loan.take() {
            None => self.submit(execution, planned_at).await,
            Some(loan) => Box::pin(self.lend(loan, execution, planned_at)).await,
        }
    }

    async fn lend(
        &mut self,
        loan: Loan,
        mut execution: Execution,
        planned_at: Barrier,
    ) -> Result<Option<Results>> {
        let (cluster, (catalog, _)) = (self.cluster.clone(), self.catalog().await?);
        let placeholder = |session: &Self, next| {
            cluster.planner.placeholder(cluster.config.dialect, next, session.context(&catalog))
        };
        let had_snapshot =
            matches!(std::mem::replace(&mut execution.sight, Sight::Latest), Sight::Lasting(_));
        // Whoever lends must wait for no lock meanwhile, or a dealer that holds one would deadlock.
        let _lending = if loan.needs_survey() {
            self.admit(&execution)?;
            let mut locks = placeholder(self, None)?;
            let changes_layout = execution.footprint.changes_layout();
            if changes_layout {
                locks.footprint = locks.footprint.changing_layout();
            }
            if (changes_layout || !self.transaction().progress.has_database)
                && self.submit(locks, planned_at).await?.is_none()
            {
                return Ok(None);
            }
            Some(cluster.dealing.write().await)
        } else {
            None
        };
        if let Some(call) = &mut execution.task.call {
            let dealer = Dealer { counters: &cluster.planner.counters, hand: &mut self.hand };
            loan.lend(call, &catalog, &dealer, |name| self.settings.carried(name));
        }
        // A snapshot has no lock that would keep another loan away meanwhile.
        if had_snapshot
            && execution.access == Access::Catalog
            && !self.transaction().id().is_some_and(|id| cluster.holds_locks(id))
        {
            return self.submit_aside(execution, planned_at).await;
        }
        let results = self.submit(execution, planned_at).await?;
        if results.is_some() && loan.needs_survey() {
            self.survey(&loan).await?;
        }
        Ok(results)
    }

    /// Reads the counters back from the replicas, by a vote.
    pub(super) async fn survey(&mut self, loan: &Loan) -> Result<()> {
        let cluster = self.cluster.clone();
        let (found, catalog, barrier) = loop {
            let (catalog, barrier) = self.catalog().await?;
            let survey = cluster.planner.survey(loan, self.context(&catalog))?;
            if let Some(found) = self.submit_verified(survey, barrier).await? {
                break (found, catalog, barrier);
            }
        };
        let dealer = Dealer { counters: &cluster.planner.counters, hand: &mut self.hand };
        if let Some(next) =
            loan.take_back(found.rows().flat_map(cells).flatten(), &catalog, dealer)?
        {
            self.submit(
                cluster.planner.placeholder(
                    cluster.config.dialect,
                    Some(next),
                    self.context(&catalog),
                )?,
                barrier,
            )
            .await?;
        }
        let fields =
            found.description.iter().flat_map(|description| description.fields.iter().flatten());
        let values = Vec::from_iter(found.rows().flat_map(cells).zip(fields));
        loan.carried
            .iter()
            .rev()
            .zip(values.into_iter().rev())
            .try_for_each(|(name, (cell, field))| self.settings.carry_back(name, cell, field))
    }
}
