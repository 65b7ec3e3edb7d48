"""Runs transactions in order on the store's thread. All that wait share the next commit."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from attrs import define
from twisted.python.failure import Failure

from pfs.core.errors import NoSpace, PFSError
from pfs.meta.store.database import DISK_FULL, StoreFailed, Undone
from pfs.meta.store.tables import NotCached, Tables
from pfs.meta.store.transaction import Transaction
from pfs.runtime.interface import Runtime, Timer, Worker
from pfs.runtime.waiting import cancel_timer

_LARGEST_BATCH = 256
_LINGER_SECONDS = 0.02


@define
class Job:
    work: Callable[[Transaction], Any]
    """It may be run again after a rollback, so it changes nothing but the store."""
    done: Callable[[Transaction, Any], object]
    """Called on the reactor, in order, with the result or the exception, once that is durable."""
    grows: bool = False
    """Refused while the disk is nearly full."""
    can_wait: bool = False
    """Nobody waits for it, so it may linger until another job needs a commit."""


Outcomes = list[tuple[Transaction, Any]]


class StoreQueue:
    def __init__(
        self, runtime: Runtime, worker: Worker, tables: Tables, failed: Callable[[Failure], object]
    ) -> None:
        self._runtime = runtime
        self._worker = worker
        self._tables = tables
        self._failed = failed
        self._waiting: deque[Job] = deque()
        self._busy = False
        self._stopped = False
        self._lingering: Timer | None = None

    def submit(self, job: Job) -> None:
        self._waiting.append(job)
        if not job.can_wait:
            self._start_soon()
        elif self._lingering is None and not (self._busy or self._stopped):
            self._lingering = self._runtime.call_later(_LINGER_SECONDS, self._start_soon)

    def answer_from_memory(self, job: Job, overtakes: bool) -> bool:
        """Run a job that only reads, at once, if that needs neither the database nor a wait.

        One that `overtakes` does not mind coming before the jobs that linger.
        """
        if self._busy or self._stopped or (self._waiting and not overtakes):
            return False
        self._tables.cached_only = True
        try:
            outcome = self._run_one(job, 0)
        except NotCached:
            return False
        finally:
            self._tables.cached_only = False
        job.done(*outcome)
        return True

    def _start_soon(self) -> None:
        if not (self._busy or self._stopped):
            cancel_timer(self._lingering)
            self._busy, self._lingering = True, None
            # At the end of this turn, so that all that it brings share one commit.
            self._runtime.call_later(0, self._start_batch)

    def stop(self) -> None:
        """No job is answered from now on."""
        self._stopped = True
        cancel_timer(self._lingering)

    def _start_batch(self) -> None:
        if self._stopped:
            return
        batch = [self._waiting.popleft() for _ in range(min(len(self._waiting), _LARGEST_BATCH))]
        now_ns = self._runtime.wall_ns()
        running = self._worker.run(lambda: self._run(batch, now_ns))
        running.addCallback(self._finish, batch).addErrback(self._failed)

    def _finish(self, outcomes: Outcomes, batch: list[Job]) -> None:
        for job, (transaction, outcome) in zip(batch, outcomes, strict=True):
            if not self._stopped:
                job.done(transaction, outcome)
        if any(not job.can_wait for job in self._waiting):
            self._start_batch()
            return
        self._busy = False
        if self._waiting and not self._stopped:
            self._lingering = self._runtime.call_later(_LINGER_SECONDS, self._start_soon)

    def _run(self, batch: list[Job], now_ns: int) -> Outcomes:
        try:
            full = any(job.grows for job in batch) and not self._tables.database.has_room()
            outcomes = [self._run_one(job, now_ns, full) for job in batch]
            self._tables.commit()
        except StoreFailed:
            with suppress(StoreFailed):
                self._tables.rollback()
            raise
        except Exception as error:
            self._tables.rollback()
            if len(batch) == 1 and not (isinstance(error, Undone) and error.try_again):
                cause = error.error if isinstance(error, Undone) else error
                return [(Transaction(self._tables, now_ns), cause)]
            return [outcome for job in batch for outcome in self._run([job], now_ns)]
        return outcomes

    def _run_one(self, job: Job, now_ns: int, full: bool = False) -> tuple[Transaction, Any]:
        transaction, writes = Transaction(self._tables, now_ns), self._tables.writes
        try:
            if job.grows and full:
                raise NoSpace(DISK_FULL)
            return transaction, job.work(transaction)
        except PFSError as error:
            if self._tables.writes != writes:
                raise
            return transaction, error.with_traceback(None)
