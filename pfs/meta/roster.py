"""The data servers: who they are, whether they serve, and their leases.

A server's id belongs to its disk. The same name on another disk is a new server, and the old one
counts as replaced until its disk comes back. So does one that an administrator has given up.
A drained server that has been stopped is remembered as removed, so that it takes no new copies if
it is started again.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

from attrs import define, field
from twisted.logger import Logger

from pfs.core.errors import Invalid, NotServing, PFSError, Unreachable
from pfs.core.names import printable
from pfs.meta.ledger import Ledger
from pfs.meta.placement import Candidate
from pfs.meta.store.transaction import Transaction
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Signal, gather
from pfs.wire.messages import Request
from pfs.wire.metadata.servers import Heartbeat, Register
from pfs.wire.metadata.sessions import ServerAddress
from pfs.wire.orders import Fence
from pfs.wire.peer import Peer

T = TypeVar("T")

MEMBER, REPLACED = "member", "replaced"
DRAINING, DRAINED, REMOVED = "draining", "drained", "removed"
_ON_RETURN = {REPLACED: MEMBER, REMOVED: DRAINING}
_log = Logger()


@define(eq=False)
class Server:
    id: int
    name: str
    disk: str
    address: str
    state: str
    expires: float = 0.0
    """No lease that it was ever given lasts beyond this."""
    peer: Peer | None = None
    up: bool = False
    expected: bool = False
    """Not heard from since this metadata server started, which was less than a lease ago."""
    withheld: bool = False
    """It gets no new files, while its drain is being decided."""
    down_since: float = 0.0
    heartbeat: Heartbeat | None = None
    heard_at: float = 0.0
    chores: Signal = field(factory=Signal)
    has_chores: bool = True
    fails_chores: bool = False
    """It runs, but its disk refused the last ones."""

    @property
    def host(self) -> str:
        return self.address.rpartition(":")[0]

    @property
    def free_bytes(self) -> int | None:
        return self.heartbeat.free_bytes if self.heartbeat else None

    async def order(self, request: Request[T]) -> T:
        if self.peer is None:
            raise Unreachable(f"data server {self.name} is down")
        return await self.peer.call(request)


class Roster:
    def __init__(self, runtime: Runtime, ledger: Ledger, lease: float) -> None:
        self.servers: dict[int, Server] = {}
        self.changed = Signal()
        """Fires when a server joins, comes up or goes down."""
        self.stopped = False
        """This end is going away, so a lost connection says nothing about the other."""
        self._runtime = runtime
        self._ledger = ledger
        self._lease = lease

    def restore(self, servers: Iterable[Server], leases_end: float) -> None:
        for server in servers:
            server.expires, server.expected = leases_end, server.state != REPLACED
            server.down_since = self._runtime.now()
            if server.state != REMOVED:
                self.servers[server.id] = server

    def addresses(self) -> tuple[ServerAddress, ...]:
        return tuple(
            ServerAddress(it.id, it.name, it.address, it.up, it.state == REPLACED)
            for it in self.servers.values()
        )

    def candidates(self) -> list[Candidate]:
        """Those that may get new copies."""
        return [
            Candidate(it.id, it.host, it.up or it.expected, it.free_bytes)
            for it in self.servers.values()
            if it.state == MEMBER and not it.withheld
        ]

    def is_up(self, server: int) -> bool:
        return server in self.servers and self.servers[server].up

    def name_of(self, server: int) -> str:
        return self.servers[server].name if server in self.servers else f"number {server}"

    def down_names(self) -> tuple[str, ...]:
        return tuple(it.name for it in self.servers.values() if not it.up and it.state == MEMBER)

    async def register(self, peer: Peer, request: Register) -> Server:
        if not all(it and it.isprintable() for it in (request.name, request.disk, request.address)):
            raise Invalid(f"'{printable(request.name)}' cannot be the name of a data server")
        for rival in self.servers.values():
            same = rival.disk == request.disk, rival.name == request.name
            moved = not all(same) or rival.address != request.address
            if rival.peer is not None and any(same) and moved:
                raise NotServing(f"data server {rival.name} is running already, at {rival.address}")

        def enter(_: Transaction, rows: list[Server]) -> None:
            for row in rows:
                row.down_since = self._runtime.now()
                known = self.servers.setdefault(row.id, row)
                known.name, known.address, known.state = row.name, row.address, row.state

        rows = await self._ledger.run(lambda tx: _record(tx, request), then=enter)
        server = self.servers[rows[0].id]
        if server.peer is not None:
            server.peer.close("it has registered again")
        if peer.failure is None:
            server.peer = peer
        self.changed.fire()
        return server

    async def set_state(self, server: Server, state: str, only_from: str | None = None) -> bool:
        def record(tx: Transaction) -> bool:
            now = _state_of(tx, server)
            if now in (None, REMOVED) or only_from not in (None, now):
                return False
            tx.tables.execute("UPDATE servers SET state = ? WHERE id = ?", state, server.id)
            return True

        def enter(_: Transaction, changed: bool) -> None:
            if changed:
                server.state = state
                server.expected &= state != REPLACED

        changed = await self._ledger.run(record, then=enter)
        self.changed.fire()
        return changed

    async def remove(self, server: Server, only_from: str) -> None:
        """For a server that no recipe names. Its chores go with it."""

        def record(tx: Transaction) -> bool:
            if _state_of(tx, server) != only_from:
                return False
            tx.tables.execute("DELETE FROM chores WHERE server = ?", server.id)
            if only_from == DRAINED:
                tx.tables.execute("UPDATE servers SET state = ? WHERE id = ?", REMOVED, server.id)
            else:
                tx.tables.execute("DELETE FROM servers WHERE id = ?", server.id)
            return True

        def forget(_: Transaction, removed: bool) -> None:
            if removed:
                del self.servers[server.id]
                _log.info("Data server {name} has left the cluster", name=server.name)
                if server.peer is not None:
                    server.peer.close("it must register again")

        await self._ledger.run(record, then=forget)
        self.changed.fire()

    def heartbeat(self, server: Server, heartbeat: Heartbeat) -> None:
        server.heartbeat, server.heard_at = heartbeat, self._runtime.now()
        server.expires = max(server.expires, self._runtime.now() + self._lease)
        if not server.up:
            server.up, server.expected = True, False
            _log.info("Data server {name} is up at {at}", name=server.name, at=server.address)
            self.changed.fire()

    def disconnected(self, server: Server, peer: Peer) -> None:
        if server.peer is peer:
            server.peer = None
            if server.up:
                server.up, server.down_since = False, self._runtime.now()
                if not self.stopped:
                    why = (
                        peer.failure.message.removeprefix(f"{peer.label}: ") if peer.failure else ""
                    )
                    _log.warn(
                        "Data server {name} is down: {why}", name=server.name, why=printable(why)
                    )
            server.chores.fire()
            self.changed.fire()

    def sweep(self, now: float) -> None:
        for server in list(self.servers.values()):
            if server.expires < now and server.up and server.peer is not None:
                server.peer.close("its lease has ended")
            elif server.expires < now and server.expected:
                server.expected = False
                self.changed.fire()

    async def fence(self, sessions: tuple[int, ...]) -> None:
        await self.tell_all(lambda: Fence(sessions))

    async def tell_all(self, build: Callable[[], Request[None]]) -> None:
        """Until each has heard, or has no lease and must register before it serves again."""

        async def tell(server: Server) -> None:
            while server.peer is not None or server.expires >= self._runtime.now():
                peer = server.peer
                if peer is None:
                    await self.changed.wait_at_most(self._runtime, self._lease / 20)
                    continue
                try:
                    return await peer.call(build())
                except PFSError as error:
                    peer.close(error.message)

        await gather([tell(server) for server in list(self.servers.values())])


def load_servers(tx: Transaction) -> list[Server]:
    rows = tx.tables.query("SELECT id, name, disk, address, state FROM servers ORDER BY id")
    return [Server(*row) for row in rows]


def save_server(tx: Transaction, server: Server) -> None:
    tx.tables.execute(
        "INSERT INTO servers VALUES (?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE"
        " SET name = excluded.name, address = excluded.address, state = excluded.state",
        server.id,
        server.name,
        server.disk,
        server.address,
        server.state,
    )


def _state_of(tx: Transaction, server: Server) -> str | None:
    rows = tx.tables.query("SELECT state FROM servers WHERE id = ?", server.id)
    return str(rows[0][0]) if rows else None


def _record(tx: Transaction, request: Register) -> list[Server]:
    """The server's row, and then the rows of those that it replaces."""
    known = load_servers(tx)
    old = next((server for server in known if server.disk == request.disk), None)
    state = MEMBER if old is None else _ON_RETURN.get(old.state, old.state)
    number = tx.tables.count("last_server") if old is None else old.id
    rows = [Server(number, request.name, request.disk, request.address, state)]
    for namesake in known:
        if namesake.name == request.name and namesake is not old and namesake.state != REMOVED:
            namesake.state = REPLACED
            rows.append(namesake)
    for row in rows:
        save_server(tx, row)
    return rows
