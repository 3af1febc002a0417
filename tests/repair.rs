//! `hrdb verify` and `hrdb repair`, on replicas that are damaged behind the shepherd's back.

use std::process::Stdio;

use hrdb::admin::{self, ReplicaState};
use hrdb::repair::{Fault, Mode, Outcome};

use crate::fixture::*;
use crate::pgbench::pgbench;

const SCHEMA: &str = "
    CREATE TABLE account (id int PRIMARY KEY, name varchar(20) NOT NULL UNIQUE, balance numeric(8,2) CHECK (balance >= 0));
    CREATE TABLE entry (account int, label varchar(20), at timestamp NULL, PRIMARY KEY (account, label),
        FOREIGN KEY (account) REFERENCES account (id) ON DELETE CASCADE);
    CREATE INDEX entry_at ON entry (at);
    CREATE TABLE note (n int, body text);
    INSERT INTO account VALUES (1, 'Ada 🐑', 10.5), (2, 'O''Neill', NULL), (3, '', 0);
    INSERT INTO entry VALUES (1, 'a', '2024-02-29 10:00:00'), (1, 'b', NULL), (2, 'a', NULL);
    INSERT INTO note VALUES (1, 'twice'), (1, 'twice'), (2, NULL), (3, '');";

fn bank(dialect: Dialect, engines: &[Engine]) -> Cluster {
    let cluster = Cluster::start_in(dialect, engines, "");
    assert_eq!(cluster.script(SCHEMA), "");
    cluster.settled();
    cluster
}

/// The rows as the replica's own vendor dumps them, in no order.
fn stock_dump(cluster: &Cluster, replica: usize) -> Vec<String> {
    let configuration = std::fs::read_to_string(cluster.config_path()).unwrap();
    let mut urls = configuration.lines().filter_map(|line| line.strip_prefix("url = "));
    let url = urls.nth(replica).unwrap().trim_matches('"');
    let output = match url.split_once("://").unwrap() {
        ("postgres", _) => {
            client_program("pg_dump").args(["--data-only", "--inserts", url]).output()
        }
        ("mysql", _) => mysql_program("mariadb-dump", url).arg("--skip-extended-insert").output(),
        (_, file) => std::process::Command::new("sqlite3")
            .arg(cluster.directory.path().join(file))
            .arg(".dump")
            .output(),
    };
    let dump = printed(&output.unwrap());
    let rows = dump.lines().filter(|line| line.starts_with("INSERT") && !line.contains("hrdb"));
    let mut rows = Vec::from_iter(rows.map(String::from));
    assert_eq!(rows.len(), 10, "{dump}");
    rows.sort();
    rows
}

/// Each kind of damage, and what `verify` is to say of it.
fn damages(engine: Engine, is_native: bool) -> Vec<(Vec<&'static str>, &'static str)> {
    let drop_index = match (engine, is_native) {
        (Postgres, true) => "DROP INDEX entry_at",
        (Mariadb, true) => "DROP INDEX entry_at ON entry",
        (Mariadb, false) => "DROP INDEX hrdb_c8_lookup ON entry",
        _ => "DROP INDEX hrdb_c8",
    };
    vec![
        (
            vec!["UPDATE account SET balance = '666.00' WHERE id = 1"],
            "account: 1 row changed\n  changed: id = 1",
        ),
        (
            vec!["DELETE FROM entry WHERE label = 'b'"],
            "entry: 1 row missing\n  missing: account = 1, label = \"b\"",
        ),
        (vec!["INSERT INTO note VALUES (1, 'twice')"], "note: 1 row extra"),
        (vec!["UPDATE note SET body = NULL WHERE n = 3"], "note: 1 row missing, 1 row extra"),
        (
            vec![
                "UPDATE account SET name = 'x' WHERE id = 2",
                "UPDATE account SET name = 'O''Neill' WHERE id = 3",
                "UPDATE account SET name = '' WHERE id = 2",
            ],
            "account: 2 rows changed",
        ),
        (vec!["DROP TABLE entry"], "entry: table is missing"),
        (vec![drop_index], "entry: index (at) is missing"),
        (vec!["ALTER TABLE note ADD COLUMN more int"], "note: column more should not be there"),
    ]
}

