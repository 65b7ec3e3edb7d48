"""Whole files: one version held still, and a hidden file that is swapped in."""

from contextlib import suppress

from msgspec.structs import replace

from pfs.client.cached_file import CachedFile
from pfs.client.copies import to_all_copies
from pfs.client.files import FileTable
from pfs.client.namespace import entry_for
from pfs.client.pins import Pin
from pfs.client.volume import Bytes, StoreOptions
from pfs.core.errors import Behind, Gone, PFSError, SessionEnded, VersionChanged
from pfs.core.inode import Condition, Inode
from pfs.core.names import check_name
from pfs.core.ranges import INFINITY
from pfs.runtime.waiting import gather
from pfs.wire.data import Clone, SlotRef
from pfs.wire.metadata.files import SetChecksum
from pfs.wire.metadata.names import Attributes, BeginStore, ConflictNote, FinishStore


class OnlineSnapshot:
    def __init__(self, table: FileTable, cached: CachedFile, pin: Pin, inode: Inode) -> None:
        self.inode = inode
        self.cached = cached
        self._table = table
        self._pin: Pin | None = pin

    @classmethod
    async def take(cls, table: FileTable, file: int) -> "OnlineSnapshot":
        while True:
            cached = await table.open(file, write=False)
            pin = None
            try:
                while pin is None:
                    await cached.until_held(False, 0, INFINITY)
                    pin = await cached.pin(False, 0, INFINITY)
                    await cached.back.flush()
                    if cached.torn:
                        cached.pins.release(pin)
                        pin = None
                    while cached.torn and cached.tokens.readable:
                        await cached.changed.wait()
                await cached.back.commit()
                inode = await table.shared.names.stat_if_settled(file)
                cached.check_alive()
                return cls(table, cached, pin, inode)
            except Exception as error:
                if pin is not None:
                    cached.pins.release(pin)
                await table.detach(cached, write=False)
                if not isinstance(error, SessionEnded | Behind):
                    raise

    async def read(self, offset: int, length: int) -> bytes:
        end = min(offset + length, self.inode.size)
        data, _ = await self.cached.reader.read_pinned(offset, end)
        self.cached.made_progress()
        if self.inode.recipe and self.cached.recipe.losses > self.inode.recipe.losses:
            raise VersionChanged("a data server lost power while the file was read; try again")
        return data

    async def close(self, checksum: int | None = None) -> None:
        if self._pin is None:
            return
        pin, self._pin = self._pin, None
        self.cached.pins.release(pin)
        await self._table.detach(self.cached, write=False)
        inode = self.inode
        if checksum is not None and inode.checksum is None:
            # Only a saving for later, which a read-only client or a full disk may forgo.
            with suppress(PFSError):
                await self._table.shared.names.change(
                    lambda _: SetChecksum(inode.id, inode.version, checksum), repeatable=True
                )


class OnlineDraft:
    def __init__(self, table: FileTable, cached: CachedFile, directory: int, name: bytes) -> None:
        cached.is_draft = True
        self.file = cached.id
        self._table = table
        self._names = table.shared.names
        self._cached = cached
        self._directory = directory
        self._name = name
        self._ended = False

    @classmethod
    async def begin(
        cls, table: FileTable, directory: int, name: bytes, options: StoreOptions
    ) -> "OnlineDraft":
        check_name(name)
        base = options.base
        request = BeginStore(
            directory,
            name,
            options.mode,
            options.owner,
            options.layout,
            options.wait,
            base.id if base else 0,
        )
        begun = await table.shared.names.change(lambda _: request, repeatable=True)
        draft = cls(table, table.attach(begun.file, write=True), directory, name)
        try:
            if base is not None:
                await draft._clone(base)
        except Exception:
            draft.abort()
            raise
        return draft

    async def _clone(self, base: Inode) -> None:
        """Nothing is pinned meanwhile. The source is checked before and after instead."""
        cached = self._cached
        before = await self._unchanged(base)
        assert before.recipe is not None
        epoch = before.recipe.epoch

        async def clone(slot: int) -> None:
            source = SlotRef(base.id, slot, before.generation, epoch)
            await to_all_copies(cached, slot, lambda ref: Clone(ref, source), outdated_passes=False)
            cached.back.stored(slot, 0)

        cached.flushes += 1
        try:
            await gather(map(clone, before.written))
            # No token covers a clone, so a repair that begins later must find it on record.
            await cached.back.commit()
        finally:
            after = await self._unchanged(base)
            if after.recipe != before.recipe or cached.recipe.filling:
                raise VersionChanged("the file moved between servers while it was being copied")
        await self.truncate(before.size)

    async def _unchanged(self, base: Inode) -> Inode:
        try:
            snapshot = await OnlineSnapshot.take(self._table, base.id)
        except Gone:
            raise VersionChanged("the file has been deleted") from None
        await snapshot.close()
        now, mine = snapshot.cached.recipe, self._cached.recipe
        placed_alike = all(
            set(ours) <= set(its) for ours, its in zip(mine.slots, now.slots, strict=True)
        )
        if snapshot.inode.version != base.version or not placed_alike:
            raise VersionChanged("the file has changed")
        return replace(snapshot.inode, recipe=now)

    def _check(self) -> None:
        if self._cached.error is not None:
            raise self._cached.error.about(None)
        self._cached.check_alive()

    async def write(self, offset: int, data: Bytes) -> None:
        self._check()
        if data and not self._cached.writer.write_cached(offset, data):
            await self._cached.writer.write(offset, data)

    async def truncate(self, size: int) -> None:
        self._check()
        await self._names.set_attributes(self._cached.id, Attributes(size=size), None)

    async def finish(
        self,
        condition: Condition | None = None,
        checksum: int | None = None,
        modified_ns: int | None = None,
        conflict: ConflictNote | None = None,
    ) -> Inode:
        cached, directory, name = self._cached, self._directory, self._name
        await cached.back.flush()
        self._check()
        await cached.back.sync()
        self._check()
        cached.writers = 0
        await cached.stop_writing()
        report = cached.back.report
        changed = await self._names.change(
            lambda once: FinishStore(
                once,
                cached.back.commit_request(close=True),
                directory,
                name,
                condition,
                checksum,
                modified_ns,
                conflict,
            ),
            [cached.id, *self._names.occupants((directory, name))],
            None if conflict else lambda changed: [(directory, name, entry_for(changed, name))],
            cached.session,
        )
        cached.back.confirmed(report)
        try:
            for described in changed.inodes:
                if described.inode.id == changed.file:
                    return described.inode
            # The handle keeps the file in being, even if it has been replaced again by now.
            return await self._names.describe(changed.file)
        finally:
            if changed.file == cached.id:
                self._ended, cached.is_draft = True, False
                cached.orphaned &= not changed.inodes
                await self._table.detach(cached, write=False)
            else:
                self.abort()

    def abort(self) -> None:
        if not self._ended:
            self._ended = True
            self._table.forget(self._cached)
            self._table.shared.tasks.spawn(self._release())

    async def _release(self) -> None:
        # A write that arrived after the file's slots were deleted would leave one behind.
        await self._cached.back.drain()
        self._table.release(self._cached)
