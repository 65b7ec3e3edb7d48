"""Standard output. Whatever goes through here cannot drive the terminal or break a line."""

import json
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from pfs.cli.progress import clear_line
from pfs.core.names import printable, to_text


def say(*lines: str) -> None:
    _write("".join(f"{printable(line)}\n" for line in lines))


def say_in_passing(*lines: str) -> None:
    """For work that must go on to its end, even if nobody reads its report."""
    with _read_or_not():
        say(*lines)


@contextmanager
def _read_or_not() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        silence(sys.stdout)


def silence(stream: TextIO) -> None:
    """Once its reader has gone. Or each write would fail, and so would the flush at exit."""
    with open(os.devnull, "wb") as nothing:
        os.dup2(nothing.fileno(), stream.fileno())


def say_table(rows: Iterable[Sequence[object]], align: str) -> None:
    """`align` has "<" or ">" for each column. Names may be bytes."""
    cells = [[printable(it if isinstance(it, bytes) else str(it)) for it in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    if widths and align[-1] == "<":
        widths[-1] = 0
    formats = [f"{side}{width or ''}" for side, width in zip(align, widths, strict=False)]
    say(*("  ".join(map(format, row, formats)) for row in cells))


def say_json(report: object) -> None:
    """In ASCII. A byte of a name that is not UTF-8 becomes a lone surrogate, as in `os`."""
    with _read_or_not():  # The exit status may be yet to come.
        _write(json.dumps(report, indent=2, default=_plain) + "\n")


def _plain(value: Any) -> object:
    if isinstance(value, bytes):
        return to_text(value)
    return {field.name: getattr(value, field.name) for field in value.__attrs_attrs__}


def _write(text: str) -> None:
    write_bytes(text.encode(sys.stdout.encoding or "utf-8", "backslashreplace"))


def write_bytes(data: bytes) -> None:
    """The caller answers for what these bytes would do to a terminal."""
    clear_line()
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def time_text(nanoseconds: int, exact: bool = False) -> str:
    seconds, fraction = divmod(nanoseconds, 10**9)
    form = f"%Y-%m-%d %H:%M:%S.{fraction:09d} %z" if exact else "%Y-%m-%d %H:%M"
    return time.strftime(form, time.localtime(seconds))
