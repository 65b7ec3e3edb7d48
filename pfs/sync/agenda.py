"""Which paths need a look, why, and when. No I/O."""

from enum import IntFlag

from attrs import define

from pfs.sync.model import Remote
from pfs.sync.paths import TOP

QUIET_SECONDS = 0.04
"""A local change is looked at once its path has had no event for this long, or at the latest:"""
LONGEST_SECONDS = 1.0
MOST_PATHS = 200_000


class Why(IntFlag):
    STAMP = 1
    """Its local stamp may differ from the base."""
    SCAN = 2
    """So may that of anything below it."""
    HEARD = 4
    """The feed has named it, perhaps for this sync's own change."""
    LOOK = 8
    """Compare both sides with the base."""
    DEEP = 16
    """Likewise, with everything below it."""


@define(weakref_slot=False)
class Item:
    why: Why
    due: float
    heard: Remote | None = None
    first_event: float | None = None


class Agenda:
    def __init__(self) -> None:
        self._items: dict[bytes, Item] = {}
        self._parked: dict[bytes, dict[bytes, Item]] = {}

    def add(self, path: bytes, why: Why, due: float = 0.0, heard: Remote | None = None) -> None:
        if len(self._items) >= MOST_PATHS:
            self._items = {TOP: Item(Why.DEEP, due)}
        _merge(self._items, path, Item(why, due, heard))

    def add_local_event(self, path: bytes, why: Why, now: float) -> None:
        self.add(path, why, now)
        item = self._items[path]
        if item.first_event is None:
            item.first_event = now
        item.due = min(now + QUIET_SECONDS, item.first_event + LONGEST_SECONDS)

    def next_due(self) -> float | None:
        return min((item.due for item in self._items.values()), default=None)

    def take(self, now: float) -> dict[bytes, Item]:
        taken = {path: item for path, item in self._items.items() if item.due <= now}
        self._items = {path: item for path, item in self._items.items() if item.due > now}
        return taken

    def give_back(self, items: dict[bytes, Item], due: float = 0.0) -> None:
        for path, item in items.items():
            self.add(path, item.why, due, item.heard)

    def park(self, path: bytes, item: Item, behind: bytes) -> None:
        """Until `release(behind)`."""
        _merge(self._parked.setdefault(behind, {}), path, item)

    def release(self, behind: bytes) -> None:
        if behind in self._parked:
            self.give_back(self._parked.pop(behind))

    def waiting(self) -> list[bytes]:
        return [*self._items, *(path for items in self._parked.values() for path in items)]

    def unfinished(self) -> list[bytes]:
        """Those that a scan of the local folder would not bring up again."""
        remote = Why.HEARD | Why.LOOK | Why.DEEP
        lists = self._items, *self._parked.values()
        return [path for items in lists for path, item in items.items() if item.why & remote]


def _merge(items: dict[bytes, Item], path: bytes, new: Item) -> None:
    item = items.setdefault(path, new)
    if item is not new:
        if item.heard and new.heard and item.heard != new.heard:
            item.why |= Why.LOOK
        item.why |= new.why
        item.due = min(item.due, new.due)
        item.heard = new.heard or item.heard
