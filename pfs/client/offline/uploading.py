"""Bytes from the store to the cluster: into a new file, into an old one, or to be compared."""

import stat
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from functools import partial

from attrs import evolve
from crc32c import crc32c

from pfs.client.offline.connection import Connection
from pfs.client.offline.journal import Situation
from pfs.client.offline.records import Landing, Node
from pfs.client.rescue import copy_content
from pfs.client.volume import StoreOptions
from pfs.client.whole_file import OnlineDraft
from pfs.core.errors import Gone, Invalid, VersionChanged
from pfs.core.inode import Condition, Inode
from pfs.core.limits import MIB
from pfs.core.ranges import Range, RangeSet
from pfs.wire.metadata.names import Attributes, Layout, Ownership


async def _chunks(
    connection: Connection, node: Node, ranges: Iterable[Range]
) -> AsyncIterator[tuple[int, bytes]]:
    disk = connection.disk
    for start, end in ranges:
        for low in range(start, end, MIB):
            high = min(end, low + MIB)
            yield low, await disk.run(partial(disk.store.content.read, node, low, high))


def _changed(node: Node, size_there: int) -> RangeSet:
    """What was written, and what became a hole because the file was cut and grew again."""
    ranges = RangeSet(node.dirty)
    if node.cut is not None:
        ranges.add(node.cut, min(node.inode.size, size_there))
    return ranges


async def copy_to_draft(connection: Connection, node: Node, draft: OnlineDraft) -> int | None:
    """Returns the checksum, if the file has no holes."""
    disk, checksum, end = connection.disk, 0, 0
    stored = await disk.run(lambda: disk.store.content.stored(node))
    async for offset, data in _chunks(connection, node, stored):
        await connection.timed(draft.write(offset, data))
        checksum, end = crc32c(data, checksum), offset + len(data)
    if end < node.inode.size:
        await connection.timed(draft.truncate(node.inode.size))
    return checksum if stored.covers(0, node.inode.size) else None


async def upload(connection: Connection, at: Situation, condition: Condition) -> None:
    """A new file appears whole, if what has its name meets the condition."""
    disk, node = connection.disk, at.node
    assert node is not None
    draft = await _begin(connection, at, node)
    try:
        if node.underlay:
            checksum = None
            await _overlay(connection, node, draft)
        else:
            checksum = await copy_to_draft(connection, node, draft)
        name = at.name
        landing = Landing(name.directory, name.name, draft.file, connection.session, node.stamp)
        await disk.durably(lambda: disk.journal.expect(node.key, landing))
        inode = await connection.timed(draft.finish(condition, checksum, node.inode.modified_ns))
    finally:
        draft.abort()
    await disk.run(lambda: disk.journal.landed(node.key, landing, inode, exact=True))


async def _begin(connection: Connection, at: Situation, node: Node) -> OnlineDraft:
    online, inode = connection.online, node.inode
    options = StoreOptions(Ownership(inode.uid, inode.gid), stat.S_IMODE(inode.mode), node.layout)

    async def begin(options: StoreOptions) -> OnlineDraft:
        return await connection.timed(online.begin_store(at.directory.id, at.name.name, options))

    if node.underlay and (base := await connection.alive(node.underlay)):
        with suppress(VersionChanged):
            return await begin(evolve(options, base=base))
    try:
        draft = await begin(options)
    except Invalid:
        # Offline, nothing could check the layout against the number of servers.
        draft = await begin(evolve(options, layout=Layout()))
    try:
        if node.underlay:
            await copy_content(online, node.underlay, draft)
    except Exception:
        draft.abort()
        raise
    return draft


async def _overlay(connection: Connection, node: Node, draft: OnlineDraft) -> None:
    if node.cut is not None:
        await connection.timed(draft.truncate(node.cut))
        await connection.timed(draft.truncate(node.inode.size))
    async for offset, data in _chunks(connection, node, node.dirty):
        await connection.timed(draft.write(offset, data))


async def patch(connection: Connection, node: Node) -> None:
    """Apply the changes in place. The file is shortened last, so that a cut-off loses no tail."""
    disk, online, session = connection.disk, connection.online, connection.session
    # A session that dies with a write token makes a version, so the base must name it before that.
    before = await connection.timed(online.snapshot(node.id))
    await before.close()
    if not node.base.holds(before.inode):
        raise VersionChanged("the file has changed")
    ours = Condition(before.inode.version, session)
    await disk.durably(lambda: disk.journal.patching(node.key, ours.version, session))
    patch = await connection.timed(online.patch(node.id, ours))
    try:
        size = patch.inode.size
        async for offset, data in _chunks(connection, node, _changed(node, size)):
            await connection.timed(patch.write(offset, data))
            size = max(size, offset + len(data))
        await connection.timed(patch.finish())
    finally:
        patch.abort()
    wanted = node.inode.size
    resizes = size < wanted or (size > wanted and node.cut is not None)
    attributes = Attributes(size=wanted if resizes else None, modified_ns=node.inode.modified_ns)
    try:
        await connection.timed(online.set_attributes(node.id, attributes, ours))
    except VersionChanged:
        if resizes:
            raise
    with suppress(Gone):
        inode = await connection.timed(online.stat(node.id))
        keep = ours.holds(inode) and inode.size == wanted
        await disk.run(lambda: disk.journal.sent(node.key, inode, keep))


async def is_there(connection: Connection, node: Node, file: int) -> Inode | None:
    """The version of `file` that has the node's bytes, if it has them."""
    snapshot = await connection.timed(connection.online.snapshot(file))
    try:
        size = snapshot.inode.size
        # If this client's own bytes may have arrived, others may have built on them since.
        built_on = node.maybe_sent and node.cut is None and size >= node.inode.size
        if size != node.inode.size and not built_on:
            return None
        ranges = _changed(node, size) if node.maybe_sent else node.have
        async for offset, data in _chunks(connection, node, ranges):
            if await connection.timed(snapshot.read(offset, len(data))) != data:
                return None
        return snapshot.inode
    finally:
        await snapshot.close()
