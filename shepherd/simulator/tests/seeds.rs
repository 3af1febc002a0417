//! The first few thousand seeds, and the proof that they can fail.

use hrdb_protocol::{Locks, Rule};
use hrdb_simulator::{Failure, Milestone, Options, Summary, simulate};

const SEEDS: u64 = 3_000;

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
    let least_percent = [
        (95, [Committed].as_slice()),
        (25, &[OverlapOnPrimary, OverlapOnSecondary]),
        (10, &[Blocked, Outvoted, ViewChanged, Detached, Stale, Deadlock]),
        (1, &[WrongAnswer, LockTimeout, NoMajority, Unavailable, Declined]),
    ];
    for locks in [Locks::Shepherd, Locks::Native] {
        for (least, milestones) in least_percent {
            for milestone in milestones {
                let percent = 100 * summary.runs(locks, *milestone) / summary.runs(locks, Ran);
                assert!(percent >= least, "{milestone:?} is rare under {locks:?}\n{summary}");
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
    assert!(corrupts_data(Rule::Query));
}

#[test]
fn breaking_the_commit_ordering_rule_corrupts_data() {
    assert!(corrupts_data(Rule::Commit));
}

#[test]
fn breaking_the_transaction_ordering_rule_corrupts_data() {
    assert!(corrupts_data(Rule::Transaction));
}

/// A stall or a false alarm is not enough: some seed must end with wrong answers or rows.
fn corrupts_data(rule: Rule) -> bool {
    let options = Options { broken: Some(rule), ..Options::default() };
    (0..SEEDS * 2).any(|seed| {
        let failure = simulate(seed, options).err();
        matches!(failure, Some(Failure::NotSerializable | Failure::HonestReplicaDiffers(_)))
    })
}
