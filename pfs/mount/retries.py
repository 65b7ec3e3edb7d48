"""Makes the second attempt to open a name succeed, however fast others replace its file.

The kernel looks a name up and then opens the file, which may be gone by then. On ESTALE it tries
once more and no more. So that second lookup keeps the file open for a moment.
"""

import stat
from contextlib import suppress

from pfs.client.volume import Handle, Volume
from pfs.core.errors import PFSError
from pfs.core.inode import Entry
from pfs.runtime.waiting import Tasks, sleep

_KEPT_SECONDS = 2.0
_MOST_THREADS = 1024


class OpenRetries:
    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._threads: dict[int, None] = {}
        self._tasks = Tasks()

    def expect(self, thread: int) -> None:
        self._threads[thread] = None
        if len(self._threads) > _MOST_THREADS:
            del self._threads[next(iter(self._threads))]

    def succeeded(self, thread: int) -> None:
        self._threads.pop(thread, None)

    def is_retry(self, thread: int, entry: Entry) -> bool:
        return thread in self._threads and entry.kind == stat.S_IFREG

    async def keep(self, thread: int, file: int) -> None:
        handle = await self._volume.open(file, write=False)
        self._tasks.spawn(self._close_later(thread, handle))

    def stop(self) -> None:
        self._tasks.stop()

    async def _close_later(self, thread: int, handle: Handle) -> None:
        await sleep(self._volume.runtime, _KEPT_SECONDS)
        self.succeeded(thread)
        with suppress(PFSError):
            await handle.close()
