//! AUTO_INCREMENT. The counters are the shepherd's, since the engines' own do not roll back and so
//! would drift apart. They are saved with each commit: after a crash, only keys that nobody
//! committed can be drawn again.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::catalog::{Counter, ObjectId};
use crate::{Catalog, Value};

/// The next key of each counter that has been used.
pub type Positions = BTreeMap<ObjectId, i64>;

#[derive(Debug, Default)]
pub struct Counters(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    next: Positions,
    has_changed: bool,
}

/// The keys of one statement.
#[derive(Clone, Copy, Debug, Default)]
pub struct Drawn {
    pub first_generated: Option<i64>,
    pub last: Option<i64>,
}

impl Counters {
    pub fn new(next: Positions) -> Self {
        Self(Mutex::new(State { next, has_changed: false }))
    }

    /// Replaces each NULL or zero by a new key. A key that is given moves the counter past it.
    pub(crate) fn draw(&self, counter: &Counter, keys: &mut [Value]) -> Drawn {
        let mut drawn = Drawn::default();
        self.update(counter, |next| {
            for key in keys {
                if matches!(key, Value::Null | Value::Int(0)) {
                    *key = Value::Int(*next);
                    drawn.first_generated.get_or_insert(*next);
                }
                if let Value::Int(key) = *key {
                    (*next, drawn.last) = (key.saturating_add(1).max(*next), Some(key));
                }
            }
        });
        drawn
    }

    /// Moves the counter past `key`, and returns the next one without taking it.
    pub fn pass(&self, counter: &Counter, key: i64) -> i64 {
        self.update(counter, |next| {
            *next = key.saturating_add(1).max(*next);
            *next
        })
    }

    fn update<T>(&self, counter: &Counter, update: impl FnOnce(&mut i64) -> T) -> T {
        let mut state = self.0.lock();
        state.has_changed = true;
        update(state.next.entry(counter.id).or_insert(counter.start))
    }

    /// What has to be saved, if any has moved since the last call.
    pub fn take_changes(&self) -> Option<Positions> {
        let mut state = self.0.lock();
        std::mem::take(&mut state.has_changed).then(|| state.next.clone())
    }

    /// Forgets the counters of tables that have gone.
    pub fn retain(&self, catalog: &Catalog) {
        self.0
            .lock()
            .next
            .retain(|id, _| catalog.counters.values().any(|counter| counter.id == *id));
    }
}
