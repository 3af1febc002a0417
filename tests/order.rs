//! Replicas of one vendor that hold their rows in different orders, and plan differently.

use crate::fixture::*;

const TABLES: [&str; 4] = ["t", "heap", "log", "picked"];

/// Each statement succeeds, is voted on by two pairs of replicas, and leaves all three equal.
async fn assert_alike(cluster: &Cluster, statements: &[&str]) {
    let mut client = cluster.session().await;
    for sql in statements {
        for _ in 0..if sql.starts_with("SELECT") { 3 } else { 1 } {
            client.run(sql).await.expect(sql);
        }
        assert!(
            cluster.settled().replicas.iter().all(|replica| replica.disagreements == 0),
            "{sql}"
        );
        if !sql.starts_with("SELECT") {
            eprintln!("{sql}");
            for table in TABLES {
                cluster.on_every_replica(&format!("SELECT * FROM {table}")).await;
            }
        }
    }
    cluster.assert_no_disagreement();
}

const IN_BOTH_DIALECTS: [&str; 17] = [
    "SELECT id, row_number() OVER (ORDER BY g), lag(id) OVER (PARTITION BY g), ntile(3) OVER (), rank() OVER (ORDER BY g) FROM t",
    "SELECT id, sum(id) OVER (w ROWS 1 PRECEDING), sum(id) OVER w, first_value(id) OVER w FROM heap WINDOW w AS (ORDER BY g)",
    "SELECT g, row_number() OVER (ORDER BY count(*)) FROM heap GROUP BY 1 ORDER BY count(*) LIMIT 2",
    "SELECT a.id, b.id, row_number() OVER () FROM t a JOIN heap b USING (g) ORDER BY g LIMIT 7 OFFSET 3",
    "SELECT id FROM (SELECT id, rank() OVER (ORDER BY g) AS r FROM heap LIMIT 9) x UNION ALL SELECT id FROM t LIMIT 4",
    "INSERT INTO log (n) SELECT id FROM heap",
    "INSERT INTO log (n) SELECT a.id + b.id FROM t a, heap b WHERE a.g = b.g AND a.id < 9 ORDER BY a.g",
    "INSERT INTO log (n) SELECT g FROM heap GROUP BY g",
    "INSERT INTO picked (n) SELECT id FROM heap ORDER BY RANDOM LIMIT 5",
    "INSERT INTO picked (n, r) SELECT id, RANDOM AS r FROM t WHERE RANDOM < 0.5 ORDER BY r",
    "UPDATE heap SET r = RANDOM WHERE g < 2",
    "UPDATE t SET r = RANDOM",
    "UPDATE t SET id = id - 1",
    "DELETE FROM heap WHERE RANDOM < 0.1",
    "UPDATE t SET g = g + 1 WHERE g < 2",
    "DELETE FROM t WHERE g = 1",
    "CALL walk()",
];

fn rows() -> String {
    Vec::from_iter((1..=60).map(|id| format!("({id}, {}, NULL)", id % 3))).join(", ")
}

