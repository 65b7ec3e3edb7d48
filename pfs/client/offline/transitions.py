"""What changes in the store when the client starts, joins the cluster, or loses it."""

import stat
from collections.abc import Sequence

from msgspec.structs import replace

from pfs.client.offline.byte_mirror import ByteMirror
from pfs.client.offline.mirror import Mirror
from pfs.client.offline.store import Store
from pfs.client.offline.tree import blank
from pfs.client.unsent import Unsent
from pfs.client.volume import NewFile
from pfs.core.inode import ROOT, Inode
from pfs.core.ranges import RangeSet
from pfs.wire.metadata.names import Ownership

_ROOT = NewFile(stat.S_IFDIR | 0o777, Ownership(0, 0))
_UNKNOWN = NewFile(stat.S_IFREG | 0o600, Ownership(0, 0))


class Transitions:
    def __init__(self, store: Store, mirror: Mirror, byte_mirror: ByteMirror) -> None:
        self._store = store
        self._mirror = mirror
        self._bytes = byte_mirror

    def leave(self, session: int, files: Sequence[Unsent]) -> None:
        """Unsent bytes enter the journal whatever its limit. So do those that may be unsynced."""
        store = self._store
        locked = {file.file for file in files if file.locked}
        for file in files:
            node = store.find(file.file)
            if node is None and not file.parts:
                continue
            node = node or store.new(replace(blank(_UNKNOWN, 0), id=file.file))
            for offset, data in file.parts:
                self._bytes.overwrite(node, offset, data, fits=True, current=False)
                node.session, node.path = session, node.path or file.path
            if file.parts and file.size is not None and node.inode.size < file.size:
                known = node.inode.size
                self._bytes.resize(node, file.size)
                node.have.remove(known, file.size)
            if file.torn_append is not None:
                # The call is made again from its start.
                self._bytes.resize(node, file.torn_append)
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
            store.save(store.new(replace(blank(_ROOT, 0), id=ROOT)))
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
            self._mirror.want(self._mirror.see(root).key)
            store.pins_changed()

    def arrive(self) -> None:
        """Copies that were being written when this client crashed may differ from their files."""
        for node in self._store.select("unsettled"):
            if node.suspect and node.inode.links:
                self._store.spoil(node)
        # In a folder that was not listed, a name that was free here may have been taken all along.
        self._store.database.execute("DELETE FROM names WHERE node = 0 AND base = 0")
        self._store.state.online, self._store.state.problem = True, ""
