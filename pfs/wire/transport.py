"""A connected socket as a Twisted transport, leaner than Twisted's own.

- A large write goes to the kernel at once. Small ones leave together, when the read that caused
  them has been handled or else at the end of the reactor's turn.
- A large payload is received straight into the bytes that the peer hands on.
- `connectionLost` and `resumeProducing` are never called from within a call by the peer.
"""

import socket
import struct
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from twisted.internet.error import ConnectionDone
from twisted.internet.interfaces import IPushProducer, IReadWriteDescriptor
from twisted.python.failure import Failure
from zope.interface import implementer

from pfs.core import limits
from pfs.runtime.interface import Timer
from pfs.runtime.waiting import cancel_timer
from pfs.wire.peer import Peer
from pfs.wire.streams import Piece, Stream
from pfs.wire.tls import refusal

_BATCH_BYTES = 64 * limits.KIB
_FULL_BYTES = 4 * limits.MIB
_RESUME_BYTES = limits.MIB
_READS_A_TURN = 8
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Batch:
    """The transports that hold back small writes."""

    def __init__(self) -> None:
        self.reading = False
        self._holding: dict[SocketTransport, None] = {}
        self._timer: Timer | None = None

    def hold(self, transport: "SocketTransport", reactor: Any) -> None:
        self._holding[transport] = None
        if not self.reading and self._timer is None:
            self._timer = reactor.callLater(0, self.release)

    def release(self) -> None:
        if self._timer is not None:
            cancel_timer(self._timer)
        self.reading, self._timer = False, None
        while self._holding:
            self._holding.popitem()[0].flush()


@implementer(IReadWriteDescriptor, IPushProducer)
class SocketTransport:
    def __init__(self, reactor: Any, stream: Stream, peer: Peer, batch: Batch) -> None:
        self._reactor = reactor
        self._stream = stream
        self._peer = peer
        self._batch = batch
        self._descriptor = stream.socket.fileno()
        self._queue: deque[Piece] = deque()
        self._queued = 0
        self._blocked = False
        """The kernel's buffer is full, and the reactor will say when it has room."""
        self._producer: Any = None
        self._producer_paused = False
        self._reading = False
        self.disconnecting = False
        self._timer: Timer | None = None

    def start(self) -> None:
        self.resumeProducing()
        self._peer.makeConnection(self)

    def fileno(self) -> int:
        return self._descriptor

    def logPrefix(self) -> str:
        return "-"

    # Reading

    def doRead(self) -> Failure | None:
        stream, peer, batch = self._stream, self._peer, self._batch
        reads = 0
        batch.reading = True
        try:
            while self._reading:
                room = peer.payload_room()
                try:
                    if room is None:
                        data = stream.receive()
                    else:
                        with room:
                            count = stream.receive_into(room)
                except (OSError, EOFError) as error:
                    return self._reason(error)
                if room is not None:
                    peer.payload_received(count)
                elif data:
                    peer.dataReceived(data)
                reads += 1
                if not stream.has_more or (reads >= _READS_A_TURN and not stream.holds_input()):
                    break
        finally:
            batch.release()
        return None

    def pauseProducing(self) -> None:
        if self._reading:
            self._reading = False
            self._reactor.removeReader(self)

    def resumeProducing(self) -> None:
        if not self._reading and not self.disconnecting:
            self._reading = True
            self._reactor.addReader(self)
            if self._stream.holds_input():
                self._later(0, self._read_held_input)

    def stopProducing(self) -> None:
        self.abortConnection()

    def _read_held_input(self) -> None:
        reason = self.doRead()
        if reason is not None:
            self.connectionLost(reason)

    # Writing

    def registerProducer(self, producer: Any, streaming: bool) -> None:
        self._producer = producer

    def unregisterProducer(self) -> None:
        self._producer = None

    def write(self, data: bytes) -> None:
        self.writeSequence((data,))

    def writeSequence(self, data: Sequence[Piece]) -> None:
        if self.disconnecting:
            return
        self._queue.extend(data)
        self._queued += sum(map(len, data))
        if self._queued < _BATCH_BYTES:
            self._batch.hold(self, self._reactor)
            return
        self.flush()
        if self._queued >= _FULL_BYTES and self._producer and not self._producer_paused:
            self._producer_paused = True
            self._producer.pauseProducing()

    def flush(self) -> None:
        if self._queued and not self._blocked:
            self._send()

    def _send(self) -> None:
        try:
            self._queued -= self._stream.send(self._queue, self._queued)
        except OSError as error:
            self._end_soon(self._reason(error))
            return
        if self._blocked != bool(self._queued):
            self._blocked = not self._blocked
            (self._reactor.addWriter if self._blocked else self._reactor.removeWriter)(self)

    def doWrite(self) -> None:
        if not self._blocked:
            return
        self._send()
        if self.disconnecting:
            if not self._queued:
                self._end_soon(Failure(ConnectionDone()))
        elif self._producer_paused and self._queued <= _RESUME_BYTES:
            self._producer_paused = False
            if self._producer is not None:
                self._producer.resumeProducing()

    # Ending

    def loseConnection(self) -> None:
        """End once all is sent, or when the other end has taken too long to read it."""
        if not self.disconnecting:
            self.flush()
        if not self.disconnecting:
            self.disconnecting = True
            self.pauseProducing()
            if self._queued:
                self._later(limits.HANDSHAKE_SECONDS, self.abortConnection)
            else:
                self._end_soon(Failure(ConnectionDone()))

    def abortConnection(self) -> None:
        if self._descriptor != -1:
            # What the kernel still holds must not arrive long after its sender gave up.
            with suppress(OSError):
                self._stream.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            self._end_soon(Failure(ConnectionDone()))

    def _end_soon(self, reason: Failure) -> None:
        if self._descriptor != -1:
            self._leave_reactor()
            self._later(0, lambda: self._close(reason))

    def connectionLost(self, reason: Failure) -> None:
        if self._descriptor != -1:
            self._leave_reactor()
            cancel_timer(self._timer)
            self._close(reason)

    def _leave_reactor(self) -> None:
        self.disconnecting = True
        self.pauseProducing()
        if self._blocked:
            self._blocked = False
            self._reactor.removeWriter(self)
        self._queue.clear()
        self._queued = 0
        self._descriptor = -1

    def _close(self, reason: Failure) -> None:
        # Closing alone would tell the other end nothing while a forked child has the socket too.
        with suppress(OSError):
            self._stream.socket.shutdown(socket.SHUT_RDWR)
        self._stream.socket.close()
        self._producer = None
        self._peer.connectionLost(reason)

    def _reason(self, error: Exception) -> Failure:
        # In TLS 1.3 the dialling end hears of its rejection only after its handshake is over.
        early = isinstance(error, OSError) and not self._peer.has_heard
        refused = refusal(error, self._peer.label) if early else None  # type: ignore[arg-type]
        return Failure(refused or ConnectionDone())

    def _later(self, seconds: float, action: Any) -> None:
        cancel_timer(self._timer)
        self._timer = self._reactor.callLater(seconds, action)
