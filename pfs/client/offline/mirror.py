"""Records what a connected client sees and does, and takes over what it had not sent.

Ids here are the cluster's. Nothing is pending while this runs, until `leave`.
"""

import stat
from collections.abc import Callable, Container, Sequence
from posixpath import basename

from attrs import evolve

from pfs.client.offline.eviction import find_room, require_room
from pfs.client.offline.records import PROVISIONAL, Name, Node, explained
from pfs.client.offline.store import Store
from pfs.client.offline.tree import blank
from pfs.client.unsent import Unsent
from pfs.client.volume import Bytes, NewFile
from pfs.core.errors import Damaged, PFSError
from pfs.core.inode import ROOT, Inode
from pfs.core.ranges import RangeSet
from pfs.wire.metadata.feed import Event
from pfs.wire.metadata.names import Ownership

Overtaken = Container[int | tuple[int, bytes]]
"""Files and names of which this client has later news."""

_REFETCHED_BYTES = 16 << 20
_ROOT = NewFile(stat.S_IFDIR | 0o777, Ownership(0, 0))
_UNKNOWN = NewFile(stat.S_IFREG | 0o600, Ownership(0, 0))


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
            node.inode = evolve(inode, size=node.inode.size)
            if not (node.loose or node.suspect or store.is_open(node)):
                node.session = 0
        else:
            self._outdate(node, inode, insist)
        store.save(node)
        return node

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
        node.inode, node.xattrs = evolve(inode, size=size), None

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
            self._want(parent.key)

    def _want(self, key: int) -> None:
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
                gone.inode = evolve(gone.inode, links=links)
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
                known = store.find(inode.id) if inode.id in overtaken else None
                self._name(parent.key, name, known or self.see(inode, may_be_late=not again))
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
            if (matters or node) and not (node and event.file in overtaken):
                node = self.see(event.inode, may_be_late=True)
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
                self._want(key)
        self._store.state.cursor = cursor

    # Bytes

    def about_to_write(self, file: int, session: int) -> None:
        """If the answer never comes, a version that the request made is no conflict."""
        if (node := self._store.find(file)) and not node.session:
            node.session = session
            self._store.save(node)

    def opened(self, inode: Inode, writer: int, path: bytes) -> None:
        """`writer` is the session, if the file is open for writing."""
        node = self.see(inode, insist=bool(writer))
        node.session = writer or node.session
        node.used, node.path = self._store.tick(), path or node.path
        self._store.save(node)

    def read(self, inode: Inode, offset: int, data: bytes) -> None:
        """These bytes were current while `inode` was."""
        store, node = self._store, self.see(inode)
        if node.inode.version != inode.version or node.have.covers(offset, offset + len(data)):
            return
        if find_room(store, len(data)) and (kept := store.find(inode.id)):
            store.content.fill(kept, offset, data[: max(0, kept.inode.size - offset)])
            kept.used = store.tick()
            store.save(kept)

    def install(self, staged: int, inode: Inode) -> None:
        """The staged file's bytes are all of this version."""
        store = self._store
        node, giver = self.see(inode, insist=True), store.find(staged)
        if giver is not None and giver.whole and giver.inode.size == inode.size:
            store.content.hand_over(giver, node)
            node.inode, node.stale, node.used = inode, False, store.tick()
            node.loose.clear()
            store.save(node)
            store.delete(giver)

    def fetched(self, inode: Inode, data: bytes) -> None:
        store = self._store
        require_room(store, len(data))
        node = self.see(inode, insist=True)
        store.content.clear(node)
        node.inode, node.stale, node.loose = inode, False, RangeSet()
        store.content.fill(node, 0, data)
        store.save(node)

    def staging(self, staged: int, change: Callable[[], object]) -> None:
        """A staged file that misses a change is given up."""
        if self._store.find(staged):
            try:
                change()
            except PFSError:
                self._store.delete(self._store.get(staged - PROVISIONAL))

    def wrote(
        self, file: int, session: int, offset: int, data: Bytes, size: int | None, locked: bool
    ) -> None:
        """`size` is that of the file before, if it is known."""
        store = self._store
        store.uncommitted[file] = None
        fits = find_room(store, len(data))
        if node := store.find(file):
            self._overwrite(node, offset, data, fits, size == node.inode.size)
            node.session, node.used = session, store.tick()
            node.locked |= locked
            store.save(node)

    def _overwrite(self, node: Node, offset: int, data: Bytes, fits: bool, current: bool) -> None:
        """Unless its size is `current`, what lies between its end and `offset` is not known."""
        size, end = node.inode.size, offset + len(data)
        if end > size:
            self._resize(node, end)
            node.have.remove(offset if current else size, end)
        if fits:
            try:
                self._store.content.write(node, offset, data)
            except Damaged:
                self._store.content.clear(node)
                self._store.content.write(node, offset, data)
        else:
            node.have.remove(offset, end)
            node.stamp = self._store.tick()
        node.loose.add(offset, end)

    def _resize(self, node: Node, size: int) -> None:
        try:
            self._store.content.resize(node, size)
        except Damaged:
            self._store.content.clear(node)
            self._store.content.resize(node, size)

    def truncated(self, inode: Inode, session: int, size: int) -> None:
        self._store.uncommitted[inode.id] = None
        if node := self._store.find(inode.id):
            self._resize(node, size)
            node.session = session
            node.loose.clear()
            self._store.save(node)
        self.see(inode, insist=True)

    def confirmed(self, file: int, start: int, end: int) -> None:
        """The cluster has what this client wrote in the range."""
        node = self._store.find(file)
        if node is not None and node.loose.overlaps(start, end):
            node.loose.remove(start, end)
            node.locked &= bool(node.loose)
            self._store.save(node)

    def failed(self, file: int) -> None:
        """A change failed or was cancelled, and no one knows how much of it happened."""
        self._store.uncommitted[file] = None
        if (node := self._store.find(file)) and not (node.edited or node.is_new):
            self._store.spoil(node)

    # Coming and going

    def leave(self, session: int, files: Sequence[Unsent]) -> None:
        """Unsent bytes enter the journal whatever its limit. So do those that may be unsynced."""
        store = self._store
        locked = {file.file for file in files if file.locked}
        for file in files:
            node = store.find(file.file)
            if node is None and not file.parts:
                continue
            node = node or store.new(evolve(blank(_UNKNOWN, 0), id=file.file))
            for offset, data in file.parts:
                self._overwrite(node, offset, data, fits=True, current=False)
                node.session, node.path = session, node.path or file.path
            if file.parts and file.size is not None and node.inode.size < file.size:
                known = node.inode.size
                self._resize(node, file.size)
                node.have.remove(known, file.size)
            if file.torn_append is not None:
                # The call is made again from its start.
                self._resize(node, file.torn_append)
                node.cut, node.edited, node.session = file.torn_append, True, session
            store.save(node)
        for node in store.select("unsettled"):
            if node.loose:
                node.dirty, node.loose = node.have.intersection(node.loose), RangeSet()
                node.edited = node.maybe_sent = node.edited or bool(node.dirty)
                node.locked = node.edited and node.id in locked
                store.save(node)
        store.state.online = False

    def recover(self) -> None:
        """At the start. After a crash, the last of this client's own writes may be missing here."""
        store = self._store
        if store.find(ROOT) is None:
            store.save(store.new(evolve(blank(_ROOT, 0), id=ROOT)))
        for node in store.select("unsettled"):
            if store.state.online and not node.edited:
                node.suspect = True
                store.save(node)
            store.tidy(node)
        store.state.online = False

    def joined(
        self,
        cluster: str,
        session: dict[int, bytes],
        servers: dict[int, str],
        root: Inode,
        cursor: int,
        read_only: bool,
    ) -> None:
        store, state = self._store, self._store.state
        state.read_only = read_only
        state.cluster, state.sessions, state.servers = cluster, session, servers
        if state.cursor is None:
            state.cursor = cursor
            self._want(self.see(root).key)
            store.pins_changed()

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

    def arrive(self) -> None:
        """Copies that were being written when this client crashed may differ from their files."""
        for node in self._store.select("unsettled"):
            if node.suspect and node.inode.links:
                self._store.spoil(node)
        self._store.state.online, self._store.state.problem = True, ""


def _worth_fetching(old: Node, successor: Inode) -> bool:
    return bool(old.have) and old.whole and successor.size <= _REFETCHED_BYTES
