//! Small histories that the checker must accept, and others in which it must find the anomaly.

use super::Outcome::{Abandoned, Committed, Refused, Unknown};
use super::Step::{Append, Undone};
use super::*;

const X: Key = 0;
const Y: Key = 1;

fn read(key: Key, list: &[Value]) -> Step {
    Step::Read(key, list.into())
}

/// Transactions that all overlap in time, numbered from 0.
fn concurrent(scripts: &[(Outcome, &[Step])]) -> Vec<Transaction> {
    let transaction = |(number, (outcome, steps)): (u64, &(Outcome, &[Step]))| Transaction {
        number,
        client: 0,
        began: 0,
        ended: 1,
        steps: steps.to_vec(),
        outcome: *outcome,
    };
    (0..).zip(scripts).map(transaction).collect()
}

/// Each ends before the next begins.
fn in_turn(scripts: &[(Outcome, &[Step])]) -> Vec<Transaction> {
    let timed = |each: Transaction| Transaction {
        began: each.number * 2,
        ended: each.number * 2 + 1,
        ..each
    };
    concurrent(scripts).into_iter().map(timed).collect()
}

fn judge(round: &[Transaction], x: &[Value], y: &[Value]) -> Vec<Anomaly> {
    check(round, &Lists::from([(X, x.into()), (Y, y.into())]), Isolation::Serializable)
}

fn cycle(links: &[(u64, Dependency)]) -> [Anomaly; 1] {
    [Anomaly::Cycle(Cycle(links.into()))]
}

#[test]
fn a_serial_history_passes() {
    let round = in_turn(&[
        (Committed, &[read(X, &[]), Append(X, 1), read(X, &[1]), Undone(X, 2), Append(X, 3)]),
        (Refused, &[read(X, &[666]), Append(Y, 4)]),
        (Committed, &[read(X, &[1, 3]), read(Y, &[]), Append(Y, 5)]),
    ]);
    assert_eq!(judge(&round, &[1, 3], &[5]), []);
}

#[test]
fn a_lost_commit_is_caught_even_if_its_row_is_gone() {
    let round = concurrent(&[(Committed, &[Append(X, 1)])]);
    assert_eq!(check(&round, &Lists::new(), Isolation::Serializable), [Anomaly::Lost(0, X, 1)]);
}

#[test]
fn a_doubled_commit_is_caught() {
    for outcome in [Committed, Unknown] {
        let round = concurrent(&[(outcome, &[Append(X, 1)])]);
        assert_eq!(judge(&round, &[1, 1], &[]), [Anomaly::Doubled(0, X, 1)]);
    }
}

#[test]
fn what_was_refused_abandoned_or_undone_must_not_appear() {
    for (outcome, step) in
        [(Refused, Append(X, 1)), (Abandoned, Append(X, 1)), (Committed, Undone(X, 1))]
    {
        let round = concurrent(&[(outcome, &[step])]);
        assert_eq!(judge(&round, &[1], &[]), [Anomaly::Uncommitted(0, X, 1)]);
    }
}

#[test]
fn an_unknown_outcome_is_all_or_nothing() {
    let round = concurrent(&[(Unknown, &[Append(X, 1), Append(Y, 2)])]);
    assert_eq!(judge(&round, &[1], &[2]), []);
    assert_eq!(judge(&round, &[], &[]), []);
    assert_eq!(judge(&round, &[], &[2]), [Anomaly::Torn(0)]);
}

#[test]
fn an_unknown_outcome_may_take_effect_late_and_then_its_reads_count() {
    let late = in_turn(&[(Unknown, &[Append(X, 1)]), (Committed, &[read(X, &[])])]);
    assert_eq!(judge(&late, &[1], &[]), []);
    let misled = concurrent(&[(Unknown, &[read(Y, &[9]), Append(X, 1)])]);
    assert_eq!(judge(&misled, &[], &[]), []);
    assert_eq!(judge(&misled, &[1], &[]), [Anomaly::WrongRead(0, Y, vec![9])]);
}

#[test]
fn a_value_under_the_wrong_key_is_caught() {
    let round = concurrent(&[(Committed, &[Append(X, 1)])]);
    assert_eq!(judge(&round, &[1], &[1]), [Anomaly::Invented(Y, 1)]);
}

