"""Reads: from the cache, from fetches that readers share, and ahead of a sequential reader."""

from io import BytesIO

from attrs import define, field

from pfs.client.copies import read_slot
from pfs.client.state import FileState
from pfs.client.volume import Bytes, ReadResult
from pfs.core.errors import PFSError
from pfs.core.limits import MIB
from pfs.core.ranges import INFINITY, RangeSet
from pfs.core.recipe import Piece
from pfs.runtime.waiting import Signal, gather

_FETCH_BYTES = MIB
_READS_AT_ONCE = 256
_WINDOW_BYTES = 16 * MIB
_LEAST_FULL_READ_AHEAD = 16 * MIB
_SCAN_BYTES = 16 * MIB
_KEPT_BEHIND_BYTES = 2 * MIB


@define(eq=False)
class _Fetch:
    start: int
    end: int
    fresh: RangeSet
    """The part that no write or invalidation has overtaken."""
    readers: int = 0
    outcome: bytes | PFSError | None = None
    done: Signal = field(factory=Signal)

    def still_wanted(self) -> bool:
        """Once it is not, a part of it is given up, so no later reader may wait for it."""
        if not self.readers:
            self.fresh.clear()
        return self.readers > 0


class Reader:
    def __init__(self, state: FileState) -> None:
        self._state = state
        self.fetches: list[_Fetch] = []
        self._reads = 0
        self._queue = Signal()
        self._next_offset = 0
        self._run_bytes = 0
        self._read_ahead_at = 0
        self._dropped_to = 0

    @property
    def has_read(self) -> bool:
        return self._next_offset > 0

    def overtake(self, start: int, end: int) -> None:
        for fetch in self.fetches:
            fetch.fresh.remove(start, end)

    def read_cached(self, start: int, end: int) -> bytes | None:
        state = self._state
        if not state.link.may_hurry() or (state.pins and state.pins.block(start, end, False)):
            return None
        if end > state.size:
            if not state.size_is_exact():
                return None
            end = state.size
        if start >= end:
            return b""
        if not state.blocks.valid.covers(start, end):
            return None
        data = state.blocks.get(start, end)
        self._accessed(start, end)
        return data

    async def read(self, start: int, end: int) -> ReadResult:
        """Each looks at the others' pins and fetches, so only so many run at once."""
        if self._queue or self._reads >= _READS_AT_ONCE:
            await self._queue.wait()
        self._reads += 1
        try:
            while True:
                losses = self._state.recipe.losses
                result = await self._read(start, end)
                # Else it may have bytes from before a power loss beside gaps from after it.
                if self._state.recipe.losses == losses:
                    return result
        finally:
            self._reads -= 1
            if self._queue:
                self._state.runtime.call_later(0, self._admit)

    def _admit(self) -> None:
        while self._queue and self._reads < _READS_AT_ONCE:
            self._queue.fire_first()

    async def _read(self, start: int, end: int) -> ReadResult:
        state = self._state
        await state.until_trusted()
        hit = await state.until_readable(start, end)
        if end > state.size and not state.size_is_exact():
            # Someone may have written further on. Ask, without revoking and without a pin.
            disturbances = state.disturbances
            hit &= state.shared.names.covered(state.id) is not None
            size = (await state.shared.names.stat(state.id)).size
            if size <= start:
                return ReadResult(b"", hit)
            undisturbed = state.disturbances == disturbances and not state.dead
            if undisturbed:
                state.size = max(state.size, size)
            if not undisturbed or state.pins.block(start, end, False):
                await state.until_held(False, start, INFINITY)
                return await self._read_held(start, end, INFINITY, hit=False)
        return await self._read_held(start, end, end, hit)

    async def _read_held(self, start: int, end: int, pinned_to: int, hit: bool) -> ReadResult:
        state = self._state
        pin = await state.pin(False, start, pinned_to)
        try:
            data, cached = await self.read_pinned(start, min(end, state.size))
        finally:
            state.pins.release(pin)
        return ReadResult(data, hit and cached)

    async def read_pinned(self, start: int, end: int) -> ReadResult:
        parts: list[Bytes] = []
        hit = True
        for low in range(start, end, _WINDOW_BYTES):
            await self._state.until_trusted()
            hit &= await self._read_window(low, min(end, low + _WINDOW_BYTES), parts)
        return ReadResult(b"".join(parts), hit)

    async def _read_window(self, start: int, end: int, parts: list[Bytes]) -> bool:
        """Fetched bytes come straight from their fetch, so a full cache cannot starve a read."""
        state, blocks = self._state, self._state.blocks
        found = {low: blocks.pieces(low, high) for low, high in blocks.valid.within(start, end)}
        stored = max(start, min(end, state.stored_size))
        for low, high in blocks.valid.gaps(stored, end):
            found[low] = [bytes(high - low)]
        gaps = RangeSet(blocks.valid.gaps(start, stored))
        hit = not gaps
        started = self._plan(start - start % blocks.size, stored + -stored % blocks.size, gaps)
        sources = []
        for fetch in self.fetches:
            for low, high in gaps.intersection(fetch.fresh):
                gaps.remove(low, high)
                sources.append((low, high, fetch))
                fetch.readers += 1
        assert not gaps, "every gap under a pin has a fetch"
        try:
            self._start(started)
            self._accessed(start, end)
            for low, high, fetch in sources:
                if fetch.outcome is None:
                    await fetch.done.wait()
                if not isinstance(fetch.outcome, bytes):
                    raise (fetch.outcome or PFSError("the client was closed")).about(None)
                found[low] = [fetch.outcome[low - fetch.start : high - fetch.start]]
        finally:
            for _, _, fetch in sources:
                fetch.readers -= 1
        state.check_alive()
        parts += (piece for low in sorted(found) for piece in found[low])
        return hit

    def fetch_ahead(self, start: int, end: int) -> None:
        self._start(self._plan(start, end))

    def _plan(self, start: int, end: int, needed: RangeSet | None = None) -> list[_Fetch]:
        """New fetches for what is under a token, and neither cached nor on its way."""
        state = self._state
        absent = state.tokens.readable.intersection(
            state.blocks.valid.gaps(start, min(end, state.stored_size))
        )
        for fetch in self.fetches:
            for low, high in fetch.fresh:
                absent.remove(low, high)
        planned = []
        for low, high in absent:
            while low < high:
                stop = min(high, low - low % _FETCH_BYTES + _FETCH_BYTES)
                if needed is None or needed.overlaps(low, stop):
                    planned.append(_Fetch(low, stop, RangeSet([(low, stop)])))
                low = stop
        self.fetches += planned
        return planned

    def _start(self, fetches: list[_Fetch]) -> None:
        for fetch in fetches:
            self._state.shared.tasks.spawn(self._fetch(fetch))

    async def _fetch(self, fetch: _Fetch) -> None:
        state = self._state
        try:
            fetch.outcome = data = await self._from_servers(fetch)
            self._keep(fetch, data)
            state.made_progress()
        except PFSError as error:
            fetch.outcome = error
        finally:
            self.fetches.remove(fetch)
            fetch.done.fire()

    def _keep(self, fetch: _Fetch, data: bytes) -> None:
        blocks, harvester = self._state.blocks, self._state.shared.harvester
        for start, end in fetch.fresh:
            end = min(end, start + harvester.pool.capacity // 2)
            if start < end and harvester.find_room(blocks.count(start, end) * blocks.size):
                blocks.put(start, data[start - fetch.start : end - fetch.start])

    async def _from_servers(self, fetch: _Fetch) -> bytes:
        pieces = list(self._state.recipe.pieces(fetch.start, fetch.end))
        if len(pieces) == 1:
            return await self._from_slot(fetch, pieces)
        by_slot: dict[int, list[Piece]] = {}
        for piece in pieces:
            by_slot.setdefault(piece.slot, []).append(piece)
        found = await gather(self._from_slot(fetch, its) for its in by_slot.values())
        sources = dict(zip(by_slot, map(BytesIO, found), strict=True))
        return b"".join([sources[it.slot].read(it.end - it.start) for it in pieces])

    async def _from_slot(self, fetch: _Fetch, pieces: list[Piece]) -> bytes:
        """The pieces follow each other in their slot."""
        first, last = pieces[0], pieces[-1]
        length = last.slot_offset + last.end - last.start - first.slot_offset
        if first.slot not in self._state.written:
            return bytes(length)
        return await read_slot(
            self._state, first.slot, first.slot_offset, length, fetch.still_wanted
        )

    def _accessed(self, start: int, end: int) -> None:
        self._state.tokens.accessed(start)
        length = end - start
        # The kernel's own read-ahead can arrive slightly out of order.
        if -2 * length <= start - self._next_offset <= 2 * length:
            self._run_bytes += length
            if end >= self._read_ahead_at:
                self._drop_behind(start)
                self._read_ahead(end)
        else:
            self._run_bytes = self._read_ahead_at = 0
        self._next_offset = end

    def _drop_behind(self, offset: int) -> None:
        """A scan of a file that cannot fit would only push everything else out of the cache."""
        state, end = self._state, offset - _KEPT_BEHIND_BYTES
        too_large = state.stored_size > state.shared.harvester.pool.capacity
        if too_large and self._run_bytes > _SCAN_BYTES:
            start = max(self._dropped_to, offset - _SCAN_BYTES)
            state.shared.counters.evictions += state.blocks.evict_clean(start, end)
        self._dropped_to = end

    def _read_ahead(self, offset: int) -> None:
        state = self._state
        recipe = state.recipe
        window = min(
            4 * self._run_bytes,
            max(_LEAST_FULL_READ_AHEAD, 2 * recipe.unit * recipe.width),
            state.shared.harvester.pool.capacity // 4,
        )
        step = _FETCH_BYTES if window >= 2 * _FETCH_BYTES else recipe.block
        self._read_ahead_at = offset + min(window // 4, _FETCH_BYTES)
        if offset < state.stored_size:
            self.fetch_ahead(offset, (offset + window) // step * step)
