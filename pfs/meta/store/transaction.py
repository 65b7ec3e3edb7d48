"""One request's view of the store. It notes what was read and changed, for the name tokens."""

from typing import Any

from msgspec.structs import replace

from pfs.core.errors import Gone, NotADirectory
from pfs.core.inode import Inode
from pfs.meta.store.tables import Tables


class Transaction:
    """Check first and write afterwards: an error after a write costs the batch a second run."""

    def __init__(self, tables: Tables, now_ns: int) -> None:
        self.tables = tables
        self.now_ns = now_ns
        self.seen: dict[int, None] = {}
        self.changed: dict[int, Inode] = {}
        self.shown: dict[int, Inode] = {}
        """What the asking client may cache, besides what changed."""
        self.unlinked: set[int] = set()
        """Those that lost their last name."""
        self.chores_for: dict[int, None] = {}
        self.feed_moved = False
        self.recalls = True
        """False if no name token covers what changed."""
        self.damage_changed = False

    def find(self, file: int) -> Inode | None:
        self.seen[file] = None
        return self.tables.inode(file)

    def inode(self, file: int) -> Inode:
        inode = self.find(file)
        if inode is None:
            raise Gone("the file no longer exists")
        return inode

    def directory(self, file: int) -> Inode:
        inode = self.inode(file)
        if not inode.is_directory:
            raise NotADirectory("it is not a directory")
        if not inode.links:
            raise Gone("the directory has been removed")
        return inode

    def show(self, inode: Inode) -> Inode:
        self.shown[inode.id] = inode
        return inode

    def put(self, inode: Inode) -> Inode:
        self.tables.put_inode(inode)
        self.changed[inode.id] = inode
        return inode

    def update(self, inode: Inode, **fields: Any) -> Inode:
        return self.put(replace(inode, **fields))

    def next_in_sequence(self) -> int:
        """File ids, versions and places in the feed all come from this one sequence."""
        return self.tables.count("sequence")

    def next_in_feed(self) -> int:
        self.feed_moved = True
        return self.next_in_sequence()

    def announce(self, inode: Inode) -> None:
        """Put the file's names at the head of the feed."""
        if inode.links:
            statement = "UPDATE entries SET changed = ? WHERE file = ?"
            self.tables.execute(statement, self.next_in_feed(), inode.id)

    def order_trim(self, server: int, file: int, slot: int, generation: int, length: int) -> None:
        self._order(server, 0, file, slot, generation, length)

    def order_delete(self, server: int, file: int, slot: int, epoch: int) -> None:
        self._order(server, 1, file, slot, epoch, 0)

    def _order(self, server: int, deletes: int, *fields: int) -> None:
        self.chores_for[server] = None
        statement = "INSERT INTO chores VALUES (?, ?, ?, ?, ?, ?, ?)"
        self.tables.execute(statement, server, deletes, self.next_in_sequence(), *fields)
