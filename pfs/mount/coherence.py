"""What the kernel has been told about each inode, and taking it back before a token goes.

- Names are never left to the kernel. Taking one back needs its directory's lock, which a caller
  may hold while it waits for the very client that is waiting for us.
- Attributes are *promised*, that is, given with a timeout, only under a token and for less than
  is left of the lease. So they run out by themselves if this process is frozen or killed.
- A cached read checks attributes first. Without a promise it asks, and waits for stale pages to go.
- The kernel ignores attributes that an invalidation has overtaken, and the call carries on with
  the old ones. So news is promised only when it is told for the second time.
"""

import math
from operator import attrgetter

from attrs import define

from pfs.client.volume import Volume
from pfs.core.inode import ROOT, Inode
from pfs.core.ranges import INFINITY
from pfs.mount import kernel
from pfs.mount.device import Device, Request
from pfs.mount.pages import Dropper, Pages

# Short, because the kernel's clock for it stands still while the machine is suspended.
_LONGEST_PROMISE_SECONDS = 0.999
_MARGIN_SECONDS = 0.05
_FIRST_RETRY_SECONDS = 0.0005
_ESSENCE = attrgetter("size", "mode", "uid", "gid")
"""The attributes that the kernel acts on."""


@define(eq=False)
class Node:
    lookups: int = 0
    told: Inode | None = None
    attributes: bytes = b""
    """Those of `told`, as the kernel got them."""
    least_size: int = 0
    """The kernel surely takes the file to be this long."""
    pages: Pages | None = None
    written_until: float = -math.inf
    """When it was last closed after writing."""
    plain: bool = False
    """Known to have no set-id bit that a write would have to clear."""


class KernelCache:
    """A `pfs.client.volume.Observer`."""

    def __init__(self, volume: Volume, device: Device) -> None:
        self.nodes = {ROOT: Node(lookups=1)}
        self._volume = volume
        self._runtime = volume.runtime
        self._device = device
        self._dropper = Dropper(volume.runtime, device)
        self._promised: set[int] = set()
        self._unsent_since: float | None = None

    # Telling

    async def current(self, file: int) -> Inode:
        """Its attributes, once no page that is older than they are can be read."""
        inode = await self._volume.stat(file)
        node = self.nodes.get(file)
        if node is not None and node.pages is not None and node.pages.stale:
            await node.pages.until_dropped()
        return inode

    def covered(self, file: int) -> Inode | None:
        """`current`, if that needs no waiting."""
        node = self.nodes.get(file)
        if node is not None and node.pages is not None and node.pages.stale:
            return None
        covered = self._volume.covered(file)
        return covered[0] if covered else None

    def entry(self, inode: Inode, may_promise: bool = False) -> bytes:
        """Send this in the same turn. The kernel then knows the inode until it forgets it."""
        node = self.nodes.get(inode.id)
        if node is None:
            node = self.nodes[inode.id] = Node(least_size=inode.size)
        node.lookups += 1
        valid_ns = self._tell(node, inode, may_promise)
        return kernel.ENTRY_OUT.pack(inode.id, valid_ns) + node.attributes

    def attributes(self, inode: Inode, may_promise: bool = False) -> bytes:
        """Send this in the same turn. Promise only in replies that an invalidation can overtake."""
        node = self.nodes[inode.id]
        return kernel.ATTR_OUT.pack(self._tell(node, inode, may_promise)) + node.attributes

    def _tell(self, node: Node, inode: Inode, may_promise: bool) -> int:
        repeated = inode is node.told
        if not repeated:
            repeated = node.told is not None and _ESSENCE(inode) == _ESSENCE(node.told)
            node.told, node.attributes = inode, kernel.pack_attributes(inode)
        if inode.size < node.least_size:
            node.least_size = inode.size
        if not (may_promise and repeated) or (node.pages is not None and node.pages.stale):
            return 0
        now = self._runtime.now()
        covered = self._volume.covered(inode.id)
        if covered is None or not (covered[0] is inode or covered[0] == inode):
            return 0
        self._promised.add(inode.id)
        self._unsent_since = self._unsent_since or now
        return int(max(0, min(covered[1] - 2 * _MARGIN_SECONDS, _LONGEST_PROMISE_SECONDS)) * 1e9)

    def replied(self) -> None:
        """A promise runs from when the kernel gets it. If that was late, it may run too long."""
        if self._unsent_since is not None:
            since, self._unsent_since = self._unsent_since, None
            if self._runtime.now() - since > _MARGIN_SECONDS:
                self._withdraw_all()

    def pages(self, file: int) -> Pages:
        node = self.nodes[file]
        if node.pages is None:
            node.pages = Pages(self._dropper, file)
        return node.pages

    def forget(self, request: Request) -> None:
        self._forget(request.file, kernel.NUMBER.unpack(request.body)[0])

    def forget_many(self, request: Request) -> None:
        for file, lookups in kernel.FORGET_ONE.iter_unpack(request.body[kernel.NUMBER.size :]):
            self._forget(file, lookups)

    def _forget(self, file: int, lookups: int) -> None:
        node = self.nodes.get(file)
        if node is not None and file != ROOT:
            node.lookups -= lookups
            if node.lookups <= 0:
                del self.nodes[file]
                self._promised.discard(file)

    # Taking back

    def attributes_changed(self, file: int) -> None:
        node = self.nodes.get(file)
        if node is not None:
            node.plain = False
            if file in self._promised:
                self._promised.remove(file)
                self._expire(file, _FIRST_RETRY_SECONDS)

    def data_changed(self, file: int, start: int, end: int) -> None:
        node = self.nodes.get(file)
        if node is not None and node.pages is not None:
            self.attributes_changed(file)
            node.pages.drop(start, end)

    def coverage_lost(self) -> None:
        self._withdraw_all()
        for node in self.nodes.values():
            node.plain = False

    def _withdraw_all(self) -> None:
        for file in list(self._promised):
            self.attributes_changed(file)

    def _expire(self, file: int, retry_seconds: float) -> None:
        """If the kernel has no such inode, either a FORGET is on its way or it is being made."""
        missed = file in self.nodes and not self._device.expire_attributes(file)
        if missed and retry_seconds < _LONGEST_PROMISE_SECONDS:
            self._runtime.call_later(retry_seconds, lambda: self._expire(file, 2 * retry_seconds))

    async def empty(self) -> None:
        """Leave the kernel nothing to serve. It writes back pages that were changed in mappings."""
        self._withdraw_all()
        for file in list(self.nodes):
            self.data_changed(file, 0, INFINITY)
        await self._dropper.stop()
