"""A conditional change in place: the file keeps its id, its other names and others' handles."""

from contextlib import suppress

from pfs.client.cached_file import CachedFile
from pfs.client.files import FileTable
from pfs.client.pins import Pin
from pfs.client.volume import Bytes
from pfs.core.errors import PFSError
from pfs.core.inode import Condition, Inode
from pfs.core.ranges import INFINITY
from pfs.wire.metadata.files import CheckVersion


class Patch:
    """Holds the whole file from the server's check to `finish`. Always end it with `abort`."""

    inode: Inode
    """As it was before the change."""

    def __init__(self, table: FileTable, cached: CachedFile) -> None:
        self._table = table
        self._cached = cached
        self._errors = cached.errors
        self._pin: Pin | None = None
        self._open = True

    @classmethod
    async def begin(cls, table: FileTable, file: int, condition: Condition) -> "Patch":
        cached = await table.open(file, write=True)
        patch = cls(table, cached)
        try:
            await cached.until_held(True, 0, INFINITY)
            patch._pin = await cached.pin(True, 0, INFINITY)
            patch.inode = await cached.link.call(CheckVersion(file, condition), cached.session)
        except Exception:
            patch.abort()
            raise
        return patch

    async def write(self, offset: int, data: Bytes) -> None:
        self._cached.writer.check_size(offset + len(data))
        await self._cached.writer.write_pinned(offset, data)
        self._check()

    async def finish(self) -> None:
        """Once this returns, the bytes would survive a power loss."""
        await self._cached.back.sync()
        self._check()
        await self._close()

    def abort(self) -> None:
        """What has been written stays written."""

        async def close() -> None:
            with suppress(PFSError):
                await self._close()

        self._table.shared.tasks.spawn(close())

    def _check(self) -> None:
        if self._cached.error is not None and self._cached.errors != self._errors:
            raise self._cached.error.about(None)

    async def _close(self) -> None:
        if self._open:
            self._open = False
            if self._pin is not None:
                self._cached.pins.release(self._pin)
            await self._table.detach(self._cached, write=True)
