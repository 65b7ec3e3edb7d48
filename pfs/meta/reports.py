"""What the metadata server can say about the cluster."""

from pfs.core.ranges import INFINITY
from pfs.meta.files import Files
from pfs.meta.ledger import Ledger
from pfs.meta.roster import MEMBER, Roster, Server
from pfs.meta.session import Session
from pfs.meta.sessions import Sessions
from pfs.meta.store.transaction import Transaction
from pfs.runtime.interface import Runtime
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


class Reports:
    def __init__(
        self, runtime: Runtime, ledger: Ledger, files: Files, roster: Roster, sessions: Sessions
    ) -> None:
        self._runtime = runtime
        self._ledger = ledger
        self._files = files
        self._roster = roster
        self._sessions = sessions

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
        def count(tx: Transaction) -> tuple[int, int]:
            (conflicts,) = tx.tables.query("SELECT count(*) FROM conflicts")[0]
            return conflicts, len(tx.tables.scan(0, 1000, "needy = 1"))

        conflicts, needy = await self._ledger.run(count)
        usage = await self.usage()
        servers = list(self._roster.servers.values())
        return Status(
            bool(servers) and all(server.up for server in servers) and not needy,
            cluster,
            epoch,
            usage,
            tuple(map(_server_status, servers)),
            tuple(map(self._client_status, self._sessions.sessions.values())),
            RepairStatus(under_replicated=needy),
            conflicts,
            (),
        )

    def _client_status(self, session: Session) -> ClientStatus:
        lapsed = session.expires < self._runtime.now()
        state = "evicting" if session.ending else "lapsed" if lapsed else "active"
        address = session.attachment.peer.label if session.attachment else ""
        return ClientStatus(session.name, session.id, address, state, len(session.handles))


def _server_status(server: Server) -> ServerStatus:
    beat = server.heartbeat or _SILENT
    return ServerStatus(
        server.id,
        server.name,
        server.address,
        server.up,
        server.state if server.state != MEMBER else "up" if server.up else "down",
        beat.capacity_bytes,
        beat.free_bytes,
        beat.used_bytes,
        beat.counters,
    )
