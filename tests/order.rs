//! Replicas of one vendor that hold their rows in different orders, and plan differently.

use crate::fixture::*;

const TABLES: [&str; 6] = ["t", "heap", "alike", "log", "picked", "said"];

/// Each statement succeeds, is voted on by two pairs of replicas, and leaves all three equal.
pub async fn assert_alike(cluster: &Cluster, statements: &[&str]) {
    let (mut client, mut failed) = (cluster.session().await, Vec::new());
    for sql in statements {
        for _ in 0..if sql.starts_with("SELECT") { 3 } else { 1 } {
            failed.extend(client.run(sql).await.err().map(|code| format!("{code}: {sql}")));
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
    assert!(failed.is_empty(), "{failed:#?}");
    cluster.assert_no_disagreement();
}

pub async fn assert_refused(cluster: &Cluster, statements: &[&str]) {
    let (mut client, before) = (cluster.session().await, cluster.settled().barrier);
    let refusal = if cluster.url.starts_with("mysql") { "42000" } else { "0A000" };
    for sql in statements {
        assert_eq!(client.run(sql).await, Err(refusal.into()), "{sql}");
        assert!(refusal == "0A000" || cluster.script(sql) == "ERROR 1235", "{sql}");
    }
    assert_eq!(cluster.settled().barrier, before);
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

/// Values of `v` are equal in three ways each, and no two orders add up `f` alike.
fn alike_rows(spellings: [&str; 6]) -> String {
    let row = |id: usize| {
        format!(
            "({id}, {}, {}, {}e{})",
            id % 2,
            spellings[id % 6],
            (id * 7919 % 1000) as f64 / 7.0,
            id % 9
        )
    };
    Vec::from_iter((1..=60).map(row)).join(", ")
}

pub async fn three_postgres() -> Cluster {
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
         CREATE TABLE alike (id int, g int, v numeric, f float8); INSERT INTO alike VALUES {1}; CREATE TABLE said (s text);
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO log (n) VALUES (OLD.id); RETURN NULL; END $$;
         CREATE TRIGGER note AFTER UPDATE OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION note();
         CREATE PROCEDURE walk() LANGUAGE plpgsql AS $$ DECLARE row record; first int; BEGIN
             FOR row IN SELECT id FROM heap LOOP INSERT INTO log (n) VALUES (row.id); END LOOP;
             SELECT id INTO first FROM heap WHERE g = 2;
             UPDATE t SET g = first WHERE id > 20;
         END $$;",
        rows(),
        alike_rows(["1", "2.0", "1.0", "2.00", "1.00", "2"])
    ));
    assert_eq!(made, "");
    cluster.settled();
    for (replica, order) in [(1, "id DESC"), (2, "md5(id::text)")] {
        for table in ["t", "heap", "alike"] {
            let shuffle = format!(
                "CREATE INDEX shuffle ON {table} ({order}); CLUSTER {table} USING shuffle; DROP INDEX shuffle"
            );
            cluster.directly(replica, &shuffle).await;
        }
    }
    cluster.directly(2, "ANALYZE").await;
    cluster
}

#[tokio::test]
async fn on_three_postgres() {
    let cluster = three_postgres().await;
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
async fn postgres_draws_in_one_order_wherever_the_call_stands() {
    let cluster = three_postgres().await;
    let statements = [
        "CREATE SEQUENCE s; CREATE DOMAIN ticket AS bigint DEFAULT nextval('s')",
        "CREATE FUNCTION fresh() RETURNS uuid RETURN gen_random_uuid()",
        "CREATE FUNCTION noted(a int) RETURNS int LANGUAGE sql AS 'INSERT INTO log (n) VALUES (a) RETURNING id'",
        "INSERT INTO picked SELECT * FROM (SELECT nextval('s'), id FROM heap) q",
        "INSERT INTO picked SELECT nextval('s'), id FROM heap UNION ALL SELECT nextval('s'), id FROM t",
        "INSERT INTO picked SELECT id, nextval('s') FROM heap UNION SELECT a.id, nextval('s') FROM t a JOIN heap USING (g) LIMIT 30",
        "WITH q AS (SELECT nextval('s') AS n, id FROM heap) INSERT INTO picked SELECT * FROM q WHERE id IN (SELECT id FROM t)",
        "INSERT INTO said SELECT concat(id, u) FROM (SELECT id, fresh() AS u FROM heap) q",
        "INSERT INTO picked SELECT nextval('s') AS n, id FROM heap ORDER BY n DESC",
        "INSERT INTO picked SELECT DISTINCT nextval('s'), id FROM heap",
        "INSERT INTO picked SELECT id, (SELECT nextval('s') + h.g) FROM heap h",
        "INSERT INTO picked SELECT id, n FROM heap h, noted(h.id) n",
        "INSERT INTO picked SELECT id FROM heap WHERE noted(id) % 2 = 0",
        "INSERT INTO said SELECT count(noted(id)) FROM heap",
        "INSERT INTO log (n) SELECT id AS view FROM heap",
        "CREATE TABLE ids AS SELECT id FROM heap WHERE id < 0; INSERT INTO log (id) TABLE ids",
        "CREATE MATERIALIZED VIEW m AS SELECT nextval('s') AS n, id FROM heap; INSERT INTO picked SELECT * FROM m",
        "REFRESH MATERIALIZED VIEW m; INSERT INTO picked SELECT * FROM m",
        "CREATE VIEW lots AS SELECT id, random() AS r FROM heap; INSERT INTO picked SELECT * FROM lots",
        "SELECT * FROM lots UNION ALL SELECT * FROM lots",
        "INSERT INTO picked SELECT h.id, x.r FROM heap h, LATERAL (SELECT random() AS r FROM t WHERE t.g = h.g ORDER BY random() LIMIT 1) x",
        "UPDATE heap SET r = (SELECT random() FROM t WHERE t.id = heap.g + 1)",
        "DO $$ DECLARE x int; BEGIN x := id FROM heap LIMIT 1; INSERT INTO picked VALUES (x); x = id FROM t LIMIT 1; INSERT INTO picked VALUES (x); END $$",
        "CREATE FUNCTION one() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN id FROM heap LIMIT 1; END'; INSERT INTO picked VALUES (one())",
        "CREATE PROCEDURE twice() BEGIN ATOMIC INSERT INTO log (n) SELECT id FROM heap; INSERT INTO log (n) SELECT CASE WHEN g = 1 THEN id END FROM t; END; CALL twice()",
        "INSERT INTO log (n) SELECT e FROM heap h, unnest(ARRAY[h.id, 0 - h.id]) e",
        "INSERT INTO log (n) SELECT n FROM generate_series(1, 50) n WHERE n IN (SELECT id FROM heap)",
        "WITH RECURSIVE r AS (SELECT id FROM heap WHERE id < 3 UNION ALL SELECT h.id FROM r JOIN heap h ON h.id / 3 = r.id) INSERT INTO log (n) SELECT id FROM r LIMIT 20",
        "SELECT g, string_agg(id::text, ',') FROM (SELECT * FROM heap ORDER BY id DESC) x GROUP BY g",
        "ALTER TABLE alike ADD ticket ticket",
        "ALTER TABLE alike ADD u uuid NOT NULL DEFAULT gen_random_uuid() UNIQUE",
        "ALTER TABLE t ADD n bigserial",
    ];
    assert_alike(&cluster, &statements).await;
    let refused = [
        "UPDATE log SET id = DEFAULT FROM heap WHERE heap.id = log.n",
        "SELECT g, count(noted(id)) FROM heap GROUP BY g",
        "SELECT 1 FROM t JOIN heap USING (g) WHERE noted(t.id) > 0",
        "SELECT * FROM lots a JOIN lots b USING (id)",
        "DELETE FROM heap WHERE noted(id) > 0",
        "DO $$ BEGIN IF id > 5 FROM heap LIMIT 1 THEN DELETE FROM t; END IF; END $$",
        "SELECT id FROM heap ORDER BY g OFFSET 1 FETCH FIRST 1 ROW WITH TIES",
    ];
    assert_refused(&cluster, &refused).await;
}

const PICKS: [&str; 9] = [
    "SELECT DISTINCT v AS x FROM alike",
    "SELECT DISTINCT a.v AS x, h.g FROM alike a JOIN heap h USING (id)",
    "SELECT v AS x, count(*) AS n FROM alike GROUP BY 1",
    "SELECT a.v x, count(*) AS n FROM alike a JOIN heap h USING (id) GROUP BY a.v",
    "SELECT max(v) AS x FROM alike",
    "SELECT min(v) AS x FROM alike WHERE id > 3 GROUP BY g",
    "SELECT v AS x FROM alike UNION SELECT v FROM alike WHERE id > 9",
    "SELECT v AS x FROM alike ORDER BY v LIMIT 7",
    "SELECT v AS x FROM alike UNION ALL SELECT v FROM alike ORDER BY 1 LIMIT 7",
];
const SUMS: [&str; 6] = [
    "SELECT sum(f), avg(f), stddev(f) FROM alike",
    "SELECT a.g, sum(f), avg(f) FROM alike a JOIN heap USING (id) GROUP BY a.g",
    "SELECT id, sum(f) OVER (), avg(f) OVER (ORDER BY g) FROM alike",
    "SELECT id, sum(f) OVER (PARTITION BY a.g), sum(f) OVER (ORDER BY heap.g) FROM alike a JOIN heap USING (id)",
    "INSERT INTO picked SELECT g, sum(f) FROM alike GROUP BY g",
    "INSERT INTO picked SELECT id, sum(f) OVER () FROM alike",
];

/// Each pick is read, stored straight from its query, and stored through a view.
async fn assert_picks_alike(cluster: &Cluster, own: &[&str]) {
    let stored = PICKS.iter().enumerate().flat_map(|(index, pick)| {
        [
            pick.to_string(),
            format!("INSERT INTO said SELECT x FROM ({pick}) q"),
            format!("CREATE VIEW pick{index} AS {pick}"),
            format!("INSERT INTO said SELECT x FROM pick{index}"),
        ]
    });
    let stored = Vec::from_iter(stored);
    let plain = [
        "INSERT INTO said SELECT DISTINCT v FROM alike",
        "UPDATE said SET s = (SELECT max(v) FROM alike)",
    ];
    assert_alike(
        cluster,
        &[&plain[..], &Vec::from_iter(stored.iter().map(String::as_str)), &SUMS, own].concat(),
    )
    .await;
}

#[tokio::test]
async fn postgres_picks_the_same_among_equal_values() {
    let cluster = three_postgres().await;
    let own = [
        "INSERT INTO said SELECT array_agg(DISTINCT v) FROM alike",
        "INSERT INTO said SELECT v * count(*) FROM alike GROUP BY v",
        "INSERT INTO said SELECT max(v) OVER (PARTITION BY g) FROM alike",
        "SELECT v FROM alike ORDER BY v",
        "SELECT sum(DISTINCT v) FROM alike",
        "SELECT id, (SELECT max(v) FROM alike a WHERE a.g = t.g) FROM t",
        "CREATE FUNCTION parity(n int) RETURNS text LANGUAGE sql AS 'SELECT (n % 2)::text'",
        "SELECT parity(id), count(*) FROM heap GROUP BY 1",
        "CREATE SCHEMA s; CREATE TABLE s.keyed (id int PRIMARY KEY, v numeric); INSERT INTO s.keyed SELECT id, v FROM alike",
        "SELECT k.v, count(*) FROM s.keyed k JOIN heap h ON h.g = k.id GROUP BY k.id",
        "ALTER TABLE s.keyed DROP CONSTRAINT keyed_pkey",
    ];
    assert_picks_alike(&cluster, &own).await;
    let refused = [
        "INSERT INTO said SELECT v FROM alike EXCEPT SELECT 2",
        "SELECT v FROM alike EXCEPT SELECT 2",
        "SELECT v, count(*) FROM alike GROUP BY ROLLUP (v)",
        "SELECT g, sum(DISTINCT v) FROM alike GROUP BY g",
        "SELECT * FROM s.keyed GROUP BY id, v",
    ];
    assert_refused(&cluster, &refused).await;
}

#[tokio::test]
async fn mariadb_picks_the_same_among_equal_values() {
    let cluster = three_mariadb().await;
    let own = [
        "INSERT INTO picked (n) SELECT id FROM alike GROUP BY g",
        "INSERT INTO said SELECT group_concat(DISTINCT v) FROM alike",
        "INSERT INTO picked SELECT t.g, count(*) FROM t JOIN heap USING (g) GROUP BY t.id",
        "SELECT * FROM alike GROUP BY g",
        "INSERT INTO said SELECT concat(v, id, sum(f), count(DISTINCT id)) FROM alike GROUP BY g",
        "SELECT v, id, sum(f), group_concat(id) FROM alike GROUP BY g WITH ROLLUP",
        "SELECT DISTINCT v FROM alike ORDER BY id LIMIT 1",
        "CREATE VIEW any_one AS SELECT a.id FROM alike a JOIN heap h USING (id) GROUP BY a.g",
        "SELECT id, count(*) FROM heap",
        "SELECT id, count(*) FROM t WHERE g > 0 GROUP BY g",
        "SELECT hex(max(v)), variance(id * 1234567) FROM alike",
        "SELECT o.g, count(*) FROM t JOIN t o ON o.id = t.g JOIN heap h ON h.g = t.g GROUP BY t.id",
        "SELECT o.g, count(*) FROM heap h LEFT JOIN t o ON o.id = h.g GROUP BY h.g",
        "SELECT t.g, count(*) FROM t, heap h WHERE t.id = 4 AND h.g = t.g",
        "CREATE VIEW greatest_text AS SELECT max(v) AS x FROM alike JOIN heap USING (id)",
        "SELECT x FROM greatest_text",
        "SELECT v FROM alike JOIN heap USING (id) UNION SELECT x FROM greatest_text",
        "CREATE PROCEDURE show_text() SELECT max(v) FROM alike JOIN heap USING (id)",
        "CALL show_text()",
        "CREATE PROCEDURE show_any() SELECT a.id FROM alike a JOIN heap h USING (id) GROUP BY a.g",
    ];
    assert_picks_alike(&cluster, &own).await;
    let refused = [
        "INSERT INTO said SELECT max(v) FROM alike JOIN heap USING (id)",
        "INSERT INTO said SELECT a.id FROM alike a JOIN heap h USING (id) GROUP BY a.g",
        "INSERT INTO said SELECT id FROM any_one",
        "INSERT INTO said SELECT x FROM greatest_text",
        "SELECT id FROM any_one",
        "CALL show_any()",
        "SELECT a.id, count(*) FROM alike a JOIN heap h USING (id)",
        "SELECT o.g FROM heap h LEFT JOIN t o ON o.id = h.g AND h.id > 9 GROUP BY h.g",
        "SELECT t.g, count(*) FROM t, heap h WHERE t.id = 4 AND h.g = 1 OR h.g = 2",
        "SELECT hex(max(v)) FROM alike JOIN heap USING (id)",
        "SELECT stddev(f) FROM alike JOIN heap USING (id)",
        "SELECT variance(id * 1234567) FROM alike JOIN heap USING (id)",
    ];
    assert_refused(&cluster, &refused).await;
}

#[tokio::test]
async fn mariadb_draws_in_one_order_wherever_the_call_stands() {
    let cluster = three_mariadb().await;
    let statements = [
        "CREATE SEQUENCE s",
        "CREATE FUNCTION fresh() RETURNS char(36) RETURN uuid()",
        "CREATE FUNCTION noted(a int) RETURNS int BEGIN INSERT INTO log (n) VALUES (a); RETURN LAST_INSERT_ID(); END",
        "INSERT INTO picked SELECT * FROM (SELECT nextval(s), id FROM heap) q",
        "INSERT INTO picked SELECT nextval(s), id FROM heap UNION ALL SELECT nextval(s), id FROM t",
        "INSERT INTO said SELECT concat(id, u) FROM (SELECT id, fresh() AS u FROM heap) q",
        "INSERT INTO said SELECT sum(noted(id)) FROM heap",
        "INSERT INTO picked SELECT g, sum(noted(id)) FROM heap WHERE id > 4 GROUP BY g",
        "INSERT INTO picked SELECT id, noted(id) FROM (SELECT h.id FROM heap h JOIN t USING (id)) q",
        "INSERT INTO picked SELECT id, (SELECT rand()) FROM heap",
        "INSERT INTO log (n) SELECT id AS view FROM heap",
        "INSERT INTO log (n) SELECT id FROM (SELECT id FROM heap ORDER BY g) q",
        "INSERT INTO log (n) SELECT id + 100 * rand() FROM (SELECT id FROM heap LIMIT 50) q",
        "CREATE VIEW lots AS SELECT id, rand() AS r FROM heap",
        "INSERT INTO picked SELECT * FROM lots",
        "CREATE VIEW v AS SELECT h.*, h.id + 1 AS next FROM heap h",
        "SELECT * FROM v ORDER BY g LIMIT 2",
        "SELECT id, row_number() OVER (ORDER BY g) FROM v",
        "SELECT DISTINCT v.* FROM v LIMIT 3",
        "SELECT g, count(*) FROM heap GROUP BY g WITH ROLLUP LIMIT 2",
        "UPDATE picked p JOIN (SELECT * FROM heap) h ON h.g = p.n % 3 SET p.r = h.id",
        "UPDATE picked JOIN (SELECT g, id, count(*) FROM t GROUP BY id) h ON h.g = n % 3 SET r = h.id",
        "CREATE PROCEDURE lucky() INSERT INTO picked SELECT id, rand() FROM v",
        "CALL lucky()",
    ];
    assert_alike(&cluster, &statements).await;
    let refused = [
        "SELECT noted(t.id) FROM t JOIN heap USING (g)",
        "SELECT rand(), row_number() OVER () FROM heap",
        "UPDATE picked p JOIN heap h ON h.id = p.n SET p.r = DEFAULT",
        "CREATE PROCEDURE p() INSERT INTO v (id) VALUES (1)",
    ];
    assert_refused(&cluster, &refused).await;
    assert_eq!(cluster.script("CREATE PROCEDURE p() INSERT INTO later (n) VALUES (1); CREATE VIEW later AS SELECT * FROM log"), "ERROR 1235");
}

pub async fn three_mariadb() -> Cluster {
    let cluster = Cluster::mysql(&[Mariadb; 3]);
    let made = cluster.script(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, g int, r double); CREATE TABLE heap (id int, g int, r double);
         CREATE TABLE log (id int AUTO_INCREMENT PRIMARY KEY, n int, tag char(36) DEFAULT (uuid())); CREATE TABLE picked (n int, r double DEFAULT (rand()));
         INSERT INTO t VALUES {0}; INSERT INTO heap VALUES {0};
         CREATE TABLE alike (id int, g int, v varchar(5), f double); INSERT INTO alike VALUES {1}; CREATE TABLE said (s text);
         CREATE TRIGGER changed AFTER UPDATE ON t FOR EACH ROW INSERT INTO log (n) VALUES (OLD.id);
         CREATE TRIGGER gone AFTER DELETE ON t FOR EACH ROW INSERT INTO log (n) VALUES (OLD.id);
         CREATE INDEX other_plan ON t (g DESC, id DESC, r); CREATE INDEX other_plan ON heap (g, id DESC, r);
         CREATE PROCEDURE walk() INSERT INTO log (n) SELECT id FROM heap;",
        rows(),
        alike_rows(["'a'", "'B'", "'A'", "'b '", "'á'", "'b'"])
    ));
    assert_eq!(made, "");
    cluster.settled();
    for (replica, table) in [(0, "t"), (0, "heap"), (1, "heap"), (2, "t")] {
        cluster
            .directly(replica, &format!("ALTER TABLE {table} ALTER INDEX other_plan IGNORED"))
            .await;
    }
    cluster
        .directly(1, "ALTER TABLE heap ORDER BY id DESC; ALTER TABLE alike ORDER BY id DESC")
        .await;
    cluster.directly(2, "ALTER TABLE alike ORDER BY f").await;
    cluster
}

#[tokio::test]
async fn on_three_mariadb() {
    let cluster = three_mariadb().await;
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
