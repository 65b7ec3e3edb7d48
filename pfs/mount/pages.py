"""Which of a file's pages the kernel may hold, and dropping those that have gone stale.

Dropping a page waits for any request that has it locked, and that request may be waiting for a
token. So pages are dropped from threads, and no revoke waits for them. Readers do: they ask for
attributes first, and that answer is held back until the pages are gone.
"""

import mmap
from collections.abc import Callable
from functools import partial

from twisted.internet.defer import DeferredSemaphore

from pfs.core.ranges import INFINITY, Range, RangeSet
from pfs.mount.device import Device
from pfs.runtime.interface import Runtime, Worker
from pfs.runtime.waiting import Signal, Tasks

_THREADS = 16
_MOST_RANGES = 256
_NOBODY, _SEVERAL = -1, 0


class Dropper:
    """Several threads, so that one file's slow read does not hold up the others."""

    def __init__(self, runtime: Runtime, device: Device) -> None:
        self.device = device
        self.tasks = Tasks()
        self._runtime = runtime
        self._idle: list[Worker] = []
        self._turns = DeferredSemaphore(_THREADS)
        self._unfinished = 0
        self._finished = Signal()

    async def run(self, work: Callable[[], None]) -> None:
        self._unfinished += 1
        try:
            async with self._turns:
                worker = self._idle.pop() if self._idle else self._runtime.worker("pages")
                try:
                    await worker.run(work)
                finally:
                    self._idle.append(worker)
        finally:
            self._unfinished -= 1
            if self._finished:
                # On a later turn, by when the caller has queued whatever else it has to drop.
                self._runtime.call_later(0, self._finished.fire)

    async def stop(self) -> None:
        """Returns once no thread uses the device, or ever will."""
        await self._finished.until(lambda: not self._unfinished)
        self.tasks.stop()
        for worker in self._idle:
            await worker.stop()


class Pages:
    __slots__ = (
        "_done",
        "_dropped",
        "_dropper",
        "_file",
        "_held",
        "_reader",
        "_stale",
        "_tail",
        "_wanted",
    )

    def __init__(self, dropper: Dropper, file: int) -> None:
        self._dropper = dropper
        self._file = file
        self._held = RangeSet()
        self._stale: Range | None = None
        self._tail: tuple[int, bytes] | None = None
        self._wanted = 0
        self._done = 0
        self._dropped = Signal()
        self._reader = _NOBODY

    @property
    def stale(self) -> bool:
        return self._done != self._wanted

    def filled(self, start: int, end: int) -> None:
        held = self._held
        held.add(*_whole_pages(start, end))
        if len(held) > _MOST_RANGES:
            held.add(0, INFINITY)

    def read_by(self, thread: int, start: int, end: int) -> None:
        self.filled(start, end)
        self._reader = thread if self._reader in (_NOBODY, thread) else _SEVERAL

    def written_by(self, thread: int, start: int, end: int) -> None:
        """The kernel fills and unlocks pages before it sends their WRITE.

        If they were dropped in between, another thread may have read the old bytes back in.
        """
        self.filled(start, end)
        reader, self._reader = self._reader, _NOBODY
        if reader == _SEVERAL or reader not in (_NOBODY, thread):
            self.drop(start, end)

    def drop(self, start: int, end: int) -> None:
        parts = self._held.within(*_whole_pages(start, end))
        if parts:
            start, end = parts[0][0], parts[-1][1]
            self._held.remove(start, end)
            self._queue(start, end)

    def extend(self, size: int, last_byte: bytes) -> None:
        """Make the kernel take the file to be at least this long."""
        self._tail = max(self._tail or (0, b""), (size - 1, last_byte))
        self._queue(size - 1, size)

    async def until_dropped(self) -> None:
        """Waits only for what is stale now, so a busy writer cannot starve it."""
        wanted = self._wanted
        while self._done < wanted:
            await self._dropped.wait()

    def _queue(self, start: int, end: int) -> None:
        idle = not self.stale
        low, high = self._stale or (start, end)
        self._stale = min(low, start), max(high, end)
        self._wanted += 1
        if idle:
            self._dropper.tasks.spawn(self._drop_stale())

    async def _drop_stale(self) -> None:
        stale, tail, wanted = self._stale, self._tail, self._wanted
        assert stale is not None
        self._stale = self._tail = None
        try:
            await self._dropper.run(partial(self._tell_kernel, stale, tail))
        finally:
            self._done = wanted
            if self.stale:
                self._dropper.tasks.spawn(self._drop_stale())
            self._dropped.fire()

    def _tell_kernel(self, stale: Range, tail: tuple[int, bytes] | None) -> None:
        device = self._dropper.device
        try:
            if tail is not None:
                device.store(self._file, *tail)
        finally:
            device.drop_pages(self._file, *stale)


def _whole_pages(start: int, end: int) -> Range:
    return start - start % mmap.PAGESIZE, min(end + -end % mmap.PAGESIZE, INFINITY)
