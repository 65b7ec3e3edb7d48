"""`.pfs/state.db`: the base, and what was under way. Every call blocks, and any thread may call.

Nothing is committed before the files and folders that it describes are on disk. Otherwise a power
loss could leave a record without its file, which would read as a deletion.
"""

import os
import sqlite3
import threading
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
from attrs import frozen

from pfs.core.names import printable
from pfs.sync import system
from pfs.sync.model import Halt, Local, Record, Remote
from pfs.sync.paths import TOP, join, split

FORMAT = 1

_SCHEMA = f"""
BEGIN;
CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE base (
    folder BLOB, name BLOB, inode INTEGER, lineage INTEGER, record BLOB, PRIMARY KEY (folder, name)
) WITHOUT ROWID;
CREATE INDEX base_by_inode ON base (inode);
CREATE INDEX base_by_lineage ON base (lineage);
CREATE TABLE blocks (digest BLOB, lineage INTEGER PRIMARY KEY, hashes BLOB);
CREATE TABLE offers (path BLOB PRIMARY KEY, record BLOB) WITHOUT ROWID;
CREATE TABLE swaps (name BLOB PRIMARY KEY, path BLOB, expected BLOB, record BLOB) WITHOUT ROWID;
CREATE TABLE asides (path BLOB PRIMARY KEY, original BLOB) WITHOUT ROWID;
CREATE TABLE unfinished (path BLOB PRIMARY KEY) WITHOUT ROWID;
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_BELOW = "(folder = ?1 OR (folder >= ?2 AND folder < ?3))"
_MOST_SEPARATE_SYNCS = 16


@frozen
class Swap:
    """A local file is about to be made, replaced or deleted, by way of `.pfs/tmp/NAME`."""

    name: bytes
    path: bytes
    expected: bytes | None
    """The digest of the file that is displaced. None if the name is thought to be free."""
    record: Record | None
    """The base afterwards. None for a deletion."""


class State:
    def __init__(self, path: bytes) -> None:
        self._lock = threading.RLock()
        self._unsynced: list[int] = []
        self._db = sqlite3.connect(path, check_same_thread=False)
        try:
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version > FORMAT:
                raise Halt(
                    f"{printable(path)} has format {version}, and this version of PFS knows "
                    f"formats up to {FORMAT}; upgrade PFS"
                )
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = FULL")
            if not version:
                self._db.executescript(_SCHEMA)
        except BaseException:
            self._db.close()
            raise

    def close(self) -> None:
        self._db.close()
        for descriptor in self._unsynced:
            os.close(descriptor)

    def _run(self, statement: str, *values: object) -> list[Any]:
        with self._lock:
            return self._db.execute(statement, values).fetchall()

    def depends_on(self, descriptor: int) -> None:
        """Have this file or folder on disk before the next commit."""
        with self._lock:
            if len(self._unsynced) > _MOST_SEPARATE_SYNCS:
                if system.CAN_SYNC_FILE_SYSTEM:
                    return
                self._sync_files()
            self._unsynced.append(os.dup(descriptor))

    def _sync_files(self) -> None:
        descriptors, self._unsynced = self._unsynced, []
        try:
            if len(descriptors) > _MOST_SEPARATE_SYNCS and system.CAN_SYNC_FILE_SYSTEM:
                system.sync_file_system(descriptors[0])
            else:
                for descriptor in descriptors:
                    os.fsync(descriptor)
        except OSError as error:
            self._db.rollback()
            raise Halt(f"the local disk has failed to write: {error.strerror}") from None
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

    def commit(self) -> None:
        with self._lock:
            if self._db.in_transaction:
                self._sync_files()
                self._db.commit()

    # Facts

    def fact(self, name: str) -> Any:
        rows = self._run("SELECT value FROM facts WHERE name = ?", name)
        return rows[0][0] if rows else None

    def set_facts(self, **facts: object) -> None:
        with self._lock:
            self._db.executemany("REPLACE INTO facts VALUES (?, ?)", facts.items())

    def unfinished(self) -> list[bytes]:
        return [row[0] for row in self._run("SELECT path FROM unfinished")] + list(self.offers())

    def set_cursor(self, cursor: int, unfinished: Iterable[bytes]) -> None:
        """Every change up to `cursor` has been dealt with, except at or below these paths."""
        with self._lock:
            self._run("DELETE FROM unfinished")
            self._db.executemany("REPLACE INTO unfinished VALUES (?)", zip(unfinished))
            self.set_facts(cursor=cursor)

    # The base

    def get(self, path: bytes) -> Record | None:
        rows = self._run("SELECT record FROM base WHERE folder = ? AND name = ?", *split(path))
        return _decode(rows[0][0]) if rows else None

    def children(self, folder: bytes) -> dict[bytes, Record]:
        return _records(self._run("SELECT folder, name, record FROM base WHERE folder = ?", folder))

    def below(self, folder: bytes) -> dict[bytes, Record]:
        everything = "SELECT folder, name, record FROM base"
        if folder == TOP:
            return _records(self._run(everything))
        return _records(self._run(f"{everything} WHERE {_BELOW}", *_range(folder)))

    def holders(self, node: Local | Remote) -> list[bytes]:
        """The paths that this file had."""
        select = "SELECT folder, name, record FROM base WHERE"
        if isinstance(node, Remote):
            return list(_records(self._run(f"{select} lineage = ? LIMIT 8", node.lineage)))
        found = _records(self._run(f"{select} inode = ? LIMIT 8", node.inode))
        return [path for path, it in found.items() if it.local.identity == node.identity]

    def put(self, path: bytes, record: Record) -> None:
        keys = *split(path), record.local.inode, record.remote.lineage
        self._run("REPLACE INTO base VALUES (?, ?, ?, ?, ?)", *keys, _encode(record))

    def restamp(self, path: bytes, old: Record, new: Record) -> None:
        with self._lock:
            if self.get(path) == old:
                self.put(path, new)

    def forget(self, path: bytes) -> None:
        """The path and all below it."""
        with self._lock:
            self._run("DELETE FROM base WHERE folder = ? AND name = ?", *split(path))
            self._run(f"DELETE FROM base WHERE {_BELOW}", *_range(path))

    def start_afresh(self, history: int) -> None:
        with self._lock:
            for table in "base", "blocks", "offers", "unfinished":
                self._run(f"DELETE FROM {table}")
            self.set_facts(cursor=None, history=history)

    def move(self, old: bytes, new: bytes) -> None:
        with self._lock:
            self.forget(new)
            rename = "UPDATE base SET folder = ?, name = ? WHERE folder = ? AND name = ?"
            self._run(rename, *split(new), *split(old))
            folders = self._run(f"SELECT DISTINCT folder FROM base WHERE {_BELOW}", *_range(old))
            self._db.executemany(
                "UPDATE base SET folder = ? WHERE folder = ?",
                [(new + folder[len(old) :], folder) for (folder,) in folders],
            )

    # Block hashes of large files

    def blocks(self, record: Record) -> bytes:
        select = "SELECT hashes FROM blocks WHERE lineage = ? AND digest = ?"
        rows = self._run(select, record.remote.lineage, record.digest)
        return bytes(rows[0][0]) if rows else b""

    def put_blocks(self, record: Record, hashes: bytes) -> None:
        if hashes:
            values = record.digest, record.remote.lineage, hashes
            self._run("REPLACE INTO blocks VALUES (?, ?, ?)", *values)

    def drop_unused_blocks(self) -> None:
        self._run("DELETE FROM blocks WHERE lineage NOT IN (SELECT lineage FROM base)")

    # What is under way

    def offers(self) -> dict[bytes, Record]:
        """Uploads that may or may not have taken effect."""
        return {path: _decode(raw) for path, raw in self._run("SELECT path, record FROM offers")}

    def put_offer(self, path: bytes, record: Record) -> None:
        self._run("REPLACE INTO offers VALUES (?, ?)", path, _encode(record))

    def drop_offer(self, path: bytes) -> None:
        self._run("DELETE FROM offers WHERE path = ?", path)

    def asides(self) -> dict[bytes, bytes]:
        """Conflict copies that were made by a local rename and are not yet listed, with origins."""
        return dict(self._run("SELECT path, original FROM asides"))

    def put_aside(self, path: bytes, original: bytes) -> None:
        self._run("REPLACE INTO asides VALUES (?, ?)", path, original)

    def drop_aside(self, path: bytes) -> None:
        self._run("DELETE FROM asides WHERE path = ?", path)

    def swaps(self) -> list[Swap]:
        rows = self._run("SELECT name, path, expected, record FROM swaps")
        return [Swap(name, path, old, new and _decode(new)) for name, path, old, new in rows]

    def put_swap(self, swap: Swap) -> None:
        values = swap.name, swap.path, swap.expected, swap.record and _encode(swap.record)
        self._run("REPLACE INTO swaps VALUES (?, ?, ?, ?)", *values)

    def drop_swap(self, swap: Swap) -> None:
        self._run("DELETE FROM swaps WHERE name = ?", swap.name)


def _range(folder: bytes) -> tuple[bytes, bytes, bytes]:
    return folder, folder + b"/", folder + b"0"


def _records(rows: Sequence[tuple[bytes, bytes, bytes]]) -> dict[bytes, Record]:
    return {join(folder, name): _decode(raw) for folder, name, raw in rows}


def _encode(record: Record) -> bytes:
    here, there = record.local, record.remote
    return msgspec.msgpack.encode(
        (
            (here.mode, here.inode, here.born_ns, here.size, here.modified_ns, here.changed_ns),
            (
                *(there.mode, there.file, there.lineage, there.version),
                *(there.size, there.modified_ns, there.checksum),
            ),
            record.digest,
            record.sure,
        )
    )


def _decode(raw: bytes) -> Record:
    try:
        local, remote, digest, sure = msgspec.msgpack.decode(raw)
        return Record(Local(*local), Remote(*remote), digest, sure)
    except (msgspec.DecodeError, TypeError, ValueError):
        raise sqlite3.DatabaseError("a record is damaged") from None
