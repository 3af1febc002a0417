//! Sending a replica all that is ready for it, most urgent first.
//!
//! When work cannot go for want of a lane, of the one writer, or of an engine's lock, less urgent
//! transactions in its way are rolled back, decided ones included, and run again later.

use super::Coordinator;
use crate::schedule::{Contention, Flight, Run};
use crate::transaction::{Phase, Urgency};
use crate::{Barrier, Batch, Effect, Kind, Lane, Locks, ReplicaId, TxnId};

/// How far into a replica's backlog to look for work. Bounds the cost of an event.
const LOOKAHEAD_COMMITS: usize = 64;

/// What a transaction has ready for a replica.
struct Work {
    queries: Vec<usize>,
    commit: Option<Barrier>,
    /// It needs a transaction on the replica, and on a single-writer replica, the writer.
    transactional: bool,
}

impl<S: Clone, A> Coordinator<S, A> {
    pub(super) fn dispatch(&mut self, replica: ReplicaId) {
        let single_writer = self.replicas[replica.0].traits.single_writer;
        self.take_snapshots(replica);
        if self.dispatch_convoy(replica) {
            return;
        }
        let mut writer_is_spoken_for = false;
        for (rank, (urgency, id)) in self.candidates(replica).into_iter().enumerate() {
            let work = self.work(replica, id, urgency);
            let Some(run) = self.schedule(replica).runs.get(&id) else { continue };
            let (contention, has_lane) = (run.contention, run.lane.is_some());
            let contended = contention != Contention::None && !matches!(urgency, Urgency::Idle(_));

            if let Some(work) = work {
                let needs_writer = single_writer && work.transactional && !has_lane;
                let may_go = if contended || needs_writer {
                    let outranked = needs_writer && writer_is_spoken_for;
                    !outranked && self.clear_the_way(replica, id, urgency, needs_writer)
                } else {
                    contention == Contention::None
                };
                if may_go && (has_lane || self.find_lane(replica, id, urgency, rank == 0)) {
                    self.send(replica, id, work);
                }
                writer_is_spoken_for |= needs_writer;
            }
            if contended {
                return self.dispatch_looks(replica);
            }
            // It would only be rolled back for this commit, which is about to be synced.
            writer_is_spoken_for |= matches!(urgency, Urgency::Decided(_));
        }
    }

    /// These go first, since commits may be waiting for them.
    fn take_snapshots(&mut self, replica: ReplicaId) {
        for id in Vec::from_iter(self.schedule(replica).holds.keys().copied()) {
            let (ordering, txn) = (self.ordering(replica), &self.transactions[&id]);
            let due = ordering.query_ordering(id, &ordering.schedule.runs[&id]);
            let is_kept = txn.snapshot.as_ref().is_some_and(|snapshot| snapshot.is_kept());
            let Some(queries) = due.filter(|due| is_kept || !due.is_empty()) else { continue };
            if ordering.snapshot_ordering(id).is_some() {
                continue;
            }
            let (urgency, is_in_the_way) = (txn.urgency(id), ordering.is_in_the_way(id));
            let is_first =
                matches!(urgency, Urgency::Voting(_)) && self.candidates(replica)[0].1 == id;
            if self.run(replica, id).lane.is_none()
                && !self.find_lane(replica, id, urgency, is_first)
            {
                // The commits that it holds back may be what has the lanes, or those who wait for
                // its locks.
                if is_in_the_way || !self.transactions[&id].only_looks() {
                    self.miss_snapshot(replica, id);
                }
            } else if is_kept {
                let index = self.claim(replica, id);
                let (sent, cost, end) =
                    (self.now, self.transactions[&id].cost, self.run(replica, id).next);
                let lane = &mut self.schedule(replica).lanes[index];
                lane.in_transaction = true;
                lane.flight = Some(Flight {
                    queries: Vec::new(),
                    end,
                    wants_answer: false,
                    commits: false,
                    riders: Vec::new(),
                    aligns: true,
                    sent,
                    cost,
                });
                self.effects.push(Effect::Open(self.lane(replica, index), id));
            } else {
                self.send(replica, id, Work { queries, commit: None, transactional: false });
            }
        }
    }

    /// Reads from snapshots are in nobody's way, so they go on while other work is held back.
    fn dispatch_looks(&mut self, replica: ReplicaId) {
        for (urgency, id) in self.candidates(replica) {
            let has_snapshot =
                self.schedule(replica).runs.get(&id).is_some_and(|run| run.has_snapshot);
            if has_snapshot && self.transactions[&id].only_looks() {
                self.work(replica, id, urgency)
                    .into_iter()
                    .for_each(|work| self.send(replica, id, work));
            }
        }
    }

