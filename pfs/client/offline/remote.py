"""What became of a file in the cluster while this client was away."""

import stat
from contextlib import suppress

from twisted.internet.defer import DeferredLock, ensureDeferred

from pfs.client.offline.connection import Connection
from pfs.client.offline.journal import Situation
from pfs.client.offline.records import Node
from pfs.client.paths import Place, locate
from pfs.core.errors import CursorExpired, Gone, NotADirectory, NotFound
from pfs.core.inode import Entry, Inode
from pfs.wire.metadata.feed import Locate


class Remote:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._online = connection.online
        self._reading = DeferredLock()
        self._named: set[int] | None = None
        self._heirs: dict[int, int] = {}

    async def occupant(self, at: Situation | None) -> Entry | None:
        if at is None or at.directory.is_new:
            return None
        try:
            return await self._connection.timed(self._online.lookup(at.directory.id, at.name.name))
        except Gone:
            return None

    async def place(self, file: int) -> Place | None:
        for path in await self._connection.timed(self._online.ask(Locate(file))):
            with suppress(NotFound, NotADirectory):
                place = await self._connection.timed(locate(self._online, path, follow=False))
                if place.entry is not None and place.entry.file == file:
                    return place
        return None

    async def heir(self, node: Node, at_its_name: Entry | None) -> Inode | None:
        """The file that `store` has put in this one's place, wherever that is now."""
        if not node.inode.is_file:
            return None
        if at_its_name is not None and at_its_name.kind == stat.S_IFREG:
            inode = await self._connection.alive(at_its_name.file)
            if inode is not None and inode.lineage == node.inode.lineage:
                return inode
        if await self._connection.alive(node.id):
            return None
        await self._reading.run(lambda: ensureDeferred(self._read_feed()))
        heir = self._heirs.get(node.inode.lineage)
        return await self._connection.alive(heir) if heir else None

    async def had_a_name(self, draft: int) -> bool:
        await self._reading.run(lambda: ensureDeferred(self._read_feed()))
        return self._named is not None and draft in self._named

    async def _read_feed(self) -> None:
        """Once, keeping only what concerns the journal."""
        if self._named is not None:
            return
        disk = self._connection.disk
        cursor, nodes = await disk.run(lambda: (disk.store.state.cursor, disk.journal.involved()))
        lineages = {node.inode.lineage for node in nodes}
        drafts = {node.landing.file for node in nodes if node.landing}
        named: set[int] = set()
        more = True
        with suppress(CursorExpired):
            while more:
                page = await self._connection.timed(self._online.events(cursor, b"/", False))
                cursor, more = page.cursor, page.more
                for event in page.events:
                    lineage = event.inode.lineage if event.inode else event.file
                    named |= drafts & {event.file, lineage}
                    if event.inode and lineage in lineages:
                        self._heirs[lineage] = event.file
        self._named = named
