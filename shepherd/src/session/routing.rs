//! Which replicas run a statement, and whether that is enough to trust its answer.
//!
//! The rule needs only the configuration, so that a rehearsal decides as a session does.

use hrdb_protocol::{Kind, ReplicaId, ReplicaSet};
use hrdb_translators::{Access, Execution, SqlError, code};

use super::{Session, Settings};
use crate::config::Config;

pub(super) struct Route {
    pub(super) kind: Kind,
    pub(super) voters: ReplicaSet,
}

impl<S: Settings> Session<S> {
    pub(super) fn route(&mut self, execution: &Execution) -> Result<Route, SqlError> {
        let cluster = self.cluster.clone();
        let config = &cluster.config;
        if execution.access == Access::Read {
            let abstains = |id: &ReplicaId| execution.obstacle(config.target(*id)).is_some();
            config.replica_ids().filter(abstains).for_each(|id| cluster.count_abstention(id));
        }
        let (mut route, warning) = decide(config, execution, self.transaction().progress.voters)?;
        self.warnings.extend(warning);
        if execution.access == Access::Catalog {
            self.catalog_replica = cluster.best_of(route.voters, self.catalog_replica);
            route.voters = self.catalog_replica.into_iter().collect();
        }
        Ok(route)
    }
}

/// The route among `candidates`, who have run all of the transaction's writes, and what the client
/// is to be warned of. Any one of the voters may answer a catalog query.
pub(super) fn decide(
    config: &Config,
    execution: &Execution,
    candidates: ReplicaSet,
) -> Result<(Route, Option<SqlError>), SqlError> {
    let obstacle = |id: ReplicaId| execution.obstacle(config.target(id));
    let refusal = config.replica_ids().zip(&config.replicas).find_map(|(id, replica)| {
        let (engine, name, reason) = (replica.address.engine(), &replica.name, obstacle(id)?);
        let construct = match reason.is_unsupported() {
            true => reason.message.clone(),
            false if config.references().is_empty() => return Some(reason.clone()),
            // The client's vendor has been asked, and has found no such mistake.
            false => format!("this statement, which cannot be translated: {}", reason.message),
        };
        Some(SqlError::new(
            code::NOT_SUPPORTED,
            format!("replica \"{name}\" ({engine}) cannot run {construct}"),
        ))
    });
    let may_be_undone = execution.next_catalog.is_some() && execution.task.intent.is_none();
    let able: ReplicaSet = config.replica_ids().filter(|id| obstacle(*id).is_none()).collect();
    let voters = able
        .and(config.replicas_where(|engine| engine.has_transactional_ddl() || !may_be_undone))
        .and(candidates);
    let has_quorum = voters.len() >= config.quorum();

    let (kind, warning) = match (execution.access, refusal) {
        (Access::Write, None) if has_quorum => (Kind::Write, None),
        // A hunt needs no quorum, but has nothing to compare one answer with.
        (Access::Read, refusal) if has_quorum && (refusal.is_none() || voters.len() > 1) => {
            (Kind::Read, None)
        }
        (Access::Catalog, _) if !voters.is_empty() => (Kind::Unverified, None),
        (Access::Read, Some(refusal)) if config.answer_unverifiable && !voters.is_empty() => {
            let message = format!("this answer is unverified: {}", refusal.message);
            (Kind::Unverified, Some(SqlError::new(code::WARNING, message)))
        }
        (Access::Read, Some(refusal))
            if refusal.code == code::NOT_SUPPORTED && !voters.is_empty() =>
        {
            return Err(refusal.hint("Too few replicas are left to vote. With unverifiable = \"warn\", one would answer alone."));
        }
        (_, Some(refusal)) => return Err(refusal),
        (_, None) => {
            return Err(SqlError::refused(
                "DDL together with other statements in one transaction",
                "that takes f+1 replicas that can roll DDL back, and MariaDB cannot; send it by itself",
            ));
        }
    };
    Ok((Route { kind, voters }, warning))
}
