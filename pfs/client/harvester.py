"""Keeps room in the cache: starts below the low mark, and evicts up to the high mark."""

from collections.abc import Callable

from pfs.client.blocks import BlockPool
from pfs.client.counters import Counters
from pfs.core.ranges import Range
from pfs.core.settings import ClientSettings
from pfs.runtime.interface import Runtime, Timer
from pfs.runtime.waiting import Signal, cancel_timer


class Harvester:
    write_back: Callable[[int, int, int], None]
    """Starts to flush a range of a file."""

    def __init__(self, runtime: Runtime, settings: ClientSettings, counters: Counters) -> None:
        size = settings.cache_size
        self.pool = BlockPool(size)
        self.cleaned = Signal()
        """Fires when bytes have been written back, so that their blocks could go."""
        self._low = size // 40 if settings.harvest_low is None else settings.harvest_low
        self._high = size // 20 if settings.harvest_high is None else settings.harvest_high
        self._runtime = runtime
        self._counters = counters
        self._timer: Timer | None = None
        self._stopped = False

    def find_room(self, needed: int) -> bool:
        """Whether `needed` bytes are free, after evicting at once if they were not."""
        pool = self.pool
        if pool.free < needed:
            self._harvest(needed + self._high)
        if pool.free - needed < self._low and self._timer is None and not self._stopped:
            self._timer = self._runtime.call_later(0, self._run)
        # A cache smaller than one block still holds one.
        return pool.free >= needed or not pool.order

    def wrote_back(self) -> None:
        self.cleaned.fire_in_turn()
        self.find_room(0)

    def stop(self) -> None:
        cancel_timer(self._timer)
        self._stopped = True

    def _run(self) -> None:
        self._timer = None
        if self.pool.free < self._low:
            self._harvest(max(self._low, self._high))

    def _harvest(self, goal: int) -> None:
        """Evict the oldest clean blocks, and write back the dirty ones that are older still."""
        missing = goal - self.pool.free
        victims = []
        dirty: dict[int, Range] = {}
        for run in self.pool.order:
            if missing <= 0:
                break
            if run.owner.is_clean(run):
                victims.append(run)
                missing -= run.end - run.start
            else:
                low, high = dirty.get(run.owner.file, (run.start, run.end))
                dirty[run.owner.file] = min(low, run.start), max(high, run.end)
        for run in victims:
            self._counters.evictions += run.owner.evict(run)
        for file, (start, end) in dirty.items():
            self.write_back(file, start, end)
