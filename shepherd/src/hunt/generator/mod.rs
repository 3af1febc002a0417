//! Random SQL that every replica can run, and on which optimisers tend to go wrong.
//!
//! It goes in rounds: a few small tables with edge cases in them, then queries, with now and then a
//! write or a new index between them. All follows from the seed, and nothing from any answer.

mod conditions;
mod expressions;
mod queries;
mod schema;
mod writes;

use std::collections::VecDeque;

use fastrand::Rng;
use hrdb_translators::Dialect;

use self::schema::Relation;

const TABLES: usize = 4;
const QUERIES_TO_A_STEP: u64 = 50;
const STEPS_TO_A_ROUND: usize = 10;

pub(crate) enum Step {
    Define(String),
    /// It has a transaction of its own.
    Write(String),
    Queries(Vec<String>),
}

impl Step {
    pub(crate) fn statements(&self) -> Vec<&str> {
        match self {
            Self::Define(sql) => vec![sql],
            Self::Write(sql) => vec!["BEGIN", sql, "COMMIT"],
            Self::Queries(queries) => queries.iter().map(String::as_str).collect(),
        }
    }
}

pub(crate) struct Generator {
    dialect: Dialect,
    rng: Rng,
    tables: Vec<Relation>,
    /// How many aliases this statement has, and how many indexes this round.
    aliases: usize,
    indexes: usize,
    queries_left: u64,
    round: VecDeque<Step>,
}

fn table_name(index: usize) -> String {
    format!("hrdbhunt_t{index}")
}

/// Drops all the tables that it may have made.
pub(crate) fn clean_up() -> impl Iterator<Item = String> {
    (0..TABLES).map(|index| format!("DROP TABLE IF EXISTS {}", table_name(index)))
}

impl Generator {
    /// Without a number of queries, it has no end.
    pub(crate) fn new(dialect: Dialect, seed: u64, queries: Option<u64>) -> Self {
        let (rng, queries_left) = (Rng::with_seed(seed), queries.unwrap_or(u64::MAX));
        Self {
            dialect,
            rng,
            tables: Vec::new(),
            aliases: 0,
            indexes: 0,
            queries_left,
            round: VecDeque::new(),
        }
    }

    fn new_round(&mut self) -> VecDeque<Step> {
        let mut steps = VecDeque::from_iter(clean_up().chain(self.schema()).map(Step::Define));
        for _ in 0..STEPS_TO_A_ROUND {
            steps.push_back(Step::Queries(
                (0..QUERIES_TO_A_STEP).map(|_| self.statement()).collect(),
            ));
            steps.extend([Step::Write(self.write()), Step::Write(self.write())]);
            steps.extend(self.chance(20).then(|| Step::Define(self.index())));
        }
        steps
    }

    fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    fn pick<'a, T>(&mut self, choices: &'a [T]) -> &'a T {
        &choices[self.rng.u32(..choices.len() as u32) as usize]
    }

    /// From one to `most` of them.
    fn several<T>(&mut self, most: u32, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.rng.u32(1..=most)).map(|_| make(self)).collect()
    }
}

impl Iterator for Generator {
    type Item = Step;

    fn next(&mut self) -> Option<Step> {
        if self.queries_left == 0 {
            return None;
        } else if self.round.is_empty() {
            self.round = self.new_round();
        }
        let mut step = self.round.pop_front()?;
        if let Step::Queries(queries) = &mut step {
            queries.truncate(self.queries_left.min(QUERIES_TO_A_STEP) as usize);
            self.queries_left -= queries.len() as u64;
        }
        Some(step)
    }
}
