"""One file in one session: puts its parts together, and gives up its tokens when asked."""

from msgspec.structs import replace

from pfs.client.reading import Reader
from pfs.client.state import FileState, Shared
from pfs.client.tokens import Surrender
from pfs.client.writeback import WriteBack
from pfs.client.writing import Writer
from pfs.core.inode import Inode
from pfs.core.ranges import INFINITY, Range
from pfs.runtime.waiting import Signal
from pfs.wire.callback import CachedSize, GivenUp
from pfs.wire.metadata.files import Grant
from pfs.wire.metadata.sessions import Claim


class CachedFile(FileState):
    def __init__(self, shared: Shared, grant: Grant) -> None:
        super().__init__(shared, grant)
        self.reader = Reader(self)
        self.back = WriteBack(self)
        self.writer = Writer(self, self.reader, self.back)
        self.is_draft = False
        self.locks_lost = False
        self.rescue: Signal | None = None
        """Set while its refused bytes are being saved. `error` then says where they went."""

    async def until_rescued(self) -> None:
        if self.rescue is not None:
            await self.rescue.wait()

    def with_own_writes(self, inode: Inode) -> Inode:
        if not (self.back.unreported and self.tokens.writable):
            return inode
        return replace(
            inode,
            size=max(inode.size, self.size),
            modified_ns=self.back.modified_ns,
            changed_ns=max(inode.changed_ns, self.back.modified_ns),
            checksum=None,
        )

    def cached_size(self) -> CachedSize:
        size = self.size if self.tokens.readable else 0
        return CachedSize(size, self.back.modified_ns if self.back.unreported else None)

    def claim(self) -> Claim:
        tokens = self.tokens
        return Claim(
            self.id,
            self.writing,
            tuple(tokens.readable),
            tuple(tokens.writable),
            tuple(self.locks.held_by(self.session)),
            self.back.report,
        )

    def begin_surrender(self, for_writer: bool, required: Range) -> Surrender:
        self.disturbances += 1
        return self.tokens.begin_surrender(for_writer, required, in_use=self.handles > 0)

    async def surrender(self, surrender: Surrender) -> GivenUp:
        """Wait for operations in flight, flush, forget, and only then acknowledge.

        If its connection is lost it gives up nothing, since its report could not be delivered.
        """
        start, end = surrender.start, surrender.end
        pin = None
        try:
            pin = await self.pins.take(start, end, exclusive=not surrender.keeps_reading)
            await self.back.flush(start, end)
            self.tokens.finish_surrender(surrender)
            self.disturbances += 1
            self.back.unreported = not self.back.idle()
            self.shared.names.doubt_size(self.id)
            if not surrender.keeps_reading:
                self.shared.counters.invalidations += self._forget(start, end)
            return GivenUp((start, end), surrender.keeps_reading, self.back.report)
        finally:
            self.tokens.leaving.remove(surrender)
            if pin is not None:
                self.pins.release(pin)
            self.changed.fire()

    def _forget(self, start: int, end: int) -> int:
        self.reader.overtake(start, end)
        blocks = self.blocks.invalidate(start, end)
        for observer in self.shared.observers:
            observer.data_changed(self.id, start, end)
        return blocks

    async def stop_writing(self) -> None:
        """Flush, and if no handle writes any more, keep only read tokens."""
        pin = await self.pins.take(0, INFINITY, exclusive=False)
        try:
            self.shared.counters.close_writebacks += await self.back.flush()
            if not self.writers:
                self.tokens.writable.clear()
                self.writing = False
                # Until the server has the report, its size is not this client's to vouch for.
                self.shared.names.cache.doubt_size(self.id)
        finally:
            self.pins.release(pin)

    def kill(self) -> int:
        """Forget everything. Returns how many blocks that was."""
        self.dead = True
        self.tokens.readable.clear()
        self.tokens.writable.clear()
        self.shared.names.doubt_size(self.id)
        return self._forget(0, INFINITY)
