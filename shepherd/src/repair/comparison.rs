//! One comparison: who takes part, what has been found, and how each table's rows are voted on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Result, bail};
use hrdb_protocol::{ReplicaId, ReplicaSet};
use hrdb_translators::transfer::{Sheet, TableName};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::narrowing::{Census, Enumerator, Faults};
use super::reader::{Reader, Scanned, Sink, most_rows};
use super::tally::{Hasher, Selection, Sum, Tally, majority};
use super::{Absence, Difference, Disturbed};

pub(crate) struct Comparison {
    pub(super) hasher: Hasher,
    pub(super) readers: BTreeMap<ReplicaId, Reader>,
    /// Each replica's tables, as it has them.
    pub(super) holdings: BTreeMap<ReplicaId, BTreeMap<TableName, Sheet>>,
    /// It is to be repaired from the others.
    patient: Option<ReplicaId>,
    /// It is not at their barrier, and so has no vote.
    pub(super) is_patient_behind: bool,
    pub(super) quorum: usize,
    pub(crate) absences: Vec<Absence>,
    pub(crate) differences: Vec<Difference>,
    /// How many of them, from the first, are in the schema.
    pub(super) in_schema: usize,
    /// Who has been shown wrong, in anything or in its schema.
    pub(super) damaged: ReplicaSet,
    pub(super) misshapen: ReplicaSet,
    /// On something, no f+1 agree.
    pub(super) is_undecided: bool,
}

/// How one table has come out.
pub(crate) struct Finding {
    pub(crate) sheet: Sheet,
    /// What f+1 replicas have, and one of them.
    pub(super) truth: Option<(Sum, ReplicaId)>,
    /// `None` if the patient has it right.
    pub(super) damage: Option<Damage>,
}

pub(super) struct Damage {
    /// At least those of the patient's rows that are wrong.
    pub(super) wrong: Selection,
    /// What it lacks, if `wrong` is exact and the rows have a key to go by.
    pub(super) lacking: Option<Selection>,
}

impl Finding {
    pub(crate) fn rows(&self) -> u64 {
        self.truth.map_or(0, |(sum, _)| sum.rows)
    }
}

impl Comparison {
    pub(crate) fn new(readers: Vec<Reader>, patient: Option<ReplicaId>, quorum: usize) -> Self {
        Self {
            hasher: Hasher::new(),
            readers: readers.into_iter().map(|reader| (reader.replica, reader)).collect(),
            holdings: BTreeMap::new(),
            patient,
            is_patient_behind: false,
            quorum,
            absences: Vec::new(),
            differences: Vec::new(),
            in_schema: 0,
            damaged: ReplicaSet::default(),
            misshapen: ReplicaSet::default(),
            is_undecided: false,
        }
    }

    fn is_patient(&self, replica: ReplicaId) -> bool {
        Some(replica) == self.patient
    }

    pub(super) fn votes(&self, replica: ReplicaId) -> bool {
        !(self.is_patient(replica) && self.is_patient_behind)
    }

    pub(super) fn check_attendance(&self) -> Result<()> {
        let others = self.readers.keys().filter(|replica| !self.is_patient(**replica)).count();
        if others < self.quorum || self.patient.is_some_and(|it| !self.readers.contains_key(&it)) {
            let reasons =
                self.absences.iter().map(|it| format!("\n  {}: {}", it.replica, it.reason));
            let others =
                if self.patient.is_some() { " besides the one to be repaired" } else { "" };
            bail!(
                "too few replicas can be read: it takes {}{others}{}",
                self.quorum,
                String::from_iter(reasons)
            );
        }
        Ok(())
    }

