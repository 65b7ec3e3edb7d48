"""The steps that bring a non-blocking socket to the point where frames can flow."""

import os
import socket
import ssl
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReadWriteDescriptor
from twisted.python.failure import Failure
from zope.interface import implementer

from pfs.wire.address import as_ip

Candidate = tuple[socket.AddressFamily, Any]

_KEEPALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 6}


@implementer(IReadWriteDescriptor)
class Watch:
    """Calls `action` when a descriptor is ready or broken, until it is stopped."""

    def __init__(
        self, reactor: Any, descriptor: int, action: Callable[[], object], writing: bool = False
    ) -> None:
        self._descriptor = descriptor
        self._action: Callable[[], object] | None = action
        self._remove = reactor.removeWriter if writing else reactor.removeReader
        (reactor.addWriter if writing else reactor.addReader)(self)

    def stop(self) -> None:
        if self._action is not None:
            self._action = None
            self._remove(self)

    def fileno(self) -> int:
        return self._descriptor

    def logPrefix(self) -> str:
        return "-"

    def doRead(self) -> None:
        if self._action is not None:
            self._action()

    def doWrite(self) -> None:
        self.doRead()

    def connectionLost(self, reason: Failure) -> None:
        self.doRead()


def ready(reactor: Any, connection: socket.socket, writing: bool = False) -> Deferred[None]:
    def fire() -> None:
        watch.stop()
        done.callback(None)

    done: Deferred[None] = Deferred(lambda _: watch.stop())
    watch = Watch(reactor, connection.fileno(), fire, writing)
    return done


def look_up(host: str, port: int) -> list[Candidate]:
    """IPv4 first. Blocks, unless the host is a number."""
    found = socket.getaddrinfo(host.encode(), port, type=socket.SOCK_STREAM)
    candidates = [(family, target) for family, _, _, _, target in found]
    return sorted(candidates, key=lambda candidate: candidate[0] != socket.AF_INET)


class Resolver:
    """Looks names up on threads that never delay the process's exit, one for each address."""

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor
        self._waiting: dict[tuple[str, int], list[Deferred[list[Candidate]]]] = {}

    async def resolve(self, host: str, port: int) -> list[Candidate]:
        if as_ip(host) is not None:
            return look_up(host, port)
        if (host, port) not in self._waiting:
            threading.Thread(target=self._work, args=(host, port), daemon=True).start()
        waiting = self._waiting.setdefault((host, port), [])
        found: Deferred[list[Candidate]] = Deferred(waiting.remove)
        waiting.append(found)
        return await found

    def _work(self, host: str, port: int) -> None:
        outcome: Any
        try:
            outcome = look_up(host, port)
        except OSError as error:
            outcome = Failure(error)
        self._reactor.callFromThread(self._finish, host, port, outcome)

    def _finish(self, host: str, port: int, outcome: Any) -> None:
        waiting = self._waiting.pop((host, port))
        while waiting:
            found = waiting.pop(0)
            (found.errback if isinstance(outcome, Failure) else found.callback)(outcome)


def tune(connection: socket.socket) -> None:
    connection.setblocking(False)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEPALIVE.items():
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


async def connect(reactor: Any, candidate: Candidate) -> socket.socket:
    family, target = candidate
    connection = socket.socket(family, socket.SOCK_STREAM)
    try:
        tune(connection)
        with suppress(BlockingIOError):
            connection.connect(target)
        await ready(reactor, connection, writing=True)
        if number := connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(number, os.strerror(number))
        # Dialling a free local port again and again ends up connecting a socket to itself.
        if connection.getsockname() == connection.getpeername():
            raise ConnectionRefusedError(0, "Connection refused")
    except BaseException:
        connection.close()
        raise
    return connection


async def shake_hands(reactor: Any, connection: ssl.SSLSocket) -> None:
    while True:
        try:
            return connection.do_handshake()
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as wanted:
            writing = isinstance(wanted, ssl.SSLWantWriteError)
        await ready(reactor, connection, writing)


async def peek(reactor: Any, connection: socket.socket) -> bytes:
    """The first byte, left in place; nothing if the other end hangs up first."""
    while True:
        with suppress(BlockingIOError):
            return connection.recv(1, socket.MSG_PEEK)
        await ready(reactor, connection)


async def linger(reactor: Any, connection: socket.socket) -> None:
    """Wait for the other end to hang up: a reset could overtake the reason that we sent it."""
    with suppress(OSError):
        connection.shutdown(socket.SHUT_WR)
        while True:
            await ready(reactor, connection)
            with suppress(BlockingIOError):
                if not connection.recv(1 << 16):
                    return
