//! Why a replica is suspect, and how it stops being so.
//!
//! Only a comparison of the data clears it. If that finds its data right, the reads that it got wrong
//! show a bug in its engine. For a while, getting them wrong again is counted, and no more.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hrdb_drivers::Sample;
use hrdb_protocol::{Digest, Policy, ReplicaId, ReplicaSet, ReplicaState};
use hrdb_translators::SqlError;

use super::state::State;
use super::{Body, Cluster, Event};
use crate::findings::{Dispute, Findings};

/// An excuse lasts twice as long each time that it is borne out.
const FIRST_EXCUSE: Duration = Duration::from_secs(300);
const LONGEST_EXCUSE: Duration = Duration::from_secs(86_400);
const MAX_SHAPES: usize = 1024;

/// Stands for a statement's text, less its values.
type Shape = u64;

#[derive(Default)]
pub(super) struct Dossier {
    /// The number of the first charge for each read, and under `None` of the latest for anything else.
    charges: HashMap<Option<Shape>, u64>,
    filed: u64,
    excuses: HashMap<Shape, Excuse>,
}

struct Excuse {
    granted: Instant,
    length: Duration,
}

/// Marks the charges that there were when a comparison began.
#[derive(Clone, Copy)]
pub(crate) struct Charges(u64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Condition {
    /// There is nothing to do for it, or nothing yet.
    Unremarkable,
    Suspect,
    /// It cannot come back into service as it is.
    Stranded,
}

impl Dossier {
    fn file(&mut self, read: Option<Shape>) {
        self.filed += 1;
        match read {
            Some(_) if self.charges.contains_key(&read) => {}
            _ => drop(
                self.charges.insert(read.filter(|_| self.charges.len() < MAX_SHAPES), self.filed),
            ),
        }
    }

    fn excuses(&self, read: Shape) -> bool {
        self.excuses.get(&read).is_some_and(|excuse| excuse.granted.elapsed() < excuse.length)
    }

    /// Its data was right in spite of these charges.
    fn excuse(&mut self, Charges(last): Charges) {
        let answered = self.charges.iter().filter(|(_, number)| **number <= last);
        for read in Vec::from_iter(answered.filter_map(|(read, _)| *read)) {
            self.charges.remove(&Some(read));
            if self.excuses.len() >= MAX_SHAPES {
                self.excuses.clear();
            }
            let length = self.excuses.get(&read).map_or(FIRST_EXCUSE, |last| last.length * 2);
            let excuse = Excuse { granted: Instant::now(), length: length.min(LONGEST_EXCUSE) };
            self.excuses.insert(read, excuse);
        }
        self.charges.retain(|_, number| *number > last);
    }
}

fn shape(body: &Body) -> Option<Shape> {
    let mut hasher = DefaultHasher::new();
    body.task.held()?.call.as_ref()?.text.sql.hash(&mut hasher);
    Some(hasher.finish())
}

impl State {
    pub(super) fn charge(&mut self, cluster: &Cluster, replica: ReplicaId, read: Option<&Body>) {
        let (name, read) = (cluster.config.name(replica), read.and_then(shape));
        let dossier = &mut self.links[replica.0].dossier;
        let is_excused = read.is_some_and(|read| dossier.excuses(read));
        if is_excused {
            self.excused.push(replica);
        } else {
            dossier.file(read);
        }
        let was_suspect = self.record_of(name).is_suspect;
        self.amend(name, |record| {
            record.disagreements += 1;
            record.is_suspect |= !is_excused;
        });
        let times = self.record_of(name).disagreements;
        if !is_excused && (!was_suspect || times.is_power_of_two()) {
            tracing::warn!(replica = name, times, "outvoted, and now suspect");
        }
    }
}

impl Cluster {
    /// Out of the coordinator's sight, these replicas have not given a write the answer that stands.
    /// Each comes with its error, if it gave one.
    pub(super) fn diverge(
        self: &Arc<Self>,
        write: Option<Body>,
        standing: Digest,
        dissents: impl IntoIterator<Item = (ReplicaId, Option<SqlError>)>,
    ) {
        let exhibit = write.as_ref().and_then(|write| write.exhibit.clone());
        let exhibit = exhibit.unwrap_or_else(|| Findings::late_exhibit(self.catalog().0));
        let mut dissenters = ReplicaSet::default();
        exhibit.drop_answers();
        for (replica, error) in dissents {
            dissenters.insert(replica);
            let sample = error.map(Sample::of_error);
            sample.into_iter().for_each(|sample| self.findings.hear(&exhibit, replica, sample));
        }
        if let Some(write) = write.filter(|_| !dissenters.is_empty()) {
            self.findings.lodge(Dispute::new((write.task, exhibit), true, standing, dissenters));
        }
        dissenters.iter().for_each(|replica| self.handle(Event::Diverged(replica)));
    }

    pub(crate) fn condition(&self, replica: ReplicaId) -> Condition {
        let state = self.state.lock();
        let (link, record) = (&state.links[replica.0], state.record_of(self.config.name(replica)));
        let is_down = state.coordinator.status(replica).state == ReplicaState::Down;
        match (record.is_suspect, is_down) {
            // A suspect may be down because a commit fails on its damaged data.
            (_, true) if link.trouble.is_some() && (link.needs_rebuilding || record.is_suspect) => {
                Condition::Stranded
            }
            (true, _) if link.in_service => Condition::Suspect,
            _ => Condition::Unremarkable,
        }
    }

    pub(crate) fn charges(&self, replica: ReplicaId) -> Charges {
        Charges(self.state.lock().links[replica.0].dossier.filed)
    }

    pub(crate) fn convict(self: &Arc<Self>, replica: ReplicaId) {
        if self.config.policy == Policy::Hunt {
            return;
        }
        let mut state = self.state.lock();
        state.links[replica.0].dossier.file(None);
        state.amend(self.config.name(replica), |record| record.is_suspect = true);
        state.handle(self, Event::Damaged(replica));
    }

    /// Its data has been found right. It stays suspect if it has been charged with more since.
    pub(crate) fn acquit(self: &Arc<Self>, replica: ReplicaId, answered: Charges) {
        let mut state = self.state.lock();
        let dossier = &mut state.links[replica.0].dossier;
        dossier.excuse(answered);
        if dossier.charges.is_empty() {
            state.amend(self.config.name(replica), |record| record.is_suspect = false);
            state.handle(self, Event::Cleared(replica));
        }
    }

    /// Its data was wrong, which explains every charge, and has been repaired.
    pub(crate) fn discharge(self: &Arc<Self>, replica: ReplicaId) {
        self.state.lock().links[replica.0].dossier = Dossier::default();
        self.findings.store.lock().clear(|_| true);
        self.acquit(replica, Charges(0));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comparison_answers_only_the_charges_that_came_before_it() {
        let mut dossier = Dossier::default();
        [Some(1), None].into_iter().for_each(|read| dossier.file(read));
        let before = Charges(dossier.filed);
        [Some(1), Some(2)].into_iter().for_each(|read| dossier.file(read));
        dossier.excuse(before);
        assert_eq!(Vec::from_iter(dossier.charges.keys()), [&Some(2)]);
        assert!(dossier.excuses(1) && !dossier.excuses(2));
    }
}
