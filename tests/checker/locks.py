"""Advisory locks exclude each other, and none is refused without a reason.

Each handle takes one lock. It surely holds it from the grant to its last successful probe.
"""

from itertools import combinations
from math import inf

from tests.checker.history import Violation


def check_locks(history):
    for operations in history.by_file().values():
        locks = [it for it in operations if it.kind == "lock"]
        granted = [lock for lock in locks if lock.result]
        for one, other in combinations(granted, 2):
            until = min(_surely_until(one, operations), _surely_until(other, operations))
            if _conflict(one, other) and max(one.end, other.end) < until:
                raise Violation(f"two conflicting locks were held at once:\n  {one}\n  {other}")
        for refused in (lock for lock in locks if lock.result is False):
            if not any(
                _conflict(lock, refused)
                and lock.start <= refused.end
                and _perhaps_until(lock, operations) >= refused.start
                for lock in locks
                if lock.result is not False
            ):
                raise Violation(f"a lock was refused though nobody was in its way:\n  {refused}")


def _conflict(one, other):
    (start, end, exclusive), (low, high, other_exclusive) = one.arguments, other.arguments
    return start < high and low < end and (exclusive or other_exclusive)


def _successes(lock, kind, operations):
    wanted = lock.client, lock.handle, kind, None
    return [it for it in operations if (it.client, it.handle, it.kind, it.error) == wanted]


def _surely_until(lock, operations):
    return max((it.start for it in _successes(lock, "probe", operations)), default=-inf)


def _perhaps_until(lock, operations):
    return min((it.end for it in _successes(lock, "unlock", operations)), default=inf)
