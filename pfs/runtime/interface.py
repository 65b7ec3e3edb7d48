"""What a role may ask of the machine that it runs on."""

from collections.abc import Callable
from random import Random
from typing import Protocol, TypeVar

from twisted.internet.defer import Deferred

T = TypeVar("T")


class Timer(Protocol):
    def active(self) -> bool: ...

    def cancel(self) -> None: ...


class Worker(Protocol):
    """Runs calls that can block, one at a time and in order, off the reactor thread."""

    def run(self, work: Callable[[], T]) -> Deferred[T]:
        """Results arrive in order, on a later turn. Cancelling does not stop the work."""

    def stop(self) -> Deferred[None]:
        """Finish what was queued, then end."""


class Runtime(Protocol):
    random: Random

    def now(self) -> float:
        """Seconds on a clock that never goes back and keeps running during suspend."""

    def wall_ns(self) -> int:
        """The time of day. It is recorded, and decides nothing."""

    def call_later(self, seconds: float, action: Callable[[], object]) -> Timer: ...

    def worker(self, name: str) -> Worker: ...
