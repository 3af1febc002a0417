//! A primary is judged by how often its secondaries block. That takes more votes than a script has.

use crate::stage::Stage;

const ROUNDS: u64 = 40;

/// Plays a round until the view changes, and returns whether it did. In each, the secondary is
/// running A for its vote, and then blocks on it.
fn view_changes(round: &[&str]) -> bool {
    let mut stage = Stage::new("cluster 3 native");
    (0..ROUNDS).any(|number| {
        let [a, b] = [2, 4].map(|offset| format!("T{}", 4 * number + offset));
        stage.changes_view(round.iter().map(|line| line.replace('A', &a).replace('B', &b)))
    })
}

#[test]
fn a_primary_that_lets_writers_of_one_row_run_together_is_replaced() {
    assert!(view_changes(&[
        "A write x verified",
        "R0 ran A 1",
        "R1 ran A 1",
        "B write x verified",
        "R0 ran B 1",
        "R1 blocked B",
        "B abandon",
        "A abandon",
    ]));
}

/// The secondary locks more than it needs to. A's write of `y` is still waiting on the primary.
#[test]
fn a_primary_that_makes_one_of_them_wait_is_not() {
    assert!(!view_changes(&[
        "A write x verified",
        "R0 ran A 1",
        "R1 ran A 1",
        "B write y verified",
        "R0 ran B 1",
        "A write y",
        "R1 blocked B",
        "B abandon",
        "R0 ran A 1",
        "A abandon",
    ]));
}
