"""Whether one file's copies are there, match their checksums, and agree."""

from contextlib import suppress
from functools import partial

from pfs.core.errors import Busy, Outdated, PFSError
from pfs.meta.active_file import ActiveFile
from pfs.meta.fsck.structure import path_of
from pfs.meta.repair import damage
from pfs.meta.repair.mending import WHOLE_SLOT, Faults, examine
from pfs.meta.repair.plan import Copy, is_out_of_reach
from pfs.meta.repair.repairer import Repairer
from pfs.meta.repair.workshop import Workshop
from pfs.runtime.waiting import gather
from pfs.wire.metadata.fsck import Check, Finding
from pfs.wire.orders import Inspect

_ATTEMPTS = 5


class Contents:
    def __init__(self, shop: Workshop, repairer: Repairer, request: Check) -> None:
        self.checked_bytes = 0
        self._shop = shop
        self._repairer = repairer
        self._repair = request.repair
        self._spans = [(0, 1) if request.quick else WHOLE_SLOT]

    async def check(self, file_id: int) -> list[Finding]:
        shop = self._shop
        async with shop.files.use(file_id) as file:
            if file is None:
                return []
            try:
                problems = await self._problems(file)
            except PFSError as error:
                problems = [("unchecked", f"it could not be checked: {error.message}", False)]
        if not problems:
            return []
        path = await shop.ledger.run(partial(path_of, file=file_id), publish=False)
        return [Finding(kind, text, file_id, path, mended) for kind, text, mended in problems]

    async def _problems(self, file: ActiveFile) -> list[tuple[str, str, bool]]:
        if file.inode.fault:
            return [("missing", file.inode.fault, False)]
        shop, problems = self._shop, []
        faults = await self._faults(file)
        left = await self._mend(file, faults) if self._repair else faults
        for (slot, server), fault in faults.items():
            where = f"slot {slot} on data server {shop.roster.name_of(server)}"
            if fault.missing:
                kind, text = "missing", f"{where} is missing or unreadable"
            else:
                kind, first = "damaged", next(iter(fault.blocks))[0]
                start = file.recipe.size_from(slot, first + 1) - 1
                text = f"{where} has {fault.blocks.total()} damaged bytes, from file offset {start}"
            problems.append((kind, text, (slot, server) not in left))
        if is_out_of_reach(file.inode, shop.outlook()):
            problems.append(("unreachable", "some of its bytes are on no running server", False))
        for slot in await self._disagreeing(file) if not faults else ():
            text = f"the copies of slot {slot} differ; read it, check it, and store it again"
            problems.append(("differing", text, False))
        return problems

    async def _faults(self, file: ActiveFile) -> dict[Copy, Faults]:
        """What is found while a copy is being replaced, or its file cut, says nothing."""
        shop = self._shop
        for _ in range(_ATTEMPTS):
            recipe = file.recipe
            copies = [
                (slot, server)
                for slot in sorted(file.written)
                for server in shop.running(recipe.slots[slot])
            ]
            with suppress(Outdated):
                found = await gather(examine(shop, file, it, self._spans, False) for it in copies)
                if file.recipe is recipe or not any(found):
                    self.checked_bytes += sum(faults.checked_bytes for faults in found)
                    return {copy: it for copy, it in zip(copies, found, strict=True) if it}
        raise Busy("it keeps changing")

    async def _mend(self, file: ActiveFile, faults: dict[Copy, Faults]) -> dict[Copy, Faults]:
        """Returns what is wrong afterwards. Damage that is on record is looked at again too."""
        ledger = self._shop.ledger
        for copy, fault in faults.items():
            for spot in fault.spots(copy, confirmed=False):
                await ledger.run(partial(damage.suspect, file=file.id, spot=spot), publish=False)
        if not await ledger.run(partial(damage.spots_of, file=file.id), publish=False):
            return faults
        await self._repairer.repair_now(file.id)
        return await self._faults(file) if faults else {}

    async def _disagreeing(self, file: ActiveFile) -> list[int]:
        """Copies differ while a write is under way, so a file with writers is left alone."""
        shop, recipe, slots = self._shop, file.recipe, []
        shared = [it for it in sorted(file.written) if len(shop.running(recipe.slots[it])) > 1]
        if not shared or file.tokens.writers():
            return []
        with suppress(Busy):
            async with shop.stilled(file):
                for slot in shared:
                    servers = shop.running(recipe.slots[slot])
                    states = await gather(shop.order(file, (slot, it), Inspect) for it in servers)
                    if any(state != states[0] for state in states):
                        slots.append(slot)
        return slots if file.recipe is recipe and not file.unsettled else []
