//! Judges one round of the history against the lists that it left. It knows nothing of the shepherd.
//!
//! The method is Elle's (Kingsbury and Alvaro). A list shows the order of its appends, and a read
//! shows where in that order it fell, so every dependency between two transactions is known. With
//! real time added, the round has its isolation exactly if they form no cycle in the [`graph`].
//!
//! Only the reads of transactions that took effect are judged: until then, answers are tentative.

mod graph;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};

use hrdb_protocol::Isolation;

use self::graph::{Cycle, Dependency, Graph};
use super::history::{Key, Lists, Outcome, Step, Transaction, Value};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Anomaly {
    #[error("lost: transaction {0} was acknowledged, but key {1} lacks its {2}")]
    Lost(u64, Key, Value),
    #[error("doubled: key {1} has transaction {0}'s {2} more than once")]
    Doubled(u64, Key, Value),
    #[error("not taken back: key {1} has {2}, which transaction {0} did not commit")]
    Uncommitted(u64, Key, Value),
    #[error("torn: only some of transaction {0}'s appends are there")]
    Torn(u64),
    #[error("invented: key {0} has {1}, which nobody appended to it")]
    Invented(Key, Value),
    #[error("reordered: key {1} has transaction {0}'s appends in another order")]
    Reordered(u64, Key),
    #[error("wrong answer: transaction {0} read {2:?} from key {1}, which it cannot have held")]
    WrongRead(u64, Key, Vec<Value>),
    #[error("not strictly serializable: {0}")]
    Cycle(Cycle),
    #[error("not snapshot isolation: {0}")]
    SnapshotCycle(Cycle),
}

pub(super) fn check(round: &[Transaction], lists: &Lists, isolation: Isolation) -> Vec<Anomaly> {
    let round = Round::new(round, lists);
    let mut anomalies = round.check_lists();
    anomalies.extend(round.transactions.iter().filter_map(|each| round.check_atomicity(each)));
    // Lists that are wrong say nothing about order.
    if anomalies.is_empty() {
        anomalies.extend(round.effective().filter_map(|(index, _)| round.check_steps(index)));
    }
    if anomalies.is_empty() {
        let numbers = Vec::from_iter(round.transactions.iter().map(|each| each.number));
        anomalies.extend(round.dependencies(isolation).cycle(&numbers).map(match isolation {
            Isolation::Serializable => Anomaly::Cycle,
            Isolation::Snapshot => Anomaly::SnapshotCycle,
        }));
    }
    anomalies
}

struct Round<'a> {
    transactions: &'a [Transaction],
    lists: &'a Lists,
    /// The index of the transaction that sent each append.
    authors: HashMap<(Key, Value), usize>,
}

impl<'a> Round<'a> {
    fn new(transactions: &'a [Transaction], lists: &'a Lists) -> Self {
        let mut authors = HashMap::new();
        for (index, transaction) in transactions.iter().enumerate() {
            for step in &transaction.steps {
                if let Step::Append(key, value) | Step::Undone(key, value) = step {
                    authors.insert((*key, *value), index);
                }
            }
        }
        Self { transactions, lists, authors }
    }

    fn list(&self, key: Key) -> &[Value] {
        self.lists.get(&key).map_or(&[], Vec::as_slice)
    }

    fn has(&self, (key, value): (Key, Value)) -> bool {
        self.list(key).contains(&value)
    }

    /// Those that were acknowledged, and those of unknown outcome that have left a trace.
    fn effective(&self) -> impl Iterator<Item = (usize, &Transaction)> {
        self.transactions.iter().enumerate().filter(|(_, transaction)| match transaction.outcome {
            Outcome::Committed => true,
            Outcome::Unknown => transaction.appends().any(|append| self.has(append)),
            Outcome::Refused | Outcome::Abandoned => false,
        })
    }

    /// All that is in the lists has a right to be there.
    fn check_lists(&self) -> Vec<Anomaly> {
        let mut seen = HashSet::new();
        let judge = |(key, value)| {
            let Some(author) = self.authors.get(&(key, value)) else {
                return Some(Anomaly::Invented(key, value));
            };
            let author = &self.transactions[*author];
            if matches!(author.outcome, Outcome::Refused | Outcome::Abandoned)
                || author.appends().all(|append| append != (key, value))
            {
                return Some(Anomaly::Uncommitted(author.number, key, value));
            }
            (!seen.insert((key, value))).then_some(Anomaly::Doubled(author.number, key, value))
        };
        let all = self.lists.iter().flat_map(|(key, list)| list.iter().map(|value| (*key, *value)));
        all.filter_map(judge).collect()
    }

    /// All that has to be in the lists is there.
    fn check_atomicity(&self, transaction: &Transaction) -> Option<Anomaly> {
        let (key, value) = transaction.appends().find(|append| !self.has(*append))?;
        match transaction.outcome {
            Outcome::Committed => Some(Anomaly::Lost(transaction.number, key, value)),
            Outcome::Unknown if transaction.appends().any(|append| self.has(append)) => {
                Some(Anomaly::Torn(transaction.number))
            }
            Outcome::Unknown | Outcome::Refused | Outcome::Abandoned => None,
        }
    }

    /// Each read is a start of the final list, with just those of its own appends that came before.
    fn check_steps(&self, index: usize) -> Option<Anomaly> {
        let Transaction { number, steps, .. } = &self.transactions[index];
        let own = |key: Key, list: &[Value]| {
            Vec::from_iter(list.iter().copied().filter(|item| self.authors[&(key, *item)] == index))
        };
        let mut appended: HashMap<Key, Vec<Value>> = HashMap::new();
        for step in steps {
            match step {
                Step::Append(key, value) => {
                    let so_far = appended.entry(*key).or_default();
                    so_far.push(*value);
                    if !own(*key, self.list(*key)).starts_with(so_far) {
                        return Some(Anomaly::Reordered(*number, *key));
                    }
                }
                Step::Read(key, list) => {
                    if !self.list(*key).starts_with(list)
                        || own(*key, list) != *appended.entry(*key).or_default()
                    {
                        return Some(Anomaly::WrongRead(*number, *key, list.clone()));
                    }
                }
                Step::Undone(..) => {}
            }
        }
        None
    }

    fn dependencies(&self, isolation: Isolation) -> Graph {
        let mut graph = Graph::new(self.transactions.len(), isolation);
        let author = |key: &Key, value: &Value| self.authors[&(*key, *value)];
        for (key, list) in self.lists {
            for pair in list.windows(2) {
                graph.add(author(key, &pair[0]), author(key, &pair[1]), Dependency::Append(*key));
            }
        }
        let effective = Vec::from_iter(self.effective());
        for &(index, transaction) in &effective {
            for step in &transaction.steps {
                let Step::Read(key, list) = step else { continue };
                if let Some(last) = list.last() {
                    graph.add(author(key, last), index, Dependency::Seen(*key));
                }
                if let Some(next) = self.list(*key).get(list.len()) {
                    graph.add(index, author(key, next), Dependency::Missed(*key));
                }
            }
            // One of unknown outcome may have taken effect after its client gave up.
            if transaction.outcome == Outcome::Committed {
                for (later, _) in effective.iter().filter(|(_, it)| it.began > transaction.ended) {
                    graph.add(index, *later, Dependency::Time);
                }
            }
        }
        graph
    }
}
