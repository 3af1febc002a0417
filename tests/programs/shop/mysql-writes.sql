-- Uses every key, routine, trigger and constraint of a restored shop. Only the last three writes fail.

INSERT INTO customer (name) VALUES ('Newcomer');
SELECT 'next customer', LAST_INSERT_ID();
INSERT INTO purchase (customer_id, invoice, amount) VALUES (LAST_INSERT_ID(), NEXTVAL(invoice_number), 7.25);
SELECT 'next purchase', LAST_INSERT_ID(), LASTVAL(invoice_number);
SELECT 'next invoice', NEXTVAL(invoice_number);
CALL buy('Newcomer', 30);
UPDATE purchase SET note = 'paid' WHERE id = 104;
DELETE FROM customer WHERE id = 2;
INSERT INTO customer (name) VALUES ('Newcomer');
UPDATE purchase SET customer_id = 99 WHERE id = 100;
UPDATE purchase SET amount = 0 WHERE id = 100;

SELECT * FROM customer ORDER BY id;
SELECT id, customer_id, invoice, amount, note, changed > now() - INTERVAL 1 DAY FROM purchase ORDER BY id;
SELECT * FROM audit ORDER BY id;
SELECT * FROM spending ORDER BY name;
SELECT 'with tax', with_tax(10);
