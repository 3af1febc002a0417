"""Prints what a program saw, in a form that is the same on every run."""

import zlib
from collections.abc import Iterable


def shown(value: object) -> str:
    """A value with its type. A long one is given as its length and checksum."""
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(map(shown, value))}]"
    text = repr(value)
    return text if len(text) <= 200 else f"{len(text)}#{zlib.crc32(text.encode())}"


def say(what: str, *values: object) -> None:
    print(what, *map(shown, values), flush=True)


def say_rows(what: str, rows: Iterable[Iterable[object]]) -> None:
    found = [tuple(row) for row in rows]
    assert found, f"no {what}"
    for row in found:
        say(what, row)
