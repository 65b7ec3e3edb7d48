"""After a dead writer, a failed write or a power loss: make size, copies and version agree.

Settling goes to the head of the file's queue and takes every token, so that no client keeps a
size or bytes that never reached the data servers.
"""

from collections.abc import Iterable
from functools import partial

from attrs import frozen
from msgspec.structs import replace
from twisted.internet.defer import DeferredSemaphore
from twisted.logger import Logger

from pfs.core.errors import Behind, Damaged, Missing, PFSError
from pfs.core.inode import Inode
from pfs.core.recipe import CopyState, Recipe
from pfs.meta import content
from pfs.meta.active_file import ActiveFile
from pfs.meta.files import Files
from pfs.meta.ledger import Ledger
from pfs.meta.roster import REPLACED, Roster, Server
from pfs.meta.store.transaction import Transaction
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Backoff, Tasks, gather, sleep
from pfs.wire.data import SlotRef
from pfs.wire.orders import Inspect, SlotState

_INSPECTED_AT_ONCE = 16
_log = Logger()


@frozen
class SlotVerdict:
    stale: tuple[int, ...]
    length: int | None
    """None if no copy of the slot is to be found."""


class _NotYet(Exception):
    """A data server has yet to come back, or to catch up."""


def judge(
    good: tuple[int, ...], found: dict[int, SlotState | None], written: bool
) -> SlotVerdict | None:
    """Every good copy has all that was synced, so any will do. None: wait for more answers.

    `found` has the copies that answered, with None where the slot is not there.
    """
    states = [state for state in found.values() if state is not None]
    if not states and len(found) < len(good) and (written or not found):
        return None
    if not states and written:
        return SlotVerdict((), None)
    best = max(states, key=lambda it: (states.count(it), it.length), default=None)
    stale = tuple(server for server in good if server not in found or found[server] != best)
    return SlotVerdict(stale, best.length if best else None)


class Settler:
    def __init__(
        self, runtime: Runtime, ledger: Ledger, files: Files, roster: Roster, tasks: Tasks
    ) -> None:
        self._runtime = runtime
        self._ledger = ledger
        self._files = files
        self._roster = roster
        self._tasks = tasks
        self.running = False
        """False in the grace period, when the tokens that it must take are not all known."""
        self._room = DeferredSemaphore(_INSPECTED_AT_ONCE)

    def begin(self, inodes: Iterable[Inode]) -> None:
        """Call this in the store's order, for files that it lists as unsettled."""
        for inode in inodes if self.running else ():
            file = self._files.activate(inode)
            file.unsettled += 1
            file.reported = False
            if file.unsettled == 1:
                file.users += 1
                self._tasks.spawn(self._settle(file))

    async def _settle(self, file: ActiveFile) -> None:
        backoff = Backoff(self._runtime, longest=0.5)
        async with self._files.hold(file, write=True, first=True):
            while file.unsettled and not self._files.is_doomed(file.inode):
                try:
                    await self._attempt(file)
                except (_NotYet, PFSError):
                    await backoff.pause()
            file.unsettled = 0
        file.users -= 1
        file.changed.fire()
        self._files.tidy(file)

    async def _attempt(self, file: ActiveFile) -> None:
        causes = file.unsettled
        inode = await self._ledger.run(partial(Transaction.inode, file=file.id), publish=False)
        async with self._room:
            # Where none has to wait for a server, each would run within the one before.
            await sleep(self._runtime, 0)
            verdicts = await gather(self._judge(inode, slot) for slot in range(file.recipe.width))

        def settled(_: Transaction, done: bool) -> None:
            if done and file.unsettled == causes:
                file.unsettled, file.reported = 0, True
            elif done:
                self._ledger.must(lambda tx: content.mark_unsettled(tx, file.id, 0))

        def record(tx: Transaction) -> bool:
            return _record(tx, inode, verdicts)

        await self._ledger.run(record, then=settled)
        _log.info("Settled file {file}", file=file.id)

    async def _judge(self, inode: Inode, slot: int) -> SlotVerdict:
        assert inode.recipe is not None
        good = inode.recipe.slots[slot]
        ref = SlotRef(inode.id, slot, inode.generation, inode.recipe.epoch)
        found: dict[int, SlotState | None] = {}

        async def inspect(server: Server) -> None:
            if server.expected:
                raise _NotYet
            try:
                if server.up:
                    found[server.id] = await server.order(Inspect(ref))
            except (Missing, Damaged):
                found[server.id] = None
            except Behind:
                raise _NotYet from None
            except PFSError:
                return

        servers = [self._roster.servers[it] for it in good if it in self._roster.servers]
        await gather(map(inspect, servers))
        verdict = judge(good, found, slot in inode.written)
        if verdict is not None:
            return verdict
        if all(server.id in found or server.state == REPLACED for server in servers):
            return SlotVerdict((), None)
        raise _NotYet

    async def report_loss(self, server: Server, slots: tuple[tuple[int, int], ...]) -> None:
        """Answered once no client will take these copies for complete without being told."""
        servers = self._roster.servers.values()
        # After a restart, wait to learn whether another copy came through unharmed.
        server.expected = False
        self._roster.changed.fire()
        await self._roster.changed.until(lambda: not any(other.expected for other in servers))
        up = {other.id for other in servers if other.up} - {server.id}

        def record(tx: Transaction) -> list[Inode]:
            unsettled = [_record_loss(tx, file, slot, server.id, up) for file, slot in slots]
            return [tx.inode(file) for file in dict.fromkeys(filter(None, unsettled))]

        await self._ledger.run(record, then=lambda _, inodes: self.begin(inodes))


