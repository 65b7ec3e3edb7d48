"""Closes handles in the background, since no program waits for the kernel's RELEASE.

Opening for writing and closing cost a durable commit each. So a file that is written again and
again, as by `echo >>` in a loop, keeps its handle for a moment in case it is wanted once more.
And files that are written in quick succession, as by `tar`, are closed together, with one commit.
"""

import math

from twisted.logger import Logger

from pfs.client.volume import Handle, Volume, timed
from pfs.core.errors import PFSError
from pfs.core.names import printable
from pfs.mount.locks import HeldLocks
from pfs.runtime.interface import Timer
from pfs.runtime.waiting import Signal, Tasks, cancel_timer

LINGER_SECONDS = 0.1
_BURST_SECONDS = 0.02
_log = Logger()


class Closer:
    def __init__(self, volume: Volume, locks: HeldLocks) -> None:
        self._volume = volume
        self._locks = locks
        self._tasks = Tasks()
        self._spares: dict[int, Handle] = {}
        self._expiry: Timer | None = None
        self._last_written = -math.inf
        self._closing: dict[int, int] = {}
        self._closed = Signal()
        self._unreported: PFSError | None = None

    def close(self, handle: Handle) -> None:
        self._closing[handle.file] = self._closing.get(handle.file, 0) + 1
        self._tasks.spawn(self._close(handle))

    def close_written(self, handle: Handle, again: bool) -> None:
        """For a flushed, writable handle. `again` if its file was also written just before."""
        runtime, file = self._volume.runtime, handle.file
        earlier, self._last_written = self._last_written, runtime.now()
        in_burst = self._last_written - earlier < _BURST_SECONDS
        if not (again or in_burst) or file in self._spares or self._locks.any_through(handle):
            self.close(handle)
            return
        self._spares[file] = handle
        if self._expiry is None:
            self._expiry = runtime.call_later(LINGER_SECONDS, self._close_spares)

    def take_spare(self, file: int) -> Handle | None:
        return self._spares.pop(file, None)

    def _close_spares(self) -> None:
        cancel_timer(self._expiry)
        spares, self._spares, self._expiry = self._spares, {}, None
        for handle in spares.values():
            self.close(handle)

    async def until_closed(self, file: int) -> None:
        while file in self._closing:
            await self._closed.wait()

    async def finish(self) -> None:
        """Raises any error in writing back that no program was left to hear of."""
        self._close_spares()
        try:
            await timed(self._volume, self._closed.until(lambda: not self._closing))
            if self._unreported is not None:
                raise self._unreported
        except PFSError as error:
            raise type(error)(f"some changes were not written back: {error.message}") from None

    async def _close(self, handle: Handle) -> None:
        try:
            try:
                await self._locks.release_handle(handle)
            finally:
                await handle.close()
        except PFSError as error:
            if handle.writable:
                self._unreported = error
            _log.error("A file failed as it was closed: {why}", why=printable(error.message))
        finally:
            self._closing[handle.file] -= 1
            if not self._closing[handle.file]:
                del self._closing[handle.file]
            self._closed.fire()
