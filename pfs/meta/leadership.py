"""Which of the servers that share a store may serve. No two clocks are ever compared.

- The leader's lease is one row. Each renewal swaps its random stamp for a new one.
- The leader counts its lease from before it sent the swap, and trusts only part of it.
- A standby counts from after it first saw the stamp. If that stays for a whole lease, it swaps it.
- The winner raises the epoch, which every commit checks, and only then reads the metadata.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, NoReturn

from pfs.meta.store.database import Database, StoreFailed, Undone
from pfs.meta.store.link import StoreLink
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import sleep, within

_TRUSTED_SHARE = 0.9
"""The rest allows for clocks that run at different rates."""
_RENEWALS_A_LEASE = 5
_LOOKS_A_LEASE = 10
_STAMP_BITS = 62


class LeaseRow(NamedTuple):
    stamp: int
    lease_ms: int
    """0 if nobody holds it."""
    epoch: int


def read_lease(database: Database) -> LeaseRow:
    rows = database.query("SELECT stamp, lease_ms, number FROM leader, epoch")
    if not rows:
        raise StoreFailed(f"{database.label} has lost its epoch; load a backup with `pfs restore`")
    return LeaseRow(*rows[0])


def _swap(old: int, new: int, lease_ms: int, next_epoch: bool, database: Database) -> LeaseRow:
    while True:
        try:
            database.begin()
            database.execute(
                "UPDATE leader SET stamp = ?, lease_ms = ? WHERE stamp = ?", (new, lease_ms, old)
            )
            if next_epoch:
                database.execute(
                    "UPDATE epoch SET number = number + 1 WHERE (SELECT stamp FROM leader) = ?",
                    (new,),
                )
            database.commit()
            return read_lease(database)
        except Undone as undone:
            database.rollback()
            if not undone.try_again:
                raise undone.error from None


class Leadership:
    def __init__(self, runtime: Runtime, lease: float) -> None:
        """`lease` is the leader's own, which is shorter than those that it gives."""
        self._runtime = runtime
        self._lease = lease
        self._lease_ms = math.ceil(lease * 1000)
        self._until = -math.inf
        self._stamp = 0
        self._own_stamps: deque[int] = deque(maxlen=2)
        """The last that was confirmed is among these, and so is one whose fate is unknown."""
        self._watched: int | None = None
        self._watched_since = 0.0

    def held(self) -> bool:
        return self._runtime.now() < self._until

    def let_go(self) -> None:
        self._until = -math.inf

    async def win(self, link: StoreLink, standing_by: Callable[[], object]) -> int:
        """Wait for the lease and take it. Returns the new epoch."""
        while True:
            row = await link.run(read_lease)
            left = self._time_left(row) if link.database.shared else 0.0
            if left > 0:
                standing_by()
                await sleep(self._runtime, min(left, self._lease / _LOOKS_A_LEASE))
            elif epoch := await self._take(link, row.stamp):
                return epoch

    def _time_left(self, row: LeaseRow) -> float:
        now = self._runtime.now()
        if row.stamp != self._watched:
            self._watched, self._watched_since = row.stamp, now
        if row.stamp in self._own_stamps:
            return 0.0
        return self._watched_since + row.lease_ms / 1000 - now

    async def _take(self, link: StoreLink, stamp: int) -> int | None:
        self._stamp = stamp
        if link.database.shared:
            if not await self._swap(link, self._lease_ms):
                return None
            await link.run(lambda database: database.end_rivals())
        sent_at = self._runtime.now()
        row = await self._swap(link, self._lease_ms, next_epoch=True)
        if row is None:
            return None
        self._until = sent_at + self._lease * _TRUSTED_SHARE if link.database.shared else math.inf
        return row.epoch

    async def keep(self, link: StoreLink) -> NoReturn:
        """Renew it until it is lost. One that has lapsed is never resumed."""
        lapsed = partial(StoreFailed, "the leader's lease could not be renewed in time")
        while True:
            await sleep(self._runtime, self._lease / _RENEWALS_A_LEASE)
            sent_at = self._runtime.now()
            if sent_at >= self._until:
                raise lapsed()
            renewal = self._swap(link, self._lease_ms)
            if not await within(self._runtime, self._until - sent_at, renewal, lapsed):
                raise StoreFailed("another metadata server has taken over")
            if not self.held():
                raise lapsed()
            self._until = sent_at + self._lease * _TRUSTED_SHARE

    async def hand_over(self, link: StoreLink) -> None:
        """Spare the standbys their wait."""
        self.let_go()
        self._stamp = (await link.run(read_lease)).stamp
        if self._stamp in self._own_stamps:
            await self._swap(link, 0)

    async def _swap(
        self, link: StoreLink, lease_ms: int, next_epoch: bool = False
    ) -> LeaseRow | None:
        new = self._runtime.random.getrandbits(_STAMP_BITS)
        self._own_stamps.append(new)
        row = await link.run(partial(_swap, self._stamp, new, lease_ms, next_epoch))
        self._stamp = new
        return row if row.stamp == new else None
