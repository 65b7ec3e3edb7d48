"""All that one file needs, in order: mend what it has, add what it lacks, drop what is over."""

from functools import partial

from pfs.core.errors import Damaged, PFSError
from pfs.core.recipe import CopyState, Recipe
from pfs.meta.active_file import ActiveFile
from pfs.meta.repair import plan
from pfs.meta.repair.filling import Filling
from pfs.meta.repair.mending import Mending
from pfs.meta.repair.plan import Copy, Surplus
from pfs.meta.repair.workshop import Workshop

_TARGETS_TRIED = 3


class Job:
    """Only one runs on a file at a time, so every filling copy is this job's, or nobody's."""

    def __init__(self, shop: Workshop, file: ActiveFile) -> None:
        self._shop = shop
        self._file = file
        self._mending = Mending(shop, file)
        self._made: list[Copy] = []

    @property
    def repaired(self) -> bool:
        return bool(self._made) or self._mending.mended

    async def run(self) -> bool:
        """Says whether nothing is left that could be done now."""
        shop, file = self._shop, self._file
        if file.recipe.filling:
            await shop.move(file, lambda recipe: recipe.filling, CopyState.STALE)
        cleared = await self._mending.run()
        await self._add_holes()
        failure = await self._add()
        for surplus in plan.surplus(file.recipe, shop.outlook()):
            await self._retire(surplus)
        await self._drop_leftovers()
        if failure is not None:
            raise failure
        return cleared and not plan.has_work(file.inode, shop.outlook())

    async def _add_holes(self) -> None:
        """Most slots of a small file are holes. The next write token comes with the new recipe."""
        shop, file = self._shop, self._file
        if plan.holes(file.inode, file.written, shop.outlook()):
            async with shop.stilled(file):
                planned, holes = file.recipe, plan.holes(file.inode, file.written, shop.outlook())
                self._made += await shop.move(
                    file, lambda it: holes if it == planned else [], CopyState.GOOD, publish=False
                )

    async def _add(self) -> PFSError | None:
        """Returns why a copy is still lacking, if one failed and no other server took it."""
        shop, file = self._shop, self._file
        failed: dict[Copy, PFSError] = {}
        for _ in range(_TARGETS_TRIED):
            copies = plan.additions(file.inode, shop.outlook(), [server for _, server in failed])
            if not copies:
                break
            filling = Filling(shop, file)
            self._made += await filling.run(copies)
            failed |= filling.failed
            if any(isinstance(error, Damaged) for error in failed.values()):
                break  # The fault is the source's, so another target would fare no better.
        lacking = plan.additions(file.inode, shop.outlook())
        return next(iter(failed.values()), None) if lacking else None

    async def _retire(self, surplus: Surplus) -> None:
        """A copy that goes may have the only good version of a block that nobody has read."""
        for server in sorted(surplus.kept, key=lambda it: (surplus.slot, it) not in self._made):
            copy = surplus.slot, server
            if copy in self._made or await self._mending.is_sound(copy):
                await self._shop.move(self._file, partial(_extra, surplus), CopyState.STALE)
                return

    async def _drop_leftovers(self) -> None:
        """No client may still take a copy for good when its server is told to delete it."""
        shop, file = self._shop, self._file
        if plan.leftovers(file.recipe, shop.outlook()):
            published = await shop.ledger.run(lambda tx: plan.recipe_of(tx.inode(file.id)))
            leftovers = plan.leftovers(published, shop.outlook())
            if shop.running(server for _, server in leftovers):
                # A write that was sent before they heard would make the slot anew.
                async with shop.stilled(file):
                    pass
            await shop.move(file, lambda _: leftovers, None)


def _extra(surplus: Surplus, recipe: Recipe) -> list[Copy]:
    good = recipe.slots[surplus.slot]
    if len(surplus.kept) < recipe.copies or not set(surplus.kept) <= set(good):
        return []
    return [(surplus.slot, server) for server in surplus.extra if server in good]
