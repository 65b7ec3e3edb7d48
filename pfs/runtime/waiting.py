"""Ways to wait, all of which can be cancelled."""

from collections.abc import Callable, Coroutine, Iterable
from typing import Any, TypeVar

from twisted.internet.defer import CancelledError, Deferred, DeferredList
from twisted.logger import Logger
from twisted.python.failure import Failure

from pfs.runtime.interface import Runtime, Timer
from pfs.runtime.task import Running, Task, Work

T = TypeVar("T")

_log = Logger()


def cancel_timer(timer: Timer | None) -> None:
    if timer is not None and timer.active():
        timer.cancel()


def sleep(runtime: Runtime, seconds: float) -> Deferred[None]:
    done: Deferred[None] = Deferred(lambda _: timer.cancel())
    timer = runtime.call_later(seconds, lambda: done.callback(None))
    return done


class _Bounded(Running[T]):
    _timer: Timer | None = None
    _expired: Exception | None = None

    def bound(self, runtime: Runtime, seconds: float, error: Callable[[], Exception]) -> None:
        self._error = error
        self._timer = runtime.call_later(seconds, self._expire)

    def _expire(self) -> None:
        self._timer, self._expired = None, self._error()
        self.cancel()

    def _ended(self, outcome: Any, task: Task) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        elif self._expired and isinstance(outcome, Failure) and outcome.check(CancelledError):
            outcome = Failure(self._expired)
        super()._ended(outcome, task)


def within(
    runtime: Runtime, seconds: float, work: Work[T], error: Callable[[], Exception]
) -> Deferred[T]:
    """Cancel `work` when the time is up, and fail with `error()` in place of the cancellation."""
    result = _Bounded(work)
    if not result.called:
        result.bound(runtime, seconds, error)
    return result


async def gather(works: Iterable[Work[T]]) -> list[T]:
    """Run all at once and wait for every one. Then raise the first error, if there was any."""
    works = list(works)
    if len(works) == 1:
        return [await works[0]]
    started = [Running(work) for work in works]
    results: list[Any] = [result for _, result in await DeferredList(started, consumeErrors=True)]
    failures = [result for result in results if isinstance(result, Failure)]
    for failure in sorted(failures, key=lambda failure: not failure.check(CancelledError)):
        failure.raiseException()
    return results


class Signal:
    """Wakes all who wait, in order. They check their own condition and wait again if need be."""

    __slots__ = ("_waiting",)

    def __init__(self) -> None:
        self._waiting: dict[Deferred[None], None] = {}

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def wait(self) -> Deferred[None]:
        woken: Deferred[None] = Deferred(lambda waiter: self._waiting.pop(waiter, None))
        self._waiting[woken] = None
        return woken

    def fire(self) -> None:
        if self._waiting:
            waiting, self._waiting = self._waiting, {}
            for woken in waiting:
                if not woken.called:
                    woken.callback(None)

    def fire_in_turn(self) -> None:
        """Wake all, but last the one who was first, so that it cannot always take all there is."""
        if self._waiting:
            first = next(iter(self._waiting))
            self._waiting[first] = self._waiting.pop(first)
            self.fire()

    def fire_first(self) -> None:
        """Wake only the one who has waited longest."""
        woken = next(iter(self._waiting))
        del self._waiting[woken]
        woken.callback(None)

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self.wait()

    async def wait_at_most(self, runtime: Runtime, seconds: float) -> None:
        woken = self.wait()

        def give_up() -> None:
            self._waiting.pop(woken, None)
            woken.callback(None)

        timer = runtime.call_later(seconds, give_up)
        try:
            await woken
        finally:
            cancel_timer(timer)


class Tasks:
    """Background work that its owner cancels when it stops. Failures are bugs, and are logged."""

    def __init__(self) -> None:
        self._running: dict[Task, None] = {}
        self.stopped = False

    def spawn(self, work: Coroutine[Any, Any, Any]) -> None:
        if self.stopped:
            work.close()
            return
        task = Task()
        self._running[task] = None
        task.start(work, self._finished)
        if self.stopped:
            task.cancel()

    def shield(self, work: Coroutine[Any, Any, T]) -> Deferred[T]:
        """The outcome of `work`, which carries on even if its caller stops waiting."""
        outcome: Deferred[T] = Deferred()

        async def run() -> None:
            try:
                result = await work
            except Exception:
                outcome.errback()
            else:
                outcome.callback(result)

        if self.stopped:
            work.close()
            outcome.cancel()
        else:
            self.spawn(run())
        return outcome

    def stop(self) -> None:
        self.stopped = True
        for task in list(self._running):
            task.cancel()

    def _finished(self, outcome: object, task: Task) -> None:
        del self._running[task]
        if isinstance(outcome, Failure) and not (self.stopped or outcome.check(CancelledError)):
            _log.failure("A background task failed", outcome)


class Backoff:
    """Pauses that double, with jitter so that many clients do not return in step."""

    def __init__(self, runtime: Runtime, longest: float, first: float = 0.01) -> None:
        self._runtime = runtime
        self._longest = longest
        self._next = min(first, longest)

    def pause(self) -> Deferred[None]:
        seconds = self._next * self._runtime.random.uniform(0.5, 1.0)
        self._next = min(self._longest, self._next * 2)
        return sleep(self._runtime, seconds)
