"""The threads of one shard: one does its store's work in order, and another waits for syncs."""

import errno
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import Any, Generic, TypeVar

from attrs import define
from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from pfs.core.errors import Missing, NoSpace, NotServing, PFSError, TooLarge
from pfs.core.limits import KIB, MIB
from pfs.data.dirty import Dirty, Ticket, flush, start_writeback
from pfs.data.disk import Disk
from pfs.data.marks import CELLS
from pfs.data.records import SlotKey
from pfs.data.store import Change, Store
from pfs.runtime.interface import Runtime, Timer, Worker
from pfs.runtime.waiting import Signal, Tasks

T = TypeVar("T")

SLOW = 1 << 30
"""The weight of a job that may take long."""
_BATCH_BYTES = 256 * KIB
_BATCH_JOBS = 64
_WRITEBACK_BYTES = 8 * MIB
_TICK_SECONDS = 1.0
_TICKS_UNSYNCED = 5
_MARKS_BEFORE_SYNC = CELLS // 2
_SYNCED_AT_ONCE = 256
_ERRORS: dict[int | None, type[PFSError]] = {
    errno.ENOSPC: NoSpace,
    errno.EDQUOT: NoSpace,
    errno.EFBIG: TooLarge,
    errno.EMFILE: PFSError,
    errno.ENFILE: PFSError,
    errno.ENOMEM: PFSError,
}


class Certain(Deferred[T], Generic[T]):
    """Cannot be cancelled, so that a request's bytes count as in flight until they are done."""

    def cancel(self) -> None:
        pass


def cancellable(work: Deferred[T]) -> Deferred[T]:
    """For a loop of jobs: cancelling this ends the wait, and leaves the work alone."""
    done: Deferred[T] = Deferred()
    work.chainDeferred(done)
    return done


def explain(server: str, error: OSError) -> PFSError:
    if isinstance(error, PFSError):
        return type(error)(f"data server {server}: {error.message}")
    return _ERRORS.get(error.errno, Missing)(f"data server {server}: its disk: {error.strerror}")


@define(eq=False)
class _Job:
    work: Callable[[], Any]
    weight: int
    change: Change | None
    done: Deferred[Any]
    outcome: Any = None


