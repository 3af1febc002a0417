//! Which replicas run a statement, and whether that is enough to trust its answer.

use hrdb_protocol::{Kind, ReplicaSet};
use hrdb_translators::{Access, Engine, Execution, SqlError, code};

use super::Session;

pub(super) struct Route {
    pub(super) kind: Kind,
    pub(super) voters: ReplicaSet,
}

impl Session<'_> {
    /// A refusal comes before anything has run anywhere.
    pub(super) fn route(&mut self, execution: &Execution) -> Result<Route, SqlError> {
        let (cluster, config) = (self.cluster, &self.cluster.config);
        let obstacle = |engine: Engine| {
            execution
                .obstacles
                .iter()
                .find(|(stopped, _)| *stopped == engine)
                .map(|(_, reason)| reason)
        };
        let has_postgres = !config.replicas_where(|engine| engine == Engine::Postgres).is_empty();
        let refusal = config.replicas.iter().find_map(|replica| {
            let (engine, name) = (replica.address.engine(), &replica.name);
            let reason = obstacle(engine)?;
            let construct = match reason.is_unsupported() {
                true => reason.message.clone(),
                // PostgreSQL has been asked, and has found no such mistake.
                false if has_postgres => {
                    format!("this statement, which cannot be translated: {}", reason.message)
                }
                false => return Some(reason.clone()),
            };
            Some(SqlError::new(
                code::NOT_SUPPORTED,
                format!("replica \"{name}\" ({engine}) cannot run {construct}"),
            ))
        });
        let is_ddl = execution.next_catalog.is_some();
        let able = config.replicas_where(|engine| {
            obstacle(engine).is_none() && (engine.has_transactional_ddl() || !is_ddl)
        });
        let voters = able.and(self.transaction().progress.voters);
        let has_quorum = voters.len() >= config.quorum();

        let kind = match (execution.access, refusal) {
            (Access::Write, None) if has_quorum => Kind::Write,
            (Access::Read, _) if has_quorum => Kind::Read,
            (Access::Catalog, _) if !voters.is_empty() => {
                self.catalog_replica = cluster.best_of(voters, self.catalog_replica);
                return Ok(Route {
                    kind: Kind::Unverified,
                    voters: self.catalog_replica.into_iter().collect(),
                });
            }
            (Access::Read, Some(refusal)) if config.answer_unverifiable && !voters.is_empty() => {
                self.warn(code::WARNING, format!("this answer is unverified: {}", refusal.message));
                Kind::Unverified
            }
            (Access::Read, Some(refusal))
                if refusal.code == code::NOT_SUPPORTED && !voters.is_empty() =>
            {
                return Err(refusal.hint("Too few replicas are left to vote. With unverifiable = \"warn\", one would answer alone."));
            }
            (_, Some(refusal)) => return Err(refusal),
            (_, None) => {
                return Err(SqlError::refused(
                    "DDL on this set of replicas",
                    "it takes f+1 that can roll DDL back, and MariaDB cannot",
                ));
            }
        };
        Ok(Route { kind, voters })
    }
}
