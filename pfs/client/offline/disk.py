"""The store as the reactor sees it: jobs in order on a worker, and commits in groups."""

from collections.abc import Callable
from contextlib import suppress
from typing import Self, TypeVar

from twisted.internet.defer import Deferred
from twisted.logger import Logger
from twisted.python.failure import Failure

from pfs.client.offline.byte_mirror import ByteMirror
from pfs.client.offline.directory import Home
from pfs.client.offline.journal import Journal
from pfs.client.offline.mirror import Mirror
from pfs.client.offline.store import Store
from pfs.client.offline.transitions import Transitions
from pfs.client.offline.tree import Tree
from pfs.core.errors import BadHandle, PFSError
from pfs.core.limits import KIB, MIB
from pfs.runtime.interface import Runtime, Timer, Worker
from pfs.runtime.waiting import Signal, cancel_timer

T = TypeVar("T")

_COMMIT_SECONDS = 0.1
_BACKLOG_BYTES = 16 * MIB
_JOB_BYTES = 16 * KIB
_log = Logger()


class Disk:
    def __init__(self, runtime: Runtime, worker: Worker, home: Home, store: Store) -> None:
        self.store = store
        self.aliases = store.aliases
        self.tree = Tree(store, runtime.wall_ns)
        self.mirror = Mirror(store)
        self.byte_mirror = ByteMirror(store, self.mirror)
        self.transitions = Transitions(store, self.mirror, self.byte_mirror)
        self.journal = Journal(store)
        self.worker = worker
        self._runtime = runtime
        self._home = home
        self._timer: Timer | None = None
        self._backlog = 0
        self._drained = Signal()
        self._complained_at: float | None = None
        self._closed = False

    @classmethod
    async def open(cls, runtime: Runtime, home: Home, capacity: int) -> Self:
        worker = runtime.worker("pfs-offline")
        try:
            store = await worker.run(lambda: Store(home.open(), capacity))
            disk = cls(runtime, worker, home, store)
            await worker.run(lambda: store.atomically(disk.transitions.recover))
        except Exception:
            worker.run(home.close)
            await worker.stop()
            raise
        return disk

    def run(self, job: Callable[[], T]) -> Deferred[T]:
        if self._closed:
            raise BadHandle("the client is closed")
        if self._timer is None:
            self._timer = self._runtime.call_later(_COMMIT_SECONDS, self._commit_later)
        return self.worker.run(lambda: self.store.atomically(job))

    async def durably(self, job: Callable[[], T]) -> T:
        losses = self.store.losses
        result = await self.run(job)
        await self.commit(losses)
        return result

    async def commit(self, losses: int) -> None:
        """Fails if anything was undone since the store had counted `losses`."""
        if not self._closed:
            await self.worker.run(self.store.commit)
        if self.store.losses != losses:
            raise PFSError("the offline directory's disk failed, and recent changes are lost")

    def note(self, job: Callable[[], object], size: int = 0) -> None:
        """A job for which no one waits. Whoever adds many must ask `has_room` first."""

        def done(outcome: object) -> None:
            self._backlog -= size + _JOB_BYTES
            self._drained.fire()
            self._complain(outcome)

        if not self._closed:
            self._backlog += size + _JOB_BYTES
            self.run(job).addBoth(done)

    def has_room(self) -> bool:
        return self._backlog < _BACKLOG_BYTES

    async def until_room(self) -> None:
        await self._drained.until(self.has_room)

    def hold(self, file: int) -> None:
        self.store.opened[file] = self.store.opened.get(file, 0) + 1

    def release(self, file: int) -> None:
        store = self.store
        store.opened[file] -= 1
        if not store.opened[file]:
            del store.opened[file]
            self.note(lambda: store.tidy(store.find(self.aliases.inward(file))))

    def _commit_later(self) -> None:
        self._timer = None
        self.worker.run(self.store.commit).addErrback(self._complain)

    def _complain(self, outcome: object) -> None:
        if not isinstance(outcome, Failure):
            return
        now = self._runtime.now()
        if not isinstance(outcome.value, PFSError):
            _log.failure("A job on the offline directory failed", outcome)
        elif self._complained_at is None or now - self._complained_at > 60:
            self._complained_at = now
            _log.warn("{why}", why=outcome.value.message)

    async def close(self) -> None:
        self._closed = True
        cancel_timer(self._timer)
        committed = self.worker.run(self.store.commit)
        self.worker.run(self._home.close)
        stopped = self.worker.stop()
        try:
            await committed
        finally:
            with suppress(PFSError):
                await stopped
