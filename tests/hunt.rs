//! `hrdb hunt`: scripts, generated SQL and the reducer, on engines with real bugs.

use std::process::{Command, Stdio};

use hrdb::admin::ReplicaState;
use hrdb::findings::{Blame, Reduction};
use hrdb::hunt::Report;
use hrdb::private::{Durability, Server};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::cases::cases;
use crate::fixture::*;

/// MariaDB looks the 7 up.
pub const STOCK: &str =
    "CREATE TABLE stock (id INT PRIMARY KEY, qty INT); CREATE INDEX stock_qty ON stock (qty);
    INSERT INTO stock VALUES (1, 6), (2, 7), (3, 8);\n";

/// What an engine's own client prints for a script, in a new database and with no shepherd.
fn in_own_client(engine: Engine, script: &str) -> String {
    match engine {
        Mariadb => mariadb(&database(Mariadb), &["-N"], script),
        Postgres => psql(&database(Postgres), &["-tq"], script),
        _ => {
            let mut shell = Command::new("sqlite3");
            shell.args(["-nullvalue", "NULL"]);
            converse(shell, script)
        }
    }
}

#[track_caller]
fn assert_shows_itself(reduction: &Reduction) {
    let engines = [Mariadb, Postgres, Sqlite];
    let engine =
        engines.into_iter().find(|it| reduction.version.starts_with(&it.to_string())).unwrap();
    let printed = in_own_client(engine, &reduction.script);
    let mut rows = Vec::from_iter(printed.lines());
    let mut actual = Vec::from_iter(reduction.actual.iter().filter(|line| *line != "(no rows)"));
    rows.sort();
    actual.sort();
    assert!(
        rows == actual && reduction.actual != reduction.expected,
        "{printed}\n{}",
        reduction.script
    );
}

fn tables_on_mariadb(cluster: &Cluster, replica: usize) -> Vec<String> {
    let own = ["hrdb_log", "hrdb_meta", "hrdb_outcome", "hrdb_progress"];
    cluster.settled();
    cluster
        .tamper(replica, "SHOW TABLES")
        .concat()
        .into_iter()
        .filter(|it| !own.contains(&&**it))
        .collect()
}

#[test]
fn each_bug_is_found_among_other_statements_and_reduced_to_a_script_that_shows_it() {
    let cluster = Cluster::start_with(&MIXED, HUNT);
    let rows = Vec::from_iter((0..1000).map(|id| format!("({id}, {}, 'n{id}')", id % 7)));
    let mut script = format!(
        "CREATE TABLE hay (id INT PRIMARY KEY, n INT, s TEXT);\nINSERT INTO hay VALUES {};\n",
        rows.join(", ")
    );
    let all = cases(include_str!("cases/postgres-engine-bugs.txt"));
    let mut wanted = Vec::new();
    for (name, case, expected) in &all {
        for n in 0..17 {
            script += &format!(
                "UPDATE hay SET n = n + 1 WHERE id = {n};\nSELECT n, count(*) FROM hay GROUP BY n;\n"
            );
        }
        script += case;
        // A later release of MariaDB may have mended it.
        if name.starts_with("MariaDB") && in_own_client(Mariadb, case) != *expected {
            wanted.push(script.lines().count());
        }
    }
    let (exit, report) = cluster.hunt_in(script + "DROP TABLE stock; DELETE FROM parcel");
    let of_mariadb =
        Vec::from_iter(report.findings.iter().filter(|met| met.finding.differed == ["r1"]));
    assert_eq!(Vec::from_iter(of_mariadb.iter().map(|met| met.lines[0])), wanted);
    assert!(exit == 1 && !wanted.is_empty() && report.errors + report.refused == 0);
    for met in &report.findings {
        let reduction = met.finding.reduction.as_ref().unwrap_or_else(|| panic!("{met:#?}"));
        assert!(reduction.statements <= 10 && reduction.blame == Blame::Engine, "{reduction:#?}");
        assert_eq!(met.finding.data_differed, Some(false));
        assert_shows_itself(reduction);
    }
    assert!(!tables_on_mariadb(&cluster, 1).concat().contains("scratch"));
    assert_eq!(cluster.psql("SELECT count(*) FROM hay"), "1000");
    assert!(cluster.status().replicas.iter().all(|replica| replica.disagreements == 0));
    cluster.assert_equal();
}