    fn candidates(&self, replica: ReplicaId) -> Vec<(Urgency, TxnId)> {
        let schedule = &self.replicas[replica.0].schedule;
        let decided = schedule.backlog.values().take(LOOKAHEAD_COMMITS);
        let open = self.active.iter().filter(|id| self.transactions[id].asked.contains(replica));
        let mut candidates: Vec<(Urgency, TxnId)> =
            decided.chain(open).map(|id| (self.transactions[id].urgency(*id), *id)).collect();
        candidates.sort_unstable();
        candidates
    }

    /// Applies the ordering rules.
    fn work(&mut self, replica: ReplicaId, id: TxnId, urgency: Urgency) -> Option<Work> {
        let ordering = self.ordering(replica);
        let (txn, run) = (self.transactions.get(&id)?, ordering.schedule.runs.get(&id)?);
        if run.waits_for.is_some_and(|barrier| ordering.schedule.backlog.contains_key(&barrier))
            || ordering.schedule.holds.contains_key(&id)
        {
            return None;
        }
        let queries = ordering.query_ordering(id, run)?;
        let durable = txn.barrier().filter(|barrier| *barrier < self.durable);
        let commit = durable.filter(|barrier| {
            self.may_commit(replica, *barrier)
                && ordering.commit_ordering(*barrier, !queries.is_empty())
        });
        let writes = queries.iter().any(|index| txn.queries[*index].kind == Kind::Write);
        let single_writer = self.replicas[replica.0].traits.single_writer;

        let worth_sending = match urgency {
            _ if commit.is_some() => true,
            _ if queries.is_empty() => false,
            // A follower waits for the sync, hoping to take the whole commit in one round trip.
            Urgency::Decided(_) => durable.is_some() && !run.commit_at_once,
            Urgency::Voting(_) => true,
            Urgency::Executing(_) if txn.is_answered_by(replica) => true,
            Urgency::Executing(_) | Urgency::Idle(_) => {
                !single_writer && self.now - txn.began > self.config.limits.linger
            }
        };
        if !worth_sending {
            return None;
        }
        let last = queries.iter().max();
        if let Some(barrier) = last.and_then(|last| ordering.transaction_ordering(id, *last)) {
            self.run(replica, id).waits_for = Some(barrier);
            return None;
        }
        let transactional =
            writes || commit.is_some() || self.config.locks == Locks::Native && !txn.only_looks();
        Some(Work { queries, commit, transactional })
    }

    /// Rolls back every less urgent transaction that may hold locks on the replica. Returns
    /// whether `id` can go now; if `alone`, only when no other transaction is open there.
    fn clear_the_way(
        &mut self,
        replica: ReplicaId,
        id: TxnId,
        urgency: Urgency,
        alone: bool,
    ) -> bool {
        for (_, holder) in self.less_urgent_holders(replica, urgency) {
            if self.may_hold_locks(replica, holder) {
                self.evict(replica, holder);
            }
        }
        let schedule = &self.replicas[replica.0].schedule;
        let mut open = schedule.lanes.iter().filter(|lane| lane.in_transaction);
        schedule.runs[&id].contention != Contention::Blocked
            && !schedule.is_draining()
            && !(alone
                && open.any(|lane| lane.owner.is_none_or(|it| self.may_hold_locks(replica, it))))
    }

    fn may_hold_locks(&self, replica: ReplicaId, id: TxnId) -> bool {
        let own = &self.replicas[replica.0];
        !(own.schedule.is_aligned(id)
            && (own.traits.single_writer || self.transactions[&id].only_looks()))
    }

    /// The last lane is kept for the most urgent transaction, since all others may be waiting
    /// for it inside the engine.
    pub(super) fn find_lane(
        &mut self,
        replica: ReplicaId,
        id: TxnId,
        urgency: Urgency,
        first: bool,
    ) -> bool {
        let limit = self.config.limits.lanes - usize::from(!first);
        let waited = self.now - self.transactions[&id].phase_began;
        // A busy pool frees lanes by itself. A stuck one is held by transactions that wait for us.
        let impatient = match urgency {
            Urgency::Decided(_) | Urgency::Voting(_) => first,
            Urgency::Executing(_) => waited > self.config.limits.linger,
            Urgency::Idle(_) => false,
        };
        while impatient && self.schedule(replica).lanes_in_use() >= limit {
            let holders = self.less_urgent_holders(replica, urgency);
            let schedule = self.schedule(replica);
            let resting =
                |(_, holder): &(Urgency, TxnId)| schedule.flight(&schedule.runs[holder]).is_none();
            let Some((_, victim)) = holders.into_iter().filter(resting).max() else { break };
            self.evict(replica, victim);
        }
        self.schedule(replica).lanes_in_use() < limit
    }

