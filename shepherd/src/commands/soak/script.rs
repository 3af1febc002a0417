//! What one transaction sets out to do. Its keys are places in a round, so a retry can use the next.

use std::ops::Range;

use fastrand::Rng;

use super::history::{Key, ROUND_KEYS};

const MAX_ACTIONS: usize = 4;
const MAX_READ_KEYS: u64 = 3;

pub(super) enum Script {
    Autocommit(Statement),
    Block(Vec<Action>, Ending),
}

pub(super) enum Statement {
    /// A range also finds out whether rows that do not exist yet are locked.
    Read(Range<Key>),
    Append(Key),
}

pub(super) enum Action {
    Plain(Statement),
    /// Inside a savepoint that is released.
    Released(Statement),
    /// A read and an append, inside a savepoint that is rolled back. The client has seen the read
    /// all the same, so it must still hold at the commit.
    Undone(Range<Key>, Key),
}

pub(super) enum Ending {
    Commit,
    Rollback,
    Disconnect,
}

impl Script {
    pub(super) fn draw(random: &mut Rng) -> Self {
        if random.u8(..4) == 0 {
            return Self::Autocommit(statement(random));
        }
        let actions = (0..random.usize(1..=MAX_ACTIONS)).map(|_| match random.u8(..16) {
            0 => Action::Released(statement(random)),
            1 => Action::Undone(range(random), random.u64(..ROUND_KEYS)),
            _ => Action::Plain(statement(random)),
        });
        let actions = actions.collect();
        let ending = match random.u8(..200) {
            0 => Ending::Disconnect,
            1..10 => Ending::Rollback,
            _ => Ending::Commit,
        };
        Self::Block(actions, ending)
    }
}

fn statement(random: &mut Rng) -> Statement {
    match random.bool() {
        true => Statement::Read(range(random)),
        false => Statement::Append(random.u64(..ROUND_KEYS)),
    }
}

fn range(random: &mut Rng) -> Range<Key> {
    let length = if random.u8(..4) == 0 { MAX_READ_KEYS } else { 1 };
    let first = random.u64(..=ROUND_KEYS - length);
    first..first + length
}
