//! The checker: is there a serial run that explains all that clients were told?
//!
//! It searches for one, knowing only each transaction's statements and answers and when it began
//! and ended. It is never shown a barrier. Under snapshot isolation a transaction gets its answers at
//! one point of the run and leaves its changes at a later one, if those rows are still the same.

use std::collections::HashSet;
use std::time::Duration;

use crate::sql::{Answer, Op, Rows, initial_rows};

/// Where the search gives up, and the run fails. It tries the order in which transactions ended
/// first, so it seldom has to go back on a sound run; on another it could fill any memory.
const MAX_SEARCH_STATES: usize = 20_000;

/// A committed transaction, or the part of any transaction that a vote has vouched for.
#[derive(Clone, Debug)]
pub struct Observation {
    pub began: Duration,
    pub ended: Duration,
    pub steps: Vec<Step>,
    pub trace: Trace,
    /// It ran under snapshot isolation.
    pub is_isolated: bool,
}

/// What it leaves behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trace {
    /// It must still have seen what it saw.
    Nothing,
    Writes,
    /// Its commit got no reply. It has committed by its end, or else never happened.
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// `answer` is `None` if nobody promised that it was right.
    Statement {
        op: Op,
        schema: u32,
        answer: Option<Answer>,
    },
    Undo {
        keep: usize,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Database {
    schema: u32,
    rows: Rows,
}

/// Whether some order of the observations respects real time, gives every answer and leaves `rows`.
pub fn is_serializable(history: &[Observation], rows: Rows) -> bool {
    let mut waiting = Vec::from_iter((0..history.len()).map(|index| Waiting { index, saw: None }));
    waiting.sort_by_key(|it| history[it.index].ended);
    let mut search = Search { history, goal: rows, dead_ends: HashSet::new() };
    search.completes(waiting, Database { schema: 0, rows: initial_rows() })
}

/// An observation that is yet to be placed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Waiting {
    index: usize,
    /// The latest state so far that could have been its snapshot.
    saw: Option<Database>,
}

struct Search<'a> {
    history: &'a [Observation],
    goal: Rows,
    dead_ends: HashSet<(Vec<Waiting>, Database)>,
}

impl Search<'_> {
    /// `waiting` has the first to end first.
    fn completes(&mut self, mut waiting: Vec<Waiting>, database: Database) -> bool {
        // What leaves nothing behind goes as early as it can: waiting could gain nothing.
        while let Some((position, _)) = self.choices(&waiting, database, false).pop() {
            waiting.remove(position);
        }
        if waiting.is_empty() {
            return database.rows == self.goal;
        }
        let first = &self.history[waiting[0].index];
        for Waiting { index, saw } in &mut waiting {
            let own = &self.history[*index];
            if own.is_isolated && own.began <= first.ended && own.run_alone(database).is_some() {
                *saw = Some(database);
            }
        }
        if self.dead_ends.len() >= MAX_SEARCH_STATES
            || !self.dead_ends.insert((waiting.clone(), database))
        {
            return false;
        }
        let omission = (first.trace == Trace::Unknown).then_some((0, database));
        omission.into_iter().chain(self.choices(&waiting, database, true)).any(
            |(position, after)| {
                let mut rest = waiting.clone();
                rest.remove(position);
                self.completes(rest, after)
            },
        )
    }

    /// The positions in `waiting` of those that can come next, and what each would leave.
    fn choices(&self, waiting: &[Waiting], now: Database, effect: bool) -> Vec<(usize, Database)> {
        let observations = waiting.iter().map(|it| &self.history[it.index]).enumerate();
        observations
            .filter(|(_, next)| (next.trace != Trace::Nothing) == effect)
            .filter(|(_, next)| next.began <= self.history[waiting[0].index].ended)
            .filter_map(|(position, next)| {
                Some((position, next.run_from(waiting[position].saw.unwrap_or(now), now)?))
            })
            .collect()
    }
}

impl Observation {
    /// What it leaves of `now`, if its snapshot is `saw`. The first to commit wins.
    fn run_from(&self, saw: Database, mut now: Database) -> Option<Database> {
        let left = self.run_alone(saw)?;
        if now.schema != saw.schema {
            return None;
        }
        for key in (0..now.rows.len()).filter(|key| left.rows[*key] != saw.rows[*key]) {
            if now.rows[key] != saw.rows[key] {
                return None;
            }
            now.rows[key] = left.rows[key];
        }
        Some(Database { schema: left.schema, ..now })
    }

