CREATE TABLE item (id int PRIMARY KEY, sku text UNIQUE, name varchar(5) NOT NULL DEFAULT 'none', price numeric(6,2) DEFAULT 1.005 CHECK (price > 0), stock smallint DEFAULT -1 NOT NULL, sold boolean DEFAULT false, CONSTRAINT sane CHECK (stock * price < 100000 AND name <> ''));
CREATE TABLE item (id int);
CREATE TABLE IF NOT EXISTS item (id int);
INSERT INTO item (id) VALUES (1) RETURNING *;
INSERT INTO item VALUES (2, 'b', 'bolt   ', 2.499, 3.5, 'yes'), (3, 'B', DEFAULT, '7', 0, NULL) RETURNING id, name || '|', price / 3 AS third;
INSERT INTO item VALUES (4, 'b ');
INSERT INTO item VALUES (5, 'b');
INSERT INTO item VALUES (5, 'e', 'toolong');
INSERT INTO item VALUES (5, 'e', 'e', 10000);
INSERT INTO item VALUES (5, 'e', 'e', 9000, 12);
INSERT INTO item VALUES (5, 'e', NULL);
INSERT INTO item (id, sold) VALUES (5, 1);
INSERT INTO item (id, nothing) VALUES (5, 1);
INSERT INTO item DEFAULT VALUES;
INSERT INTO item (id, name, price) SELECT id + 10, id, price / 3 FROM item WHERE price > 2 RETURNING price * 2;
INSERT INTO item (id, sku) SELECT max(id) + 1, 'it''s \ "q" ?' FROM item;
INSERT INTO item (id, name) SELECT id + 100, name || 'xx' FROM item;
UPDATE item SET stock = stock + 1, price = price * 1.075 WHERE id < 4;
UPDATE item SET stock = stock WHERE true;
UPDATE item AS i SET name = upper(i.name), price = DEFAULT WHERE i.sku = 'b' RETURNING i.*, price + stock;
UPDATE item SET stock = stock + 32767;
UPDATE item SET price = price - 2;
UPDATE item SET id = id + 20 WHERE id = 4;
UPDATE item SET sku = 'same' WHERE id > 0;
UPDATE item SET stock = (SELECT sum(stock) + count(*) FROM item o WHERE o.id <= item.id);
UPDATE item SET sold = NOT sold WHERE price < (SELECT avg(price) FROM item);
DELETE FROM item WHERE id = (SELECT max(id) FROM item) RETURNING id, sku;
DELETE FROM item i WHERE i.id = 999;
SELECT * FROM item ORDER BY id;

CREATE TABLE orders (region char(2), n bigint, note text, PRIMARY KEY (region, n));
CREATE TABLE line (n bigint, region char(2), item int REFERENCES item ON DELETE SET NULL, FOREIGN KEY (n, region) REFERENCES orders (n, region) ON DELETE CASCADE ON UPDATE CASCADE);
CREATE INDEX ON line (item);
CREATE INDEX by_note ON orders (note, n DESC);
INSERT INTO orders VALUES ('eu', 1, 'x'), ('u', 2, NULL);
INSERT INTO line VALUES (1, 'eu', 1), (1, 'eu', 2), (2, 'u ', 2), (9, NULL, NULL);
INSERT INTO line VALUES (2, 'eu', 1);
UPDATE orders SET n = 7 WHERE region = 'u' AND n = 2;
DELETE FROM item WHERE id = 2;
DELETE FROM orders WHERE note = 'x';
SELECT * FROM line ORDER BY n;
TRUNCATE orders;
DROP TABLE orders;
DROP INDEX line_item_idx, by_note;
DROP INDEX by_note;
TRUNCATE orders CASCADE;
SELECT count(*) FROM line;
ALTER TABLE line DROP CONSTRAINT line_n_region_fkey;
INSERT INTO line VALUES (2, 'eu', 1);
ALTER TABLE line ADD FOREIGN KEY (region, n) REFERENCES orders;
DROP TABLE IF EXISTS orders, nothing;

CREATE TABLE node (id int PRIMARY KEY, parent int REFERENCES node (id));
INSERT INTO node VALUES (3, 2), (2, 1), (1, NULL), (4, 4);
INSERT INTO node VALUES (5, 1), (6, 7);
DELETE FROM node WHERE id = 2;
DELETE FROM node WHERE id = 4;
DELETE FROM node WHERE id IN (2, 3);
COPY node FROM STDIN; 
9	8
8	1
\.
SELECT * FROM node ORDER BY id;

CREATE TABLE loose (a int, b text, c numeric(4,1));
INSERT INTO loose VALUES (1, 'x', 1), (1, 'y', NULL), (NULL, 'z', 3);
ALTER TABLE loose ADD PRIMARY KEY (a);
ALTER TABLE loose ADD UNIQUE (a);
ALTER TABLE loose ALTER c SET NOT NULL;
ALTER TABLE loose ADD CHECK (c < 2);
ALTER TABLE loose ADD d int NOT NULL;
ALTER TABLE loose ADD PRIMARY KEY (b), ADD CHECK (c < 5), ADD COLUMN d date NOT NULL DEFAULT '2024-01-01';
INSERT INTO loose VALUES (2, 'x', 1);
INSERT INTO loose VALUES (2, NULL, 1);
INSERT INTO loose VALUES (2, 'w', 5);
ALTER TABLE loose RENAME c TO "Size";
ALTER TABLE loose RENAME TO tight;
ALTER TABLE tight ALTER d DROP DEFAULT, ALTER d DROP NOT NULL, ALTER a SET DEFAULT 6 * 7;
INSERT INTO tight (b, "Size") VALUES ('v', 9);
INSERT INTO tight (b) VALUES ('v');
ALTER TABLE tight DROP COLUMN "Size", DROP CONSTRAINT loose_pkey;
INSERT INTO tight VALUES (3, 'x', '2024-02-02');
CREATE UNIQUE INDEX tight_b ON tight (b);
CREATE UNIQUE INDEX tight_b ON tight (b, a);
SELECT * FROM tight ORDER BY b, a;
SELECT * FROM loose;

BEGIN;
CREATE TABLE draft (n int PRIMARY KEY);
INSERT INTO draft VALUES (1);
SAVEPOINT one;
ALTER TABLE draft ADD m int CHECK (m > n);
INSERT INTO draft VALUES (2, 1);
SELECT 1;
ROLLBACK TO one;
INSERT INTO draft VALUES (2);
ALTER TABLE draft ADD k text DEFAULT 'k';
UPDATE draft SET k = k || n;
RELEASE one;
COMMIT;
SELECT * FROM draft ORDER BY n;
START TRANSACTION ISOLATION LEVEL READ COMMITTED, READ ONLY;
DELETE FROM draft;
COMMIT;
BEGIN;
DROP TABLE draft;
ROLLBACK;
COMMIT;
SAVEPOINT outside;
INSERT INTO draft VALUES (3)\; INSERT INTO draft VALUES (1);
INSERT INTO draft VALUES (4)\; COMMIT\; INSERT INTO draft VALUES (5)\; BEGIN\; INSERT INTO draft VALUES (6);
ROLLBACK;
COPY draft (k, n) FROM STDIN WITH (FORMAT csv, HEADER); 
k,n
"a,""b""",7
,8
\.
COPY draft FROM STDIN; 
9	fine
ten	bad
\.
COPY draft FROM STDIN; 
9	fine
7	taken
\.
SELECT * FROM draft ORDER BY n;
VACUUM ANALYZE draft;
DROP TABLE item CASCADE;
INSERT INTO line VALUES (1, 'eu', 12345);