#[test]
fn rows_columns_views_and_clauses_are_taken_away() {
    let wide = "CREATE TABLE item (id INT PRIMARY KEY, qty INT, label VARCHAR(20) NOT NULL, price DECIMAL(8,2) CHECK (price >= 0));
        CREATE INDEX item_qty ON item (qty); CREATE INDEX item_price ON item (price);
        CREATE TABLE shop (id INT PRIMARY KEY, town VARCHAR(20)); INSERT INTO shop VALUES (0, 'Ely'), (1, 'it''s');
        CREATE VIEW towns AS SELECT id, town FROM shop;";
    let rows =
        Vec::from_iter((0..1000).map(|id| format!("({id}, {}, 'l{id}', {id}.25)", id % 200)));
    let query =
        "SELECT i.label, t.town, i.price * 2 FROM item i LEFT JOIN towns t ON t.id = i.id % 2
        WHERE i.qty = 6.5 AND (i.price > 3 OR i.label LIKE 'l%') ORDER BY i.label";
    // Two replicas have no majority, and the one that is wrong is the primary.
    for dialect in [Dialect::Postgres, Dialect::Mysql] {
        let cluster = Cluster::start_in(dialect, &[Mariadb, Postgres], HUNT);
        let (_, report) =
            cluster.hunt_in(format!("{wide} INSERT INTO item VALUES {}; {query}", rows.join(", ")));
        let [met] = &report.findings[..] else { panic!("{report:#?}") };
        let reduction = met.finding.reduction.as_ref().unwrap_or_else(|| panic!("{met:#?}"));
        assert_eq!((&*reduction.replica, reduction.blame), ("r0", Blame::Engine));
        assert!(reduction.right_when.contains(&"without its indexes".into()));
        let sql = reduction.sql.join("; ");
        assert!(
            sql.len() < 200
                && !["shop", "town", "price", "label"].iter().any(|it| sql.contains(it)),
            "{sql}"
        );
        assert_shows_itself(reduction);
    }
}

#[test]
fn a_majority_that_contradicts_itself_is_the_one_blamed() {
    let cluster = Cluster::start_with(&MIXED, HUNT);
    let (_, report) =
        cluster.hunt_in(cases(include_str!("cases/postgres-two-engines-wrong.txt"))[0].1);
    let reduction = report.findings[0].finding.reduction.as_ref().unwrap();
    assert!(reduction.replica != "r0" && reduction.blame == Blame::Engine, "{reduction:#?}");
    assert_shows_itself(reduction);
}

#[test]
fn the_portable_cases_give_nothing() {
    let files = [
        (Dialect::Postgres, include_str!("cases/postgres-portable.txt")),
        (Dialect::Mysql, include_str!("cases/mysql-portable.txt")),
    ];
    for (dialect, file) in files {
        let cluster = Cluster::start_in(dialect, &MIXED, HUNT);
        for (name, script, expected) in cases(file) {
            let (exit, report) = cluster.hunt_in(script);
            assert!(exit == 0 && report.refused == 0, "{name}: {report:#?}");
            assert_eq!(
                report.errors as usize,
                expected.matches("ERROR").count(),
                "{name}: {report:#?}"
            );
        }
        cluster.assert_no_disagreement();
    }
}

