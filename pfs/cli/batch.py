"""What `put` and `get` share: cp's rule for names, and the means to move many files at once."""

import posixpath
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from itertools import cycle

from twisted.internet.defer import DeferredSemaphore

from pfs.cli.errors import Failures
from pfs.cli.jobs import Job, run_jobs
from pfs.cli.progress import Progress
from pfs.client.volume import Volume
from pfs.core.errors import Invalid, NotADirectory
from pfs.core.limits import MIB
from pfs.core.names import to_text

STREAM = b"-"

INTO_ITSELF = (
    "it would be copied into itself, through a mount of this cluster; choose another place"
)

_WORKERS = 4
_LARGE_BYTES = 4 * MIB
_LARGE_IN_FLIGHT = 4


def targets(sources: Sequence[bytes], target: bytes, is_directory: bool) -> list[bytes]:
    """Where each source goes, as for `cp` and `mv`. The names come from the user alone."""
    if not is_directory:
        if len(sources) > 1:
            raise NotADirectory("several files need a directory to go into", to_text(target))
        return [target]
    found: dict[bytes, bytes] = {}
    for source in sources:
        name = posixpath.basename(source.rstrip(b"/"))
        path = posixpath.join(target, b"" if name in (b".", b"..") else name)
        if path in found:
            both = f"{to_text(found[path])} and {to_text(source)}"
            raise Invalid(f"{both} would both go here; name one at a time", to_text(path))
        found[path] = source
    return list(found)


class Batch:
    def __init__(self, volume: Volume, label: str, recursive: bool) -> None:
        self.volume = volume
        self.recursive = recursive
        self.progress = Progress(label)
        self._workers = [volume.runtime.worker("pfs-local") for _ in range(_WORKERS)]
        self.workers = cycle(self._workers)
        self.last_jobs: list[Job] = []
        """They set the times of directories, which each new entry would move again."""
        self._sources: dict[bytes, bytes] | None = None
        """By target. Kept only if two sources can meet, since it grows with the tree."""
        self._large = DeferredSemaphore(_LARGE_IN_FLIGHT)

    def pair(
        self, sources: Sequence[bytes], target: bytes, into: bool
    ) -> list[tuple[bytes, bytes]]:
        found = targets(sources, target, into)
        if len(found) > 1 and any(it.endswith(b"/") for it in found):  # One of them is `DIR/.`.
            self._sources = {}
        return list(zip(sources, found, strict=True))

    def claim(self, source: bytes, target: bytes) -> None:
        """Directories may merge, but of two files only the last would be left."""
        first = source if self._sources is None else self._sources.setdefault(target, source)
        if first != source:
            both = f"{to_text(first)} and {to_text(source)}"
            raise Invalid(f"{both} would both go here; the second was left out", to_text(target))

    def room_for(self, size: int) -> AbstractAsyncContextManager[object]:
        """A few large files fill the network. More would only compete for the cache."""
        if not self.recursive:
            self.progress.total_bytes = (self.progress.total_bytes or 0) + size
        return self._large if size > _LARGE_BYTES else nullcontext()  # type: ignore[return-value]

    async def run(self, jobs: Sequence[Job]) -> None:
        failures = Failures()
        try:
            with self.progress:
                await run_jobs(jobs, failures)
                await run_jobs(self.last_jobs[::-1], failures)
        finally:
            for worker in self._workers:
                worker.stop()
        failures.check()
