"""A metadata server process: it stands by, takes the lease, serves one epoch, and steps down."""

from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger
from twisted.python.failure import Failure

from pfs.core.errors import NoSpace, PFSError
from pfs.core.names import printable
from pfs.core.settings import MetaSettings
from pfs.meta.connection import MetaConnection
from pfs.meta.expiry import Expiry
from pfs.meta.leadership import Leadership
from pfs.meta.server import MetaServer
from pfs.meta.store import schema
from pfs.meta.store.database import Database, StoreAway, StoreFailed, Undone
from pfs.meta.store.link import StoreLink
from pfs.meta.store.tables import Tables
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Backoff, Tasks, within
from pfs.wire.network import Listener, Network, PeerFactory

STANDING_BY = "Standing by"
_SHORTEST_PATIENCE_SECONDS = 1.0
_STORE_ERRORS = (StoreFailed, Undone, PFSError)
_log = Logger()


class MetaNode:
    def __init__(
        self,
        runtime: Runtime,
        network: Network,
        settings: MetaSettings,
        open_database: Callable[[], Database],
        certificates: Sequence[Expiry] = (),
    ) -> None:
        self.address = settings.listen
        self.cluster = settings.cluster
        self.failed: Deferred[PFSError] = Deferred()
        """Fires if the node cannot go on."""
        self._certificates = certificates
        self._runtime = runtime
        self._network = network
        self._settings = settings
        self._open_database = open_database
        self._leadership = Leadership(runtime, settings.lease / 2)
        self._patience = max(_SHORTEST_PATIENCE_SECONDS, settings.lease / 2)
        self._shared = False
        self._link: StoreLink | None = None
        """With a shared store it carries only the lease, so that no queue can delay that."""
        self._server: MetaServer | None = None
        self._started: Deferred[None] = Deferred()
        self._last_news = ""
        self._tasks = Tasks()
        self._listener: Listener | None = None
        self._factory = PeerFactory(
            lambda label: MetaConnection(runtime, label, settings.lease, self)
        )

    def leader(self) -> MetaServer | None:
        return self._server if self._leadership.held() else None

    @property
    def news(self) -> str:
        """Why it is not the leader: `STANDING_BY`, or what has gone wrong."""
        return self._last_news or "Not serving: it is taking the lease"

    async def start(self) -> None:
        """Returns once it serves or stands by."""
        try:
            await self._connect_first()
            self._listener = self._network.listen(self._settings.listen, self._factory)
            self.address = self._listener.address
            self._tasks.spawn(self._run())
            await self._started
        except (StoreFailed, Undone) as error:
            await self.stop()
            raise PFSError(f"the metadata cannot be opened: {error}") from None
        except Exception:
            await self.stop()
            raise

    async def stop(self) -> None:
        self._tasks.stop()
        self._leadership.let_go()
        self._factory.close_all()
        listener, link = self._listener, self._link
        self._listener = self._link = None
        if listener is not None:
            await listener.stop()
        if link is not None and self._shared:
            late = partial(StoreFailed, "no answer")
            with suppress(*_STORE_ERRORS):
                if hasattr(link, "database"):
                    handing_over = self._leadership.hand_over(link)
                    await within(self._runtime, self._patience, handing_over, late)
            link.close()
        elif link is not None:
            await link.close()

    async def _connect_first(self) -> None:
        """After a power cut the database may be the later one to start."""
        backoff = Backoff(self._runtime, self._settings.lease / 10)
        while True:
            try:
                await self._connect()
                return
            except StoreFailed as error:
                if not (self._shared or isinstance(error, StoreAway)):
                    raise
                self._report(f"Not serving: {error}")
            self._disconnect()
            await backoff.pause()

    def _disconnect(self) -> None:
        if self._link is not None:
            self._link.close()
            self._link = None

    async def _connect(self) -> StoreLink:
        link = self._link = StoreLink(self._runtime, "store")
        await link.open(self._open_database)
        self._shared = link.database.shared
        self.cluster = await link.run(partial(schema.prepare, cluster=self.cluster))
        link.database.patience = self._patience
        return link

    async def _run(self) -> None:
        backoff = Backoff(self._runtime, self._settings.lease / 10)
        while True:
            try:
                link = self._link or await self._connect()
                await self._lead(link, await self._leadership.win(link, self._stand_by))
            except CancelledError:
                raise
            except Exception as error:
                if not self._may_pass(error):
                    self._give_up(Failure())
                    return
                self._report(f"Not serving: {_why(error)}")
                self._note_started()
            if self._shared:
                self._disconnect()
            await backoff.pause()

    def _may_pass(self, error: Exception) -> bool:
        if self._shared:
            return isinstance(error, StoreFailed | Undone | NoSpace)
        return isinstance(error, NoSpace) and self._started.called

    async def _lead(self, lease_link: StoreLink, epoch: int) -> NoReturn:
        link = StoreLink(self._runtime, "store") if self._shared else lease_link
        ended: Deferred[NoReturn] = Deferred()
        tasks = Tasks()
        server: MetaServer | None = None

        def end(failure: Failure) -> None:
            if not ended.called:
                ended.errback(failure)

        async def watch(work: Callable[[], Coroutine[Any, Any, object]]) -> None:
            try:
                await work()
            except Exception:
                end(Failure())

        async def serve() -> None:
            nonlocal server
            if link is not lease_link:
                await link.open(self._open_database)
            tables = Tables(link.database, epoch)
            server = MetaServer(
                self._runtime, self._settings, self.cluster, link.worker, tables, end
            )
            server.reports.own_certificates = self._certificates
            await server.start()
            self._server, self._last_news = server, ""
            self._note_started()

        try:
            tasks.spawn(watch(serve))
            if self._shared:
                tasks.spawn(watch(partial(self._leadership.keep, lease_link)))
            await ended
        finally:
            self._leadership.let_go()
            self._server = None
            if server is not None:
                server.stop()
            tasks.stop()
            self._factory.close_all()
            if link is not lease_link:
                link.close()

    def _stand_by(self) -> None:
        self._report(STANDING_BY)
        self._note_started()

    def _note_started(self) -> None:
        if not self._started.called:
            self._started.callback(None)

    def _report(self, news: str) -> None:
        if news != self._last_news:
            self._last_news = news
            _log.warn("{news}", news=printable(news))

    def _give_up(self, failure: Failure) -> None:
        if not self._started.called:
            self._started.errback(failure)
        elif isinstance(failure.value, _STORE_ERRORS):
            self.failed.callback(PFSError(f"the metadata store has failed: {_why(failure.value)}"))
        else:
            self.failed.errback(failure)


def _why(error: Exception) -> str:
    return error.message if isinstance(error, PFSError) else str(error)
