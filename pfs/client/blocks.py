"""One file's cached bytes, and which of them are valid, dirty or on their way to a server.

Whole blocks that arrive together stay views of the buffer that they came in, so a stream passes
through the cache without a copy.
"""

from collections import OrderedDict

from pfs.client.volume import Bytes
from pfs.core.ranges import RangeSet

_MOST_BROKEN_RUNS = 8


class _Run:
    """A buffer, and the blocks that are still views of it."""

    __slots__ = ("blocks", "data", "start")

    def __init__(self, start: int, data: bytes) -> None:
        self.start = start
        self.data = data
        self.blocks: dict[Block, None] = {}


class Block:
    __slots__ = ("data", "index", "owner", "run")

    def __init__(self, owner: "FileBlocks", index: int) -> None:
        self.owner = owner
        self.index = index
        self.data: Bytes | bytearray = b""
        """Immutable while it is whole, so that it can be sent without a copy."""
        self.run: _Run | None = None


class BlockPool:
    """The blocks of all files, least recently used first."""

    def __init__(self, capacity: int) -> None:
        self.order: OrderedDict[Block, None] = OrderedDict()
        self.capacity = capacity
        self.free = capacity
        self.broken: dict[_Run, None] = {}
        """Runs that have lost blocks, and so keep memory that is not counted."""

    def leave_run(self, block: Block, run: _Run) -> None:
        block.run = None
        del run.blocks[block]
        if not run.blocks:
            self.broken.pop(run, None)
            return
        self.broken[run] = None
        if len(self.broken) > _MOST_BROKEN_RUNS:
            oldest = next(iter(self.broken))
            del self.broken[oldest]
            while oldest.blocks:
                survivor, _ = oldest.blocks.popitem()
                survivor.data, survivor.run = bytes(survivor.data), None


class FileBlocks:
    __slots__ = ("_blocks", "_pool", "dirty", "file", "flying", "size", "valid")

    def __init__(self, pool: BlockPool, file: int, block_size: int) -> None:
        self.file = file
        self.size = block_size
        self.valid = RangeSet()
        """Always under a token. Includes `dirty` and `flying`."""
        self.dirty = RangeSet()
        self.flying = RangeSet()
        self._pool = pool
        self._blocks: dict[int, Block] = {}

    def __len__(self) -> int:
        return len(self._blocks)

    def count(self, start: int, end: int) -> int:
        """How many blocks the range touches."""
        return (end - 1) // self.size - start // self.size + 1

    def room_needed(self, start: int, end: int) -> int:
        first, last = start // self.size, (end - 1) // self.size
        if first == last:
            return 0 if first in self._blocks else self.size
        return self.size * sum(index not in self._blocks for index in range(first, last + 1))

    def get(self, start: int, end: int) -> bytes:
        index, within = divmod(start, self.size)
        stop = within + end - start
        if stop > self.size:
            return b"".join(self._views(start, end))
        block = self._blocks[index]
        self._pool.order.move_to_end(block)
        return bytes(block.data[within:stop])

    def pieces(self, start: int, end: int) -> list[bytes]:
        """The bytes in pieces that no later write changes."""
        return list(map(bytes, self._views(start, end)))

    def _views(self, start: int, end: int) -> list[Bytes]:
        """To be used at once: one of a block that is being patched changes with it."""
        size, pool = self.size, self._pool
        touch = pool.order.move_to_end
        views: list[Bytes] = []
        while start < end:
            index, within = divmod(start, size)
            block = self._blocks[index]
            run = block.run
            if (
                run
                and run.start == start
                and len(run.data) <= end - start
                and run not in pool.broken
            ):
                for block in run.blocks:
                    touch(block)
                views.append(run.data)
                start += len(run.data)
                continue
            touch(block)
            length = min(size - within, end - start)
            if length == len(block.data) and run is None:
                block.data = bytes(block.data)
                views.append(block.data)
            else:
                views.append(memoryview(block.data)[within : within + length])
            start += length
        return views

    def put(self, start: int, data: Bytes) -> None:
        """The caller has made sure of the room."""
        size, end = self.size, start + len(data)
        self.valid.add(start, end)
        index, within = divmod(start, size)
        if within + len(data) <= size:
            self._patch(self._claim(index), within, data)
            return
        if not within and not end % size:
            run = _Run(start, bytes(data))
            view = memoryview(run.data)
            for offset in range(0, len(data), size):
                block = self._claim(index + offset // size)
                block.data, block.run, run.blocks[block] = view[offset : offset + size], run, None
            return
        view = memoryview(data)
        self._patch(self._claim(index), within, view[: size - within])
        for offset in range(size - within, len(data), size):
            index += 1
            self._patch(self._claim(index), 0, view[offset : offset + size])

    def _claim(self, index: int) -> Block:
        """The block, about to be changed."""
        pool = self._pool
        block = self._blocks.get(index)
        if block is None:
            block = self._blocks[index] = Block(self, index)
            pool.order[block] = None
            pool.free -= self.size
        else:
            pool.order.move_to_end(block)
            if block.run is not None:
                pool.leave_run(block, block.run)
        return block

    def _patch(self, block: Block, within: int, data: Bytes) -> None:
        old = block.data
        if not within and len(data) >= len(old):
            block.data = bytes(data)
            return
        if not isinstance(old, bytearray):
            old = block.data = bytearray(old)
        if len(old) < within:
            old += bytes(within - len(old))
        old[within : within + len(data)] = data

    def unsent(self) -> RangeSet:
        return RangeSet([*self.dirty, *self.flying])

    def is_clean(self, block: Block) -> bool:
        start = block.index * self.size
        end = start + self.size
        return not (self.dirty.overlaps(start, end) or self.flying.overlaps(start, end))

    def evict(self, block: Block) -> None:
        self.valid.remove(block.index * self.size, (block.index + 1) * self.size)
        del self._blocks[block.index], self._pool.order[block]
        self._pool.free += self.size
        if block.run is not None:
            self._pool.leave_run(block, block.run)

    def invalidate(self, start: int, end: int) -> int:
        """Forget the range, dirty or not. Returns how many blocks had bytes in it."""
        size = self.size
        touched = dict.fromkeys(
            index
            for low, high in self.valid.within(start, end)
            for index in range(low // size, (high - 1) // size + 1)
        )
        self.valid.remove(start, end)
        self.dirty.remove(start, end)
        for index in touched:
            if not self.valid.overlaps(index * size, (index + 1) * size):
                self.evict(self._blocks[index])
        return len(touched)
