"""Records the names and attributes that a connected client sees and changes.

Ids here are the cluster's. Nothing is pending while this runs.
"""

from collections.abc import Container, Sequence
from posixpath import basename

from msgspec.structs import replace

from pfs.client.offline.eviction import find_room
from pfs.client.offline.records import Name, Node, explained
from pfs.client.offline.store import Store
from pfs.core.errors import PFSError
from pfs.core.inode import Inode
from pfs.wire.metadata.feed import Event

Overtaken = Container[int | tuple[int, bytes]]
"""Files and names of which this client has later news."""

_REFETCHED_BYTES = 16 << 20


class Mirror:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.refreshed = 0
        self.refetches = False
        """Whether small cached files that turn out obsolete are fetched again, like pinned ones."""

    # Attributes

    def see(self, inode: Inode, insist: bool = False, may_be_late: bool = False) -> Node:
        """Move the base up. Unless `insist`, a whole pinned file stays until it is fetched anew."""
        store = self._store
        node = store.find(inode.id)
        if node is None:
            node = store.new(inode)
        elif node.inode == inode or (may_be_late and inode.version < node.inode.version):
            return node
        elif not inode.is_file:
            node.inode = inode
        elif node.base.holds(inode) and (node.loose or node.inode.size == inode.size):
            if node.inode.changed_ns != inode.changed_ns:
                node.xattrs = None
            node.inode = replace(inode, size=node.inode.size)
            if not (node.loose or node.suspect or store.is_open(node)):
                node.session = 0
        else:
            self._outdate(node, inode, insist)
        store.save(node)
        return node

    def _hear(self, inode: Inode, overtaken: Overtaken, may_be_late: bool) -> Node:
        """Of an overtaken answer, only the news of another client's change is of use."""
        node = self._store.find(inode.id) if inode.id in overtaken else None
        if node is not None and node.base.holds(inode):
            return node
        return self.see(inode, may_be_late=may_be_late or node is not None)

    def _outdate(self, node: Node, inode: Inode, insist: bool) -> None:
        self.refreshed += bool(node.have) and not node.stale
        kept = node.whole and not node.loose
        if kept and node.pinned and not insist:
            node.stale = True
            return
        node.stale |= kept and bool(node.have) and self.refetches and inode.size <= _REFETCHED_BYTES
        # Loose bytes are still under this client's token, so no one else has changed them.
        if node.loose:
            node.have, node.stamp = node.have.intersection(node.loose), self._store.tick()
        else:
            self._store.content.clear(node)
        size = max([inode.size, *(end for _, end in node.loose)])
        node.inode, node.xattrs = replace(inode, size=size), None

    def see_xattrs(self, file: int, xattrs: dict[bytes, bytes] | None) -> None:
        if node := self._store.find(file):
            node.xattrs = xattrs
            self._store.save(node)

    # Names

    def found(self, directory: int, name: bytes, inode: Inode | None) -> None:
        """A lookup. Offline, only a whole listing can tell that a name is free."""
        store = self._store
        parent = store.find(directory)
        if parent is None:
            return
        old = store.maybe(store.name(parent.key, name).node)
        if inode is not None and not (old and old.pinned):
            self._name(parent.key, name, self.see(inode, may_be_late=True))
        elif inode is None and old is not None:
            self._name(parent.key, name, None)
        if not (parent.complete or parent.stale or parent.too_large):
            self.want(parent.key)

    def want(self, key: int) -> None:
        node = self._store.get(key)
        node.stale = True
        self._store.save(node)

    def _name(self, directory: int, name: bytes, node: Node | None) -> None:
        store, key = self._store, node.key if node else 0
        before = store.known(directory, name)
        if before is not None and before.node == key:
            return
        single = node is not None and (node.inode.is_directory or node.inode.links == 1)
        others = store.names_of(key) if single else []
        store.put(Name(directory, name, key, key))
        for other in others:
            store.put(Name(other.directory, other.name))

    def named(self, directory: int, name: bytes, inode: Inode | None, made: bool = False) -> None:
        """This client's own change. Whatever had the name has lost a link."""
        store = self._store
        node = self.see(inode, may_be_late=True) if inode else None
        if node is not None and made and node.inode.is_directory:
            node.complete = True
            store.save(node)
        if parent := store.find(directory):
            old = store.name(parent.key, name).node
            self._name(parent.key, name, node)
            if (gone := store.maybe(old)) and (node is None or node.key != old):
                links = 0 if gone.inode.is_directory else max(0, gone.inode.links - 1)
                gone.inode = replace(gone.inode, links=links)
                store.save(gone)
                store.tidy(gone)
        find_room(store, 0)

    def renamed(
        self, directory: int, name: bytes, new_directory: int, new_name: bytes, exchange: bool
    ) -> None:
        store = self._store
        source, target = store.find(directory), store.find(new_directory)
        moved = source and store.maybe(store.name(source.key, name).node)
        other = target and store.maybe(store.name(target.key, new_name).node)
        if moved and other and moved.key == other.key:
            return
        if moved is not None and not exchange:
            self.named(new_directory, new_name, moved.inode)
        elif target is not None:
            self._name(target.key, new_name, moved)
        if source is not None:
            self._name(source.key, name, other if exchange else None)

    def is_listed(self, directory: int) -> bool:
        node = self._store.find(directory)
        return node is not None and node.complete and not node.stale

    def listed(self, directory: Inode, inodes: dict[bytes, Inode], overtaken: Overtaken) -> None:
        store, parent = self._store, self.see(directory)
        again, parent.complete, parent.stale = parent.complete, True, False
        store.save(parent)
        for child in store.children(parent.key):
            if child.name not in inodes and (directory.id, child.name) not in overtaken:
                store.put(Name(parent.key, child.name))
        for name, inode in inodes.items():
            if (directory.id, name) not in overtaken:
                self._name(parent.key, name, self._hear(inode, overtaken, not again))
        find_room(store, 0)

    def give_up(self, file: int, too_large: bool = False) -> None:
        """It cannot be fetched or listed. Unless it is too large, that is because it is gone."""
        store = self._store
        if node := store.find(file):
            node.stale, node.too_large = False, too_large
            node.complete &= not too_large
            store.save(node)
            for name in [] if too_large else store.names_of(node.key):
                store.put(Name(name.directory, name.name))

    # The change feed

    def successors(self, events: Sequence[Event]) -> list[int]:
        """Files that are about to take the name of a pinned one, and should be fetched first."""
        store, found = self._store, []
        for event in events:
            parent = store.find(event.directory)
            if parent and event.inode and event.inode.is_file and not store.find(event.file):
                old = store.maybe(store.name(parent.key, basename(event.path)).node)
                if old and (old.pinned or (self.refetches and _worth_fetching(old, event.inode))):
                    found.append(event.file)
                    self.refreshed += 1
        return found

    def follow(self, events: Sequence[Event], overtaken: Overtaken, cursor: int) -> None:
        store = self._store
        for event in events:
            name, parent = basename(event.path), store.find(event.directory)
            node = store.find(event.file)
            known = parent and store.known(parent.key, name)
            listed = parent is not None and (parent.complete or parent.stale)
            matters = parent is not None and (listed or known or node or name in store.pin_names)
            if event.inode is None:
                # It may name a file that replaced the known one, and has no event of its own left.
                if known:
                    store.put(Name(known.directory, name))
                continue
            if matters or node:
                node = self._hear(event.inode, overtaken, may_be_late=True)
            if parent and matters and name:
                self._name(parent.key, name, node)
        store.state.cursor = cursor
        find_room(store, 0)

    def start_over(self, cursor: int) -> None:
        """The feed no longer reaches back to the cursor, so every known directory is listed."""
        rows = self._store.database.execute("SELECT key FROM nodes").fetchall()
        for (key,) in rows:
            node = self._store.get(key)
            if node.inode.is_directory and (node.complete or self._store.children(key)):
                self.want(key)
        self._store.state.cursor = cursor

    # For the keeper

    def report(self, problem: PFSError | None) -> None:
        self._store.state.problem = "" if problem is None else explained(problem)

    def lacking(self, path: bytes) -> int | None:
        """The key of something at or below the path that is not whole, or 0 if it is unknown."""
        store = self._store
        top = store.resolve(path)
        for node in store.select("wanting") if top else ():
            above = (name.directory for name in store.ancestry(node.key))
            whole = node.complete if node.inode.is_directory else node.whole
            if not whole and (node.key == top or top in above):
                return node.key
        return None if top else 0

    def path_of(self, key: int) -> bytes:
        return self._store.path(key, b"")[:-1] or b"/"


def _worth_fetching(old: Node, successor: Inode) -> bool:
    return bool(old.have) and old.whole and successor.size <= _REFETCHED_BYTES
