//! Keys and random values: the same on every replica, under load and across a crash.

use tokio::task::JoinSet;

use crate::fixture::*;

const SCHEMAS: [(Dialect, Engine, &str); 2] = [
    (Dialect::Postgres, Postgres, "CREATE TABLE t (id serial PRIMARY KEY, n int, r float8 DEFAULT random(), u uuid DEFAULT gen_random_uuid());
        CREATE TABLE twins (n int); INSERT INTO twins VALUES (1), (1), (1);"),
    (Dialect::Mysql, Mariadb, "CREATE TABLE t (id int AUTO_INCREMENT PRIMARY KEY, n int, r double DEFAULT (rand()), u char(36) DEFAULT (uuid()));
        CREATE TABLE twins (n int); INSERT INTO twins VALUES (1), (1), (1);"),
];

/// Some inserts are dealt their keys while others have the counter on loan.
#[tokio::test]
async fn no_key_is_given_twice() {
    for (dialect, engine, schema) in SCHEMAS {
        let mut cluster = Cluster::start_in(dialect, &[engine; 3], "");
        cluster.script(schema);
        for _ in 0..2 {
            let mut clients = JoinSet::new();
            for number in 0..6 {
                let mut client = cluster.session().await;
                clients.spawn(async move {
                    let rows = if number % 3 == 0 {
                        "SELECT n FROM twins"
                    } else {
                        "VALUES (1), (1), (1)"
                    };
                    for _ in 0..10 {
                        client.run(&format!("INSERT INTO t (n) {rows}")).await.unwrap();
                    }
                });
            }
            clients.join_all().await;
            cluster.kill();
            cluster.serve();
        }
        assert_eq!(
            cluster.script("SELECT count(*), max(id), count(DISTINCT r), count(DISTINCT u) FROM t"),
            "360|360|360|360"
        );
        cluster.on_every_replica("SELECT * FROM t").await;
        assert!(cluster.settled().replicas.iter().all(|replica| replica.disagreements == 0));
    }
}

#[tokio::test]
async fn rows_that_are_alike_draw_values_of_their_own() {
    for ((dialect, engine, schema), values) in
        SCHEMAS.into_iter().zip(["random(), gen_random_uuid()", "rand(), uuid()"])
    {
        let cluster = Cluster::start_in(dialect, &[engine; 3], "");
        let insert = format!(
            "INSERT INTO t (r, u) SELECT {values} FROM twins; INSERT INTO t (r, u) VALUES ({values}), ({values});"
        );
        let check = "SELECT count(DISTINCT r), count(DISTINCT u), count(CASE WHEN r >= 0 AND r < 1 THEN 1 END) FROM t";
        assert_eq!(cluster.script(&format!("{schema}{insert}{insert}{check}")), "10|10|10");
        cluster.on_every_replica("SELECT * FROM t").await;
        cluster.assert_no_disagreement();
    }
}

#[tokio::test]
async fn a_replica_that_lies_about_its_sequence_is_outvoted() {
    let cluster = Cluster::start(&[Postgres; 3]);
    cluster.psql(SCHEMAS[0].2);
    cluster.settled();
    cluster.directly(0, "ALTER SEQUENCE t_id_seq INCREMENT 1000").await;
    assert_eq!(
        cluster.psql("INSERT INTO t (n) SELECT n FROM twins; SELECT nextval('t_id_seq')"),
        "4"
    );
    assert_eq!(cluster.status().primary, "r1");
}

#[tokio::test]
async fn users_types_have_other_oids_on_each_replica_and_are_not_compared_by_them() {
    let cluster = Cluster::start(&[Postgres; 3]);
    cluster.psql("CREATE TYPE mood AS ENUM ('low', 'high'); CREATE TABLE t (m mood, ms mood[]); INSERT INTO t VALUES ('low', '{low,high}')");
    let client = cluster.connect().await;
    for _ in 0..3 {
        let row = client.query_one("SELECT m, ms, t, ROW(m, 1) FROM t", &[]).await.unwrap();
        assert_eq!(
            Vec::from_iter(row.columns().iter().map(|column| column.type_().name())),
            ["mood", "_mood", "t", "record"]
        );
    }
    cluster.assert_no_disagreement();
}

#[test]
fn a_time_that_is_written_is_the_transactions() {
    for engines in [[Postgres; 3], [Postgres, Mariadb, Sqlite]] {
        let cluster = Cluster::start(&engines);
        cluster.psql("CREATE TABLE t (id int PRIMARY KEY, a timestamptz, b timestamp, c timestamptz DEFAULT now())");
        let script = "BEGIN;
            INSERT INTO t (id, a, b) VALUES (1, now(), CURRENT_TIMESTAMP), (2, pg_catalog.now(), NULL) RETURNING a = now();
            UPDATE t SET b = transaction_timestamp() WHERE id = 2 AND a = now();
            INSERT INTO t VALUES (3, CURRENT_TIMESTAMP(6), now(), now()) ON CONFLICT (id) DO UPDATE SET a = now();
            SELECT count(*) FROM t WHERE a = now() AND b = localtimestamp AND c = a; COMMIT";
        assert_eq!(cluster.script(script), "t\nt\n3");
        cluster.assert_no_disagreement();
    }
}