#[tokio::test]
async fn on_three_postgres() {
    let urls = [Postgres; 3].map(database);
    for (url, off) in urls[1..].iter().zip([["hashjoin", "hashagg"], ["nestloop", "mergejoin"]]) {
        psql(
            url,
            &[],
            &off.map(|plan| format!("ALTER ROLE current_user SET enable_{plan} = off;")).concat(),
        );
    }
    let mut cluster = Cluster::configure(&urls, "");
    cluster.serve();
    let made = cluster.psql(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, g int, r float8); CREATE TABLE heap (id int, g int, r float8);
         CREATE TABLE log (id serial, n int, tag uuid DEFAULT gen_random_uuid()); CREATE TABLE picked (n int, r float8 DEFAULT random());
         INSERT INTO t VALUES {0}; INSERT INTO heap VALUES {0};
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO log (n) VALUES (OLD.id); RETURN NULL; END $$;
         CREATE TRIGGER note AFTER UPDATE OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION note();
         CREATE PROCEDURE walk() LANGUAGE plpgsql AS $$ DECLARE row record; first int; BEGIN
             FOR row IN SELECT id FROM heap LOOP INSERT INTO log (n) VALUES (row.id); END LOOP;
             SELECT id INTO first FROM heap WHERE g = 2;
             UPDATE t SET g = first WHERE id > 20;
         END $$;",
        rows()
    ));
    assert_eq!(made, "");
    cluster.settled();
    for (replica, order) in [(1, "id DESC"), (2, "md5(id::text)")] {
        for table in ["t", "heap"] {
            let shuffle = format!(
                "CREATE INDEX shuffle ON {table} ({order}); CLUSTER {table} USING shuffle; DROP INDEX shuffle"
            );
            cluster.directly(replica, &shuffle).await;
        }
    }
    cluster.directly(2, "ANALYZE").await;
    let shared = IN_BOTH_DIALECTS.map(|sql| sql.replace("RANDOM", "random()"));
    let own = [
        "SELECT DISTINCT ON (g) * FROM heap",
        "SELECT DISTINCT ON (g) id FROM t ORDER BY g DESC",
        "SELECT g, string_agg(id::text, ','), array_agg(id ORDER BY g), json_agg(heap) FILTER (WHERE id > 3) FROM heap GROUP BY g",
        "SELECT ARRAY(SELECT id FROM heap), last_value(id) OVER (PARTITION BY g) FROM t",
        "WITH moved AS (DELETE FROM heap WHERE id > 50 RETURNING id) INSERT INTO log (n) SELECT id FROM moved",
        "UPDATE picked p SET n = h.id FROM heap h WHERE h.g = p.n % 3",
        "INSERT INTO t SELECT id, g FROM heap ON CONFLICT (id) DO UPDATE SET r = random()",
    ];
    assert_alike(&cluster, &Vec::from_iter(shared.iter().map(String::as_str).chain(own))).await;
    assert_eq!(
        cluster.psql("SELECT count(*) = count(DISTINCT tag), count(*) = max(id) FROM log"),
        "t|t"
    );
}

#[tokio::test]
async fn on_three_mariadb() {
    let cluster = Cluster::mysql(&[Mariadb; 3]);
    let made = cluster.script(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, g int, r double); CREATE TABLE heap (id int, g int, r double);
         CREATE TABLE log (id int AUTO_INCREMENT PRIMARY KEY, n int, tag char(36) DEFAULT (uuid())); CREATE TABLE picked (n int, r double DEFAULT (rand()));
         INSERT INTO t VALUES {0}; INSERT INTO heap VALUES {0};
         CREATE TRIGGER changed AFTER UPDATE ON t FOR EACH ROW INSERT INTO log (n) VALUES (OLD.id);
         CREATE TRIGGER gone AFTER DELETE ON t FOR EACH ROW INSERT INTO log (n) VALUES (OLD.id);
         CREATE PROCEDURE walk() INSERT INTO log (n) SELECT id FROM heap;",
        rows()
    ));
    assert_eq!(made, "");
    cluster.settled();
    cluster
        .directly(
            1,
            "ALTER TABLE heap ORDER BY id DESC; CREATE INDEX other_plan ON t (g DESC, id DESC, r)",
        )
        .await;
    cluster.directly(2, "CREATE INDEX other_plan ON heap (g, id DESC, r)").await;
    let shared = IN_BOTH_DIALECTS.map(|sql| sql.replace("RANDOM", "rand()"));
    let own = [
        "SELECT g, group_concat(id), group_concat(id ORDER BY g SEPARATOR '+') FROM heap GROUP BY g",
        "UPDATE heap SET g = 7 LIMIT 3",
        "DELETE FROM heap ORDER BY g LIMIT 5",
        "UPDATE picked p JOIN heap h ON h.g = p.n % 3 SET p.r = h.id",
        "REPLACE INTO t SELECT g, id, NULL FROM heap",
    ];
    assert_alike(&cluster, &Vec::from_iter(shared.iter().map(String::as_str).chain(own))).await;
    assert_eq!(cluster.script("SELECT count(*) = count(DISTINCT tag) FROM log"), "1");
}
