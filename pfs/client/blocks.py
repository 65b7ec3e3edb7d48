"""One file's cached bytes, and which of them are valid, dirty or on their way to a server.

Whole blocks that arrive together stay in the buffer that they came in, as one run, so a stream
passes through the cache without a copy. A run is split into its blocks when a part of it changes.
Large records that lie across blocks are not copied either, as long as they come in rising order.
"""

from collections import OrderedDict

from pfs.client.volume import Bytes
from pfs.core.ranges import RangeSet

_LEAST_RUNS = 64
"""A run is evicted whole, so it must be a small share of the cache."""
_MOST_RECORDS_A_BLOCK = 4


class Run:
    """Neighbouring blocks in one buffer. Only a single block may be short, or be patched."""

    __slots__ = ("data", "end", "owner", "records", "start")

    def __init__(self, owner: "FileBlocks", start: int, end: int, data: bytes) -> None:
        self.owner = owner
        self.start = start
        self.end = end
        self.data: bytes | bytearray = data
        self.records: list[tuple[int, Bytes]] | None = None
        """In place of `data`, by offset. A view shares its buffer with the block beside this."""


class BlockPool:
    """The runs of all files, least recently used first."""

    def __init__(self, capacity: int) -> None:
        self.order: OrderedDict[Run, None] = OrderedDict()
        self.capacity = capacity
        self.free = capacity


