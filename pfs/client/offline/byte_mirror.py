"""Records the bytes that a connected client reads and writes. Ids here are the cluster's."""

from collections.abc import Callable

from pfs.client.offline.eviction import find_room, require_room
from pfs.client.offline.mirror import Mirror
from pfs.client.offline.records import PROVISIONAL, Node
from pfs.client.offline.store import Store
from pfs.client.volume import Bytes
from pfs.core.errors import Damaged, PFSError
from pfs.core.inode import Inode
from pfs.core.ranges import RangeSet


class ByteMirror:
    def __init__(self, store: Store, mirror: Mirror) -> None:
        self._store = store
        self._mirror = mirror

    def about_to_write(self, file: int, session: int) -> None:
        """If the answer never comes, a version that the request made is no conflict."""
        if (node := self._store.find(file)) and not node.session:
            node.session = session
            self._store.save(node)

    def opened(self, inode: Inode, writer: int, path: bytes) -> None:
        """`writer` is the session, if the file is open for writing."""
        node = self._mirror.see(inode, insist=bool(writer))
        node.session = writer or node.session
        node.used, node.path = self._store.tick(), path or node.path
        self._store.save(node)

    def read(self, inode: Inode, offset: int, data: bytes) -> None:
        """These bytes were current while `inode` was."""
        store, node = self._store, self._mirror.see(inode)
        if node.inode.version != inode.version or node.have.covers(offset, offset + len(data)):
            return
        if find_room(store, len(data)) and (kept := store.find(inode.id)):
            store.content.fill(kept, offset, data[: max(0, kept.inode.size - offset)])
            kept.used = store.tick()
            store.save(kept)

    def install(self, staged: int, inode: Inode) -> None:
        """The staged file's bytes are all of this version."""
        store = self._store
        node, giver = self._mirror.see(inode, insist=True), store.find(staged)
        if giver is not None and giver.whole and giver.inode.size == inode.size:
            store.content.hand_over(giver, node)
            node.inode, node.stale, node.used = inode, False, store.tick()
            node.loose.clear()
            store.save(node)
            store.delete(giver)

    def fetched(self, inode: Inode, data: bytes) -> None:
        store = self._store
        require_room(store, len(data))
        node = self._mirror.see(inode, insist=True)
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
            self.overwrite(node, offset, data, fits, size == node.inode.size)
            node.session, node.used = session, store.tick()
            node.locked |= locked
            store.save(node)

    def overwrite(self, node: Node, offset: int, data: Bytes, fits: bool, current: bool) -> None:
        """Unless its size is `current`, what lies between its end and `offset` is not known."""
        size, end = node.inode.size, offset + len(data)
        if end > size:
            self.resize(node, end)
            node.have.remove(offset if current else size, end)
        if fits:
            try:
                self._store.content.write(node, offset, data)
            except Damaged:
                # The other blocks may be the only place of bytes that were never sent.
                self._store.content.drop_damaged(node, offset, end)
                self._store.content.write(node, offset, data)
        else:
            node.have.remove(offset, end)
            node.stamp = self._store.tick()
        node.loose.add(offset, end)

    def resize(self, node: Node, size: int) -> None:
        try:
            self._store.content.resize(node, size)
        except Damaged:
            kept = min(size, node.inode.size)
            self._store.content.drop_damaged(node, kept, kept + 1)
            self._store.content.resize(node, size)

    def truncated(self, inode: Inode, session: int, size: int) -> None:
        self._store.uncommitted[inode.id] = None
        if node := self._store.find(inode.id):
            self.resize(node, size)
            node.session = session
            node.loose.clear()
            self._store.save(node)
        self._mirror.see(inode, insist=True)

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
