"""A private reactor on a daemon thread, and the two ways in from other threads.

The reactor's thread holds a lock at all times, except while it sleeps. `call` hands work to it
and waits. `quick` takes the lock, if it is free, and touches the cache from the caller's thread,
which is ten times as fast.
"""

import os
import sys
import threading
from collections.abc import Awaitable, Callable
from threading import get_ident
from typing import Any, TypeVar

from twisted.internet.defer import CancelledError, Deferred, fail
from twisted.python.failure import Failure

from pfs.blocking._signals import uninterrupted
from pfs.core.errors import Cancelled, WouldBlock
from pfs.runtime.reactor import private_reactor

T = TypeVar("T")


class _UnlockingPoller:
    def __init__(self, poller: Any, lock: threading.Lock) -> None:
        self._poller = poller
        self._lock = lock
        self.descriptors: set[int] = set()

    def register(self, descriptor: int, events: int) -> None:
        self._poller.register(descriptor, events)
        self.descriptors.add(descriptor)

    def unregister(self, descriptor: int) -> None:
        self.descriptors.discard(descriptor)
        self._poller.unregister(descriptor)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._poller, name)

    def poll(self, *arguments: object) -> Any:
        self._lock.release()
        try:
            return self._poller.poll(*arguments)
        finally:
            self._lock.acquire()


class Loop:
    def __init__(self) -> None:
        self.reactor = reactor = private_reactor()
        self._lock = threading.Lock()
        self._lock.acquire()
        self._guest: int | None = None
        """The thread that is in `quick`."""
        self._main = threading.main_thread().ident
        self._running: set[Deferred[Any]] = set()
        # Only epoll sees descriptors that are added while it sleeps. Other reactors keep the lock.
        self._poller: _UnlockingPoller | None = None
        if hasattr(reactor, "_poller"):
            reactor._poller = self._poller = _UnlockingPoller(reactor._poller, self._lock)
        self._schedule, reactor.callLater = reactor.callLater, self._call_later
        self._thread = threading.Thread(target=reactor.run, args=[False], name="pfs", daemon=True)
        self._thread.start()

    def _call_later(self, *arguments: Any, **keywords: Any) -> Any:
        timer = self._schedule(*arguments, **keywords)
        if self._guest is not None:
            self.reactor.wakeUp()
        return timer

    def is_inside(self) -> bool:
        """True in a finalizer that the garbage collector has run amid the client's own code."""
        return get_ident() in (self._thread.ident, self._guest)

    def quick(self, action: Callable[[Any, Any], T], first: object, second: object) -> T | None:
        """None if the reactor is busy."""
        thread = get_ident()
        if thread == self._main and thread != self._guest:
            return uninterrupted(self._if_free, thread, action, first, second)
        return self._if_free(thread, action, first, second)

    def _if_free(
        self, thread: int, action: Callable[[Any, Any], T], first: object, second: object
    ) -> T | None:
        if not self._lock.acquire(False):
            return None
        self._guest = thread
        try:
            return action(first, second)
        finally:
            self._guest = None
            self._lock.release()

    def call(
        self, start: Callable[[], Awaitable[T]], undo: Callable[[T], object] | None = None
    ) -> T:
        """Ctrl-C cancels it. `undo` is given a result that came too late for that."""
        if self.is_inside() or sys.is_finalizing():
            raise WouldBlock("a finalizer cannot wait for PFS; close files and clients before")
        call = _Call(start, undo, self._running)
        try:
            self.reactor.callFromThread(call.begin)
            call.done.acquire()
        except BaseException:
            self.reactor.callFromThread(call.give_up)
            raise
        if not isinstance(call.outcome, Failure):
            result: T = call.outcome
            return result
        if call.outcome.check(CancelledError):
            raise Cancelled("the client was closed during this call")
        call.outcome.raiseException()

    def disown(self) -> None:
        """In a forked child: let go of the parent's connections without a word on them."""
        reactor = self.reactor
        if self._poller is None:
            descriptors = {it.fileno() for it in reactor.getReaders() + reactor.getWriters()}
        else:
            descriptors = {self._poller.fileno(), *self._poller.descriptors}
        # The numbers stay taken, since the objects that own them still exist.
        nothing = os.open(os.devnull, os.O_RDWR)
        for descriptor in {reactor.waker.o, *descriptors} - {-1, nothing}:
            os.dup2(nothing, descriptor, inheritable=False)
        os.close(nothing)


class _Call:
    __slots__ = ("_running", "_start", "_task", "_undo", "done", "outcome")

    def __init__(
        self,
        start: Callable[[], Any],
        undo: Callable[[Any], object] | None,
        running: set[Deferred[Any]],
    ) -> None:
        self._start = start
        self._undo = undo
        self._running = running
        self._task: Deferred[Any] | None = None
        self.outcome: Any = None
        self.done = threading.Lock()
        self.done.acquire()

    def begin(self) -> None:
        try:
            work = self._start()
            task = work if isinstance(work, Deferred) else Deferred.fromCoroutine(work)
        except Exception:
            task = fail()
        self._task = task
        self._running.add(task)
        task.addBoth(self._finish, task)

    def _finish(self, outcome: object, task: Deferred[Any]) -> None:
        self._running.remove(task)
        self.outcome = outcome
        self.done.release()

    def give_up(self) -> None:
        if self._task is not None:
            self._task.addCallback(self._drop).addErrback(lambda _: None)
            self._task.cancel()

    def _drop(self, _: None) -> None:
        if self._undo is not None and not isinstance(self.outcome, Failure):
            self._undo(self.outcome)
