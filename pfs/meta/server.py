"""One epoch of the metadata server: its parts, its start, and the grace period."""

from collections import Counter
from collections.abc import Callable
from functools import partial

from attrs import frozen
from twisted.logger import Logger
from twisted.python.failure import Failure

from pfs.core.errors import Invalid, NotFound
from pfs.core.inode import Inode
from pfs.core.names import printable, to_text
from pfs.core.ranges import INFINITY
from pfs.core.settings import MetaSettings
from pfs.meta import tree
from pfs.meta.backup.serving import Backups
from pfs.meta.backup.survey import Survey
from pfs.meta.changes import Changes
from pfs.meta.feed import Feed
from pfs.meta.file_requests import FileRequests
from pfs.meta.files import Files
from pfs.meta.fsck.checker import Checker
from pfs.meta.ledger import Ledger, Notice
from pfs.meta.name_requests import NameRequests
from pfs.meta.placement import Placement
from pfs.meta.repair.draining import Draining
from pfs.meta.repair.repairer import Repairer
from pfs.meta.repair.workshop import Workshop
from pfs.meta.reports import Reports
from pfs.meta.roster import Roster, Server, load_servers
from pfs.meta.session import Attachment, Session
from pfs.meta.sessions import Sessions
from pfs.meta.settling import Settler
from pfs.meta.sizes import Sizes
from pfs.meta.store.queue import StoreQueue
from pfs.meta.store.tables import Tables
from pfs.meta.store.transaction import Transaction
from pfs.meta.store_rights import StoreRights
from pfs.meta.sweeper import Sweeper
from pfs.runtime.interface import Runtime, Worker
from pfs.runtime.waiting import Signal, Tasks
from pfs.wire.orders import ShutOut

_ORPHANS_A_PAGE = 5000
_log = Logger()


@frozen
class _Inheritance:
    epoch: int
    origin: int
    restored: bool
    longest_lease: float
    last_session: int
    sessions: list[Session]
    servers: list[Server]
    shut_out: list[str]


