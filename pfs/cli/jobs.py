"""Work on a tree, with many files in flight."""

from collections.abc import Awaitable, Callable, Sequence

from pfs.cli.errors import Failures
from pfs.runtime.waiting import Signal, gather

Job = Callable[[], Awaitable[Sequence["Job"] | None]]
"""It may return more jobs, as that of a directory does."""

_IN_FLIGHT = 32


async def run_jobs(jobs: Sequence[Job], failures: Failures) -> None:
    """Depth first, so that few jobs wait. When cancelled, it lets each job clean up."""
    waiting = list(reversed(jobs))
    running = 0
    stopped = False
    changed = Signal()

    def may_go_on() -> bool:
        return bool(waiting) or stopped or not running

    async def lane() -> None:
        nonlocal running, stopped
        while True:
            await changed.until(may_go_on)
            if stopped or not waiting:
                return
            running += 1
            try:
                with failures:
                    waiting.extend(reversed(await waiting.pop()() or ()))
            except Exception:
                stopped = True
                raise
            finally:
                running -= 1
                changed.fire()

    await gather(lane() for _ in range(_IN_FLIGHT))
