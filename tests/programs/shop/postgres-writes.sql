-- Uses every key, routine, trigger and constraint of a restored shop. Only the last three writes fail.

INSERT INTO customer (name) VALUES ('Newcomer') RETURNING 'next customer', id;
INSERT INTO purchase (customer_id, amount) VALUES (currval('customer_id_seq'), 7.25)
    RETURNING 'next purchase', id, invoice;
SELECT 'next invoice', nextval('invoice_number');
CALL buy('Newcomer', 30);
UPDATE purchase SET note = 'paid' WHERE id = 104;
DELETE FROM customer WHERE id = 2;
INSERT INTO customer (name) VALUES ('Newcomer');
UPDATE purchase SET customer_id = 99 WHERE id = 100;
UPDATE purchase SET amount = 0 WHERE id = 100;

SELECT * FROM customer ORDER BY id;
SELECT id, customer_id, invoice, amount, note, changed > now() - interval '1 day' FROM purchase ORDER BY id;
SELECT * FROM audit ORDER BY id;
SELECT * FROM spending ORDER BY name;
SELECT 'with tax', with_tax(10);
