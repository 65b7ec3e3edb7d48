"""The metadata in one SQLite file."""

import fcntl
import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import IO

from pfs.core.errors import Busy, NoSpace
from pfs.meta.store.database import Row, StoreFailed


class SqliteDatabase:
    def __init__(self, connection: sqlite3.Connection, lock: IO[bytes] | None = None) -> None:
        self.column_types = {
            "key": "INTEGER PRIMARY KEY",
            "bytes": "BLOB",
            "clustered": "WITHOUT ROWID",
        }
        connection.isolation_level = None
        self._connection = connection
        self._lock = lock

    @classmethod
    def open(cls, directory: Path) -> "SqliteDatabase":
        directory.mkdir(parents=True, exist_ok=True)
        lock = (directory / "lock").open("ab")
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.close()
            raise Busy(
                f"another metadata server is running on {directory}; stop it first"
            ) from None
        database = cls(sqlite3.connect(directory / "metadata.db", check_same_thread=False), lock)
        for pragma in ("journal_mode = WAL", "synchronous = FULL", "cache_size = -65536"):
            database.query(f"PRAGMA {pragma}")
        return database

    def query(self, statement: str, parameters: Sequence[object] = ()) -> list[Row]:
        try:
            return self._connection.execute(statement, parameters).fetchall()
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
                raise NoSpace("the metadata server's disk is full") from None
            raise StoreFailed(f"SQLite: {error}") from error

    def execute(self, statement: str, parameters: Sequence[object] = ()) -> None:
        self.query(statement, parameters)

    def begin(self) -> None:
        self.query("BEGIN IMMEDIATE")

    def commit(self) -> None:
        self.query("COMMIT")

    def rollback(self) -> None:
        if self._connection.in_transaction:
            self.query("ROLLBACK")

    def has_room(self) -> bool:
        return True

    def close(self) -> None:
        self._connection.close()
        if self._lock is not None:
            self._lock.close()
