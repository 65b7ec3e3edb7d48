"""The session, its lease, and its two connections to whichever metadata server is serving.

- Caches may be trusted only while `trusted()`. That ends with either connection, and before the
  lease can have ended at the server.
- The two connections are lost and dialled together. Then the session is resumed and reclaims what
  it holds, or it has ended and a new one starts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger

from pfs.client.counters import Counters
from pfs.core import errors, limits
from pfs.core.errors import NotServing, PFSError, Refused, SessionEnded, Unreachable
from pfs.core.settings import ClientSettings
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Backoff, Signal, Tasks, within
from pfs.wire.callback import CALLBACK
from pfs.wire.messages import Hello, Request, Role
from pfs.wire.metadata.files import Changed, Grant, OpenAhead
from pfs.wire.metadata.sessions import Claim, Join, Leave, Reclaim, Reclaimed, Renew, Welcome
from pfs.wire.network import Network, dial
from pfs.wire.peer import Peer

T = TypeVar("T")

# The rest of the lease is the margin for a clock that runs slower than the server's.
_TRUSTED_SHARE = 0.9
_LONGEST_TURN_SECONDS = 0.01
_log = Logger()


class LinkEvents(Protocol):
    def welcomed(self, welcome: Welcome) -> None: ...

    def claims(self) -> Iterator[list[Claim]]: ...

    def reclaimed(self, reclaimed: Reclaimed) -> None: ...

    def granted(self, grant: Grant, opens: bool) -> None:
        """`opens` if a caller is about to make a handle with it."""

    def asked(self, request: Any) -> object: ...

    def progress(self) -> tuple[int, ...]: ...

    def link_lost(self) -> None: ...

    def session_ended(self) -> None: ...


class _MetaPeer(Peer):
    serves = CALLBACK

    def __init__(self, link: MetaLink, address: str) -> None:
        super().__init__(link.runtime, f"metadata server {address}", link.lease / 2)
        self._link = link

    def handle(self, request: Any, payload: bytes) -> object:
        return self._link.events.asked(request)

    def lost(self) -> None:
        self._link.connection_lost(self)


class MetaLink:
    events: LinkEvents

    def __init__(
        self, runtime: Runtime, network: Network, settings: ClientSettings, counters: Counters
    ) -> None:
        self.runtime = runtime
        self.cluster = settings.cluster
        self.session = 0
        self.lease = 10.0
        self.trusted_until = 0.0
        self.seen_grant = 0
        self.servers_down: tuple[str, ...] = ()
        self.superseded: tuple[tuple[int, bytes], ...] = ()
        """As in `Join`."""
        self.changed = Signal()
        self.grant_seen = Signal()
        self._network = network
        self._settings = settings
        self._counters = counters
        self.secret = b""
        self._first_dial_seconds = 1.0
        """Until the lease is known: how long a frozen server may keep this from the next one."""
        self._early_grants: set[int] = set()
        self._peers: list[Peer] = []
        self._ready: Peer | None = None
        self._failures: dict[str, PFSError] = {}
        self._fatal: PFSError | None = None
        self._last_serial = 0
        self._open_serials: dict[int, None] = {}
        self._turn_ends = 0.0
        self._reactor_turned = True
        self._next_turn = Signal()
        self._tasks = Tasks()

    def start(self) -> None:
        self._tasks.spawn(self._stay_connected())

    # Trust

    def trusted(self) -> bool:
        return self.runtime.now() < self.trusted_until

    def may_hurry(self) -> bool:
        """Trusted, and not so long in one reactor turn that callbacks would starve."""
        now = self.runtime.now()
        if now < self._turn_ends:
            return True
        if now >= self.trusted_until or not self._reactor_turned:
            return False
        self._reactor_turned = False
        self._turn_ends = min(now + _LONGEST_TURN_SECONDS, self.trusted_until)
        self.runtime.call_later(0, self._turn)
        return True

    def _turn(self) -> None:
        self._reactor_turned = True
        # Waking all who wait for a turn would use it up on those who must then wait again.
        while self._next_turn and (self.may_hurry() or not self.trusted()):
            self._next_turn.fire_first()

    async def until_trusted(self, session: int | None = None) -> None:
        while True:
            self.check(session)
            if self.may_hurry():
                return
            out_of_time = not self._reactor_turned and self.trusted()
            await (self._next_turn if out_of_time else self.changed).wait()

    def check(self, session: int | None = None) -> None:
        if self._fatal is not None:
            raise self._fatal.about(None)
        if session is not None and session != self.session:
            raise SessionEnded("this client was silent for too long, and was evicted")

    def is_out_of_reach(self) -> bool:
        """Whether every metadata server has been tried in vain."""
        return self._fatal is None and len(self._failures) == len(self._settings.meta)

    def trouble(self) -> str | None:
        if self._ready is not None:
            return None if self.trusted() else f"{self._ready.label} does not answer"
        known = [error.message for error in self._failures.values()]
        return "; ".join(known) or f"no answer from metadata server {self._settings.meta[0]}"

    # Requests

    def new_serial(self) -> int:
        self._last_serial += 1
        self._open_serials[self._last_serial] = None
        return self._last_serial

    def retire_serial(self, serial: int) -> None:
        del self._open_serials[serial]

    async def call(
        self,
        request: Request[T] | Callable[[], Request[T]],
        session: int | None = None,
        settled: Callable[[Any], object] | None = None,
        repeatable: bool = True,
    ) -> T:
        """Send the request, and again on each new connection, until it is answered.

        It fails if `session` ends. One that is not `repeatable` fails if any session ends after
        it was sent. `settled` is called once, with the reply or error, or with None if there will
        be neither: for a cancelled call, that is after the caller has gone.
        """
        abandoned = False
        try:
            while True:
                self.check(session)
                peer = self._ready
                if peer is None:
                    await self.changed.wait()
                    continue
                if not repeatable:
                    session = self.session
                message = request if isinstance(request, Request) else request()
                try:
                    outcome = await self._send(peer, message, settled)
                except CancelledError:
                    abandoned = True
                    raise
                if isinstance(outcome, NotServing):
                    peer.close(outcome.message)
                elif not (isinstance(outcome, Unreachable) and peer.failure):
                    break
        except Exception:
            if settled is not None and not abandoned:
                settled(None)
            raise
        if settled is not None:
            settled(outcome)
        if isinstance(outcome, PFSError):
            raise outcome
        return outcome  # type: ignore[no-any-return]

    def _send(
        self, peer: Peer, request: Request[Any], settled_late: Callable[[Any], object] | None
    ) -> Deferred[Any]:
        def arrived(outcome: Any) -> None:
            if isinstance(outcome, Changed) and outcome.grant is not None:
                self._take(outcome.grant, opens=not answer.called)
            elif isinstance(outcome, Grant):
                self._take(outcome, opens=False)
            elif isinstance(request, OpenAhead) and not isinstance(outcome, PFSError):
                for grant in outcome:
                    self._take(grant, opens=False)
            if not answer.called:
                answer.callback(outcome)
            elif settled_late is not None:
                settled_late(outcome)
            # Only now, so that a grant serves the operation that asked before a revoke takes it.
            self.grant_seen.fire()

        self._counters.metadata_requests += 1
        answer: Deferred[Any] = Deferred(lambda _: peer.cancel(identifier))
        identifier = peer.start(request, arrived)
        return answer

    def _take(self, grant: Grant, opens: bool) -> None:
        self._early_grants.add(grant.number)
        while self.seen_grant + 1 in self._early_grants:
            self.seen_grant += 1
            self._early_grants.remove(self.seen_grant)
        self.events.granted(grant, opens)

    # The connections

    def connection_lost(self, peer: Peer) -> None:
        if peer in self._peers:
            peers, self._peers = self._peers, []
            self._ready = None
            self.trusted_until = self._turn_ends = 0.0
            self.events.link_lost()
            cause = peer.failure.message.removeprefix(f"{peer.label}: ") if peer.failure else ""
            for other in peers:
                other.close(cause)

    def reconnect(self) -> None:
        for peer in self._peers[:1]:
            peer.close("the connection was given up")

    async def _stay_connected(self) -> None:
        addresses = self._settings.meta
        backoff = Backoff(self.runtime, min(0.5, self.lease / 10))
        while True:
            for address in addresses:
                try:
                    peer = await self._connect(address)
                    self._failures.clear()
                    backoff = Backoff(self.runtime, min(0.5, self.lease / 10))
                    await self._renew(peer)
                except PFSError as error:
                    self._failed(address, error)
                finally:
                    self.reconnect()
                if self._fatal is not None:
                    return
            self._first_dial_seconds = min(2 * self._first_dial_seconds, limits.HANDSHAKE_SECONDS)
            await backoff.pause()

    def _failed(self, address: str, error: PFSError) -> None:
        if address not in error.message:
            error = type(error)(f"metadata server {address}: {error.message}")
        if not self._failures and self.session:
            _log.warn("Lost the connection: {why}", why=error.message)
        self._failures[address] = error
        refusals = [isinstance(known, Refused | errors.Denied) for known in self._failures.values()]
        if sum(refusals) and (not self.session or sum(refusals) == len(self._settings.meta)):
            self._fatal = error
            self.changed.fire()

    async def _dial(self, address: str, hello: Hello) -> Peer:
        peer = _MetaPeer(self, address)
        self._peers.append(peer)
        patience = peer.patience
        if len(self._settings.meta) > 1 and not self.session:
            peer.patience = min(patience, self._first_dial_seconds)
        self.cluster = (await dial(self._network, address, peer, hello, Role.META)).cluster
        peer.patience = patience
        return peer

    async def _connect(self, address: str) -> Peer:
        peer = await self._dial(address, Hello("metadata", self.cluster))
        name = self._settings.name
        try:
            welcome = await peer.call(
                Join(name, self.session, self.secret, self._last_serial, self.superseded)
            )
        except SessionEnded:
            self.end_session()
            welcome = await peer.call(Join(name))
        self.session, self.secret, self.lease = welcome.session, welcome.secret, welcome.lease
        self.seen_grant = 0
        self._early_grants.clear()
        peer.patience = self.lease / 2
        self.events.welcomed(welcome)
        await self._dial(
            address,
            Hello(
                "callback",
                self.cluster,
                session=self.session,
                secret=self.secret,
                connection=welcome.connection,
            ),
        )
        for claims in self.events.claims():
            for reclaimed in await peer.call(Reclaim(tuple(claims), last=False)):
                self.events.reclaimed(reclaimed)
        sent_at = self.runtime.now()
        await peer.call(Reclaim((), last=True))
        self._ready = peer
        self._extend_trust(sent_at)
        return peer

    async def _renew(self, peer: Peer) -> None:
        while True:
            if peer.failure is None:
                await peer.ended.wait_at_most(self.runtime, self.lease / 4 * self.trusted())
            sent_at = self.runtime.now()
            answered_below = next(iter(self._open_serials), self._last_serial + 1)
            self._counters.renewals += 1
            self.servers_down = await peer.call(Renew(answered_below, self.events.progress()))
            self._extend_trust(sent_at)

    def _extend_trust(self, sent_at: float) -> None:
        self.trusted_until = sent_at + self.lease * _TRUSTED_SHARE
        self.changed.fire()

    def end_session(self) -> None:
        """Give the session up, with all that it holds. The next connection starts another."""
        self.session, self.secret = 0, b""
        self.events.session_ended()
        self.changed.fire()

    async def stop(self, clean: bool) -> None:
        peer = self._ready
        self._fatal = errors.BadHandle("the client is closed")
        self.trusted_until = self._turn_ends = 0.0
        try:
            if peer is not None:
                leaving = peer.call(Leave(clean))
                await within(
                    self.runtime, self.lease / 2, leaving, lambda: Unreachable("no answer")
                )
        except PFSError:
            pass  # The session lapses instead.
        finally:
            self._tasks.stop()
            self.reconnect()
            self.changed.fire()
