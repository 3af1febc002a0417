"""Everyday work through a DB-API driver, with a transcript of what it saw.

Arguments: a postgres:// or mysql:// URL, then psycopg, pymysql or odbc.
"""

import random
import sys
from datetime import date, datetime, timedelta
from decimal import Decimal
from urllib.parse import urlsplit

from dbapi_drivers import DRIVERS, INTEGRITY_ERRORS, Driver
from transcript import say, say_rows, shown

TYPES = {
    "postgres": ("serial", "timestamp", "bytea"),
    "mysql": ("integer AUTO_INCREMENT", "datetime(6)", "longblob"),
}


def create_tables(driver: Driver, key: str, timestamp: str, binary: str) -> None:
    driver.run(
        f"CREATE TABLE maker (id {key} PRIMARY KEY, name varchar(40) NOT NULL, CONSTRAINT maker_name UNIQUE (name))"
    )
    driver.run(
        f"""CREATE TABLE item (
            id integer PRIMARY KEY, maker_id integer NOT NULL, name varchar(40) NOT NULL, note text,
            price decimal(12,2), stock bigint DEFAULT 0, active boolean, made date, seen {timestamp}, picture {binary},
            CONSTRAINT item_maker FOREIGN KEY (maker_id) REFERENCES maker (id))"""
    )
    driver.run("CREATE INDEX item_name ON item (name, made)")


def generated_keys(driver: Driver) -> None:
    for name in ["Acme", "Bäcker 🥨", "O'Neill", "back\\slash", "why?"]:
        say("key", driver.insert_for_key("INSERT INTO maker (name) VALUES (?)", name))


def item(n: int) -> tuple[object, ...]:
    optional = (
        "" if n % 4 == 0 else "'single' \"double\" \\ é 羊",
        Decimal(n * 123_456 - 500_000).scaleb(-2),
        (n - 10) * 5_000_000_000,
        n % 2 == 0,
        date(2024, 2, 20) + timedelta(days=n),
        datetime(1999, 12, 31, 23, 59, 58) + timedelta(microseconds=n * 125_001),
        b"\0\xff'\\" + bytes([0x80 + n]),
    )
    return (n, 1 + n % 5, f"item {n} 🐑", *(None if n % 7 == 0 else value for value in optional))


def batches(driver: Driver) -> None:
    items = [item(n) for n in range(1, 21)]
    say("inserted", driver.run_batch("INSERT INTO item VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", items))
    say("updated", driver.run_batch("UPDATE item SET price = price * ? WHERE id = ?", [(2, 1), (3, 2), (4, 999)]))
    say("deleted", driver.run("DELETE FROM item WHERE id > ?", 18).rowcount)


def long_values(driver: Driver) -> None:
    values = (random.Random(1).randbytes(200_000), "long 🐑 " * 3000)
    say("long values", driver.run("UPDATE item SET picture = ?, note = ? WHERE id = 1", *values).rowcount)
    assert tuple(driver.run("SELECT picture, note FROM item WHERE id = 1").fetchone()) == values


def one_prepared_query_ten_times(driver: Driver) -> None:
    """Drivers prepare a statement on the server after a few runs."""
    for n in range(1, 11):
        cursor = driver.run("SELECT * FROM item WHERE id = ? AND name <> ?", n, "none")
        say_rows("prepared", cursor.fetchall())
    say_rows("result column", ((column[0], column[1], column[5]) for column in cursor.description))
    totals = """SELECT m.id, count(*), sum(i.price), max(i.seen) FROM maker m JOIN item i ON i.maker_id = m.id
        GROUP BY m.id ORDER BY m.id"""
    say_rows("totals", driver.run(totals).fetchall())


def fetch_in_parts(driver: Driver) -> None:
    cursor = driver.streaming_cursor()
    cursor.execute(f"SELECT id, price FROM item WHERE id > {driver.placeholder} ORDER BY id", (2,))
    while rows := cursor.fetchmany(5):
        say("fetched", [tuple(row) for row in rows])
    cursor.execute("SELECT name FROM item ORDER BY id DESC")
    say("left unfinished", tuple(cursor.fetchone()))
    cursor.close()


def savepoints_and_errors(driver: Driver) -> None:
    insert = "INSERT INTO item (id, maker_id, name) VALUES (?, ?, ?)"
    driver.run("UPDATE item SET stock = 11 WHERE id = 2")
    driver.run("SAVEPOINT attempt")
    say("deleted", driver.run("DELETE FROM item WHERE id > 10").rowcount)
    for values in [(1, 1, "twice"), (50, 99, "orphan"), (51, 1, None)]:
        try:
            driver.run(insert, *values)
            raise AssertionError(f"{values} was accepted")
        except INTEGRITY_ERRORS as error:
            say("error", driver.code(error))
        driver.run("ROLLBACK TO SAVEPOINT attempt")
    driver.run("RELEASE SAVEPOINT attempt")
    driver.run(insert, 52, 1, "after errors")
    driver.db.commit()
    driver.run(insert, 53, 1, "rolled back")
    driver.db.rollback()


def metadata(driver: Driver) -> None:
    for what, rows in driver.metadata().items():
        say_rows(what, sorted(rows, key=shown))


def contents(driver: Driver) -> None:
    for table in ["maker", "item"]:
        say_rows(table, driver.run(f"SELECT * FROM {table} ORDER BY id").fetchall())


def main() -> None:
    url = urlsplit(sys.argv[1])
    driver = DRIVERS[url.scheme, sys.argv[2]](url)
    create_tables(driver, *TYPES[url.scheme])
    driver.db.commit()
    for step in [
        generated_keys,
        batches,
        long_values,
        one_prepared_query_ten_times,
        fetch_in_parts,
        savepoints_and_errors,
        metadata,
        contents,
    ]:
        step(driver)
        driver.db.commit()
    driver.db.close()
    say("done")


main()
