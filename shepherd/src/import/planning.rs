//! The source's schema, planned as a client's DDL would be.

use std::sync::Arc;

use anyhow::Result;
use hrdb_translators::{Catalog, Counters, Dialect, Planner, Task};

use super::{Obstacle, mariadb, postgres};
use crate::admin::Schema;
use crate::config::Config;
use crate::repair::Reader;
use crate::session::rehearsal::{Rehearsal, understudy};

/// One step in making the source's schema.
pub(super) struct Statement {
    pub(super) object: String,
    pub(super) sql: String,
    pub(super) usage: Usage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Usage {
    /// The source has had it, and cannot be given the shepherd's edits to it.
    Once,
    /// The same, but later statements bring the source those edits.
    Covered,
    /// The source can run it again, with the shepherd's edits.
    Again,
    /// Only the source needs it, and runs it as it is.
    Adjusts,
    /// It is no statement, but the reason why there is none.
    Refused,
}

pub(super) struct Plan {
    pub(super) catalog: Arc<Catalog>,
    /// Has the counters.
    pub(super) planner: Planner,
    pub(super) definitions: Vec<Task>,
    /// What the source has to run.
    pub(super) edits: Vec<Task>,
}

pub(super) async fn plan(
    config: &Config,
    source: &mut Reader,
    ascii_case: Option<bool>,
    obstacles: &mut Vec<Obstacle>,
) -> Result<Plan> {
    let (statements, sequences) = match config.dialect {
        Dialect::Postgres => {
            (postgres::statements(source).await?, Some(postgres::sequences(source).await?))
        }
        Dialect::Mysql => (mariadb::statements(source, config.is_mixed()).await?, None),
    };
    let mut connection =
        understudy(Rehearsal::new(config, Schema { ascii_case, ..Schema::default() }))?;
    let mut edits = Vec::new();
    for Statement { object, sql, usage } in statements {
        if usage == Usage::Adjusts {
            edits.push(Task::of_text(sql));
            continue;
        }
        let known = connection.rehearsal().definitions.len();
        let refusal = match usage {
            Usage::Refused => Some(sql.clone()),
            _ => connection.explain(sql.as_bytes(), &[]).err().map(|error| error.message),
        };
        let (own, renewals) = match connection.rehearsal().definitions[known..].split_first() {
            Some((own, renewals)) => (Some(own), renewals),
            None => (None, &[][..]),
        };
        let is_edited =
            own.is_some_and(|own| own.text().matches("hrdb").count() > sql.matches("hrdb").count());
        let refusal = refusal.or((usage == Usage::Once && is_edited).then(|| {
            "it has to be edited to pin what it draws on: drop it, and make it again after the import".into()
        }));
        edits.extend(
            own.and_then(
                |own| if usage == Usage::Again { Some(own.clone()) } else { own.sequel() },
            ),
        );
        edits.extend_from_slice(renewals);
        // What follows from an obstacle in the same object says nothing new.
        if let Some(reason) =
            refusal.filter(|_| obstacles.iter().all(|known| known.object != object))
        {
            obstacles.push(Obstacle { object, reason });
        }
    }
    let rehearsal = connection.rehearsal();
    let adopted =
        sequences.map(|found| rehearsal.planner.adopt_sequences(&found, &rehearsal.catalog));
    let spare = Planner::new(config.dialect, [], Counters::default());
    Ok(Plan {
        catalog: adopted.transpose()?.flatten().map_or(rehearsal.catalog.clone(), Arc::new),
        planner: std::mem::replace(&mut rehearsal.planner, spare),
        definitions: std::mem::take(&mut rehearsal.definitions),
        edits,
    })
}
