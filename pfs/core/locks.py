"""Advisory locks on one file. They have nothing to do with tokens."""

from collections.abc import Iterator
from enum import StrEnum

from attrs import define, field, frozen

from pfs.core.numbers import Natural
from pfs.core.ranges import INFINITY, RangeSet


class LockKind(StrEnum):
    SHARED = "shared"
    EXCLUSIVE = "exclusive"
    UNLOCK = "unlock"


@frozen
class Lock:
    owner: int
    """Tells owners on one client apart: a process for fcntl, an open file for flock."""
    kind: LockKind
    start: Natural = 0
    end: Natural = INFINITY
    flock: bool = False
    """flock and fcntl locks never conflict with each other."""
    pid: int = 0


@define
class _Owned:
    pid: int
    locked: RangeSet = field(factory=RangeSet)
    exclusive: RangeSet = field(factory=RangeSet)


class LockTable:
    def __init__(self) -> None:
        self._owners: dict[tuple[int, int, bool], _Owned] = {}

    def __bool__(self) -> bool:
        return bool(self._owners)

    def ranges(self) -> int:
        return sum(max(len(it.locked), len(it.exclusive)) for it in self._owners.values())

    def conflict(self, session: int, wanted: Lock) -> tuple[int, Lock] | None:
        """A session and its lock that stand in the way of `wanted`."""
        if wanted.kind is LockKind.UNLOCK:
            return None
        for (holder, owner, flock), owned in self._owners.items():
            if flock != wanted.flock or (holder, owner) == (session, wanted.owner):
                continue
            blocking = owned.locked if wanted.kind is LockKind.EXCLUSIVE else owned.exclusive
            for offset, _ in blocking.within(wanted.start, wanted.end):
                exclusive = owned.exclusive.covers(offset, offset + 1)
                start, end = owned.exclusive.around(offset)
                low, high = owned.locked.around(offset)
                kind = LockKind.EXCLUSIVE if exclusive else LockKind.SHARED
                return holder, Lock(owner, kind, max(start, low), min(end, high), flock, owned.pid)
        return None

    def apply(self, session: int, lock: Lock) -> None:
        owned = self._owners.setdefault((session, lock.owner, lock.flock), _Owned(lock.pid))
        if lock.kind is not LockKind.UNLOCK:
            owned.locked.add(lock.start, lock.end)
        if lock.kind is LockKind.EXCLUSIVE:
            owned.exclusive.add(lock.start, lock.end)
        self.weaken(session, lock)

    def weaken(self, session: int, lock: Lock) -> bool:
        """Apply only what `lock` gives up. Says whether its owner held anything."""
        key = session, lock.owner, lock.flock
        owned = self._owners.get(key)
        if owned is None:
            return False
        if lock.kind is not LockKind.EXCLUSIVE:
            owned.exclusive.remove(lock.start, lock.end)
        if lock.kind is LockKind.UNLOCK:
            owned.locked.remove(lock.start, lock.end)
        if not owned.locked:
            del self._owners[key]
        return True

    def held_by(self, session: int) -> Iterator[Lock]:
        """Locks that, applied in order, restore what the session holds."""
        for (holder, owner, flock), owned in self._owners.items():
            if holder == session:
                for start, end in owned.locked:
                    yield Lock(owner, LockKind.SHARED, start, end, flock, owned.pid)
                for start, end in owned.exclusive:
                    yield Lock(owner, LockKind.EXCLUSIVE, start, end, flock, owned.pid)

    def drop(self, session: int) -> None:
        self._owners = {key: owned for key, owned in self._owners.items() if key[0] != session}
