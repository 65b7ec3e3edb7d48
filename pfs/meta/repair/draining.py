"""An administrator's changes to where copies are kept, and how servers leave the roster."""

from collections import Counter
from contextlib import suppress
from functools import partial

from msgspec.structs import replace
from twisted.internet.defer import DeferredLock
from twisted.logger import Logger

from pfs.core import limits
from pfs.core.errors import Damaged, Invalid, Missing, NoSpace, NotFound
from pfs.core.names import printable
from pfs.meta.placement import check_count
from pfs.meta.repair.leaks import check_disk
from pfs.meta.repair.survey import PAGE_FILES
from pfs.meta.repair.workshop import Workshop
from pfs.meta.roster import DRAINED, DRAINING, MEMBER, REPLACED, Server
from pfs.meta.store.transaction import Transaction
from pfs.wire.metadata.admin import Drain, SetCopies

_log = Logger()


class Draining:
    def __init__(self, shop: Workshop) -> None:
        self._shop = shop
        self._roster = shop.roster
        self._deciding = DeferredLock()
        """Each change is checked against the servers that the ones before it have left."""

    async def set_copies(self, request: SetCopies) -> None:
        def change(tx: Transaction) -> None:
            inode = tx.inode(request.file)
            recipe = inode.recipe
            if recipe is None:
                raise Invalid("only a regular file has copies")
            if recipe.copies != request.copies:
                recipe = replace(recipe, copies=request.copies, epoch=recipe.epoch + 1)
                tx.update(inode, recipe=recipe)

        async with self._deciding:
            check_count("copies =", request.copies, len(self._roster.candidates()), limits.COPIES)
            # The store keeps the order from here on, so many files can share a commit.
            changed = self._shop.ledger.run(change)
        await changed

    async def drain(self, request: Drain) -> int:
        server = self._find(request.server)
        if request.action == "cancel":
            if server.state == REPLACED:
                raise Invalid(f"{server.name} is lost; it rejoins by itself if it starts again")
            await self._roster.set_state(server, MEMBER)
        elif request.action == "lost":
            if server.peer is not None:
                raise Invalid(f"{server.name} is running; drain it without --lost, or stop it")
            await self._roster.set_state(server, REPLACED)
        elif server.state == MEMBER:
            async with self._deciding:
                await self._begin_drain(server)
        return server.id

    async def _begin_drain(self, server: Server) -> None:
        """The long check comes first, so that a drain which is refused gets in no one's way."""
        last_file = await self._check_the_rest_suffice(server, after=0)
        server.withheld = True
        try:
            # Files that were placed before that are ahead of this check in the store's queue.
            await self._check_the_rest_suffice(server, after=last_file)
            await self._roster.set_state(server, DRAINING)
        finally:
            server.withheld = False

    def _find(self, name: str) -> Server:
        named = [server for server in self._roster.servers.values() if server.name == name]
        if not named:
            raise NotFound(f"there is no data server {printable(name)}; `pfs status` lists them")
        return min(named, key=lambda server: server.state == REPLACED)

    async def _check_the_rest_suffice(self, server: Server, after: int) -> int:
        """For the files with ids above `after`. Returns the last id that it saw."""
        most, example = 0, 0
        while page := await self._shop.ledger.run(partial(_copies_asked, after), publish=False):
            most, example = max((most, example), *page)
            after = page[-1][1]
        paths = await self._shop.ledger.run(lambda tx: tx.tables.paths_of(example), publish=False)
        rest = [it for it in self._roster.candidates() if it.id != server.id]
        left = f"without {server.name} there would be {len(rest)}"
        if not rest:
            raise Invalid(f"{server.name} is the last data server; add another first")
        if len(rest) < (copies := self._shop.settings.copies):
            raise Invalid(
                f"new files get {copies} copies, each on its own data server, and {left}; "
                "add a server, or lower `copies` in the configuration"
            )
        if len(rest) < most:
            raise Invalid(
                f"{printable(paths[0]) if paths else 'an open file'} has {most} copies, each on "
                f"its own data server, and {left}; add a server, or use `pfs copies`"
            )
        free = [it.free_bytes for it in rest if it.free_bytes is not None]
        if server.heartbeat and len(free) == len(rest) and sum(free) < server.heartbeat.used_bytes:
            raise NoSpace(f"the other data servers have no room for what {server.name} holds")
        return after

    async def release(self, files_on: Counter[int]) -> bool:
        """After a survey: let go of servers that nothing refers to. False if one must wait.

        No file gains a copy on a server that is leaving, except by cloning one that has it there,
        and the survey meets such a clone, since its id is higher.
        """
        unused = [
            (server, server.state)
            for server in self._roster.servers.values()
            if server.state != MEMBER and not files_on[server.id]
        ]
        done = True
        for server, state in unused:
            if state == DRAINING:
                if server.peer is not None and not await self._is_swept(server):
                    done = False
                elif await self._roster.set_state(server, DRAINED, only_from=DRAINING):
                    _log.info("Data server {name} is drained", name=server.name)
            elif server.peer is None and not server.expected:
                await self._roster.remove(server, state)
        return done

    async def _is_swept(self, server: Server) -> bool:
        """One that was drained while it was down has missed its deletions."""
        ledger, has_chores = self._shop.ledger, partial(_has_chores, server.id)
        page: int | None = 0
        # A failing disk is a reason for a drain, and must not keep it from ending.
        with suppress(Damaged, Missing):
            while page is not None and not await ledger.run(has_chores, publish=False):
                _, page = await check_disk(ledger, server, page, repair=True)
        return server.fails_chores or not await ledger.run(has_chores, publish=False)


def _copies_asked(after: int, tx: Transaction) -> list[tuple[int, int]]:
    inodes = tx.tables.scan(after, PAGE_FILES)
    return [(inode.recipe.copies if inode.recipe else 0, inode.id) for inode in inodes]


def _has_chores(server: int, tx: Transaction) -> bool:
    return bool(tx.tables.query("SELECT id FROM chores WHERE server = ? LIMIT 1", server))
