"""Runs a client on a terminal, types a line of the input at each prompt, and prints what it shows."""

import os
import pty
import sys


def show_until_prompt(terminal: int) -> None:
    shown = b""
    while not (b"\n" in shown and shown.endswith(b"]> ")):
        shown += os.read(terminal, 4096)
    sys.stdout.buffer.write(shown)


def main() -> None:
    lines = sys.stdin.buffer.readlines()
    child, terminal = pty.fork()
    if child == 0:
        os.execve(sys.argv[1], sys.argv[1:], {**os.environ, "TERM": "dumb", "MYSQL_HISTFILE": os.devnull})
    show_until_prompt(terminal)
    for line in lines:
        os.write(terminal, line)
        show_until_prompt(terminal)
    os.write(terminal, b"quit\n")
    os.waitpid(child, 0)


main()
