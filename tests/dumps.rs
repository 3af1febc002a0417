//! The vendors' dump tools: a plain server's dump restores through the shepherd, and a dump taken
//! through the shepherd restores on a plain server. An import carries the same. The schemas
//! are in `programs/shop/`.

use std::io::{Seek, Write};
use std::process::Command;

use crate::applications::plain_database;
use crate::fixture::*;

const CONTENTS: [&str; 4] = [
    "SELECT * FROM customer ORDER BY id",
    "SELECT * FROM purchase ORDER BY id",
    "SELECT * FROM audit ORDER BY id",
    "SELECT * FROM spending ORDER BY name",
];

/// One vendor's schema and tools.
struct Shop {
    dialect: Dialect,
    engine: Engine,
    schema: &'static str,
    writes: &'static str,
    dump: fn(url: &str) -> Vec<u8>,
    /// A client that stops at the first error.
    loader: fn(url: &str) -> Command,
    script: fn(url: &str, script: &str) -> String,
}

const POSTGRES: Shop = Shop {
    dialect: Dialect::Postgres,
    engine: Postgres,
    schema: include_str!("programs/shop/postgres-schema.sql"),
    writes: include_str!("programs/shop/postgres-writes.sql"),
    // Each database has its own account, which cannot give objects to another.
    dump: |url| output_of(client_program("pg_dump").args(["--no-owner", url])),
    loader: |url| {
        let mut psql = client_program("psql");
        psql.args([url, "-Xq", "-v", "ON_ERROR_STOP=1"]);
        psql
    },
    script: |url, script| psql(url, &["-t"], script),
};

const MARIADB: Shop = Shop {
    dialect: Dialect::Mysql,
    engine: Mariadb,
    schema: include_str!("programs/shop/mysql-schema.sql"),
    writes: include_str!("programs/shop/mysql-writes.sql"),
    dump: |url| without_definers(&output_of(mysql_program("mariadb-dump", url).arg("--routines"))),
    loader: |url| mysql_program("mariadb", url),
    script: |url, script| mariadb(url, &["-N", "--binary-as-hex"], script),
};

/// The program must succeed, and warn of nothing.
fn output_of(program: &mut Command) -> Vec<u8> {
    let output = program.output().unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && complaints.is_empty(), "{program:?}:\n{complaints}");
    output.stdout
}

/// What `--no-owner` does for `pg_dump`. A dump holds binary values as they are, so it is not text.
fn without_definers(mut dump: &[u8]) -> Vec<u8> {
    let mut kept = Vec::new();
    while let Some(start) = dump.windows(9).position(|window| window == b"DEFINER=`") {
        kept.extend(&dump[..start]);
        // The clause is DEFINER=`user`@`host`.
        dump = dump[start..].splitn(5, |byte| *byte == b'`').last().unwrap();
    }
    [&kept, dump].concat()
}

impl Shop {
    fn load(&self, url: &str, sql: &[u8]) {
        let mut input = tempfile::tempfile().unwrap();
        input.write_all(sql).unwrap();
        input.rewind().unwrap();
        output_of((self.loader)(url).stdin(input));
    }

    fn on_a_plain_server(&self, sql: &[u8]) -> String {
        let url = plain_database(self.dialect);
        self.load(&url, sql);
        url
    }

    fn contents(&self, url: &str) -> String {
        let contents = (self.script)(url, &CONTENTS.join(";\n"));
        assert!(contents.contains("Ada 🐑|1|13.80") && !contents.contains("ERROR"), "{contents}");
        contents
    }

    fn write(&self, url: &str) -> String {
        let told = (self.script)(url, self.writes);
        for expected in ["next customer|4", "next purchase|104|1040", "Newcomer|2|44.70"] {
            assert!(told.contains(expected), "{expected} is not in:\n{told}");
        }
        assert_eq!(told.matches("ERROR").count(), 3, "{told}");
        told
    }

    async fn restore_through_the_shepherd(&self) {
        let original = self.on_a_plain_server(self.schema.as_bytes());
        let cluster = Cluster::start_in(self.dialect, &[self.engine; 3], "");
        self.load(&cluster.url, &(self.dump)(&original));
        assert_eq!(self.contents(&cluster.url), self.contents(&original));
        assert_eq!(self.write(&cluster.url), self.write(&original));
        assert_replicas_agree(&cluster).await;
    }

    async fn dump_through_the_shepherd(&self) {
        let cluster = Cluster::start_in(self.dialect, &[self.engine; 3], "");
        self.load(&cluster.url, self.schema.as_bytes());
        let dump = (self.dump)(&cluster.url);
        let text = String::from_utf8_lossy(&dump);
        assert!(!text.contains("hrdb_"), "the bookkeeping shows:\n{text}");
        let copy = self.on_a_plain_server(&dump);
        assert_eq!(self.contents(&copy), self.contents(&cluster.url));
        let expected = self.write(&self.on_a_plain_server(self.schema.as_bytes()));
        assert_eq!(self.write(&copy), expected);
        assert_eq!(self.write(&cluster.url), expected);
        assert_replicas_agree(&cluster).await;
    }
}

impl Shop {
    /// The triggers must not fire again when rows are mended, and must still fire afterwards.
    async fn import_and_repair(&self) {
        let original = self.on_a_plain_server(self.schema.as_bytes());
        let source = self.on_a_plain_server(self.schema.as_bytes());
        let contents = self.contents(&source);
        let urls = [database(self.engine), source, database(self.engine)];
        let mut cluster = Cluster::configure_in(self.dialect, &urls, "");
        let (exit, output) = cluster.hrdb(&["import", "--from", "r1"]);
        assert_eq!(exit, 0, "{output}");
        cluster.serve();
        cluster.tamper(0, "DELETE FROM purchase WHERE id = 100");
        cluster.tamper(0, "UPDATE customer SET name = 'Eve' WHERE id = 1");
        let (exit, output) = cluster.hrdb(&["repair", "r0"]);
        assert!(exit == 0 && output.contains("mended in place"), "{output}");
        cluster.rebuild(2);
        assert_eq!(self.contents(&cluster.url), contents);
        assert_eq!(self.write(&cluster.url), self.write(&original));
        assert_replicas_agree(&cluster).await;
    }
}

#[tokio::test]
async fn a_postgres_with_routines_is_imported_and_repaired() {
    POSTGRES.import_and_repair().await;
}

#[tokio::test]
async fn a_mariadb_with_routines_is_imported_and_repaired() {
    MARIADB.import_and_repair().await;
}

async fn assert_replicas_agree(cluster: &Cluster) {
    cluster.assert_no_disagreement();
    for sql in CONTENTS {
        assert!(!cluster.on_every_replica(sql).await.is_empty(), "no rows from {sql}");
    }
}

#[tokio::test]
async fn a_plain_postgres_dump_restores_and_takes_writes() {
    POSTGRES.restore_through_the_shepherd().await;
}

#[tokio::test]
async fn a_plain_mariadb_dump_restores_and_takes_writes() {
    MARIADB.restore_through_the_shepherd().await;
}

#[tokio::test]
async fn pg_dump_gives_what_a_plain_server_restores() {
    POSTGRES.dump_through_the_shepherd().await;
}

#[tokio::test]
async fn mariadb_dump_gives_what_a_plain_server_restores() {
    MARIADB.dump_through_the_shepherd().await;
}
