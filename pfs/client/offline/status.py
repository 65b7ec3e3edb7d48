"""What an offline directory says about itself. It can be read beside its owner."""

import sqlite3
from contextlib import closing
from pathlib import Path

from attrs import frozen

from pfs.client.offline.directory import Directory
from pfs.client.offline.records import State, decode
from pfs.core.errors import PFSError
from pfs.wire.metadata.feed import ConflictRecord

_UNSENT_FILES = """
SELECT count(*) FROM (
    SELECT key FROM nodes WHERE unsent IS NOT NULL
    UNION SELECT CASE WHEN node THEN node ELSE base END FROM names WHERE node != base
)"""


@frozen
class OfflineStatus:
    directory: str
    owner: int | None
    """The process that uses it now."""
    online: bool = False
    """Whether that process is connected."""
    problem: str = ""
    unsent_files: int = 0
    unsent_bytes: int = 0
    pins: tuple[bytes, ...] = ()
    unfetched: int = 0
    """Files and folders that should be here whole, and are not yet."""
    conflicts: tuple[ConflictRecord, ...] = ()
    """As last heard from the cluster."""


def read_status(path: Path) -> OfflineStatus:
    directory = Directory(path)
    owner, database = directory.owner(), directory.inspect()
    if database is None:
        return OfflineStatus(str(path), owner)
    try:
        with closing(database):
            database.execute("BEGIN")
            row = database.execute("SELECT record FROM state").fetchone()
            files, size, unfetched = (
                database.execute(query).fetchone()[0]
                for query in (
                    _UNSENT_FILES,
                    "SELECT total(unsent) FROM nodes WHERE unsent IS NOT NULL",
                    "SELECT count(*) FROM nodes WHERE wanting",
                )
            )
    except sqlite3.Error as error:
        raise PFSError(f"cannot read the offline directory {path}: {error}") from None
    state, owned = decode(row[0], State) if row else State(), owner is not None
    return OfflineStatus(
        str(path),
        owner,
        owned and state.online,
        state.problem if owned else "",
        files,
        int(size),
        tuple(sorted(state.pins)),
        unfetched + sum(not key for key in state.pins.values()) * (not state.online),
        state.conflicts,
    )
