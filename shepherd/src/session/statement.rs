//! A planned statement's way through the coordinator.

use std::sync::Arc;

use hrdb_drivers::{Results, cells};
use hrdb_protocol::{Barrier, Delivery, Kind, Statement};
use hrdb_translators::{
    Access, Counter, Engine, Execution, Keys, Plan, Result, SqlError, code, fail,
};

use super::routing::Route;
use super::{Completion, Invocation, Session, Settings, limit_exceeded};
use crate::cluster::{Body, Reply, Request};
use crate::secrets;

impl<S: Settings> Session<S> {
    pub(crate) async fn run(&mut self, invocation: Invocation<'_>) -> Result<Completion> {
        loop {
            let (plan, barrier) = self.plan(invocation.source, invocation.declared).await?;
            if let Some(completion) = self.attempt(&plan, barrier, invocation).await? {
                return Ok(completion);
            }
        }
    }

    /// `None` if the schema has changed since the plan was made.
    async fn attempt(
        &mut self,
        plan: &Plan,
        barrier: Barrier,
        invocation: Invocation<'_>,
    ) -> Result<Option<Completion>> {
        let Invocation { source, arguments, formats, is_alone, .. } = invocation;
        let planned_fields = plan.fields().cloned();
        if let Some(columns) = planned_fields
            .as_ref()
            .map(Vec::len)
            .filter(|columns| formats.len() > 1 && formats.len() != *columns)
        {
            fail!(
                PROTOCOL_VIOLATION,
                "bind message has {} result formats but query has {columns} columns",
                formats.len()
            );
        }
        let moment = self.moment();
        let mut execution =
            plan.execution(source, arguments, formats, moment, &self.cluster.planner.counters)?;
        if let Keys::Open(counter) = plan.keys() {
            self.route(&execution)?;
            let Some(next) = self.next_key(counter, barrier).await? else { return Ok(None) };
            execution.start_keys_at(next);
        }

        let (keys, config) = (execution.keys, &self.cluster.config);
        let can_vote_on_ddl =
            config.replicas_where(Engine::has_transactional_ddl).len() >= config.quorum();
        let results = if plan.changes_schema()
            && !can_vote_on_ddl
            && is_alone
            && self.has_nothing_to_commit()
        {
            self.execute_intent(execution, barrier).await?
        } else {
            self.execute(execution, barrier).await?
        };
        let Some(mut results) = results else { return Ok(None) };
        if let Keys::Open(counter) = plan.keys() {
            self.next_key(counter, barrier).await?;
        }
        if plan.description().is_some() {
            results.insert_id = keys.first_generated.or(keys.last).unwrap_or(0) as u64;
        }
        Ok(Some(Completion {
            tag: plan
                .tag()
                .map(|tag| tag.with(results.count))
                .or(results.tag.take())
                .unwrap_or_default(),
            fields: results
                .description
                .take()
                .and_then(|description| description.fields)
                .or(planned_fields),
            generated_key: keys
                .first_generated
                .and(Some(results.insert_id))
                .filter(|key| Some(*key as i64) >= keys.first_generated),
            results,
        }))
    }

    /// Takes the whole database, so that nobody else can use a key, and moves the counter past the
    /// highest that is in use.
    async fn next_key(&mut self, counter: &Counter, barrier: Barrier) -> Result<Option<i64>> {
        let ((catalog, _), moment) = (self.catalog().await?, self.moment());
        let execution =
            self.cluster.planner.highest_key(counter, self.context(&catalog), moment)?;
        let Some(results) = self.execute(execution, barrier).await? else { return Ok(None) };
        let highest = results
            .rows()
            .next()
            .and_then(|row| std::str::from_utf8(cells(row).pop()??).ok()?.parse().ok());
        let highest = highest.ok_or_else(|| {
            SqlError::refused(
                "an AUTO_INCREMENT key of 2^63 or more",
                "the shepherd's counters are signed",
            )
        })?;
        Ok(Some(self.cluster.planner.counters.pass(counter, highest)))
    }

    /// Too few replicas could take this DDL back, so it is logged first, and voted on once it has run.
    async fn execute_intent(
        &mut self,
        execution: Execution,
        barrier: Barrier,
    ) -> Result<Option<Results>> {
        let ((catalog, _), id) =
            (self.catalog().await?, u64::from_be_bytes(secrets::random()) >> 1);
        let Some(results) = self.execute(execution.into_intent(&catalog, id)?, barrier).await?
        else {
            return Ok(None);
        };
        self.commit().await?;
        self.cluster.outcome_of(id).await?.map(|()| Some(results))
    }

    /// `None` if the schema has changed since `planned_at`, so that it has to be planned again.
    pub(crate) async fn execute(
        &mut self,
        execution: Execution,
        planned_at: Barrier,
    ) -> Result<Option<Results>> {
        if execution.access == Access::Write
            && (self.transaction().progress.read_only || self.settings.is_read_only_user())
        {
            fail!(READ_ONLY, "cannot write in a read-only transaction");
        }
        let Route { kind, voters } = self.route(&execution)?;
        let Execution { mut task, footprint, next_catalog, .. } = execution;
        if let Some(call) = &mut task.call {
            let (modes, variables) = self.settings.mysql();
            (call.counts_matches, call.variables) = (modes.counts_matches, variables);
        }
        let (bytes, limit) = (task.bytes(), self.cluster.config.limits.transaction_bytes);
        if self.transaction().progress.bytes + bytes > limit {
            return Err(limit_exceeded("the transaction is", "transaction_bytes", limit));
        }
        let delivery = match self.in_block() && !self.cluster.config.verified_answers {
            _ if task.fragile => Delivery::Unanimous,
            true => Delivery::Tentative,
            false => Delivery::Verified,
        };
        let has_whole_database = footprint.may_change_schema();
        let body = Body { task: Arc::new(task), catalog: next_catalog.clone() };
        let statement = Statement { body, kind, delivery, footprint, voters, planned_at, bytes };
        let Reply::Answer(answer) = self.await_answer(statement).await? else { return Ok(None) };

        let (committed, _) = self.cluster.catalog();
        let progress = &mut self.transaction().progress;
        progress.statements += 1;
        progress.bytes += bytes;
        let results = answer?;
        if kind == Kind::Write {
            (progress.voters, progress.has_writes) = (voters, true);
            progress.catalog = next_catalog.or(progress.catalog.take());
        }
        // Only native tables have such constraints, and a write to one takes the whole database.
        progress.may_have_deferred_constraints |=
            has_whole_database && progress.catalog.as_ref().unwrap_or(&committed).deferrable;
        Ok(Some(results))
    }

    /// The client can cancel the wait, or time it out.
    async fn await_answer(&mut self, statement: Statement<Body>) -> Result<Reply> {
        let limit = self.settings.statement_timeout();
        let transaction = self.transaction.as_mut().expect("routing it has opened one");
        let cause = tokio::select! {
            biased;
            reply = transaction.request(Request::Execute(statement)) => return reply,
            () = self.cancel.notified() => "user request",
            () = async { tokio::time::sleep(limit).await }, if !limit.is_zero() => "statement timeout",
        };
        transaction.abandon();
        Err(SqlError::new(code::CANCELED, format!("canceling statement due to {cause}")))
    }
}
