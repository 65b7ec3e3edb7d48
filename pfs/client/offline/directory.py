"""The offline directory on disk: its one owner, and its database."""

import ctypes
import fcntl
import os
import sqlite3
import time
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from pfs.core.errors import Denied, Owned, PFSError, Unsupported

FORMAT = 1
_DATABASE = "offline.db"
_LOCK = "owner"
# A short command may own the directory just now.
_LOCK_WAIT_SECONDS = 2.0

_SCHEMA = f"""
BEGIN;
CREATE TABLE state (record BLOB NOT NULL);
CREATE TABLE nodes (
    key INTEGER PRIMARY KEY, id INTEGER NOT NULL UNIQUE,
    unsent INTEGER, wanting INTEGER NOT NULL, unsettled INTEGER NOT NULL,
    spare_bytes INTEGER, spare INTEGER, record BLOB NOT NULL
);
CREATE INDEX unsent_nodes ON nodes (unsent) WHERE unsent IS NOT NULL;
CREATE INDEX wanting_nodes ON nodes (key) WHERE wanting;
CREATE INDEX unsettled_nodes ON nodes (key) WHERE unsettled;
CREATE INDEX spare_bytes ON nodes (spare_bytes) WHERE spare_bytes IS NOT NULL;
CREATE INDEX spare_nodes ON nodes (spare) WHERE spare IS NOT NULL;
CREATE TABLE names (
    directory INTEGER NOT NULL, name BLOB NOT NULL, node INTEGER NOT NULL, base INTEGER NOT NULL,
    PRIMARY KEY (directory, name)
) WITHOUT ROWID;
CREATE INDEX names_by_node ON names (node);
CREATE INDEX changed_names ON names (base) WHERE node != base;
CREATE TABLE blocks (
    content INTEGER NOT NULL, number INTEGER NOT NULL, data BLOB NOT NULL,
    PRIMARY KEY (content, number)
);
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Home(Protocol):
    """Where the database lives. Both calls block."""

    def open(self) -> sqlite3.Connection: ...

    def close(self) -> None: ...


def prepare(database: sqlite3.Connection, label: str) -> None:
    if _format(database, label) == 0:
        database.executescript(_SCHEMA)


def _format(database: sqlite3.Connection, label: str) -> int:
    found: int = database.execute("PRAGMA user_version").fetchone()[0]
    if found > FORMAT:
        raise Unsupported(
            f"the offline directory {label} has format {found}, and this version of PFS reads "
            f"format {FORMAT}; upgrade PFS"
        )
    return found


class Directory:
    def __init__(self, path: Path, patient: bool = True) -> None:
        self.path = path
        self._patience = _LOCK_WAIT_SECONDS if patient else 0.05
        self._lock: int | None = None
        self._database: sqlite3.Connection | None = None

    def open(self) -> sqlite3.Connection:
        try:
            self.path.mkdir(0o700, parents=True, exist_ok=True)
            self._own()
            # It holds session secrets and users' files, and SQLite would let all read it.
            os.close(os.open(self.path / _DATABASE, os.O_CREAT | os.O_RDWR, 0o600))
            database = self._database = self._connect()
            _format(database, str(self.path))
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = FULL")
            database.execute(f"PRAGMA journal_size_limit = {8 << 20}")
            prepare(database, str(self.path))
        except (OSError, sqlite3.Error) as error:
            self.close()
            raise self._unusable(error) from None
        return database

    def close(self) -> None:
        if self._database is not None:
            self._database.close()
        if self._lock is not None:
            os.close(self._lock)
        self._database = self._lock = None
        _owned.pop(self, None)

    def inspect(self) -> sqlite3.Connection | None:
        """A connection to read from beside the owner, if anything was ever stored."""
        if not (self.path / _DATABASE).exists():
            return None
        try:
            database = self._connect()
            if _format(database, str(self.path)):
                return database
        except sqlite3.Error as error:
            raise self._unusable(error) from None
        database.close()
        return None

    def owner(self) -> int | None:
        """The process that owns it, or 0 if that has yet to say."""
        with suppress(FileNotFoundError), (self.path / _LOCK).open("rb") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                pid = lock.read(20).strip()
                return int(pid) if pid.isdigit() else 0
        return None

    def disown_in_child(self) -> None:
        """After a fork. Closing the connection here would roll back the parent's transaction."""
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._database))
        self._database = None
        self.close()

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self.path / _DATABASE, isolation_level=None)

    def _own(self) -> None:
        if any(other.path.samefile(self.path) for other in list(_owned)):
            raise self._taken(os.getpid())
        self._lock = os.open(self.path / _LOCK, os.O_CREAT | os.O_RDWR, 0o600)
        deadline = time.monotonic() + self._patience
        while True:
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise self._taken(self.owner()) from None
                time.sleep(0.02)
        _owned[self] = None
        os.pwrite(self._lock, b"%-19d\n" % os.getpid(), 0)

    def _taken(self, pid: int | None) -> Owned:
        return Owned(
            f"the offline directory {self.path} is in use by "
            f"{f'process {pid}' if pid else 'another process'}; "
            "work through that one, or give this client an `offline_dir` of its own"
        )

    def _unusable(self, error: Exception) -> PFSError:
        if isinstance(error, PFSError):
            return error
        kind = Denied if isinstance(error, PermissionError) else PFSError
        why = error.strerror if isinstance(error, OSError) else error
        return kind(f"cannot use the offline directory {self.path}: {why}; check `offline_dir`")


_owned: dict[Directory, None] = {}


def _disown_all() -> None:
    for directory in list(_owned):
        directory.disown_in_child()


os.register_at_fork(after_in_child=_disown_all)
