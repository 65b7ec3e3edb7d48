"""The backup file, which is the same for every store. doc/metadata.md describes it."""

import hashlib
import os
import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import msgspec
from attrs import frozen

from pfs.core.errors import Invalid, Refused
from pfs.core.limits import KIB, MIB
from pfs.meta.store import schema
from pfs.meta.store.database import Row, Snapshot
from pfs.meta.store.sqlite import sync_directory

MAGIC = b"PFS backup "
FORMAT = 1

_LENGTH = struct.Struct(">I")
_PAGE_BYTES = 128 * KIB
_LARGEST_PAGE = 8 * MIB
_ROW_BYTES = 64
# What belongs to running servers and their clients, secrets included, or will be found out again.
_LEFT_OUT = ("leader", "epoch", "sessions", "answers", "writers", "unsettled", "damage")
SAVED_TABLES = tuple(table for table in schema.TABLES if table not in _LEFT_OUT)


@frozen
class Page:
    table: str
    rows: list[Row]


@frozen
class Contents:
    facts: dict[str, str]
    epoch: int
    created_ns: int


def encode(snapshot: Snapshot, now_ns: int) -> Iterator[bytes]:
    """The file, in pieces of about a page."""
    digest = hashlib.sha256()
    for piece in _pieces(snapshot, now_ns):
        digest.update(piece)
        yield piece
    yield digest.digest()


def _pieces(snapshot: Snapshot, now_ns: int) -> Iterator[bytes]:
    ((epoch,),) = snapshot.rows("epoch")
    contents = Contents(dict(snapshot.rows("facts")), epoch, now_ns)
    yield b"%s%d\n" % (MAGIC, FORMAT) + _frame(contents)
    for table in SAVED_TABLES:
        rows: list[Row] = []
        size = 0
        for row in snapshot.rows(table) if table != "facts" else ():
            rows.append(row)
            size += _ROW_BYTES + sum(len(it) for it in row if isinstance(it, bytes | str))
            if size >= _PAGE_BYTES:
                yield _frame(Page(table, rows))
                rows, size = [], 0
        if rows:
            yield _frame(Page(table, rows))
    yield _LENGTH.pack(0)


def _frame(value: object) -> bytes:
    body = msgspec.msgpack.encode(value)
    return _LENGTH.pack(len(body)) + body


class Reader:
    """Nothing that it gives may be relied on until `pages` has ended."""

    def __init__(self, file: IO[bytes], label: str) -> None:
        self._file = file
        self._label = label
        file.seek(0)
        line = file.readline(len(MAGIC) + 10)
        version = line.removeprefix(MAGIC).removesuffix(b"\n")
        if not (line.startswith(MAGIC) and version.isdigit()):
            raise Invalid(f"{label} is not a backup; make one with `pfs backup`")
        if int(version) > FORMAT:
            raise Refused(
                f"{label} has backup format {int(version)}, and this release of PFS reads "
                f"format {FORMAT}; install a newer release"
            )
        self._digest = hashlib.sha256(line)
        try:
            self.contents = msgspec.msgpack.decode(self._next_frame(), type=Contents)
            found = int(self.contents.facts["format"])
        except (msgspec.DecodeError, KeyError, ValueError):
            raise self._damaged() from None
        schema.check_format(found, label)

    @property
    def position(self) -> int:
        return self._file.tell()

    def pages(self) -> Iterator[Page]:
        while body := self._next_frame():
            try:
                page = msgspec.msgpack.decode(body, type=Page)
            except (msgspec.DecodeError, TypeError, ValueError):
                raise self._damaged() from None
            if page.table not in SAVED_TABLES or not page.rows:
                raise self._damaged()
            yield page
        expected = self._digest.digest()
        if self._file.read(len(expected) + 1) != expected:
            raise self._damaged()

    def _next_frame(self) -> bytes:
        (length,) = _LENGTH.unpack(self._read(_LENGTH.size))
        if length > _LARGEST_PAGE:
            raise self._damaged()
        return self._read(length)

    def _read(self, length: int) -> bytes:
        data = self._file.read(length)
        if len(data) < length:
            raise self._damaged()
        self._digest.update(data)
        return data

    def _damaged(self) -> Invalid:
        return Invalid(f"{self._label} is damaged or cut short; use another backup")


def verify(file: IO[bytes], label: str) -> Contents:
    reader = Reader(file, label)
    for _ in reader.pages():
        pass
    return reader.contents


@contextmanager
def writing(path: Path) -> Iterator[IO[bytes]]:
    """The name is given only to a backup that is whole and durable. Only its owner can read it."""
    descriptor, temporary = tempfile.mkstemp(prefix=".pfs-backup-", dir=path.parent)
    try:
        with open(descriptor, "w+b") as file:
            yield file
            file.flush()
            verify(file, str(path))
            os.fsync(descriptor)
        os.replace(temporary, path)
    except BaseException:
        os.unlink(temporary)
        raise
    with suppress(PermissionError):
        sync_directory(path.parent)
