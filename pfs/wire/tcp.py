"""The real network: TCP, under mutual TLS if there are credentials."""

import socket
import ssl
from typing import Any

from twisted.internet.defer import Deferred, ensureDeferred

from pfs.core import limits
from pfs.core.errors import Invalid, PFSError, Unreachable
from pfs.wire import sockets
from pfs.wire.address import split_address
from pfs.wire.listener import TcpListener
from pfs.wire.network import Listener, PeerFactory
from pfs.wire.peer import Peer
from pfs.wire.streams import Stream, TlsStream
from pfs.wire.tls import Credentials, peer_identity, refusal
from pfs.wire.transport import Batch, SocketTransport

_SECONDS_AN_ADDRESS = 2.0


class TcpNetwork:
    def __init__(self, reactor: Any, credentials: Credentials | None) -> None:
        """Raises `Refused` if the credentials cannot be read."""
        self._reactor = reactor
        self._credentials = credentials
        self._dialling = credentials.context(server=False) if credentials else None
        self._resolver = sockets.Resolver(reactor)
        self._batch = Batch()
        _keep_buffers_on_the_heap()

    def listen(self, address: str, factory: PeerFactory) -> Listener:
        context = self._credentials.context(server=True) if self._credentials else None
        return TcpListener(self._reactor, address, factory, context, self._attach)

    def connect(self, address: str, peer: Peer) -> Deferred[None]:
        return ensureDeferred(self._connect(address, peer))

    async def _connect(self, address: str, peer: Peer) -> None:
        try:
            host, port = split_address(address)
            connection = await self._reach(host, port)
        except OSError as error:
            raise _unreachable(peer, error) from None
        try:
            if self._dialling is not None:
                connection = secured = self._dialling.wrap_socket(
                    connection, server_hostname=host.rstrip("."), do_handshake_on_connect=False
                )
                await sockets.shake_hands(self._reactor, secured)
                peer.identity = peer_identity(secured, peer.label)
            if peer.failure is not None:
                raise peer.failure.about(None)
        except BaseException as error:
            connection.close()
            if isinstance(error, OSError) and not isinstance(error, PFSError):
                raise refusal(error, peer.label) or _unreachable(peer, error) from None
            raise
        self._attach(connection, peer)

    async def _reach(self, host: str, port: int) -> socket.socket:
        *others, last = await self._resolver.resolve(host, port)
        for candidate in others:
            attempt = ensureDeferred(sockets.connect(self._reactor, candidate))
            try:
                return await attempt.addTimeout(_SECONDS_AN_ADDRESS, self._reactor, _too_slow)
            except OSError:
                continue
        return await sockets.connect(self._reactor, last)

    def _attach(self, connection: socket.socket, peer: Peer) -> None:
        kind = TlsStream if isinstance(connection, ssl.SSLSocket) else Stream
        SocketTransport(self._reactor, kind(connection), peer, self._batch).start()


def _too_slow(outcome: object, seconds: float) -> Any:
    raise TimeoutError


def _unreachable(peer: Peer, error: OSError) -> Unreachable:
    if isinstance(error, socket.gaierror):
        return Unreachable(f"{peer.label}: its host name cannot be found ({error.strerror})")
    cause = error.message if isinstance(error, Invalid) else (error.strerror or "failed").lower()
    return Unreachable(f"{peer.label}: {cause}")


def _keep_buffers_on_the_heap() -> None:
    """Stop glibc from returning each freed payload to the kernel, only to fault it in again.

    Freeing one mapped block raises its mmap threshold to that size, and its trim threshold to
    twice that (see mallopt(3)). The block is never touched, so this costs two system calls.
    """
    bytes(2 * limits.PAYLOAD_BYTES)
