//! What a released version has stored opens in every later one.
//!
//! Each archive in `stored/` is a three-vendor cluster that has crashed: its `data_dir`, with a
//! finding, and its replicas as they were before the last commits. They are never rewritten. A
//! version that changes a format adds its own, with `cargo test stored::write -- --ignored`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::fixture::*;

const ARCHIVES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored");
const FORMAT: u8 = 1;
const SQLITE_FILE: &str = "lite.db";

fn configure(dialect: Dialect) -> (Cluster, [String; 3]) {
    let urls = [database(Postgres), database(Mariadb), format!("sqlite://{SQLITE_FILE}")];
    (Cluster::configure_in(dialect, &urls, ""), urls)
}

fn unpack(archive: &Path) -> Cluster {
    let is_mysql = archive.file_name().unwrap().to_str().unwrap().contains("mysql");
    let (cluster, urls) = configure(if is_mysql { Dialect::Mysql } else { Dialect::Postgres });
    output_of(Command::new("tar").arg("-xf").arg(archive).current_dir(&cluster.directory));
    let dump = |name: &str| std::fs::read_to_string(cluster.directory.path().join(name)).unwrap();
    let loaded = psql(&urls[0], &["-tq"], &dump("postgres.sql"))
        + &mariadb(&urls[1], &[], &dump("mariadb.sql"));
    assert!(!loaded.contains("ERROR"), "{loaded}");
    cluster
}

#[test]
fn every_stored_format_opens_whole() {
    let archives =
        Vec::from_iter(std::fs::read_dir(ARCHIVES).unwrap().map(|it| it.unwrap().path()));
    assert_eq!(archives.len(), 2 * usize::from(FORMAT));
    for archive in archives {
        let mut cluster = unpack(&archive);
        cluster.serve();
        let status = cluster.settled();
        assert_eq!((status.view, status.primary.as_str()), (1, "r1"));
        let verdicts = Vec::from_iter(status.replicas.iter().map(|it| it.disagreements));
        assert_eq!(verdicts, [1, 0, 0], "{}", cluster.log());
        cluster.assert_equal();
        let findings = cluster.findings();
        assert_eq!(findings.len(), 1);
        assert_eq!(findings[0].replicas[0].rows, [[Some("damaged".into())]]);

        let read = |sql: &str| cluster.script(sql);
        assert_eq!(
            read("SELECT id, name, price FROM dear ORDER BY id"),
            "2|naïve ☃|5.00\n3|third|7.50"
        );
        assert_eq!(read("SELECT count(*), sum(length(body)) FROM note"), "60|3000000");
        assert_eq!(
            read(
                "INSERT INTO item (name) VALUES ('next'); SELECT name FROM item WHERE id > 3 AND added IS NOT NULL"
            ),
            "next"
        );
        assert!(read("INSERT INTO note VALUES (99, 99, '')").starts_with("ERROR"));
        // This needs the stored definitions.
        (0..3).for_each(|replica| cluster.rebuild(replica));
    }
}

#[test]
fn what_a_newer_version_has_stored_is_refused_and_left_alone() {
    let mut cluster = unpack(&Path::new(ARCHIVES).join("1-postgres.tar.gz"));
    let data = cluster.config().data_dir;
    let finding = files(&data.join("findings")).into_keys().next().unwrap();
    for (path, old, new, message) in [
        (data.join("log/FORMAT"), "1", "99", "the log has format 99"),
        (finding, "\"format\": 1", "\"format\": 99", "from a newer version"),
    ] {
        let text = std::fs::read_to_string(&path).unwrap();
        std::fs::write(&path, text.replacen(old, new, 1)).unwrap();
        let before = files(&data);
        let (exit, refusal) = cluster.hrdb(&["serve"]);
        assert!(exit == 2 && refusal.contains(message), "{refusal}");
        assert!(files(&data) == before, "{message}");
        std::fs::write(&path, text).unwrap();
    }

    cluster.tamper(2, "UPDATE hrdb_meta SET format = 99");
    let contents = |cluster: &Cluster| {
        ["hrdb_meta", "hrdb_log", "item"]
            .map(|it| cluster.tamper(2, &format!("SELECT * FROM {it}")))
    };
    let before = contents(&cluster);
    cluster.serve();
    let reason = eventually("it is tried", || cluster.status().replicas.remove(2).error);
    assert!(reason.contains("later format: upgrade hrdb"), "{reason}");
    assert_eq!(contents(&cluster), before);
}

