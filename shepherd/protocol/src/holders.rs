//! Who holds locks where, so that a request is compared only with those that it may conflict with.
//!
//! A claim is filed under its table and mode, and under the first column that it pins to one value.
//! The index may name too many transactions, but never too few.

use std::collections::BTreeSet;
use std::ops::Bound;

use crate::ids::ByTxn;
use crate::{Claim, Footprint, Key, Mode, TableId, TxnId};

#[derive(Debug, Default)]
pub(crate) struct Holders {
    index: BTreeSet<(Place, TxnId)>,
    places: ByTxn<Vec<Place>>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    /// A lock that may be in the way of any other.
    Everywhere,
    /// With a column and its value, unless the claim pins none.
    Table(TableId, Mode, Option<(usize, Key)>),
}

impl Place {
    fn of(claim: &Claim) -> Self {
        let pinned = claim.region.0.iter().find_map(|(column, interval)| match &interval.low {
            Bound::Included(key) if interval.low == interval.high => Some((*column, key.clone())),
            _ => None,
        });
        Self::Table(claim.table, claim.mode, pinned)
    }
}

impl Holders {
    pub(crate) fn file(&mut self, txn: TxnId, footprint: &Footprint) {
        let everywhere = footprint.is_sweeping().then_some(Place::Everywhere);
        for place in footprint.parts().1.iter().map(Place::of).chain(everywhere) {
            if self.index.insert((place.clone(), txn)) {
                self.places.entry(txn).or_default().push(place);
            }
        }
    }

    pub(crate) fn forget(&mut self, txn: TxnId) {
        for place in self.places.remove(&txn).unwrap_or_default() {
            self.index.remove(&(place, txn));
        }
    }

    /// In order, all whose locks may conflict with a footprint that is not itself sweeping.
    pub(crate) fn near(&self, wanted: &Footprint) -> Vec<TxnId> {
        let sweeping = self.index.iter().take_while(|(place, _)| *place == Place::Everywhere);
        let mut found = Vec::from_iter(sweeping.map(|(_, txn)| *txn));
        for claim in wanted.parts().1 {
            self.find(claim, Mode::Write, &mut found);
            if claim.mode == Mode::Write {
                self.find(claim, Mode::Read, &mut found);
            }
        }
        found.sort_unstable();
        found.dedup();
        found
    }

    /// Goes through the table's claims in this mode, skipping keys outside the claim's intervals.
    fn find(&self, claim: &Claim, mode: Mode, found: &mut Vec<TxnId>) {
        let from = |pinned: Option<(usize, Key)>| {
            self.index.range((Place::Table(claim.table, mode, pinned), TxnId(0))..)
        };
        let mut entries = from(None);
        while let Some((Place::Table(table, held, pinned), txn)) = entries.next()
            && (*table, *held) == (claim.table, mode)
        {
            let Some((column, key)) = pinned else {
                found.push(*txn);
                continue;
            };
            let interval = claim.region.0.iter().find(|(own, _)| own == column);
            match interval.map(|(_, interval)| (&interval.low, &interval.high)) {
                Some((Bound::Included(low) | Bound::Excluded(low), _)) if key < low => {
                    entries = from(Some((*column, low.clone())));
                }
                Some((_, Bound::Included(high) | Bound::Excluded(high))) if key > high => {
                    entries = from(Some((column + 1, Key::Null)));
                }
                _ => found.push(*txn),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::footprint::tests::row;
    use crate::{Interval, Region};

    /// Every way to constrain two columns to a few values, in both modes and on two tables.
    fn footprints() -> Vec<Footprint> {
        let key = Key::Number;
        let intervals = [
            None,
            Some(Interval::point(Key::Null)),
            Some(Interval::point(key(1))),
            Some(Interval::point(key(2))),
            Some(Interval { low: Bound::Excluded(key(1)), high: Bound::Unbounded }),
            Some(Interval { low: Bound::Unbounded, high: Bound::Included(key(1)) }),
            Some(Interval { low: Bound::Included(key(2)), high: Bound::Included(key(1)) }),
        ];
        let mut all = vec![Footprint::seeing_layout()];
        for (table, mode) in [(2, Mode::Read), (2, Mode::Write), (3, Mode::Write)] {
            for (a, b) in intervals.iter().flat_map(|a| intervals.iter().map(move |b| (a, b))) {
                let constrained = [(1, a), (0, b)].map(|(at, it)| Some((at, it.clone()?)));
                let region = Region(constrained.into_iter().flatten().collect());
                let claim = Claim { region, ..Claim::table(TableId(table), mode) };
                all.push(Footprint::from_iter([claim]));
            }
        }
        all
    }

    #[test]
    fn it_misses_no_conflict() {
        let sweeping = [Footprint::database(Mode::Read), Footprint::default().changing_layout()];
        let (held, mut holders) = ([&footprints()[..], &sweeping].concat(), Holders::default());
        (0..).zip(&held).for_each(|(id, footprint)| holders.file(TxnId(id), footprint));
        for wanted in footprints() {
            let near = holders.near(&wanted);
            for (id, footprint) in (0..).zip(&held).filter(|(_, it)| it.conflicts(&wanted)) {
                assert!(near.contains(&TxnId(id)), "{wanted:?} misses {footprint:?}");
            }
        }
    }

    #[test]
    fn it_passes_over_other_rows_and_forgets_what_is_released() {
        let mut holders = Holders::default();
        (0..100).for_each(|id| holders.file(TxnId(id), &row(Mode::Write, id.into())));
        assert_eq!(holders.near(&row(Mode::Read, 7)), [TxnId(7)]);
        (0..100).for_each(|id| holders.forget(TxnId(id)));
        assert!(holders.index.is_empty() && holders.places.is_empty());
    }
}
