-- A schema with all that a dump must carry, and some rows. The highest keys have been deleted, so
-- the next ones cannot be worked out from the rows.

CREATE SEQUENCE invoice_number START 1000 INCREMENT 10;
CREATE TABLE customer (id serial PRIMARY KEY, name varchar(40) NOT NULL UNIQUE, photo bytea);
CREATE TABLE purchase (
    id bigint GENERATED ALWAYS AS IDENTITY (START WITH 100) PRIMARY KEY,
    customer_id integer NOT NULL REFERENCES customer ON DELETE CASCADE,
    invoice bigint NOT NULL DEFAULT nextval('invoice_number'),
    amount numeric(10,2) NOT NULL CHECK (amount > 0),
    note text,
    changed timestamptz
);
CREATE INDEX purchase_customer ON purchase (customer_id);
CREATE TABLE audit (id bigserial PRIMARY KEY, purchase_id bigint NOT NULL, action text NOT NULL);
COMMENT ON TABLE audit IS 'Written by a trigger';

CREATE FUNCTION with_tax(net numeric) RETURNS numeric LANGUAGE sql IMMUTABLE AS 'SELECT round(net * 1.2, 2)';

CREATE VIEW spending AS
    SELECT c.name, count(*) AS purchases, with_tax(sum(p.amount)) AS total
    FROM customer c JOIN purchase p ON p.customer_id = c.id GROUP BY c.name;

CREATE PROCEDURE buy(buyer varchar, price numeric) LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO purchase (customer_id, amount) SELECT id, price FROM customer WHERE name = buyer;
END $$;

CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.changed := now();
    RETURN NEW;
END $$;
CREATE TRIGGER stamp BEFORE UPDATE ON purchase FOR EACH ROW EXECUTE FUNCTION stamp();

CREATE FUNCTION record() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO audit (purchase_id, action) VALUES (NEW.id, TG_OP);
    RETURN NULL;
END $$;
CREATE TRIGGER record AFTER INSERT OR UPDATE ON purchase FOR EACH ROW EXECUTE FUNCTION record();

INSERT INTO customer (name, photo) VALUES ('Ada 🐑', '\x00ff275c80'), ('O''Neill', NULL), ('Gone', '');
INSERT INTO purchase (customer_id, amount, note) VALUES (1, 10.50, E'tab\t line\n slash\\'), (2, 0.99, '');
CALL buy('O''Neill', 200);
CALL buy('Gone', 5);
UPDATE purchase SET amount = 11.50 WHERE id = 100;
DELETE FROM customer WHERE name = 'Gone';
