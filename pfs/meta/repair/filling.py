"""Making new copies of one file's slots, and bringing stale ones up to date, beside writers.

1. The copies are recorded as stale, in a new epoch, and every client has heard so.
2. Each is prepared with that epoch, which shuts out all that was sent to it before.
3. They become filling, unless epoch or generation have moved. Writers now write to them too.
4. A read token on the whole file brings in every earlier write.
5. Range by range, under a read token, what differs is pulled from a good copy.
6. Under a last token each is synced, compared with a good copy, and promoted.

Nothing that a copy held before step 2 is trusted. It only saves pulling the ranges whose checksums
turn out to match, which is also how an interrupted copy resumes.
"""

from contextlib import suppress

from pfs.core.errors import Busy, Damaged, Missing, PFSError, Unreachable
from pfs.core.inode import Inode
from pfs.core.recipe import CopyState
from pfs.meta.active_file import ActiveFile
from pfs.meta.repair import damage
from pfs.meta.repair.plan import Copy, recipe_of
from pfs.meta.repair.workshop import Workshop, move_copies
from pfs.meta.store.transaction import Transaction
from pfs.runtime.task import Work
from pfs.runtime.waiting import gather
from pfs.wire.data import SlotRef
from pfs.wire.orders import Digest, Inspect, Prepare, Pull, Verify

_COMPARED_FOR_ONE_COPIED = 4
"""Comparing moves no bytes between servers, so it counts for less against the rate."""