    /// What it leaves, if it gets the answers that its client got.
    fn run_alone(&self, start: Database) -> Option<Database> {
        let mut database = start;
        let mut savepoints = Vec::new();
        for step in &self.steps {
            match *step {
                Step::Statement { op, schema, answer } => {
                    savepoints.push(database);
                    let right = op.apply(&mut database.rows);
                    if schema != start.schema || answer.is_some_and(|answer| answer != right) {
                        return None;
                    }
                    if op == Op::Migrate {
                        database.schema = start.schema + 1;
                    }
                }
                Step::Undo { keep } => {
                    database = savepoints.drain(keep..).next().unwrap_or(database)
                }
            }
        }
        Some(database)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A committed transaction that lasted from one second to another.
    fn during(began: u64, ended: u64, statements: &[(Op, i64)]) -> Observation {
        let step = |&(op, number): &(Op, i64)| Step::Statement {
            op,
            schema: 0,
            answer: Some(Answer::Number(number)),
        };
        Observation {
            began: Duration::from_secs(began),
            ended: Duration::from_secs(ended),
            steps: statements.iter().map(step).collect(),
            trace: match statements.iter().any(|(op, _)| op.is_write()) {
                true => Trace::Writes,
                false => Trace::Nothing,
            },
            is_isolated: false,
        }
    }

    fn rows_starting(first: i64, second: i64) -> Rows {
        let mut rows = initial_rows();
        (rows[0], rows[1]) = (Some(first), Some(second));
        rows
    }

    #[test]
    fn a_stale_read_passes_only_if_it_overlaps_the_write() {
        let write = || during(0, 2, &[(Op::Add(0, 5), 5)]);
        let read = |began| during(began, 4, &[(Op::Get(0), 0)]);
        assert!(is_serializable(&[write(), read(1)], rows_starting(5, 1)));
        assert!(!is_serializable(&[write(), read(3)], rows_starting(5, 1)));
    }

    #[test]
    fn write_skew_is_refused() {
        let left = during(0, 1, &[(Op::Get(1), 1), (Op::Add(0, 5), 5)]);
        let right = |seen| during(0, 1, &[(Op::Get(0), seen), (Op::Add(1, 5), 6)]);
        assert!(is_serializable(&[right(5), left.clone()], rows_starting(5, 6)));
        assert!(!is_serializable(&[right(0), left], rows_starting(5, 6)));
    }

    #[test]
    fn snapshot_isolation_allows_write_skew_but_no_lost_update() {
        let isolated = |statements| Observation { is_isolated: true, ..during(0, 1, statements) };
        let left = isolated(&[(Op::Get(1), 1), (Op::Add(0, 5), 5)]);
        let right = isolated(&[(Op::Get(0), 0), (Op::Add(1, 5), 6)]);
        assert!(is_serializable(&[left.clone(), right], rows_starting(5, 6)));
        assert!(!is_serializable(&[left.clone(), left], rows_starting(5, 1)));
    }

    #[test]
    fn a_lost_write_is_refused() {
        assert!(!is_serializable(&[during(0, 1, &[(Op::Add(0, 5), 5)])], initial_rows()));
    }

    #[test]
    fn a_commit_with_no_reply_happens_once_by_its_end_or_never() {
        let doubtful =
            || Observation { trace: Trace::Unknown, ..during(0, 1, &[(Op::Add(0, 5), 5)]) };
        assert!(is_serializable(&[doubtful()], rows_starting(0, 1)));
        assert!(is_serializable(&[doubtful()], rows_starting(5, 1)));
        assert!(!is_serializable(&[doubtful()], rows_starting(10, 1)));
        assert!(!is_serializable(
            &[doubtful(), during(2, 3, &[(Op::Get(0), 0)])],
            rows_starting(5, 1)
        ));
    }

    #[test]
    fn a_plan_for_an_old_schema_is_refused() {
        let history = [during(0, 1, &[(Op::Migrate, 0)]), during(2, 3, &[(Op::Get(0), 1)])];
        let mut rows = initial_rows();
        Op::Migrate.apply(&mut rows);
        assert!(is_serializable(&history[..1], rows));
        assert!(!is_serializable(&history, rows));
    }
}
