"""What all repair work shares: the servers, the rate limit, and tokens taken with care."""

from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import TypeVar

from attrs import define

from pfs.core.errors import Behind, Busy, Unreachable
from pfs.core.limits import MIB
from pfs.core.ranges import Range
from pfs.core.recipe import CopyState, Recipe
from pfs.core.settings import MetaSettings
from pfs.meta.active_file import ActiveFile
from pfs.meta.files import WHOLE, Files
from pfs.meta.ledger import Ledger
from pfs.meta.placement import Candidate
from pfs.meta.repair.plan import Copy, Outlook, recipe_of
from pfs.meta.roster import MEMBER, Roster, Server
from pfs.meta.store.transaction import Transaction
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Backoff, sleep, within
from pfs.wire.data import SlotRef
from pfs.wire.messages import Request
from pfs.wire.orders import Source

T = TypeVar("T")

_STEP_BYTES = 2 * MIB
_STEPS_A_SECOND = 4
_TOKEN_WAIT_LEASES = 2
_LAPSE_SPARED_LEASES = 6


@define
class Workshop:
    runtime: Runtime
    settings: MetaSettings
    ledger: Ledger
    files: Files
    roster: Roster
    repaired_bytes: int = 0
    _paid_until: float = 0.0

    def outlook(self) -> Outlook:
        servers = self.roster.servers.values()
        long_ago = self.runtime.now() - self.settings.repair_after
        return Outlook(
            frozenset(it.id for it in servers if it.up),
            {
                it.id: Candidate(it.id, it.host, it.up, it.free_bytes)
                for it in servers
                if it.state == MEMBER and (it.up or it.expected or it.down_since > long_ago)
            },
        )

    def server(self, number: int) -> Server:
        if not self.roster.is_up(number):
            raise Unreachable(f"data server {self.roster.name_of(number)} is down")
        return self.roster.servers[number]

    def source(self, number: int) -> Source:
        return Source(number, self.server(number).address)

    def running(self, servers: Iterable[int]) -> list[int]:
        return [server for server in servers if self.roster.is_up(server)]

    def step_bytes(self, recipe: Recipe) -> int:
        """Whole blocks, few enough that a writer does not wait long for them to be copied."""
        most = min(_STEP_BYTES, self.settings.repair_rate // _STEPS_A_SECOND)
        return max(1, most // recipe.block) * recipe.block

    async def pay(self, byte_count: int) -> None:
        """Keep to `repair_rate`. Never call this under a token."""
        now = self.runtime.now()
        start = max(self._paid_until, now - 1 / _STEPS_A_SECOND)
        self._paid_until = start + byte_count / self.settings.repair_rate
        if self._paid_until > now:
            await sleep(self.runtime, self._paid_until - now)

    async def order(
        self, file: ActiveFile, copy: Copy, build: Callable[[SlotRef], Request[T]]
    ) -> T:
        """About the file as it is now. A trim that is on its way is waited for."""
        slot, server = copy
        backoff = Backoff(self.runtime, self.settings.lease / 20)
        deadline = self.runtime.now() + self.settings.lease / 2
        while True:
            ref = SlotRef(file.id, slot, file.inode.generation, file.recipe.epoch)
            try:
                return await self.server(server).order(build(ref))
            except Behind:
                if self.runtime.now() > deadline:
                    raise
                await backoff.pause()

    def check_writers(self, file: ActiveFile) -> None:
        """Raises if asking the writers to flush would hang them, or cost one its session."""
        settings, writers = self.settings, file.tokens.writers()
        if file.unsettled:
            raise Busy("it is being settled")
        if writers and not all(map(self.running, file.recipe.slots)):
            raise Busy("its writers are waiting for a data server")
        spared = min(settings.repair_after, _LAPSE_SPARED_LEASES * settings.lease)
        for writer in writers:
            session = file.handles[writer].session
            if 0 < self.runtime.now() - session.expires < spared:
                raise Busy("a client that writes it has lapsed, and may yet return")

    @asynccontextmanager
    async def stilled(self, file: ActiveFile, span: Range = WHOLE) -> AsyncIterator[None]:
        """A read token. Later requests queue behind this one, so it does not wait for ever."""
        self.check_writers(file)
        async with AsyncExitStack() as stack:
            await within(
                self.runtime,
                _TOKEN_WAIT_LEASES * self.settings.lease,
                stack.enter_async_context(self.files.hold(file, write=False, span=span)),
                partial(Busy, "its writers are slow to flush"),
            )
            yield

    async def move(
        self,
        file: ActiveFile,
        choose: Callable[[Recipe], Iterable[Copy]],
        state: CopyState | None,
        publish: bool = True,
    ) -> list[Copy]:
        """Put copies into `state`, or delete them. `choose` runs within the transaction."""

        def change(tx: Transaction) -> list[Copy]:
            copies = list(choose(recipe_of(tx.inode(file.id))))
            move_copies(tx, file.id, copies, state)
            return copies

        return await self.ledger.run(change, publish=publish)


def move_copies(tx: Transaction, file: int, copies: list[Copy], state: CopyState | None) -> Recipe:
    inode = tx.inode(file)
    recipe = recipe_of(inode)
    for slot, server in copies:
        recipe = recipe.with_copies(slot, [server], state)
    if copies:
        tx.update(inode, recipe=recipe)
    for slot, server in copies if state is None else ():
        tx.order_delete(server, file, slot, recipe.epoch)
    return recipe
