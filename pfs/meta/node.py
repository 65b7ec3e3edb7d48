"""A metadata server process: it opens the store, listens, and serves while it may."""

from collections.abc import Callable

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from pfs.core.errors import PFSError
from pfs.core.settings import MetaSettings
from pfs.meta.connection import MetaConnection
from pfs.meta.server import MetaServer
from pfs.meta.store import schema
from pfs.meta.store.database import Database, StoreFailed
from pfs.meta.store.tables import Tables
from pfs.runtime.interface import Runtime
from pfs.wire.network import Listener, Network, PeerFactory


class MetaNode:
    def __init__(
        self,
        runtime: Runtime,
        network: Network,
        settings: MetaSettings,
        open_database: Callable[[], Database],
    ) -> None:
        self.address = settings.listen
        self.cluster = settings.cluster
        self.failed: Deferred[PFSError] = Deferred()
        """Fires if the node cannot go on."""
        self._runtime = runtime
        self._network = network
        self._settings = settings
        self._open_database = open_database
        self._worker = runtime.worker("store")
        self._database: Database | None = None
        self._server: MetaServer | None = None
        self._listener: Listener | None = None
        self._factory = PeerFactory(
            lambda label: MetaConnection(runtime, label, settings.lease, self)
        )

    def leader(self) -> MetaServer | None:
        return self._server

    async def start(self) -> None:
        try:
            database = self._database = await self._worker.run(self._open_database)
            self.cluster = await self._worker.run(lambda: schema.prepare(database, self.cluster))
            server = MetaServer(
                self._runtime,
                self._settings,
                self.cluster,
                self._worker,
                Tables(database),
                self._fail,
            )
            self._listener = self._network.listen(self._settings.listen, self._factory)
            self.address = self._listener.address
            await server.start()
            self._server = server
        except StoreFailed as error:
            await self.stop()
            raise PFSError(f"the metadata cannot be opened: {error}") from None
        except Exception:
            await self.stop()
            raise

    async def stop(self) -> None:
        self._step_down()
        if self._listener is not None:
            await self._listener.stop()
        if self._database is not None:
            await self._worker.run(self._database.close)
        self._listener = self._database = None
        await self._worker.stop()

    def _step_down(self) -> None:
        server, self._server = self._server, None
        if server is not None:
            server.stop()
        self._factory.close_all()

    def _fail(self, failure: Failure) -> None:
        self._step_down()
        if self.failed.called:
            return
        if failure.check(StoreFailed, PFSError):
            self.failed.callback(PFSError(f"the metadata store has failed: {failure.value}"))
        else:
            self.failed.errback(failure)
