"""Finding the metadata server, registering with it, and keeping the lease."""

from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import NoReturn

from twisted.logger import Logger

from pfs.core import limits
from pfs.core.errors import Denied, NotServing, PFSError, Refused, Unreachable
from pfs.core.names import printable
from pfs.core.settings import DataSettings
from pfs.data.keeper import Keeper
from pfs.data.orders import MetaPeer
from pfs.data.records import SlotKey
from pfs.data.service import Service
from pfs.data.sources import Sources
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Backoff, Signal, within
from pfs.wire.messages import Hello, Role
from pfs.wire.metadata.servers import Heartbeat, Register, Registered, ReportDamage, ReportLoss
from pfs.wire.network import Network, dial
from pfs.wire.orders import ORDERS

_FIRST_DIAL_SECONDS = 2.0
_FIRST_PAUSE_SECONDS = 0.1
"""The longest waits until the length of a lease is known."""
_NAMED_FENCES = 100_000
_log = Logger()


class Link:
    def __init__(
        self,
        runtime: Runtime,
        network: Network,
        settings: DataSettings,
        keeper: Keeper,
        service: Service,
    ) -> None:
        self._runtime = runtime
        self._network = network
        self._settings = settings
        self._keeper = keeper
        self._service = service
        self._sources = Sources(runtime, network)
        self._lease: float | None = None
        self._peer: MetaPeer | None = None
        """Set while heartbeats are being answered."""
        self._joined = Signal()
        self._complaints: dict[str, str] = {}

    async def run(self, address: str, refused: Callable[[PFSError], None]) -> None:
        backoff = self._backoff()
        for attempt, meta in enumerate(cycle(self._settings.meta), 1):
            patience = _FIRST_DIAL_SECONDS if self._lease is None else self._lease / 4
            peer = MetaPeer(self._runtime, meta, patience, self._service, self._sources)
            try:
                await self._stay(peer, meta, address)
            except Exception as error:
                if self._peer is peer:
                    self._peer, backoff = None, self._backoff()
                peer.close()
                self._sources.close()
                if not isinstance(error, PFSError):
                    raise
                if isinstance(error, Refused | Denied):
                    name = self._settings.name
                    refused(Refused(f"{name} cannot join {peer.label}: {error.message}"))
                    return
                self._complain(meta, error)
            if attempt % len(self._settings.meta) == 0:
                await backoff.pause()

    async def report_damage(self, key: SlotKey, offset: int, length: int) -> None:
        """Waits until a metadata server has heard it."""
        backoff = self._backoff()
        while True:
            await self._joined.until(lambda: self._peer is not None)
            server = self._service.access.server
            assert self._peer is not None and server is not None
            try:
                await self._peer.call(ReportDamage(key.file, key.slot, server, offset, length))
            except (Unreachable, NotServing):
                await backoff.pause()
                continue
            except PFSError as error:
                _log.warn("A report of damage failed: {why}", why=printable(error.message))
            return

    async def _stay(self, peer: MetaPeer, meta: str, address: str) -> NoReturn:
        answer = await self._register(peer, meta, address)
        storage = self._service.storage
        await storage.drain()  # Of writes by sessions that the answer has just fenced.
        losses = await storage.losses()
        for start in range(0, len(losses), limits.LISTING_PAGE):
            page = losses[start : start + limits.LISTING_PAGE]
            await peer.call(ReportLoss(tuple(page)))
            await storage.reported(page)
        if losses:
            _log.warn("Reported {n} slots that may have lost unsynced writes", n=len(losses))
        # Registering again folds the named fences into the short list of live sessions.
        while self._service.access.named_fences < _NAMED_FENCES:
            sent_at = await self._beat(peer, answer.lease)
            if self._peer is not peer:
                self._peer = peer
                self._complaints.clear()
                _log.info("Serving as server {id} under {meta}", id=answer.server, meta=peer.label)
                self._joined.fire()
            if peer.failure is None:
                pause = sent_at + answer.lease / 4 - self._runtime.now()
                await peer.ended.wait_at_most(self._runtime, pause)
        raise NotServing("registering again, to shorten the list of fences")

    async def _register(self, peer: MetaPeer, meta: str, address: str) -> Registered:
        keeper, service = self._keeper, self._service
        hello = Hello("metadata", keeper.identity.cluster or self._settings.cluster)
        greeting = await dial(self._network, meta, peer, hello, Role.META)
        await keeper.update(cluster=greeting.cluster)
        service.cluster = greeting.cluster
        peer.patience = 2 * peer.patience
        peer.serves = ORDERS
        known = keeper.identity
        name = self._settings.name
        answer = await peer.call(Register(name, known.disk, address, known.epoch, known.origin))
        if answer.epoch < known.epoch:
            raise NotServing(f"it has epoch {answer.epoch}, and epoch {known.epoch} has begun")
        if service.access.server not in (None, answer.server):
            service.access.end_lease()
            service.factory.close_all()
        self._lease = answer.lease
        peer.patience = service.patience = answer.lease / 2
        service.access.registered(answer)
        service.access.shut_out = set(peer.shut_out)
        service.shut_out(answer.shut_out)
        await keeper.update(epoch=answer.epoch, origin=answer.origin)
        return answer

    async def _beat(self, peer: MetaPeer, lease: float) -> float:
        service = self._service
        capacity, free, device = await self._keeper.measure(lease / 20)
        beat = Heartbeat(capacity, free, service.storage.used_bytes, device, dict(service.counters))
        sent_at = self._runtime.now()
        late = partial(Unreachable, f"{peer.label}: a heartbeat was not answered in time")
        await within(self._runtime, lease, peer.call(beat), late)
        service.access.renew(sent_at, lease)
        return sent_at

    def _backoff(self) -> Backoff:
        longest = _FIRST_PAUSE_SECONDS if self._lease is None else self._lease / 10
        return Backoff(self._runtime, longest)

    def _complain(self, meta: str, error: PFSError) -> None:
        if self._complaints.get(meta) != error.message:
            self._complaints[meta] = error.message
            why = error.message.removeprefix(f"the metadata server at {meta}: ")
            _log.warn("No lease from {meta}: {why}", meta=meta, why=printable(why))
