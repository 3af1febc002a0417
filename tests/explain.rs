//! `hrdb explain`, and the count of abstentions.

use serde_json::{Value, json};

use crate::fixture::*;

/// Three vendors, of which nothing exists.
fn unserved(dialect: Dialect) -> Cluster {
    let urls =
        ["postgres://u:p@127.0.0.1:1/app", "mysql://u:p@127.0.0.1:1/other", "sqlite://lite.db"];
    Cluster::configure_in(dialect, &urls.map(String::from), "")
}

fn of_file(cluster: &Cluster, contents: impl AsRef<[u8]>) -> (i32, String) {
    let path = cluster.directory.path().join("script.sql");
    std::fs::write(&path, contents).unwrap();
    cluster.hrdb(&["explain", "--json", "--file", path.to_str().unwrap()])
}

fn explained(cluster: &Cluster, contents: impl AsRef<[u8]>) -> (i32, Vec<Value>) {
    let (exit, json) = of_file(cluster, contents);
    let report: Value = serde_json::from_str(&json).expect(&json);
    (exit, report["statements"].as_array().unwrap().clone())
}

/// Each as its line and its outcome.
fn outcomes(statements: &[Value]) -> String {
    let outcome = |statement: &Value| {
        format!("{} {}", statement["line"], statement["outcome"].as_str().unwrap())
    };
    Vec::from_iter(statements.iter().map(outcome)).join(", ")
}

#[test]
fn with_no_shepherd_it_follows_the_scripts_own_ddl() {
    let cluster = unserved(Dialect::Postgres);
    let (exit, statements) = explained(
        &cluster,
        "CREATE TABLE t (id serial PRIMARY KEY, price numeric(6,2), day date, at timestamptz DEFAULT now());
         INSERT INTO t (price) VALUES (1.50);
         UPDATE t SET day = NULL WHERE price > 2.5 AND day <= '2024-02-29';
         DELETE FROM t WHERE md5(day::text) = 'x';
         SELECT * FROM missing;
         BEGIN; DROP TABLE t; ROLLBACK;
         SELECT price FROM t WHERE id = $1",
    );
    assert_eq!(
        (exit, &*outcomes(&statements)),
        (1, "1 runs, 2 runs, 3 runs, 4 refused, 5 fails, 6 runs, 6 runs, 6 runs, 7 runs")
    );
    assert_eq!(statements[1]["pinned"], json!(["the clock", "sequence t_id_seq"]));
    for (replica, quoted) in [(0, "INSERT INTO t"), (1, "`t`"), (2, "\"t\"")] {
        let sql = statements[1]["replicas"][replica]["runs"][0]["sql"].as_str().unwrap();
        assert!(sql.contains(quoted), "{sql}");
    }
    assert_eq!(
        statements[2]["footprint"],
        json!([
            "write t (day) where price > 2.50",
            "read t (price, day) where price > 2.50 and day <= '2024-02-29'"
        ])
    );
    let refusal = statements[3]["error"]["message"].as_str().unwrap();
    assert!(refusal.contains("\"r1\" (MariaDB)") && refusal.contains("md5"), "{refusal}");
    assert!(!cluster.config().data_dir.join("log").exists());

    let (exit, text) = cluster.hrdb(&["explain", "SELECT '\u{1b}[2J'"]);
    assert!(exit == 0 && text.contains("r2 (SQLite)") && !text.contains('\u{1b}'), "{text}");
}

#[test]
fn it_starts_from_a_running_shepherds_catalog_and_changes_nothing() {
    let mut cluster = Cluster::start(&[Sqlite; 3]);
    cluster.psql("CREATE TABLE t (id serial PRIMARY KEY)");
    let script = "INSERT INTO t DEFAULT VALUES; DROP TABLE t";
    assert_eq!(cluster.hrdb(&["explain", script]).0, 0);
    assert_eq!(cluster.hrdb(&["explain", "--empty", script]).0, 1);
    assert_eq!(cluster.status().barrier, 1);
    assert_eq!(cluster.psql("INSERT INTO t DEFAULT VALUES RETURNING id"), "1");

    std::fs::write(cluster.config().data_dir.join("admin.token"), "outdated").unwrap();
    let (exit, message) = cluster.hrdb(&["explain", script]);
    assert!(exit == 2 && message.contains("another data_dir's token"), "{message}");
    cluster.kill();
    let (exit, message) = cluster.hrdb(&["explain", script]);
    assert!(exit == 1 && message.contains("an empty catalog"), "{message}");
}

