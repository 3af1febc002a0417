//! The first few thousand seeds, and the proof that they can fail.

use hrdb_protocol::Locks;
use hrdb_simulator::{Failure, Flaw, Milestone, Options, Summary, simulate};

const SEEDS: u64 = 6_000;

#[test]
fn every_guarantee_holds_and_every_path_is_taken() {
    let mut summary = Summary::default();
    for seed in 0..SEEDS {
        match simulate(seed, Options::default()) {
            Ok(run) => summary.add(run),
            Err(failure) => panic!("{failure:?}: cargo run -p hrdb-simulator -- --trace {seed}"),
        }
    }

    use Milestone::*;
    let least_per_mille = [
        (900, [Committed].as_slice()),
        (250, &[OverlapOnPrimary, OverlapOnSecondary, Undo]),
        (100, &[Blocked, Outvoted, ViewChanged, Detached, Stale, Deadlock]),
        (100, &[Promoted, Aligned, Raced, HangOutlasted, LazyCommitLost, Interrupted]),
        (50, &[SnapshotOpened, CrashInRecovery, ReplayedOutOfOrder, Objection]),
        (30, &[Convoy, UnsyncedKept, UnsyncedLost]),
        (10, &[WrongAnswer, LockTimeout, TooManyLocks, NoMajority, Unavailable, Declined]),
        (5, &[SlowPrimaryReplaced, Conflict, SnapshotTooOld]),
        (2, &[TwoOutvoted]),
        (1, &[HungReplicaDetached]),
    ];
    for locks in [Locks::Shepherd, Locks::Native] {
        for (least, milestones) in least_per_mille {
            for milestone in milestones {
                let share =
                    (1000 * summary.runs(locks, *milestone)).div_ceil(summary.runs(locks, Ran));
                assert!(share >= least, "{milestone:?} is rare under {locks:?}\n{summary}");
            }
        }
    }
}

#[test]
fn a_seed_reproduces_its_run() {
    for seed in 0..50 {
        assert_eq!(simulate(seed, Options::default()), simulate(seed, Options::default()));
    }
}

#[test]
fn breaking_the_query_ordering_rule_corrupts_data() {
    assert!(corrupts_data(Flaw::Query));
}

#[test]
fn breaking_the_commit_ordering_rule_corrupts_data() {
    assert!(corrupts_data(Flaw::Commit));
}

#[test]
fn breaking_the_transaction_ordering_rule_corrupts_data() {
    assert!(corrupts_data(Flaw::Transaction));
}

#[test]
fn a_snapshot_that_is_taken_too_early_gives_wrong_answers() {
    assert!(corrupts_data(Flaw::Snapshot));
}

#[test]
fn a_snapshot_that_is_taken_too_late_raises_false_alarms() {
    assert!(fails(Flaw::Hold, |failure| matches!(failure, Failure::HonestReplicaOutvoted(_))));
}

#[test]
fn a_replay_that_starts_too_early_corrupts_data() {
    assert!(corrupts_data(Flaw::Follows));
}

#[test]
fn a_log_table_that_outlives_its_commits_loses_them() {
    assert!(fails(Flaw::Ledger, |failure| matches!(failure, Failure::LostCommit(..))));
}

/// A stall or a false alarm is not enough: some seed must end with wrong answers or rows.
fn corrupts_data(flaw: Flaw) -> bool {
    fails(flaw, |failure| {
        matches!(failure, Failure::NotSerializable | Failure::HonestReplicaDiffers(_))
    })
}

fn fails(flaw: Flaw, is_sought: fn(Failure) -> bool) -> bool {
    let options = Options { broken: Some(flaw), ..Options::default() };
    (0..SEEDS * 2).any(|seed| simulate(seed, options).is_err_and(is_sought))
}