class MetaServer:
    def __init__(
        self,
        runtime: Runtime,
        settings: MetaSettings,
        cluster: str,
        worker: Worker,
        tables: Tables,
        failed: Callable[[Failure], object],
    ) -> None:
        self.runtime = runtime
        self.settings = settings
        self.cluster = cluster
        self.epoch = 0
        self.origin = 0
        self.in_grace = True
        self.grace_ended = Signal()
        self.shut_out: dict[str, None] = {}
        self.requests: Counter[str] = Counter()
        self.tasks = tasks = Tasks()
        self._queue = StoreQueue(runtime, worker, tables, failed)
        self.ledger = ledger = Ledger(runtime, self._queue, tasks, failed)
        self.files = files = Files(runtime, ledger, tasks)
        self.roster = roster = Roster(runtime, ledger, settings.lease)
        self.settler = Settler(runtime, ledger, files, roster, tasks)
        self.sessions = Sessions(runtime, settings, ledger, files, roster, self.settler, tasks)
        self.changes = Changes(ledger, files)
        self.sizes = Sizes(ledger, files)
        self.feed = Feed(runtime, ledger, tasks, settings.tombstone_lifetime)
        shop = Workshop(runtime, settings, ledger, files, roster)
        self.draining = Draining(shop)
        self.repairer = Repairer(shop, self.draining, tasks)
        self.checker = Checker(shop, self.repairer)
        self.reports = Reports(shop, self.sessions, self.repairer)
        self.file_requests = FileRequests(runtime, ledger, files, self.changes, self.settler)
        self.name_requests = NameRequests(
            ledger,
            files,
            self.changes,
            self.file_requests,
            StoreRights(runtime),
            roster,
            Placement(settings),
        )
        self.backups = Backups(runtime, worker, tables.database, tasks)
        self.survey = Survey(runtime, ledger, roster, self.grace_ended)
        ledger.committed = self._committed

    async def start(self) -> None:
        origin = self.runtime.random.randrange(1, INFINITY)
        found = await self.ledger.run(partial(_take_over, self.settings, origin))
        # The server before this one may have renewed any lease in its last moment.
        leases_end = self.runtime.now() + found.longest_lease
        self.epoch, self.origin = found.epoch, found.origin
        self.shut_out = dict.fromkeys(found.shut_out)
        self.roster.restore(found.servers, leases_end)
        self.sessions.last_session = found.last_session
        for session in found.sessions:
            session.expires = leases_end
            self.sessions.sessions[session.id] = session
        sweeper = Sweeper(
            self.runtime, self.settings, self.ledger, self.files, self.roster, self.sessions
        )
        for work in (sweeper.run(), self.files.purge_doomed(), self.feed.expire_tombstones()):
            self.tasks.spawn(work)
        self.tasks.spawn(self._grace(found.sessions, leases_end, found.restored))

    def stop(self) -> None:
        self.roster.stopped = True
        self._queue.stop()
        self.backups.stop()
        self.tasks.stop()

    async def _grace(self, expected: list[Session], leases_end: float, restored: bool) -> None:
        """Nothing new is granted until every session has reclaimed its tokens or is fenced."""
        changed = self.sessions.changed
        for session in expected:
            if session.fenced:
                self.sessions.evict(session, "its eviction was interrupted")
        for session in expected:
            while not (session.known or session.gone) and self.runtime.now() <= leases_end:
                await changed.wait_at_most(self.runtime, leases_end - self.runtime.now() + 0.001)
        for session in expected:
            if not session.known:
                self.sessions.evict(session, "it did not return in the grace period")
        await changed.until(lambda: all(session.known or session.gone for session in expected))
        if restored:
            await self.survey.run(leases_end)
        self.ledger.must(_unsettled_files, self._end_grace)

    def _end_grace(self, _: Transaction, unsettled: list[Inode]) -> None:
        self.settler.running = self.files.purging = True
        self.settler.begin(unsettled)
        self.in_grace = False
        _log.info("Serving, in epoch {epoch}", epoch=self.epoch)
        self.tasks.spawn(self.repairer.run())
        self.grace_ended.fire()
        self._doom_orphans(0)

    def _doom_orphans(self, after: int) -> None:
        def doom(_: Transaction, orphans: list[Inode]) -> None:
            for inode in orphans:
                if inode.id not in self.files.active:
                    self.files.doom(inode.id, reported=False)
            if orphans:
                self._doom_orphans(orphans[-1].id)

        self.ledger.must(lambda tx: tx.tables.scan(after, _ORPHANS_A_PAGE, "links = 0"), doom)

    def _committed(self, tx: Transaction, caller: Attachment | None) -> list[Notice]:
        for number in tx.chores_for:
            if number in self.roster.servers:
                self.roster.servers[number].has_chores = True
                self.roster.servers[number].chores.fire()
        if tx.feed_moved:
            self.feed.moved()
        self.repairer.committed(tx)
        return self.files.committed(tx, caller)

    async def evict(self, number: int) -> None:
        session = self.sessions.sessions.get(number)
        if session is None:
            raise NotFound(f"there is no session {number}; `pfs status` lists them")
        self.sessions.evict(session, "an administrator asked for it")
        await session.changed.until(lambda: session.gone)

    async def revoke_certificate(self, name: str, close_peers: Callable[[str], bool]) -> bool:
        if not name or not name.isprintable():
            raise Invalid(f"'{printable(name)}' is not the name of a certificate")
        statement = "INSERT INTO shut_out VALUES (?) ON CONFLICT DO NOTHING"
        await self.ledger.run(lambda tx: tx.tables.execute(statement, name))
        self.shut_out[name] = None
        _log.warn("Revoked the certificate of {name}", name=name)
        connected = False
        for session in list(self.sessions.sessions.values()):
            identity = session.attachment.peer.identity if session.attachment else None
            if identity is not None and identity.name == name:
                connected = True
                self.sessions.evict(session, "its certificate was revoked")
        connected |= close_peers(name)
        await self.roster.tell_all(lambda: ShutOut((name,)))
        return connected


def _take_over(settings: MetaSettings, origin: int, tx: Transaction) -> _Inheritance:
    tables = tx.tables
    tree.make_root(tx)
    lease_ms, earlier_ms = round(settings.lease * 1000), tables.counter("lease_ms")
    tables.count("lease_ms", lease_ms - earlier_ms)
    rows = tables.query("SELECT id, name, secret, ended FROM sessions ORDER BY id")
    return _Inheritance(
        tables.epoch,
        tables.counter("origin") or tables.count("origin", origin),
        bool(tables.counter("unsurveyed")),
        max(lease_ms, earlier_ms) / 1000,
        tables.counter("last_session"),
        [Session(row[0], to_text(row[1]), row[2], 0.0, fenced=bool(row[3])) for row in rows],
        load_servers(tx),
        [name for (name,) in tables.query("SELECT name FROM shut_out ORDER BY name")],
    )


def _unsettled_files(tx: Transaction) -> list[Inode]:
    files = [file for (file,) in tx.tables.query("SELECT file FROM unsettled ORDER BY file")]
    return [inode for inode in map(tx.find, files) if inode is not None]
