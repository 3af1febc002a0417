//! A planned statement's way through the coordinator.
//!
//! A future is as large as its largest branch, and is copied whole. So rare branches are boxed.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hrdb_drivers::Results;
use hrdb_protocol::{Barrier, Delivery, Footprint, Hearing, Kind, Sight, Statement};
use hrdb_translators::{Access, Dealer, Engine, Execution, Plan, Result, SqlError, code, fail};
use hrdb_wal::Extent;
use tokio::time::{sleep, sleep_until};

use super::routing::Route;
use super::{Completion, Invocation, Session, Settings};
use crate::cluster::{Body, Reply, Request};
use crate::secrets;

impl<S: Settings> Session<S> {
    pub(crate) async fn run(&mut self, invocation: Invocation<'_>) -> Result<Completion> {
        // PostgreSQL changes no table that has checks outstanding.
        if invocation.source.is_ddl() {
            Box::pin(self.settle_deferrals(false)).await?;
        }
        self.hand.start_statement();
        self.will_not_wait = invocation.source.mentions("nowait");
        loop {
            let (plan, barrier) = self.plan(invocation.source, invocation.declared).await?;
            if let Some(completion) = self.attempt(&plan, barrier, invocation).await? {
                return self.read_back(invocation.source).await.map(|()| completion);
            }
            self.hand.repeat_statement();
        }
    }