#[test]
fn files_work_as_people_save_them() {
    let cluster = Cluster::start_with(&[Postgres; 2], HUNT);
    let script = "-- it's a comment; still\r\nDROP TABLE IF EXISTS t; CREATE TABLE t (s text);\r\n\\set x 1\r\n\
        CREATE OR REPLACE FUNCTION f() RETURNS text LANGUAGE sql AS $b$ SELECT 'é;'; $b$;\r\n\
        SELECT nothing;\r\nCOPY t FROM stdin;\r\nü\r\n\\.\r\n/* ; */ INSERT INTO t VALUES (f())";
    let marked = format!("\u{feff}{script}");
    for bytes in
        [marked.clone().into_bytes(), marked.encode_utf16().flat_map(u16::to_le_bytes).collect()]
    {
        let (exit, report) = cluster.hunt_in(bytes);
        assert_eq!((exit, report.statements, report.errors, report.failed[0].line), (0, 6, 1, 5));
        assert_eq!(cluster.psql("SELECT s FROM t ORDER BY 1"), "é;\nü");
    }
    let cluster = Cluster::start_in(Dialect::Mysql, &[Mariadb; 2], HUNT);
    let script = "CREATE TABLE t (n INT); CREATE TABLE t (n INT);\nDELIMITER //\nCREATE PROCEDURE p() BEGIN INSERT INTO t VALUES (1); \
        INSERT INTO t VALUES (2); END//\nDELIMITER ;\n# once\nCALL p()";
    let (exit, report) = cluster.hunt_in(script);
    assert_eq!((exit, report.errors, &*cluster.script("SELECT sum(n) FROM t")), (0, 1, "3"));
    let (exit, message) = cluster.hrdb(&["hunt", "--file", "absent.sql"]);
    assert!(exit == 2 && message.contains("cannot read absent.sql"), "{message}");
}

#[test]
fn a_known_finding_fails_a_hunt_until_it_is_muted() {
    // A hunt hears every replica in either mode.
    let cluster = Cluster::start(&MIXED);
    let (_, script, _) = cases(include_str!("cases/postgres-engine-bugs.txt"))[1];
    let (exit, first) = cluster.hunt_in(script);
    assert!(exit == 1 && first.findings[0].new);
    let (id, query) = (&first.findings[0].finding.id, script.lines().last().unwrap());
    let (exit, again) = cluster.hunt_in(query.to_lowercase());
    assert!(exit == 1 && !again.findings[0].new && again.findings[0].finding.count == 2);
    assert_eq!(cluster.hunt_in("SELECT * FROM bid").0, 0);
    assert_eq!(cluster.hrdb(&["findings", id, "--mute"]).0, 0);
    assert_eq!((cluster.hunt_in(query).0, cluster.hrdb(&["findings"]).0), (0, 0));
    cluster.hrdb(&["findings", id, "--unmute"]);
    assert_eq!((cluster.hunt_in(query).0, cluster.hrdb(&["findings"]).0), (1, 1));
}

#[test]
fn a_write_that_stores_other_values_is_the_one_finding() {
    let cluster = Cluster::start_with(&MIXED, HUNT);
    let write = "INSERT INTO tally SELECT count(*) FROM stock WHERE qty = 6.5";
    let script = format!(
        "{STOCK} CREATE TABLE tally (n INT); CREATE TABLE copy (n INT);
        BEGIN; INSERT INTO stock VALUES (4, 7); {write}; SELECT n + 1 FROM tally; COMMIT;
        INSERT INTO copy SELECT n FROM tally; SELECT max(n) FROM copy"
    );
    let (exit, Report { findings, .. }) = cluster.hunt_in(script);
    let [met] = &findings[..] else { panic!("{findings:#?}") };
    let finding = &met.finding;
    assert_eq!((exit, &*finding.sql, finding.rows_of.as_deref()), (1, write, Some("tally")));
    assert_eq!(
        (finding.consequences, &finding.replicas[1].rows),
        (3, &vec![vec![Some("2".into())]])
    );
    assert_shows_itself(finding.reduction.as_ref().unwrap());

    // Once the tables are equal again, what goes wrong in them is news.
    let (_, report) = cluster.hunt_in("DELETE FROM tally; DELETE FROM copy; SELECT id FROM stock LEFT JOIN tally ON n = id WHERE qty = 6.5");
    assert!(report.findings.len() == 1 && report.findings[0].new, "{report:#?}");
}

