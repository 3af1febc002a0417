//! Looking into disputes, one at a time and in order, so that a cause comes before what follows
//! from it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hrdb_protocol::Policy;
use hrdb_translators::Task;
use tokio::time::{Instant, timeout};

use super::contrast::cut;
use super::dispute::{self, Dispute, Statement};
use super::evidence::{self, MAX_SQL_BYTES, few};
use super::store::now;
use super::{Case, Finding, Findings, Sighting};
use crate::cluster::Cluster;
use crate::hunt;
use crate::repair::Inspection;

/// Counts of repeats reach the disk this often.
const SAVE_EVERY: Duration = Duration::from_secs(1);
const COMPARISON_TIME: Duration = Duration::from_secs(60);
/// After a comparison, repeats and consequences are taken on trust for so many times as long.
const REST: u32 = 20;
const MAX_DIFFERENCES: usize = 16;

struct Clerk {
    cluster: Arc<Cluster>,
    rests_until: Instant,
}

/// What has become of a dispute.
struct Filed {
    id: String,
    is_new: bool,
    case: Option<Case>,
}

pub(crate) async fn attend(cluster: Arc<Cluster>) {
    let Some(mut inbox) = cluster.findings.inbox.lock().take() else { return };
    let (mut clerk, mut saved) = (Clerk { cluster, rests_until: Instant::now() }, Instant::now());
    loop {
        let dispute = timeout(SAVE_EVERY, inbox.recv()).await.ok().flatten();
        let is_new = match &dispute {
            Some(dispute) => clerk.deal_with(dispute).await,
            None => false,
        };
        let findings = &clerk.cluster.findings;
        if is_new || saved.elapsed() >= SAVE_EVERY {
            findings.save().await;
            saved = Instant::now();
        }
        findings.counts.send_modify(|[_, done]| *done += u64::from(dispute.is_some()));
    }
}

impl Findings {
    pub(crate) async fn save(&self) {
        let _turn = self.saving.lock().await;
        let changes = self.store.lock().changes();
        if let Ok(Err(error)) = tokio::task::spawn_blocking(|| changes.save()).await {
            tracing::warn!(cause = ?format!("{error:#}"), "a finding could not be saved");
        }
    }
}

impl Clerk {
    /// Returns whether it is a new finding.
    async fn deal_with(&mut self, dispute: &Dispute) -> bool {
        let Ok(task) = dispute.task.load() else { return false };
        let (exhibit, strayed) = (&dispute.exhibit, dispute.exhibit.trail.strayed.as_ref());
        let Filed { id, is_new, case } = match strayed.and_then(|it| it.finding.get()) {
            Some(cause) => self.put_down_to(cause.clone()),
            None => self.examine(dispute, &task).await,
        };
        // A replica that fails one write goes without all of its transaction.
        let has_failed = dispute
            .answers
            .iter()
            .any(|(_, it)| it.digest == dispute.standing && it.count.is_err());
        if (dispute.writes || exhibit.checks.is_some()) && !has_failed {
            let mut store = self.cluster.findings.store.lock();
            [&exhibit.written, &exhibit.trail.written]
                .into_iter()
                .for_each(|it| store.spread(&id, it));
        }
        drop(exhibit.finding.set(id.clone()));
        match (&exhibit.tip, case) {
            (Some(tip), case) => {
                drop(tip.hunt.send(Sighting { position: tip.position, finding: id, is_new, case }))
            }
            (None, Some(case)) => hunt::reduce_in_time(&self.cluster, id, case),
            (None, None) => {}
        }
        is_new
    }

    fn put_down_to(&self, id: String) -> Filed {
        self.cluster.findings.store.lock().amend(&id, |it| it.consequences += 1);
        Filed { id, is_new: false, case: None }
    }

    /// `None` unless it is on record.
    fn repeat(&self, id: &str) -> Option<Filed> {
        let mut store = self.cluster.findings.store.lock();
        store.get(id)?;
        store.amend(id, |it| (it.count, it.last_seen) = (it.count + 1, now()));
        Some(Filed { id: id.into(), is_new: false, case: None })
    }

