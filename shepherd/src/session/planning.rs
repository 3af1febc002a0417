//! Planning a statement against the schema that its transaction sees.

use std::sync::Arc;
use std::time::SystemTime;

use hrdb_protocol::{Barrier, ReplicaSet, Sight};
use hrdb_translators::{Catalog, Context, Description, Moment, Plan, Result, Source, code, fail};

use super::{Session, Settings};
use crate::secrets;

/// Planning a longer statement would hold up the other tasks of its thread.
const QUICK_PLAN_BYTES: usize = 64 << 10;

/// A plan, and the barrier at which its schema was read.
pub(crate) type Planned = (Arc<Plan>, Barrier);

impl<S: Settings> Session<S> {
    /// The schema as this transaction sees it.
    pub(crate) async fn catalog(&mut self) -> Result<(Arc<Catalog>, Barrier)> {
        let (committed, barrier) = self.cluster.settled_catalog().await?;
        Ok((self.transaction().progress.catalog.clone().unwrap_or(committed), barrier))
    }

    pub(crate) fn context<'c>(&'c self, catalog: &'c Arc<Catalog>) -> Context<'c> {
        Context { catalog, environment: self.settings.environment() }
    }

    pub(crate) fn moment(&mut self) -> Moment {
        let transaction = self.transaction().began;
        // As in PostgreSQL, a statement that starts its transaction starts at the same instant.
        let is_first = !self.in_block() && self.transaction().progress.statements == 0;
        let statement =
            if is_first { transaction } else { Moment::micros(SystemTime::now()).max(transaction) };
        Moment {
            transaction,
            statement,
            zone: self.settings.environment().zone.clone(),
            seed: secrets::random(),
        }
    }

    /// Fails if the statement has a mistake in it.
    pub(crate) async fn plan(&mut self, source: &Source, declared: &[u32]) -> Result<Planned> {
        let limit = self.cluster.current().limits.nesting;
        if source.nesting() > limit {
            fail!(TOO_COMPLEX, "the statement is nested deeper than limits.nesting ({limit})");
        }
        loop {
            let (catalog, barrier) = self.catalog().await?;
            let plan = || self.cluster.planner.plan(source, declared, self.context(&catalog));
            let planned = (
                if source.bytes() > QUICK_PLAN_BYTES {
                    tokio::task::block_in_place(plan)
                } else {
                    plan()
                }?,
                barrier,
            );
            // Asking the client's vendor gets its own words for a mistake, and takes no lock on any table.
            let is_current = match planned.0.mistake() {
                Some(mistake) => {
                    let is_current = Box::pin(self.ask_for_description(&planned)).await?.is_some();
                    // On mixed replicas there is no trying it.
                    let is_late = source.is_checked_late() && !mistake.is_unparsed();
                    if is_current && is_late && self.cluster.config.is_mixed() {
                        return Err(mistake.clone());
                    }
                    is_current
                }
                None => self.vet(&planned).await?,
            };
            if is_current {
                return Ok(planned);
            }
        }
    }

    /// Has a healthy replica of the client's vendor look for what the binder has overlooked.
    /// Returns false if the schema has changed meanwhile.
    async fn vet(&mut self, planned: &Planned) -> Result<bool> {
        if !planned.0.needs_vetting() || self.healthy_references().is_empty() {
            return Ok(true);
        }
        let before = self.transaction().progress.clone();
        match Box::pin(self.ask_for_description(planned)).await {
            Ok(description) => Ok(description
                .map(|said| planned.0.set_vetted(self.catalog_replica, said))
                .is_some()),
            // The catalog knows better. If that replica is damaged, the vote will show it.
            Err(error)
                if [code::UNDEFINED_TABLE, code::UNDEFINED_COLUMN].contains(&&*error.code) =>
            {
                self.transaction().go_back_to(before).await.map(|()| true)
            }
            Err(error) => Err(error),
        }
    }

    fn healthy_references(&self) -> ReplicaSet {
        self.cluster.config.references().and(self.cluster.healthy())
    }

    pub(crate) async fn describe(
        &mut self,
        source: &Source,
        declared: &[u32],
    ) -> Result<Description> {
        loop {
            let planned = self.plan(source, declared).await?;
            let (plan, references) = (&planned.0, self.healthy_references());
            // Only a replica knows which table a column comes from, and must be the one that the
            // client will ask about that table.
            if let Some(own) =
                plan.description().filter(|own| own.fields.is_none() || references.is_empty())
            {
                return Ok(Description::clone(own));
            }
            self.catalog_replica =
                self.cluster.best_of(self.cluster.config.references(), self.catalog_replica);
            let said = match plan.described_by(self.catalog_replica) {
                Some(said) => Some(said.clone()),
                None => self.ask_for_description(&planned).await?,
            };
            if let Some(mut description) = said {
                plan.set_vetted(self.catalog_replica, description.clone());
                // The rest stand for literals.
                description.parameters.truncate(planned.0.parameters());
                return Ok(description);
            }
        }
    }

    async fn ask_for_description(
        &mut self,
        (plan, barrier): &Planned,
    ) -> Result<Option<Description>> {
        let (mut execution, was_started) =
            (plan.describe(self.moment()), self.transaction().has_started());
        execution.sight = Sight::Glance;
        let results = self.submit(execution, *barrier).await?;
        // Two that kept their locks on the schema would deadlock if both went on to change it.
        if !was_started {
            self.transaction().start_over();
        }
        Ok(results.map(|results| results.description.unwrap_or_default()))
    }
}