#[test]
fn a_dirty_read_is_caught() {
    let round = concurrent(&[(Refused, &[Append(X, 1)]), (Committed, &[read(X, &[1])])]);
    assert_eq!(judge(&round, &[], &[]), [Anomaly::WrongRead(1, X, vec![1])]);
}

#[test]
fn a_transaction_sees_its_own_appends_in_their_order() {
    let blind = concurrent(&[(Committed, &[Append(X, 1), read(X, &[])])]);
    assert_eq!(judge(&blind, &[1], &[]), [Anomaly::WrongRead(0, X, vec![])]);
    let early = concurrent(&[(Committed, &[read(X, &[1]), Append(X, 1)])]);
    assert_eq!(judge(&early, &[1], &[]), [Anomaly::WrongRead(0, X, vec![1])]);
    let swapped = concurrent(&[(Committed, &[Append(X, 1), Append(X, 2)])]);
    assert_eq!(judge(&swapped, &[2, 1], &[]), [Anomaly::Reordered(0, X)]);
}

#[test]
fn crossed_writes_are_caught() {
    let round = concurrent(&[
        (Committed, &[Append(X, 1), Append(Y, 2)]),
        (Committed, &[Append(X, 3), Append(Y, 4)]),
    ]);
    let expected = cycle(&[(0, Dependency::Append(X)), (1, Dependency::Append(Y))]);
    assert_eq!(judge(&round, &[1, 3], &[4, 2]), expected);
}

#[test]
fn a_read_of_half_a_commit_is_caught() {
    let round = concurrent(&[
        (Committed, &[Append(X, 1), Append(Y, 2)]),
        (Committed, &[read(X, &[1]), read(Y, &[])]),
    ]);
    let expected = cycle(&[(0, Dependency::Seen(X)), (1, Dependency::Missed(Y))]);
    assert_eq!(judge(&round, &[1], &[2]), expected);
}

#[test]
fn write_skew_is_caught() {
    let round = concurrent(&[
        (Committed, &[read(X, &[]), Append(Y, 1)]),
        (Committed, &[read(Y, &[]), Append(X, 2)]),
    ]);
    let anomalies = judge(&round, &[2], &[1]);
    assert_eq!(anomalies, cycle(&[(0, Dependency::Missed(X)), (1, Dependency::Missed(Y))]));
    assert_eq!(
        anomalies[0].to_string(),
        "not strictly serializable: 0 read key 0 before 1 appended, 1 read key 1 before 0 appended"
    );
}

#[test]
fn a_stale_read_is_caught_though_it_is_serializable() {
    let scripts: [(Outcome, &[Step]); 2] =
        [(Committed, &[Append(X, 1)]), (Committed, &[read(X, &[])])];
    assert_eq!(judge(&concurrent(&scripts), &[1], &[]), []);
    let expected = cycle(&[(0, Dependency::Time), (1, Dependency::Missed(X))]);
    assert_eq!(judge(&in_turn(&scripts), &[1], &[]), expected);
}

#[test]
fn snapshot_isolation_lets_write_skew_pass_and_nothing_else() {
    let passes = |round: Vec<Transaction>, x: &[Value], y: &[Value]| {
        let lists = Lists::from([(X, x.into()), (Y, y.into())]);
        match &check(&round, &lists, Isolation::Snapshot)[..] {
            [Anomaly::SnapshotCycle(_)] => false,
            others => others.is_empty() || panic!("{others:?}"),
        }
    };
    let pair = |one: &[Step], other: &[Step]| concurrent(&[(Committed, one), (Committed, other)]);
    let (left, right) = ([read(X, &[]), Append(Y, 1)], [read(Y, &[]), Append(X, 2)]);
    assert!(passes(pair(&left, &right), &[2], &[1]));

    let lost_update = pair(&[Append(X, 1)], &[read(X, &[]), Append(X, 2)]);
    assert!(!passes(lost_update, &[1, 2], &[]));
    let read_skew = pair(&[Append(X, 1), Append(Y, 2)], &[read(X, &[1]), read(Y, &[])]);
    assert!(!passes(read_skew, &[1], &[2]));
    let stale = in_turn(&[(Committed, &[Append(X, 1)]), (Committed, &[read(X, &[])])]);
    assert!(!passes(stale, &[1], &[]));
}
