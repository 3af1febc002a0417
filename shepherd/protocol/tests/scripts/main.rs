//! Scenarios that read like sequence diagrams, one to a `.txt` file.
//!
//! A script opens with its cluster. Each later line is an event, and under it, behind `->`, are
//! all the effects that it must have, in order. A batch that ends in `?` wants its last answer,
//! and each `+` after `commit` is one more transaction in a convoy.
//! R0 starts as primary. [`stage`] has the grammar.

mod clashes;
mod latency;
mod stage;

macro_rules! scripts {
    ($($name:ident,)*) => {$(
        #[test]
        fn $name() {
            play(include_str!(concat!(stringify!($name), ".txt")));
        }
    )*};
}

scripts! {
    // The paper's rules
    query_ordering,
    commit_ordering,
    transaction_ordering,
    ready_to_commit,

    // Votes, locks and the log
    no_commit_before_the_sync,
    outvoted_primary_is_replaced,
    decided_transaction_is_rerun,
    deadlock,
    abandon_while_locking,
    interrupt,
    unanimous,
    late_objection_is_no_fault,
    join_before_the_sync,

    // Convoys
    convoy,
    failed_convoy_blames_nobody,
    convoy_keeps_nobody_waiting,

    // Snapshots
    snapshot_ordering,
    snapshot_holds_later_commits,
    look_up_needs_no_transaction,
    first_committer_wins,
    late_reader_goes_back,
    late_reader_is_no_stalemate,
    ddl_waits_for_a_snapshot,

    // Hunting
    hunt_waits_for_a_late_answer,
    hunt_keeps_the_primarys_answer,
    hunt_goes_on_after_a_failed_read,
    everyone_is_heard_before_a_vote,
    stalemate_is_reported,

    // Comparisons of the data
    hold_aligns_a_replica,
    comparison_decides_who_is_suspect,

    // Replicas that come, go or fail
    start_up_keeps_the_primary,
    returning_answerer_is_asked_again,
    short_of_voters_holds_nobody_up,
    answerer_fails_an_earlier_query,

    promotion,

    // Replicas that are slow or hang
    hung_primary_is_overtaken,
    long_query_is_no_fault,
    long_rerun_is_no_fault,
    abandoned_long_query_is_no_fault,
    slow_sync_is_no_fault,
    blocked_primary_is_no_fault,
    hung_primary_has_not_kept_up,
    primary_stuck_at_a_commit_is_replaced,
    new_primary_has_its_tenure,
    late_answer_is_a_vote,
    hung_commit_detaches,
    unanimity_is_not_awaited_for_ever,

    // Native locks
    native_lock_wait_is_not_raced,
    native_lock_wait_follows_the_primary,
    native_answer_is_replaced,
    native_secondary_answers,
    native_query_waits_for_ddl,
    native_schema_is_locked,
    native_undo_is_overtaken,
    native_interrupt_forgives_nothing,
    native_commit_waits_for_a_running_read,
    native_queries_go_without_their_commit,
}

fn play(script: &str) {
    let lines = script.lines().map(str::trim).zip(1..);
    let mut lines = lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#')).peekable();
    let mut stage = stage::Stage::new(lines.next().expect("a script opens with its cluster").0);
    while let Some((event, number)) = lines.next() {
        let mut expected = Vec::new();
        while let Some((effect, _)) = lines.next_if(|(line, _)| line.starts_with("-> ")) {
            expected.push(&effect["-> ".len()..]);
        }
        assert_eq!(stage.perform(event), expected, "line {number}: {event}");
    }
}
