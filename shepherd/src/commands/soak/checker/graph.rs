//! Which transactions must come before which.
//!
//! A serializable transaction is one point in time. Under snapshot isolation it is two: it reads at
//! the first, and its appends take effect at the second.

use std::fmt;

use hrdb_protocol::Isolation;

use super::Key;

/// Why one transaction comes before another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Dependency {
    Append(Key),
    Seen(Key),
    Missed(Key),
    Time,
}

/// Each transaction's number, and why it comes before the next. The last comes before the first.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::commands::soak) struct Cycle(pub(super) Vec<(u64, Dependency)>);

pub(super) struct Graph {
    points_each: usize,
    /// No reason is needed from a transaction's first point to its second.
    successors: Vec<Vec<Link>>,
}

type Link = (usize, Option<Dependency>);

impl Graph {
    pub(super) fn new(transactions: usize, isolation: Isolation) -> Self {
        let points_each = if isolation == Isolation::Snapshot { 2 } else { 1 };
        let onwards = |point: usize| {
            Vec::from_iter((!(point + 1).is_multiple_of(points_each)).then_some((point + 1, None)))
        };
        Self { points_each, successors: (0..transactions * points_each).map(onwards).collect() }
    }

    pub(super) fn add(&mut self, earlier: usize, later: usize, why: Dependency) {
        let start = |transaction: usize| transaction * self.points_each;
        let end = |transaction: usize| start(transaction + 1) - 1;
        let (from, to) = match why {
            _ if earlier == later => return,
            Dependency::Missed(_) => (start(earlier), end(later)),
            _ => (end(earlier), start(later)),
        };
        self.successors[from].push((to, Some(why)));
    }

    pub(super) fn cycle(&self, numbers: &[u64]) -> Option<Cycle> {
        let mut is_cleared = vec![false; self.successors.len()];
        let cycle = (0..self.successors.len())
            .find_map(|start| self.search(start, &mut Vec::new(), &mut is_cleared))?;
        let named = |(point, why): Link| Some((numbers[point / self.points_each], why?));
        Some(Cycle(cycle.into_iter().filter_map(named).collect()))
    }

    /// Depth first, and no deeper than a round has points.
    fn search(
        &self,
        node: usize,
        path: &mut Vec<Link>,
        is_cleared: &mut [bool],
    ) -> Option<Vec<Link>> {
        if is_cleared[node] {
            return None;
        }
        if let Some(start) = path.iter().position(|(earlier, _)| *earlier == node) {
            return Some(path.split_off(start));
        }
        for &(next, why) in &self.successors[node] {
            path.push((node, why));
            if let Some(cycle) = self.search(next, path, is_cleared) {
                return Some(cycle);
            }
            path.pop();
        }
        is_cleared[node] = true;
        None
    }
}

impl fmt::Display for Cycle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nexts = self.0.iter().cycle().skip(1);
        let links = self.0.iter().zip(nexts).map(|((this, why), (next, _))| match why {
            Dependency::Append(key) => format!("{this} appended to key {key} before {next}"),
            Dependency::Seen(key) => format!("{this}'s append to key {key} was read by {next}"),
            Dependency::Missed(key) => format!("{this} read key {key} before {next} appended"),
            Dependency::Time => format!("{this} ended before {next} began"),
        });
        f.write_str(&Vec::from_iter(links).join(", "))
    }
}
