//! SHOW HRDB. It needs no replica, so it answers while they are down. Every column is text.

use hrdb_translators::{Field, Result, Topic, Type, fail};

use super::{Completion, Session, Settings};
use crate::admin::{Client, ReplicaStatus, Status};
use crate::findings::Finding;

const SQL_CHARACTERS: usize = 1024;

impl<S: Settings> Session<S> {
    pub(crate) fn show_hrdb(&self, topic: Topic) -> Result<Completion> {
        let cluster = &self.cluster;
        if !cluster.current().user(self.settings.user()).is_some_and(|user| user.admin) {
            fail!(NO_PRIVILEGE, "SHOW HRDB is for administrators: give this [[user]] admin = true");
        }
        let table = match topic {
            Topic::Status => status(cluster.status()),
            Topic::Replicas => replicas(cluster.status()),
            Topic::Clients => clients(cluster.clients()),
            Topic::Findings => findings(cluster.findings.store.lock().list()),
        };
        Ok(Completion { tag: "SHOW".into(), ..table })
    }
}

/// A name, and how to get the value from a row.
type Column<'c, T> = (&'c str, &'c dyn Fn(&T) -> String);

fn table<T, const N: usize>(rows: &[T], columns: [Column<T>; N]) -> Completion {
    let fields = columns.map(|(name, _)| Field::new(name, Type::Text));
    Completion::table(fields, rows.iter().map(|row| columns.map(|(_, value)| value(row))))
}

fn status(status: Status) -> Completion {
    table(
        &[status],
        [
            ("health", &|it| it.health.name().into()),
            ("mode", &|it| it.mode.clone()),
            ("view", &|it| it.view.to_string()),
            ("primary", &|it| it.primary.clone()),
            ("barrier", &|it| it.barrier.to_string()),
            ("commits", &|it| it.commits.to_string()),
            ("log_bytes", &|it| it.log_bytes.to_string()),
            ("unverified", &|it| it.unverified.to_string()),
            ("findings", &|it| it.findings.to_string()),
        ],
    )
}

fn replicas(status: Status) -> Completion {
    let role = |it: &ReplicaStatus| if it.name == status.primary { "primary" } else { "secondary" };
    table(
        &status.replicas,
        [
            ("name", &|it| it.name.clone()),
            ("engine", &|it| it.engine.clone()),
            ("role", &|it| role(it).into()),
            ("state", &|it| it.state.name().into()),
            ("lag", &|it| it.lag.to_string()),
            ("disagreements", &|it| it.disagreements.to_string()),
            ("abstentions", &|it| it.abstentions.to_string()),
            ("error", &|it| it.error.clone().unwrap_or_default()),
        ],
    )
}

fn clients(clients: Vec<Client>) -> Completion {
    table(
        &clients,
        [
            ("id", &|it| it.id.to_string()),
            ("user", &|it| it.user.clone()),
            ("address", &|it| it.address.to_string()),
            ("state", &|it| it.state.name().into()),
            ("transaction_seconds", &|it| {
                it.transaction_seconds.iter().map(f64::to_string).collect()
            }),
            ("waits_for", &|it| Vec::from_iter(it.waits_for.iter().map(u64::to_string)).join(",")),
            ("sql", &|it| it.sql.clone().unwrap_or_default()),
        ],
    )
}

fn findings(findings: Vec<Finding>) -> Completion {
    table(
        &findings,
        [
            ("id", &|it| it.id.clone()),
            ("differed", &|it| it.differed.join(",")),
            ("what", &|it| it.what_differed().into()),
            ("count", &|it| it.count.to_string()),
            ("last_seen", &|it| it.last_seen.to_string()),
            ("muted", &|it| it.muted.to_string()),
            ("sql", &|it| it.opening(SQL_CHARACTERS)),
        ],
    )
}
