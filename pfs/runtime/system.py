"""The runtime of a real process: a reactor, the system's clocks, and threads."""

import threading
import time
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from random import Random, SystemRandom
from typing import Any, TypeVar

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from pfs.runtime.interface import Timer, Worker

T = TypeVar("T")

# On Linux CLOCK_MONOTONIC stops during suspend, which would stretch a lease.
_LEASE_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class SystemRuntime:
    now = staticmethod(partial(time.clock_gettime, _LEASE_CLOCK))
    wall_ns = staticmethod(time.time_ns)

    def __init__(self, reactor: Any) -> None:
        self.reactor = reactor
        self.random: Random = SystemRandom()
        # Twisted times its calls by the wall clock: a step back would stall lease renewal.
        reactor_now = reactor.seconds()
        lease_now = self.now()
        if not getattr(reactor, "has_steady_seconds", False):
            now, offset = self.now, reactor_now - lease_now
            reactor.seconds = lambda: now() + offset
            reactor.has_steady_seconds = True

    def call_later(self, seconds: float, action: Callable[[], object]) -> Timer:
        timer: Timer = self.reactor.callLater(max(0.0, seconds), action)
        return timer

    def worker(self, name: str) -> Worker:
        return _ThreadWorker(self.reactor, name)


class _ThreadWorker:
    def __init__(self, reactor: Any, name: str) -> None:
        self._reactor = reactor
        self._queue: SimpleQueue[tuple[Callable[[], Any], Deferred[Any]] | None] = SimpleQueue()
        threading.Thread(target=self._serve, name=name, daemon=True).start()

    def run(self, work: Callable[[], T]) -> Deferred[T]:
        done: Deferred[T] = Deferred()
        self._queue.put((work, done))
        return done

    def stop(self) -> Deferred[None]:
        drained = self.run(lambda: None)
        self._queue.put(None)
        return drained

    def _serve(self) -> None:
        for work, done in iter(self._queue.get, None):
            try:
                self._reactor.callFromThread(done.callback, work())
            except BaseException:
                self._reactor.callFromThread(done.errback, Failure())
            # An idle thread should not keep its last job's buffers alive.
            del work, done
