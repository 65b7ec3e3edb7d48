"""Reading every slot now and then, slowly, to find damage while a good copy still exists."""

from contextlib import suppress

from twisted.logger import Logger

from pfs.core.errors import Damaged, Missing, PFSError
from pfs.core.limits import KIB
from pfs.core.names import printable
from pfs.core.ranges import INFINITY, RangeSet
from pfs.core.settings import DataSettings
from pfs.data.keeper import Keeper
from pfs.data.link import Link
from pfs.data.records import SlotKey
from pfs.data.shard import cancellable
from pfs.data.storage import Storage
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import sleep

_SAVE_SECONDS = 300.0
_SEEK_BYTES = 16 * KIB
"""What a step counts for against the rate, beside the bytes that it reads."""
_log = Logger()


class Scrub:
    def __init__(
        self,
        runtime: Runtime,
        settings: DataSettings,
        keeper: Keeper,
        storage: Storage,
        link: Link,
        counters: dict[str, int],
    ) -> None:
        self._runtime = runtime
        self._settings = settings
        self._keeper = keeper
        self._storage = storage
        self._link = link
        self._counters = counters
        self._next = keeper.identity.scrub_next
        self._saved_at = runtime.now()
        self._rested_since = runtime.now() - keeper.identity.scrub_rested_s

    async def run(self) -> None:
        while True:
            while (
                left := self._rested_since + self._settings.scrub_interval - self._runtime.now()
            ) > 0:
                await sleep(self._runtime, max(0.001, min(left, _SAVE_SECONDS)))
                await self._save_if_due()
            try:
                await self._pass()
            except PFSError as error:
                _log.warn("The scrub gave up: {why}", why=printable(error.message))
            self._next, self._rested_since = 0, self._runtime.now()
            await self.save()

    async def save(self) -> None:
        self._saved_at = now = self._runtime.now()
        with suppress(PFSError):
            await self._keeper.update(
                scrub_next=self._next, scrub_rested_s=now - self._rested_since
            )

    async def _save_if_due(self) -> None:
        if self._runtime.now() - self._saved_at >= _SAVE_SECONDS:
            await self.save()

    async def _pass(self) -> None:
        page: int | None = self._next
        while page is not None:
            listed = await self._storage.list_slots(page)
            for file, slot in listed.slots:
                self._next = file
                await self._check(SlotKey(file, slot))
            page = listed.next
        self._counters["scrubs"] += 1

    async def _check(self, key: SlotKey) -> None:
        offset, length = 0, 1
        while offset < length:
            await self._save_if_due()
            try:
                found = await cancellable(self._storage.check(key, None, offset, INFINITY))
            except PFSError as error:
                _log.warn("The scrub met an error: {why}", why=printable(error.message))
                if isinstance(error, Damaged | Missing):
                    await self._report(key, 0, 0)
                return
            for start, end in RangeSet(found.damaged):
                _log.warn("The scrub found damage at byte {at} of {slot}", at=start, slot=str(key))
                await self._report(key, start, end - start)
            self._counters["scrubbed_bytes"] += found.checked_bytes
            offset, length = found.next, found.length
            cost = found.checked_bytes + _SEEK_BYTES
            await sleep(self._runtime, cost / self._settings.scrub_rate)

    async def _report(self, key: SlotKey, offset: int, length: int) -> None:
        self._counters["damage_found"] += 1
        await self._link.report_damage(key, offset, length)
