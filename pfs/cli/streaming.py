"""A file into a pipe, whose reader may take any time. No writer is kept waiting meanwhile."""

from collections.abc import Sequence
from functools import partial

from crc32c import crc32c

from pfs.cli.errors import Failures, naming
from pfs.client import by_path, local
from pfs.client.volume import Handle, Volume, timed
from pfs.core.errors import Damaged, VersionChanged
from pfs.core.inode import Inode
from pfs.core.limits import MIB
from pfs.runtime.interface import Worker
from pfs.wire.metadata.names import Layout


async def stream(volume: Volume, paths: Sequence[bytes], descriptor: int, whole: bool) -> None:
    """With `whole`, it is an error if what was written may not be one version of the file."""
    failures, worker = Failures(), volume.runtime.worker("pfs-stream")
    for path in paths:
        with failures, naming(path):
            handle, _ = await timed(volume, by_path.open_file(volume, path, "r", Layout()))
            try:
                await _send(volume, handle, worker, descriptor, whole)
            finally:
                await timed(volume, handle.close())
    failures.check()


async def _send(
    volume: Volume, handle: Handle, worker: Worker, descriptor: int, whole: bool
) -> None:
    before = await timed(volume, (_settled if whole else _stat)(volume, handle.file))
    offset = checksum = 0
    while True:
        chunk, _ = await timed(volume, handle.read(offset, MIB))
        checksum = crc32c(chunk, checksum)
        offset += len(chunk)
        await worker.run(partial(local.write_all, descriptor, chunk))
        if len(chunk) < MIB:
            break
    after = await timed(volume, volume.stat(handle.file))
    if (after.version, offset) != (before.version, before.size):
        if whole:
            raise VersionChanged("it changed while it was read; try again, or get it into a file")
    elif before.checksum == after.checksum and before.checksum not in (None, checksum):
        raise Damaged(f"its checksum is {checksum:08x}, but {before.checksum:08x} was stored")


async def _stat(volume: Volume, file: int) -> Inode:
    return await volume.stat(file)


async def _settled(volume: Volume, file: int) -> Inode:
    """With a version that counts what writers had in their caches."""
    snapshot = await volume.snapshot(file)
    await snapshot.close()
    return snapshot.inode
