"""Bytes in and out of a non-blocking socket, plain or under TLS, with as few copies as can be."""

import socket
import ssl
from collections import deque
from itertools import islice
from typing import Any

Piece = bytes | memoryview

_VECTORS = 512
_RECORD_BYTES = 16 << 10
_READ_BYTES = 32 << 10
_CORK: int | None = getattr(socket, "TCP_CORK", None)


class Stream:
    """Reading raises `EOFError` at the end, and any call may raise `OSError`."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        self.has_more = False
        """The last read got all it asked for, so another is worth trying."""

    def holds_input(self) -> bool:
        """Whether bytes wait here, where the reactor cannot see them."""
        return False

    def receive(self) -> bytes:
        try:
            data = self.socket.recv(_READ_BYTES)
        except BlockingIOError:
            self.has_more = False
            return b""
        if not data:
            raise EOFError
        self.has_more = len(data) == _READ_BYTES
        return data

    def receive_into(self, room: memoryview) -> int:
        try:
            count = self.socket.recv_into(room)
        except BlockingIOError:
            self.has_more = False
            return 0
        if not count:
            raise EOFError
        self.has_more = count == len(room)
        return count

    def send(self, queue: deque[Piece], queued: int) -> int:
        """Take what the kernel has room for off a queue of `queued` bytes, and say how much."""
        total = 0
        try:
            while True:
                total += (count := self.socket.sendmsg(islice(queue, _VECTORS)))
                if total == queued:
                    queue.clear()
                    break
                if _drop(queue, count):
                    break
        except BlockingIOError:
            pass
        return total


class TlsStream(Stream):
    """OpenSSL works on the socket itself, one record a call."""

    socket: ssl.SSLSocket

    def holds_input(self) -> bool:
        return self.socket.pending() > 0

    def receive(self) -> bytes:
        try:
            data = self.socket.read(_RECORD_BYTES)
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            self.has_more = False
            return b""
        if not data:
            raise EOFError
        self.has_more = len(data) == _RECORD_BYTES
        return data

    def receive_into(self, room: memoryview) -> int:
        total, size = 0, len(room)
        read: Any = self.socket.read
        try:
            while total < size:
                count = read(size - total, room[total:])
                if not count:
                    raise EOFError
                total += count
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            pass
        self.has_more = total == size
        return total

    def send(self, queue: deque[Piece], queued: int) -> int:
        if _CORK is None or queued <= _RECORD_BYTES:
            return self._send_records(queue)
        # Uncorked, each record would be a packet of its own and wake the receiver.
        self.socket.setsockopt(socket.IPPROTO_TCP, _CORK, 1)
        try:
            return self._send_records(queue)
        finally:
            self.socket.setsockopt(socket.IPPROTO_TCP, _CORK, 0)

    def _send_records(self, queue: deque[Piece]) -> int:
        total, write = 0, self.socket.write
        try:
            while queue:
                if len(queue[0]) < _RECORD_BYTES and len(queue) > 1:
                    _fill_record(queue)
                # A write that had to wait is repeated with the same first bytes, as OpenSSL needs.
                total += (count := write(queue[0]))
                _drop(queue, count)
        except (ssl.SSLWantWriteError, ssl.SSLWantReadError):
            pass
        return total


def _drop(queue: deque[Piece], count: int) -> bool:
    """Remove the first `count` bytes. True if that cut a piece in two."""
    while queue and count >= len(queue[0]):
        count -= len(queue.popleft())
    if count:
        queue[0] = memoryview(queue[0])[count:]
    return count > 0


def _fill_record(queue: deque[Piece]) -> None:
    """Join the first pieces into one record's worth."""
    parts, room = [], _RECORD_BYTES
    while queue and len(queue[0]) <= room:
        room -= len(queue[0])
        parts.append(queue.popleft())
    if queue and room:
        parts.append(memoryview(queue[0])[:room])
        _drop(queue, room)
    queue.appendleft(b"".join(parts))