class Shard:
    def __init__(
        self,
        runtime: Runtime,
        name: str,
        disk: Disk,
        store: Store,
        background: Worker,
        on_failure: Callable[[SlotKey, OSError], None],
    ) -> None:
        self.store = store
        self._runtime = runtime
        self._name = name
        self._disk = disk
        self._background = background
        self._on_failure = on_failure
        self._worker = runtime.worker("pfs-disk")
        self._syncer = runtime.worker("pfs-sync")
        self._queue: deque[_Job] = deque()
        self._drain_waits = False
        self._drains = 0
        self._to_sync: list[tuple[Ticket, Deferred[None]]] = []
        self._syncing = False
        self._writing_back: set[SlotKey] = set()
        self._tasks = Tasks()
        self._ticker: Timer | None = None
        self._cleaning = False
        self._quiet = Signal()
        self._stopped = False

    @property
    def idle(self) -> bool:
        """Whether the store's thread has no work, and gets none but from this thread."""
        return not (self._drains or self._queue or self._stopped)

    def run(
        self, work: Callable[[], T], weight: int = SLOW, change: Change | None = None
    ) -> Deferred[T]:
        """Light jobs share a hand-off. One with a `change` lets an earlier write mark for it."""
        job = _Job(work, weight, change, Certain())
        if self._stopped:
            job.done.errback(NotServing(f"data server {self._name} is stopping"))
        else:
            self._queue.append(job)
            if weight >= _BATCH_BYTES or not self._drain_waits:
                self._wake()
        return job.done

    def write(self, change: Change, weight: int) -> Deferred[None]:
        work = partial(self.store.write, change, self._upcoming)
        return self.run(work, min(weight, SLOW - 1), change).addCallback(self.written, weight)

    def written(self, dirty: Dirty, count: int) -> None:
        """Start write-back of a stream early, and sync slots before their marks run out."""
        if len(self.store.journal.marks) >= _MARKS_BEFORE_SYNC and not self._cleaning:
            self._tasks.spawn(self._clean(tick=False))
        dirty.unstarted_bytes += count
        key = dirty.key
        due = dirty.unstarted_bytes >= _WRITEBACK_BYTES and key not in self._writing_back
        if due and not self._tasks.stopped:
            dirty.unstarted_bytes = 0
            self._writing_back.add(key)
            started = self._background.run(partial(start_writeback, self._disk, key))
            started.addCallback(lambda _: self._writing_back.discard(key))

    def sync(self, ticket: Ticket | None) -> Deferred[None]:
        """Those who come while a sync is under way share the next one."""
        done: Deferred[None] = Certain()
        if ticket is None:
            done.callback(None)
        elif self._tasks.stopped:
            done.errback(NotServing(f"data server {self._name} is stopping"))
        else:
            self._to_sync.append((ticket, done))
            self._sync_next()
        return done

    async def stop(self) -> None:
        self._tasks.stop()
        if self._ticker is not None:
            self._ticker.cancel()
        await self._quiet.until(lambda: not (self._syncing or self._cleaning))
        closed = self.run(self._close)
        self._stopped = True
        try:
            await closed
        finally:
            await self._worker.stop()
            await self._syncer.stop()

    # The store's thread

    def _drain(self) -> list[_Job]:
        self._drain_waits = False
        done: list[_Job] = []
        weight = 0
        while self._queue and weight < _BATCH_BYTES and len(done) < _BATCH_JOBS:
            if done and self._queue[0].weight >= _BATCH_BYTES:
                break
            job = self._queue.popleft()
            try:
                job.outcome = job.work()
            except OSError as error:
                job.outcome = Failure(explain(self._name, error))
            except Exception:
                job.outcome = Failure()
            done.append(job)
            weight += job.weight
        return done

    def _upcoming(self) -> Iterator[Change]:
        # A slow job may trim or replace a slot, so nothing is marked ahead of one.
        queue = self._queue
        jobs = (queue[index] for index in range(min(len(queue), _BATCH_JOBS)))
        return (job.change for job in takewhile(lambda job: job.weight < SLOW, jobs) if job.change)

    def _overdue(self, tick: bool) -> list[Ticket]:
        journal = self.store.journal
        if tick:
            journal.tick += 1
            journal.marks.commit()
        crowded = len(journal.marks) >= _MARKS_BEFORE_SYNC
        old = journal.tick - _TICKS_UNSYNCED
        keys = [key for key, dirty in journal.dirty.items() if crowded or dirty.since <= old]
        limit = _SYNCED_AT_ONCE if crowded else len(keys)
        return [ticket for key in keys[:limit] if (ticket := journal.begin_sync(key))]

    def _close(self) -> None:
        journal = self.store.journal
        try:
            error = journal.sync(journal.dirty)
            journal.marks.commit()
        finally:
            self.store.close()
        if error is not None and not isinstance(error, FileNotFoundError):
            raise error

    # The reactor's thread

    def _wake(self) -> None:
        self._drain_waits = True
        self._drains += 1
        self._worker.run(self._drain).addCallback(self._drained)

    def _drained(self, jobs: list[_Job]) -> None:
        self._drains -= 1
        if self._queue and not self._drain_waits:
            self._wake()
        for job in jobs:
            (job.done.errback if isinstance(job.outcome, Failure) else job.done.callback)(
                job.outcome
            )
        journal = self.store.journal
        while journal.failures:
            self._on_failure(*journal.failures.popleft())
        if self._tasks.stopped:
            return
        if self._ticker is None and (journal.dirty or not journal.marks.durable):
            self._ticker = self._runtime.call_later(_TICK_SECONDS, self._tick)

    def _tick(self) -> None:
        self._ticker = None
        if not self._cleaning:
            self._tasks.spawn(self._clean(tick=True))

    async def _clean(self, tick: bool) -> None:
        self._cleaning = True
        with suppress(PFSError):
            if tickets := await self.run(partial(self._overdue, tick)):
                flushed: Deferred[None] = Certain()
                self._background.run(partial(flush, self._disk, tickets)).chainDeferred(flushed)
                await flushed
                await self.run(partial(self.store.journal.end_sync, tickets), 0)
        self._cleaning = False
        self._quiet.fire()

    def _sync_next(self) -> None:
        if self._to_sync and not self._syncing:
            self._syncing = True
            waiting, self._to_sync = self._to_sync, []
            tickets = [ticket for ticket, _ in waiting]
            flushed = self._syncer.run(partial(flush, self._disk, tickets))
            flushed.addCallback(lambda _: self._synced(waiting))

    def _synced(self, waiting: list[tuple[Ticket, Deferred[None]]]) -> None:
        ended = self.run(partial(self.store.journal.end_sync, [ticket for ticket, _ in waiting]), 0)
        self._syncing = False
        self._sync_next()
        for ticket, done in waiting:
            if ticket.error is None:
                done.callback(None)
            else:
                # The failure is told once it is on record, so that no restart forgets it.
                ended.addCallback(self._refuse, done, ticket.error)
        self._quiet.fire()

    def _refuse(self, _ended: None, done: Deferred[None], error: OSError) -> None:
        done.errback(explain(self._name, error))
