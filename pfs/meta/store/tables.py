"""The rows of the store as inodes, names and counters. It lives on the store's thread."""

from collections import OrderedDict
from collections.abc import Sequence

from pfs.core.errors import PFSError
from pfs.core.inode import ROOT, Entry, Inode
from pfs.meta.store.codec import decode_inode, encode_inode
from pfs.meta.store.database import Database, Row

_CACHED_INODES = 50_000
_CACHED_ENTRIES = 50_000
_CACHED_PATHS = 10_000
_COUNTERS = (
    *("sequence", "last_session", "last_server", "files", "horizon", "lease_ms"),
    "origin",  # Drawn once and kept in backups: see `Registered.origin`.
    "unsurveyed",  # 1 from a restore until the data servers have been asked about every file.
    "history",  # A restore sets it to a value that it has never had: see `Events.history`.
)
# In a later epoch this breaks a constraint, which needs no round trip to find out. In this one it
# locks the row, so that the next epoch begins only after the commit.
_CHECK_EPOCH = "UPDATE epoch SET number = CASE WHEN number = ? THEN number ELSE -1 END"


class NotCached(Exception):
    """The database was needed on a thread that must not block."""


class Tables:
    """A transaction begins with the first write. Inodes and counters are written at its end."""

    def __init__(self, database: Database, epoch: int) -> None:
        self.database = database
        self.epoch = epoch
        self.writes = 0
        self.cached_only = False
        """Set while the reactor's thread borrows these tables from an idle store."""
        self._begun = False
        self._entries: OrderedDict[tuple[int, bytes], Entry] = OrderedDict()
        self._inodes: OrderedDict[int, Inode] = OrderedDict()
        self._unsaved: dict[int, Inode] = {}
        self._paths: dict[int, bytes] = {}
        self._counters: dict[str, int] = {}
        self._unsaved_counters: dict[str, None] = {}

    def query(self, statement: str, *parameters: object) -> list[Row]:
        if self.cached_only:
            raise NotCached
        return self.database.query(statement, parameters)

    def execute(self, statement: str, *parameters: object) -> None:
        self._begin()
        self.database.execute(statement, parameters)

    def _begin(self) -> None:
        if self.cached_only:
            raise NotCached
        self.writes += 1
        if not self._begun:
            self._begun = True
            self.database.begin()
            self.database.execute(_CHECK_EPOCH, (self.epoch,))

    def commit(self) -> None:
        if self._begun:
            self._save_inodes()
            for name in self._unsaved_counters:
                self.execute(
                    "INSERT INTO facts VALUES (?, ?)"
                    " ON CONFLICT (name) DO UPDATE SET value = excluded.value",
                    name,
                    str(self._counters[name]),
                )
            self._unsaved_counters.clear()
            self.database.commit()
            self._begun = False

    def rollback(self) -> None:
        self._begun = False
        for cache in (self._inodes, self._unsaved, self._entries, self._paths, self._counters):
            cache.clear()
        self._unsaved_counters.clear()
        self.database.rollback()

    # Counters

    def counter(self, name: str) -> int:
        if not self._counters:
            facts = dict(self.query("SELECT name, value FROM facts"))
            self._counters = {key: int(facts.get(key, 0)) for key in _COUNTERS}
        return self._counters[name]

    def count(self, name: str, step: int = 1) -> int:
        self._begin()
        value = self._counters[name] = self.counter(name) + step
        self._unsaved_counters[name] = None
        return value

    # Inodes

    def inode(self, file: int) -> Inode | None:
        inode = self._inodes.get(file)
        if inode is not None:
            self._inodes.move_to_end(file)
            return inode
        inode = self._unsaved.get(file)
        if inode is None:
            for (body,) in self.query("SELECT body FROM inodes WHERE id = ?", file):
                inode = decode_inode(body)
        if inode is not None:
            self._remember(inode)
        return inode

    def put_inode(self, inode: Inode) -> None:
        self._begin()
        self._unsaved[inode.id] = inode
        self._remember(inode)

    def delete_inode(self, file: int) -> None:
        self.execute("DELETE FROM inodes WHERE id = ?", file)
        self._unsaved.pop(file, None)
        self._inodes.pop(file, None)

    def scan(self, after: int, limit: int, where: str = "1 = 1") -> list[Inode]:
        """Inodes by rising id, past the cache. `where` may be `links = 0` or `needy = 1`."""
        self._save_inodes()
        statement = f"SELECT body FROM inodes WHERE {where} AND id > ? ORDER BY id LIMIT ?"
        return [decode_inode(body) for (body,) in self.query(statement, after, limit)]

    def _remember(self, inode: Inode) -> None:
        self._inodes[inode.id] = inode
        self._inodes.move_to_end(inode.id)
        if len(self._inodes) > _CACHED_INODES:
            self._inodes.popitem(last=False)

    def _save_inodes(self) -> None:
        for inode in self._unsaved.values():
            self.database.execute(
                "INSERT INTO inodes VALUES (?, ?, ?, ?) ON CONFLICT (id) DO UPDATE"
                " SET links = excluded.links, needy = excluded.needy, body = excluded.body",
                (inode.id, inode.links, int(is_needy(inode)), encode_inode(inode)),
            )
        self._unsaved.clear()

    # Names

    def entry(self, directory: int, name: bytes) -> Entry | None:
        entry = self._entries.get((directory, name))
        if entry is None:
            statement = "SELECT file, kind FROM entries WHERE directory = ? AND name = ?"
            for file, kind in self.query(statement, directory, name):
                entry = Entry(name, file, kind)
        if entry is not None:
            self._remember_entry(directory, entry)
        return entry

    def put_entry(self, directory: int, entry: Entry, changed: int) -> None:
        self.execute(
            "INSERT INTO entries VALUES (?, ?, ?, ?, ?) ON CONFLICT (directory, name) DO UPDATE"
            " SET file = excluded.file, kind = excluded.kind, changed = excluded.changed",
            *(directory, entry.name, entry.file, entry.kind, changed),
        )
        self._remember_entry(directory, entry)

    def delete_entry(self, directory: int, name: bytes) -> None:
        self.execute("DELETE FROM entries WHERE directory = ? AND name = ?", directory, name)
        self._entries.pop((directory, name), None)

    def _remember_entry(self, directory: int, entry: Entry) -> None:
        self._entries[directory, entry.name] = entry
        self._entries.move_to_end((directory, entry.name))
        if len(self._entries) > _CACHED_ENTRIES:
            self._entries.popitem(last=False)

    def entries(self, directory: int, after: bytes, limit: int) -> list[Entry]:
        rows = self.query(
            "SELECT name, file, kind FROM entries WHERE directory = ? AND name > ?"
            " ORDER BY name LIMIT ?",
            directory,
            after,
            limit,
        )
        return [Entry(*row) for row in rows]

    def names_of(self, file: int) -> Sequence[tuple[int, bytes]]:
        return self.query(
            "SELECT directory, name FROM entries WHERE file = ? ORDER BY directory, name", file
        )

    def paths_of(self, file: int) -> list[bytes]:
        return [b"/"] if file == ROOT else [self.path(*place) for place in self.names_of(file)]

    def path(self, directory: int, name: bytes) -> bytes:
        if directory not in self._paths:
            names: dict[int, bytes] = {}
            at = directory
            while at != ROOT:
                places = self.names_of(at)
                if not places or at in names:
                    raise PFSError(f"no path leads to directory {directory}; run `pfs fsck`")
                names[at], at = b"/" + places[0][1], places[0][0]
            if len(self._paths) >= _CACHED_PATHS:
                self._paths.clear()
            self._paths[directory] = b"".join(reversed(names.values()))
        return self._paths[directory] + b"/" + name

    def directory_moved(self) -> None:
        self._paths.clear()


def is_needy(inode: Inode) -> bool:
    return inode.recipe is not None and (not inode.recipe.whole or bool(inode.fault))
