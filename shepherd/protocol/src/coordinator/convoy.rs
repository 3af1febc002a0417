//! Sending a replica many commits as one transaction, if it has voted on none of them.
//!
//! A *convoy* is the oldest commits that the replica lacks, in barrier order, so it keeps every
//! ordering rule. It saves round trips and commits, but runs on one connection. So it is only for
//! short transactions, and a replica that falls behind goes back to running them side by side.
//! Commits are held back for a convoy only while nobody is waiting for that replica.

use super::Coordinator;
use crate::schedule::{Contention, Flight};
use crate::transaction::{Phase, Urgency};
use crate::{Barrier, Batch, Effect, Kind, Lane, ReplicaId, Report, TxnId};

const MAX_CONVOY_BYTES: usize = 1 << 20;

impl<S: Clone, A> Coordinator<S, A> {
    /// Returns whether the replica is to be sent nothing else.
    pub(super) fn dispatch_convoy(&mut self, replica: ReplicaId) -> bool {
        let (own, limits) = (&self.replicas[replica.0], self.config.limits.convoy);
        let (schedule, single_writer) = (&own.schedule, own.traits.single_writer);
        let Some((&first, &leader)) = schedule.backlog.first_key_value() else { return false };
        let is_behind = self.now - self.transactions[&leader].phase_began > limits.cost;
        if limits.commits < 2 || is_behind && !single_writer {
            return false;
        }
        let is_unwanted = own.held_at.is_none() && schedule.runs.len() == schedule.backlog.len();
        if let Some(flight) = schedule.flight(&schedule.runs[&leader]) {
            return is_unwanted && flight.commits && !flight.queries.is_empty();
        }
        let may_wait = is_unwanted && self.now - schedule.progressed < limits.wait;
        let synced = schedule.backlog.range(..self.durable).take(limits.commits).count();
        let count = self.convoy(replica, first).count();
        if may_wait && count == synced && (1..limits.commits).contains(&count) {
            return true;
        }
        if count < 2
            || single_writer && schedule.lanes_in_use() > 0
            || !self.find_lane(replica, leader, Urgency::Decided(first), true)
        {
            return false;
        }
        self.send_convoy(replica, first);
        is_unwanted
    }

    /// The transactions that can go together, from the oldest on.
    fn convoy(&self, replica: ReplicaId, first: Barrier) -> impl Iterator<Item = TxnId> {
        let (schedule, limits) = (&self.replicas[replica.0].schedule, self.config.limits.convoy);
        let (mut cost, mut bytes) = (std::time::Duration::ZERO, 0);
        let synced = schedule.backlog.range(..self.durable).take(limits.commits).zip(first.0..);
        synced.map_while(move |((barrier, id), next)| {
            let (txn, run) = (&self.transactions[id], &schedule.runs[id]);
            (cost, bytes) = (cost + txn.cost, bytes + txn.bytes);
            // What takes the whole database may leave more behind in its transaction than rows.
            let is_plain =
                matches!(&txn.phase, Phase::Decided { footprint, .. } if !footprint.may_change_schema());
            let is_untried = run.next == 0
                && run.lane.is_none()
                && run.contention == Contention::None
                && !run.commit_at_once
                && !run.forfeited;
            let fits = barrier.0 == next && cost <= limits.cost && bytes <= MAX_CONVOY_BYTES;
            (is_plain && txn.may_share && is_untried && fits && self.may_commit(replica, *barrier)).then_some(*id)
        })
    }

    fn send_convoy(&mut self, replica: ReplicaId, first: Barrier) {
        let mut riders = Vec::from_iter(self.convoy(replica, first));
        let writes = riders.iter().flat_map(|id| self.transactions[id].writes());
        let statements = writes.map(|write| write.body.clone()).collect();
        let cost = riders.iter().map(|id| self.transactions[id].cost).sum();
        let leader = riders.remove(0);
        let batch = Batch {
            begin: true,
            stands_alone: false,
            statements,
            wants_answer: false,
            commit: Some(first),
            riders: riders.len() as u64,
        };
        let index = self.claim(replica, leader);
        riders.iter().for_each(|id| self.run(replica, *id).lane = Some(index));
        let flight = Flight {
            queries: self.write_positions(leader),
            end: self.transactions[&leader].queries.len(),
            wants_answer: false,
            commits: true,
            riders,
            aligns: false,
            sent: self.now,
            cost,
        };
        let lane = &mut self.schedule(replica).lanes[index];
        (lane.in_transaction, lane.flight) = (true, Some(flight));
        self.effects.push(Effect::Run(self.lane(replica, index), batch));
    }

    /// A convoy that fails proves nothing. Each of its transactions is run again by itself.
    pub(super) fn on_convoy(&mut self, lane: Lane, flight: &Flight, report: Report<A>) {
        let replica = lane.replica;
        let leader = self.schedule(replica).lanes[lane.index].owner;
        let leader = leader.expect("a commit that is under way is never given up");
        let members = std::iter::once(&leader).chain(&flight.riders);
        match report {
            Report::Ran { outcomes, .. } if outcomes.last().is_some_and(|last| !last.failed) => {
                self.schedule(replica).free_lane(lane.index);
                let (mut outcomes, took) = (outcomes.into_iter(), self.now - flight.sent);
                for id in members {
                    let votes = self.write_positions(*id).into_iter().zip(&mut outcomes).collect();
                    let run = self.run(replica, *id);
                    (run.votes, run.took) = (votes, took);
                    self.on_committed(replica, *id);
                }
            }
            failure => {
                flight.riders.iter().for_each(|id| self.run(replica, *id).lane = None);
                members.for_each(|id| self.run(replica, *id).commit_at_once = true);
                match failure {
                    Report::Blocked => self.on_blocked(replica, leader),
                    _ => self.roll_back(replica, leader),
                }
            }
        }
    }

    fn write_positions(&self, id: TxnId) -> Vec<usize> {
        let queries = self.transactions[&id].queries.iter().enumerate();
        queries.filter(|(_, query)| query.kind == Kind::Write).map(|(index, _)| index).collect()
    }
}
