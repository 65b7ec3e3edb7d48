"""Paths that could not be synced: when to try again, and when to say so. No I/O."""

from collections.abc import Callable

from attrs import define

from pfs.sync.workplace import Listener

_FIRST_SECONDS = 0.05
_QUIET_ATTEMPTS = 7
"""These take about three seconds in all."""
_LONGEST_PASSING_SECONDS = 5.0
_LONGEST_SECONDS = 60.0
_STILL_SECONDS = 3.0
_WRITER_SECONDS = 60.0


@define
class _Wait:
    began: float
    changed: float
    seen: object


class Troubles:
    def __init__(self, listener: Listener, keeps_trying: bool) -> None:
        self.reported: dict[bytes, str] = {}
        self._listener = listener
        self._keeps_trying = keeps_trying
        self._attempts: dict[bytes, int] = {}
        self._writers: dict[bytes, _Wait] = {}

    def is_patient(self, path: bytes, now: float) -> bool:
        """Whether a file that is open for writing is still left to its writer."""
        wait = self._writers.get(path)
        return self._keeps_trying and (
            wait is None or now < min(wait.changed + _STILL_SECONDS, wait.began + _WRITER_SECONDS)
        )

    def add_writer(self, path: bytes, seen: object, now: float) -> float:
        """Seconds until the next attempt. Closing the file usually brings one sooner."""
        wait = self._writers.setdefault(path, _Wait(now, now, seen))
        if wait.seen != seen:
            wait.changed, wait.seen = now, seen
        return min(1.0, _FIRST_SECONDS + now - wait.began)

    def add(self, path: bytes, why: str, passing: bool) -> float | None:
        """Seconds until the next attempt, or None if there is to be none."""
        attempts = self._attempts.get(path, 0) + 1
        self._attempts[path] = attempts = attempts if passing else max(attempts, _QUIET_ATTEMPTS)
        if attempts >= _QUIET_ATTEMPTS:
            if self.reported.get(path) != why:
                self.reported[path] = why
                self._listener.failed(path, why)
            if not self._keeps_trying:
                return None
        longest = _LONGEST_PASSING_SECONDS if passing else _LONGEST_SECONDS
        return min(longest, _FIRST_SECONDS * 2.0 ** min(attempts - 1, 20))

    def clear(self, path: bytes) -> None:
        self._attempts.pop(path, None)
        self._writers.pop(path, None)
        self.reported.pop(path, None)

    def clear_where(self, is_over: Callable[[bytes], bool]) -> None:
        for path in list(filter(is_over, [*self._attempts, *self._writers])):
            self.clear(path)
