"""A listening socket, and each of its connections until it is handed to a peer.

Those that have yet to finish TLS count against the connection limit and have a deadline.
"""

import errno
import socket
import ssl
from collections.abc import Callable
from typing import Any

from twisted.internet.defer import CancelledError, Deferred, ensureDeferred, succeed
from twisted.logger import Logger
from twisted.python.failure import Failure

from pfs.core import limits
from pfs.core.errors import Busy, Invalid, Refused
from pfs.core.names import printable
from pfs.runtime.interface import Timer
from pfs.runtime.waiting import cancel_timer
from pfs.wire import sockets
from pfs.wire.address import join_address, split_address
from pfs.wire.framing import Kind, encode_frame
from pfs.wire.network import PeerFactory
from pfs.wire.peer import Peer
from pfs.wire.tls import peer_identity, refusal

_TLS_HANDSHAKE = b"\x16"
_HELLO_ID = 1
_ACCEPTS_A_TURN = 64
_EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)
_log = Logger()


def bind(address: str) -> socket.socket:
    """A listening socket, or an error with the remedy."""
    host, port = split_address(address)
    try:
        family, target = sockets.look_up(host, port)[0]
        both = family == socket.AF_INET6 and target[0] == "::"
        listening = socket.create_server(
            target, family=family, backlog=limits.CONNECTIONS, dualstack_ipv6=both
        )
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise Busy(
                f"cannot listen on {address}: the port is already in use; stop what uses it, "
                "or choose another port in the configuration"
            ) from None
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise Invalid(
            f"cannot listen on {address}: {cause}; give an address of this machine, "
            "with a port above 1023"
        ) from None
    listening.setblocking(False)
    return listening


class TcpListener:
    def __init__(
        self,
        reactor: Any,
        address: str,
        factory: PeerFactory,
        context: ssl.SSLContext | None,
        attach: Callable[[socket.socket, Peer], None],
    ) -> None:
        self._reactor = reactor
        self._factory = factory
        self._context = context
        self._attach = attach
        self._socket = bind(address)
        self.address = join_address(split_address(address)[0], self._socket.getsockname()[1])
        self._arriving: dict[Deferred[None], None] = {}
        self._stopped = False
        self._rest: Timer | None = None
        self._start_accepting()

    def stop(self) -> Deferred[None]:
        self._stopped = True
        self._watch.stop()
        cancel_timer(self._rest)
        self._socket.close()
        for arrival in list(self._arriving):
            arrival.cancel()
        return succeed(None)

    def _start_accepting(self) -> None:
        self._watch = sockets.Watch(self._reactor, self._socket.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(_ACCEPTS_A_TURN):
            try:
                connection, source = self._socket.accept()
            except OSError as error:
                if error.errno in _EXHAUSTED:
                    _log.warn("Not accepting connections for a second: {why}", why=error.strerror)
                    self._watch.stop()
                    self._rest = self._reactor.callLater(1, self._start_accepting)
                return
            who = join_address(*source[:2])
            count = len(self._arriving) + len(self._factory.peers)
            if count >= limits.CONNECTIONS:
                _log.warn("Refused {peer}: {n} connections are open", peer=who, n=count)
                connection.close()
                continue
            arrival = ensureDeferred(self._admit(connection, who))
            self._arriving[arrival] = None
            deadline = self._reactor.callLater(limits.HANDSHAKE_SECONDS, arrival.cancel)
            arrival.addBoth(self._arrived, arrival, deadline)

    def _arrived(self, outcome: object, arrival: Deferred[None], deadline: Timer) -> None:
        del self._arriving[arrival]
        cancel_timer(deadline)
        if isinstance(outcome, Failure) and not outcome.check(CancelledError):
            _log.failure("Accepting a connection failed", outcome)

    async def _admit(self, connection: socket.socket, who: str) -> None:
        peer = identity = None
        try:
            sockets.tune(connection)
            first = await sockets.peek(self._reactor, connection)
            if not first:
                return
            self._check_tls_agrees(connection, first)
            if self._context is not None:
                connection = secured = self._context.wrap_socket(
                    connection, server_side=True, do_handshake_on_connect=False
                )
                await sockets.shake_hands(self._reactor, secured)
                identity = peer_identity(secured, "the peer")
            peer = self._factory.buildProtocol(who)
        except CancelledError:
            if not self._stopped:
                _dropped(who, f"no handshake within {limits.HANDSHAKE_SECONDS:g} s")
        except OSError as error:
            refused = error if isinstance(error, Refused) else refusal(error, "the peer")
            _dropped(who, refused.message if refused else f"the handshake failed: {error.strerror}")
            await sockets.linger(self._reactor, connection)
        finally:
            if peer is None:
                connection.close()
        if peer is not None:
            peer.identity = identity
            self._attach(connection, peer)

    def _check_tls_agrees(self, connection: socket.socket, first: bytes) -> None:
        if (first == _TLS_HANDSHAKE) == (self._context is not None):
            return
        ours, theirs = ("uses", "does not") if self._context else ("does not use", "does")
        error = Refused(
            f"the server at {self.address} {ours} TLS and its peer {theirs}; "
            "set `tls` alike on both"
        )
        # A plain peer takes this for the answer to its hello. Any other sees that it is not TLS.
        connection.send(encode_frame(Kind.FAILURE, _HELLO_ID, error.code, 0, error.message)[0])
        raise error


def _dropped(who: str, reason: str) -> None:
    _log.warn("Dropped {peer}: {reason}", peer=who, reason=printable(reason))
