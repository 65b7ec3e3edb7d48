"""All of a server's slots, as the reactor's thread sees them.

Requests for one slot take effect in the order of the calls here. A shard's queue sees to that,
except around a clone, which takes many jobs: then its two slots get a line of their own.
"""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from twisted.internet.defer import Deferred, ensureDeferred

from pfs.core.errors import PFSError
from pfs.core.limits import KIB, MIB
from pfs.core.ranges import RangeSet
from pfs.data.deletions import Deletions
from pfs.data.disk import Buffer, Disk
from pfs.data.files import list_bucket
from pfs.data.layout import Extent
from pfs.data.records import BUCKETS, SlotKey
from pfs.data.shard import Certain, Shard, cancellable, explain
from pfs.data.store import SHARDS, Change, Findings, Guard, Store, key_of
from pfs.runtime.interface import Runtime
from pfs.runtime.task import Work
from pfs.runtime.waiting import Signal, gather
from pfs.wire.data import SlotRef
from pfs.wire.orders import Chores, FoundSlot, Pull, SlotPage, SlotState, Verdict

T = TypeVar("T")

_PAGE_SLOTS = 10_000
_LONGEST_CACHED_READ = MIB
_DAMAGED_RANGES = 64 * KIB


def open_stores(disk: Disk) -> list[Store]:
    """Blocks while it settles what the last process left."""
    stores: list[Store] = []
    try:
        for shard in range(SHARDS):
            stores.append(Store(disk, shard))
            stores[-1].journal.recover()
        disk.sync_directory("")
    except OSError:
        for store in stores:
            store.close()
        raise
    return stores


