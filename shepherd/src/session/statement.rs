//! A statement's way through the planner and the coordinator.

use std::sync::Arc;
use std::time::SystemTime;

use hrdb_drivers::Results;
use hrdb_protocol::{Barrier, Delivery, Kind, Statement};
use hrdb_translators::{
    Access, Catalog, Context, Description, Execution, Moment, Plan, Source, SqlError, code, fail,
};
use hrdb_wire::postgres::{Hangup, Severity};

use super::routing::Route;
use super::{Completion, Invocation, Result, Session, limit_exceeded};
use crate::cluster::{Body, Reply, Request};

/// Planning a longer statement would hold up the other tasks of its thread.
const QUICK_PLAN_BYTES: usize = 64 << 10;

/// A plan, and the barrier at which its schema was read.
pub(super) type Planned = (Arc<Plan>, Barrier);

impl Session<'_> {
    /// The schema as this transaction sees it.
    pub(super) fn catalog(&mut self) -> (Arc<Catalog>, Barrier) {
        let (committed, barrier) = self.cluster.catalog();
        (self.transaction().progress.catalog.clone().unwrap_or(committed), barrier)
    }

    pub(super) fn moment(&mut self) -> Moment {
        let transaction = self.transaction().began;
        // As in PostgreSQL, a statement that starts its transaction starts at the same instant.
        let is_first = !self.in_block() && self.transaction().progress.statements == 0;
        let statement =
            if is_first { transaction } else { Moment::micros(SystemTime::now()).max(transaction) };
        Moment { transaction, statement, zone: self.settings.zone().clone() }
    }

    /// Fails if the statement has a mistake in it.
    pub(super) async fn plan(&mut self, source: &Source, declared: &[u32]) -> Result<Planned> {
        loop {
            let (catalog, barrier) = self.catalog();
            let plan = || {
                self.cluster.planner.plan(
                    source,
                    declared,
                    Context { catalog: &catalog, zone: self.settings.zone() },
                )
            };
            let planned = (
                if source.bytes() > QUICK_PLAN_BYTES {
                    tokio::task::block_in_place(plan)
                } else {
                    plan()
                }?,
                barrier,
            );
            // Asking PostgreSQL gets its own words for the mistake, and takes no lock on any table.
            if planned.0.mistake().is_none() || self.ask_for_description(&planned).await?.is_some()
            {
                return Ok(planned);
            }
        }
    }

    pub(super) async fn describe(
        &mut self,
        source: &Source,
        declared: &[u32],
    ) -> Result<Description> {
        loop {
            let planned = self.plan(source, declared).await?;
            if let Some(description) = planned.0.description() {
                return Ok(Description::clone(description));
            }
            if let Some(mut description) = self.ask_for_description(&planned).await? {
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
        let execution = plan.describe(self.moment());
        Ok(self
            .execute(execution, *barrier)
            .await?
            .map(|results| results.description.unwrap_or_default()))
    }

    pub(super) async fn run_planned(
        &mut self,
        Invocation { source, declared, arguments, formats }: Invocation<'_>,
    ) -> Result<Completion> {
        loop {
            let (plan, barrier) = self.plan(source, declared).await?;
            let fields = plan.description().map(|description| description.fields.clone());
            check_formats(formats.len(), fields.iter().flatten().map(Vec::len).next())?;
            let execution = plan.execution(source, arguments, formats, self.moment())?;
            if let Some(mut results) = self.execute(execution, barrier).await? {
                let tag = plan
                    .tag()
                    .map(|tag| tag.with(results.count))
                    .or(results.tag.take())
                    .unwrap_or_default();
                let fields = fields.unwrap_or_else(|| results.description.take()?.fields);
                return Ok(Completion { tag, fields, results });
            }
        }
    }

    /// `None` if the schema has changed since `planned_at`, so that it has to be planned again.
    pub(super) async fn execute(
        &mut self,
        execution: Execution,
        planned_at: Barrier,
    ) -> Result<Option<Results>> {
        let config = &self.cluster.config;
        if execution.access == Access::Write
            && (self.transaction().progress.read_only || self.settings.is_read_only_user())
        {
            fail!(READ_ONLY, "cannot write in a read-only transaction");
        }
        let Route { kind, voters } = self.route(&execution)?;
        let Execution { task, footprint, next_catalog, .. } = execution;
        let bytes = task.bytes();
        if self.transaction().progress.bytes + bytes > config.limits.transaction_bytes {
            return Err(limit_exceeded(
                "the transaction is",
                "transaction_bytes",
                config.limits.transaction_bytes,
            )
            .into());
        }
        let has_whole_database = footprint.may_change_schema();
        let delivery = if self.in_block() && !config.verified_answers {
            Delivery::Tentative
        } else {
            Delivery::Verified
        };
        let body = Body { task: Arc::new(task), catalog: next_catalog.clone() };
        let statement = Statement { body, kind, delivery, footprint, voters, planned_at, bytes };
        let Reply::Answer(answer) = self.await_answer(statement).await? else { return Ok(None) };

        let progress = &mut self.transaction().progress;
        progress.statements += 1;
        progress.bytes += bytes;
        let results = answer?;
        if kind == Kind::Write {
            progress.voters = voters;
            progress.catalog = next_catalog.or(progress.catalog.take());
        }
        // Only native tables have such constraints, and a write to one takes the whole database.
        if has_whole_database && self.catalog().0.deferrable {
            self.transaction().progress.may_have_deferred_constraints = true;
        }
        if self.settings.wants_notices() {
            results
                .notices
                .iter()
                .for_each(|notice| self.client.replies.report(Severity::Notice, notice));
        }
        Ok(Some(results))
    }

    /// The wait may be long, for a lock say. The client can cancel it, time it out, or leave.
    async fn await_answer(&mut self, statement: Statement<Body>) -> Result<Reply> {
        let limit = self.settings.statement_timeout();
        let transaction = self.transaction.as_mut().expect("routing it has opened one");
        let cause = tokio::select! {
            biased;
            reply = transaction.request(Request::Execute(statement)) => return Ok(reply?),
            () = self.cancel.notified() => "user request",
            () = async { tokio::time::sleep(limit).await }, if !limit.is_zero() => "statement timeout",
            () = self.client.closed() => return Err(Hangup::Io(std::io::ErrorKind::ConnectionAborted.into()).into()),
        };
        transaction.abandon();
        Err(SqlError::new(code::CANCELED, format!("canceling statement due to {cause}")).into())
    }
}

fn check_formats(formats: usize, columns: Option<usize>) -> Result<(), SqlError> {
    match columns {
        Some(columns) if formats > 1 && formats != columns => {
            fail!(
                PROTOCOL_VIOLATION,
                "bind message has {formats} result formats but query has {columns} columns"
            )
        }
        _ => Ok(()),
    }
}
