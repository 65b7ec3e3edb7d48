"""After a restore, and before anything is served: ask the data servers about every file."""

from functools import partial

from msgspec.structs import replace
from twisted.logger import Logger

from pfs.core.errors import PFSError
from pfs.core.inode import Inode
from pfs.core.names import printable
from pfs.meta.backup.adoption import adopt
from pfs.meta.ledger import Ledger
from pfs.meta.roster import DRAINING, MEMBER, Roster, Server
from pfs.meta.store.transaction import Transaction
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Backoff, Signal, gather, sleep
from pfs.wire.orders import FindSlots, FoundSlot

_FILES_A_PAGE = 500
_SLOTS_AN_ORDER = 2000
_NAMED_IN_THE_LOG = 1000
_log = Logger()


class Survey:
    def __init__(self, runtime: Runtime, ledger: Ledger, roster: Roster, stuck: Signal) -> None:
        self.obstacle = ""
        """What keeps it from going on. `stuck` fires when there is something."""
        self._runtime = runtime
        self._ledger = ledger
        self._roster = roster
        self._stuck = stuck
        self._losses = 0

    async def run(self, leases_end: float) -> None:
        _log.info("Comparing the restored metadata with the data servers")
        # No client of the old metadata trusts its cache then, and every running server has joined.
        await sleep(self._runtime, leases_end - self._runtime.now())
        backoff, after = Backoff(self._runtime, longest=0.25), 0
        while True:
            try:
                servers = self._servers()
                if await self._ledger.run(partial(_has_chores, servers)):
                    await backoff.pause()
                elif not (after := await self._survey_page(after, servers)):
                    return
            except PFSError as error:
                self._report(f"the restore is not finished: {error.message}")
                await backoff.pause()

    def _servers(self) -> list[Server]:
        servers = list(self._roster.servers.values())
        away = [it.name for it in servers if it.peer is None and it.state in (MEMBER, DRAINING)]
        if away:
            raise PFSError(
                f"it needs data server {', '.join(away)}; start it, on an empty directory if its "
                "disk is lost"
            )
        return [server for server in servers if server.peer is not None]

    def _report(self, obstacle: str) -> None:
        if obstacle != self.obstacle:
            self.obstacle = obstacle
            _log.warn("Not serving: {why}", why=printable(obstacle))
            self._stuck.fire()

    async def _survey_page(self, after: int, servers: list[Server]) -> int:
        """Returns the last file's id, or 0 when all is done."""
        inodes = await self._ledger.run(lambda tx: tx.tables.scan(after, _FILES_A_PAGE))
        if not inodes:
            await self._ledger.run(lambda tx: tx.tables.count("unsurveyed", -1))
            self.obstacle = ""
            _log.info("The restore is finished; {n} files cannot be read", n=self._losses)
            return 0
        slots = [(it.id, slot) for it in inodes if it.recipe for slot in range(it.recipe.width)]
        found: dict[int, dict[int, dict[int, FoundSlot]]] = {it.id: {} for it in inodes}
        answers = await gather(_find(server, slots) for server in servers)
        for server, copies in zip(servers, answers, strict=True):
            for copy in copies:
                found[copy.file].setdefault(copy.slot, {})[server.id] = copy
        present = [server.id for server in servers]
        adopted = [adopt(it, found[it.id], present) for it in inodes if it.recipe]
        lost = [it for it in adopted if it.fault or not found[it.id].keys() >= set(it.written)]
        paths = await self._ledger.run(partial(_record, adopted, lost))
        self.obstacle = ""
        for inode, path in zip(lost, paths, strict=True):
            self._losses += 1
            if self._losses <= _NAMED_IN_THE_LOG:
                why = inode.fault or "part of it is on no data server"
                _log.warn("{path} cannot be read: {why}", path=printable(path), why=why)
        return inodes[-1].id


async def _find(server: Server, slots: list[tuple[int, int]]) -> list[FoundSlot]:
    found: list[FoundSlot] = []
    for first in range(0, len(slots), _SLOTS_AN_ORDER):
        found += await server.order(FindSlots(tuple(slots[first : first + _SLOTS_AN_ORDER])))
    return found


def _has_chores(servers: list[Server], tx: Transaction) -> bool:
    """Those from the backup go first, so that none can hit a copy after it has been chosen."""
    statement = "SELECT 1 FROM chores WHERE server = ? LIMIT 1"
    return any(tx.tables.query(statement, server.id) for server in servers)


def _record(adopted: list[Inode], lost: list[Inode], tx: Transaction) -> list[bytes]:
    # Bytes that were overwritten in place leave no sign, so no version or checksum can stand.
    for inode in adopted:
        tx.put(replace(inode, version=tx.next_in_sequence(), checksum=None, writer=0))
    return [tx.tables.paths_of(inode.id)[0] for inode in lost]
