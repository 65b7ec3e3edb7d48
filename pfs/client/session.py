"""What happens to a session: the server's callbacks, a lost connection, an eviction."""

from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from twisted.internet.defer import Deferred

from pfs.client.cached_file import CachedFile
from pfs.client.files import FileTable
from pfs.client.rescue import Refused
from pfs.core.errors import Gone, PFSError, SessionEnded
from pfs.core.ranges import INFINITY
from pfs.runtime.waiting import Signal
from pfs.wire import callback
from pfs.wire.callback import CachedSize, GivenUp
from pfs.wire.metadata.files import Grant
from pfs.wire.metadata.sessions import Claim, Reclaimed, Welcome


class SessionEvents:
    def __init__(
        self, table: FileTable, rescue: Callable[[Refused], Coroutine[Any, Any, PFSError]]
    ) -> None:
        self._table = table
        self._shared = table.shared
        self._rescue = rescue
        self.rescues: dict[CachedFile, None] = {}
        self.ending: Callable[[], object] = lambda: None
        self.surrendered = False
        """Someone else looks after what was unsent."""
        self.feed_moves = 0
        self.feed_moved = Signal()

    def asked(self, request: Any) -> object:
        if self.surrendered:
            # Writes may be in flight, so only a fence can take the tokens away.
            return Deferred()
        match request:
            case callback.Revoke():
                return self._revoke(request)
            case callback.Recall():
                for file in request.files:
                    self._shared.names.recall(file)
            case callback.AskSize():
                cached = self._table.files.get(request.file)
                return cached.cached_size() if cached else CachedSize(0, None)
            case callback.NewRecipe():
                return self._new_recipe(request)
            case callback.Orphaned():
                return self._orphaned(request)
            case callback.FeedMoved():
                self._move_feed()
        return None

    async def _after(self, grant: int) -> None:
        link = self._shared.link
        await link.grant_seen.until(lambda: link.seen_grant >= grant)

    async def _revoke(self, request: callback.Revoke) -> GivenUp:
        await self._after(request.after)
        self._shared.counters.revokes += 1
        cached = self._table.files.get(request.file)
        if cached is None:
            return GivenUp((0, INFINITY), False, None)
        surrender = cached.begin_surrender(request.write, request.required)
        return await cached.surrender(surrender)

    async def _new_recipe(self, request: callback.NewRecipe) -> None:
        await self._after(request.after)
        if request.file in self._table.files:
            self._table.files[request.file].set_recipe(request.recipe)

    async def _orphaned(self, request: callback.Orphaned) -> None:
        await self._after(request.after)
        for file in request.files:
            self._table.orphaned(file)

    def _move_feed(self) -> None:
        self.feed_moves += 1
        self.feed_moved.fire()

    def welcomed(self, welcome: Welcome) -> None:
        self._shared.channels.learn(welcome.servers)

    def claims(self) -> Iterator[list[Claim]]:
        return self._table.claims()

    def reclaimed(self, reclaimed: Reclaimed) -> None:
        cached = self._table.files.get(reclaimed.file)
        if cached is None:
            return
        if reclaimed.recipe is None:
            cached.fail(Gone("the file no longer exists"))
            self._table.forget(cached)
            return
        cached.set_recipe(reclaimed.recipe)
        cached.orphaned = reclaimed.orphaned
        self._table.tidy(cached)

    def granted(self, grant: Grant, opens: bool) -> None:
        self._table.granted(grant, opens)

    def progress(self) -> tuple[int, ...]:
        files = tuple(self._shared.progress)
        self._shared.progress.clear()
        return files

    def link_lost(self) -> None:
        self._shared.names.cache.clear()
        for observer in self._shared.observers:
            observer.coverage_lost()
        self._move_feed()

    def session_ended(self) -> None:
        self.ending()
        if self.surrendered:
            return
        files = list(self._table.files.values())
        refused = {cached: self._condemn(cached) for cached in files}
        for cached in files:
            self._table.forget(cached)
        self._shared.channels.reset()
        for cached, unsent in refused.items():
            if unsent is not None:
                self._shared.tasks.spawn(self._save(cached, unsent))

    def _condemn(self, cached: CachedFile) -> Refused | None:
        """Settle what the file's handles will be told, before any operation on it can wake."""
        evicted = "this client was silent for too long and was evicted"
        refused = None
        if cached.blocks.unsent() and not (cached.is_draft or cached.orphaned):
            refused = Refused.of(cached)
            cached.rescue = Signal()
            self.rescues[cached] = None
        if cached.locks:
            cached.locks_lost = True
            cached.fail(PFSError(f"{evicted}, so its locks on this file are lost; open it again"))
        elif cached.is_draft:
            cached.fail(SessionEnded(f"{evicted} before its write was complete"))
        elif cached.blocks.unsent() or cached.writer.half_done:
            cached.fail(PFSError(f"{evicted} before its write was complete"))
        cached.kill()
        return refused

    async def _save(self, cached: CachedFile, refused: Refused) -> None:
        try:
            cached.error = await self._rescue(refused)
        finally:
            del self.rescues[cached]
            done, cached.rescue = cached.rescue, None
            assert done is not None
            done.fire()
