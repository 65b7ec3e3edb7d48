"""`twistd pfs-sync`."""

from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import CancelledError, Deferred, ensureDeferred
from twisted.logger import Logger
from twisted.python.failure import Failure

from pfs.config import SyncConfig, load_sync
from pfs.core.names import printable
from pfs.runtime.system import SystemRuntime
from pfs.runtime.waiting import Signal
from pfs.service.checks import required
from pfs.service.role import RoleOptions, make_service
from pfs.sync.session import Pairing, Session
from pfs.sync.workplace import Tally
from pfs.wire.tcp import TcpNetwork

_log = Logger(namespace="pfs")


class Options(RoleOptions):
    synopsis = "--config sync.toml"
    longdesc = "Keeps a local folder in sync with one in a PFS cluster."


def makeService(options: Options) -> Service:
    return make_service("pfs-sync", options, lambda path: load_sync(required(path)), _SyncServer)


class _Log:
    def changed(self, what: str, path: bytes) -> None:
        _log.info("{what} {path}", what=what, path=printable(path))

    def failed(self, path: bytes, why: str) -> None:
        _log.warn("{path}: {why}", path=printable(path), why=printable(why))

    def progressed(self, files_left: int, tally: Tally) -> None:
        """A log has its lines for that."""

    def noted(self, message: str) -> None:
        _log.info("{note}", note=printable(message))


class _SyncServer:
    def __init__(self, runtime: SystemRuntime, config: SyncConfig) -> None:
        self.address = printable(f"{printable(config.local)} with {printable(config.remote)}")
        self.failed: Deferred[Any] = Deferred()
        self._moved_on = Signal()
        self._started = self._ended = False
        self._session = Session(
            runtime,
            TcpNetwork(runtime.reactor, config.client.tls),
            config.client.settings,
            Pairing(config.local, config.remote, config.keep),
            _Log(),
            runtime.reactor.callFromThread,
            self._opened,
        )

    async def start(self) -> None:
        self._running = ensureDeferred(self._session.run()).addBoth(self._end)
        await self._moved_on.until(lambda: self._started)

    async def stop(self) -> None:
        self._running.cancel()
        await self._moved_on.until(lambda: self._ended)

    def _opened(self) -> None:
        self._started = True
        self._moved_on.fire()

    def _end(self, outcome: object) -> None:
        self._ended = True
        if isinstance(outcome, Failure) and not outcome.check(CancelledError):
            self.failed.errback(outcome)
        self._moved_on.fire()
