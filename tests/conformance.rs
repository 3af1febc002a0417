//! Every driver passes `hrdb conform`.

use crate::fixture::*;
use crate::odbc::odbc_database;

fn conforms(place: String) {
    let cluster = Cluster::configure(&[place], "");
    let (status, report) = cluster.hrdb(&["conform", "r0"]);
    assert_eq!((status, report.matches("\nok ").count()), (0, 11), "{report}");
    assert!(!report.contains("panicked"), "{report}");
    // It leaves the database fit for a shepherd.
    let (status, report) = cluster.hrdb(&["check"]);
    assert_eq!(status, 0, "{report}");
}

#[test]
fn postgres() {
    conforms(database(Postgres));
}

#[test]
fn mariadb() {
    conforms(database(Mariadb));
}

#[test]
fn embedded_sqlite() {
    conforms(database(Sqlite));
}

#[test]
fn postgres_through_odbc() {
    conforms(odbc_database(Postgres).0);
}

#[test]
fn mariadb_through_odbc() {
    conforms(odbc_database(Mariadb).0);
}

#[test]
fn sqlite_through_odbc() {
    let (place, _directory) = odbc_database(Sqlite);
    conforms(place);
}

#[test]
fn a_database_in_use_is_left_alone() {
    let cluster = Cluster::start(&[Sqlite]);
    cluster.psql("CREATE TABLE sample (n int); INSERT INTO sample VALUES (1);");
    let (status, report) = cluster.hrdb(&["conform", "r0"]);
    assert!(status == 2 && report.contains("needs an empty database"), "{report}");
    assert_eq!(cluster.psql("SELECT n FROM sample"), "1");
}
