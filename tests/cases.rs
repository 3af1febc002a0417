//! Scripts with the output that a plain PostgreSQL 15 or MariaDB 10.11 gave for them.

use crate::fixture::*;

/// The name, script and output of each case.
pub fn cases(file: &str) -> Vec<(&str, &str, &str)> {
    let cases = file[3..].split("\n== ").map(|case| {
        let (name, rest) = case.split_once('\n').unwrap();
        let (script, output) = rest.split_once("-- gives\n").unwrap();
        (name, script, output.trim_matches('\n'))
    });
    cases.collect()
}

fn run(dialect: Dialect, engines: &[Engine], file: &str) {
    let cluster = Cluster::start_in(dialect, engines, "");
    for (name, script, expected) in cases(file) {
        assert_eq!(cluster.script(script), expected, "{name} on {engines:?}");
    }
    cluster.assert_no_disagreement();
}

const PORTABLE: &str = include_str!("cases/postgres-portable.txt");

#[test]
fn portable_cases_on_three_postgres() {
    run(Dialect::Postgres, &[Postgres; 3], PORTABLE);
}

#[test]
fn portable_cases_on_other_vendors() {
    for engines in EACH_PRIMARY.iter().chain([&[Sqlite; 3]]) {
        run(Dialect::Postgres, engines, PORTABLE);
    }
}

#[test]
fn native_cases_on_three_postgres() {
    run(Dialect::Postgres, &[Postgres; 3], include_str!("cases/postgres-native.txt"));
}

#[test]
fn native_cases_on_three_mariadb() {
    run(Dialect::Mysql, &[Mariadb; 3], include_str!("cases/mysql-native.txt"));
}

#[test]
fn portable_cases_in_mysqls_dialect() {
    const PORTABLE: &str = include_str!("cases/mysql-portable.txt");
    run(Dialect::Mysql, &[Mariadb; 3], PORTABLE);
    for engines in &EACH_PRIMARY {
        run(Dialect::Mysql, engines, PORTABLE);
    }
}

/// Each case's name starts with the engine that has the bug.
#[test]
fn one_engines_bug_never_reaches_the_client() {
    let mut outvoted = 0;
    for (name, script, expected) in cases(include_str!("cases/postgres-engine-bugs.txt")) {
        for engines in &EACH_PRIMARY[..2] {
            let cluster = Cluster::start(engines);
            assert_eq!(cluster.psql(script), expected, "{name} on {engines:?}");
            for (engine, replica) in engines.iter().zip(cluster.settled().replicas) {
                let has_bug = name.starts_with(&engine.to_string());
                assert!(has_bug || replica.disagreements == 0, "{engine} was outvoted in {name}");
                if replica.disagreements > 0 {
                    outvoted += 1;
                    println!("outvoted on {engines:?}: {name}");
                }
            }
        }
    }
    assert!(outvoted > 0, "these engines have none of the bugs, so nothing was masked");
}

#[tokio::test]
async fn a_bug_that_two_engines_share_is_reported_and_changes_no_rows() {
    let file = include_str!("cases/postgres-two-engines-wrong.txt");
    for engines in EACH_PRIMARY {
        let cluster = Cluster::start(&engines);
        cluster.psql(cases(file)[0].1);
        assert!(cluster.settled().replicas.iter().any(|replica| replica.disagreements > 0));
        assert_eq!(cluster.on_every_replica("SELECT * FROM shop").await, [["1"]]);
        assert_eq!(cluster.on_every_replica("SELECT * FROM paint").await, [["4"], ["4"]]);
    }
}