class Filling:
    def __init__(self, shop: Workshop, file: ActiveFile) -> None:
        self.failed: dict[Copy, PFSError] = {}
        self._shop = shop
        self._file = file
        self._kept: dict[Copy, int] = {}
        """How many old bytes each prepared copy has."""
        self._ends: dict[Copy, int] = {}
        self._cost = 0

    async def run(self, copies: list[Copy]) -> list[Copy]:
        """Returns those that have become good. The others are left stale."""
        self._shop.check_writers(self._file)
        await self._begin(copies)
        try:
            if self._filling():
                await self._copy()
            return await self._promote() if self._filling() else []
        except PFSError:
            await self._shop.move(self._file, lambda recipe: recipe.filling, CopyState.STALE)
            raise

    def _filling(self) -> list[Copy]:
        return [copy for copy in self._kept if copy in self._file.recipe.filling]

    async def _attempt(self, copy: Copy, work: Work[object]) -> None:
        """A pull whose outcome is unknown may yet land, so the token outlasts the copy."""
        try:
            await work
        except PFSError as error:
            self.failed[copy] = error
            await self._shop.move(
                self._file,
                lambda recipe: [it for it in recipe.filling if it == copy],
                CopyState.STALE,
                publish=False,
            )

    async def _begin(self, copies: list[Copy]) -> None:
        file, planned = self._file, self._file.recipe

        def announce(tx: Transaction) -> Inode:
            if tx.inode(file.id).recipe != planned:
                raise Busy("its copies have just changed")
            move_copies(tx, file.id, copies, CopyState.STALE)
            return tx.inode(file.id)

        def open_to_writers(tx: Transaction) -> None:
            inode = tx.inode(file.id)
            if (inode.recipe, inode.generation) != (announced.recipe, announced.generation):
                raise Busy("it has just changed")
            move_copies(tx, file.id, list(self._kept), CopyState.FILLING)

        announced = await self._shop.ledger.run(announce)
        await gather(
            self._attempt(copy, self._prepare(copy, announced, copy in planned.stale))
            for copy in copies
        )
        await self._shop.ledger.run(open_to_writers)

    async def _prepare(self, copy: Copy, inode: Inode, has_old_bytes: bool) -> None:
        shop, (slot, target), recipe = self._shop, copy, recipe_of(inode)
        ref, keep = SlotRef(inode.id, slot, inode.generation, recipe.epoch), 0
        if has_old_bytes and slot in inode.written:
            keep = await self._source_length(slot)
        self._kept[copy] = await shop.server(target).order(Prepare(ref, recipe.block, keep))

    async def _source_length(self, slot: int) -> int:
        """Without a source a stale copy is left as it is, for it may be all that remains."""
        failure: PFSError = self._no_source(slot)
        for source in self._sources(slot):
            try:
                asked = self._shop.order(self._file, (slot, source), lambda it: Verify(it, 0, 0))
                return (await asked).length
            except (Damaged, Missing) as error:
                await self._suspect((slot, source), failure := error, 0, 1)
        raise failure

    def _no_source(self, slot: int) -> Unreachable:
        return Unreachable(f"no copy of slot {slot} of file {self._file.id} is up")

    def _sources(self, slot: int) -> list[int]:
        running = self._shop.running(self._file.recipe.slots[slot])
        turn = self._file.id % max(1, len(running))
        return running[turn:] + running[:turn]

    async def _copy(self) -> None:
        shop, file, recipe = self._shop, self._file, self._file.recipe
        async with shop.stilled(file):
            for (slot, server), kept in self._kept.items():
                length = recipe.slot_length(slot, file.size) if slot in file.written else 0
                self._ends[slot, server] = max(length, kept)
        start, step = 0, shop.step_bytes(recipe)
        while due := [copy for copy in self._filling() if start < self._ends[copy]]:
            first = min(recipe.size_from(slot, start + 1) - 1 for slot, _ in due)
            last = max(recipe.size_from(slot, start + step) for slot, _ in due)
            async with shop.stilled(file, (first, last)):
                await gather(self._attempt(it, self._update(it, start, step)) for it in due)
            cost, self._cost = self._cost, 0
            await shop.pay(cost)
            start += step

    async def _update(self, copy: Copy, start: int, length: int) -> None:
        """Where every source has a bad block, halves are tried: each may have a good one."""
        if start < self._kept[copy] and await self._is_current(copy, start, length):
            return
        block = self._file.recipe.block
        try:
            await self._pull(copy, start, length)
        except Damaged:
            if length <= block:
                raise
            half = length // block // 2 * block
            await self._update(copy, start, half)
            if start + half < self._ends[copy]:
                await self._update(copy, start + half, length - half)

    async def _is_current(self, copy: Copy, start: int, length: int) -> bool:
        shop, file, slot = self._shop, self._file, copy[0]
        for source in self._sources(slot):
            with suppress(Damaged, Missing, Unreachable):
                theirs, ours = await gather(
                    shop.order(file, it, lambda ref: Digest(ref, start, length))
                    for it in ((slot, source), copy)
                )
                if theirs != ours:
                    return False
                self._cost += max(0, ours.length - start) // _COMPARED_FOR_ONE_COPIED
                verdict = await shop.order(file, copy, lambda ref: Verify(ref, start, length))
                return not verdict.damaged
        return False

    async def _pull(self, copy: Copy, start: int, length: int) -> None:
        shop, (slot, target) = self._shop, copy
        peer = shop.server(target).peer
        errors: list[PFSError] = []
        for server in self._sources(slot):
            try:
                count = await self._pull_from(server, copy, start, length)
            except PFSError as error:
                if peer is None or peer.failure is not None:
                    raise
                errors.append(error)
                await self._suspect((slot, server), error, start, length)
            else:
                self._cost += count
                shop.repaired_bytes += count
                if count < length:
                    self._ends[copy] = min(self._ends[copy], start + count)
                return
        errors.sort(key=lambda error: not isinstance(error, Damaged))
        raise errors[0] if errors else self._no_source(slot)

    async def _pull_from(self, server: int, copy: Copy, start: int, length: int) -> int:
        source = self._shop.source(server)
        return await self._shop.order(self._file, copy, lambda it: Pull(it, source, start, length))

    async def _suspect(self, copy: Copy, error: PFSError, start: int, length: int) -> None:
        if isinstance(error, Damaged | Missing):
            spot = damage.Spot(*copy, start, start + length)
            await self._shop.ledger.run(
                lambda tx: damage.suspect(tx, self._file.id, spot), publish=False
            )

    async def _promote(self) -> list[Copy]:
        shop, file = self._shop, self._file
        if any(handle.marked for handle in file.handles.values()):
            # Most of the syncing is done before the writers are made to wait.
            await gather(self._attempt(it, shop.order(file, it, Inspect)) for it in self._filling())
        async with shop.stilled(file):
            await gather(self._attempt(copy, self._compare(copy)) for copy in self._filling())
            proven = self._filling()
            return await shop.move(
                file,
                lambda recipe: [copy for copy in proven if copy in recipe.filling],
                CopyState.GOOD,
                publish=False,
            )

    async def _compare(self, copy: Copy) -> None:
        shop, file, slot = self._shop, self._file, copy[0]
        ours = await shop.order(file, copy, Inspect)
        is_hole = not ours.length and slot not in file.written
        for source in self._sources(slot):
            with suppress(Damaged, Missing):
                if await shop.order(file, (slot, source), Inspect) == ours:
                    return
                is_hole = False
        if not is_hole:
            raise Busy(f"no good copy of slot {slot} of file {file.id} confirms the new one")