fn each_damage_is_found_and_mended(dialect: Dialect, engines: [Engine; 3]) {
    let cluster = bank(dialect, &engines);
    for (replica, engine) in engines.into_iter().enumerate() {
        let (name, before) = (format!("r{replica}"), stock_dump(&cluster, replica));
        for (statements, finding) in damages(engine, engine == dialect.engine()) {
            statements.iter().for_each(|sql| drop(cluster.tamper(replica, sql)));
            let (exit, report) = cluster.hrdb(&["verify"]);
            assert!(
                exit == 1 && report.starts_with(&format!("{name}, {finding}")),
                "{finding}:\n{report}"
            );
            assert!(report.contains(": 1 difference") || finding.contains("column"), "{report}");
            assert_eq!(cluster.status().replicas[replica].state, ReplicaState::Suspect);

            let (exit, report) = cluster.hrdb(&["repair", &name]);
            assert!(exit == 0 && report.contains("is repaired"), "{finding}:\n{report}");
            assert_eq!(cluster.hrdb(&["status"]).0, 0);
            assert_eq!(stock_dump(&cluster, replica), before, "{finding}");
        }
    }
    // The rules that were out of the way are back.
    let told = cluster.script("INSERT INTO entry VALUES (9, 'a', NULL);\nDELETE FROM account WHERE id = 1;\nSELECT count(*) FROM entry;");
    assert!(told.starts_with("ERROR") && told.ends_with("\n1"), "{told}");
    cluster.assert_no_disagreement();
}

#[test]
fn on_three_postgres() {
    each_damage_is_found_and_mended(Dialect::Postgres, [Postgres; 3]);
}

#[test]
fn on_three_vendors() {
    each_damage_is_found_and_mended(Dialect::Postgres, MIXED);
}

#[test]
fn on_three_vendors_in_the_mysql_dialect() {
    each_damage_is_found_and_mended(Dialect::Mysql, MIXED);
}

#[test]
fn a_dry_run_changes_nothing_and_a_repair_saves_what_it_overwrites() {
    let cluster = bank(Dialect::Postgres, &MIXED);
    cluster.tamper(1, "UPDATE account SET balance = 666 WHERE id = 1");
    let (exit, report) = cluster.hrdb(&["repair", "r1", "--dry-run"]);
    assert!(
        exit == 1 && report.contains("balance = 666.00") && report.contains("balance = 10.50"),
        "{report}"
    );
    assert_eq!(cluster.tamper(1, "SELECT balance FROM account WHERE id = 1"), [["666.00"]]);
    assert_eq!(cluster.hrdb(&["status"]).0, 0);

    let report = admin::repair(&cluster.config(), "r1", Mode::AtOnce).unwrap();
    assert_eq!(
        (report.outcome, report.rows_written, report.rebuilt),
        (Outcome::Repaired, 1, false)
    );
    let saved = std::fs::read_to_string(report.saved.unwrap()).unwrap();
    assert_eq!(
        saved.lines().last().unwrap(),
        r#"{"row":["1","Ada 🐑","666.00"],"table":"account"}"#
    );

    cluster.tamper(2, "CREATE TABLE stray AS SELECT 'precious' AS s");
    let saved = admin::repair(&cluster.config(), "r2", Mode::AtOnce).unwrap().saved.unwrap();
    assert!(std::fs::read_to_string(saved).unwrap().contains("precious"));
    assert_eq!(
        admin::repair(&cluster.config(), "r2", Mode::AtOnce).unwrap().outcome,
        Outcome::Sound
    );
    assert_eq!(cluster.hrdb(&["repair", "nobody"]).0, 2);
}

