"""Steps under way. A path has one at a time, and nothing below it is looked at meanwhile."""

from collections import Counter, deque
from collections.abc import Awaitable, Callable

from pfs.runtime.waiting import Tasks
from pfs.sync.content import SMALL_BYTES
from pfs.sync.desk import Desk
from pfs.sync.paths import ancestors, enclosing
from pfs.sync.plan import Step, Task

SMALL_AT_ONCE = 128
LARGE_AT_ONCE = 4


class Activity:
    """A job that has ended still counts until `sweep`, so a survey never sees it half done."""

    def __init__(self) -> None:
        self.paths: set[bytes] = set()
        self.ended: list[bytes] = []
        self._below: Counter[bytes] = Counter()

    def add(self, path: bytes) -> None:
        self.paths.add(path)
        self._below.update(ancestors(path))

    def job_over(self, path: bytes) -> bytes | None:
        return enclosing(path, self.paths)

    def has_jobs_below(self, path: bytes) -> bool:
        return path in self._below

    def sweep(self) -> list[bytes]:
        """The paths that are no longer worth waiting behind."""
        freed, self.ended = self.ended, []
        for path in list(freed):
            self.paths.remove(path)
            for above in ancestors(path):
                self._below[above] -= 1
                if not self._below[above]:
                    del self._below[above]
                    freed.append(above)
        return freed


class Jobs:
    """Large files have lanes of their own, and later steps go first, so that neither a long
    transfer nor a long queue holds up a fresh edit."""

    def __init__(
        self,
        perform: Callable[[Step, Desk], Awaitable[None]],
        on_end: Callable[[], None],
        quick: Desk,
        bulk: list[Desk],
    ) -> None:
        self.activity = Activity()
        self.left = 0
        self._perform = perform
        self._on_end = on_end
        self._small = _Lanes([quick] * SMALL_AT_ONCE)
        self._large = _Lanes(list(bulk))
        self._unfinished_within: Counter[Step] = Counter()
        self._tasks = Tasks()

    def start(self, steps: list[Step]) -> None:
        self.left += len(steps)
        for step in steps:
            self.activity.add(step.path)
            if removal := _enclosing_removal(step):
                self._unfinished_within[removal] += 1
        # Folders go first, since an edit within one is not looked at before it is made.
        ordered = sorted(steps, key=lambda step: step.task is not Task.FOLDER)
        for step in reversed(ordered):
            if step not in self._unfinished_within:
                self._lanes_for(step).queue.appendleft(step)
        self._fill(self._small)
        self._fill(self._large)

    def stop(self) -> None:
        self._tasks.stop()

    def _lanes_for(self, step: Step) -> "_Lanes":
        size = max(step.local.size if step.local else 0, step.remote.size if step.remote else 0)
        return self._large if size > SMALL_BYTES else self._small

    def _fill(self, lanes: "_Lanes") -> None:
        while lanes.queue and lanes.free and not self._tasks.stopped:
            self._tasks.spawn(self._work(lanes, lanes.free.pop()))

    async def _work(self, lanes: "_Lanes", desk: Desk) -> None:
        while lanes.queue and not self._tasks.stopped:
            step = lanes.queue.popleft()
            await self._perform(step, desk)
            self.left -= 1
            self.activity.ended.append(step.path)
            if removal := _enclosing_removal(step):
                self._unfinished_within[removal] -= 1
                if not self._unfinished_within[removal]:
                    del self._unfinished_within[removal]
                    self._lanes_for(removal).queue.append(removal)
                    self._fill(self._lanes_for(removal))
            self._on_end()
        lanes.free.append(desk)


class _Lanes:
    def __init__(self, free: list[Desk]) -> None:
        self.free = free
        self.queue: deque[Step] = deque()


def _enclosing_removal(step: Step) -> Step | None:
    above = step.parent
    while above is not None and above.task is not Task.DELETED_FOLDER:
        above = above.parent
    return above
