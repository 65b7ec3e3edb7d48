"""Runs coroutines that await Deferreds, more cheaply than `ensureDeferred`.

Every request starts several, and most need neither a Deferred of their own nor a context.
Cancelling one cancels what it awaits, and it ends when it has dealt with that.
"""

from collections.abc import Callable, Coroutine
from types import CoroutineType
from typing import Any, TypeVar

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

T = TypeVar("T")
Work = Coroutine[Any, Any, T] | Deferred[T]


class Task:
    __slots__ = ("_awaited", "_coroutine", "_ended")

    def __init__(self) -> None:
        self._awaited: Deferred[Any] | None = None

    def start(self, work: Work[Any], ended: Callable[[Any, Any], object]) -> None:
        """`ended` gets the result or a `Failure`, and this task. That may be at once."""
        self._ended = ended
        # The first test spares most calls the second, which an abstract base class makes slow.
        if isinstance(work, CoroutineType) or not isinstance(work, Deferred):
            self._coroutine = work
            self._step(None)
        else:
            self._awaited = work
            work.addBoth(self._end)

    def cancel(self) -> None:
        if self._awaited is not None:
            self._awaited.cancel()

    def _step(self, outcome: object) -> None:
        self._awaited = None
        try:
            if isinstance(outcome, Failure):
                awaited = outcome.throwExceptionIntoGenerator(self._coroutine)
            else:
                awaited = self._coroutine.send(outcome)
        except StopIteration as stop:
            outcome = stop.value
        except BaseException:
            outcome = Failure()
        else:
            self._awaited = awaited
            awaited.addBoth(self._step)
            return
        self._end(outcome)

    def _end(self, outcome: object) -> None:
        ended, self._awaited = self._ended, None
        del self._ended  # Its owner refers to this task, and cycles would wait for the collector.
        ended(outcome, self)


class Running(Deferred[T]):
    """Starts a task, and gives its outcome."""

    def __init__(self, work: Work[T]) -> None:
        super().__init__()
        self._task = Task()
        self._task.start(work, self._ended)

    def cancel(self) -> None:
        if self.called:
            super().cancel()
        else:
            self._task.cancel()

    def _ended(self, outcome: Any, _task: Task) -> None:
        (self.errback if isinstance(outcome, Failure) else self.callback)(outcome)