    /// `None` if it has to be planned again.
    async fn attempt(
        &mut self,
        plan: &Plan,
        barrier: Barrier,
        invocation: Invocation<'_>,
    ) -> Result<Option<Completion>> {
        let Invocation { source, arguments, formats, is_alone, locks, .. } = invocation;
        let (cluster, planned_fields) = (self.cluster.clone(), plan.fields().cloned());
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
        if plan.access() == Access::Write && !plan.changes_schema() {
            self.check_may_write()?;
            while let Some(loan) = cluster.planner.overdue_survey(&self.catalog().await?.0) {
                Box::pin(self.survey(&loan)).await?;
            }
        }
        if let Some(stages) = plan.stages(source) {
            return Box::pin(self.run_in_stages((plan, stages), invocation)).await.map(Some);
        }
        let moment = self.moment();
        let dealing = if plan.draws() { Some(cluster.dealing.read().await) } else { None };
        let dealer = &mut Dealer { counters: &cluster.planner.counters, hand: &mut self.hand };
        let mut execution = plan.execution(source, arguments, formats, moment, dealer)?;
        drop(dealing);
        execution.footprint = locks.map_or(execution.footprint, Footprint::database);
        execution.sight = self.sight(invocation, &execution);

        let (keys, config) = (execution.keys, &cluster.config);
        let can_vote_on_ddl =
            config.replicas_where(Engine::has_transactional_ddl).len() >= config.quorum();
        let results = if plan.changes_schema()
            && !can_vote_on_ddl
            && is_alone
            && self.has_nothing_to_commit()
        {
            Box::pin(self.execute_intent(execution, barrier)).await?
        } else {
            self.execute(execution, barrier).await?
        };
        let Some(mut results) = results else { return Ok(None) };
        if plan.access() == Access::Catalog {
            self.present(&mut results, source.mentions("pg_database"));
        } else if plan.knows_insert_id() {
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

    /// Too few replicas could take this DDL back, so it is logged first, and voted on once it has run.
    async fn execute_intent(
        &mut self,
        mut execution: Execution,
        barrier: Barrier,
    ) -> Result<Option<Results>> {
        execution.footprint = execution.footprint.changing_layout();
        let ((catalog, _), id) =
            (self.catalog().await?, u64::from_be_bytes(secrets::random()) >> 1);
        let Some(results) = self.submit(execution.into_intent(&catalog, id)?, barrier).await?
        else {
            return Ok(None);
        };
        self.commit().await?;
        self.cluster.outcome_of(id).await?.map(|()| Some(results))
    }

    pub(crate) fn check_may_write(&mut self) -> Result<()> {
        if self.transaction().progress.read_only || self.settings.is_read_only_user() {
            fail!(READ_ONLY, "cannot write in a read-only transaction");
        }
        Ok(())
    }

    /// A refusal comes before anything has run anywhere.
    pub(super) fn admit(&mut self, execution: &Execution) -> Result<Route> {
        if execution.access == Access::Write {
            self.check_may_write()?;
        }
        self.route(execution)
    }

    pub(super) fn submit(
        &mut self,
        execution: Execution,
        planned_at: Barrier,
    ) -> impl Future<Output = Result<Option<Results>>> {
        let is_tentative = self.in_block()
            && !self.cluster.config.verified_answers
            && self.hearing() == Hearing::Quorum;
        self.deliver(
            execution,
            planned_at,
            if is_tentative { Delivery::Tentative } else { Delivery::Verified },
        )
    }

    pub(super) async fn submit_verified(
        &mut self,
        execution: Execution,
        planned_at: Barrier,
    ) -> Result<Option<Results>> {
        self.deliver(execution, planned_at, Delivery::Verified).await
    }

    async fn deliver(
        &mut self,
        mut execution: Execution,
        planned_at: Barrier,
        delivery: Delivery,
    ) -> Result<Option<Results>> {
        let Route { kind, voters } = self.admit(&execution)?;
        // Only a vote can be served from a snapshot.
        if kind == Kind::Unverified && execution.access == Access::Read {
            execution.sight = Sight::Latest;
        }
        let (committed, _) = self.cluster.catalog();
        let progress = &self.transaction().progress;
        let deferrals = progress
            .deferrals
            .after(&mut execution, progress.catalog.as_ref().unwrap_or(&committed))?;
        if let Some((txn, visitor)) = self.transaction().id().zip(self.visitor.as_ref()) {
            visitor
                .asks(txn, execution.wording.as_ref().map_or(execution.task.text(), |it| &it.sql));
        }
        let (exhibit, hearing) = (self.exhibit(&mut execution, kind), self.hearing());
        let Execution { mut task, is_look_up, footprint, sight, next_catalog, .. } = execution;
        if let Some(call) = &mut task.call {
            let environment = self.settings.environment();
            (call.counts_matches, call.assignments) =
                (environment.counts_matches, environment.assignments.clone());
            if call.wants_fields {
                call.visible = environment.visible.clone();
            }
        }
        let (task, cluster, transaction) =
            (Arc::new(task), self.cluster.clone(), self.transaction());
        transaction.end_if_overdue()?;
        let kept = transaction.storage.keep(&cluster, &task, transaction.progress.statements)?;
        let bytes = kept.held().map_or(size_of::<Extent>(), |task| task.bytes());
        let delivery = if task.fragile { Delivery::Unanimous } else { delivery };
        let has_database = footprint.may_change_schema();
        // It must not come to wait at the gate while it holds locks.
        let stays_outside =
            footprint == Footprint::default() || kind == Kind::Unverified && !self.in_block();
        // A large transaction is not to take all the room there is for exhibits.
        let exhibit = exhibit.filter(|_| kept.held().is_some() || hearing == Hearing::Everyone);
        let body = Body {
            task: kept,
            is_look_up,
            catalog: next_catalog.clone(),
            exhibit: exhibit.clone(),
        };
        let statement = Statement {
            body,
            kind,
            delivery,
            hearing,
            sight,
            footprint,
            voters,
            planned_at,
            // SET CONSTRAINTS lasts until its transaction ends.
            may_share: !committed.deferrable,
            bytes,
        };
        if !stays_outside {
            self.pass_gate().await?;
        }
        let Reply::Answer(answer) = self.await_answer(statement).await? else { return Ok(None) };

        let (committed, _) = self.cluster.catalog();
        let progress = &mut self.transaction().progress;
        progress.statements += 1;
        progress.has_database |= has_database;
        let has_written = kind == Kind::Write && answer.is_ok();
        if has_written {
            (progress.voters, progress.has_writes) = (voters, true);
            deferrals.into_iter().for_each(|next| progress.deferrals = Arc::new(next));
            progress.catalog = next_catalog.or(progress.catalog.take());
            progress.may_have_deferred_constraints |=
                progress.catalog.as_ref().unwrap_or(&committed).deferrable;
        }
        if let Some(exhibit) = exhibit.filter(|_| hearing == Hearing::Everyone) {
            self.follow_up(exhibit, has_written.then_some(&task)).await;
        }
        answer.map(Some)
    }

    /// The client can cancel the wait, or time it out. That takes back only this statement,
    /// unless the whole transaction's time is up.
    async fn await_answer(&mut self, statement: Statement<Body>) -> Result<Reply> {
        let timeouts = self.settings.timeouts();
        let lock_limit = if self.will_not_wait { Duration::from_millis(1) } else { timeouts.lock };
        let transaction = self.transaction.as_mut().expect("routing it has opened one");
        let (cluster, id, deadline) = (&self.cluster, transaction.id(), transaction.deadline);
        let lock_timeout = async {
            sleep(lock_limit).await;
            // A wait for a native lock cannot be told from work.
            if !id.is_some_and(|id| cluster.is_locking(id))
                && (!cluster.config.native_locks || self.will_not_wait)
            {
                std::future::pending().await
            }
        };
        let (reply, code, cause) = {
            let mut request = pin!(transaction.request(Request::Execute(statement)));
            let (code, cause) = tokio::select! {
                biased;
                reply = &mut request => return reply,
                () = self.cancel.notified() => (code::CANCELED, "user request"),
                () = async { sleep(timeouts.statement).await }, if !timeouts.statement.is_zero() => (code::CANCELED, "statement timeout"),
                () = lock_timeout, if !lock_limit.is_zero() => (code::LOCK_TIMEOUT, "lock timeout"),
                () = async { sleep_until(deadline).await } => (code::LIMIT_EXCEEDED, "timeouts.transaction_seconds"),
            };
            id.into_iter().for_each(|id| cluster.interrupt(id));
            (request.await?, code, cause)
        };
        transaction.end_if_overdue()?;
        match reply {
            Reply::Done => Err(SqlError::new(code, format!("canceling statement due to {cause}"))),
            just_in_time => Ok(just_in_time),
        }
    }
}
