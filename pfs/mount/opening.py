"""Opening and closing files, and choosing which of them use the kernel's page cache.

The page cache is for reading. These go past it, so that each call arrives whole and in order:
files opened only to write, to append or with O_DIRECT, and those that another client is writing.
"""

import os
import stat
from itertools import count

from attrs import define
from twisted.logger import Logger

from pfs.client.volume import Handle, NewFile, Volume, timed
from pfs.core.errors import Exists, Gone, PFSError
from pfs.core.inode import Inode
from pfs.core.names import printable
from pfs.mount import kernel
from pfs.mount.coherence import KernelCache, Node
from pfs.mount.device import Request
from pfs.mount.dispatch import Answer, Handler
from pfs.mount.kernel import Opcode
from pfs.mount.locks import HeldLocks
from pfs.mount.names import owner_of
from pfs.mount.pages import Pages
from pfs.mount.privileges import drop_privileges
from pfs.runtime.waiting import Signal, Tasks
from pfs.wire.metadata.names import Attributes

_READ_AND_WRITE = stat.S_IRUSR | stat.S_IWUSR
_log = Logger()


@define(eq=False)
class OpenFile:
    handle: Handle
    node: Node
    pages: Pages
    direct: bool


class OpenFiles:
    def __init__(self, volume: Volume, cache: KernelCache) -> None:
        self.open: dict[int, OpenFile] = {}
        self.locks = HeldLocks(lambda number: self.open[number].handle)
        self.can_map_direct = False
        self._volume = volume
        self._cache = cache
        self._numbers = count(1)
        self._tasks = Tasks()
        self._closing: dict[int, int] = {}
        self._closed = Signal()
        self._unreported: PFSError | None = None

    def handlers(self) -> dict[int, Handler]:
        return self.locks.handlers() | {
            Opcode.OPEN: self._open,
            Opcode.CREATE: self._create,
            Opcode.FLUSH: self._flush,
            Opcode.RELEASE: self._release,
        }

    async def _open(self, request: Request) -> bytes:
        [flags] = kernel.OPEN_IN.unpack(request.body)
        handle, _ = await self._open_existing(request.file, flags)
        return self._register(handle, flags)

    async def _open_existing(
        self, file: int, flags: int, truncate: bool = False
    ) -> tuple[Handle, Inode]:
        # Until its last close here is through, the file would look as if another were writing it.
        while file in self._closing:
            await self._closed.wait()
        handle = await self._volume.open(file, flags & os.O_ACCMODE != os.O_RDONLY)
        return handle, await self._describe(handle, truncate)

    async def _describe(self, handle: Handle, truncate: bool = False) -> Inode:
        """Mappings read pages without asking, so an open too waits for the stale ones to go."""
        try:
            if truncate:
                await self._volume.set_attributes(handle.file, Attributes(size=0))
            return await self._cache.current(handle.file)
        except BaseException:
            self._close_soon(handle)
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
                if truncate:
                    await drop_privileges(self._volume, inode.id, request.gid, request.uid != 0)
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
        handle = self.open[number].handle
        if handle.writable or self.locks.holds(handle.file, owner):
            return self._flush_and_unlock(handle, owner)
        return b""

    async def _flush_and_unlock(self, handle: Handle, owner: int) -> bytes:
        # The locks go first, so that they go even if the servers keep the bytes waiting. Whoever
        # takes them next still reads those bytes: tokens see to that.
        if self.locks.holds(handle.file, owner):
            await self._tasks.shield(self.locks.release_owner(handle, owner))
        await handle.flush()
        return b""

    def _release(self, request: Request) -> bytes:
        """Comes after the last close, and nobody waits for it."""
        self._close_soon(self.open.pop(kernel.NUMBER.unpack_from(request.body)[0]).handle)
        return b""

    def _close_soon(self, handle: Handle) -> None:
        self._closing[handle.file] = self._closing.get(handle.file, 0) + 1
        self._tasks.spawn(self._close(handle))

    async def _close(self, handle: Handle) -> None:
        try:
            try:
                await self.locks.release_handle(handle)
            finally:
                await handle.close()
        except PFSError as error:
            self._unreported = error
            _log.error("A file failed as it was closed: {why}", why=printable(error.message))
        finally:
            self._closing[handle.file] -= 1
            if not self._closing[handle.file]:
                del self._closing[handle.file]
            self._closed.fire()

    async def close_all(self) -> None:
        """Raises any error in writing back that no program was left to hear of."""
        for number in list(self.open):
            self._close_soon(self.open.pop(number).handle)
        try:
            await timed(self._volume, self._closed.until(lambda: not self._closing))
            if self._unreported is not None:
                raise self._unreported
        except PFSError as error:
            raise type(error)(f"some changes were not written back: {error.message}") from None
