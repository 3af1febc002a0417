//! Scripts that must give the same through the shepherd as on a plain server: rows, column names,
//! command tags and error codes.

use crate::fixture::*;

const SCHEMA_AND_WRITES: &str = include_str!("sql/writes.sql");
const QUERIES: &str = include_str!("sql/queries.sql");
const NATIVE: &str = include_str!("sql/native.sql");

/// Each statement, and what it gave.
pub fn transcript(url: &str, script: &str) -> Vec<String> {
    let output = psql(url, &["--echo-queries"], &script.replace(";\n", ";\n\\echo ~~~\n"));
    output.split("~~~").map(|part| part.trim().to_owned()).collect()
}

#[track_caller]
pub fn assert_same(expected: &[String], found: &[String], engines: &[Engine]) {
    let differences = expected.iter().zip(found).filter(|(expected, found)| expected != found);
    let differences = Vec::from_iter(
        differences
            .map(|(expected, found)| format!("PostgreSQL:\n{expected}\nThe shepherd:\n{found}\n")),
    );
    assert!(
        differences.is_empty(),
        "{} differences on {engines:?}:\n\n{}",
        differences.len(),
        differences[..differences.len().min(12)].join("\n")
    );
    assert_eq!(expected.len(), found.len());
}

fn compare(script: &str, sets: &[&[Engine]]) {
    let expected = transcript(&database(Postgres), script);
    for engines in sets {
        let cluster = Cluster::start(engines);
        assert_same(&expected, &transcript(&cluster.url, script), engines);
        cluster.assert_no_disagreement();
    }
}

const EVERY_SET: [&[Engine]; 5] =
    [&[Postgres; 3], &[Sqlite], &EACH_PRIMARY[0], &EACH_PRIMARY[1], &EACH_PRIMARY[2]];

#[test]
fn schema_changes_and_writes() {
    compare(SCHEMA_AND_WRITES, &EVERY_SET);
}

#[test]
fn queries() {
    compare(QUERIES, &EVERY_SET);
}

#[test]
fn sequences_settings_and_cursors() {
    compare(include_str!("sql/sessions.sql"), &[&[Postgres; 3], &EACH_PRIMARY[1]]);
}

#[test]
fn sequences_and_settings_that_only_postgres_can_follow() {
    compare(include_str!("sql/native_sessions.sql"), &[&[Postgres; 3]]);
}

#[test]
fn what_only_postgres_can_run() {
    compare(NATIVE, &[&[Postgres; 3]]);
}

#[tokio::test]
async fn results_are_described_and_encoded_as_postgres_does() {
    let (plain, cluster) = (connect(&database(Postgres)).await, Cluster::start(&EACH_PRIMARY[1]));
    let shepherd = cluster.connect().await;
    for statement in QUERIES
        .split(";\n")
        .filter(|statement| !statement.trim().is_empty() && !statement.contains("SET TIME"))
    {
        let mut seen = Vec::new();
        for client in [&plain, &shepherd] {
            let rows = client.query(statement, &[]).await.map_err(|error| error.code().cloned());
            let cells = |row: &tokio_postgres::Row| {
                Vec::from_iter((0..row.len()).map(|index| row.get::<_, Option<Binary>>(index)))
            };
            seen.push(rows.map(|rows| Vec::from_iter(rows.iter().map(cells))));
        }
        assert_eq!(seen[0], seen[1], "{statement}");
    }
    cluster.assert_no_disagreement();
}

/// A value of any type, as it came over the wire.
#[derive(Debug, PartialEq)]
struct Binary(u32, Vec<u8>);

impl tokio_postgres::types::FromSql<'_> for Binary {
    fn from_sql(
        ty: &tokio_postgres::types::Type,
        raw: &[u8],
    ) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Self(ty.oid(), raw.into()))
    }

    fn accepts(_: &tokio_postgres::types::Type) -> bool {
        true
    }
}

#[tokio::test]
async fn every_replica_is_given_the_same_clock() {
    for engines in [MIXED, [Postgres; 3]] {
        let cluster = Cluster::start(&engines);
        let output = cluster.psql(
            "CREATE TABLE t (id int, a timestamp DEFAULT now(), b timestamp(3) DEFAULT CURRENT_TIMESTAMP, d date DEFAULT current_date);
             INSERT INTO t (id) VALUES (1), (2);
             SET TIME ZONE 'Asia/Tokyo';
             BEGIN;
             INSERT INTO t VALUES (3, localtimestamp, clock_timestamp(), DEFAULT);
             COPY t (id) FROM STDIN;\n4\n\\.
             SELECT count(*) FROM t WHERE a = now()::timestamp;
             COMMIT;
             ALTER TABLE t ADD e timestamp DEFAULT statement_timestamp();
             UPDATE t SET b = now() - interval '1 day' WHERE id = 1;",
        );
        assert_eq!(output, "2");
        assert_eq!(cluster.on_every_replica("SELECT * FROM t").await.len(), 4);
        cluster.assert_no_disagreement();
    }
}

#[tokio::test]
async fn ties_are_broken_alike_whatever_the_physical_order() {
    let cluster = Cluster::start(&[Postgres; 3]);
    cluster.psql(
        "CREATE TABLE t (id int, g int, f float8); CREATE TABLE picked (id int);
        INSERT INTO t SELECT n, n % 2, 10 ^ (n % 19) / 3 FROM generate_series(1, 50) n;",
    );
    cluster.settled();
    cluster.directly(1, "UPDATE t SET id = id WHERE id < 20").await;
    cluster.directly(2, "UPDATE t SET id = id WHERE id % 3 <> 0").await;
    let output = cluster.psql("SELECT id FROM t ORDER BY g LIMIT 2; SELECT id FROM t LIMIT 1 OFFSET 4;
        INSERT INTO picked SELECT id FROM t ORDER BY g DESC LIMIT 2; SELECT sum(f)::text > '' FROM t; SELECT avg(f) FROM t \\g /dev/null");
    assert_eq!(output, "2\n4\n5\nt");
    assert_eq!(cluster.on_every_replica("SELECT id FROM picked").await, [["1"], ["3"]]);
    cluster.assert_no_disagreement();
}

#[test]
fn catalog_queries_are_answered_unvoted_and_hide_the_bookkeeping() {
    let cluster = Cluster::start(&EACH_PRIMARY[1]);
    let output = cluster.psql("CREATE TABLE t (id int PRIMARY KEY, s varchar(5) DEFAULT 'x');\n\\d t\n\\dn\n\\dt *.log\n\\df hrdb.*
        BEGIN; CREATE TABLE u (n int); SELECT table_name FROM information_schema.tables WHERE table_schema !~ '^(pg|inf)' ORDER BY 1; ROLLBACK;");
    assert_eq!(
        output,
        "id|integer||not null|\ns|character varying(5)|||'x'::character varying\npublic|pg_database_owner\nt\nu"
    );
    assert!(cluster.status().unverified > 0);
    cluster.assert_no_disagreement();
}