#[tokio::test]
async fn it_refuses_what_the_shepherd_refuses() {
    const POSTGRES: &str = "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'a'); SELECT md5(v) FROM t; \
        UPDATE t SET v = md5(v); SELECT count(*) FROM pg_class; LISTEN x; SET work_mem = '1MB'; SET session_replication_role = replica; \
        BEGIN; CREATE TABLE u (n int); ROLLBACK; CREATE TABLE u (p point); SET DateStyle = German; INSERT INTO t VALUES (2, 'b')";
    const MYSQL: &str = "CREATE TABLE t (id int PRIMARY KEY, v text); SET @v = 'a'; INSERT INTO t VALUES (1, @v); SELECT md5(v) FROM t; \
        UPDATE t SET v = md5(v); SHOW TABLES; SET GLOBAL x = 1; BEGIN; CREATE TABLE u (n int); CREATE TABLE w (n int) ENGINE = MyISAM; \
        SET sql_mode = ''; INSERT INTO t VALUES (2, 'b')";
    for (dialect, script, refusal) in
        [(Dialect::Postgres, POSTGRES, "0A000"), (Dialect::Mysql, MYSQL, "42000")]
    {
        for engines in [MIXED, [Postgres, Postgres, Sqlite], [Mariadb, Mariadb, Postgres]] {
            let cluster = Cluster::start_in(dialect, &engines, "");
            let (statements, mut session) =
                (explained(&cluster, script).1, cluster.session().await);
            assert_eq!(statements.len(), script.split(';').count());
            for statement in statements {
                let error = session.run(statement["sql"].as_str().unwrap()).await.err();
                let foreseen = statement["error"].is_object().then_some(refusal);
                assert_eq!(error.as_deref(), foreseen, "on {engines:?}: {statement:#}");
            }
        }
    }
}

#[test]
fn a_postgres_dump_is_read_as_editors_save_it() {
    const DUMP: &str = "-- it's a dump;\n\\restrict key\nSELECT pg_catalog.set_config('search_path', '', false);\n\
        CREATE TABLE public.t (n int, /* a /* nested; */ one */\n \"v;\" text);\nCOPY public.t (n, \"v;\") FROM stdin;\n1\tit's; é\n2\t\\N\n\\.\n\
        INSERT INTO public.t VALUES (3, $a$;$$'$a$), (4, E'\\';'), (5, '\\');;\nCOPY public.t (n) FROM stdin;\nx\n\\.\nSELECT n FROM t \\gset\nSELECT 'é'";
    let (cluster, windows) =
        (unserved(Dialect::Postgres), format!("\u{feff}{}", DUMP.replace('\n', "\r\n")));
    for bytes in [
        DUMP.into(),
        DUMP.replace('\n', "\r").into(),
        windows.clone().into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ] {
        let (_, statements) = explained(&cluster, bytes);
        assert_eq!(
            outcomes(&statements),
            "2 skipped, 3 runs, 4 runs, 6 runs, 10 runs, 11 fails, 14 refused, 14 skipped, 15 runs"
        );
        assert_eq!(statements[3]["notes"], json!(["rows of data: 2"]));
        assert_eq!(statements[8]["sql"], "SELECT 'é'");
    }
}

#[test]
fn a_mysql_dump_may_change_its_delimiter_and_hold_raw_bytes() {
    let cluster = Cluster::configure_in(Dialect::Mysql, &[Mariadb; 3].map(database), "");
    let (exit, statements) = explained(
        &cluster,
        b"/*M!999999\\- enable the sandbox mode */\nuse app\n/*!40101 SET NAMES utf8mb4 */; # it's\n\
          CREATE TABLE `t;` (id int AUTO_INCREMENT PRIMARY KEY, b blob);\nINSERT INTO `t;` (b) VALUES ('\xff\\';');\nDELIMITER $$\n\
          CREATE PROCEDURE p() BEGIN SELECT 1; SELECT 2; END$$\ndelimiter ;\nSELECT 1--1 FROM `t;` WHERE id = ?\\G CALL p()",
    );
    assert_eq!(
        (exit, &*outcomes(&statements)),
        (0, "2 runs, 3 runs, 4 runs, 5 runs, 7 runs, 9 runs, 9 runs")
    );
    assert_eq!(statements[3]["pinned"], json!(["keys for t;.id"]));
}

