"""Fetching only the blocks of a large file that differ from the local one.

The sender leaves hashes of the content in an extended attribute. They count only for the very file
and session that it names: sync never writes in place, so any other writer shows in the inode.
"""

import struct
from functools import partial
from hashlib import sha256
from itertools import groupby

from attrs import define

from pfs.client.volume import Snapshot, timed
from pfs.core.inode import Inode
from pfs.core.limits import MIB
from pfs.sync.content import HASH_BYTES, Content, block_bytes, block_hash
from pfs.sync.desk import Desk
from pfs.sync.workplace import Workplace

ATTRIBUTE = b"user.pfs.sync"

_FORMAT = 1
_HEADER = struct.Struct(">BQQ")
_MOST_GROUPS = 1024


def summary(file: int, session: int, blocks: bytes) -> bytes:
    group = _group_blocks(len(blocks) // HASH_BYTES)
    return _HEADER.pack(_FORMAT, file, session) + _group_hashes(blocks, group)


def _group_blocks(count: int) -> int:
    """A power of two, so that a file that grows keeps its groups for long."""
    return 1 << ((count - 1) // _MOST_GROUPS).bit_length()


def _group_hashes(blocks: bytes, group: int) -> bytes:
    step = group * HASH_BYTES
    return b"".join(sha256(blocks[at : at + step]).digest() for at in range(0, len(blocks), step))


def shared_blocks(value: bytes, inode: Inode, local: Content) -> set[int]:
    """The blocks that the remote file is known to have in common with the local one."""
    header, block = _HEADER.pack(_FORMAT, inode.id, inode.writer), block_bytes(inode.size)
    if not value.startswith(header) or block != block_bytes(local.stamp.size) or block > MIB:
        return set()
    count = -(-inode.size // block)
    group = _group_blocks(count)
    theirs, ours = value[len(header) :], _group_hashes(local.blocks, group)
    held = min(count, len(local.blocks) // HASH_BYTES)
    return {
        n for n in range(held) if block_hash(theirs, n // group) == block_hash(ours, n // group)
    }


@define
class Patched:
    """A snapshot that reads some blocks from the local file. Reads must start on a block."""

    place: Workplace
    desk: Desk
    snapshot: Snapshot
    inode: Inode
    path: bytes
    local: Content | None
    shared: set[int]

    async def read(self, offset: int, length: int) -> bytes:
        if self.local is None or not self.shared:
            return await self._fetch(offset, length)
        block, pieces = block_bytes(self.inode.size), []
        end = min(offset + length, self.inode.size)
        for is_shared, run in groupby(
            range(offset // block, -(-end // block)), self.shared.__contains__
        ):
            indexes = list(run)
            blocks = range(indexes[0], indexes[-1] + 1)
            if is_shared:
                reading = partial(self.place.folder.read_blocks, self.path, self.local, blocks)
                pieces.append(await self.desk.run(reading))
                # Tells a waiting writer that this is not stuck.
                await self.snapshot.read(offset, 0)
            else:
                pieces.append(await self._fetch(blocks.start * block, len(blocks) * block))
        return b"".join(pieces)

    async def _fetch(self, offset: int, length: int) -> bytes:
        data = await self.snapshot.read(offset, length)
        self.place.moved_bytes(received=len(data))
        return data

    async def close(self, checksum: int | None = None) -> None:
        await self.snapshot.close(checksum)


async def open_patched(
    place: Workplace, desk: Desk, file: int, path: bytes, local: Content | None
) -> Patched:
    volume, value = place.volume, b""
    if local is not None and local.blocks:
        value = (await timed(volume, volume.xattrs(file))).get(ATTRIBUTE, b"")
    snapshot = await timed(volume, volume.snapshot(file))
    usable = value and snapshot.inode.checksum is not None
    shared = shared_blocks(value, snapshot.inode, local) if local and usable else set()
    return Patched(place, desk, snapshot, snapshot.inode, path, local, shared)
