"""The network as the roles see it, and the handshake at both ends of a connection."""

import typing
from collections.abc import Callable
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.protocol import Factory
from twisted.logger import Logger

from pfs.core import limits
from pfs.core.errors import PFSError, ProtocolError, Refused, Unreachable
from pfs.core.names import printable
from pfs.runtime.interface import Runtime, Timer
from pfs.runtime.waiting import cancel_timer, within
from pfs.wire.messages import HANDSHAKE, Greeting, Hello, Role
from pfs.wire.peer import Peer

_log = Logger()


class Listener(typing.Protocol):
    address: str
    """`host:port`, with the port that was really bound."""

    def stop(self) -> Deferred[None]: ...


class Network(typing.Protocol):
    """With TLS, a peer's `identity` is set before its `makeConnection` is called."""

    def connect(self, address: str, peer: Peer) -> Deferred[None]:
        """Fails with `Unreachable`, or with `Refused` if a certificate is at fault."""

    def listen(self, address: str, factory: "PeerFactory") -> Listener:
        """Calls `factory.buildProtocol("host:port")` for each connection."""


async def dial(network: Network, address: str, peer: Peer, hello: Hello, role: Role) -> Greeting:
    """Connect `peer` to a server that has `role`, and shake hands."""

    async def shake_hands() -> Greeting:
        await network.connect(address, peer)
        if peer.identity is not None and peer.identity.role is not role:
            raise Refused(f"{peer.label} has a certificate for the role {peer.identity.role}")
        return await peer.call(hello)

    seconds = min(peer.patience, limits.HANDSHAKE_SECONDS)
    try:
        return await within(
            peer.runtime,
            seconds,
            shake_hands(),
            lambda: Unreachable(f"{peer.label}: no answer for {seconds:g} s"),
        )
    except Exception:
        peer.close()
        raise


class ServerPeer(Peer):
    """An accepted connection. Subclasses override `greet`, which sets `serves`, and `serve`."""

    accepted = True
    serves = HANDSHAKE
    factory: Any

    def __init__(self, runtime: Runtime, label: str, patience: float) -> None:
        super().__init__(runtime, label, patience)
        self._deadline: Timer | None = None

    def greet(self, hello: Hello) -> Greeting:
        raise Refused("nothing is served here")

    def serve(self, request: Any, payload: bytes) -> object:
        return super().handle(request, payload)

    def connectionMade(self) -> None:
        super().connectionMade()
        self.factory.peers[self] = None
        self._deadline = self.runtime.call_later(
            limits.HANDSHAKE_SECONDS,
            lambda: self.reject(f"no hello within {limits.HANDSHAKE_SECONDS:g} s"),
        )

    def handle(self, request: Any, payload: bytes) -> object:
        if not isinstance(request, Hello):
            return self.serve(request, payload)
        if self._deadline is None or not self._deadline.active():
            raise ProtocolError("a second hello")
        self._deadline.cancel()
        try:
            return self.greet(request)
        except PFSError as error:
            if isinstance(error, Refused):
                _log.warn("Refused {peer}: {why}", peer=self.label, why=printable(error.message))
            self._deadline = self.runtime.call_later(0, lambda: self.close(flush=True))
            self.serves = Peer.serves
            raise

    def lost(self) -> None:
        cancel_timer(self._deadline)
        self.factory.peers.pop(self, None)


class PeerFactory(Factory):
    """Makes a server's connections, up to the limit, and knows those that are open."""

    noisy = False

    def __init__(self, build: Callable[[str], ServerPeer]) -> None:
        self._build = build
        self.peers: dict[ServerPeer, None] = {}

    def buildProtocol(self, addr: Any) -> ServerPeer | None:
        if len(self.peers) >= limits.CONNECTIONS:
            _log.warn("Refused {peer}: {n} connections are open", peer=addr, n=len(self.peers))
            return None
        peer = self._build(str(addr))
        peer.factory = self
        return peer

    def close_all(self) -> None:
        for peer in list(self.peers):
            peer.close()
