//! A primary is judged by its fastest batches. That takes more of them than a script has.

use crate::stage::Stage;

const ROUNDS: u64 = 40;

/// A cluster in which every replica has been seen to be fast.
fn warmed_up() -> Stage {
    let mut stage = Stage::new("cluster 3 shepherd");
    let lines = ["T1 write x unanimous", "R0 ran T1 1", "R1 ran T1 1", "R2 ran T1 1", "T1 abandon"];
    assert!(!stage.changes_view(lines));
    stage
}

#[test]
fn a_primary_that_is_far_slower_at_the_same_work_is_replaced() {
    let round = ["A write x", "wait 200", "R0 ran A 1", "R1 ran A 1", "A abandon"];
    let rounds = (2..ROUNDS).flat_map(|id| round.map(|line| line.replace('A', &format!("T{id}"))));
    assert!(warmed_up().changes_view(rounds));
}

/// As in a COPY. The voter is a batch behind, and the third replica is not asked.
#[test]
fn a_primary_whose_work_has_grown_heavier_is_not() {
    let mut stage = warmed_up();
    assert!(!stage.changes_view(["T2 write x", "wait 200", "R0 ran T2 1"]));
    let round = ["T2 write x", "wait 200", "R0 ran T2 1", "R1 ran T2 1"];
    assert!(!stage.changes_view((0..ROUNDS).flat_map(|_| round)));
}
