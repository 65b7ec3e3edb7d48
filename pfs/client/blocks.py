"""One file's cached bytes, and which of them are valid, dirty or on their way to a server."""

from collections import OrderedDict

from pfs.client.volume import Bytes
from pfs.core.ranges import RangeSet


class Block:
    __slots__ = ("data", "index", "owner")

    def __init__(self, owner: "FileBlocks", index: int) -> None:
        self.owner = owner
        self.index = index
        self.data: bytes | bytearray = b""
        """Immutable while it is whole, so that it can be sent without a copy."""


class BlockPool:
    """The blocks of all files, least recently used first."""

    def __init__(self, capacity: int) -> None:
        self.order: OrderedDict[Block, None] = OrderedDict()
        self.capacity = capacity
        self.free = capacity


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
            return b"".join(self.pieces(start, end))
        block = self._blocks[index]
        self._pool.order.move_to_end(block)
        return bytes(block.data[within:stop])

    def pieces(self, start: int, end: int) -> list[bytes]:
        """The bytes in pieces that no later write changes."""
        size, touch, pieces = self.size, self._pool.order.move_to_end, []
        while start < end:
            index, within = divmod(start, size)
            length = min(size - within, end - start)
            block = self._blocks[index]
            touch(block)
            if length == len(block.data):
                piece = block.data = bytes(block.data)
            else:
                piece = bytes(memoryview(block.data)[within : within + length])
            pieces.append(piece)
            start += length
        return pieces

    def put(self, start: int, data: Bytes) -> None:
        """The caller has made sure of the room."""
        size, end = self.size, start + len(data)
        self.valid.add(start, end)
        index, within = divmod(start, size)
        if within + len(data) <= size:
            self._put_in_block(index, within, data)
            return
        view = memoryview(data)
        self._put_in_block(index, within, view[: size - within])
        for offset in range(size - within, len(data), size):
            index += 1
            self._put_in_block(index, 0, view[offset : offset + size])

    def _put_in_block(self, index: int, within: int, data: Bytes) -> None:
        pool = self._pool
        block = self._blocks.get(index)
        if block is None:
            block = self._blocks[index] = Block(self, index)
            pool.order[block] = None
            pool.free -= self.size
        else:
            pool.order.move_to_end(block)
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
