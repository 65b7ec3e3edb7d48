"""Sends dirty bytes to the data servers, and tells the metadata server what is there.

No two batches in flight overlap, so sending one again can never undo a later one.
"""

from contextlib import suppress

from attrs import define, field

from pfs.client.copies import to_all_copies
from pfs.client.state import FileState
from pfs.client.volume import Bytes
from pfs.core.errors import PFSError
from pfs.core.limits import MIB
from pfs.core.ranges import INFINITY, Range, RangeSet
from pfs.core.recipe import Piece
from pfs.runtime.waiting import gather
from pfs.wire.data import Sync, Write
from pfs.wire.metadata.files import Commit, Report, Settle
from pfs.wire.metadata.names import Stat

_BATCH_BYTES = MIB
_BATCH_RANGES = 4096


@define(eq=False)
class _Batch:
    slot: int
    ranges: list[Range] = field(factory=list)
    extents: list[tuple[int, int]] = field(factory=list)
    payload: list[Bytes] = field(factory=list)
    size: int = 0

    def add(self, piece: Piece, payload: list[Bytes]) -> None:
        length = piece.end - piece.start
        self.ranges.append((piece.start, piece.end))
        if self.extents and sum(self.extents[-1]) == piece.slot_offset:
            self.extents[-1] = self.extents[-1][0], self.extents[-1][1] + length
        else:
            self.extents.append((piece.slot_offset, length))
        self.payload += payload
        self.size += length

    def overlaps(self, start: int, end: int) -> bool:
        return any(low < end and start < high for low, high in self.ranges)


class WriteBack:
    def __init__(self, state: FileState) -> None:
        self._state = state
        self._batches: dict[_Batch, None] = {}
        self.flying_bytes = 0
        self.report: Report | None = None
        """Goes with every acknowledgement and claim, until a commit confirms it."""
        self.modified_ns = 0
        self.unreported = False
        """Whether the cache has changes that the metadata server has not heard of."""

    def edited(self) -> None:
        self.modified_ns = self._state.runtime.wall_ns()
        self.unreported = True

    def idle(self) -> bool:
        return not (self._state.blocks.dirty or self._batches)

    def start(self, start: int, end: int) -> int:
        """Send the dirty bytes in the range that are not behind others. Returns their blocks."""
        state, blocks = self._state, self._state.blocks
        ready = [
            part for dirty in blocks.dirty.within(start, end) for part in blocks.flying.gaps(*dirty)
        ]
        if not ready:
            return 0
        batches: list[_Batch] = []
        latest: dict[int, _Batch] = {}
        for piece in self._pieces(ready):
            batch = latest.get(piece.slot)
            if batch is None or batch.size >= _BATCH_BYTES or len(batch.ranges) >= _BATCH_RANGES:
                batch = latest[piece.slot] = _Batch(piece.slot)
                batches.append(batch)
            batch.add(piece, blocks.pieces(piece.start, piece.end))
        touched = RangeSet()
        for low, high in ready:
            blocks.dirty.remove(low, high)
            blocks.flying.add(low, high)
            touched.add(low // blocks.size, (high - 1) // blocks.size + 1)
        self._batches.update(dict.fromkeys(batches))
        self.flying_bytes += sum(batch.size for batch in batches)
        state.flushes += 1
        state.shared.counters.writebacks += touched.total()
        for batch in batches:
            state.shared.tasks.spawn(self._send(batch))
        return touched.total()

    def _pieces(self, ranges: list[Range]) -> list[Piece]:
        return [
            piece
            for start, end in ranges
            for low in range(start - start % _BATCH_BYTES, end, _BATCH_BYTES)
            for piece in self._state.recipe.pieces(max(low, start), min(end, low + _BATCH_BYTES))
        ]

    async def _send(self, batch: _Batch) -> None:
        state, slot, extents = self._state, batch.slot, tuple(batch.extents)
        try:
            await to_all_copies(
                state,
                slot,
                lambda ref: Write(ref, state.recipe.block, slot not in state.written, extents),
                batch.payload,
            )
        except PFSError as error:
            if not state.dead:
                await self._failed(batch, error)
        else:
            state.shared.counters.bytes_sent += batch.size
            self.stored(slot, batch.ranges[-1][1])
        finally:
            for start, end in batch.ranges:
                state.blocks.flying.remove(start, end)
            del self._batches[batch]
            self.flying_bytes -= batch.size
            state.made_progress()
            state.changed.fire()
            state.shared.harvester.wrote_back()

    def stored(self, slot: int, end: int) -> None:
        """Note that every copy of `slot` has bytes that reach to `end` in the file."""
        state, shared = self._state, self._state.shared
        state.written.add(slot)
        state.stored_size = max(state.stored_size, end)
        state.flushes += 1
        shared.last_report += 1
        self.report = Report(
            shared.last_report,
            state.stored_size,
            tuple(sorted(state.written)),
            self.modified_ns,
            state.generation,
            state.time_generation,
        )

    async def _failed(self, batch: _Batch, error: PFSError) -> None:
        """The bytes are given up, and the application is told. Settling takes every token."""
        state = self._state
        state.fail(error)
        with suppress(PFSError):
            await state.link.call(Settle(state.id), state.session)
            state.torn = True
        for start, end in batch.ranges:
            for clean in state.blocks.dirty.gaps(start, end):
                state.blocks.invalidate(*clean)

    async def flush(self, start: int = 0, end: int = INFINITY) -> int:
        """Wait until all that is in the range now has been sent, or has failed."""
        state, blocks = self._state, 0
        # The second round sends what was dirty behind a batch of the first.
        for _ in range(2):
            state.check_alive()
            blocks += self.start(start, end)
            for batch in [batch for batch in self._batches if batch.overlaps(start, end)]:
                while batch in self._batches:
                    await state.changed.wait()
        state.check_alive()
        return blocks

    async def drain(self) -> None:
        await self._state.changed.until(lambda: not self._batches)

    async def sync(self) -> None:
        """Make all of the file that is on the data servers survive a power loss."""
        state = self._state
        await self.flush()
        if not state.tokens.readable.covers(0, INFINITY):
            # Others may have made slots since this client's last grant.
            described = await state.link.call(Stat(state.id, exact=False), state.session)
            state.written.update(described.inode.written)
        flushes = None if self._batches else state.flushes
        await gather(to_all_copies(state, slot, Sync) for slot in sorted(state.written))
        # A server that lost power serves again only after this client has heard of it.
        await state.until_trusted()
        if flushes is not None:
            state.synced_flushes = flushes

    def commit_request(self, close: bool, suspended: tuple[int, ...] = ()) -> Commit:
        state = self._state
        closes = close and not state.writing
        return Commit(state.id, self.report, closes, state.link.seen_grant, suspended)

    async def commit(self, close: bool = False) -> None:
        state, report = self._state, self.report
        if report is not None or close:
            await state.shared.names.change(
                lambda once: self.commit_request(close, once.suspended),
                [state.id],
                session=state.session,
            )
            self.confirmed(report)

    def confirmed(self, report: Report | None) -> None:
        if self.report is report:
            self.report = None
            self.unreported = not self.idle()