    fn less_urgent_holders(&self, replica: ReplicaId, than: Urgency) -> Vec<(Urgency, TxnId)> {
        let schedule = &self.replicas[replica.0].schedule;
        let holders = schedule.lanes.iter().filter(|lane| lane.in_transaction);
        holders
            .filter_map(|lane| lane.owner)
            .filter(|id| !schedule.is_committing(&schedule.runs[id]))
            .map(|id| (self.transactions[&id].urgency(id), id))
            .filter(|(urgency, _)| *urgency > than)
            .collect()
    }

    fn evict(&mut self, replica: ReplicaId, id: TxnId) {
        self.roll_back(replica, id);
        self.schedule(replica).retry_blocked();
    }

    fn send(&mut self, replica: ReplicaId, id: TxnId, work: Work) {
        let Work { queries, commit, transactional } = work;
        let txn = &self.transactions[&id];
        let statements = queries.iter().map(|index| txn.queries[*index].body.clone()).collect();
        let wants_answer = txn.is_answered_by(replica);
        let unanswered = matches!(txn.phase, Phase::Executing { .. }) && !wants_answer;
        let end = txn.queries.len() - usize::from(unanswered);

        let (index, aligns) =
            (self.claim(replica, id), self.schedule(replica).holds.contains_key(&id));
        let (sent, cost) = (self.now, self.transactions[&id].cost);
        let lane = &mut self.schedule(replica).lanes[index];
        let begin = transactional && !lane.in_transaction;
        lane.in_transaction |= begin;
        lane.flight = Some(Flight {
            queries,
            end,
            wants_answer,
            commits: commit.is_some(),
            riders: Vec::new(),
            aligns,
            sent,
            cost,
        });
        let stands_alone = !lane.in_transaction;
        let batch = Batch { begin, stands_alone, statements, wants_answer, commit, riders: 0 };
        self.effects.push(Effect::Run(self.lane(replica, index), batch));
    }

    pub(super) fn claim(&mut self, replica: ReplicaId, id: TxnId) -> usize {
        let index =
            self.run(replica, id).lane.unwrap_or_else(|| self.schedule(replica).claim_lane(id));
        *self.run(replica, id).lane.insert(index)
    }

    pub(super) fn roll_back_if_begun(&mut self, replica: ReplicaId, id: TxnId) {
        if self.schedule(replica).runs.contains_key(&id) {
            self.roll_back(replica, id);
        }
    }

    /// Undoes what the replica has done of a transaction, which will be run there again, but
    /// without its snapshot.
    pub(super) fn roll_back(&mut self, replica: ReplicaId, id: TxnId) {
        self.schedule(replica).holds.remove(&id);
        self.txn(id).drop_reader(replica);
        let run = self.run(replica, id);
        let Run { contention, commit_at_once, forfeited, .. } = *run;
        let fresh = Run { contention, commit_at_once, forfeited, ..Run::default() };
        if let Some(index) = std::mem::replace(run, fresh).lane {
            self.release_lane(replica, index);
        }
    }

    /// Takes a transaction off a replica for good.
    pub(super) fn withdraw(&mut self, replica: ReplicaId, id: TxnId) {
        self.schedule(replica).holds.remove(&id);
        if let Some(index) = self.schedule(replica).runs.remove(&id).and_then(|run| run.lane) {
            self.release_lane(replica, index);
        }
    }

    /// A lane that is running a batch is released again when it reports.
    pub(super) fn release_lane(&mut self, replica: ReplicaId, index: usize) {
        let schedule = &mut self.replicas[replica.0].schedule;
        let lane = &mut schedule.lanes[index];
        if let Some((owner, flight)) = lane.owner.take().zip(lane.flight.as_mut()) {
            flight.cost = self.transactions[&owner].cost;
        }
        if schedule.lanes[index].flight.is_none() && schedule.free_lane(index) {
            schedule.retry_blocked();
            self.effects.push(Effect::Rollback(self.lane(replica, index)));
        }
    }

    pub(super) fn run(&mut self, replica: ReplicaId, id: TxnId) -> &mut Run {
        self.schedule(replica).runs.get_mut(&id).expect("the replica has been given it")
    }

    pub(super) fn lane(&self, replica: ReplicaId, index: usize) -> Lane {
        Lane { replica, generation: self.replicas[replica.0].generation, index }
    }
}
