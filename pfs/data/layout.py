"""Where a slot's bytes and checksums lie in its file, and how a write is cut to fit. No I/O.

The file is a row of groups: a page of checksums, then the blocks that they describe.
"""

import struct
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from pfs.core.limits import KIB, MIB
from pfs.core.ranges import Range
from pfs.data.disk import Buffer
from pfs.data.records import SlotKey

HEADER_BYTES = 512
PAGE_BYTES = 4096
ENTRY_BYTES = 8
GROUP_BLOCKS = (PAGE_BYTES - HEADER_BYTES) // ENTRY_BYTES

_RUN_BYTES = MIB
_WORTH_NO_COPY_BYTES = 16 * KIB
_SALT_STEP = 0x9E3779B97F4A7C15
_MASK = (1 << 64) - 1


class Extent(NamedTuple):
    offset: int
    data: memoryview

    @property
    def end(self) -> int:
        return self.offset + len(self.data)

    def part(self, start: int, end: int) -> "Extent":
        return Extent(start, self.data[start - self.offset : end - self.offset])


class Layout:
    def __init__(self, key: SlotKey, block: int) -> None:
        self.block = block
        self._span = GROUP_BLOCKS * block
        self._group_bytes = PAGE_BYTES + self._span
        self._seed = xxh3_64_intdigest(struct.pack("<QQ", *key))
        self._zeros_hash = _hash_of_zeros(block)

    def data_at(self, offset: int) -> int:
        return offset + (offset // self._span + 1) * PAGE_BYTES

    def entry_at(self, index: int) -> int:
        group, within = divmod(index, GROUP_BLOCKS)
        return group * self._group_bytes + HEADER_BYTES + within * ENTRY_BYTES

    def file_size(self, length: int) -> int:
        return self.data_at(length - 1) + 1 if length else HEADER_BYTES

    def length_within(self, file_size: int) -> int:
        groups, rest = divmod(file_size, self._group_bytes)
        return groups * self._span + max(0, rest - PAGE_BYTES)

    def group_start(self, file_offset: int) -> int:
        """The first block of the group in which a place in the file lies."""
        return file_offset // self._group_bytes * GROUP_BLOCKS

    def blocks_of(self, start: int, end: int) -> Range:
        return start // self.block, -(-end // self.block)

    def touched(self, extents: Iterable[Extent]) -> list[Range]:
        """The blocks in which ascending extents lie."""
        block = self.block
        spans: list[Range] = []
        reach = -1
        for offset, data in extents:
            if offset + len(data) > reach:
                first = spans.pop()[0] if offset < reach + block and spans else offset // block
                spans.append((first, -(-(offset + len(data)) // block)))
                reach = spans[-1][1] * block
        return spans

    def salt(self, index: int) -> int:
        """The entry of a block of zeros. It ties every entry to its slot and its place."""
        return (self._seed + index * _SALT_STEP) & _MASK

    def entries(self, first: int, data: Buffer) -> list[int]:
        """The checksums of blocks from `first` on. A short one counts as padded with zeros."""
        block, view = self.block, memoryview(data)
        whole = len(view) // block * block
        hashes = [xxh3_64_intdigest(view[at : at + block]) for at in range(0, whole, block)]
        if whole < len(view):
            hashes.append(xxh3_64_intdigest(bytes(view[whole:]).ljust(block, b"\0")))
        seed, zeros = self._seed, self._zeros_hash
        return [
            digest ^ zeros ^ ((seed + index * _SALT_STEP) & _MASK)
            for index, digest in enumerate(hashes, first)
        ]

    def runs(self, extents: Iterable[Extent]) -> Iterator[list[Extent]]:
        """Gather extents by neighbouring blocks. Runs share no block, and each is in one group.

        A long stretch of whole blocks is a run by itself, and so is never copied.
        """
        block, span = self.block, self._span
        run: list[Extent] = []
        start = reach = 0
        for piece, alone in self._pieces(extents):
            at = piece.offset
            apart = at >= reach + block or reach % span == 0 or reach - start >= _RUN_BYTES
            if run and at >= reach and (alone or apart):
                yield run
                run = []
            if alone:
                yield [piece]
                continue
            if not run:
                start = at
            run.append(piece)
            reach = -(-(at + len(piece.data)) // block) * block
        if run:
            yield run

    def _pieces(self, extents: Iterable[Extent]) -> Iterator[tuple[Extent, bool]]:
        block, span = self.block, self._span
        for extent in extents:
            start = extent.offset
            end = start + len(extent.data)
            if end - start < _WORTH_NO_COPY_BYTES and start % span + end - start <= span:
                yield extent, False
                continue
            while start < end:
                stop = min(end, start - start % span + span)
                inner_start, inner_end = -(-start // block) * block, stop // block * block
                if start < inner_start:
                    stop = min(stop, inner_start)
                elif start < inner_end:
                    stop = inner_end
                yield extent.part(start, stop), start == inner_start and stop == inner_end
                start = stop


def group_end(index: int) -> int:
    return index - index % GROUP_BLOCKS + GROUP_BLOCKS


@lru_cache(maxsize=64)
def _hash_of_zeros(block: int) -> int:
    return xxh3_64_intdigest(bytes(block))
