//! Strict two-phase locks on footprints.
//!
//! A request is granted whole or not at all. It waits for conflicting holders, and queues behind
//! earlier requests that conflict with it, so that readers cannot starve a writer. A cycle that
//! only the queue order causes is resolved by jumping the queue; any other is a deadlock, and the
//! request that closes it is refused.

use std::collections::{BTreeSet, VecDeque};

use crate::holders::Holders;
use crate::ids::ByTxn;
use crate::{Footprint, TxnId};

#[derive(Debug, Default)]
pub(crate) struct LockTable {
    held: ByTxn<Footprint>,
    holders: Holders,
    /// In order of arrival.
    queue: Vec<Waiter>,
    granted: VecDeque<TxnId>,
}

#[derive(Debug)]
struct Waiter {
    txn: TxnId,
    wanted: Footprint,
    /// Who holds a conflicting lock.
    holders: Vec<TxnId>,
    /// Who asked for a conflicting lock earlier.
    ahead: Vec<TxnId>,
}

impl Waiter {
    fn is_free(&self) -> bool {
        self.holders.is_empty() && self.ahead.is_empty()
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Deadlock;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Edges {
    Holders,
    HoldersAndQueue,
}

impl LockTable {
    /// Asks for locks. The transaction shows up in [`Self::next_granted`] once it has them.
    pub(crate) fn request(&mut self, txn: TxnId, footprint: Footprint) -> Result<(), Deadlock> {
        let wanted = self.held.entry(txn).or_default().lacking(footprint);
        let holders = self.in_the_way(txn, &wanted);
        let ahead = self.queue.iter().filter(|waiter| waiter.wanted.conflicts(&wanted));
        let ahead = ahead.map(|waiter| waiter.txn).collect();
        self.queue.push(Waiter { txn, wanted, holders, ahead });

        // It is last in the queue, so a cycle could lead back to it only through its locks.
        if self.is_waited_for(txn)
            && let reachable = self.waited_for(txn, Edges::HoldersAndQueue)
            && reachable.contains(&txn)
        {
            if self.waited_for(txn, Edges::Holders).contains(&txn) {
                self.queue.pop();
                return Err(Deadlock);
            }
            self.jump_queue(txn, reachable);
        }
        self.grant();
        Ok(())
    }

    /// Takes locks at once, unless that would mean waiting or jumping the queue.
    pub(crate) fn try_take(&mut self, txn: TxnId, footprint: Footprint) -> bool {
        let wanted = self.held.entry(txn).or_default().lacking(footprint);
        let is_free = self.in_the_way(txn, &wanted).is_empty()
            && !self.queue.iter().any(|waiter| waiter.wanted.conflicts(&wanted));
        if is_free {
            self.take(txn, wanted);
        }
        is_free
    }

    /// Drops all that the transaction holds or waits for, and returns what it held.
    pub(crate) fn release(&mut self, txn: TxnId) -> Footprint {
        self.granted.retain(|id| *id != txn);
        self.queue.retain(|waiter| waiter.txn != txn);
        for waiter in &mut self.queue {
            waiter.holders.retain(|id| *id != txn);
            waiter.ahead.retain(|id| *id != txn);
        }
        let held = self.held.remove(&txn).unwrap_or_default();
        self.holders.forget(txn);
        self.grant();
        held
    }

    /// Drops its request, and leaves it what it holds.
    pub(crate) fn stop_waiting(&mut self, txn: TxnId) {
        self.queue.retain(|waiter| waiter.txn != txn);
        self.queue.iter_mut().for_each(|waiter| waiter.ahead.retain(|id| *id != txn));
        self.grant();
    }

    pub(crate) fn held_by(&self, txn: TxnId) -> Option<&Footprint> {
        self.held.get(&txn)
    }

    pub(crate) fn is_waited_for(&self, txn: TxnId) -> bool {
        self.queue.iter().any(|waiter| waiter.holders.contains(&txn))
    }

    pub(crate) fn awaited_by(&self, txn: TxnId) -> Vec<TxnId> {
        let own = self.queue.iter().filter(|waiter| waiter.txn == txn);
        let others = own.flat_map(|waiter| waiter.holders.iter().chain(&waiter.ahead));
        BTreeSet::from_iter(others.copied()).into_iter().collect()
    }

    pub(crate) fn next_granted(&mut self) -> Option<TxnId> {
        self.granted.pop_front()
    }

    /// The others that hold a conflicting lock.
    fn in_the_way(&self, txn: TxnId, wanted: &Footprint) -> Vec<TxnId> {
        let mut others = match wanted.is_sweeping() {
            true => self.held.keys().copied().collect(),
            false => self.holders.near(wanted),
        };
        others.retain(|other| *other != txn && self.held[other].conflicts(wanted));
        others
    }

    fn take(&mut self, txn: TxnId, footprint: Footprint) {
        self.holders.file(txn, &footprint);
        self.held.entry(txn).or_default().absorb(footprint);
    }

    fn grant(&mut self) {
        while let Some(position) = self.queue.iter().position(Waiter::is_free) {
            let Waiter { txn, wanted, .. } = self.queue.remove(position);
            for waiter in &mut self.queue {
                waiter.ahead.retain(|id| *id != txn);
                if !waiter.holders.contains(&txn) && waiter.wanted.conflicts(&wanted) {
                    waiter.holders.push(txn);
                }
            }
            self.take(txn, wanted);
            self.granted.push_back(txn);
        }
    }

    /// Drops each queue edge that lies on a cycle through `txn`.
    fn jump_queue(&mut self, txn: TxnId, reachable: BTreeSet<TxnId>) {
        let leads_back = |id: &TxnId| self.waited_for(*id, Edges::HoldersAndQueue).contains(&txn);
        let cycle: BTreeSet<TxnId> = reachable.into_iter().filter(leads_back).collect();
        for waiter in self.queue.iter_mut().filter(|waiter| cycle.contains(&waiter.txn)) {
            waiter.ahead.retain(|id| !cycle.contains(id));
        }
    }

    /// Everyone that `start` waits for, directly or through others.
    fn waited_for(&self, start: TxnId, edges: Edges) -> BTreeSet<TxnId> {
        let mut seen = BTreeSet::new();
        let mut frontier = vec![start];
        while let Some(txn) = frontier.pop() {
            let Some(waiter) = self.queue.iter().find(|waiter| waiter.txn == txn) else { continue };
            let ahead = waiter.ahead.iter().filter(|_| edges == Edges::HoldersAndQueue);
            frontier.extend(waiter.holders.iter().chain(ahead).filter(|id| seen.insert(**id)));
        }
        seen
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Mode::{self, Read, Write};
    use crate::footprint::tests::row;

    /// Who is granted a lock because of this request.
    fn ask(locks: &mut LockTable, txn: u64, mode: Mode, key: i128) -> Vec<u64> {
        locks.request(TxnId(txn), row(mode, key)).unwrap();
        std::iter::from_fn(|| locks.next_granted()).map(|id| id.0).collect()
    }

    fn end(locks: &mut LockTable, txn: u64) -> Vec<u64> {
        locks.release(TxnId(txn));
        std::iter::from_fn(|| locks.next_granted()).map(|id| id.0).collect()
    }

    #[test]
    fn a_reader_queues_behind_a_waiting_writer() {
        let locks = &mut LockTable::default();
        assert_eq!(ask(locks, 1, Read, 1), [1]);
        assert_eq!(ask(locks, 2, Write, 1), []);
        assert_eq!(ask(locks, 3, Read, 1), []);
        assert_eq!(ask(locks, 4, Write, 2), [4]);
        assert_eq!(end(locks, 1), [2]);
        assert_eq!(end(locks, 2), [3]);
    }

    #[test]
    fn a_holder_passes_those_who_wait_for_it() {
        let locks = &mut LockTable::default();
        assert_eq!(ask(locks, 1, Read, 1), [1]);
        assert_eq!(ask(locks, 2, Write, 1), []);
        assert_eq!(ask(locks, 1, Write, 1), [1]);
    }

    #[test]
    fn a_cycle_through_the_queue_is_no_deadlock() {
        let locks = &mut LockTable::default();
        assert_eq!(ask(locks, 1, Read, 1), [1]);
        assert_eq!(ask(locks, 3, Write, 2), [3]);
        assert_eq!(ask(locks, 2, Write, 1), []);
        assert_eq!(ask(locks, 3, Read, 1), []);
        assert_eq!(ask(locks, 1, Read, 2), [3]);
    }

    #[test]
    fn the_request_that_closes_a_cycle_is_refused() {
        let locks = &mut LockTable::default();
        for txn in 1..=3 {
            assert_eq!(ask(locks, txn, Write, txn.into()), [txn]);
        }
        assert_eq!(ask(locks, 1, Write, 2), []);
        assert_eq!(ask(locks, 2, Write, 3), []);
        assert_eq!(locks.request(TxnId(3), row(Write, 1)), Err(Deadlock));
        assert_eq!(end(locks, 3), [2]);
    }
}
