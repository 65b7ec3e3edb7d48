"""Online or offline, and the way from one to the other.

- Connected, the journal is empty and the cluster answers every call.
- Offline, the store answers.
- In between, while the journal is sent, the store answers reads, and changes take turns with it.
"""

from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from typing import Any, Protocol, TypeVar

from attrs import evolve
from twisted.logger import Logger
from twisted.python.failure import Failure

from pfs.client.counters import Counters
from pfs.client.offline.connection import Connection, WentOffline
from pfs.client.offline.disk import Disk
from pfs.client.offline.keeper import Keeper
from pfs.client.offline.placing import Tally
from pfs.client.offline.recorder import Recorder
from pfs.client.offline.records import PROVISIONAL, explained
from pfs.client.offline.sender import Sender
from pfs.client.online import OnlineVolume
from pfs.client.volume import Observer
from pfs.core.errors import BadHandle, NotCached, PFSError, ReadOnly, Unreachable
from pfs.core.inode import ROOT
from pfs.core.names import printable
from pfs.core.ranges import INFINITY
from pfs.core.settings import ClientSettings
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Signal, Tasks, gather, sleep
from pfs.wire.metadata.feed import ForgetConflict
from pfs.wire.metadata.sessions import GetServers
from pfs.wire.network import Network

T = TypeVar("T")

_STALLED_LEASES = 3
_LONGEST_TURN_SECONDS = 8.0
_LONGEST_REST_SECONDS = 30.0
_ON_REQUEST = "it was told to disconnect"
_log = Logger()


class StartAgain(Exception):
    """The call has found that it is for the store after all."""


class Attachable(Protocol):
    def needs_attaching(self) -> bool: ...

    async def attach(self, recorder: Recorder) -> None: ...

    def detach(self, error: PFSError | None = None) -> None: ...