#[test]
fn with_no_majority_nothing_is_changed_and_nobody_blamed() {
    let cluster = bank(Dialect::Postgres, &MIXED);
    cluster.tamper(0, "UPDATE account SET balance = 1 WHERE id = 1");
    cluster.tamper(1, "UPDATE account SET balance = 2 WHERE id = 1");
    let report = admin::verify(&cluster.config()).unwrap();
    let [difference] = &report.differences[..] else { panic!("{report:#?}") };
    assert_eq!((&difference.replica, difference.rows[0].fault), (&None, Fault::Disputed));
    for name in ["r0", "r1", "r2"] {
        let (exit, report) = cluster.hrdb(&["repair", name]);
        assert!(exit == 1 && report.contains("no majority"), "{report}");
    }
    let balance =
        |replica| cluster.tamper(replica, "SELECT balance FROM account WHERE id = 1").concat();
    assert_eq!([0, 1, 2].map(balance).concat(), ["1.00", "2.00", "10.50"]);
    assert_eq!(cluster.hrdb(&["status"]).0, 0);
}

#[test]
fn large_values_and_more_differences_than_can_be_listed_are_mended() {
    let cluster = Cluster::start(&MIXED);
    let script = format!(
        "CREATE TABLE many (id int PRIMARY KEY, n int); INSERT INTO many SELECT i, i FROM generate_series(1, 50000) i;
         CREATE TABLE large (k text PRIMARY KEY, s text, b bytea); INSERT INTO large VALUES ('k', '{}', '\\x{}');",
        "é'' ".repeat(600_000),
        "00ff".repeat(600_000)
    );
    assert_eq!(cluster.psql(&script), "");
    cluster.settled();
    cluster.tamper(1, "UPDATE many SET n = -n");
    cluster.tamper(1, "UPDATE large SET s = CONCAT(s, '!')");
    let report = admin::repair(&cluster.config(), "r1", Mode::AtOnce).unwrap();
    assert!(report.differences[1].problem.starts_with("many rows differ"), "{report:#?}");
    assert_eq!((report.rows_written, report.rebuilt), (50_001, false));
    assert_eq!(
        std::fs::read_to_string(report.saved.unwrap()).unwrap().matches("\"row\"").count(),
        50_001
    );
    cluster.assert_equal();
}

#[test]
fn whatever_the_clients_vendor_can_hold_is_rebuilt() {
    const POSTGRES: &str = r#"
        CREATE SCHEMA "Other"; CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('sad', 'ok');
        CREATE TABLE "Other"."a.b" (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, c citext, m mood[], j jsonb,
            f float8, twice int GENERATED ALWAYS AS (id * 2) STORED, at timestamptz DEFAULT now());
        INSERT INTO "Other"."a.b" (c, m, j, f) VALUES ('Ab', '{sad}', '{"a": 1.10}', 'NaN'), (NULL, NULL, NULL, '-0');
        CREATE TABLE part (n int PRIMARY KEY, up int REFERENCES part) PARTITION BY RANGE (n);
        CREATE TABLE low PARTITION OF part FOR VALUES FROM (0) TO (10);
        CREATE TABLE high PARTITION OF part DEFAULT;
        INSERT INTO part VALUES (1, 20), (20, 1);
        CREATE TABLE copied AS SELECT i / 2 AS n FROM generate_series(1, 4) i;
        DELETE FROM copied WHERE n = 1; ALTER TABLE copied ADD PRIMARY KEY (n);
        ALTER TABLE copied ADD CHECK (n > 0) NOT VALID;
        CREATE TABLE ratio AS SELECT 10 / count(*) AS n FROM part;
        CREATE FUNCTION is_part(int) RETURNS boolean LANGUAGE sql AS 'SELECT $1 IN (SELECT n FROM part)';
        CREATE DOMAIN small AS int; CREATE TABLE checked (n small CHECK (is_part(n))); INSERT INTO checked VALUES (20);
        ALTER DOMAIN small ADD CHECK (VALUE < 9) NOT VALID;
        CREATE TABLE nothing (); INSERT INTO nothing DEFAULT VALUES;
        CREATE MATERIALIZED VIEW total AS SELECT sum(n) FROM part;"#;
    const MYSQL: &str = r"
        CREATE TABLE t (id int AUTO_INCREMENT PRIMARY KEY, f float, b bit(9), e enum('a', 'b'), d date,
            l varchar(9) CHARACTER SET latin1, p point, v int AS (f + 1), h int INVISIBLE, raw varbinary(9));
        SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO';
        INSERT INTO t (id, f, b, e, d, l, p, h, raw) VALUES (0, 1.2345678, 257, 'c', '0000-00-00', 'é\\', POINT(1, 2), 7, x'00ff');
        CREATE TRIGGER quoted BEFORE INSERT ON t FOR EACH ROW SET NEW.l = 'it''s \\ x';
        INSERT INTO t (h) VALUES (7);
        ALTER TABLE t ADD UNIQUE (h);";
    let cluster = Cluster::start(&[Postgres; 3]);
    assert_eq!(cluster.psql(POSTGRES), "");
    cluster.settled();
    cluster.rebuild(0);
    cluster.tamper(1, "UPDATE part SET up = NULL");
    assert_eq!(admin::repair(&cluster.config(), "r1", Mode::AtOnce).unwrap().rows_written, 2);

    // A materialized view that is out of date cannot be copied.
    cluster.psql("INSERT INTO part VALUES (5)");
    cluster.rebuild(2);
    assert_eq!(cluster.status().replicas[2].state, ReplicaState::Suspect);
    cluster.tamper(1, "DELETE FROM nothing");
    assert_eq!(cluster.hrdb(&["repair", "r1"]).0, 0);
    cluster.psql("REFRESH MATERIALIZED VIEW total");
    assert_eq!(cluster.hrdb(&["repair", "r2"]).0, 0);
    cluster.assert_no_disagreement();

    let cluster = Cluster::mysql(&[Mariadb; 3]);
    assert_eq!(cluster.script(MYSQL), "ERROR 1062");
    cluster.settled();
    cluster.rebuild(0);
    cluster.tamper(1, "UPDATE t SET f = f + 1e-6");
    assert_eq!(admin::repair(&cluster.config(), "r1", Mode::AtOnce).unwrap().rows_written, 1);
    cluster.assert_no_disagreement();
}

