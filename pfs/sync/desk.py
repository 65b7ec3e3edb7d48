"""Blocking calls in batches: one trip to a worker and one commit for all that have queued up."""

from collections.abc import Callable
from typing import Any, TypeVar

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from pfs.runtime.interface import Runtime

T = TypeVar("T")


class Desk:
    def __init__(self, runtime: Runtime, name: str, commit: Callable[[], None]) -> None:
        self._runtime = runtime
        self._worker = runtime.worker(name)
        self._commit = commit
        self._queued: list[tuple[Callable[[], Any], Deferred[Any]]] = []
        self._busy = False
        self._stopped = False

    def run(self, work: Callable[[], T]) -> Deferred[T]:
        """What `work` put into the state is durable by the time that its result arrives."""
        done: Deferred[T] = Deferred()
        self._queued.append((work, done))
        if not self._busy and not self._stopped:
            self._busy = True
            self._runtime.call_later(0, self._start)
        return done

    def stop(self) -> Deferred[None]:
        """Finish what was queued."""
        self._start()
        self._stopped = True
        return self._worker.stop()

    def _start(self) -> None:
        batch, self._queued = self._queued, []
        self._busy = bool(batch)
        if batch and not self._stopped:
            running = self._worker.run(lambda: self._perform([work for work, _ in batch]))
            running.addErrback(lambda failure: [failure] * len(batch))
            running.addCallback(self._deliver, [done for _, done in batch])

    def _perform(self, works: list[Callable[[], Any]]) -> list[Any]:
        outcomes = []
        for work in works:
            try:
                outcomes.append(work())
            except Exception:
                outcomes.append(Failure())
        self._commit()
        return outcomes

    def _deliver(self, outcomes: list[Any], waiting: list[Deferred[Any]]) -> None:
        for outcome, done in zip(outcomes, waiting, strict=True):
            if not done.called:
                (done.errback if isinstance(outcome, Failure) else done.callback)(outcome)
        self._start()