class Presence:
    def __init__(
        self, runtime: Runtime, network: Network, settings: ClientSettings, disk: Disk
    ) -> None:
        self.disk = disk
        self.counters = Counters()
        self.observers: list[Observer] = []
        self.handles: dict[Attachable, None] = {}
        self.served: dict[int, None] = {}
        """Files whose bytes callers have had from the store, and may have kept."""
        self.connection: Connection | None = None
        self.connected: Recorder | None = None
        self.keeper: Keeper | None = None
        self.sending = False
        self.parked = False
        self.closed = False
        self.changed = Signal()
        self.tally = Tally()
        self.failures = 0
        self.failure: PFSError | None = None
        """Why the last attempt to come back failed."""
        self.unclaimed_error: PFSError | None = None
        self._runtime = runtime
        self._network = network
        self._settings = settings
        self._held_still: dict[int, int] = {}
        self._waiting = 0
        self._session = 0
        self._joined_at = 0.0
        self._retry = Signal()
        self._tasks = Tasks()

    def start(self) -> None:
        self._tasks.spawn(self._keep_trying())

    # Calls

    def is_local(self, file: int) -> bool:
        """While connected, this is true only of an open file that has no name."""
        return self.disk.aliases.inward(file) >= PROVISIONAL

    async def serve(
        self,
        connected: Callable[[Recorder], Coroutine[Any, Any, T]],
        local: Callable[[bool], Awaitable[T]],
        changes: bool = False,
        file: int = 0,
    ) -> T:
        """`local` must queue its job at once. It is told if the cluster may have done the same."""
        cut_off = False
        while True:
            recorder = self.connected
            if self.closed:
                raise BadHandle("the client is closed")
            if recorder is not None and not self.is_local(file):
                try:
                    return await recorder.connection.run(connected(recorder))
                except WentOffline:
                    cut_off = True
                except StartAgain:
                    pass
            elif changes and self.disk.store.state.read_only:
                raise ReadOnly("this client's certificate is read-only")
            elif changes and (self.sending or file in self._held_still):
                self._waiting += 1
                try:
                    await self.changed.wait()
                finally:
                    self._waiting -= 1
            else:
                try:
                    result = await local(cut_off)
                except NotCached:
                    await self.changed.until(lambda: not self.sending)
                    if self.connected is recorder:
                        raise
                    continue
                if changes or self.connected in (recorder, None):
                    return result

    def hold_still(self, file: int, change: int) -> None:
        self._held_still[file] = self._held_still.get(file, 0) + change
        if not self._held_still[file]:
            del self._held_still[file]
            self.changed.fire()

    def trouble(self) -> str:
        if self.sending:
            return "this client is sending what it did offline"
        if self.parked:
            return _ON_REQUEST
        if self.connection is not None and not self.failure:
            return self.connection.online.trouble()
        return explained(self.failure) if self.failure else "the cluster is out of reach"

    # Going

    async def park(self) -> None:
        self.parked = True
        if self.connection is not None:
            self.connection.end()
        self.report_problem()
        await self.changed.until(lambda: self.connection is None or not self.parked)

    def unpark(self) -> None:
        if self.closed:
            raise BadHandle("the client is closed")
        self.parked = False
        self._retry.fire()
        self.changed.fire()

    async def stop(self) -> None:
        self.closed = True
        try:
            await self.park()
        finally:
            self._tasks.stop()
            self.changed.fire()

    def report_problem(self) -> None:
        store, problem = self.disk.store, "" if self.closed else self.trouble()
        self.disk.note(lambda: setattr(store.state, "problem", problem))

    def _ending(self, connection: Connection) -> None:
        session = self._session
        unsent, error = connection.online.surrender()
        connection.coverage_lost()
        for handle in self.handles:
            handle.detach()
        if self.connected is not None:
            self.connected = self.keeper = None
            self.unclaimed_error = self.unclaimed_error or error
            self.disk.run(lambda: self.disk.transitions.leave(session, unsent)).addErrback(
                self._lost
            )
            self.report_problem()
            if not self.parked:
                _log.warn("Working offline: {why}", why=printable(connection.online.trouble()))

    def _lost(self, failure: Failure) -> None:
        error = PFSError(f"unsent bytes could not be kept: {failure.getErrorMessage()}")
        _log.error("{why}", why=error.message)
        self.unclaimed_error = error
        for handle in self.handles:
            handle.detach(error)

    async def _watch_lease(self, connection: Connection) -> None:
        """It looks twice, so that a client that was only paused can renew its lease first."""
        link, counters = connection.online.meta, self.counters
        ends_at, late, moved_at, traffic = 0.0, 0, 0.0, -1
        while late < 2:
            await sleep(self._runtime, link.lease / 10)
            now, ends_at = self._runtime.now(), max(ends_at, link.trusted_until)
            late = late + 1 if now >= (ends_at or self._joined_at + link.lease) else 0
            count = counters.metadata_requests + counters.bytes_sent + counters.bytes_fetched
            if count != traffic or not (self.sending and self._waiting):
                moved_at, traffic = now, count
            elif now - moved_at > _STALLED_LEASES * link.lease:
                self._failed(Unreachable(connection.online.trouble()))
                break
        self._runtime.call_later(0, connection.end)

    # Coming

    async def _keep_trying(self) -> None:
        rest = 0.0
        while True:
            await self.changed.until(lambda: not self.parked)
            store, failures = self.disk.store, self.failures
            settings = evolve(self._settings, cluster=self._settings.cluster or store.state.cluster)
            online = OnlineVolume(self._runtime, self._network, settings, self.counters)
            online.meta.superseded = tuple(store.state.sessions.items())
            connection = self.connection = Connection(
                online, self.disk, self.observers, self._ending
            )
            self._session = 0
            online.start()
            try:
                await connection.run(self._live(connection))
            except WentOffline:
                pass
            except PFSError as error:
                self._failed(error)
            finally:
                connection.end()
                self._stop_sending()
                # An eviction ends the connection from within the link, which cannot stop itself.
                await sleep(self._runtime, 0)
                await online.abandon()
                self.connection = None
                self.changed.fire()
            rest = min(_LONGEST_REST_SECONDS, 2 * rest or 0.5) if self.failures > failures else 0
            if rest and not self.parked:
                await self._retry.wait_at_most(self._runtime, rest)

    def _failed(self, error: PFSError) -> None:
        if self.failure is None or self.failure.message != error.message:
            _log.warn("Still offline: {why}", why=explained(error))
        self.failure = error
        self.failures += 1
        self._stop_sending()
        self.report_problem()

    async def _live(self, connection: Connection) -> None:
        disk, online, link = self.disk, connection.online, connection.online.meta
        await link.until_trusted()
        self._session, self._joined_at, self.failure = link.session, self._runtime.now(), None
        self.sending = True
        connection.tasks.spawn(self._watch_lease(connection))
        now = await connection.timed(online.events(None, b"/", False))
        root = await connection.timed(online.describe(ROOT))
        servers = await connection.timed(online.ask(GetServers()))
        read_only = await _is_read_only(connection)
        names, secrets = {it.id: it.name for it in servers}, {link.session: link.secret}
        await disk.durably(
            lambda: disk.transitions.joined(
                link.cluster, secrets, names, root, now.cursor, read_only
            )
        )
        await self._send(connection)
        await disk.durably(disk.transitions.arrive)
        recorder = Recorder(connection)
        while detached := [handle for handle in self.handles if handle.needs_attaching()]:
            await gather(connection.timed(handle.attach(recorder)) for handle in detached)
        connection.check()
        self.connected, self.keeper = recorder, Keeper(recorder)
        self.keeper.start()
        self._stop_sending()
        connection.check()
        await Signal().wait()

    async def _send(self, connection: Connection) -> None:
        sender, turn = Sender(connection, self.tally), 0.5
        while True:
            ends_at, sent = self._runtime.now() + turn, self.counters.bytes_sent
            try:
                if await sender.send(partial(self._is_overdue, ends_at)):
                    return
            finally:
                self.tally.bytes_sent += self.counters.bytes_sent - sent
            self._stop_sending()
            connection.check()
            self.sending, turn = True, min(_LONGEST_TURN_SECONDS, 2 * turn)

    def _is_overdue(self, ends_at: float) -> bool:
        return self._waiting > 0 and self._runtime.now() > ends_at

    def _stop_sending(self) -> None:
        if self.sending:
            self.sending = False
            served, self.served = self.served, {}
            for observer in self.observers:
                for file in served:
                    observer.attributes_changed(file)
                    observer.data_changed(file, 0, INFINITY)
        self.changed.fire()


async def _is_read_only(connection: Connection) -> bool:
    """The store must not accept changes that the cluster will refuse. No file has the id 0."""
    try:
        await connection.timed(connection.online.ask(ForgetConflict(0)))
    except PermissionError:
        return True
    return False