class FileBlocks:
    __slots__ = ("_pool", "_runs", "dirty", "file", "flying", "size", "valid")

    def __init__(self, pool: BlockPool, file: int, block_size: int) -> None:
        self.file = file
        self.size = block_size
        self.valid = RangeSet()
        """Always under a token. Includes `dirty` and `flying`."""
        self.dirty = RangeSet()
        self.flying = RangeSet()
        self._pool = pool
        self._runs: dict[int, Run] = {}
        """By the offset of each of their blocks."""

    def __len__(self) -> int:
        return len(self._runs)

    def count(self, start: int, end: int) -> int:
        """How many blocks the range touches."""
        return (end - 1) // self.size - start // self.size + 1

    def room_needed(self, start: int, end: int) -> int:
        blocks = range(start - start % self.size, end, self.size)
        return self.size * (len(blocks) - sum(map(self._runs.__contains__, blocks)))

    def get(self, start: int, end: int) -> bytes:
        run = self._runs[start - start % self.size]
        if end > run.end or run.records:
            return b"".join(self.pieces(start, end))
        self._pool.order.move_to_end(run)
        return bytes(run.data[start - run.start : end - run.start])

    def pieces(self, start: int, end: int) -> list[Bytes]:
        """The bytes in pieces that no later write changes."""
        pieces: list[Bytes] = []
        while start < end:
            run = self._runs[start - start % self.size]
            self._pool.order.move_to_end(run)
            stop = min(end, run.end)
            if run.records:
                pieces += [
                    memoryview(data)[max(0, start - at) : stop - at]
                    for at, data in run.records
                    if at < stop and start < at + len(data)
                ]
            elif stop - start == len(run.data):
                run.data = bytes(run.data)
                pieces.append(run.data)
            else:
                view = memoryview(run.data)[start - run.start : stop - run.start]
                pieces.append(view if view.readonly else bytes(view))
            start = stop
        return pieces

    def put(self, start: int, data: Bytes) -> None:
        """The caller has made sure of the room."""
        size, end = self.size, start + len(data)
        self.valid.add(start, end)
        if size // _MOST_RECORDS_A_BLOCK <= len(data) < size and self._keep_record(start, data):
            return
        if start % size + len(data) <= size:
            self._patch(start, data)
            return
        longest = max(size, self._pool.capacity // _LEAST_RUNS // size * size)
        view, first, last = memoryview(data), start + -start % size, end - end % size
        if start < first:
            self._patch(start, view[: first - start])
        for low in range(first, last, longest):
            high = min(last, low + longest)
            whole = high - low == len(data)
            self._clear(low, high)
            self._add(low, high, bytes(data if whole else view[low - start : high - start]))
        if last < end:
            self._patch(last, view[last - start :])

    def _keep_record(self, start: int, data: Bytes) -> bool:
        """For less than a block. False unless it follows all that its one or two blocks hold."""
        first = start - start % self.size
        second, run = first + self.size, self._runs.get(first)
        crosses = start + len(data) > second
        if crosses and second in self._runs:
            return False
        if run is None:
            run = self._add(first, second, b"")
            run.records = []
        elif not run.records or start < run.records[-1][0] + len(run.records[-1][1]):
            return False
        self._pool.order.move_to_end(run)
        if crosses:
            view = memoryview(bytes(data))
            run.records.append((start, view[: second - start]))
            self._add(second, second + self.size, b"").records = [(second, view[second - start :])]
        else:
            run.records.append((start, bytes(data)))
        return True

    def _take_records(self, run: Run) -> list[tuple[int, Bytes]]:
        """Its neighbours copy their halves, or they would keep memory that is not counted."""
        records, run.records = run.records or [], None
        for block, edge in ((run.start - self.size, -1), (run.end, 0)):
            beside = self._runs.get(block)
            if beside is not None and beside.records:
                at, data = beside.records[edge]
                if at == run.end or at + len(data) == run.start:
                    beside.records[edge] = at, bytes(data)
        return records

    def _patch(self, start: int, data: Bytes) -> None:
        within = start % self.size
        block = start - within
        run = self._runs.get(block)
        if run is None:
            run = self._add(block, block + self.size, b"")
        elif run.end - run.start > self.size:
            self._split(run)
            run = self._runs[block]
        elif run.records:
            for record in self._take_records(run):
                self._patch(*record)
        self._pool.order.move_to_end(run)
        old = run.data
        if not within and len(data) >= len(old):
            run.data = bytes(data)
            return
        if not isinstance(old, bytearray):
            old = run.data = bytearray(old)
        if len(old) < within:
            old += bytes(within - len(old))
        old[within : within + len(data)] = data

    def _add(self, start: int, end: int, data: bytes) -> Run:
        run = Run(self, start, end, data)
        for block in range(start, end, self.size):
            self._runs[block] = run
        self._pool.order[run] = None
        self._pool.free -= end - start
        return run

    def _remove(self, run: Run) -> None:
        if run.records:
            self._take_records(run)
        for block in range(run.start, run.end, self.size):
            del self._runs[block]
        del self._pool.order[run]
        self._pool.free += run.end - run.start

    def _split(self, run: Run) -> None:
        self._remove(run)
        for at in range(0, run.end - run.start, self.size):
            start = run.start + at
            self._add(start, start + self.size, bytes(run.data[at : at + self.size]))

    def _clear(self, start: int, end: int) -> None:
        """Remove exactly these blocks."""
        for block in filter(self._runs.__contains__, range(start, end, self.size)):
            run = self._runs[block]
            if run.start < start or end < run.end:
                self._split(run)
            self._remove(self._runs[block])

    def unsent(self) -> RangeSet:
        return RangeSet([*self.dirty, *self.flying])

    def is_clean(self, run: Run) -> bool:
        start, end = run.start, run.end
        return not (self.dirty.overlaps(start, end) or self.flying.overlaps(start, end))

    def evict(self, run: Run) -> int:
        """Returns how many blocks that was."""
        self.valid.remove(run.start, run.end)
        self._remove(run)
        return (run.end - run.start) // self.size

    def evict_clean(self, start: int, end: int) -> int:
        """The clean runs that have a block in the range, and end within it."""
        evicted = 0
        for block in range(start - start % self.size, end, self.size):
            run = self._runs.get(block)
            if run is not None and run.end <= end and self.is_clean(run):
                evicted += self.evict(run)
        return evicted

    def invalidate(self, start: int, end: int) -> int:
        """Forget the range, dirty or not. Returns how many blocks had bytes in it."""
        size, touched = self.size, RangeSet()
        for low, high in self.valid.within(start, end):
            touched.add(low - low % size, high + -high % size)
        self.valid.remove(start, end)
        self.dirty.remove(start, end)
        for low, high in touched:
            # Only the blocks at the two ends of the range can have valid bytes left.
            first = low + size * self.valid.overlaps(low, low + size)
            self._clear(first, high - size * self.valid.overlaps(high - size, high))
        return touched.total() // size
