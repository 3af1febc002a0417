"""COPY, pipelines, binary results and notices through psycopg 3, with a transcript of what it saw.

Arguments: a postgres:// URL, then "notices" to add what needs PL/pgSQL.
"""

import sys
from datetime import date, datetime
from decimal import Decimal

import psycopg
from psycopg import Connection

from transcript import say, say_rows

TYPES = ["int4", "text", "numeric", "int8", "bool", "date", "timestamp", "bytea"]


def samples(first: int) -> list[tuple[object, ...]]:
    moment = datetime(1999, 12, 31, 23, 59, 59, 120_000)
    note = 'tab\t line\n "quote", \\N 🐑'
    return [
        (first, note, Decimal("-12.50"), -(2**63), True, date(2024, 2, 29), moment, b"\0\xff\\"),
        (first + 1, "", Decimal("9999999999.99"), 2**63 - 1, False, date(1, 1, 1), datetime(2000, 1, 1), b""),
        (first + 2, *[None] * 7),
    ]


def copy_in(db: Connection) -> None:
    cursor = db.cursor()
    for first, options in [(1, ""), (11, "(FORMAT binary)")]:
        with cursor.copy(f"COPY sample FROM STDIN {options}") as copy:
            copy.set_types(TYPES)
            for row in samples(first):
                copy.write_row(row)
        say("copied in", cursor.rowcount)
        found = db.execute("SELECT * FROM sample WHERE id >= %s ORDER BY id", [first]).fetchall()
        assert found == samples(first), found
    csv = 'id,note,price,picture\n21,"a,""b""\n🐑",1.5,\\x00ff\n22,"",,\n23,,0,\n'.encode()
    with cursor.copy("COPY sample (id, note, price, picture) FROM STDIN (FORMAT csv, HEADER)") as copy:
        # Messages end in the middle of rows and of characters.
        for start in range(0, len(csv), 3):
            copy.write(csv[start : start + 3])
    say("copied in", cursor.rowcount)
    with cursor.copy("COPY tag (name) FROM STDIN") as copy:
        copy.write("first\nsecond\n")
    say_rows("copied with keys", db.execute("SELECT * FROM tag ORDER BY id"))


def failed_copies(db: Connection) -> None:
    try:
        with db.cursor().copy("COPY sample (id) FROM STDIN") as copy:
            copy.write("30\n1\n")
    except psycopg.IntegrityError as error:
        say("error", error.sqlstate)
    try:
        with db.cursor().copy("COPY sample (id) FROM STDIN") as copy:
            copy.write("31\n")
            raise InterruptedError
    except (InterruptedError, psycopg.errors.QueryCanceled):
        say("abandoned")
    assert db.execute("SELECT id FROM sample WHERE id >= 30").fetchall() == []


def copy_out(db: Connection) -> None:
    cursor = db.cursor()
    for options in ["", "(FORMAT csv, HEADER)", "(FORMAT binary)"]:
        with cursor.copy(f"COPY (SELECT * FROM sample ORDER BY id) TO STDOUT {options}") as copy:
            say_rows("copied out", ([bytes(message)] for message in copy))
        say("count", cursor.rowcount)
    with cursor.copy("COPY sample (id, note) TO STDOUT") as copy:
        say_rows("copied table", sorted(copy.rows()))


def pipeline(db: Connection) -> None:
    insert = "INSERT INTO sample (id) VALUES (%s) RETURNING id"
    with db.pipeline() as pipe:
        cursors = [db.execute(insert, [n]) for n in [40, 41]]
        # Fetching sends Flush, not Sync.
        say("pipelined", [cursor.fetchall() for cursor in cursors])
        pipe.sync()
        try:
            for n in [42, 40, 43]:
                db.execute(insert, [n])
            pipe.sync()
        except psycopg.IntegrityError as error:
            say("error", error.sqlstate)
        # If the error came before the Sync was sent, the statement after it is still to be reported.
        try:
            pipe.sync()
        except psycopg.errors.PipelineAborted:
            pass
        db.execute(insert, [44])
    kept = db.execute("SELECT id FROM sample WHERE id >= 40 ORDER BY id").fetchall()
    assert kept == [(40,), (41,), (44,)], kept


def binary_results(db: Connection) -> None:
    query = "SELECT * FROM sample WHERE id < %b AND (price <> %b OR price IS NULL) ORDER BY id"
    rows = db.execute(query, [30, Decimal("1.25")], binary=True).fetchall()
    assert rows == db.execute(query, [30, Decimal("1.25")]).fetchall()
    say_rows("binary", rows)


def scrolling_cursor(db: Connection) -> None:
    with db.transaction(), db.cursor("scrolling", binary=True, scrollable=True) as cursor:
        cursor.execute("SELECT id, price FROM sample ORDER BY id")
        cursor.scroll(3)
        say("scrolled on", cursor.fetchmany(2))
        cursor.scroll(-4)
        say("scrolled back", cursor.fetchmany(2))


def notices(db: Connection) -> None:
    heard: list[tuple[object, ...]] = []
    db.add_notice_handler(lambda notice: heard.append((notice.severity, notice.sqlstate, notice.message_primary)))
    db.execute("DO $$ BEGIN RAISE NOTICE '% tags 🐑', (SELECT count(*) FROM tag); RAISE WARNING 'mind'; END $$")
    assert len(heard) == 2, heard
    say_rows("raised", heard)
    heard.clear()
    db.execute("DROP TABLE IF EXISTS absent")
    db.execute("COMMIT")
    say_rows("notice", (notice[:2] for notice in heard))


def main() -> None:
    with psycopg.connect(sys.argv[1], autocommit=True) as db:
        db.execute("CREATE TABLE tag (id serial PRIMARY KEY, name varchar(20))")
        db.execute(
            """CREATE TABLE sample (id integer PRIMARY KEY, note text, price decimal(12,2), stock bigint,
                active boolean, made date, seen timestamp, picture bytea)"""
        )
        for step in [copy_in, failed_copies, copy_out, pipeline, binary_results, scrolling_cursor]:
            step(db)
        if "notices" in sys.argv[2:]:
            notices(db)
    say("done")


main()
