"""A small protocol, for testing the wire without a file system behind it."""

from attrs import frozen
from twisted.internet.defer import Deferred
from twisted.internet.task import Clock
from twisted.logger import LogLevel, formatEvent, globalLogPublisher

from pfs.core import errors
from pfs.wire.messages import ADMINS, ANYONE, WRITERS, Hello, Request, Table
from pfs.wire.network import ServerPeer

ECHO = Table("echo")
CLUSTER = "c1"
HELLO = Hello("echo", CLUSTER)


@ECHO.request(ANYONE)
@frozen
class Echo(Request[bytes]):
    pass


@ECHO.request(ANYONE)
@frozen
class Add(Request[int]):
    left: int
    right: int


@ECHO.request(ANYONE)
@frozen
class Zeros(Request[bytes]):
    count: int

    def reply_bytes(self):
        return self.count


@ECHO.request(ANYONE)
@frozen
class Hold(Request[int]):
    """Answered when the test says so."""

    key: int


@ECHO.request(ANYONE, urgent=True)
@frozen
class Ping(Request[None]):
    pass


@ECHO.request(ANYONE)
@frozen
class Raise(Request[None]):
    expected: bool


@ECHO.request(WRITERS)
@frozen
class Change(Request[None]):
    pass


@ECHO.request(ADMINS)
@frozen
class Administer(Request[None]):
    pass


class ClockRuntime(Clock):
    now = Clock.seconds
    call_later = Clock.callLater


class EchoServer(ServerPeer):
    def __init__(self, runtime, label, patience=20.0):
        super().__init__(runtime, label, patience)
        self.seen = []
        self.held = {}

    def greet(self, hello):
        greeting = hello.check(CLUSTER)
        self.serves = ECHO
        return greeting

    def serve(self, request, payload):
        self.seen.append(request)
        match request:
            case Echo():
                return payload
            case Add(left, right):
                return (left + right) % (1 << 63)
            case Zeros(count):
                return bytes(count)
            case Hold(key):
                self.held[key] = Deferred(lambda _: self.held.pop(key, None))
                return self.held[key]
            case Raise(expected):
                raise errors.NotFound("no such\nthing") if expected else ZeroDivisionError()
        return None


def capture_warnings(test):
    """A list that collects the lines logged as warnings or worse during the test."""
    lines = []

    def observe(event):
        if event["log_level"] >= LogLevel.warn:
            lines.append(formatEvent(event))

    globalLogPublisher.addObserver(observe)
    test.addCleanup(globalLogPublisher.removeObserver, observe)
    return lines
