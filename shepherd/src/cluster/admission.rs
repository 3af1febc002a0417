//! Whether a database is fit to be one of this cluster's replicas.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use hrdb_drivers::{Address, Failure, Ledger, Marks, Settings, Survey};
use hrdb_protocol::Barrier;
use hrdb_translators::{Dialect, Target};
use hrdb_wal::ClusterState;

use crate::config::Config;

/// Gives up on a replica that takes longer than `limit`.
pub(crate) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let silent = |_| {
        Failure::Lost(format!(
            "it did not answer within timeouts.replica_seconds ({})",
            limit.as_secs()
        ))
    };
    tokio::time::timeout(limit, call).await.map_err(silent)?
}

/// A driver's library may panic on a malformed reply. That too is the replica's failure.
pub(crate) async fn contained<T>(
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let mut work = pin!(work);
    poll_fn(|context| {
        catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(context))).unwrap_or_else(|_| {
            Poll::Ready(Err(Failure::Lost("its driver could not make sense of a reply".into())))
        })
    })
    .await
}

pub(crate) async fn connect(
    config: &Config,
    address: &Address,
    settings: &Settings,
) -> Result<Ledger, Failure> {
    Ok(Ledger::new(
        within(config.timeouts.replica, address.connect(settings)).await?,
        address.engine(),
    ))
}

/// What a replica says of itself. The marks are there once a shepherd has taken it on.
pub(crate) async fn inspect(
    config: &Config,
    ledger: &mut Ledger,
) -> Result<(Survey, Option<Marks>), Failure> {
    within(config.timeouts.replica, async {
        let survey = ledger.connection.survey().await?;
        let marks = if survey.has_ledger { ledger.marks().await? } else { None };
        Ok((survey, marks))
    })
    .await
}

/// All that is wrong with it, whichever log it is to follow. `locale` is that of the PostgreSQL
/// replicas seen so far.
pub(crate) fn problems(
    config: &Config,
    survey: &Survey,
    marks: Option<&Marks>,
    locale: &mut Option<(String, String)>,
) -> Vec<String> {
    let mut problems = survey.problems.clone();
    if let (None, Some(table)) = (marks, survey.tables.first()) {
        problems.push(format!(
            "it already has tables, such as {table:?}, and no bookkeeping: start a new cluster from them with hrdb import --from, or empty it for hrdb repair"
        ));
    }
    // Our own writer states the collation of all that it writes.
    let Some(own @ (collate, _)) =
        survey.locale.as_ref().filter(|_| config.dialect == Dialect::Postgres)
    else {
        return problems;
    };
    if config.is_mixed() && !is_c(collate) && !collate.starts_with("C.") {
        problems.push(format!(
            "its collation is {collate}, but the other vendors sort by code point: create the database with LOCALE 'C' TEMPLATE template0"
        ));
    } else if let Some(theirs) = locale.as_ref().filter(|theirs| *theirs != own) {
        problems.push(format!("its collation and character type are {own:?}, but another replica's are {theirs:?}: make them the same"));
    }
    if problems.is_empty() {
        *locale = Some(own.clone());
    }
    problems
}

pub(crate) fn is_c(locale: &str) -> bool {
    locale == "C" || locale == "POSIX"
}

pub(crate) fn owner(cluster: &ClusterState, replica: &str) -> String {
    format!("{}/{replica}", cluster.id)
}

/// Why it is not this log's own replica of that name. The log ends at `barrier`.
pub(crate) fn mismatch(
    cluster: &ClusterState,
    replica: &str,
    marks: Option<&Marks>,
    barrier: Barrier,
) -> Option<String> {
    let problem = match marks {
        Some(marks) if marks.owner != owner(cluster, replica) => {
            match marks.owner.strip_prefix(&owner(cluster, "")) {
                Some(name) => {
                    return Some(format!(
                        "this database is replica {name:?}: each replica needs its own, and keeps its name"
                    ));
                }
                None => {
                    "it belongs to another cluster: use that cluster's data_dir, or an empty database"
                }
            }
        }
        Some(marks) if marks.epoch > cluster.epoch => {
            "a later shepherd has taken it over: data_dir is an old copy"
        }
        Some(marks) if marks.commits > barrier.0 => {
            "it has commits that the log lacks: data_dir is an old copy"
        }
        _ => return None,
    };
    Some(problem.into())
}

/// Why a log that starts at `first` cannot bring it up to date from its `floor`.
pub(super) fn gap(
    cluster: &ClusterState,
    (replica, target): (&str, Target),
    floor: Barrier,
    first: Barrier,
) -> Option<String> {
    let is_written_for = |(own, since): &(Target, u64)| *own == target && *since <= floor.0;
    let gap = if cluster.replicas.get(replica).is_some_and(|record| record.is_half_repaired) {
        "its repair has not finished"
    } else if floor < first {
        "it lacks commits that the log no longer holds"
    } else if !cluster.targets.iter().any(is_written_for) {
        "it lacks commits that were not written for its engine"
    } else {
        return None;
    };
    Some(format!("{gap}, and needs hrdb repair {replica}"))
}
