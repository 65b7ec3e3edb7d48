"""Opening and closing files, and choosing which of them use the kernel's page cache.

The page cache is for reading. These go past it, so that each call arrives whole and in order:
files opened only to write, to append or with O_DIRECT, and those that another client is writing.
"""

import os
import stat
from itertools import count

from attrs import define

from pfs.client.volume import Handle, NewFile, Volume
from pfs.core.errors import Exists, Gone
from pfs.core.inode import Inode
from pfs.mount import kernel
from pfs.mount.closing import LINGER_SECONDS, Closer
from pfs.mount.coherence import KernelCache, Node
from pfs.mount.device import Request
from pfs.mount.dispatch import Answer, Handler
from pfs.mount.kernel import Opcode
from pfs.mount.locks import HeldLocks
from pfs.mount.names import owner_of
from pfs.mount.pages import Pages
from pfs.mount.retries import OpenRetries
from pfs.mount.set_id import clear_set_id
from pfs.runtime.waiting import Tasks
from pfs.wire.metadata.names import Attributes

_READ_AND_WRITE = stat.S_IRUSR | stat.S_IWUSR


@define(eq=False)
class OpenFile:
    handle: Handle
    node: Node
    pages: Pages
    direct: bool
    flushed: bool = False
    """Whether the last close of a descriptor succeeded."""


class OpenFiles:
    def __init__(self, volume: Volume, cache: KernelCache, retries: OpenRetries) -> None:
        self.open: dict[int, OpenFile] = {}
        self.locks = HeldLocks(lambda number: self.open[number].handle)
        self.can_map_direct = False
        self._volume = volume
        self._cache = cache
        self._retries = retries
        self._numbers = count(1)
        self._tasks = Tasks()
        self._closer = Closer(volume, self.locks)

    def handlers(self) -> dict[int, Handler]:
        return self.locks.handlers() | {
            Opcode.OPEN: self._open,
            Opcode.CREATE: self._create,
            Opcode.FLUSH: self._flush,
            Opcode.RELEASE: self._release,
        }

    async def _open(self, request: Request) -> bytes:
        [flags] = kernel.OPEN_IN.unpack(request.body)
        try:
            handle, _ = await self._open_existing(request.file, flags)
        except Gone:
            self._retries.expect(request.thread)
            raise
        self._retries.succeeded(request.thread)
        return self._register(handle, flags)

    async def _open_existing(
        self, file: int, flags: int, truncate: bool = False
    ) -> tuple[Handle, Inode]:
        # Until its last close here is through, the file would look as if another were writing it.
        await self._closer.until_closed(file)
        write = flags & os.O_ACCMODE != os.O_RDONLY
        spare = self._closer.take_spare(file) if write else None
        handle = spare or await self._volume.open(file, write)
        return handle, await self._describe(handle, truncate)

    async def _describe(self, handle: Handle, truncate: bool = False) -> Inode:
        """Mappings read pages without asking, so an open too waits for the stale ones to go."""
        try:
            if truncate:
                await self._volume.set_attributes(handle.file, Attributes(size=0))
            inode = await self._cache.current(handle.file)
            # This waits out a long turn of the reactor, during which nothing counts as covered.
            await self._volume.describe(handle.file)
            return inode
        except BaseException:
            self._closer.close(handle)
            raise

    async def _create(self, request: Request) -> bytes:
        flags, mode = kernel.CREATE_IN.unpack_from(request.body)
        [name] = request.names(kernel.CREATE_IN.size)
        new = NewFile(mode, owner_of(request))
        opened = None
        while opened is None:
            try:
                handle = await self._volume.create(request.file, name, new)
            except Exists:
                if flags & os.O_EXCL:
                    raise
                opened = await self._join(request, name, flags)
            else:
                opened = handle, await self._describe(handle)
        handle, inode = opened
        return self._cache.entry(inode) + self._register(handle, flags)

    async def _join(self, request: Request, name: bytes, flags: int) -> tuple[Handle, Inode] | None:
        """Open the file that another client has just made. None if it has gone again."""
        entry = await self._volume.lookup(request.file, name)
        if entry is None:
            return None
        try:
            inode = await self._volume.describe(entry.file)
            owned = inode.uid == request.uid and inode.mode & _READ_AND_WRITE == _READ_AND_WRITE
            if inode.is_file and owned:
                truncate = bool(flags & os.O_TRUNC)
                if truncate and request.uid:
                    await clear_set_id(self._volume, inode, request.gid)
                return await self._open_existing(inode.id, flags, truncate)
        except Gone:
            return None
        # The kernel checks no permission on what it takes to be new. ESTALE makes it start over.
        raise Gone("another client has just taken the name")

    def _register(self, handle: Handle, flags: int) -> bytes:
        file = handle.file
        covered = self._volume.covered(file) is not None
        direct = bool(
            flags & (os.O_APPEND | os.O_DIRECT)
            or flags & os.O_ACCMODE == os.O_WRONLY
            or (self.can_map_direct and not covered)
        )
        number = next(self._numbers)
        self.open[number] = OpenFile(
            handle, self._cache.nodes[file], self._cache.pages(file), direct
        )
        return kernel.OPEN_OUT.pack(
            number, direct * kernel.OPEN_DIRECT_IO | covered * kernel.OPEN_KEEP_CACHE
        )

    def _flush(self, request: Request) -> Answer:
        """Comes with every close of a descriptor, whose caller waits for it."""
        number, owner = kernel.FLUSH_IN.unpack(request.body)
        opened = self.open[number]
        if opened.handle.writable or self.locks.holds(request.file, owner):
            return self._unlock_and_flush(opened, owner)
        return b""

    async def _unlock_and_flush(self, opened: OpenFile, owner: int) -> bytes:
        handle, opened.flushed = opened.handle, False
        # The locks go first, so that they go even if the servers keep the bytes waiting. Whoever
        # takes them next still reads those bytes: tokens see to that.
        if self.locks.holds(handle.file, owner):
            await self._tasks.shield(self.locks.release_owner(handle, owner))
        await handle.flush()
        opened.flushed = True
        return b""

    def _release(self, request: Request) -> bytes:
        opened = self.open.pop(kernel.NUMBER.unpack_from(request.body)[0])
        handle, node, now = opened.handle, opened.node, self._volume.runtime.now()
        if handle.writable and opened.flushed:
            self._closer.close_written(handle, again=now < node.written_until + LINGER_SECONDS)
        else:
            self._closer.close(handle)
        if handle.writable:
            node.written_until = now
        return b""

    async def close_all(self) -> None:
        for number in list(self.open):
            self._closer.close(self.open.pop(number).handle)
        await self._closer.finish()