class Storage:
    def __init__(
        self,
        runtime: Runtime,
        name: str,
        disk: Disk,
        stores: Sequence[Store],
        on_failure: Callable[[SlotKey, OSError], None],
    ) -> None:
        self.deletions = Deletions()
        self._name = name
        self._disk = disk
        self._background = runtime.worker("pfs-writeback")
        self._shards = [
            Shard(runtime, name, disk, store, self._background, on_failure) for store in stores
        ]
        self._last_in_line: dict[SlotKey, Signal] = {}

    @property
    def used_bytes(self) -> int:
        return max(0, sum(shard.store.files.used_bytes for shard in self._shards))

    async def count_used(self) -> None:
        async def count(shard: Shard) -> None:
            with suppress(PFSError):
                while await shard.run(shard.store.files.count_some):
                    pass

        await gather(map(count, self._shards))

    async def stop(self) -> None:
        try:
            await gather(shard.stop() for shard in self._shards)
        finally:
            await self._background.stop()

    async def drain(self) -> None:
        """Wait for the jobs that are queued. All later ones ask their guard afresh."""
        await gather(cancellable(shard.run(lambda: None, 0)) for shard in self._shards)

    # Data requests

    def read_cached(self, ref: SlotRef, offset: int, length: int) -> Buffer | None:
        """Spares bytes in the page cache two changes of thread. None: call `read`."""
        shard = self._shard(ref.file)
        if length > _LONGEST_CACHED_READ or not shard.idle or key_of(ref) in self._last_in_line:
            return None
        return shard.store.read_cached(ref, offset, length)

    def read(self, ref: SlotRef, offset: int, length: int, guard: Guard) -> Deferred[list[bytes]]:
        def work() -> list[bytes]:
            guard()
            return shard.store.read(ref, offset, length)

        shard = self._shard(ref.file)
        return self._in_order(ref, lambda: shard.run(work, length))

    def write(self, change: Change, count: int) -> Deferred[None]:
        return self._in_order(change.ref, lambda: self._shard(change.ref.file).write(change, count))

    def sync(self, ref: SlotRef) -> Deferred[None]:
        shard = self._shard(ref.file)
        begun = self._in_order(ref, lambda: shard.run(partial(shard.store.begin_sync, ref), 0))
        return begun.addCallback(shard.sync)

    def clone(self, ref: SlotRef, source: SlotRef, guard: Guard) -> Deferred[None]:
        return self._line_up([key_of(ref), key_of(source)], lambda: self._clone(ref, source, guard))

    async def _clone(self, ref: SlotRef, source: SlotRef, guard: Guard) -> None:
        reader, writer = self._shard(source.file), self._shard(ref.file)
        offset, data, header = await reader.run(partial(reader.store.read_stretch, source, 0))
        await writer.run(partial(writer.store.clear, ref, header.block, guard))
        while data:
            fill = partial(writer.store.fill, ref, Extent(offset, memoryview(data)), guard)
            writer.written(await writer.run(fill), len(data))
            read = partial(reader.store.read_stretch, source, offset + len(data))
            offset, data, header = await reader.run(read)
        await writer.run(partial(writer.store.extend, ref, header.length, guard))

    # Orders

    def chores(self, order: Chores) -> Deferred[None]:
        async def do_all() -> None:
            shares = []
            for index, shard in enumerate(self._shards):
                trims = [trim for trim in order.trims if trim.file % SHARDS == index]
                deletes = [delete for delete in order.deletes if delete.file % SHARDS == index]
                if trims or deletes:
                    shares.append(shard.run(partial(shard.store.chores, trims, deletes)))
            await gather(shares)

        self.deletions.note(order.deletes)
        keys = [*map(key_of, order.trims), *map(key_of, order.deletes)]
        if any(key in self._last_in_line for key in keys):
            return self._line_up(keys, do_all)
        return _certain(do_all())

    def prepare(self, ref: SlotRef, block: int, keep: int = 0) -> Deferred[int]:
        return self._run(ref, lambda store: store.prepare(ref, block, keep))

    def digest(self, ref: SlotRef, start: int, end: int) -> Deferred[SlotState]:
        return self._run(ref, lambda store: store.describe(ref, start, end))

    async def inspect(self, ref: SlotRef) -> SlotState:
        state, ticket = await self._run(ref, lambda it: (it.describe(ref), it.begin_sync(ref)))
        await self._shard(ref.file).sync(ticket)
        return state

    async def pulled(self, order: Pull, data: bytes) -> None:
        ref, offset = order.ref, order.offset
        if order.damaged_only:
            await self._run(ref, lambda store: store.mend(ref, offset, data))
        else:
            dirty = await self._run(ref, lambda store: store.pull(ref, offset, order.length, data))
            self._shard(ref.file).written(dirty, len(data))

    async def verify(self, ref: SlotRef, start: int, end: int) -> Verdict:
        damaged = RangeSet()
        while True:
            found = await cancellable(self.check(key_of(ref), ref, start, end))
            for first, last in found.damaged:
                # Past the limit the last range grows, and takes in good blocks as well.
                crowded = len(damaged) >= _DAMAGED_RANGES
                damaged.add(damaged.around(first)[0] if crowded else first, last)
            start = found.next
            if start >= min(end, found.length):
                return Verdict(tuple((a, b - a) for a, b in damaged), found.length)

    def check(self, key: SlotKey, ref: SlotRef | None, start: int, end: int) -> Deferred[Findings]:
        return self._run(key, lambda store: store.verify(key, ref, start, end))

    async def find_slots(self, slots: Sequence[tuple[int, int]]) -> tuple[FoundSlot, ...]:
        keys = [SlotKey(*pair) for pair in slots]
        shares = [[key for key in keys if key.file % SHARDS == index] for index in range(SHARDS)]
        found = await gather(
            shard.run(partial(shard.store.find_slots, share))
            for shard, share in zip(self._shards, shares, strict=True)
        )
        return tuple(slot for share in found for slot in share)

    async def list_slots(self, page: int) -> SlotPage:
        """A page's number is the lowest file id on it, which also names its bucket."""

        def work() -> SlotPage:
            keys: list[SlotKey] = []
            for bucket in range(page % BUCKETS, BUCKETS):
                lowest = page if bucket == page % BUCKETS else 0
                for key in list_bucket(self._disk, bucket):
                    if len(keys) >= _PAGE_SLOTS and key.file != keys[-1].file:
                        return SlotPage(tuple(keys), key.file)
                    if key.file >= lowest:
                        keys.append(key)
            return SlotPage(tuple(keys), None)

        try:
            return await self._background.run(work)
        except OSError as error:
            raise explain(self._name, error) from None

    # Losses

    async def losses(self) -> list[SlotKey]:
        jobs = (shard.run(shard.store.journal.losses.copy) for shard in self._shards)
        return [key for keys in await gather(map(cancellable, jobs)) for key in keys]

    async def reported(self, keys: Sequence[SlotKey]) -> None:
        jobs = (shard.run(partial(shard.store.journal.reported, keys)) for shard in self._shards)
        await gather(map(cancellable, jobs))

    # Order

    def _shard(self, file: int) -> Shard:
        return self._shards[file % SHARDS]

    def _run(self, slot: SlotRef | SlotKey, work: Callable[[Store], T]) -> Deferred[T]:
        shard = self._shard(slot.file)
        return self._in_order(slot, lambda: shard.run(partial(work, shard.store)))

    def _in_order(self, slot: SlotRef | SlotKey, begin: Callable[[], Deferred[T]]) -> Deferred[T]:
        if self._last_in_line and (key := SlotKey(slot.file, slot.slot)) in self._last_in_line:
            return self._line_up([key], begin)
        return begin()

    def _line_up(self, keys: Sequence[SlotKey], begin: Callable[[], Work[T]]) -> Deferred[T]:
        line, over = self._last_in_line, Signal()
        ahead = [line[key].wait() for key in keys if key in line]
        line.update(dict.fromkeys(keys, over))

        async def take_turn() -> T:
            await gather(ahead)
            return await begin()

        def leave(outcome: Any) -> Any:
            for key in keys:
                if line.get(key) is over:
                    del line[key]
            over.fire()
            return outcome

        return _certain(take_turn()).addBoth(leave)


def _certain(work: Coroutine[Any, Any, T]) -> Deferred[T]:
    done: Deferred[T] = Certain()
    ensureDeferred(work).chainDeferred(done)
    return done
