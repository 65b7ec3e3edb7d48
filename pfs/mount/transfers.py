"""Reading and writing open files."""

import os
import stat

from pfs.client.volume import Handle, Volume, timed
from pfs.core.errors import NoSpace, Unsupported, VersionChanged
from pfs.core.inode import Condition
from pfs.mount import kernel
from pfs.mount.coherence import KernelCache, Node
from pfs.mount.device import Request
from pfs.mount.dispatch import Answer, Handler
from pfs.mount.kernel import BYPASSES_PAGES, SIZE_OUT, TRANSFER_IN, Opcode
from pfs.mount.opening import OpenFile, OpenFiles
from pfs.mount.set_id import clear_set_id
from pfs.wire.metadata.admin import GetUsage
from pfs.wire.metadata.names import Attributes

_SET_ID = stat.S_ISUID | stat.S_ISGID
_NEEDS_CARE = os.O_APPEND | os.O_DSYNC
_ZEROING = kernel.FALLOCATE_PUNCH_HOLE | kernel.FALLOCATE_ZERO_RANGE


class Transfers:
    def __init__(self, volume: Volume, cache: KernelCache, files: OpenFiles) -> None:
        self._volume = volume
        self._cache = cache
        self._open = files.open

    def handlers(self) -> dict[int, Handler]:
        return {
            Opcode.READ: self._read,
            Opcode.WRITE: self._write,
            Opcode.FSYNC: self._fsync,
            Opcode.FALLOCATE: self._allocate,
        }

    def _read(self, request: Request) -> Answer:
        number, offset, size, how, _ = TRANSFER_IN.unpack(request.body)
        opened = self._open[number]
        paged = not how & BYPASSES_PAGES
        if paged:
            opened.pages.read_by(request.thread, offset, offset + size)
        data = opened.handle.read_cached(offset, size)
        if data is None or (paged and len(data) < size):
            return self._read_slowly(request, opened, data)
        return data

    async def _read_slowly(self, request: Request, opened: OpenFile, data: bytes | None) -> bytes:
        _, offset, size, how, _ = TRANSFER_IN.unpack(request.body)
        if data is None:
            data, _ = await opened.handle.read(offset, size)
        if not how & BYPASSES_PAGES:
            # Again, since a revoke may have come and gone while this waited for its token.
            opened.pages.read_by(request.thread, offset, offset + size)
            if len(data) < size:
                opened.node.least_size = min(opened.node.least_size, offset + len(data))
        return data

    def _write(self, request: Request) -> Answer:
        number, offset, size, how, flags = TRANSFER_IN.unpack(request.body)
        opened = self._open[number]
        if (
            flags & _NEEDS_CARE
            or (how & kernel.WRITE_KILL_SUIDGID and not opened.node.plain)
            or not opened.handle.write_cached(offset, request.data)
        ):
            return self._write_slowly(request, opened, request.data.tobytes())
        self._wrote(request, opened, how, offset, size)
        if how & BYPASSES_PAGES and opened.pages.stale:
            return self._once_dropped(opened, SIZE_OUT.pack(size))
        return SIZE_OUT.pack(size)

    async def _write_slowly(self, request: Request, opened: OpenFile, data: bytes) -> bytes:
        _, offset, size, how, flags = TRANSFER_IN.unpack(request.body)
        handle = opened.handle
        if not how & BYPASSES_PAGES:
            # The kernel has them already, and a revoke may come before the write returns.
            opened.pages.filled(offset, offset + size)
        if how & kernel.WRITE_FROM_MAPPING:
            flags = 0
        elif how & kernel.WRITE_KILL_SUIDGID and not opened.node.plain:
            await self._clear_set_id(request, opened.node)
        try:
            if flags & os.O_APPEND:
                # The kernel's offset is only where it believes the end to be.
                landed = await handle.append(data)
                self._appended(opened, offset, landed, size)
            else:
                await handle.write(offset, data)
                self._wrote(request, opened, how, offset, size)
        except BaseException:
            # Part of it may have been written, and the kernel's pages may have the rest.
            self._cache.data_changed(handle.file, offset, offset + size)
            raise
        if how & BYPASSES_PAGES:
            if flags & os.O_DSYNC:
                await handle.fsync()
            await opened.pages.until_dropped()
        return SIZE_OUT.pack(size)

    def _wrote(self, request: Request, opened: OpenFile, how: int, offset: int, size: int) -> None:
        end, pages = offset + size, opened.pages
        if how & kernel.WRITE_FROM_MAPPING:
            return
        if how & BYPASSES_PAGES:
            pages.drop(offset, end)
        else:
            pages.written_by(request.thread, offset, end)
        if end > opened.node.least_size:
            opened.node.least_size = end

    def _appended(self, opened: OpenFile, believed: int, landed: int, size: int) -> None:
        opened.pages.drop(min(believed, landed), max(believed, landed) + size)
        if believed == landed:
            opened.node.least_size = landed + size

    async def _once_dropped(self, opened: OpenFile, reply: bytes) -> bytes:
        """Only a write that holds no page may wait for this."""
        await opened.pages.until_dropped()
        return reply

    async def _clear_set_id(self, request: Request, node: Node) -> None:
        node.plain = True  # First, so that a recall which overtakes the answer undoes it.
        try:
            inode = await self._volume.describe(request.file)
        except BaseException:
            node.plain = False
            raise
        if inode.mode & _SET_ID:
            node.plain = False
            await clear_set_id(self._volume, inode, request.gid)

    async def _fsync(self, request: Request) -> bytes:
        await self._open[kernel.NUMBER.unpack_from(request.body)[0]].handle.fsync()
        return b""

    async def _allocate(self, request: Request) -> bytes:
        """Files are sparse, so this reserves no space and frees none. Each step is timed."""
        number, offset, length, mode = kernel.FALLOCATE_IN.unpack(request.body)
        volume, opened, end = self._volume, self._open[number], offset + length
        if mode & ~(kernel.FALLOCATE_KEEP_SIZE | _ZEROING):
            raise Unsupported("fallocate cannot move bytes")
        size = (await timed(volume, volume.stat(request.file))).size
        if end > size and not mode & kernel.FALLOCATE_PUNCH_HOLE:
            free = (await timed(volume, volume.ask(GetUsage()))).free_bytes
            if end - max(offset, size) > free:
                raise NoSpace(f"the data servers have only {free} bytes free")
        if mode & _ZEROING:
            for start in range(offset, min(end, size), kernel.REQUEST_BYTES):
                await timed(volume, _zero(opened.handle, start, end))
            self._cache.data_changed(request.file, offset, end)
        if not mode & kernel.FALLOCATE_KEEP_SIZE:
            await timed(volume, self._grow(opened.handle, end))
        return b""

    async def _grow(self, handle: Handle, size: int) -> None:
        """On condition, or it would cut off what another client has written further on."""
        while (inode := await self._volume.stat(handle.file)).size < size:
            try:
                await self._volume.set_attributes(
                    handle.file, Attributes(size=size), Condition(inode.version)
                )
            except VersionChanged:
                continue
            return


async def _zero(handle: Handle, start: int, end: int) -> None:
    data, _ = await handle.read(start, min(end - start, kernel.REQUEST_BYTES))
    zeros = bytes(len(data))
    if data != zeros:
        await handle.write(start, zeros)