/// Leaves a replica as a new database is.
pub fn wipe(cluster: &Cluster, replica: usize) {
    let sql = match cluster.config().replicas[replica].address.engine() {
        Postgres => {
            "SET lock_timeout = 0; DROP SCHEMA hrdb, public CASCADE; CREATE SCHEMA public".into()
        }
        _ => {
            let database = cluster.tamper(replica, "SELECT DATABASE()").concat().concat();
            format!("DROP DATABASE {database}; CREATE DATABASE {database}")
        }
    };
    // The shepherd's own connections may deadlock with it.
    let (address, runtime) = (
        cluster.config().replicas[replica].address.clone(),
        tokio::runtime::Runtime::new().unwrap(),
    );
    let attempt = async || address.connect(&Default::default()).await?.query(&sql).await;
    eventually("it is wiped", || runtime.block_on(attempt()).ok());
}

#[test]
fn under_load_nothing_is_found_on_honest_replicas_and_a_wiped_one_is_rebuilt() {
    const ACCOUNTS: &str = "DELETE FROM pgbench_accounts WHERE aid > 3000";
    for (engines, victim) in [([Postgres; 3], 0), (MIXED, 1)] {
        let cluster = Cluster::start_with(&engines, NO_RESERVE);
        pgbench(&cluster.url, "-i -s 1");
        cluster.psql(ACCOUNTS);
        let mut load = client_program("pgbench");
        load.args(["-n", "-c", "4", "-T", "600", "-P", "1", &cluster.url]);
        let mut load = load.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut barriers = Vec::new();
        while barriers.len() < 20 {
            let report = admin::verify(&cluster.config()).unwrap();
            assert!(report.ok, "{report:#?}");
            barriers.push(report.barrier);
            barriers.dedup();
        }
        eventually("the log is truncated", || {
            Some(()).filter(|()| cluster.status().log_records < cluster.status().barrier - 50)
        });
        wipe(&cluster, victim);
        let (exit, report) = cluster.hrdb(&["repair", &format!("r{victim}")]);
        assert!(exit == 0 && report.contains("built anew"), "{report}");
        cluster.wait_for(victim, ReplicaState::Healthy);
        cluster.assert_equal();

        assert_eq!(load.try_wait().unwrap(), None);
        load.kill().unwrap();
        let told = printed(&load.wait_with_output().unwrap());
        assert!(told.lines().all(|line| line.ends_with(" 0 failed")), "{told}");
    }
}

