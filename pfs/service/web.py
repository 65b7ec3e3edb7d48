"""The read-only HTTP side of a server, at `status_listen`.

A connection carries one request, has a deadline, and counts against a limit. Bodies are never read.
"""

from collections.abc import Callable, Coroutine, Mapping
from typing import Any
from urllib.parse import unquote_to_bytes

from attrs import frozen
from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger
from twisted.web import http

from pfs.core.errors import PFSError
from pfs.core.names import printable
from pfs.runtime.system import SystemRuntime
from pfs.runtime.waiting import Tasks, cancel_timer
from pfs.service.role import Server
from pfs.wire.address import is_loopback, split_address
from pfs.wire.listener import bind

CONNECTIONS = 64
_CONNECTION_SECONDS = 15.0
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src data:; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Allow": "GET, HEAD",
    "Connection": "close",
}
_log = Logger(namespace="pfs")


@frozen
class Reply:
    body: bytes
    code: int = 200
    content_type: str = "text/plain; charset=utf-8"


Query = Mapping[bytes, bytes]
Route = Callable[[Query], Coroutine[Any, Any, Reply]]
Routes = Mapping[bytes, Route]


def line(code: int, text: str) -> Reply:
    return Reply(f"{printable(text)}\n".encode(), code)


class Watched:
    """A server, and beside it the HTTP port that tells about it."""

    def __init__(
        self,
        runtime: SystemRuntime,
        server: Server,
        listen: str,
        routes: Routes,
        background: Callable[[], Coroutine[Any, Any, object]] | None = None,
    ) -> None:
        self._runtime = runtime
        self._server = server
        self._listen = listen
        self._background = background
        self._site = _Site(runtime, routes)
        self._port: Any = None

    @property
    def address(self) -> str:
        return self._server.address

    @property
    def failed(self) -> Deferred[Any]:
        return self._server.failed

    @property
    def serving(self) -> bool:
        return getattr(self._server, "serving", True)

    async def start(self) -> None:
        await self._server.start()
        try:
            listening = bind(self._listen)
        except PFSError as error:
            await self._server.stop()
            raise type(error)(f"{error.message} (`status_listen`)") from None
        with listening:
            self._site.on_loopback = is_loopback(listening.getsockname()[0])
            self._site.host = split_address(self._listen)[0].lower()
            adopt = self._runtime.reactor.adoptStreamPort
            self._port = adopt(listening.fileno(), listening.family, self._site)
        if self._background is not None:
            self._site.tasks.spawn(self._background())

    async def stop(self) -> None:
        self._site.tasks.stop()
        for channel in list(self._site.channels):
            channel.transport.abortConnection()
        await self._port.stopListening()
        await self._server.stop()


class _Site(http.HTTPFactory):
    noisy = False

    def __init__(self, runtime: SystemRuntime, routes: Routes) -> None:
        super().__init__(reactor=runtime.reactor)
        self.runtime = runtime
        self.tasks = Tasks()
        self.channels: dict[Any, None] = {}
        self.on_loopback = True
        self.host = ""
        self._routes = routes

    def buildProtocol(self, addr: Any) -> Any:
        return _Channel(self) if len(self.channels) < CONNECTIONS else None

    def logPrefix(self) -> str:
        return "HTTP for status"

    def startFactory(self) -> None:
        """There is no access log to open."""

    def log(self, request: Any) -> None:
        """A look at the status is no event."""

    async def answer(self, request: Any) -> None:
        try:
            reply = await self._reply(request)
        except CancelledError:
            reply = line(503, "Not serving: it is stopping")
        except Exception:
            _log.failure("An HTTP request failed")
            reply = line(500, "an internal error; see the server's log")
        if request.channel in self.channels:
            request.setResponseCode(reply.code)
            described = {"Content-Type": reply.content_type, "Content-Length": str(len(reply.body))}
            for name, value in (_HEADERS | described).items():
                request.setHeader(name, value)
            request.write(reply.body)
            request.finish()

    async def _reply(self, request: Any) -> Reply:
        path, _, query = request.uri.partition(b"?")
        if self.on_loopback and not self._is_own(request.getHeader(b"host")):
            return line(403, "ask for this page as localhost, or by its loopback address")
        if request.method not in (b"GET", b"HEAD"):
            return line(405, "this server is read-only: use GET")
        if path not in self._routes:
            return line(404, "there is no such page; try /, /health or /metrics")
        pairs = (pair.replace(b"+", b" ").partition(b"=") for pair in query.split(b"&"))
        try:
            return await self._routes[path]({key: unquote_to_bytes(it) for key, _, it in pairs})
        except PFSError as error:
            return line(503, error.message)

    def _is_own(self, header: bytes | None) -> bool:
        """A site elsewhere can point its name at 127.0.0.1, but a browser then sends that name."""
        if header is None:
            return True
        text = header.decode("latin-1").lower()
        host = text[1:].partition("]")[0] if text.startswith("[") else text.partition(":")[0]
        return host == self.host or is_loopback(host)


class _Request(http.Request):
    def gotLength(self, length: int | None) -> None:
        super().gotLength(0)

    def handleContentChunk(self, data: bytes) -> None:
        """Dropped. Twisted would spool it to disk, however long."""

    def process(self) -> None:
        site: Any = self.channel.factory
        site.tasks.spawn(site.answer(self))


class _Channel(http.HTTPChannel):
    requestFactory = _Request
    factory: Any
    transport: Any

    def __init__(self, site: _Site) -> None:
        super().__init__()
        self.factory = site

    def checkPersistence(self, request: Any, version: bytes) -> bool:
        return False

    def connectionMade(self) -> None:
        super().connectionMade()
        self.factory.channels[self] = None
        abort = self.transport.abortConnection
        self._deadline = self.factory.runtime.call_later(_CONNECTION_SECONDS, abort)

    def connectionLost(self, reason: Any = None) -> None:
        cancel_timer(self._deadline)
        del self.factory.channels[self]
        super().connectionLost(reason)
