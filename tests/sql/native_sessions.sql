CREATE TABLE item (id serial PRIMARY KEY, n int, made timestamptz DEFAULT now(), tag uuid DEFAULT gen_random_uuid());
CREATE TABLE log (id bigint GENERATED ALWAYS AS IDENTITY, what text, tenant text DEFAULT current_setting('app.tenant', true));
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO log (what) VALUES (TG_OP || ' ' || coalesce(NEW.id, OLD.id)); UPDATE log SET what = what || '.' WHERE id = currval('log_id_seq'); RETURN NULL; END $$;
CREATE TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON item FOR EACH ROW EXECUTE FUNCTION note();
INSERT INTO item (n) SELECT g FROM generate_series(1, 11) g RETURNING id, n;
SELECT currval('item_id_seq'), currval('log_id_seq'), lastval();
SET app.tenant = 'north';
UPDATE item SET n = n * 2 WHERE n > 8 RETURNING id, n;
DELETE FROM item i WHERE i.n < 3 RETURNING id;
COPY item (n) FROM STDIN; -- one row
77
\.
INSERT INTO log (what) VALUES ('plain') RETURNING *;
SELECT * FROM log WHERE id > 10 ORDER BY id;
SELECT nextval('item_id_seq'), g FROM generate_series(1, 2) g;
SELECT setval(pg_get_serial_sequence('item', 'id'), max(id) + 100) FROM item;
SELECT id, currval('item_id_seq'), lastval() FROM item WHERE n = 77;
INSERT INTO item (id, n) VALUES (3, 0), (DEFAULT, 1) ON CONFLICT (id) DO UPDATE SET n = 5 RETURNING id;
UPDATE log SET id = DEFAULT WHERE id = 1 RETURNING id;
BEGIN;
ALTER TABLE log ALTER id RESTART WITH 900;
SAVEPOINT s;
INSERT INTO item (n) VALUES (1) RETURNING id;
ROLLBACK TO s;
INSERT INTO log (what) VALUES ('restarted') RETURNING id;
ROLLBACK;
INSERT INTO log (what) VALUES ('as before') RETURNING id;
ALTER SEQUENCE item_id_seq RENAME TO renamed;
ALTER SEQUENCE renamed MAXVALUE 1000 INCREMENT 7;
INSERT INTO item (n) VALUES (2) RETURNING id;
SELECT sequencename, last_value FROM pg_sequences ORDER BY 1;
\sf note
\d item
\d log
CREATE SCHEMA "Other";
SET search_path = "Other", public;
SHOW search_path;
CREATE TABLE item (id serial, at date) PARTITION BY RANGE (at);
CREATE TABLE old PARTITION OF item FOR VALUES FROM (MINVALUE) TO ('2000-01-01');
CREATE TABLE recent PARTITION OF item DEFAULT;
SET DateStyle = 'German';
INSERT INTO item (at) VALUES ('01.02.1999'), ('03.04.2024') RETURNING *;
UPDATE item SET at = at + 400 RETURNING *;
SET IntervalStyle = iso_8601;
SET bytea_output = escape;
SELECT interval '1 day', 'a'::bytea, current_schema();
SET search_path = '';
SELECT count(*) FROM log;
RESET ALL;
SELECT count(*) FROM item;
SELECT * FROM "Other".recent ORDER BY id;
CREATE TABLE parent (id int PRIMARY KEY);
CREATE TABLE child (id int REFERENCES parent DEFERRABLE INITIALLY DEFERRED, doc json);
BEGIN;
INSERT INTO child VALUES (1, '{}');
INSERT INTO parent VALUES (1);
COMMIT;
BEGIN;
INSERT INTO child VALUES (2, '{}');
COMMIT;
SELECT * FROM child LIMIT 5;
ALTER TABLE parent ALTER id TYPE bigint;
MERGE INTO parent p USING (VALUES (1), (5)) v (id) ON p.id = v.id WHEN NOT MATCHED THEN INSERT VALUES (v.id);
UPDATE parent SET id = id - 1 WHERE id > 1 RETURNING *;
CREATE FUNCTION twice(int) RETURNS int LANGUAGE sql AS 'SELECT 2 * $1';
BEGIN READ ONLY;
SELECT twice(id) FROM parent ORDER BY 1;
COMMIT;
CREATE EXTENSION citext;
SELECT 'a'::citext = 'A', current_user = session_user, age(now()::date::timestamp);
REINDEX TABLE parent;
CREATE SEQUENCE cached CACHE 20;
SELECT nextval('cached') FROM generate_series(1, 2);
SELECT currval('cached'), lastval(), nextval('cached');
SELECT nextval('cached'), generate_series(1, 3);
CREATE TABLE made (id serial, n int);
INSERT INTO made (n) VALUES (generate_series(1, 3)) RETURNING *;
BEGIN;
CREATE TABLE taken AS SELECT nextval('cached') FROM generate_series(1, 2);
ALTER SEQUENCE cached RENAME TO moved;
SELECT nextval('moved');
ROLLBACK;
SELECT nextval('cached');
ALTER TABLE made ADD PRIMARY KEY (id);
ALTER TABLE made ADD number serial, ADD tag uuid DEFAULT gen_random_uuid();
SELECT id, number, count(*) OVER (PARTITION BY tag) FROM made ORDER BY 1;
\d made
PREPARE same (float8) AS SELECT $1 = $1;
EXECUTE same (random());
PREPARE pair AS SELECT $1::bigint, $1::bigint;
EXECUTE pair (nextval('cached'));
BEGIN;
DECLARE early CURSOR FOR SELECT 1;
SAVEPOINT s;
DECLARE late CURSOR FOR SELECT 2;
ROLLBACK TO s;
FETCH early;
FETCH late;
ROLLBACK;
SET TIME ZONE -7;
SHOW timezone;
SELECT timestamptz '2024-01-01 12:00+00';
SET TIME ZONE INTERVAL '+05:30' HOUR TO MINUTE;
SHOW timezone;
SELECT timestamptz '2024-01-01 12:00+00', id FROM made WHERE id = 1;
SET timezone = '-3.5';
SELECT timestamptz '2024-01-01 12:00+00', rank() OVER ();
SET statement_timeout = '91.5s';
SHOW statement_timeout;
SET statement_timeout = 120000;
SHOW statement_timeout;
SET statement_timeout = '1 week';
RESET ALL;
CREATE TABLE forced (a text, b text, c text, d text);
COPY forced FROM STDIN (FORMAT csv, FORCE_NULL (b, d), FORCE_NOT_NULL (c, d)); -- two rows
,,,
"","","",""
\.
CREATE TABLE forced_heir () INHERITS (forced);
COPY forced_heir (d, a) FROM STDIN CSV NULL 'x' FORCE NULL a FORCE NOT NULL d; -- two rows
x,"x"
y,y
\.
SELECT a, b, c, d, a IS NULL, b IS NULL, c IS NULL, d IS NULL FROM forced ORDER BY 1, 2, 3, 4;
COPY forced TO STDOUT (FORMAT csv, FORCE_NULL (a));
COPY forced TO STDOUT (FORCE_QUOTE (a));
