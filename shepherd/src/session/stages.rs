//! Statements that take several: an INSERT … SELECT in stages, and the checks of deferred keys.

use hrdb_drivers::{Results, cells};
use hrdb_translators::{Plan, Result, Stages, fail};

use super::{Completion, Invocation, Session, Settings};

impl<S: Settings> Session<S> {
    pub(super) async fn run_in_stages(
        &mut self,
        (plan, stages): (&Plan, Stages<'_>),
        invocation: Invocation<'_>,
    ) -> Result<Completion> {
        let invocation = Invocation { declared: stages.declared, is_alone: false, ..invocation };
        let query =
            Invocation { source: &stages.query(), formats: &[], needs_latest: true, ..invocation };
        let found = Box::pin(self.run(query)).await?;
        if found.fields.map(|fields| fields.len()) != Some(stages.width()) {
            fail!(
                SERIALIZATION_FAILURE,
                "the schema has changed under the statement: run it again"
            );
        }
        let mut rows = found.results.rows().map(cells);
        let results = Results::spooled(&self.cluster.settings);
        let mut all =
            Completion { fields: plan.fields().cloned(), results, ..Completion::default() };
        let mut bytes = 0;
        while let Some(source) = &stages.insert(&mut rows)? {
            let part = Box::pin(self.run(Invocation { source, ..invocation })).await?;
            all.generated_key = all.generated_key.or(part.generated_key);
            append(&mut all.results, &part.results);
            bytes += part.results.bytes();
            if bytes > self.cluster.settings.result_bytes {
                return Err(self.cluster.settings.result_too_large());
            }
        }
        all.results.seal()?;
        all.results.insert_id = all.generated_key.unwrap_or(all.results.insert_id);
        all.tag = plan.tag().map(|tag| tag.with(all.results.count)).unwrap_or_default();
        Ok(all)
    }

    /// Checks the deferred keys that the other engines leave to the shepherd.
    pub(super) async fn settle_deferrals(&mut self, is_last: bool) -> Result<()> {
        if self.transaction().progress.deferrals.is_settled() {
            return Ok(());
        }
        let (catalog, _) = self.catalog().await?;
        let statements = self.transaction().progress.deferrals.settlement(&catalog)?;
        for source in statements.iter().take(if is_last { 1 } else { 2 }) {
            Box::pin(self.run(Invocation { needs_latest: true, ..Invocation::of(source) })).await?;
        }
        Ok(())
    }
}

fn append(all: &mut Results, part: &Results) {
    part.rows().for_each(|row| all.push(row));
    (all.count, all.insert_id) = (all.count + part.count, part.insert_id);
}
