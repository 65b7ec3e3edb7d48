"""Loads a backup into a store that no server is using, in one transaction. Every call blocks."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import IO

from attrs import frozen

from pfs.config import MetaConfig
from pfs.core.errors import Busy, Exists, PFSError, Refused
from pfs.core.names import printable
from pfs.meta.backup.format import Contents, Reader, encode, verify, writing
from pfs.meta.leadership import read_lease
from pfs.meta.store import open_database, schema
from pfs.meta.store.database import Database, StoreFailed, Undone
from pfs.meta.store.sqlite import FILE_NAME, StoreDamaged, lock_directory, sync_directory

_YEAR_2025_NS = 1_735_689_600 * 10**9
# What a cluster used after its backup is unknown, so each counter leaps. Restoring one backup twice
# must not land twice on the same numbers, so it also rises with the date, faster than any cluster
# counts. By counter: the least leap, and how many numbers a second the date stands for.
_LEAPS = {
    "sequence": (1 << 40, 10**6),
    "last_session": (1 << 30, 10**3),
    "last_server": (1 << 16, 10),
    "epoch": (1 << 20, 100),
}


@frozen
class Restored:
    contents: Contents
    store: str
    replaced: Path | None
    """Where the metadata went that was in the store."""


def restore(
    file: IO[bytes], label: str, config: MetaConfig, replace: bool, advance: Callable[[int], object]
) -> Restored:
    """`advance` is told how many more bytes of the backup are in."""
    contents, cluster = verify(file, label), config.settings.cluster
    if cluster and contents.facts.get("cluster") != cluster:
        raise Refused(
            f"{label} is a backup of cluster {printable(contents.facts.get('cluster', ''))}, and "
            f"{config.path} is for {cluster}; name that cluster's configuration"
        )
    try:
        try:
            return _restore(Reader(file, label), config, replace, advance, None)
        except StoreDamaged:
            if not replace:
                raise Exists(
                    f"{config.directory / FILE_NAME} is damaged; --replace sets it aside"
                ) from None
            return _restore(Reader(file, label), config, replace, advance, _set_aside(config))
    except (StoreFailed, Undone) as error:
        raise PFSError(f"the restore did not finish: {error}") from None


def _restore(
    reader: Reader,
    config: MetaConfig,
    replace: bool,
    advance: Callable[[int], object],
    replaced: Path | None,
) -> Restored:
    with ExitStack() as stack:
        if config.store is not None:
            # A server that was started before `store` was set is still on SQLite.
            stack.enter_context(lock_directory(config.directory))
        database = open_database(config.directory, config.store, config.settings.lease)
        stack.callback(database.close)
        schema.prepare(database, config.settings.cluster)
        stamp = _idle_stamp(database)
        if database.query("SELECT 1 FROM entries LIMIT 1"):
            if not replace:
                raise Exists(
                    f"{database.label} holds files already; use --replace, which saves its "
                    "metadata as a backup first"
                )
            replaced = _save(database, _unused_name(config.directory, "replaced-{}.backup"))
        load(database, stamp, reader, time.time_ns(), advance)
        return Restored(reader.contents, database.label, replaced)


def _idle_stamp(database: Database) -> int:
    lease = read_lease(database)
    deadline = time.monotonic() + lease.lease_ms / 1000 * database.shared
    while time.monotonic() < deadline:
        time.sleep(lease.lease_ms / 1000 / 10)
        if read_lease(database).stamp != lease.stamp:
            raise _in_use(database)
    return lease.stamp


def _in_use(database: Database) -> Busy:
    return Busy(f"a metadata server is running on {database.label}; stop them all first")


def _unused_name(directory: Path, pattern: str) -> Path:
    when = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    return directory / pattern.format(f"{when}-{os.urandom(3).hex()}")


def _save(database: Database, path: Path) -> Path:
    with closing(database.snapshot()) as snapshot, writing(path) as file:
        file.writelines(encode(snapshot, time.time_ns()))
    return path


def _set_aside(config: MetaConfig) -> Path:
    with lock_directory(config.directory):
        aside = _unused_name(config.directory, "damaged-{}")
        aside.mkdir()
        # The log goes first: left behind, it would be applied to the next database.
        for path in sorted(config.directory.glob(f"{FILE_NAME}*"), reverse=True):
            path.rename(aside / path.name)
        sync_directory(aside)
        sync_directory(config.directory)
    return aside


def load(
    database: Database, stamp: int, reader: Reader, now_ns: int, advance: Callable[[int], object]
) -> None:
    """Replace all that the store holds, provided that the leader's lease still has this stamp."""
    database.end_rivals()
    database.begin(alone=True)
    try:
        database.execute("UPDATE leader SET lease_ms = 0 WHERE stamp = ?", (stamp,))
        lease = read_lease(database)
        if lease.stamp != stamp:
            raise _in_use(database)
        present = {**dict(database.query("SELECT name, value FROM facts")), "epoch": lease.epoch}
        for table in schema.TABLES:
            database.execute(f"DROP TABLE IF EXISTS {table}")
        schema.create(database, "")
        done = 0
        for page in reader.pages():
            statement = f"INSERT INTO {page.table} VALUES ({', '.join('?' * len(page.rows[0]))})"
            for row in page.rows:
                database.execute(statement, row)
            advance(reader.position - done)
            done = reader.position
        _begin_new_history(database, reader.contents, present, now_ns)
    except Exception:
        database.rollback()
        raise
    database.commit()


def _begin_new_history(
    database: Database, backup: Contents, present: dict[str, str | int], now_ns: int
) -> None:
    facts: dict[str, str | int] = {**backup.facts, "epoch": backup.epoch}

    def highest(name: str) -> int:
        return max(int(facts.get(name, 0)), int(present.get(name, 0)))

    for name, (leap, rate) in _LEAPS.items():
        facts[name] = max(highest(name), (now_ns - _YEAR_2025_NS) * rate // 10**9) + leap
    database.execute("UPDATE epoch SET number = ?", (facts.pop("epoch"),))
    facts["horizon"] = facts["history"] = facts["sequence"]
    facts["lease_ms"] = highest("lease_ms")
    facts["unsurveyed"] = 1
    # A file without a name may have got one since. Purging it would destroy its slots.
    ((unnamed,),) = database.query("SELECT count(*) FROM inodes WHERE links = 0")
    facts["files"] = int(facts.get("files", 0)) - unnamed
    database.execute("DELETE FROM xattrs WHERE file IN (SELECT id FROM inodes WHERE links = 0)")
    database.execute("DELETE FROM inodes WHERE links = 0")
    database.execute("DELETE FROM tombstones")
    database.execute("DELETE FROM facts")
    for name, value in facts.items():
        database.execute("INSERT INTO facts VALUES (?, ?)", (name, str(value)))
