"""Writes into the cache, and full stripe units written behind."""

from pfs.client.reading import Reader
from pfs.client.state import FileState
from pfs.client.volume import Bytes
from pfs.client.writeback import WriteBack
from pfs.core.errors import BadHandle, TooLarge
from pfs.core.limits import MIB
from pfs.core.ranges import INFINITY

_STEP_BYTES = MIB
_LEAST_BYTES_BEHIND = 12 * MIB


class Writer:
    def __init__(self, state: FileState, reader: Reader, back: WriteBack) -> None:
        self._state = state
        self._reader = reader
        self._back = back
        self._harvester = state.shared.harvester
        recipe = state.recipe
        self._most_behind = max(_LEAST_BYTES_BEHIND, 2 * recipe.unit * recipe.width)
        self._run_start = 0
        self._run_end = 0
        self._run_is_new = False
        self.half_done = 0
        """Calls that have put some of their bytes in the cache, and wait to put the rest."""
        self.appending_at: int | None = None

    def write_cached(self, start: int, data: Bytes) -> bool:
        state, end = self._state, start + len(data)
        if not (
            state.link.may_hurry()
            and state.tokens.writable.covers(start, end)
            and end <= state.max_size
            and not (state.pins and state.pins.block(start, end, True))
            and self._put(start, data)
        ):
            return False
        state.tokens.accessed(start)
        return True

    async def write(self, start: int, data: Bytes) -> bool:
        """Says whether that needed no server."""
        state, end = self._state, start + len(data)
        self.check_size(end)
        await state.until_trusted()
        hit = await state.until_held(True, start, end)
        pin = await state.pin(True, start, end)
        try:
            return await self.write_pinned(start, data) and hit
        finally:
            state.pins.release(pin)

    async def append(self, data: Bytes) -> tuple[int, bool]:
        state, hit = self._state, True
        await state.until_trusted()
        while True:
            start = state.size
            hit &= await state.until_held(True, start, INFINITY)
            if state.size < start:
                continue
            pin = await state.pin(True, start, INFINITY)
            try:
                start = self.appending_at = state.size
                self.check_size(start + len(data))
                return start, await self.write_pinned(start, data) and hit
            finally:
                self.appending_at = None
                state.pins.release(pin)

    def check_size(self, end: int) -> None:
        if end > self._state.max_size:
            raise TooLarge(f"at its stripe width this file may have {self._state.max_size} bytes")

    async def write_pinned(self, start: int, data: Bytes) -> bool:
        state, block = self._state, self._state.blocks.size
        if not state.tokens.writable.covers(start, start + len(data)):
            raise BadHandle("the file was closed")
        state.tokens.accessed(start)
        if self._put(start, data):
            return True
        step = max(block, min(_STEP_BYTES, self._harvester.pool.capacity // 4) // block * block)
        view, offset, hit = memoryview(data), start, True
        end, grows = start + len(data), start + len(data) > state.size
        try:
            while view:
                await state.until_trusted()
                part = view[: step - offset % block]
                if self._put(offset, part):
                    self.half_done += offset == start
                    # `stat` takes no pin, so the size must make one step.
                    state.size = max(state.size, end)
                    view, offset = view[len(part) :], offset + len(part)
                else:
                    hit = False
                    await self._harvester.cleaned.wait()
        finally:
            self.half_done -= offset > start
            if start < offset < end and grows and not state.dead:
                # The write is torn, but the size that others may have seen must not go back.
                self._enter(end - 1, view[-1:], new=False)
        return hit

    def _put(self, start: int, data: Bytes) -> bool:
        """False if there is no room for it now."""
        blocks, end = self._state.blocks, start + len(data)
        new_bytes = blocks.room_needed(start, end)
        if new_bytes:
            whole = blocks.count(start, end) * blocks.size
            if whole > max(blocks.size, min(4 * _STEP_BYTES, self._harvester.pool.capacity // 2)):
                return False
            if self._back.flying_bytes > self._most_behind or not self._harvester.find_room(whole):
                return False
        self._enter(start, data, new_bytes > 0)
        return True

    def _enter(self, start: int, data: Bytes, new: bool) -> None:
        state, end = self._state, start + len(data)
        state.blocks.put(start, data)
        state.blocks.dirty.add(start, end)
        if self._reader.fetches:
            self._reader.overtake(start, end)
        if end > state.size:
            state.size = end
        state.disturbances += 1
        if state.tokens.updates is not None:
            state.tokens.updates.wrote(start, end)
        self._back.edited()
        self._write_behind(start, end, new)

    def _write_behind(self, start: int, end: int, new: bool) -> None:
        """Send what a sequential writer has finished with. Rewrites of cached blocks stay."""
        if start != self._run_end:
            self._run_start, self._run_is_new = start, False
        self._run_end = end
        self._run_is_new |= new
        if end - self._run_start >= _STEP_BYTES:
            unit = min(self._state.recipe.unit, _STEP_BYTES)
            finished = end - end % unit
            if self._run_is_new:
                self._back.start(self._run_start, finished)
            self._run_start, self._run_is_new = finished, False
