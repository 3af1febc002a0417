//! A disagreement that has yet to be looked into.

use std::sync::Arc;

use hrdb_drivers::Sample;
use hrdb_protocol::{Digest, ReplicaId, ReplicaSet};
use hrdb_translators::{Dialect, Source, Task, Wording};
use hrdb_wal::Kept;
use sha2::{Digest as _, Sha256};

use super::Exhibit;
use crate::config::Config;

pub(crate) struct Dispute {
    pub(super) task: Kept,
    pub(super) exhibit: Arc<Exhibit>,
    pub(super) writes: bool,
    pub(super) standing: Digest,
    dissenters: ReplicaSet,
    /// Those that count: any other may have come before its replica was ready.
    pub(super) answers: Vec<(ReplicaId, Arc<Sample>)>,
}

/// A statement as its client knows it.
pub(super) struct Statement {
    pub(super) sql: String,
    pub(super) parameters: Vec<String>,
}

impl Statement {
    /// Without the client's wording, what its vendor was given has to do.
    pub(super) fn new(wording: Option<&Wording>, task: &Task, dialect: Dialect) -> Self {
        let mut parameters = task.arguments(dialect);
        parameters.truncate(wording.map_or(usize::MAX, |wording| wording.parameters));
        Self { sql: wording.map_or(task.text(), |wording| &wording.sql).into(), parameters }
    }
}

impl Dispute {
    pub(crate) fn new(
        (task, exhibit): (Kept, Arc<Exhibit>),
        writes: bool,
        standing: Digest,
        dissenters: ReplicaSet,
    ) -> Self {
        let mut answers = exhibit.dispute();
        answers.retain(|(replica, it)| dissenters.contains(*replica) != (it.digest == standing));
        answers.sort_by_key(|(replica, _)| *replica);
        Self { task, exhibit, writes, standing, dissenters, answers }
    }

    /// For each replica, a number that stands for its answer: see [`super::Testimony::answer`].
    pub(super) fn camps(&self, config: &Config) -> Vec<Option<usize>> {
        let mut known = vec![Some(self.standing)];
        let camp = |replica: ReplicaId| {
            let digest = self.answer(replica).map(|sample| sample.digest);
            if digest.is_none() && !self.dissenters.contains(replica) {
                return None;
            } else if !known.contains(&digest) {
                known.push(digest);
            }
            known.iter().position(|other| *other == digest)
        };
        config.replica_ids().map(camp).collect()
    }

    pub(super) fn answer(&self, replica: ReplicaId) -> Option<&Arc<Sample>> {
        self.answers.iter().find(|(own, _)| *own == replica).map(|(_, sample)| sample)
    }

    /// Those outside the largest camp, and those in it. Among equals it is the one that stood.
    pub(super) fn sides(&self, config: &Config) -> [Vec<String>; 2] {
        let mut camps = self.camps(config);
        // An answer that was agreed on earlier is no longer at hand.
        if !camps.contains(&Some(0)) {
            camps.iter_mut().for_each(|camp| *camp = camp.or(Some(0)));
        }
        let size = |camp: &usize| camps.iter().filter(|own| **own == Some(*camp)).count();
        let largest = (0..=camps.len()).rev().max_by_key(size);
        [false, true].map(|is_in| {
            let all = config.replica_ids().filter(|id| camps[id.0].is_some());
            all.filter(|id| (camps[id.0] == largest) == is_in)
                .map(|id| config.name(id).into())
                .collect()
        })
    }

    /// The statement that is at fault: a table that is read back only shows what a write has done.
    pub(super) fn subject<'t>(&'t self, task: &'t Task) -> (Option<&'t Wording>, &'t Task) {
        match self.exhibit.trail.writes.last().filter(|_| self.exhibit.checks.is_some()) {
            Some((wording, write)) => (wording.as_ref(), write),
            None => (self.exhibit.wording.as_ref(), task),
        }
    }
}

pub(super) fn shape(sql: &str, dialect: Dialect) -> String {
    Source::whole(sql, dialect).map(|source| source.pattern()).unwrap_or_default()
}

pub(super) fn id(shape: &str, differed: &[String], data_differed: bool) -> String {
    hex::encode(&Sha256::digest(format!("{shape}\0{}\0{data_differed}", differed.join(" ")))[..4])
}
