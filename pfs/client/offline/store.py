"""The tables of nodes and names.

Jobs run inside one long transaction, so a crash takes the store back to the end of some job.
"""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

from msgspec.structs import replace

from pfs.client.offline.aliases import Aliases
from pfs.client.offline.content import Content
from pfs.client.offline.records import PROVISIONAL, Name, Node, State, decode, encode
from pfs.core import limits
from pfs.core.errors import NoSpace, PFSError
from pfs.core.inode import ROOT, Inode
from pfs.core.names import split_path
from pfs.core.ranges import RangeSet

T = TypeVar("T")

_NAMES = "SELECT directory, name, node, base FROM names WHERE "


class Store:
    def __init__(self, database: sqlite3.Connection, capacity: int) -> None:
        self.database = database
        self.capacity = capacity
        self.content = Content(database, self.tick)
        self.aliases = Aliases()
        self.opened: dict[int, int] = {}
        """How many handles each id has, as callers know it. The reactor keeps this."""
        self.losses = 0
        """How often a failure of the local disk has undone jobs that had been answered."""
        self.uncommitted: dict[int, None] = {}
        """Files that were written while connected, since the last commit."""
        self._distrust = False
        self._pins_moved = False
        self._load()

    # Transactions

    def _load(self) -> None:
        row = self.database.execute("SELECT record FROM state").fetchone()
        self._saved_state = row and row[0]
        self.state = decode(row[0], State) if row else State()
        self.pins_changed()

    def atomically(self, job: Callable[[], T]) -> T:
        execute = self.database.execute
        try:
            if not self.database.in_transaction:
                execute("BEGIN")
                self._spoil_undone()
            execute("SAVEPOINT job")
            try:
                result = job()
                if self._pins_moved:
                    self._find_pins()
            except sqlite3.Error:
                raise
            except Exception:
                execute("ROLLBACK TO job")
                execute("RELEASE job")
                raise
            execute("RELEASE job")
        except sqlite3.Error as error:
            raise self._undo(error) from None
        return result

    def commit(self) -> None:
        try:
            record = encode(self.state)
            if record != self._saved_state:
                self.database.execute("REPLACE INTO state (rowid, record) VALUES (1, ?)", (record,))
            self.database.commit()
        except sqlite3.Error as error:
            raise self._undo(error) from None
        self._saved_state = record
        if not self._distrust:
            self.uncommitted.clear()

    def _undo(self, error: sqlite3.Error) -> PFSError:
        self.losses += 1
        self._distrust = True
        counter = self.state.counter
        with suppress(sqlite3.Error):
            self.database.rollback()
            self._load()
        self.state.counter = counter
        kind = NoSpace if getattr(error, "sqlite_errorname", "") == "SQLITE_FULL" else PFSError
        return kind(f"cannot write to the offline directory: {error}")

    def _spoil_undone(self) -> None:
        """A copy that has missed one of this client's own writes only seems to be current."""
        if self._distrust:
            for node in filter(None, map(self.find, self.uncommitted)):
                if not node.edited:
                    self.spoil(node)
            self._distrust = False

    def tick(self) -> int:
        self.state.counter += 1
        return self.state.counter

    def used_bytes(self) -> int:
        pages, free, size = (
            self.database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return int((pages - free) * size)

    # Nodes

    def select(self, where: str, *values: int) -> list[Node]:
        rows = self.database.execute(f"SELECT record FROM nodes WHERE {where}", values)
        return [decode(record, Node) for (record,) in rows]

    def get(self, key: int) -> Node:
        return self.select("key = ?", key)[0]

    def maybe(self, key: int) -> Node | None:
        return next(iter(self.select("key = ?", key)), None) if key else None

    def find(self, file: int) -> Node | None:
        return next(iter(self.select("id = ?", file)), None)

    def new(self, inode: Inode) -> Node:
        """Not yet saved. Id 0 asks for a provisional one."""
        key = self.tick()
        inode = inode if inode.id else replace(inode, id=PROVISIONAL + key)
        return Node(key, inode, used=key, content=key, stamp=key)

    def save(self, node: Node) -> None:
        spare = not (node.pinned or node.edited or node.pending or node.is_new or node.id == ROOT)
        self.database.execute(
            "REPLACE INTO nodes VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (
                node.key,
                node.id,
                node.dirty.total() if node.pending else None,
                node.wanting,
                bool(node.loose or node.session or not node.inode.links),
                node.used if spare and node.have else None,
                node.used if spare else None,
                encode(node),
            ),
        )

    def spoil(self, node: Node) -> None:
        """Forget its bytes, and give it a base that no version matches."""
        self.content.clear(node)
        node.inode, node.session, node.locked = replace(node.inode, version=0), 0, False
        node.loose, node.suspect = RangeSet(), False
        self.save(node)

    def delete(self, node: Node) -> None:
        self.content.clear(node)
        self.database.execute("DELETE FROM nodes WHERE key = ?", (node.key,))
        self.database.execute("DELETE FROM names WHERE directory = ?", (node.key,))

    def is_open(self, node: Node) -> bool:
        return self.aliases.outward(node.id) in self.opened

    def tidy(self, node: Node | None) -> None:
        """Let go of what has been deleted, as far as nothing needs it."""
        if node is None or node.inode.links or node.landing or self.is_open(node):
            return
        if self.names_of(node.key):
            return
        if self.former_names(node.key):
            self.content.clear(node)
            self.save(node)
        elif not self.names("directory = ? AND node != base LIMIT 1", node.key):
            self.delete(node)

    # Names

    def names(self, where: str, *values: int | bytes) -> list[Name]:
        return [Name(*row) for row in self.database.execute(_NAMES + where, values)]

    def known(self, directory: int, name: bytes) -> Name | None:
        return next(iter(self.names("directory = ? AND name = ?", directory, name)), None)

    def name(self, directory: int, name: bytes) -> Name:
        return self.known(directory, name) or Name(directory, name)

    def children(self, directory: int) -> list[Name]:
        return self.names("directory = ? ORDER BY name", directory)

    def names_of(self, key: int) -> list[Name]:
        return self.names("node = ?", key)

    def former_names(self, key: int) -> list[Name]:
        """Those that it has in the cluster, and has lost here."""
        return self.names("base = ? AND node != base", key)

    def changed_names(self) -> list[Name]:
        return self.names("node != base")

    def put(self, name: Name) -> None:
        """Whoever holds a node that loses or gains this name must read it again."""
        before = self.name(name.directory, name.name)
        directory = self.get(name.directory)
        place = name.directory, name.name
        if name.node or name.base or not directory.complete:
            self.database.execute(
                "REPLACE INTO names VALUES (?, ?, ?, ?)", (*place, name.node, name.base)
            )
        else:
            self.database.execute("DELETE FROM names WHERE directory = ? AND name = ?", place)
        if before.node != name.node:
            self._pins_moved |= name.name in self.pin_names
            if directory.pinned:
                self._repin([before.node, name.node])

    def ancestry(self, key: int) -> Iterator[Name]:
        """Its name, its directory's, and so on. Names seen at different times can form a ring."""
        for _ in range(limits.PATH_BYTES // 2):
            names = self.names_of(key) or self.former_names(key)
            if not names:
                return
            yield names[0]
            key = names[0].directory

    def path(self, directory: int, name: bytes) -> bytes:
        above = [each.name for each in self.ancestry(directory)]
        return b"/".join([b"", *reversed(above), name])

    # Pins

    def pins_changed(self) -> None:
        self.pin_names = {name for path in self.state.pins for name in split_path(path)}
        self._pins_moved = True

    def resolve(self, path: bytes) -> int:
        """The key of what is at a path that is free of links."""
        root = self.find(ROOT)
        key = root.key if root else 0
        for name in split_path(path):
            key = key and self.name(key, name).node
        return key

    def unpin(self, path: bytes) -> None:
        key = self.state.pins.pop(path)
        self.pins_changed()
        self._repin([key])

    def _find_pins(self) -> None:
        self._pins_moved = False
        before = self.state.pins
        after = self.state.pins = {path: self.resolve(path) for path in before}
        self._repin([key for path in before for key in {before[path]: 0, after[path]: 0}])

    def _repin(self, keys: list[int]) -> None:
        roots = set(self.state.pins.values())
        while keys:
            node = self.maybe(keys.pop())
            if node is None:
                continue
            parents = (self.get(name.directory) for name in self.names_of(node.key))
            pinned = node.key in roots or any(parent.pinned for parent in parents)
            if pinned != node.pinned:
                node.pinned = pinned
                self.save(node)
                if node.inode.is_directory:
                    keys += [child.node for child in self.children(node.key)]
