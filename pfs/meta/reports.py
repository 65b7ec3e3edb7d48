"""What the metadata server can say about the cluster."""

from collections.abc import Iterator, Sequence

from pfs.core.names import printable
from pfs.core.ranges import INFINITY
from pfs.meta.expiry import Expiry, expiry_warnings
from pfs.meta.repair.damage import damaged_files
from pfs.meta.repair.repairer import Obstacle, Repairer
from pfs.meta.repair.survey import Tally
from pfs.meta.repair.workshop import Workshop
from pfs.meta.roster import DRAINED, MEMBER, REPLACED, Server
from pfs.meta.session import Session
from pfs.meta.sessions import Sessions
from pfs.meta.store.transaction import Transaction
from pfs.wire.metadata.admin import (
    ClientStatus,
    HeldToken,
    RepairStatus,
    ServerStatus,
    Status,
    Usage,
)
from pfs.wire.metadata.servers import Heartbeat

_SILENT = Heartbeat(0, 0)
_SURVEY_WAIT_SECONDS = 0.5
_NEARLY_FULL_SHARE = 0.02


class Reports:
    def __init__(self, shop: Workshop, sessions: Sessions, repairer: Repairer) -> None:
        self._shop = shop
        self._runtime = shop.runtime
        self._ledger = shop.ledger
        self._files = shop.files
        self._roster = shop.roster
        self._sessions = sessions
        self._repairer = repairer
        self.own_certificates: Sequence[Expiry] = ()

    def tokens(self, file_id: int) -> tuple[HeldToken, ...]:
        file = self._files.active.get(file_id)
        tokens = []
        for holder, holding in file.tokens.holdings.items() if file else ():
            session = self._sessions.sessions.get(holder)
            read_only = [gap for span in holding.readable for gap in holding.writable.gaps(*span)]
            for mode, spans in (("write", list(holding.writable)), ("read", read_only)):
                tokens += [
                    HeldToken(session.name, holder, mode, start, None if end == INFINITY else end)
                    for start, end in spans
                    if session is not None
                ]
        return tuple(sorted(tokens, key=lambda token: (token.start, token.session)))

    async def usage(self) -> Usage:
        files = await self._ledger.run(lambda tx: tx.tables.counter("files"))
        beats = {it: it.heartbeat for it in self._roster.servers.values() if it.up and it.heartbeat}
        devices = {beat.device or server.disk: beat for server, beat in beats.items()}.values()
        return Usage(
            sum(beat.capacity_bytes for beat in devices),
            sum(beat.free_bytes for beat in devices),
            sum(beat.used_bytes for beat in beats.values()),
            files,
        )

    async def status(self, cluster: str, epoch: int) -> Status:
        """Health comes from the store and the roster as they are now. Counts may lag behind."""
        repairer = self._repairer
        await self._await_survey()
        tally = repairer.tally
        named, obstacle = list(tally.first_unreadable), repairer.obstacle()

        def read(tx: Transaction) -> tuple[int, bool, list[bytes], str]:
            (conflicts,) = tx.tables.query("SELECT count(*) FROM conflicts")[0]
            in_need = tx.tables.scan(0, 1, "needy = 1") or damaged_files(tx, 0, INFINITY, 1)
            paths = [path for file in named for path in tx.tables.paths_of(file)[:1]]
            return conflicts, not in_need, paths, _obstacle_text(tx, obstacle) if obstacle else ""

        usage = await self.usage()
        conflicts, whole, paths, held_up = await self._ledger.run(read)
        servers = list(self._roster.servers.values())
        members = [server for server in servers if server.state != DRAINED]
        at_rest = bool(members) and all(it.up and it.state == MEMBER for it in members)
        healthy = at_rest and whole and not repairer.surveying
        if healthy:
            tally, paths = Tally(), []
        return Status(
            healthy,
            cluster,
            epoch,
            usage,
            tuple(_server_status(it, servers, tally.files_on[it.id]) for it in servers),
            tuple(map(self._client_status, self._sessions.sessions.values())),
            RepairStatus(
                tally.under_replicated,
                tally.unreadable,
                tuple(paths),
                repairer.repaired_files,
                self._shop.repaired_bytes,
                repairer.surveying,
                0 if healthy else repairer.working,
                "" if healthy else held_up,
            ),
            conflicts,
            tuple(self._warnings()),
        )

    async def _await_survey(self) -> None:
        """Most are over in a moment, and an answer with its counts is worth that."""
        deadline = self._runtime.now() + _SURVEY_WAIT_SECONDS
        while self._repairer.surveying and (left := deadline - self._runtime.now()) > 0:
            await self._repairer.changed.wait_at_most(self._runtime, left + 0.001)

    def _warnings(self) -> Iterator[str]:
        members = [it for it in self._roster.servers.values() if it.state == MEMBER]
        hosts, copies = len({server.host for server in members}), self._shop.settings.copies
        if hosts > 1 and copies == 1:
            yield (
                f"files are spread over {hosts} hosts with one copy, so one lost disk damages most "
                "of them; set `copies = 2` for the metadata server, and run `pfs copies -r 2 /`"
            )
        if 0 < len(members) < copies:
            yield (
                f"no file can be made: `copies` is {copies}, and that needs {copies} data servers; "
                "add one, or lower it"
            )
        for server in members:
            beat = server.heartbeat
            if server.up and beat and beat.free_bytes < beat.capacity_bytes * _NEARLY_FULL_SHARE:
                yield f"data server {server.name} is nearly full; delete files or add a server"
        yield from expiry_warnings(self.certificates(), self._runtime.wall_ns() // 10**9)

    def certificates(self) -> list[Expiry]:
        """This server's, the CA's, and those that the connected machines have shown."""
        peers = [it.peer for it in self._roster.servers.values() if it.peer]
        peers += [it.attachment.peer for it in self._sessions.sessions.values() if it.attachment]
        identities = [peer.identity for peer in peers if peer.identity]
        shown = [Expiry(it.expires_s, it.name) for it in identities if it.expires_s]
        return sorted(dict.fromkeys([*self.own_certificates, *shown]))

    def _client_status(self, session: Session) -> ClientStatus:
        lapsed = session.expires < self._runtime.now()
        state = "evicting" if session.ending else "lapsed" if lapsed else "active"
        address = session.attachment.peer.label if session.attachment else ""
        return ClientStatus(session.name, session.id, address, state, len(session.handles))


def _obstacle_text(tx: Transaction, obstacle: Obstacle) -> str:
    paths = tx.tables.paths_of(obstacle.file)
    return f"{printable(paths[0]) if paths else 'a file without a name'}: {obstacle.reason}"


def _server_status(server: Server, all_servers: list[Server], files_left: int) -> ServerStatus:
    beat, state = server.heartbeat or _SILENT, server.state
    if state == MEMBER:
        state = "up" if server.up else "down"
    elif state == REPLACED and [it.name for it in all_servers].count(server.name) == 1:
        state = "lost"
    return ServerStatus(
        server.id,
        server.name,
        server.address,
        server.up,
        state,
        beat.capacity_bytes,
        beat.free_bytes,
        beat.used_bytes,
        beat.counters,
        files_left,
    )