#[test]
fn what_the_vendors_dump_programs_write_fits_replicas_of_that_vendor() {
    let (postgres, maria) = (database(Postgres), database(Mariadb));
    psql(&postgres, &[], include_str!("programs/shop/postgres-schema.sql"));
    psql(&postgres, &[], include_str!("programs/shop/postgres-writes.sql"));
    mariadb(&maria, &[], include_str!("programs/shop/mysql-schema.sql"));
    mariadb(&maria, &[], include_str!("programs/shop/mysql-writes.sql"));
    for (dialect, dump) in [
        (Dialect::Postgres, client_program("pg_dump").arg(&postgres).output()),
        (Dialect::Mysql, mysql_program("mariadb-dump", &maria).arg("--routines").output()),
    ] {
        let cluster = Cluster::configure_in(dialect, &[database(dialect.engine())], "");
        let (exit, statements) = explained(&cluster, dump.unwrap().stdout);
        let stopped = Vec::from_iter(statements.iter().filter(|each| each["error"].is_object()));
        assert!(exit == 0 && statements.len() > 40, "{stopped:#?}");
    }
}

#[test]
fn a_file_in_a_code_page_has_to_say_so() {
    for (dialect, set) in [
        (Dialect::Postgres, "SET client_encoding = 'WIN1252';"),
        (Dialect::Mysql, "SET NAMES latin1;"),
    ] {
        let (cluster, script) =
            (unserved(dialect), b"CREATE TABLE t (v text); INSERT INTO t VALUES ('caf\xe9')");
        let (exit, report) = of_file(&cluster, script);
        assert!(exit == 1 && report.contains("It is not UTF-8"), "{report}");
        let (exit, report) = of_file(&cluster, [set.as_bytes(), script].concat());
        assert!(exit == 0 && report.contains("'café'"), "{report}");
    }
}

#[test]
fn mysql_placeholders_are_no_reason_to_refuse() {
    let script = "CREATE TABLE t (n int, v varchar(9), d date);
        SELECT n + ? FROM t WHERE v LIKE ? AND d > d - INTERVAL ? DAY OR d = ? LIMIT ?, ?;
        UPDATE t SET n = n - ?, v = replace(v, ?, ?);
        UPDATE t SET v = md5(?);
        SELECT missing FROM t WHERE n = ?";
    let (_, statements) = explained(&unserved(Dialect::Mysql), script);
    assert_eq!(outcomes(&statements), "1 runs, 2 runs, 3 runs, 4 refused, 5 fails");
}

#[test]
fn a_file_that_cannot_be_read_through_is_an_error() {
    let cluster = unserved(Dialect::Postgres);
    for (contents, expected) in [
        (&b"SELECT 1;\nSELECT 'a;\nSELECT 2;"[..], "line 2: this quote is never closed"),
        (b"SELECT $x$", "line 1: this dollar quote"),
        (b"SELECT 1;\n\\i other.sql", "line 2: \\i is not followed"),
        (b"PGDMP\x01", "pg_restore"),
        (b"S\0E\0", "save it as UTF-8"),
        (b"-- nothing", "no statement"),
    ] {
        let (exit, message) = of_file(&cluster, contents);
        assert!(exit == 2 && message.contains(expected), "{message}");
    }
}

#[test]
fn abstentions_are_counted_for_each_replica() {
    let cluster = Cluster::start(&[Postgres, Sqlite, Postgres]);
    let script = "CREATE TABLE t (v text); INSERT INTO t VALUES ('a'); SELECT v FROM t; SELECT length(md5(v)) FROM t; \
        SELECT length(md5(v)) FROM t; SELECT count(*) > 0 FROM pg_class; UPDATE t SET v = md5(v);";
    assert_eq!(cluster.psql(script), "a\n32\n32\nt\nERROR 0A000");
    let status: Value = serde_json::from_str(&cluster.hrdb(&["status", "--json"]).1).unwrap();
    assert_eq!(
        [0, 1, 2].map(|replica| status["replicas"][replica]["abstentions"].as_u64()),
        [0, 2, 0].map(Some)
    );
}
