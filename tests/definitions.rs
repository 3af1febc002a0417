//! What a statement sets off without naming it, on replicas that hold their rows in different
//! orders: cascades, and routines and views that are older than what they use.

use crate::order::{assert_alike, assert_refused, three_mariadb, three_postgres};

const NOTE: &str = "FOR EACH ROW EXECUTE FUNCTION note()";

#[tokio::test]
async fn no_cascade_fires_a_trigger_that_writes() {
    let cluster = three_postgres().await;
    let trigger = format!("CREATE TRIGGER note AFTER UPDATE ON heap {NOTE}");
    let schema = [
        "CREATE TABLE top (k int PRIMARY KEY, s text); INSERT INTO top VALUES (0), (1), (2)",
        "CREATE TABLE mid (k int PRIMARY KEY REFERENCES top ON UPDATE CASCADE, s text); INSERT INTO mid TABLE top",
        "CREATE PROCEDURE shift() LANGUAGE sql AS 'UPDATE top SET k = k + 10'",
        "ALTER TABLE heap ADD FOREIGN KEY (g) REFERENCES mid ON UPDATE CASCADE ON DELETE SET NULL",
        &trigger,
        "CREATE VIEW front AS SELECT k AS n FROM top",
        "UPDATE top SET s = 'no key'",
        "INSERT INTO top VALUES (1) ON CONFLICT (k) DO UPDATE SET s = 'nor here'",
    ];
    assert_alike(&cluster, &schema).await;
    let cascading = [
        "UPDATE mid SET k = k + 10",
        "UPDATE top SET k = k + 10",
        "UPDATE top SET (s, k) = ('x', k + 10)",
        "UPDATE front SET n = n + 10",
        "DELETE FROM mid",
        "INSERT INTO top VALUES (1) ON CONFLICT (k) DO UPDATE SET k = 11",
        "MERGE INTO top USING (VALUES (1)) v (n) ON k = n WHEN MATCHED THEN UPDATE SET k = 11",
        "DO $$ BEGIN UPDATE top SET k = k + 10; END $$",
        "CALL shift()",
    ];
    assert_refused(&cluster, &cascading).await;
    assert_alike(&cluster, &["ALTER TABLE heap SET (fillfactor = 90)"]).await;
    assert_refused(&cluster, &cascading).await;
    let harmless = ["DROP TRIGGER note ON heap", "CALL shift()", "DELETE FROM mid WHERE k = 10"];
    assert_alike(&cluster, &harmless).await;
}

#[tokio::test]
async fn cascades_are_followed_among_tables_that_are_not_understood() {
    let cluster = three_postgres().await;
    let trigger = format!("CREATE TRIGGER note AFTER UPDATE ON part {NOTE}");
    let schema = [
        "CREATE SCHEMA s; CREATE TABLE s.parent (k int PRIMARY KEY, code int UNIQUE, note text); INSERT INTO s.parent VALUES (1, 1)",
        "CREATE TABLE whole (id int, code int, CONSTRAINT tie FOREIGN KEY (code) REFERENCES s.parent (code) ON UPDATE SET NULL) PARTITION BY LIST (id)",
        "CREATE TABLE part PARTITION OF whole DEFAULT; INSERT INTO whole SELECT id, 1 FROM heap",
        &trigger,
        "ALTER TABLE s.parent RENAME code TO tag; ALTER TABLE s.parent RENAME TO elder",
        "UPDATE s.elder SET k = 2, note = 'x'",
    ];
    assert_alike(&cluster, &schema).await;
    assert_refused(&cluster, &["UPDATE s.elder SET tag = 2"]).await;
    let retagging = [
        "CREATE FUNCTION retag() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.tag := 7; RETURN NEW; END'",
        "CREATE TRIGGER retag BEFORE UPDATE ON s.elder FOR EACH ROW EXECUTE FUNCTION retag()",
    ];
    assert_alike(&cluster, &retagging).await;
    assert_refused(&cluster, &["UPDATE s.elder SET note = 'y'"]).await;
    assert_alike(
        &cluster,
        &["ALTER TABLE whole DROP CONSTRAINT tie", "UPDATE s.elder SET tag = 2"],
    )
    .await;
}