fn compare_during(cluster: &Cluster, round: &str) {
    std::thread::scope(|scope| {
        let client = scope.spawn(|| (0..10).for_each(|_| assert_eq!(cluster.script(round), "")));
        while !client.is_finished() {
            match admin::verify(&cluster.config()) {
                Ok(report) => assert!(report.ok, "{report:#?}"),
                Err(error) => assert!(error.to_string().contains("keeps interrupting"), "{error}"),
            }
        }
    });
    cluster.assert_no_disagreement();
}

#[test]
fn ddl_does_not_wait_for_a_comparison_and_causes_no_finding() {
    for (dialect, engines) in
        [(Dialect::Postgres, [Postgres; 3]), (Dialect::Postgres, MIXED), (Dialect::Mysql, MIXED)]
    {
        let cluster = bank(dialect, &engines);
        let round = "ALTER TABLE note ADD COLUMN c int; TRUNCATE note; INSERT INTO note VALUES (1, 'a', 2); ALTER TABLE note DROP COLUMN c;";
        compare_during(&cluster, round);
    }
}

#[test]
fn a_repair_that_is_killed_is_not_replayed_to_and_can_be_run_again() {
    let mut cluster = Cluster::start(&MIXED);
    cluster.psql("CREATE TABLE many (id int PRIMARY KEY); INSERT INTO many SELECT i FROM generate_series(1, 100000) i");
    cluster.settled();
    cluster.tamper(1, "DROP TABLE many");
    let config = cluster.config();
    let repair = std::thread::spawn(move || admin::repair(&config, "r1", Mode::AtOnce));
    eventually("rows are being copied", || {
        cluster.status().work.filter(|work| work.step == "copying")
    });
    assert_eq!(cluster.status().replicas[1].state, ReplicaState::Repairing);
    cluster.kill();
    assert!(repair.join().unwrap().is_err());

    cluster.serve();
    assert_eq!(cluster.psql("DELETE FROM many WHERE id = 7 RETURNING id"), "7");
    let (exit, status) = cluster.hrdb(&["status"]);
    assert!(exit == 1 && status.contains("its repair has not finished"), "{status}");
    let (exit, report) = cluster.hrdb(&["verify"]);
    assert!(exit == 1 && report.contains("r1 was not compared"), "{report}");
    assert_eq!(cluster.hrdb(&["repair", "r1"]).0, 0);
    assert_eq!(cluster.tamper(1, "SELECT count(*) FROM many"), [["99999"]]);
    cluster.assert_equal();
}

#[test]
fn a_routine_that_truncates_is_neither_held_up_for_good_nor_taken_for_damage() {
    let cluster = bank(Dialect::Postgres, &[Postgres; 3]);
    let refill = "CREATE PROCEDURE refill() LANGUAGE sql AS $$ TRUNCATE note; INSERT INTO note VALUES (1, 'a') $$";
    assert_eq!(cluster.psql(refill), "");
    compare_during(&cluster, "CALL refill()");
}

#[test]
fn replicas_that_are_damaged_in_different_tables_are_each_repaired() {
    for engines in [[Postgres; 3], MIXED] {
        let cluster = bank(Dialect::Postgres, &engines);
        cluster.tamper(0, "DROP TABLE note");
        cluster.tamper(1, "ALTER TABLE entry ADD COLUMN more int");
        cluster.tamper(2, "UPDATE account SET balance = '1.00'");
        for name in ["r0", "r1", "r2"] {
            let (exit, report) = cluster.hrdb(&["repair", name]);
            assert_eq!(exit, 0, "{report}");
        }
        cluster.assert_equal();
        assert_eq!(cluster.psql("SELECT sum(balance) FROM account"), "10.50");
    }
}

