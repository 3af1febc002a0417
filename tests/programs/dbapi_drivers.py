"""What differs between the DB-API drivers: connecting, keys, cursors, errors and metadata."""

from collections.abc import Iterable
from typing import Any
from urllib.parse import SplitResult

import psycopg
import pymysql
import pyodbc

Listing = dict[str, Iterable[Iterable[object]]]


class Driver:
    db: Any
    placeholder = "%s"

    def run(self, sql: str, *parameters: object) -> Any:
        cursor = self.db.cursor()
        cursor.execute(sql.replace("?", self.placeholder), *([parameters] if parameters else []))
        return cursor

    def run_batch(self, sql: str, rows: list[tuple[object, ...]]) -> int:
        cursor = self.db.cursor()
        cursor.executemany(sql.replace("?", self.placeholder), rows)
        return cursor.rowcount

    def insert_for_key(self, sql: str, *parameters: object) -> int:
        return self.run(f"{sql} RETURNING id", *parameters).fetchone()[0]

    def streaming_cursor(self) -> Any:
        return self.db.cursor()

    def code(self, error: Any) -> object:
        return error.args[0]

    def metadata(self) -> Listing:
        raise NotImplementedError

    def information_schema(self, schema: str) -> Listing:
        queries = {
            "tables": "table_name, table_type",
            "columns": "table_name, column_name, data_type, is_nullable, column_default, numeric_scale",
            "key_column_usage": "table_name, constraint_name, column_name, ordinal_position",
        }
        return {
            view: self.run(f"SELECT {columns} FROM information_schema.{view} WHERE table_schema = {schema}").fetchall()
            for view, columns in queries.items()
        }


class Psycopg(Driver):
    def __init__(self, url: SplitResult) -> None:
        self.db = psycopg.connect(url.geturl())

    def streaming_cursor(self) -> Any:
        return self.db.cursor("in_parts")

    def code(self, error: Any) -> object:
        return error.sqlstate

    def metadata(self) -> Listing:
        indexes = self.run("SELECT indexdef FROM pg_indexes WHERE schemaname = 'public'").fetchall()
        return self.information_schema("current_schema()") | {"index": indexes}


class Pymysql(Driver):
    def __init__(self, url: SplitResult) -> None:
        self.db = pymysql.connect(
            host=url.hostname, port=url.port, user=url.username, password=url.password, database=url.path[1:]
        )

    def insert_for_key(self, sql: str, *parameters: object) -> int:
        return self.run(sql, *parameters).lastrowid

    def streaming_cursor(self) -> Any:
        return self.db.cursor(pymysql.cursors.SSCursor)

    def metadata(self) -> Listing:
        return self.information_schema("DATABASE()") | {
            "shown table": self.run("SHOW TABLES").fetchall(),
            "shown column": self.run("SHOW COLUMNS FROM maker").fetchall(),
            "index": [row[:5] for row in self.run("SHOW INDEX FROM item").fetchall()],
        }


class Odbc(Driver):
    placeholder = "?"
    options: str

    def __init__(self, url: SplitResult) -> None:
        self.db = pyodbc.connect(
            f"{self.options};Server={url.hostname};Port={url.port};Database={url.path[1:]};"
            f"Uid={url.username};Pwd={url.password}"
        )
        self.cursor = self.db.cursor()

    def run(self, sql: str, *parameters: object) -> Any:
        # A statement stays prepared only while the same cursor runs it.
        return self.cursor.execute(sql, *parameters)

    def metadata(self) -> Listing:
        def pick(rows: Iterable[Any], *columns: int) -> list[list[object]]:
            return [[row[column] for column in columns] for row in rows]

        cursor = self.cursor
        catalog = self.db.getinfo(pyodbc.SQL_DATABASE_NAME)
        # The positions are those of ODBC's result sets, less the catalog, schema and statistics.
        return {
            "table": pick(cursor.tables(catalog=catalog, tableType="TABLE"), 2, 3),
            "column of maker": pick(cursor.columns("maker"), 3, 4, 5, 6, 8, 10, 12),
            "column of item": pick(cursor.columns("item"), 3, 4, 5, 6, 8, 10, 12),
            "primary key": pick(cursor.primaryKeys("item"), 2, 3, 4, 5),
            "foreign key": pick(cursor.foreignKeys(foreignTable="item"), 2, 3, 6, 7, 10, 11),
            "index": pick(cursor.statistics("item"), 3, 5, 7, 8),
        }


class PostgresOdbc(Odbc):
    options = "Driver=PostgreSQL Unicode;UseDeclareFetch=1;Fetch=4;BoolsAsChar=0;CommLog=0"


class MariadbOdbc(Odbc):
    options = "Driver=MariaDB Unicode;Charset=utf8mb4"

    def __init__(self, url: SplitResult) -> None:
        super().__init__(url)
        # The driver cannot stream a long text in UTF-16.
        self.db.setencoding("utf-8")

    def insert_for_key(self, sql: str, *parameters: object) -> int:
        self.run(sql, *parameters)
        return self.run("SELECT LAST_INSERT_ID()").fetchone()[0]


DRIVERS = {
    ("postgres", "psycopg"): Psycopg,
    ("postgres", "odbc"): PostgresOdbc,
    ("mysql", "pymysql"): Pymysql,
    ("mysql", "odbc"): MariadbOdbc,
}
INTEGRITY_ERRORS = (psycopg.IntegrityError, pymysql.IntegrityError, pyodbc.IntegrityError)
