"""Opens and reads small files in batches, ahead of a program that scans their directory.

They are then cached like files that have been read and closed, under the same tokens.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress

from pfs.client.cached_file import CachedFile
from pfs.client.scans import Scans
from pfs.client.state import Shared
from pfs.core import limits
from pfs.core.errors import PFSError
from pfs.runtime.waiting import Signal
from pfs.wire.metadata.files import OpenAhead

_LARGEST_BYTES = 128 * limits.KIB
_BATCH_FILES = 64
_CACHE_SHARE = 4
_LEAST_FILES_AHEAD = 16
_MOST_IN_FLIGHT = 2 * limits.FILES_AHEAD
_RECENT_FILES = 128


class OpenerAhead:
    def __init__(self, shared: Shared, files: Mapping[int, CachedFile]) -> None:
        self._shared = shared
        self._files = files
        self._scans = Scans(shared.names.latest_directory)
        self._coming: dict[int, Signal] = {}
        self._recent: deque[int] = deque(maxlen=_RECENT_FILES)
        self._file_bytes = _LARGEST_BYTES
        """What a file may take in the cache, where it has whole blocks."""

    async def before_open(self, file: int) -> None:
        self._recent.append(file)
        room = self._shared.harvester.pool.capacity // _CACHE_SHARE
        most = min(limits.FILES_AHEAD, room // self._file_bytes)
        if most >= _LEAST_FILES_AHEAD and (guesses := self._scans.opened(file, most)):
            self.open(guesses)
        if file in self._coming:
            await self._coming[file].wait()

    def open(self, files: Iterable[int]) -> None:
        wanted = [
            it for it in dict.fromkeys(files) if not (it in self._files or it in self._coming)
        ]
        for first in range(0, len(wanted), _BATCH_FILES):
            if len(self._coming) < _MOST_IN_FLIGHT:
                self._shared.tasks.spawn(self._open(tuple(wanted[first : first + _BATCH_FILES])))

    async def _open(self, files: tuple[int, ...]) -> None:
        link, done = self._shared.link, Signal()
        self._coming.update(dict.fromkeys(files, done))
        try:
            with suppress(PFSError):
                grants = await link.call(OpenAhead(files, _LARGEST_BYTES), link.session)
                if self._is_worth_fetching():
                    self._fetch(grant.file for grant in grants)
        finally:
            for file in files:
                del self._coming[file]
            done.fire()

    def _is_worth_fetching(self) -> bool:
        """Not for a program that only opens its files, or that outruns the data servers."""
        reads = any(it.reader.has_read for it in filter(None, map(self._files.get, self._recent)))
        return reads and self._shared.channels.calls_in_flight() < _MOST_IN_FLIGHT

    def _fetch(self, files: Iterable[int]) -> None:
        for cached in filter(None, map(self._files.get, files)):
            self._file_bytes = max(self._file_bytes, cached.recipe.block)
            cached.reader.fetch_ahead(0, _LARGEST_BYTES)
