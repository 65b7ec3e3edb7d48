"""The data protocol's serving end."""

from collections.abc import Iterable
from functools import partial
from typing import Any, TypeVar

from twisted.internet.defer import Deferred

from pfs.core import limits
from pfs.core.errors import Denied, Invalid, Missing, NotServing, PFSError, Refused, TooLarge
from pfs.core.names import printable
from pfs.data.access import Access
from pfs.data.disk import Buffer
from pfs.data.layout import Extent
from pfs.data.shard import explain
from pfs.data.storage import Storage
from pfs.data.store import Change, key_of
from pfs.runtime.interface import Runtime
from pfs.wire.data import DATA, Clone, Read, Sync, Write
from pfs.wire.messages import Greeting, Hello, Role
from pfs.wire.network import PeerFactory, ServerPeer

T = TypeVar("T")
Part = TypeVar("Part", bound=Buffer)

_ORPHAN_BYTES = 4 * limits.BYTES_IN_FLIGHT
_REQUEST_BYTES = 4 * limits.KIB
"""What a request counts for in memory, beside its payload."""


def split_payload(request: Write, payload: bytes) -> list[Extent]:
    """The write's extents, with those that touch joined."""
    spans: list[tuple[int, int]] = []
    reached = 0
    for offset, length in request.extents:
        if offset < reached:
            raise Invalid("a write's extents must be ascending and disjoint")
        if length:
            start = spans.pop()[0] if spans and spans[-1][1] == offset else offset
            spans.append((start, offset + length))
        reached = offset + length
    if reached > limits.SLOT_BYTES:
        raise TooLarge(f"a slot holds at most {limits.SLOT_BYTES} bytes")
    view, at, extents = memoryview(payload), 0, []
    for start, end in spans:
        extents.append(Extent(start, view[at : at + end - start]))
        at += end - start
    if at != len(payload):
        raise Invalid(f"a write's extents name {at} bytes, and its payload has {len(payload)}")
    return extents


class Service:
    """What the data connections of one server share."""

    def __init__(
        self,
        runtime: Runtime,
        name: str,
        access: Access,
        storage: Storage,
        counters: dict[str, int],
    ) -> None:
        self.name = name
        self.access = access
        self.storage = storage
        self.counters = counters
        self.cluster = ""
        self.patience = limits.HANDSHAKE_SECONDS
        self.orphan_bytes = 0
        """Held by unfinished requests whose connections have gone."""
        self.sessions: dict[int, dict[DataPeer, None]] = {}
        self.factory = PeerFactory(lambda label: DataPeer(runtime, label, self))

    def shut_out(self, names: Iterable[str]) -> None:
        self.access.shut_out.update(names)
        for peer in list(self.factory.peers):
            if peer.identity is not None and peer.identity.name in self.access.shut_out:
                peer.close("its certificate was revoked")


class DataPeer(ServerPeer):
    def __init__(self, runtime: Runtime, label: str, service: Service) -> None:
        super().__init__(runtime, label, service.patience)
        self._service = service
        self._session = 0
        self._number = 0
        self._held_bytes = 0
        self._deletions_before = service.storage.deletions.count

    def greet(self, hello: Hello) -> Greeting:
        service, identity = self._service, self.identity
        server = f"data server {service.name}"
        if hello.protocol != DATA.name:
            raise Refused(f"this is {server}, not a metadata server; check the address")
        if service.access.server is None:
            raise NotServing(f"{server} has not registered yet")
        greeting = hello.check(service.cluster)
        if identity is not None and identity.name in service.access.shut_out:
            raise Refused(f"the certificate of {printable(identity.name)} was revoked")
        if identity is not None and not hello.session and identity.role is not Role.DATA:
            raise Refused("only a data server may connect without a session")
        if hello.server != service.access.server:
            raise Missing(f"{server} runs on another disk than the one that held this slot")
        if hello.session:
            self._supersede(hello)
        if service.orphan_bytes > _ORPHAN_BYTES:
            raise NotServing(f"{server} is still busy with requests from lost connections")
        if hello.session:
            service.sessions.setdefault(hello.session, {})[self] = None
        self._session, self._number = hello.session, hello.connection
        self._guard = partial(service.access.check, hello.session)
        self.serves = DATA
        return greeting

    def _supersede(self, hello: Hello) -> None:
        others = list(self._service.sessions.get(hello.session, ()))
        if any(other._number > hello.connection for other in others):
            raise NotServing(f"session {hello.session} has a newer connection")
        for other in others:
            if other._number < hello.connection:
                other.close("its session has a newer connection")

    def serve(self, request: Any, payload: bytes) -> object:
        try:
            self._guard()
            if isinstance(request, Read) and (parts := self._read_cached(request)):
                return parts
            work = self._begin(request, payload)
        except PFSError as error:
            raise explain(self._service.name, error) from None
        weight = len(payload) + request.reply_bytes() + _REQUEST_BYTES
        self._held_bytes += weight
        return work.addBoth(self._done, weight)

    def _read_cached(self, request: Read) -> list[Buffer] | None:
        data = self._service.storage.read_cached(request.ref, request.offset, request.length)
        return None if data is None else self._count_read([data])

    def _begin(self, request: Any, payload: bytes) -> Deferred[Any]:
        storage, counters = self._service.storage, self._service.counters
        if isinstance(request, Read):
            reading = storage.read(request.ref, request.offset, request.length, self._guard)
            return reading.addCallback(self._count_read)
        if not self._session:
            raise Denied("a connection without a session may only read")
        if isinstance(request, Write):
            if request.create:
                storage.deletions.check(request.ref, self._deletions_before)
            extents = split_payload(request, payload)
            counters["writes"] += 1
            change = Change(request.ref, request.block, request.create, extents, self._guard)
            return storage.write(change, len(payload)).addCallback(self._count_write, len(payload))
        if isinstance(request, Sync):
            counters["syncs"] += 1
            return storage.sync(request.ref)
        assert isinstance(request, Clone)
        if key_of(request.ref) == key_of(request.source):
            raise Invalid("a slot cannot be a clone of itself")
        return storage.clone(request.ref, request.source, self._guard)

    def _count_read(self, parts: list[Part]) -> list[Part]:
        self._service.counters["reads"] += 1
        self._service.counters["read_bytes"] += sum(map(len, parts))
        return parts

    def _count_write(self, _done: None, count: int) -> None:
        self._service.counters["written_bytes"] += count

    def _done(self, outcome: T, weight: int) -> T:
        self._held_bytes -= weight
        if self.failure is not None:
            self._service.orphan_bytes -= weight
        return outcome

    def lost(self) -> None:
        super().lost()
        self._service.orphan_bytes += self._held_bytes
        peers = self._service.sessions.get(self._session, {})
        peers.pop(self, None)
        if not peers:
            self._service.sessions.pop(self._session, None)
