"""Opens and reads small files in batches, ahead of a program that scans their directory.

They are then cached like files that have been read and closed, under the same tokens.
"""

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


class OpenerAhead:
    def __init__(self, shared: Shared, files: Mapping[int, CachedFile]) -> None:
        self._shared = shared
        self._files = files
        self._scans = Scans(shared.names.latest_entries)
        self._coming: dict[int, Signal] = {}
        room = shared.harvester.pool.capacity // 4
        self._largest = min(_LARGEST_BYTES, room // limits.FILES_AHEAD)

    async def before_open(self, file: int) -> None:
        if guesses := self._scans.opened(file):
            self.open(guesses)
        if file in self._coming:
            await self._coming[file].wait()

    def open(self, files: Iterable[int]) -> None:
        wanted = [
            it for it in dict.fromkeys(files) if not (it in self._files or it in self._coming)
        ]
        for first in range(0, len(wanted), _BATCH_FILES):
            if len(self._coming) < 2 * limits.FILES_AHEAD:
                self._shared.tasks.spawn(self._open(tuple(wanted[first : first + _BATCH_FILES])))

    async def _open(self, files: tuple[int, ...]) -> None:
        link, done = self._shared.link, Signal()
        self._coming.update(dict.fromkeys(files, done))
        try:
            with suppress(PFSError):
                for grant in await link.call(OpenAhead(files, self._largest), link.session):
                    cached = self._files.get(grant.file)
                    if cached is not None:
                        cached.reader.fetch_ahead(0, self._largest)
        finally:
            for file in files:
                del self._coming[file]
            done.fire()
