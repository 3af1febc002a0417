//! Which transactions must come before which.

use std::fmt;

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
    successors: Vec<Vec<(usize, Dependency)>>,
}

impl Graph {
    pub(super) fn new(nodes: usize) -> Self {
        Self { successors: vec![Vec::new(); nodes] }
    }

    pub(super) fn add(&mut self, earlier: usize, later: usize, why: Dependency) {
        if earlier != later {
            self.successors[earlier].push((later, why));
        }
    }

    pub(super) fn cycle(&self, numbers: &[u64]) -> Option<Cycle> {
        let mut is_cleared = vec![false; self.successors.len()];
        let cycle = (0..self.successors.len())
            .find_map(|start| self.search(start, &mut Vec::new(), &mut is_cleared))?;
        Some(Cycle(cycle.into_iter().map(|(node, why)| (numbers[node], why)).collect()))
    }

    /// Depth first, and no deeper than a round is long.
    fn search(
        &self,
        node: usize,
        path: &mut Vec<(usize, Dependency)>,
        is_cleared: &mut [bool],
    ) -> Option<Vec<(usize, Dependency)>> {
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