#[test]
fn damage_that_leaves_the_values_readable_is_found_too() {
    let cluster = bank(Dialect::Postgres, &MIXED);
    for (replica, damage) in [
        (0, "ALTER TABLE note SET UNLOGGED"),
        (0, "CREATE RULE deaf AS ON INSERT TO note DO INSTEAD NOTHING"),
        (0, "ALTER TABLE note ALTER n TYPE bigint"),
        (1, "ALTER TABLE note ENGINE = MyISAM"),
        (1, "ALTER TABLE note CONVERT TO CHARACTER SET utf8mb4 COLLATE utf8mb4_general_ci"),
        (2, "UPDATE account SET name = CAST(name AS BLOB) WHERE id = 2"),
    ] {
        cluster.tamper(replica, damage);
        let (exit, report) = cluster.hrdb(&["verify"]);
        assert!(exit == 1 && report.starts_with(&format!("r{replica}, ")), "{damage}: {report}");
        assert_eq!(cluster.hrdb(&["repair", &format!("r{replica}")]).0, 0);
    }
    cluster.assert_equal();
}

#[test]
fn a_replica_that_will_not_take_the_right_rows_is_built_anew() {
    let cluster = bank(Dialect::Postgres, &MIXED);
    cluster.tamper(0, "UPDATE account SET balance = 0 WHERE id = 1");
    cluster.tamper(
        0,
        "ALTER TABLE account DROP CONSTRAINT account_balance_check, ADD CHECK (balance < 1)",
    );
    assert!(admin::repair(&cluster.config(), "r0", Mode::AtOnce).unwrap().rebuilt);
    cluster.assert_equal();
}

#[test]
fn a_replica_that_has_missed_ddl_is_built_anew_though_its_rows_are_right() {
    let mut cluster = Cluster::start_with(&MIXED, NO_RESERVE);
    cluster.psql("CREATE TABLE t (n int, s text DEFAULT 'old')");
    cluster.psql("ALTER TABLE t ALTER s SET DEFAULT 'new'");
    eventually("the log is truncated", || (cluster.status().log_records == 0).then_some(()));
    cluster.kill();
    // As a backup from between the two would have it.
    cluster
        .tamper(0, "ALTER TABLE t ALTER s SET DEFAULT 'old'; UPDATE hrdb.meta SET log_floor = 1");
    cluster.serve();
    let (exit, report) = cluster.hrdb(&["repair", "r0"]);
    assert!(exit == 0 && report.starts_with("r0: it has missed DDL"), "{report}");
    assert_eq!(cluster.psql("INSERT INTO t (n) VALUES (1)"), "");
    cluster.assert_equal();
}

#[test]
fn a_sqlite_file_that_is_corrupt_or_deleted_is_rebuilt() {
    let mut cluster = bank(Dialect::Postgres, &MIXED);
    let path = cluster.config().replicas[2].address.place();
    cluster.kill();
    let page = cluster.tamper(2, "SELECT rootpage FROM sqlite_master WHERE name = 'note'");
    cluster.tamper(2, "PRAGMA wal_checkpoint(TRUNCATE)");
    let mut bytes = std::fs::read(&path).unwrap();
    bytes[(page[0][0].parse::<usize>().unwrap() - 1) * 4096..][..4096].fill(0x55);
    std::fs::write(&path, bytes).unwrap();
    cluster.serve();
    let (exit, report) = cluster.hrdb(&["verify"]);
    assert!(exit == 1 && report.starts_with("r2, note: it cannot be read"), "{report}");
    let (exit, report) = cluster.hrdb(&["repair", "r2"]);
    assert_eq!(exit, 0, "{report}");
    cluster.assert_equal();

    for suffix in ["", "-wal", "-shm"] {
        std::fs::remove_file(format!("{path}{suffix}")).unwrap();
    }
    eventually("it is noticed", || cluster.log().contains("removed or replaced").then_some(()));
    assert_eq!(cluster.hrdb(&["repair", "r2"]).0, 0);
    assert_eq!(cluster.tamper(2, "SELECT count(*) FROM note"), [["4"]]);
}
