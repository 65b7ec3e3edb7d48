"""The metadata in one SQLite file, which one process at a time may have open."""

import fcntl
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

from pfs.core.errors import Busy, NoSpace, PFSError
from pfs.meta.store.ballast import Ballast, allocate
from pfs.meta.store.database import DISK_FULL, Row, StoreFailed, Undone

FILE_NAME = "metadata.db"

_PAGE_BYTES = 4096
_FULL = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_SHMSIZE)
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def lock_directory(directory: Path) -> IO[bytes]:
    """Makes it, durably, if need be. Closing the result unlocks it."""
    new = [folder for folder in (directory, *directory.parents) if not folder.exists()]
    directory.mkdir(parents=True, exist_ok=True)
    for folder in new:
        sync_directory(folder.parent)
    lock = (directory / "lock").open("ab")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise Busy(f"another metadata server is running on {directory}; stop it first") from None
    return lock


def sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class SqliteDatabase:
    """On any connection. `open` gives the one that a server uses."""

    label = "the SQLite database"
    shared = False
    patience = 0.0

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.column_types = {
            "key": "INTEGER PRIMARY KEY",
            "bytes": "BLOB",
            "clustered": "WITHOUT ROWID",
        }
        connection.isolation_level = None
        self._connection = connection

    @staticmethod
    def open(directory: Path) -> "SqliteDatabase":
        with ExitStack() as undo:
            lock = undo.enter_context(lock_directory(directory))
            database = _SqliteFile(directory / FILE_NAME, lock)
            undo.callback(database.close)
            database.set_up()
            undo.pop_all()
        return database

    def query(self, statement: str, parameters: Sequence[object] = ()) -> list[Row]:
        try:
            return self._connection.execute(statement, parameters).fetchall()
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0)
            if code in _FULL:
                raise Undone(NoSpace(DISK_FULL), self._make_room()) from None
            if code & 0xFF in _DAMAGED:
                raise StoreDamaged(
                    f"{self.label} is damaged ({error}); load a backup with `pfs restore`"
                ) from None
            raise StoreFailed(f"{self.label}: {error}") from None

    def execute(self, statement: str, parameters: Sequence[object] = ()) -> None:
        self.query(statement, parameters)

    def begin(self, alone: bool = False) -> None:
        self.query("BEGIN IMMEDIATE")

    def commit(self) -> None:
        self.query("COMMIT")

    def rollback(self) -> None:
        if self._connection.in_transaction:
            self.query("ROLLBACK")

    def table_names(self) -> list[str]:
        rows = self.query("SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY name")
        return [name for (name,) in rows]

    def end_rivals(self) -> None:
        """There are none, or they share this connection."""

    def snapshot(self) -> "_Snapshot":
        copy = sqlite3.connect(":memory:")
        self._connection.backup(copy)
        return _Snapshot(copy)

    def has_room(self) -> bool:
        return True

    def _make_room(self) -> bool:
        """Whether there is more than before."""
        return False

    def close(self) -> None:
        self._connection.close()


class StoreDamaged(StoreFailed):
    """The file is no sound SQLite database."""


class _SqliteFile(SqliteDatabase):
    """The log keeps its blocks between checkpoints, so only a checkpoint needs new ones."""

    def __init__(self, path: Path, lock: IO[bytes]) -> None:
        self.label = str(path)
        self._path = path
        self._lock = lock
        self._ballast = Ballast(path.with_name("ballast"))
        self._snapshots: list[_Snapshot] = []
        super().__init__(self._connect())

    def _connect(self) -> sqlite3.Connection:
        try:
            return sqlite3.connect(self._path, check_same_thread=False, cached_statements=256)
        except sqlite3.Error as error:
            raise StoreFailed(f"{self.label}: {error}") from None

    def set_up(self) -> None:
        ballast, log = self._ballast, Path(f"{self._path}-wal")
        if not log.exists() and ballast.free_bytes() < ballast.slice_bytes:
            ballast.release_slice()
        log_bytes = ballast.slice_bytes * 3 // 4
        for pragma in (
            f"page_size = {_PAGE_BYTES}",
            "journal_mode = WAL",
            "synchronous = FULL",
            "fullfsync = ON",
            "cache_size = -65536",
            "temp_store = MEMORY",
            f"wal_autocheckpoint = {ballast.slice_bytes * 5 // 8 // _PAGE_BYTES}",
            f"journal_size_limit = {ballast.slice_bytes}",
        ):
            self.query(f"PRAGMA {pragma}")
        self.table_names()  # The first read makes the log.
        allocate(log, log_bytes)
        sync_directory(self._path.parent)
        self.has_room()

    def snapshot(self) -> "_Snapshot":
        self._snapshots = [it for it in self._snapshots if it.is_open]
        self._snapshots.append(_Snapshot(self._connect()))
        return self._snapshots[-1]

    def has_room(self) -> bool:
        try:
            lacking = self._ballast.refill()
        except OSError as error:
            raise StoreFailed(f"{self._path.parent}: {error.strerror}") from None
        # The file never shrinks: what deleting frees is inside it.
        return not lacking or lacking <= self.query("PRAGMA freelist_count")[0][0] * _PAGE_BYTES

    def _make_room(self) -> bool:
        with suppress(sqlite3.Error):
            self._connection.rollback()
        # A snapshot keeps the log from being reused.
        readers = [it for it in self._snapshots if it.is_open]
        for reader in readers:
            reader.close()
        try:
            released = bool(readers) or self._ballast.release_slice()
        except OSError:
            released = False
        with suppress(sqlite3.Error):
            self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        return released

    def close(self) -> None:
        for reader in self._snapshots:
            reader.close()
        super().close()
        self._lock.close()


class _Snapshot:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self.is_open = True
        self._connection = connection
        self._cursor: Any = connection.cursor()
        try:
            connection.execute("BEGIN")
            connection.execute("SELECT count(*) FROM sqlite_master").fetchall()
        except sqlite3.Error as error:
            self.close()
            raise StoreFailed(f"SQLite: {error}") from None

    def rows(self, table: str) -> Iterator[Row]:
        try:
            self._cursor.execute(f"SELECT * FROM {table}")
            while rows := self._cursor.fetchmany(16):
                yield from rows
        except sqlite3.Error as error:
            if self.is_open:
                raise StoreFailed(f"SQLite: {error}") from None
            raise PFSError(f"{DISK_FULL}, so the backup had to give way; try again") from None

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._cursor.close()
            self._connection.close()
