"""The files that this session has a handle on: those open, and closed ones that stay cached."""

from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress

from pfs.client.cached_file import CachedFile
from pfs.client.open_ahead import OpenerAhead
from pfs.client.state import Shared
from pfs.core.errors import PFSError
from pfs.core.inode import Inode
from pfs.core.ranges import INFINITY
from pfs.runtime.waiting import sleep
from pfs.wire.metadata.files import Grant, Open, Release
from pfs.wire.metadata.sessions import Claim

_CLOSED_FILES = 4096
_RELEASE_DELAY_SECONDS = 0.1
_RANGES_A_PAGE = 20_000


class FileTable:
    def __init__(self, shared: Shared) -> None:
        self.shared = shared
        self.files: dict[int, CachedFile] = {}
        self._closed: OrderedDict[int, CachedFile] = OrderedDict()
        self._releasing: list[int] = []
        self.ahead = OpenerAhead(shared, self.files)
        self.unclaimed_error: PFSError | None = None
        """A write-back that failed after its caller had gone."""

    # What the namespace asks

    def holds_whole(self, file: int) -> bool:
        cached = self.files.get(file)
        return cached is not None and cached.tokens.readable.covers(0, INFINITY)

    def with_own_writes(self, inode: Inode) -> Inode:
        cached = self.files.get(inode.id)
        return inode if cached is None else cached.with_own_writes(inode)

    # Opening and closing

    def granted(self, grant: Grant, opens: bool) -> None:
        cached = self.files.get(grant.file)
        if cached is None:
            cached = self.files[grant.file] = CachedFile(self.shared, grant)
        cached.orphaned = grant.orphaned
        whole_before = cached.tokens.readable.covers(0, INFINITY)
        cached.apply(grant)
        if grant.shared and not whole_before:
            # An answer on its way may have been given while others could still write.
            self.shared.names.cache.doubt_size(grant.file)
        if opens:
            return
        if cached.writing and not cached.writers and (grant.write or not cached.handles):
            self.shared.tasks.spawn(self._close_unwanted(cached))
        else:
            self.tidy(cached)

    async def open(self, file: int, write: bool) -> CachedFile:
        if not write:
            await self.ahead.before_open(file)
        await self.shared.link.until_trusted()
        cached = self.files.get(file)
        if cached is None or (write and not cached.writing):
            await self.shared.names.change(
                lambda once: Open(file, write, once.suspended),
                [file] if write else [],
                repeatable=True,
            )
        return self.attach(file, write)

    def attach(self, file: int, write: bool) -> CachedFile:
        """Call this in the turn in which the grant arrived."""
        cached = self.files[file]
        self._closed.pop(file, None)
        cached.handles += 1
        cached.writers += write
        return cached

    async def detach(self, cached: CachedFile, write: bool) -> None:
        cached.writers -= write
        try:
            if write and not cached.dead:
                await cached.stop_writing()
                await cached.back.commit(close=True)
        finally:
            cached.handles -= 1
            self.tidy(cached)

    async def _close_unwanted(self, cached: CachedFile) -> None:
        """Close what was granted to a call that has been cancelled or overtaken by a close."""
        with suppress(PFSError):
            await self.detach(self.attach(cached.id, True), True)

    def tidy(self, cached: CachedFile) -> None:
        if cached.handles or cached.dead:
            return
        if cached.orphaned:
            self.release(cached)
            return
        self._closed[cached.id] = cached
        if len(self._closed) > _CLOSED_FILES:
            for _ in range(_CLOSED_FILES // 64):
                self.release(next(iter(self._closed.values())))

    def orphaned(self, file: int) -> None:
        cached = self.files.get(file)
        if cached is not None:
            cached.orphaned = True
            self.tidy(cached)
        else:
            self._queue_release(file)

    def heard_of(self, inode: Inode) -> None:
        """This client's own change needs no callback to say that a file has no name left."""
        cached = self.files.get(inode.id)
        if not inode.links and cached is not None and not cached.orphaned:
            self.orphaned(inode.id)

    def forget(self, cached: CachedFile) -> None:
        if self.files.get(cached.id) is cached:
            del self.files[cached.id]
            self._closed.pop(cached.id, None)
            self.shared.counters.close_evictions += cached.kill()
            cached.changed.fire()
            self.shared.harvester.wrote_back()

    def release(self, cached: CachedFile) -> None:
        self.forget(cached)
        self._queue_release(cached.id)

    def _queue_release(self, file: int) -> None:
        self._releasing.append(file)
        if len(self._releasing) == 1:
            self.shared.tasks.spawn(self._send_releases())

    async def _send_releases(self) -> None:
        link = self.shared.link
        await sleep(link.runtime, _RELEASE_DELAY_SECONDS)
        files, self._releasing = self._releasing, []

        def release() -> Release:
            return Release(tuple(file for file in files if file not in self.files), link.seen_grant)

        with suppress(PFSError):
            await link.call(release)

    # The session

    def claims(self) -> Iterator[list[Claim]]:
        page: list[Claim] = []
        weight = 0
        for cached in list(self.files.values()):
            if not cached.dead:
                page.append(cached.claim())
                weight += 20 + len(page[-1].readable) + len(page[-1].locks)
            if weight > _RANGES_A_PAGE:
                yield page
                page, weight = [], 0
        if page:
            yield page

    def write_back(self, file: int, start: int, end: int) -> None:
        if file in self.files:
            self.files[file].back.start(start, end)

    async def flush_periodically(self, interval: float) -> None:
        """The flusher."""
        flushing: set[int] = set()

        async def flush(cached: CachedFile) -> None:
            with suppress(PFSError):
                await cached.back.flush()
                await cached.back.commit()
            flushing.discard(cached.id)

        while True:
            await sleep(self.shared.link.runtime, interval)
            for cached in list(self.files.values()):
                if (cached.back.unreported or cached.back.report) and cached.id not in flushing:
                    flushing.add(cached.id)
                    self.shared.tasks.spawn(flush(cached))
