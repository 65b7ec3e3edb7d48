"""The open /dev/fuse: requests come out of it, and replies and notifications go in."""

import errno
import os
import time
from collections.abc import Callable
from typing import Any

from attrs import define
from twisted.internet.interfaces import IReadDescriptor
from zope.interface import implementer

from pfs.mount import kernel
from pfs.mount.kernel import IN_HEADER, OUT_HEADER

_REQUESTS_A_TURN = 64
_LINGER_SECONDS = 0.00015
_LINGERING_TURN_SECONDS = 0.002
_DISPLACED_SECONDS = 0.001
_CROWDED_SECONDS = 0.1
_WRITE = int(kernel.Opcode.WRITE)
_WRITE_DATA_AT = IN_HEADER.size + kernel.TRANSFER_IN.size
_ENDED = (errno.ENODEV, errno.ECONNABORTED)
_NO_DATA = memoryview(b"")


@define
class Request:
    opcode: int
    unique: int
    file: int
    uid: int
    gid: int
    thread: int
    """0 if the caller is in a process namespace that the mount cannot see."""
    body: bytes
    data: memoryview
    """The bytes of a WRITE. The next request overwrites them."""

    def names(self, offset: int = 0) -> list[bytes]:
        return self.body[offset:-1].split(b"\0")


@implementer(IReadDescriptor)
class Device:
    received: Callable[[Request], None]
    is_idle: Callable[[], bool]
    """Whether every request has been answered."""

    def __init__(self, reactor: Any, descriptor: int, ended: Callable[[], object]) -> None:
        self._reactor = reactor
        self._descriptor = descriptor
        self._ended = ended
        self._buffer = memoryview(bytearray(kernel.REQUEST_BYTES + 4096))
        self._crowded_until = 0.0

    def start(self) -> None:
        os.set_blocking(self._descriptor, False)
        self._reactor.addReader(self)

    def close(self) -> None:
        """No thread may be using it. The kernel fails whatever is unanswered."""
        self._reactor.removeReader(self)
        descriptor, self._descriptor = self._descriptor, -1
        os.close(descriptor)

    def fileno(self) -> int:
        return self._descriptor

    def logPrefix(self) -> str:
        return "mount"

    def connectionLost(self, reason: object) -> None:
        self._ended()

    def doRead(self) -> Any:
        buffer, linger_until = self._buffer, time.monotonic() + _LINGERING_TURN_SECONDS
        for _ in range(_REQUESTS_A_TURN):
            try:
                if not self._read(linger_until):
                    break
            except OSError as error:
                if error.errno in _ENDED:
                    return error
                raise
            length, opcode, unique, file, uid, gid, thread = IN_HEADER.unpack_from(buffer)
            data = _NO_DATA
            if opcode == _WRITE:
                data, length = buffer[_WRITE_DATA_AT:length], _WRITE_DATA_AT
            body = buffer[IN_HEADER.size : length].tobytes()
            self.received(Request(opcode, unique, file, uid, gid, thread, body, data))
        return None

    def _read(self, linger_until: float) -> bool:
        """A program that has just been answered asks again before this could sleep and wake."""
        give_up = None
        while True:
            try:
                os.readv(self._descriptor, (self._buffer,))
            except BlockingIOError:
                now = time.monotonic()
                give_up = give_up or min(now + _LINGER_SECONDS, linger_until)
                if now >= give_up or now < self._crowded_until or not self.is_idle():
                    return False
                os.sched_yield()
                if time.monotonic() - now > _DISPLACED_SECONDS:
                    # Where others want the processor, a sleeper gets it back sooner.
                    self._crowded_until = now + _CROWDED_SECONDS
            else:
                return True

    def reply(self, unique: int, body: bytes) -> None:
        self._send(0, unique, body)

    def refuse(self, unique: int, number: int) -> None:
        self._send(-number, unique, b"")

    def expire_attributes(self, file: int) -> bool:
        """Never blocks. False if the kernel has no such inode."""
        return self._send(kernel.NOTIFY_INVAL_INODE, 0, kernel.INVAL_INODE_OUT.pack(file, -1, 0))

    def drop_pages(self, file: int, start: int, end: int) -> None:
        """For threads only: it waits for requests that have pages in the range locked."""
        self._send(
            kernel.NOTIFY_INVAL_INODE, 0, kernel.INVAL_INODE_OUT.pack(file, start, end - start)
        )

    def store(self, file: int, offset: int, data: bytes) -> None:
        """For threads only. Puts bytes in the page cache, and makes the file reach their end."""
        self._send(kernel.NOTIFY_STORE, 0, kernel.STORE_OUT.pack(file, offset, len(data)) + data)

    def _send(self, code: int, unique: int, body: bytes) -> bool:
        if self._descriptor < 0:
            return False
        header = OUT_HEADER.pack(OUT_HEADER.size + len(body), code, unique)
        try:
            os.writev(self._descriptor, (header, body))
        except OSError as error:
            if error.errno != errno.ENOENT and error.errno not in _ENDED:
                raise
            return False
        return True
