"""Open directories.

Each holds the listing that it saw at its start or last rewind, and an offset is a place in that.
So no name is skipped or repeated, however the directory changes while it is read.
"""

import stat
from itertools import count

from pfs.client.volume import Volume
from pfs.core.inode import Entry
from pfs.mount import kernel
from pfs.mount.coherence import KernelCache
from pfs.mount.device import Request
from pfs.mount.dispatch import Handler
from pfs.mount.kernel import DIRENT, NO_ENTRY, Opcode

_DOTS = 2


class Directories:
    def __init__(self, volume: Volume, cache: KernelCache) -> None:
        self._volume = volume
        self._cache = cache
        self._listings: dict[int, list[Entry]] = {}
        self._numbers = count(1)

    def handlers(self) -> dict[int, Handler]:
        return {
            Opcode.OPENDIR: lambda _: kernel.OPEN_OUT.pack(next(self._numbers), 0),
            Opcode.READDIR: self._read,
            Opcode.READDIRPLUS: self._read,
            Opcode.RELEASEDIR: self._release,
            # A name operation is durable before it is answered.
            Opcode.FSYNCDIR: lambda _: b"",
        }

    def _release(self, request: Request) -> bytes:
        self._listings.pop(kernel.NUMBER.unpack_from(request.body)[0], None)
        return b""

    async def _read(self, request: Request) -> bytes:
        number, offset, room, _, _ = kernel.TRANSFER_IN.unpack(request.body)
        with_attributes = request.opcode == Opcode.READDIRPLUS
        if not offset or number not in self._listings:
            self._listings[number] = await self._list(request.file, with_attributes)
        listing, parts = self._listings[number], []
        for index in range(offset, len(listing)):
            entry = listing[index]
            name = entry.name + bytes(-len(entry.name) % 8)
            room -= DIRENT.size + len(name) + with_attributes * len(NO_ENTRY)
            if room < 0:
                break
            if with_attributes:
                parts.append(self._attributes(entry) if index >= _DOTS else NO_ENTRY)
            parts += DIRENT.pack(entry.file, index + 1, len(entry.name), entry.kind >> 12), name
        return b"".join(parts)

    async def _list(self, directory: int, describe: bool) -> list[Entry]:
        parent = (await self._volume.describe(directory)).parent or directory
        dots = [Entry(b".", directory, stat.S_IFDIR), Entry(b"..", parent, stat.S_IFDIR)]
        return dots + await self._volume.entries(directory, describe)

    def _attributes(self, entry: Entry) -> bytes:
        """Only for what is new to the kernel, which would move a directory back to an old name."""
        inode = None if entry.file in self._cache.nodes else self._cache.covered(entry.file)
        return NO_ENTRY if inode is None else self._cache.entry(inode)
