"""Checking copies against their checksums, and mending bad blocks in place from other copies.

A report is only a suspicion, until the copy's own server confirms it. A copy that cannot be mended
is marked stale, but only once another has been read from end to end without a fault.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from attrs import define, field

from pfs.core import limits
from pfs.core.errors import Damaged, Missing, NoSpace, Unreachable
from pfs.core.ranges import Range, RangeSet
from pfs.core.recipe import CopyState, Recipe
from pfs.meta.active_file import ActiveFile
from pfs.meta.repair import damage
from pfs.meta.repair.damage import Spot
from pfs.meta.repair.plan import Copy
from pfs.meta.repair.workshop import Workshop
from pfs.wire.orders import Pull, Verify

WHOLE_SLOT: Range = (0, limits.SLOT_BYTES)

_STEPS_VERIFIED_AT_ONCE = 16


@define
class Faults:
    blocks: RangeSet = field(factory=RangeSet)
    missing: bool = False
    """The slot's file is gone, or nothing of it can be read."""
    checked_bytes: int = 0

    def __bool__(self) -> bool:
        return self.missing or bool(self.blocks)

    def spots(self, copy: Copy, confirmed: bool) -> list[Spot]:
        """A suspicion is one span around them all, since it will be examined anyway."""
        spans = [WHOLE_SLOT] if self.missing else list(self.blocks)
        if spans and not confirmed:
            spans = [(spans[0][0], spans[-1][1])]
        return [Spot(*copy, start, stop, confirmed) for start, stop in spans]


async def examine(
    shop: Workshop, file: ActiveFile, copy: Copy, spans: Iterable[Range], throttled: bool = True
) -> Faults:
    faults, step = Faults(), shop.step_bytes(file.recipe) * _STEPS_VERIFIED_AT_ONCE
    for start, stop in spans:
        while start < stop:
            # A slot is reported after it is made, so this must be read before asking.
            exists, length = copy[0] in file.written, min(step, stop - start)
            try:
                verdict = await shop.order(file, copy, partial(Verify, offset=start, length=length))
            except (Missing, Damaged) as error:
                return Faults(missing=exists or isinstance(error, Damaged))
            for offset, count in verdict.damaged:
                faults.blocks.add(offset, offset + count)
            stop = min(stop, verdict.length)
            checked = max(0, min(length, stop - start))
            faults.checked_bytes += checked
            if throttled:
                await shop.pay(checked)
            start += length
    return faults


class Mending:
    def __init__(self, shop: Workshop, file: ActiveFile) -> None:
        self.mended = False
        self._shop = shop
        self._file = file

    async def run(self) -> bool:
        """Deal with all that was reported. Says whether nothing is left of it."""
        shop, file = self._shop, self._file
        spots = await shop.ledger.run(partial(damage.spots_of, file=file.id), publish=False)
        suspects: dict[Copy, list[Spot]] = {}
        for spot in spots:
            suspects.setdefault((spot.slot, spot.server), []).append(spot)
        cleared = True
        for copy, examined in suspects.items():
            good = copy[1] in file.recipe.slots[copy[0]]
            if good and not shop.roster.is_up(copy[1]):
                cleared = False
                continue
            spans = RangeSet((spot.start, spot.stop) for spot in examined)
            left = await self._restore(copy, spans) if good else []
            record = partial(damage.replace, file=file.id, examined=examined, left=left)
            await shop.ledger.run(record, publish=False)
            cleared &= not left
        return cleared

    async def is_sound(self, copy: Copy) -> bool:
        """Read the whole copy and mend it. What cannot be mended is put on record."""
        faults = await self._mend(copy, [WHOLE_SLOT])
        for spot in faults.spots(copy, confirmed=False):
            suspect = partial(damage.suspect, file=self._file.id, spot=spot)
            await self._shop.ledger.run(suspect, publish=False)
        return not faults

    async def _restore(self, copy: Copy, spans: Iterable[Range]) -> list[Spot]:
        faults = await self._mend(copy, spans)
        for other in self._others(copy) if faults else ():
            if await self.is_sound((copy[0], other)):
                await self._shop.move(self._file, partial(_beside, other, copy), CopyState.STALE)
                if copy[1] not in self._file.recipe.slots[copy[0]]:
                    return []
        return faults.spots(copy, confirmed=True)

    def _others(self, copy: Copy) -> list[int]:
        return [it for it in self._shop.running(self._file.recipe.slots[copy[0]]) if it != copy[1]]

    async def _mend(self, copy: Copy, spans: Iterable[Range]) -> Faults:
        """Returns what is still wrong."""
        shop, file = self._shop, self._file
        faults, step = await examine(shop, file, copy, spans), shop.step_bytes(file.recipe)
        if not faults.blocks or not self._others(copy):
            return faults
        for start, stop in faults.blocks:
            for offset in range(start, stop, step):
                await self._pull(copy, offset, -(-min(step, stop - offset) // file.recipe.block))
        left = await examine(shop, file, copy, faults.blocks)
        self.mended |= not left
        return left

    async def _pull(self, copy: Copy, offset: int, blocks: int) -> None:
        shop, block, partly_bad = self._shop, self._file.recipe.block, False
        for other in self._others(copy):
            order = partial(
                Pull,
                source=shop.source(other),
                offset=offset,
                length=blocks * block,
                damaged_only=True,
            )
            with suppress(Missing, NoSpace, Unreachable):
                try:
                    count = await shop.order(self._file, copy, order)
                except Damaged:
                    partly_bad = True
                else:
                    shop.repaired_bytes += count
                    return await shop.pay(count)
        if partly_bad and (half := blocks // 2):
            await self._pull(copy, offset, half)
            await self._pull(copy, offset + half * block, blocks - half)
        return None


def _beside(sound: int, copy: Copy, recipe: Recipe) -> list[Copy]:
    return [copy] if {sound, copy[1]} <= set(recipe.slots[copy[0]]) else []
