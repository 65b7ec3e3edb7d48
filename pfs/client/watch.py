"""The change feed as the public API gives it."""

import posixpath
from collections import deque
from typing import Self

from twisted.internet.defer import Deferred

from pfs.client.calls import call
from pfs.client.results import Change, stat_of
from pfs.client.volume import Volume
from pfs.core.names import to_text


class Watch:
    """Changes at or below a path, pushed by the server. Iterate with `async for`, or call `next`.

    A name that changes often may appear only once, with its latest state.
    """

    def __init__(self, volume: Volume, under: bytes, cursor: int) -> None:
        self.cursor = cursor
        """Give this to `Client.watch` to carry on later. Some changes may then come twice."""
        self._volume = volume
        self._under = under
        self._waiting: deque[Change] = deque()
        self._fetched_to = cursor

    def next(self, *, timeout: float | None = None) -> Deferred[Change]:
        """Without a timeout, it waits for as long as it takes."""
        return call(self._volume, self._next(), None, timeout, stepwise=True)

    def __aiter__(self) -> Self:
        return self

    def __anext__(self) -> Deferred[Change]:
        return self.next()

    async def _next(self) -> Change:
        while not self._waiting:
            self.cursor = start = self._fetched_to
            page = await self._volume.events(start, self._under, wait=True)
            changes = []
            for event in page.events:
                name = posixpath.basename(event.path)
                stat = await stat_of(self._volume, name, event.inode) if event.inode else None
                changes.append(Change(to_text(event.path), stat, event.file))
            if self._fetched_to == start:
                self._waiting += changes
                self._fetched_to = page.cursor
        if len(self._waiting) == 1:
            self.cursor = self._fetched_to
        return self._waiting.popleft()
