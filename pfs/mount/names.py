"""Looking names up, and making, moving and removing them. The kernel has checked permissions."""

import stat

from pfs.client.volume import NewFile, Volume
from pfs.core.errors import Gone, Invalid
from pfs.mount import kernel
from pfs.mount.coherence import KernelCache
from pfs.mount.device import Request
from pfs.mount.dispatch import Handler
from pfs.mount.kernel import Opcode
from pfs.mount.retries import OpenRetries
from pfs.wire.metadata.names import Ownership


def owner_of(request: Request) -> Ownership:
    return Ownership(request.uid, request.gid)


class Names:
    def __init__(self, volume: Volume, cache: KernelCache, retries: OpenRetries) -> None:
        self._volume = volume
        self._cache = cache
        self._retries = retries

    def handlers(self) -> dict[int, Handler]:
        return {
            Opcode.LOOKUP: self._lookup,
            Opcode.READLINK: self._read_link,
            Opcode.MKNOD: self._make_node,
            Opcode.MKDIR: self._make_directory,
            Opcode.SYMLINK: self._make_symlink,
            Opcode.LINK: self._link,
            Opcode.UNLINK: self._remove,
            Opcode.RMDIR: self._remove,
            Opcode.RENAME: self._rename,
            Opcode.RENAME2: self._rename,
        }

    async def _lookup(self, request: Request) -> bytes:
        vanished = 0
        while entry := await self._volume.lookup(request.file, request.body[:-1]):
            try:
                if self._retries.is_retry(request.thread, entry):
                    await self._retries.keep(request.thread, entry.file)
                return self._cache.entry(await self._cache.current(entry.file), may_promise=True)
            except Gone:
                if entry.file == vanished:
                    raise
                vanished = entry.file
        return kernel.NO_ENTRY

    async def _read_link(self, request: Request) -> bytes:
        return (await self._volume.describe(request.file)).target

    async def _make_node(self, request: Request) -> bytes:
        mode, device = kernel.MKNOD_IN.unpack_from(request.body)
        [name] = request.names(kernel.MKNOD_IN.size)
        return await self._make(request, name, NewFile(mode, owner_of(request), device=device))

    async def _make_directory(self, request: Request) -> bytes:
        [mode] = kernel.MKDIR_IN.unpack_from(request.body)
        [name] = request.names(kernel.MKDIR_IN.size)
        new = NewFile(stat.S_IFDIR | stat.S_IMODE(mode), owner_of(request))
        return await self._make(request, name, new)

    async def _make_symlink(self, request: Request) -> bytes:
        name, target = request.names()
        new = NewFile(stat.S_IFLNK | 0o777, owner_of(request), target=target)
        return await self._make(request, name, new)

    async def _make(self, request: Request, name: bytes, new: NewFile) -> bytes:
        file = await self._volume.make(request.file, name, new)
        return self._cache.entry(await self._cache.current(file))

    async def _link(self, request: Request) -> bytes:
        [file] = kernel.NUMBER.unpack_from(request.body)
        await self._volume.link(file, request.file, *request.names(kernel.NUMBER.size))
        return self._cache.entry(await self._cache.current(file))

    async def _remove(self, request: Request) -> bytes:
        await self._volume.remove(request.file, request.body[:-1], request.opcode == Opcode.RMDIR)
        return b""

    async def _rename(self, request: Request) -> bytes:
        if request.opcode == Opcode.RENAME2:
            new_directory, flags = kernel.RENAME2_IN.unpack_from(request.body)
            name, new_name = request.names(kernel.RENAME2_IN.size)
        else:
            [new_directory], flags = kernel.NUMBER.unpack_from(request.body), 0
            name, new_name = request.names(kernel.NUMBER.size)
        if flags & ~(kernel.RENAME_NOREPLACE | kernel.RENAME_EXCHANGE):
            raise Invalid("a rename cannot leave a whiteout")
        await self._volume.rename(
            request.file,
            name,
            new_directory,
            new_name,
            replace=not flags & kernel.RENAME_NOREPLACE,
            exchange=bool(flags & kernel.RENAME_EXCHANGE),
        )
        return b""