#[test]
fn generated_sql_is_repeatable_meets_real_bugs_and_leaves_nothing() {
    let arguments = ["--generate", "--seed", "1", "--queries", "1500"];
    for dialect in [Dialect::Postgres, Dialect::Mysql] {
        let [first, second] = [(); 2].map(|()| {
            let cluster = Cluster::start_in(dialect, &MIXED, HUNT);
            let (_, report) = cluster.hunt(&[&arguments[..], &["--no-reduce"]].concat());
            assert!(report.queries == 1500 && report.errors + report.refused < 60, "{report:#?}");
            assert_eq!(tables_on_mariadb(&cluster, 1), [""; 0]);
            cluster.assert_equal();
            let found =
                Vec::from_iter(report.findings.into_iter().map(|met| (met.lines, met.finding.sql)));
            (found, report.errors, cluster.hrdb(&[&["hunt", "--print"], &arguments[..]].concat()).1)
        });
        assert_eq!((&first.0, first.1), (&second.0, second.1));
        assert!(first.2 == second.2 && !first.0.is_empty());
        let (found, _, script) = first;
        assert!(
            found
                .iter()
                .all(|(lines, sql)| script.lines().nth(lines[0] - 1) == Some(&format!("{sql};")))
        );
    }
}

#[test]
fn replicas_of_one_engine_agree_on_generated_sql() {
    let (exit, report) = Cluster::start_with(&[Postgres; 2], HUNT).hunt(&[
        "--generate",
        "--seed",
        "2",
        "--queries",
        "500",
    ]);
    assert_eq!(exit, 0, "{report:#?}");
}

#[test]
fn an_interrupted_hunt_cleans_up_and_a_missing_replica_is_no_clean_bill() {
    let mut cluster = Cluster::start_with(&[Postgres, Mariadb], HUNT);
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let mut command = Command::new(HRDB);
        command
            .args(["hunt", "--generate", "--seconds", "100", "--config"])
            .arg(cluster.config_path());
        let hunt = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        eventually("it has tables", || tables_on_mariadb(&cluster, 1).pop());
        assert!(cluster.hrdb(&["hunt", "--generate"]).1.contains("another hunt is under way"));
        kill(Pid::from_raw(hunt.id() as i32), signal).unwrap();
        let output = printed(&hunt.wait_with_output().unwrap());
        assert!(signal == Signal::SIGKILL || output.contains("it was interrupted"), "{output}");
        let has_ended =
            || hrdb::admin::fetch_hunt(&cluster.config()).unwrap().is_none().then_some(());
        eventually("it has ended", has_ended);
        assert_eq!(tables_on_mariadb(&cluster, 1), [""; 0]);
    }
    cluster.kill();
    let text = std::fs::read_to_string(cluster.config_path()).unwrap();
    let (head, _) = text.split_once("mysql://").unwrap();
    std::fs::write(
        cluster.config_path(),
        format!("{head}sqlite://absent/x.db\"\n[timeouts]\nquorum_seconds = 1"),
    )
    .unwrap();
    cluster.serve();
    assert_eq!(cluster.psql("SELECT 1"), "1");
    let (exit, message) = cluster.hrdb(&["hunt", "--generate"]);
    assert!(exit == 2 && message.contains("\"r1\" is not in service"), "{message}");
}

#[test]
fn a_hunt_names_what_a_replica_was_lost_on_and_goes_on_when_it_is_back() {
    let mut server = Server::start(Postgres, Durability::Off).unwrap();
    let urls = [database(Postgres), server.create_database().unwrap()];
    let mut cluster = Cluster::configure_in(Dialect::Postgres, &urls, HUNT);
    cluster.serve();
    let mut command = Command::new(HRDB);
    command.args(["hunt", "--generate", "--seed", "1", "--queries", "2000", "--json", "--config"]);
    let hunt = command.arg(cluster.config_path()).stdout(Stdio::piped()).stderr(Stdio::null());
    let hunt = hunt.spawn().unwrap();
    let progress = || hrdb::admin::fetch_hunt(&cluster.config()).unwrap();
    eventually("it is under way", || progress().filter(|now| now.statements > 100));
    server.kill().unwrap();
    let is_down = || cluster.status().replicas[1].state == ReplicaState::Down;
    eventually("it is missed", || is_down().then_some(()));
    server.resume().unwrap();

    let output = hunt.wait_with_output().unwrap();
    let report: Report = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((output.status.code(), report.stopped, report.queries), (Some(2), None, 2000));
    assert_eq!(Vec::from_iter(report.departures.iter().map(|it| &*it.replica)), ["r1"]);
    cluster.settled();
    cluster.assert_equal();
}