    /// Has some replicas do something, all at once. One that fails takes no further part.
    pub(super) async fn each<T: Send + 'static, F>(
        &mut self,
        replicas: Vec<ReplicaId>,
        mut work: impl FnMut(Reader) -> F,
    ) -> Result<BTreeMap<ReplicaId, T>>
    where
        F: Future<Output = (Reader, Result<T>)> + Send + 'static,
    {
        let readers = replicas.iter().filter_map(|replica| self.readers.remove(replica));
        let (mut running, mut results) =
            (JoinSet::from_iter(readers.map(&mut work)), BTreeMap::new());
        while let Some((reader, result)) = running.join_next().await.transpose()? {
            match result {
                Ok(value) => {
                    results.insert(reader.replica, value);
                    self.readers.insert(reader.replica, reader);
                }
                Err(error) if error.is::<Disturbed>() => return Err(error),
                Err(error) => self
                    .absences
                    .push(Absence { replica: reader.name, reason: format!("{error:#}") }),
            }
        }
        self.check_attendance().map(|()| results)
    }

    pub(super) fn present(&self) -> Vec<ReplicaId> {
        self.readers.keys().copied().collect()
    }

    pub(crate) fn into_differences(mut self, with_schema: bool) -> Vec<Difference> {
        self.differences.split_off(if with_schema { 0 } else { self.in_schema })
    }

    pub(super) fn blame(
        &mut self,
        replica: ReplicaId,
        table: impl ToString,
        problem: String,
        faults: &Faults,
    ) {
        self.damaged.insert(replica);
        let replica = self.readers.get(&replica).map(|reader| reader.name.clone());
        let rows = faults.shown.clone();
        self.differences.push(Difference { replica, table: table.to_string(), problem, rows });
    }

    pub(super) fn dispute(&mut self, table: &TableName, problem: String, faults: Faults) {
        let problem = format!("no {} replicas agree: {problem}", self.quorum);
        self.differences.push(Difference {
            replica: None,
            table: table.to_string(),
            problem,
            rows: faults.shown,
        });
    }

    /// Whether the replica has the table, with these columns.
    pub(super) fn can_read(&self, replica: ReplicaId, sheet: &Sheet) -> bool {
        let own = self.holdings.get(&replica).and_then(|tables| tables.get(&sheet.name));
        own.is_some_and(|own| own.has_columns_of(sheet))
    }

    async fn scan<S: Sink>(
        &mut self,
        replicas: Vec<ReplicaId>,
        sheet: &Sheet,
        mut sink: impl FnMut(ReplicaId) -> S,
        rows_of: fn(&S) -> Option<u64>,
    ) -> Result<BTreeMap<ReplicaId, Scanned<S>>> {
        let limits = Arc::new(Vec::from_iter(self.readers.values().map(|it| it.most_rows.clone())));
        let (finished, quorum) = (Arc::new(Mutex::new(Vec::new())), self.quorum);
        let scan = |mut reader: Reader| {
            let (sheet, sink) = (sheet.clone(), sink(reader.replica));
            let (limits, finished) = (limits.clone(), finished.clone());
            async move {
                let scanned = reader.scan(&sheet, sink).await;
                let mut counts = finished.lock();
                counts.extend(scanned.iter().filter_map(|(sink, _)| rows_of(sink)));
                if let Some(most) = counts.iter().max().filter(|_| counts.len() >= quorum) {
                    limits
                        .iter()
                        .for_each(|limit| limit.store(most_rows(*most), Ordering::Relaxed));
                }
                drop(counts);
                (reader, scanned)
            }
        };
        self.each(replicas, scan).await
    }

    pub(crate) async fn table(&mut self, sheet: &Sheet) -> Result<Finding> {
        self.readers
            .values()
            .for_each(|reader| reader.most_rows.store(u64::MAX, Ordering::Relaxed));
        let (hasher, mut holders) = (self.hasher, self.present());
        holders.retain(|replica| self.can_read(*replica, sheet));
        let scanned =
            self.scan(holders, sheet, |_| Tally::new(hasher), |it| Some(it.whole.rows)).await?;
        let mut tallies = BTreeMap::new();
        for (replica, (tally, verdict)) in scanned {
            match verdict {
                Ok(()) => drop(tallies.insert(replica, tally)),
                Err(error) => {
                    self.condemn(replica, &sheet.name, format!("it cannot be read: {error}"));
                }
            }
        }
        let votes = tallies.iter().filter(|(replica, _)| self.votes(**replica));
        let sum = majority(votes.clone().map(|(_, tally)| tally.whole), self.quorum);
        let witness = votes
            .clone()
            .find(|(replica, tally)| Some(tally.whole) == sum && !self.is_patient(**replica));
        let mut finding = Finding {
            sheet: sheet.clone(),
            truth: sum.zip(witness.map(|(replica, _)| *replica)),
            damage: (self.patient.filter(|patient| !tallies.contains_key(patient)))
                .map(|_| Damage { wrong: Selection::All, lacking: None }),
        };
        if sum.is_none() || tallies.values().any(|tally| Some(tally.whole) != sum) {
            self.narrow(&mut finding, &tallies).await?;
        }
        Ok(finding)
    }

    async fn narrow(
        &mut self,
        finding: &mut Finding,
        tallies: &BTreeMap<ReplicaId, Tally>,
    ) -> Result<()> {
        let (sheet, replicas) = (&finding.sheet, Vec::from_iter(tallies.keys().copied()));
        let disputes = Tally::disputes(&Vec::from_iter(tallies.values()));
        let census = Arc::new(Census::new(self.hasher, sheet, &disputes, replicas.len()));
        let number = |replica: ReplicaId| replicas.partition_point(|other| *other < replica);
        let enumerator = |replica: ReplicaId| Enumerator(census.clone(), number(replica));
        let scanned = self.scan(replicas.clone(), sheet, enumerator, |_| None).await?;
        if scanned.values().filter(|(_, verdict)| verdict.is_ok()).count() < replicas.len() {
            bail!(Disturbed("a replica keeps failing while it is read"));
        }
        let names = Vec::from_iter(replicas.iter().map(|replica| &*self.readers[replica].name));
        let voters =
            Vec::from_iter(replicas.iter().copied().filter(|it| self.votes(*it)).map(number));
        let mut faults = census.judge(&names, &voters, self.quorum);
        let more = if census.is_complete { "" } else { ", and more that are not counted" };
        let disputed = faults.pop().unwrap_or_default();
        if finding.truth.is_none() {
            let rows = if disputed.is_empty() {
                "on its rows as a whole".into()
            } else {
                disputed.summary() + more
            };
            self.dispute(&sheet.name, rows, disputed);
            // Nothing would be copied from a derived table.
            self.is_undecided |= !sheet.is_derived;
        }
        for ((replica, tally), faults) in tallies.iter().zip(faults) {
            let problem = match finding.truth {
                Some((right, _)) if tally.whole == right => continue,
                Some((right, _)) if faults.is_empty() || !census.is_complete => {
                    format!(
                        "many rows differ: it has {} in all, and should have {}",
                        tally.whole.rows, right.rows
                    )
                }
                None if faults.is_empty() => continue,
                _ => faults.summary() + more,
            };
            self.blame(*replica, &sheet.name, problem, &faults);
            if self.is_patient(*replica) {
                let [extra, missing] = faults.into_selections();
                let chunks = || {
                    Selection::Chunks(Arc::new(disputes.iter().map(|(chunk, _)| *chunk).collect()))
                };
                finding.damage = Some(Damage {
                    wrong: if census.is_complete { extra } else { chunks() },
                    lacking: (census.is_complete && !sheet.key().is_empty()).then_some(missing),
                });
            }
        }
        Ok(())
    }

    /// Has to come before anything is made of what was read.
    pub(crate) async fn check_snapshots(&mut self) -> Result<()> {
        let check = |mut reader: Reader| async move {
            let checked = reader.check_snapshot().await;
            (reader, checked)
        };
        let others =
            self.present().into_iter().filter(|replica| !self.is_patient(*replica)).collect();
        self.each(others, check).await.map(drop)
    }
}
