"""stat, chmod, chown, truncate, times and statfs."""

import stat

from attrs import evolve

from pfs.client.volume import Volume
from pfs.core import limits
from pfs.core.errors import Gone, PFSError
from pfs.core.inode import Inode
from pfs.mount import kernel
from pfs.mount.coherence import KernelCache
from pfs.mount.device import Request
from pfs.mount.dispatch import Answer, Handler
from pfs.mount.kernel import Opcode
from pfs.mount.opening import OpenFile, OpenFiles
from pfs.mount.set_id import cleared_mode
from pfs.wire.metadata.admin import GetUsage
from pfs.wire.metadata.names import Attributes

_STATFS_BLOCK = 4096
_FREE_INODES = 1 << 32
_LATEST_NS = (1 << 63) - 1


class FileAttributes:
    def __init__(self, volume: Volume, cache: KernelCache, files: OpenFiles) -> None:
        self._volume = volume
        self._cache = cache
        self._files = files

    def handlers(self) -> dict[int, Handler]:
        return {Opcode.GETATTR: self._get, Opcode.SETATTR: self._set, Opcode.STATFS: self._statfs}

    def _get(self, request: Request) -> Answer:
        flags, number = kernel.GETATTR_IN.unpack(request.body)
        opened = self._files.open.get(number) if flags & kernel.GETATTR_FH else None
        inode = self._cache.covered(request.file)
        if inode is None or (opened is not None and _has_outgrown(opened, inode)):
            return self._get_slowly(request.file, opened)
        return self._cache.attributes(inode, may_promise=True)

    async def _get_slowly(self, file: int, opened: OpenFile | None) -> bytes:
        try:
            inode = await self._cache.current(file)
        except Gone:
            # A working directory or a FIFO outlives its name, though no server keeps it open.
            last = self._cache.nodes[file].attributes
            if opened is not None or not last:
                raise
            return kernel.ATTR_OUT.pack(0) + kernel.without_links(last)
        if opened is not None and _has_outgrown(opened, inode):
            await self._extend(opened, inode.size)
        return self._cache.attributes(inode, may_promise=True)

    async def _extend(self, opened: OpenFile, size: int) -> None:
        """If pages are dropped meanwhile, the kernel ignores our reply and reads to the old end."""
        try:
            last_byte, _ = await opened.handle.read(size - 1, 1)
        except PFSError:
            return  # That is for a read of the end to report.
        if last_byte:
            opened.pages.extend(size, last_byte)
            await opened.pages.until_dropped()
            opened.node.least_size = size

    async def _set(self, request: Request) -> bytes:
        volume, file = self._volume, request.file
        valid, size, accessed, modified, accessed_ns, modified_ns, mode, uid, gid = (
            kernel.SETATTR_IN.unpack(request.body)
        )
        changes = Attributes(
            mode=stat.S_IMODE(mode) if valid & kernel.SET_MODE else None,
            uid=uid if valid & kernel.SET_UID else None,
            gid=gid if valid & kernel.SET_GID else None,
            size=size if valid & kernel.SET_SIZE else None,
            accessed_ns=_nanoseconds(accessed, accessed_ns) if valid & kernel.SET_ATIME else None,
            modified_ns=_nanoseconds(modified, modified_ns) if valid & kernel.SET_MTIME else None,
        )
        if valid & (kernel.SET_ATIME_NOW | kernel.SET_MTIME_NOW):
            # The kernel's idea of now is a tick old, and so can lie before the last write.
            now = volume.runtime.wall_ns()
            changes = evolve(
                changes,
                accessed_ns=now if valid & kernel.SET_ATIME_NOW else changes.accessed_ns,
                modified_ns=now if valid & kernel.SET_MTIME_NOW else changes.modified_ns,
            )
        # An empty request comes from `chown(-1, -1)`, or before a write to a set-id file.
        if changes.mode is None and (valid & kernel.SET_KILL_SUIDGID or changes == Attributes()):
            changes = evolve(changes, mode=cleared_mode(await volume.describe(file), request.gid))
        await volume.set_attributes(file, changes)
        self._cache.attributes_changed(file)
        # While it truncates, the kernel writes no mapped page back, so none could be dropped.
        wait = self._cache.current if changes.size is None else volume.stat
        inode = await wait(file)
        self._cache.nodes[file].least_size = inode.size
        return self._cache.attributes(inode)

    async def _statfs(self, request: Request) -> bytes:
        usage = await self._volume.ask(GetUsage())
        free = usage.free_bytes // _STATFS_BLOCK
        return kernel.STATFS_OUT.pack(
            usage.capacity_bytes // _STATFS_BLOCK,
            free,
            free,
            usage.files + _FREE_INODES,
            _FREE_INODES,
            _STATFS_BLOCK,
            limits.NAME_BYTES,
            _STATFS_BLOCK,
        )


def _has_outgrown(opened: OpenFile, inode: Inode) -> bool:
    return not opened.direct and inode.size > opened.node.least_size


def _nanoseconds(seconds: int, fraction: int) -> int:
    """Times that cannot be stored become the nearest that can, as on local file systems."""
    return max(-_LATEST_NS, min(seconds * 10**9 + fraction, _LATEST_NS))
