CREATE TABLE b (id int PRIMARY KEY, k bytea UNIQUE, v bytea DEFAULT '\x00ff' CHECK (length(v) < 9));
INSERT INTO b VALUES (1, '\x', NULL), (2, '\x00', 'a\\b\000\377é'), (3, '\x0000', '\x DE ad'), (4, 'a', 'a '), (5, 'a ', 'A'), (6, '\xff', ''), (7, NULL, '\x27');
INSERT INTO b (id, k) VALUES (8, 'A') RETURNING *;
INSERT INTO b VALUES (9, '\x61', '');
INSERT INTO b VALUES (9, '\x6', '');
INSERT INTO b VALUES (9, '\x6 1', '');
INSERT INTO b VALUES (9, '\400', '');
INSERT INTO b VALUES (9, 'long', '123456789');
COPY b FROM STDIN; 
10	\\x0a0d	\\001\\\\
11	\N	plain
\.
SELECT *, length(k), octet_length(v) FROM b ORDER BY k, id;
SELECT id, k < v, k = v, k IS NOT DISTINCT FROM v, coalesce(k, v), nullif(k, 'a'), greatest(k, v), CASE WHEN id > 3 THEN k ELSE '\x01' END FROM b ORDER BY v DESC;
SELECT id FROM b WHERE k IN ('a', '\x00') OR k > '\x80' ORDER BY 1;
SELECT x.id, y.id FROM b x JOIN b y ON x.k = y.v ORDER BY 1;
SELECT k FROM b UNION SELECT v FROM b ORDER BY 1;
SELECT v, count(*), count(DISTINCT k) FROM b GROUP BY v ORDER BY v;
SELECT id FROM b WHERE k IN (SELECT v FROM b) ORDER BY id;
SELECT '\x41'::bytea, bytea 'é', 'ab'::bytea::text, NULL::bytea, octet_length('é'::text);
UPDATE b SET v = k WHERE k = '\xff' RETURNING v;
DELETE FROM b WHERE k = '' RETURNING *;
ALTER TABLE b ADD w bytea NOT NULL DEFAULT '\x80';
CREATE INDEX ON b (v, w);
SELECT * FROM b ORDER BY id;
CREATE TABLE n (v varchar(4), t text, c char(4));
INSERT INTO n VALUES (N'é''s  ', n'a\ ', N'b '), (N'', N'😀', NULL);
INSERT INTO n VALUES (N'too long', '', '');
SELECT v, t, c, length(t), t || N'x ', v = N'é''s ', t = N'a\ ', c = N'b' FROM n ORDER BY 1;
SELECT '1962/2/18'::date, '2021/01/1 10:00'::timestamp;
SELECT '2021/13/1'::date;