#[tokio::test]
async fn a_postgres_routine_is_edited_again_for_what_is_created_later() {
    let cluster = three_postgres().await;
    let statements = [
        "CREATE PROCEDURE early() LANGUAGE plpgsql AS 'BEGIN PERFORM noted(id) FROM heap; END'",
        "ALTER PROCEDURE early RENAME TO walker",
        "CREATE FUNCTION noted(a int) RETURNS int LANGUAGE sql AS 'INSERT INTO log (n) VALUES (a) RETURNING id'",
        "CALL walker()",
        "CREATE FUNCTION plain(a int) RETURNS int LANGUAGE sql AS 'SELECT a'",
        "CREATE FUNCTION total() RETURNS bigint LANGUAGE sql SET work_mem = '1MB' AS 'SELECT count(plain(id)) FROM heap'",
        "CREATE PROCEDURE joined() LANGUAGE sql AS 'SELECT 1 FROM t JOIN heap USING (g) WHERE plain(t.id) > 0'",
        "CREATE VIEW lots AS SELECT plain(id) AS n FROM heap",
        "CREATE PROCEDURE atomic() BEGIN ATOMIC SELECT plain(id) FROM heap; END",
        "CREATE PROCEDURE indirect() LANGUAGE sql AS 'CALL joined()'",
        "CALL indirect()",
        "CREATE OR REPLACE FUNCTION plain(a int) RETURNS int LANGUAGE sql AS 'SELECT noted(a)'",
        "INSERT INTO picked VALUES (total())",
        "CREATE PROCEDURE keep() LANGUAGE plpgsql AS 'BEGIN INSERT INTO said SELECT max(v) FROM later; END'",
        "CREATE PROCEDURE matched() LANGUAGE plpgsql AS 'BEGIN UPDATE unborn u SET g = h.id FROM heap h WHERE h.g = u.id; END'",
        "CREATE VIEW later AS SELECT * FROM alike; CREATE TABLE unborn AS SELECT id, g FROM heap",
        "CALL keep()",
        "CALL matched()",
        "CREATE TRIGGER note AFTER UPDATE ON unborn FOR EACH ROW EXECUTE FUNCTION note()",
    ];
    assert_alike(&cluster, &statements).await;
    let refused = [
        "CALL joined()",
        "CALL indirect()",
        "CALL atomic()",
        "CALL matched()",
        "INSERT INTO picked SELECT n FROM lots",
    ];
    assert_refused(&cluster, &refused).await;
    let mended = [
        "CREATE OR REPLACE VIEW lots AS SELECT plain(id) AS n FROM heap; INSERT INTO picked SELECT n FROM lots",
        "DROP PROCEDURE joined(); CREATE PROCEDURE joined(n int DEFAULT 1) LANGUAGE sql AS 'SELECT n'; CALL indirect()",
    ];
    assert_alike(&cluster, &mended).await;
    assert_eq!(
        cluster.psql("SELECT prosrc, proconfig FROM pg_proc WHERE proname = 'total'"),
        "SELECT count(plain(id)) FROM heap|{work_mem=1MB}"
    );
}

#[tokio::test]
async fn a_mariadb_routine_is_created_again_for_what_is_created_later() {
    let cluster = three_mariadb().await;
    let statements = [
        "CREATE TABLE bell (n int)",
        "CREATE TRIGGER second AFTER INSERT ON bell FOR EACH ROW INSERT INTO log (n) VALUES (-2)",
        "CREATE TRIGGER first AFTER INSERT ON bell FOR EACH ROW PRECEDES second INSERT INTO said SELECT sum(noted(id)) FROM heap",
        "RENAME TABLE bell TO gong",
        "SET sql_mode = ''",
        "CREATE PROCEDURE early() BEGIN DECLARE n int; SELECT sum(noted(id)) INTO n FROM heap; END",
        "SET sql_mode = DEFAULT",
        "CREATE PROCEDURE labelled() DO (SELECT sum(noted(id)) FROM heap)",
        "ALTER PROCEDURE labelled COMMENT 'would be lost'",
        "CREATE TABLE door (n int)",
        "CREATE TRIGGER knock AFTER INSERT ON door FOR EACH ROW DO (SELECT sum(noted(t.id)) FROM t JOIN heap USING (g))",
        "CREATE FUNCTION noted(a int) RETURNS int BEGIN INSERT INTO log (n) VALUES (a); RETURN LAST_INSERT_ID(); END",
        "CALL early()",
        "INSERT INTO gong VALUES (1)",
        "CREATE PROCEDURE touch() UPDATE unborn SET g = g + 1 LIMIT 5",
        "CREATE TABLE unborn AS SELECT id, g FROM heap",
        "CREATE TRIGGER touched AFTER UPDATE ON unborn FOR EACH ROW INSERT INTO log (n) VALUES (OLD.id)",
        "CALL touch()",
        // A dump puts a stand-in in the place of each view at first.
        "CREATE VIEW inner_view AS SELECT 1 AS v",
        "CREATE VIEW outer_view AS SELECT DISTINCT v FROM inner_view",
        "CREATE OR REPLACE VIEW inner_view AS SELECT v FROM alike",
        "INSERT INTO said SELECT v FROM outer_view",
    ];
    assert_alike(&cluster, &statements).await;
    assert_refused(&cluster, &["INSERT INTO door VALUES (1)", "CALL labelled()"]).await;
    assert_alike(&cluster, &["DROP TRIGGER knock", "INSERT INTO door VALUES (1)"]).await;
    let kept = "SELECT trigger_name FROM information_schema.triggers WHERE event_object_table = 'gong' ORDER BY action_order;
        SELECT sql_mode = '' FROM information_schema.routines WHERE routine_name = 'early'";
    assert_eq!(cluster.script(kept), "first\nsecond\n1");
}
