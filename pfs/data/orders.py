"""The connection to a metadata server, on which its orders are obeyed."""

from typing import Any

from twisted.internet.defer import DeferredSemaphore

from pfs.core import limits
from pfs.core.errors import TooLarge
from pfs.data.service import Service
from pfs.data.sources import Sources
from pfs.runtime.interface import Runtime
from pfs.wire import orders
from pfs.wire.peer import Peer

_PULLS_AT_ONCE = 8


class MetaPeer(Peer):
    def __init__(
        self, runtime: Runtime, address: str, patience: float, service: Service, sources: Sources
    ) -> None:
        super().__init__(runtime, f"the metadata server at {address}", patience)
        self._service = service
        self._sources = sources
        self._pulls = DeferredSemaphore(_PULLS_AT_ONCE)
        self.shut_out: list[str] = []
        """Names ordered on this connection, which may have overtaken the answer to `Register`."""

    def handle(self, request: Any, payload: bytes) -> object:
        storage = self._service.storage
        match request:
            case orders.Fence():
                self._service.access.fence(request.sessions)
                return storage.drain()
            case orders.ShutOut():
                self.shut_out += request.names
                self._service.shut_out(request.names)
                return None
            case orders.Chores():
                return storage.chores(request)
            case orders.Inspect():
                return storage.inspect(request.ref)
            case orders.Prepare():
                return storage.prepare(request.ref, request.block, request.keep)
            case orders.Digest():
                return storage.digest(request.ref, request.offset, request.offset + request.length)
            case orders.Pull():
                return self._pulls.run(self._pull, request)
            case orders.Verify():
                return storage.verify(request.ref, request.offset, request.offset + request.length)
            case orders.FindSlots():
                return storage.find_slots(request.slots)
            case orders.ListSlots():
                return storage.list_slots(request.page)
        return super().handle(request, payload)

    async def _pull(self, order: orders.Pull) -> int:
        if order.offset + order.length > limits.SLOT_BYTES:
            raise TooLarge(f"a slot holds at most {limits.SLOT_BYTES} bytes")
        service = self._service
        data = await self._sources.read(order, service.cluster, service.patience)
        await service.storage.pulled(order, data)
        service.counters["pulled_bytes"] += len(data)
        return len(data)
