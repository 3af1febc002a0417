//! Scripts with the output that a plain PostgreSQL 15 or MariaDB 10.11 gave for them.

use crate::fixture::*;

/// The name, script and output of each case.
fn cases(file: &str) -> Vec<(&str, &str, &str)> {
    let cases = file[3..].split("\n== ").map(|case| {
        let (name, rest) = case.split_once('\n').unwrap();
        let (script, output) = rest.split_once("-- gives\n").unwrap();
        (name, script, output.trim_matches('\n'))
    });
    cases.collect()
}

/// Each case gives its output, but for those named, which meet a refusal.
fn run(dialect: Dialect, engines: &[Engine], file: &str, refused: &[&str]) {
    let cluster = Cluster::start_in(dialect, engines, "");
    for (name, script, expected) in cases(file) {
        let output = cluster.script(script);
        if refused.iter().any(|start| name.starts_with(start)) {
            assert!(
                output.contains("ERROR 0A000") || output.contains("ERROR 1235"),
                "{name} on {engines:?}: {output}"
            );
        } else {
            assert_eq!(output, expected, "{name} on {engines:?}");
        }
    }
    cluster.assert_no_disagreement();
}

const PORTABLE: &str = include_str!("cases/postgres-portable.txt");

#[test]
fn portable_cases_on_three_postgres() {
    run(Dialect::Postgres, &[Postgres; 3], PORTABLE, &[]);
}

#[test]
fn portable_cases_on_other_vendors() {
    for engines in EACH_PRIMARY.iter().chain([&[Sqlite; 3]]) {
        run(Dialect::Postgres, engines, PORTABLE, &["generated keys", "upsert"]);
    }
}

#[test]
fn native_cases_on_three_postgres() {
    run(Dialect::Postgres, &[Postgres; 3], include_str!("cases/postgres-native.txt"), &[]);
}

#[test]
fn native_cases_on_three_mariadb() {
    run(Dialect::Mysql, &[Mariadb; 3], include_str!("cases/mysql-native.txt"), &[]);
}

#[test]
fn portable_cases_in_mysqls_dialect() {
    const PORTABLE: &str = include_str!("cases/mysql-portable.txt");
    run(Dialect::Mysql, &[Mariadb; 3], PORTABLE, &[]);
    for engines in &EACH_PRIMARY {
        run(Dialect::Mysql, engines, PORTABLE, &["generated keys"]);
    }
}

#[test]
fn one_engines_bug_never_reaches_the_client() {
    for (name, script, expected) in cases(include_str!("cases/postgres-engine-bugs.txt")) {
        let cluster = Cluster::start(&[Mariadb, Postgres, Sqlite]);
        assert_eq!(cluster.psql(script), expected, "{name}");
        assert_eq!(cluster.settled().replicas[1].disagreements, 0, "{name}");
    }
}