fn files(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| match path.is_dir() {
        true => files(&path),
        false => [(path.clone(), std::fs::read(path).unwrap())].into(),
    };
    paths.flat_map(read).collect()
}

#[test]
#[ignore = "it makes the archives of a new format"]
fn write() {
    for (dialect, name, key) in
        [(Dialect::Postgres, "postgres", "serial"), (Dialect::Mysql, "mysql", "int AUTO_INCREMENT")]
    {
        let archive = Path::new(ARCHIVES).join(format!("{FORMAT}-{name}.tar.gz"));
        assert!(!archive.exists(), "{} is never rewritten", archive.display());
        let (mut cluster, urls) = configure(dialect);
        let home = cluster.directory.path().to_owned();
        let run = |cluster: &Cluster, sql: &str| assert_eq!(cluster.script(sql), "");
        cluster.serve();
        run(&cluster, &format!(
            "CREATE TABLE item (id {key} PRIMARY KEY, name varchar(20) NOT NULL UNIQUE, price decimal(6,2) DEFAULT 1 CHECK (price > 0));
             INSERT INTO item (name, price) VALUES ('first', 1.25), ('naïve ☃', 2.5);"
        ));
        cluster.settled();
        cluster.tamper(0, "UPDATE item SET name = 'damaged' WHERE id = 1");
        cluster.script("BEGIN; SELECT name FROM item WHERE id = 1; COMMIT;");
        assert_eq!((cluster.findings().len(), cluster.hrdb(&["repair", "r0"]).0), (1, 0));
        cluster.settled();

        let dumped = output_of(client_program("pg_dump").args(["--no-owner", &urls[0]]));
        std::fs::write(home.join("postgres.sql"), dumped).unwrap();
        let mut dump = mysql_program("mariadb-dump", &urls[1]);
        let dumped = output_of(dump.args(["--skip-comments", "--single-transaction"]));
        std::fs::write(home.join("mariadb.sql"), dumped).unwrap();
        cluster.tamper(2, &format!("VACUUM INTO '{}'", home.join("early.db").display()));

        run(
            &cluster,
            "ALTER TABLE item ADD COLUMN added timestamp(6) NULL DEFAULT '2020-01-02 03:04:05';",
        );
        run(&cluster,
            "CREATE TABLE note (id int PRIMARY KEY, item int, body text, FOREIGN KEY (item) REFERENCES item (id));
             CREATE INDEX by_item ON note (item);
             CREATE VIEW dear AS SELECT id, name, price FROM item WHERE price > 2;
             BEGIN; UPDATE item SET price = price * 2, added = now() WHERE id = 2; DELETE FROM item WHERE id = 1;
             INSERT INTO item (name, price) VALUES ('third', 7.5); COMMIT;");
        // Enough to be spooled.
        let notes = (0..60)
            .map(|id| format!("INSERT INTO note VALUES ({id}, 2, '{}');\n", "x".repeat(50_000)));
        run(&cluster, &format!("BEGIN;\n{}COMMIT;", String::from_iter(notes)));
        cluster.kill();

        std::fs::rename(home.join("early.db"), home.join(SQLITE_FILE)).unwrap();
        let mut tar = Command::new("tar");
        tar.args(["--exclude=LOG*", "--owner=0", "--group=0", "--numeric-owner", "-czf"])
            .arg(archive);
        tar.args(["data/log", "data/findings", "postgres.sql", "mariadb.sql", SQLITE_FILE]);
        output_of(tar.current_dir(home));
    }
}
