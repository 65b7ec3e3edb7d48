"""What a metadata server answers over HTTP."""

from functools import partial
from importlib.resources import files
from weakref import WeakKeyDictionary

from pfs.core.errors import Busy, Invalid, NameTooLong, NotADirectory, NotFound, TimedOut
from pfs.meta.node import STANDING_BY, MetaNode
from pfs.meta.server import MetaServer
from pfs.meta.web import browser, overview, views
from pfs.meta.web.history import STEP_SECONDS, History
from pfs.meta.web.metrics import add_cluster
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import sleep, within
from pfs.service.metrics import Scrape
from pfs.service.web import CONNECTIONS, Query, Reply, Route, Routes, line

_STORE_SECONDS = 5.0


class Monitor:
    def __init__(self, runtime: Runtime, node: MetaNode) -> None:
        self._runtime = runtime
        self._node = node
        self._history = History()
        self._unanswered: WeakKeyDictionary[MetaServer, int] = WeakKeyDictionary()
        self._style_sheet = files("pfs.meta.web").joinpath("style.css").read_bytes()
        self.routes: Routes = {
            b"/": partial(self._bounded, self._overview),
            b"/files": partial(self._bounded, self._files),
            b"/style.css": self._style,
            b"/health": partial(self._bounded, self._health),
            b"/metrics": partial(self._bounded, self._metrics),
        }

    async def sample(self) -> None:
        while True:
            server = self._node.leader()
            servers = server.roster.servers.values() if server else ()
            self._history.sample(self._runtime.now(), servers)
            await sleep(self._runtime, STEP_SECONDS)

    async def _bounded(self, route: Route, query: Query) -> Reply:
        """What the store has been asked cannot be taken back, so it counts until it is answered."""
        server = self._server()
        if server is None:
            return await route(query)
        if self._unanswered.setdefault(server, 0) >= CONNECTIONS:
            raise Busy("Not serving: too many requests are waiting for the store")

        async def work() -> Reply:
            self._unanswered[server] += 1
            try:
                return await route(query)
            finally:
                self._unanswered[server] -= 1

        late = TimedOut(f"Not serving: the store has not answered for {_STORE_SECONDS:g} s")
        return await within(
            self._runtime, _STORE_SECONDS, server.tasks.shield(work()), lambda: late
        )

    def _server(self) -> MetaServer | None:
        server = self._node.leader()
        return None if server is None or server.in_grace else server

    def _why_idle(self) -> str:
        server = self._node.leader()
        if server is None:
            return self._node.news
        waiting = "it has just started, and waits for its clients to return"
        return f"Not serving: {server.survey.obstacle or waiting}"

    async def _overview(self, query: Query) -> Reply:
        server = self._server()
        if server is None:
            return await overview.idle(self._node.cluster, self._why_idle())
        status = await server.reports.status(server.cluster, server.epoch)
        conflicts = await server.ledger.run(views.newest_conflicts, publish=False)
        shared = await views.most_shared(server)
        live = b"paused" not in query
        return await overview.render(server, status, self._history, conflicts, shared, live)

    async def _files(self, query: Query) -> Reply:
        server = self._server()
        if server is None:
            return await overview.idle(self._node.cluster, self._why_idle())
        path = query.get(b"path", b"/")
        find = partial(views.find, path, query.get(b"after", b""))
        try:
            place = await server.ledger.run(find, publish=False)
        except (NotFound, NotADirectory, NameTooLong, Invalid) as error:
            return await browser.missing(server.cluster, path, error.message)
        return await browser.render(server, place)

    async def _style(self, _: Query) -> Reply:
        return Reply(self._style_sheet, 200, "text/css; charset=utf-8")

    async def _health(self, _: Query) -> Reply:
        server = self._server()
        if server is None:
            why = self._why_idle()
            return line(200 if why == STANDING_BY else 503, why)
        await server.ledger.run(lambda tx: tx.tables.query("SELECT 1 FROM epoch"), publish=False)
        return line(200, "Serving")

    async def _metrics(self, _: Query) -> Reply:
        server, scrape = self._server(), Scrape()
        scrape.gauge("meta_serving", "1 on the metadata server that serves.", server is not None)
        if server is not None:
            add_cluster(scrape, server, await server.reports.status(server.cluster, server.epoch))
        return scrape.reply()
