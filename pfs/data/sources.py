"""Connections to the data servers from which copies are pulled."""

from pfs.core.errors import Unreachable
from pfs.runtime.interface import Runtime
from pfs.wire.data import DATA, Read
from pfs.wire.messages import Hello, Role
from pfs.wire.network import Network, dial
from pfs.wire.orders import Pull, Source
from pfs.wire.peer import Peer

_IDLE_CONNECTIONS = 16


class Sources:
    """Each pull has a connection to itself, which a later one may use again."""

    def __init__(self, runtime: Runtime, network: Network) -> None:
        self._runtime = runtime
        self._network = network
        self._idle: dict[Peer, Source] = {}

    async def read(self, order: Pull, cluster: str, patience: float) -> bytes:
        source = order.source
        while peer := next((peer for peer, to in self._idle.items() if to == source), None):
            del self._idle[peer]
            try:
                return await self._read(peer, order)
            except Unreachable:
                self._close(source)
        peer = Peer(self._runtime, f"the data server at {source.address}", patience)
        hello = Hello(DATA.name, cluster, server=source.server)
        await dial(self._network, source.address, peer, hello, Role.DATA)
        return await self._read(peer, order)

    def close(self) -> None:
        self._close(None)

    async def _read(self, peer: Peer, order: Pull) -> bytes:
        try:
            data = await peer.call(Read(order.ref, order.offset, order.length))
        except Exception:
            peer.close()
            raise
        self._idle[peer] = order.source
        if len(self._idle) > _IDLE_CONNECTIONS:
            self._close(next(iter(self._idle.values())))
        return data[: order.length]

    def _close(self, source: Source | None) -> None:
        for peer, to in list(self._idle.items()):
            if source in (None, to):
                del self._idle[peer]
                peer.close()
