"""One connection with the kernel: its parts put together, the handshake, and the orderly end."""

import mmap

from pfs.client.volume import Volume
from pfs.core.errors import Unsupported
from pfs.mount import kernel
from pfs.mount.attributes import FileAttributes
from pfs.mount.coherence import KernelCache
from pfs.mount.device import Device, Request
from pfs.mount.directories import Directories
from pfs.mount.dispatch import Dispatcher
from pfs.mount.kernel import Opcode
from pfs.mount.names import Names
from pfs.mount.opening import OpenFiles
from pfs.mount.retries import OpenRetries
from pfs.mount.transfers import Transfers
from pfs.mount.xattrs import Xattrs

# The kernel's write-back cache is not among them: no token would cover it.
_WANTED = (
    kernel.ASYNC_READ
    | kernel.POSIX_LOCKS
    | kernel.BIG_WRITES
    | kernel.FLOCK_LOCKS
    | kernel.AUTO_INVAL_DATA
    | kernel.DO_READDIRPLUS
    | kernel.READDIRPLUS_AUTO
    | kernel.PARALLEL_DIROPS
    | kernel.MAX_PAGES
    | kernel.CACHE_SYMLINKS
    | kernel.HANDLE_KILLPRIV_V2
    | kernel.INIT_EXT
    | kernel.DIRECT_IO_ALLOW_MMAP
)
_BACKGROUND_REQUESTS = 64
_TIME_GRAIN_NS = 1


class FileSystem:
    def __init__(self, volume: Volume, device: Device) -> None:
        self.refusal: Unsupported | None = None
        self._volume = volume
        self._device = device
        self._cache = cache = KernelCache(volume, device)
        self._retries = retries = OpenRetries(volume)
        self._files = files = OpenFiles(volume, cache, retries)
        self._dispatcher = Dispatcher(volume, device, cache.replied)
        self._dispatcher.handlers |= {
            Opcode.INIT: self._shake_hands,
            Opcode.FORGET: cache.forget,
            Opcode.BATCH_FORGET: cache.forget_many,
            **Names(volume, cache, retries).handlers(),
            **FileAttributes(volume, cache, files).handlers(),
            **Xattrs(volume, cache).handlers(),
            **Directories(volume, cache).handlers(),
            **files.handlers(),
            **Transfers(volume, cache, files).handlers(),
        }

    def start(self) -> None:
        self._volume.observers.append(self._cache)
        self._device.received = self._dispatcher.received
        self._device.is_idle = self._dispatcher.is_idle
        self._device.start()

    async def stop(self) -> None:
        """Write everything back, or raise. Programs that still have files open get ENOTCONN."""
        self._dispatcher.stop()
        self._retries.stop()
        await self._cache.empty()
        self._volume.observers.remove(self._cache)
        self._device.close()
        await self._files.close_all()

    def _shake_hands(self, request: Request) -> bytes:
        body = request.body.ljust(kernel.INIT_IN.size, b"\0")
        major, minor, read_ahead, flags, more_flags = kernel.INIT_IN.unpack_from(body)
        if major != kernel.MAJOR or minor < kernel.OLDEST_MINOR:
            self.refusal = Unsupported(
                f"this kernel speaks FUSE {major}.{minor}; `pfs mount` needs Linux 5.4 or later"
            )
            raise self.refusal
        agreed = (flags | more_flags << 32) & _WANTED
        self._files.can_map_direct = bool(agreed & kernel.DIRECT_IO_ALLOW_MMAP)
        return kernel.INIT_OUT.pack(
            kernel.MAJOR,
            min(minor, kernel.MINOR),
            read_ahead,
            agreed & 0xFFFFFFFF,
            _BACKGROUND_REQUESTS,
            _BACKGROUND_REQUESTS * 3 // 4,
            kernel.REQUEST_BYTES,
            _TIME_GRAIN_NS,
            kernel.REQUEST_BYTES // mmap.PAGESIZE,
            agreed >> 32,
        )