    async fn examine(&mut self, dispute: &Dispute, task: &Arc<Task>) -> Filed {
        let cluster = self.cluster.clone();
        let (config, store, exhibit) = (&cluster.config, &cluster.findings.store, &dispute.exhibit);
        let (mut finding, tables) =
            (self.outline(dispute, task), exhibit.tables(task, dispute.writes, config.dialect));
        let [of_answer, of_data] =
            [false, true].map(|data| dispute::id(&finding.shape, &finding.differed, data));
        if exhibit.tip.is_none() && Instant::now() < self.rests_until {
            let cause = store.lock().cause(tables.as_ref());
            match cause {
                Some(cause) if cause != of_data && cause != of_answer => {
                    return self.put_down_to(cause);
                }
                _ if let Some(known) = self.repeat(&cause.unwrap_or(of_answer.clone())) => {
                    return known;
                }
                _ => {}
            }
        }
        let mut inspection = self.inspect(tables.as_ref()).await;
        let differences = inspection.as_ref().map(Inspection::differences).unwrap_or_default();
        let differing = BTreeSet::from_iter(differences.iter().map(|it| it.table.clone()));
        let is_whole = inspection.as_ref().is_some_and(Inspection::is_of_all);
        if is_whole {
            store.lock().clear(|it| {
                tables.as_ref().is_none_or(|all| all.contains(it)) && !differing.contains(it)
            });
        }
        // A hunt reads back what it writes. Of other transactions, only the commits can be compared.
        let is_equal = is_whole && (exhibit.tip.is_some() || !exhibit.follows_writes);
        finding.data_differed =
            if differing.is_empty() { is_equal.then_some(false) } else { Some(true) };
        finding.id = if differing.is_empty() { of_answer } else { of_data };
        let cause = store.lock().cause(if is_whole { Some(&differing) } else { tables.as_ref() });
        if let Some(cause) = cause.filter(|cause| *cause != finding.id) {
            store.lock().spread(&cause, &differing);
            return self.put_down_to(cause);
        }
        let id = finding.id.clone();
        let mut filed = match self.repeat(&id) {
            Some(known) => known,
            None => {
                finding.differences = differences.into_iter().take(MAX_DIFFERENCES).collect();
                let testify =
                    evidence::testify(&cluster, (dispute, task), inspection.as_mut(), &mut finding);
                drop(timeout(COMPARISON_TIME, testify).await);
                tracing::warn!(finding = id, "{}: see hrdb findings", finding.headline());
                store.lock().insert(finding);
                Filed { id: id.clone(), is_new: true, case: None }
            }
        };
        store.lock().spread(&id, &differing);
        let is_wanted = |it: &Finding| it.reduction.is_none() && !it.muted && !it.redacted;
        let is_due = exhibit.tip.is_some() || filed.is_new && config.policy == Policy::Hunt;
        if is_due && differing.is_empty() && store.lock().get(&id).is_some_and(is_wanted) {
            match evidence::capture((dispute, task), config.dialect, inspection.as_mut()).await {
                Ok(case) => filed.case = Some(case),
                Err(error) => {
                    store.lock().amend(&id, |it| it.not_reduced = Some(format!("{error:#}")))
                }
            }
        }
        filed
    }

    /// What is known without asking a replica.
    fn outline(&self, dispute: &Dispute, task: &Task) -> Finding {
        let (config, (wording, task)) = (&self.cluster.config, dispute.subject(task));
        let Statement { sql, parameters } = Statement::new(wording, task, config.dialect);
        let [differed, differed_from] = dispute.sides(config);
        Finding {
            shape: cut(dispute::shape(&sql, config.dialect), MAX_SQL_BYTES),
            sql: cut(sql, MAX_SQL_BYTES),
            parameters: few(parameters),
            writes: dispute.writes || dispute.exhibit.checks.is_some(),
            rows_of: dispute.exhibit.checks.clone(),
            differed,
            differed_from,
            count: 1,
            first_seen: now(),
            last_seen: now(),
            ..Finding::default()
        }
    }

    async fn inspect(&mut self, tables: Option<&BTreeSet<String>>) -> Option<Inspection> {
        let began = Instant::now();
        let inspection = timeout(COMPARISON_TIME, Inspection::open(&self.cluster, tables)).await;
        self.rests_until = Instant::now() + REST * began.elapsed();
        inspection
            .ok()?
            .inspect_err(|error| tracing::debug!(?error, "tables could not be compared"))
            .ok()
    }
}
