"""One session with the cluster, from the first dial until the client goes offline."""

from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from twisted.internet.defer import Deferred, ensureDeferred

from pfs.client.offline.disk import Disk
from pfs.client.online import OnlineVolume
from pfs.client.volume import Observer, timed
from pfs.core.errors import Gone
from pfs.core.inode import Inode
from pfs.runtime.task import Work
from pfs.runtime.waiting import Signal, Tasks

T = TypeVar("T")
Subject = int | tuple[int, bytes]
"""A file, or a name in a directory."""


class WentOffline(Exception):
    """The call was cut off, and may or may not have taken effect in the cluster."""


class Connection:
    def __init__(
        self,
        online: OnlineVolume,
        disk: Disk,
        observers: list[Observer],
        ending: Callable[["Connection"], object],
    ) -> None:
        self.online = online
        self.disk = disk
        self.ended = False
        self.tasks = Tasks()
        self.work_arrived = Signal()
        """Fires when something may have to be fetched or listed."""
        self.data_lost: Callable[[int, int, int], object] = lambda *_: None
        self._observers = observers
        self._ending = ending
        self._calls: dict[Deferred[Any], None] = {}
        self._watches: dict[int, set[Subject]] = {}
        self._last_watch = 0
        online.observers.append(self)
        online.before_eviction(self.end)

    @property
    def session(self) -> int:
        return self.online.meta.session

    async def run(self, work: Coroutine[Any, Any, T]) -> T:
        if self.ended:
            work.close()
            raise WentOffline
        call = ensureDeferred(work)
        self._calls[call] = None
        try:
            result = await call
        except Exception:
            if not self.ended:
                raise
        finally:
            del self._calls[call]
        if self.ended:
            raise WentOffline
        return result

    def end(self) -> None:
        """The journal has what was unsent before any call hears of it."""
        if not self.ended:
            self.ended = True
            self._ending(self)
            self.tasks.stop()
            for call in list(self._calls):
                call.cancel()

    def timed(self, work: Work[T]) -> Deferred[T]:
        return timed(self.online, work)

    def check(self) -> None:
        """For code that was running when `end` was called, and so could not be cancelled."""
        if self.ended:
            raise WentOffline

    def job(self, job: Callable[[], T]) -> Deferred[T]:
        """For work on the mirror, which must not follow the start of offline work."""
        self.check()
        return self.disk.run(job)

    def note(self, job: Callable[[], object], size: int = 0) -> None:
        if not self.ended:
            self.disk.note(job, size)

    async def alive(self, file: int) -> Inode | None:
        """The file, unless it has been deleted."""
        try:
            inode = await self.timed(self.online.stat(file))
        except Gone:
            return None
        return inode if inode.links else None

    # An answer that this client's own change has overtaken must not be recorded after it.

    @contextmanager
    def watch(self) -> Iterator[set[Subject]]:
        """Collects what is touched meanwhile."""
        number = self._last_watch = self._last_watch + 1
        touched = self._watches[number] = set()
        try:
            yield touched
        finally:
            del self._watches[number]

    def touch(self, *subjects: Subject) -> None:
        for touched in self._watches.values():
            touched.update(subjects)

    # As the observer of the online volume

    def _known_as(self, file: int) -> dict[int, None]:
        return dict.fromkeys((self.disk.aliases.outward(file), file))

    def attributes_changed(self, file: int) -> None:
        for observer in self._observers:
            for held in self._known_as(file):
                observer.attributes_changed(held)

    def data_changed(self, file: int, start: int, end: int) -> None:
        self.data_lost(file, start, end)
        for observer in self._observers:
            for held in self._known_as(file):
                observer.data_changed(held, start, end)

    def coverage_lost(self) -> None:
        for observer in self._observers:
            observer.coverage_lost()
