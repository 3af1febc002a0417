-- A schema with all that a dump must carry, and some rows. The highest keys have been deleted, so
-- the next ones cannot be worked out from the rows.

-- A dump would skip the values in a sequence's cache.
CREATE SEQUENCE invoice_number START WITH 1000 INCREMENT BY 10 NOCACHE;
CREATE TABLE customer (id integer AUTO_INCREMENT PRIMARY KEY, name varchar(40) NOT NULL UNIQUE, photo blob);
CREATE TABLE purchase (
    id bigint AUTO_INCREMENT PRIMARY KEY,
    customer_id integer NOT NULL,
    invoice bigint NOT NULL,
    amount decimal(10,2) NOT NULL CHECK (amount > 0),
    note text,
    changed timestamp(6) NULL,
    FOREIGN KEY (customer_id) REFERENCES customer (id) ON DELETE CASCADE
) AUTO_INCREMENT = 100;
CREATE TABLE audit (
    id bigint unsigned AUTO_INCREMENT PRIMARY KEY,
    purchase_id bigint NOT NULL,
    action enum('INSERT', 'UPDATE') NOT NULL
) COMMENT 'Written by triggers';

CREATE FUNCTION with_tax(net decimal(10,2)) RETURNS decimal(10,2) DETERMINISTIC RETURN round(net * 1.2, 2);

CREATE VIEW spending AS
    SELECT c.name, count(*) AS purchases, with_tax(sum(p.amount)) AS total
    FROM customer c JOIN purchase p ON p.customer_id = c.id GROUP BY c.name;

DELIMITER //
CREATE PROCEDURE buy(buyer varchar(40), price decimal(10,2))
BEGIN
    DECLARE buyer_id integer;
    SELECT id INTO buyer_id FROM customer WHERE name = buyer;
    INSERT INTO purchase (customer_id, invoice, amount) VALUES (buyer_id, NEXTVAL(invoice_number), price);
END//
DELIMITER ;

CREATE TRIGGER stamp BEFORE UPDATE ON purchase FOR EACH ROW SET NEW.changed = now(6);
CREATE TRIGGER record_insert AFTER INSERT ON purchase FOR EACH ROW
    INSERT INTO audit (purchase_id, action) VALUES (NEW.id, 'INSERT');
CREATE TRIGGER record_update AFTER UPDATE ON purchase FOR EACH ROW
    INSERT INTO audit (purchase_id, action) VALUES (NEW.id, 'UPDATE');

INSERT INTO customer (name, photo) VALUES ('Ada 🐑', x'00ff275c80'), ('O''Neill', NULL), ('Gone', '');
INSERT INTO purchase (customer_id, invoice, amount, note) VALUES
    (1, NEXTVAL(invoice_number), 10.50, 'tab\t line\n slash\\'), (2, NEXTVAL(invoice_number), 0.99, '');
CALL buy('O''Neill', 200);
CALL buy('Gone', 5);
UPDATE purchase SET amount = 11.50 WHERE id = 100;
DELETE FROM customer WHERE name = 'Gone';
