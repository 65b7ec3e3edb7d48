"""Whole files in and out, atomically and with their CRC-32C."""

from collections.abc import AsyncIterator, Callable
from typing import BinaryIO

from crc32c import crc32c

from pfs.client.calls import Buffer
from pfs.client.paths import Place
from pfs.client.volume import Bytes, Snapshot, StoreOptions, Volume, timed
from pfs.core.errors import Damaged, WouldBlock
from pfs.core.inode import Condition, Inode
from pfs.core.limits import MIB
from pfs.runtime.interface import Worker
from pfs.runtime.task import Work

Sink = Callable[[bytes], Work[object] | None]


async def chunks_of(
    source: Buffer | BinaryIO, worker: Callable[[], Worker]
) -> AsyncIterator[Bytes]:
    if hasattr(source, "read"):
        while chunk := await worker().run(lambda: source.read(MIB)):
            yield chunk
        if chunk is None:
            raise WouldBlock("the source is non-blocking and has not ended; give a blocking one")
    else:
        view = memoryview(source).cast("B")
        for offset in range(0, len(view), MIB):
            yield view[offset : offset + MIB]


async def store(
    volume: Volume,
    place: Place,
    chunks: AsyncIterator[Bytes],
    options: StoreOptions,
    condition: Condition | None,
    modified_ns: int | None,
) -> Inode:
    draft = await timed(volume, volume.begin_store(place.directory, place.name, options))
    try:
        offset = checksum = 0
        async for chunk in chunks:
            checksum = crc32c(chunk, checksum)
            await timed(volume, draft.write(offset, chunk))
            offset += len(chunk)
        return await timed(volume, draft.finish(condition, checksum, modified_ns))
    finally:
        draft.abort()


async def fetch(volume: Volume, snapshot: Snapshot, sink: Sink) -> int:
    """Hand every byte to `sink`, close the snapshot, and return the checksum."""
    inode, checksum = snapshot.inode, 0
    try:
        for offset in range(0, inode.size, MIB):
            chunk = await timed(volume, snapshot.read(offset, MIB))
            checksum = crc32c(chunk, checksum)
            taken = sink(chunk)
            if taken is not None:
                await taken
        if inode.checksum not in (None, checksum):
            raise Damaged(f"its checksum is {checksum:08x}, but {inode.checksum:08x} was stored")
        await timed(volume, snapshot.close(checksum))
    finally:
        await snapshot.close()
    return checksum
