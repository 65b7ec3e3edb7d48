"""Runs transactions in order on the store's thread. All that wait share the next commit."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from attrs import define
from twisted.python.failure import Failure

from pfs.core.errors import NoSpace, PFSError
from pfs.meta.store.database import DISK_FULL, StoreFailed, Undone
from pfs.meta.store.tables import Tables
from pfs.meta.store.transaction import Transaction
from pfs.runtime.interface import Runtime, Worker

_LARGEST_BATCH = 256


@define
class Job:
    work: Callable[[Transaction], Any]
    """It may be run again after a rollback, so it changes nothing but the store."""
    done: Callable[[Transaction, Any], object]
    """Called on the reactor, in order, with the result or the exception, once that is durable."""
    grows: bool = False
    """Refused while the disk is nearly full."""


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

    def submit(self, job: Job) -> None:
        self._waiting.append(job)
        if not (self._busy or self._stopped):
            # At the end of this turn, so that all that it brings share one commit.
            self._busy = True
            self._runtime.call_later(0, self._start_batch)

    def stop(self) -> None:
        """No job is answered from now on."""
        self._stopped = True

    def _start_batch(self) -> None:
        self._busy = bool(self._waiting) and not self._stopped
        if not self._busy:
            return
        batch = [self._waiting.popleft() for _ in range(min(len(self._waiting), _LARGEST_BATCH))]
        now_ns = self._runtime.wall_ns()
        running = self._worker.run(lambda: self._run(batch, now_ns))
        running.addCallback(self._finish, batch).addErrback(self._failed)

    def _finish(self, outcomes: Outcomes, batch: list[Job]) -> None:
        for job, (transaction, outcome) in zip(batch, outcomes, strict=True):
            if not self._stopped:
                job.done(transaction, outcome)
        self._start_batch()

    def _run(self, batch: list[Job], now_ns: int) -> Outcomes:
        try:
            outcomes = [self._run_one(job, now_ns) for job in batch]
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

    def _run_one(self, job: Job, now_ns: int) -> tuple[Transaction, Any]:
        transaction, writes = Transaction(self._tables, now_ns), self._tables.writes
        try:
            if job.grows and not self._tables.database.has_room():
                raise NoSpace(DISK_FULL)
            return transaction, job.work(transaction)
        except PFSError as error:
            if self._tables.writes != writes:
                raise
            return transaction, error.with_traceback(None)