def _record(tx: Transaction, inspected: Inode, verdicts: list[SlotVerdict]) -> bool:
    inode = tx.inode(inspected.id)
    recipe = inode.recipe
    if recipe is None or recipe != inspected.recipe:
        return False
    size, written = inode.truncated_size, set(inode.written)
    for slot, verdict in enumerate(verdicts):
        stale = (*verdict.stale, *(server for at, server in recipe.filling if at == slot))
        if stale:
            recipe = recipe.with_copies(slot, stale, CopyState.STALE)
        if verdict.length is not None:
            written.add(slot)
            size = max(size, recipe.size_from(slot, verdict.length))
        # Only a power loss can have made the file shorter than it was reported to be.
        if not recipe.losses or (verdict.length is None and slot in written):
            size = max(size, inode.size)
    rows = tx.tables.query("SELECT session FROM unsettled WHERE file = ?", inode.id)
    writer = rows[0][0] if rows else 0
    tx.tables.execute("DELETE FROM unsettled WHERE file = ?", inode.id)
    content.new_version(
        tx,
        inode,
        writer,
        size=size,
        written=tuple(sorted(written)),
        recipe=recipe,
        time_generation=inode.time_generation + 1,
        modified_ns=tx.now_ns if writer else inode.modified_ns,
    )
    return True


def _record_loss(tx: Transaction, file: int, slot: int, server: int, up: set[int]) -> int | None:
    """Returns the file if no other copy can stand in, so that it must be settled."""
    inode = tx.find(file)
    recipe: Recipe | None = inode.recipe if inode else None
    if inode is None or recipe is None or slot >= recipe.width:
        return None
    if server not in recipe.write_targets(slot):
        return None
    if server not in recipe.slots[slot] or up.intersection(recipe.slots[slot]):
        tx.update(inode, recipe=recipe.with_copies(slot, [server], CopyState.STALE))
        return None
    # The others may have kept other unsynced bytes, and readers must not see those come and go.
    others = [it for it in recipe.write_targets(slot) if it != server]
    recipe = recipe.with_copies(slot, others, CopyState.STALE)
    tx.update(inode, recipe=replace(recipe, losses=recipe.losses + 1))
    content.mark_unsettled(tx, file, 0)
    return file
