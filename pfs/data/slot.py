"""One slot's open file: checked reads, and writes that a killed process can put right.

- Between calls the file ends with the slot's last byte, and later checksums are blank.
- A blank checksum stands for a hole, which must read as zeros.
- Blocks that are being overwritten are named in the header until their checksums fit again.

Surviving a power loss takes marks as well, which are the caller's to make.
"""

import errno
import struct
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace
from xxhash import xxh3_128

from pfs.core.errors import Damaged
from pfs.core.limits import MIB
from pfs.core.ranges import Range, RangeSet
from pfs.data.disk import Buffer
from pfs.data.handles import Handle
from pfs.data.layout import ENTRY_BYTES, GROUP_BLOCKS, HEADER_BYTES, Extent, Layout, group_end
from pfs.data.records import Header, SlotKey, seal, unseal

_SOLID_RANGES = 12
_BUSY_RANGES = 8
_STRETCH_BYTES = 4 * MIB


class _Patch(NamedTuple):
    blocks: Range
    entries: list[int]
    offset: int
    data: Buffer


def read_header(file: Handle, key: SlotKey) -> Header | None:
    header = unseal(Header, file.read(0, HEADER_BYTES))
    return header if header is not None and header.key == key else None


def longest(ranges: Iterable[Range], count: int) -> tuple[Range, ...]:
    kept = tuple(ranges)
    if len(kept) <= count:
        return kept
    return tuple(sorted(sorted(kept, key=lambda span: span[0] - span[1])[:count]))


def _packed(entries: Sequence[int]) -> bytes:
    return struct.pack(f"<{len(entries)}Q", *entries)


class Slot:
    def __init__(self, file: Handle, header: Header) -> None:
        self.file = file
        self.header = header
        self.key = header.key
        self.layout = Layout(self.key, header.block)
        self.torn = False
        """A write failed, and so did putting it right."""

    # Reading

    def read(self, offset: int, length: int) -> list[bytes]:
        end = min(offset + length, self.header.length)
        parts = []
        while offset < end:
            first, last = self.layout.blocks_of(offset, end)
            data, damaged = self._load(first, min(last, group_end(first)))
            if damaged:
                raise self._damage(damaged[0])
            start = first * self.header.block
            parts.append(data[offset - start : end - start])
            offset = start + len(data)
        return parts

    def read_cached(self, offset: int, length: int) -> Buffer | None:
        """Sound blocks of one group, from memory. Anything else is for `read` to deal with."""
        block, end = self.header.block, min(offset + length, self.header.length)
        first, last = self.layout.blocks_of(offset, end)
        if offset >= end or last > group_end(first):
            return None
        start, stop = first * block, min(last * block, self.header.length)
        stored = self.file.read_cached(self.layout.entry_at(first), (last - first) * ENTRY_BYTES)
        data = self.file.read_cached(self.layout.data_at(start), stop - start)
        if _packed(self.layout.entries(first, data)) != stored:
            return None
        return data if (start, stop) == (offset, end) else data[offset - start : end - start]

    def damaged(self, first: int, last: int) -> list[int]:
        return [index for span in self.stretches(first, last) for index in self._load(*span)[1]]

    def stretches(self, first: int, last: int) -> Iterator[Range]:
        """Blocks, few enough to read at once, leaving out groups that were never written."""
        last = min(last, self.header.blocks)
        while first < last:
            if first and first % GROUP_BLOCKS == 0:
                first = self._skip_holes(first)
            stop = min(last, group_end(first), first + _STRETCH_BYTES // self.header.block)
            if first < stop:
                yield first, stop
            first = stop

    def digest(self, start: int, end: int) -> bytes:
        digest = xxh3_128(struct.pack("<Q", min(self.header.length, end)))
        salt = self.layout.salt
        for first, last in self.stretches(*self.layout.blocks_of(start, end)):
            for index, entry in enumerate(self._entries(first, last), first):
                if entry and (content := entry ^ salt(index)):
                    digest.update(struct.pack("<QQ", index, content))
        return digest.digest()

    def holes(self, first: int, last: int) -> RangeSet:
        """Blocks that were never written, and still read as zeros."""
        holes = RangeSet([(first, last)])
        for start, stop in self.stretches(first, last):
            used = [at for at, entry in enumerate(self._entries(start, stop), start) if entry]
            for index in used + self._load(start, stop)[1]:
                holes.remove(index, index + 1)
        return holes

    def _skip_holes(self, first: int) -> int:
        found = self.file.next_data(self.layout.entry_at(first))
        data = self.header.blocks if found is None else self.layout.group_start(found)
        solid = (max(start, first) for start, end in self.header.solid if end > first)
        return min(data, next(solid, data))

    def _load(self, first: int, last: int) -> tuple[bytes, list[int]]:
        """Blocks of one group, up to the slot's end, and which of them are damaged."""
        try:
            stored, data = self._entries(first, last), self._data(first, last)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            return b"", list(range(first, last))
        found = self.layout.entries(first, data)
        if found == stored:
            return data, []
        solid, salt = RangeSet(self.header.solid), self.layout.salt
        damaged = [
            index
            for index, (entry, actual) in enumerate(zip(stored, found, strict=False), first)
            if entry != actual
            and (entry or actual != salt(index) or solid.covers(index, index + 1))
        ]
        return data, damaged + list(range(first + len(found), last))

    def _data(self, first: int, last: int) -> bytes:
        """If the file was cut short, only the blocks that are left whole."""
        block = self.header.block
        wanted = min(last * block, self.header.length) - first * block
        data = self.file.read(self.layout.data_at(first * block), wanted)
        return data if len(data) == wanted else data[: len(data) // block * block]

    def _entries(self, first: int, last: int) -> list[int]:
        wanted = (last - first) * ENTRY_BYTES
        packed = self.file.read(self.layout.entry_at(first), wanted).ljust(wanted, b"\0")
        return list(struct.unpack(f"<{last - first}Q", packed))

    def _damage(self, index: int) -> Damaged:
        offset = index * self.header.block
        return Damaged(f"the block at byte {offset} of {self.key} does not match its checksum")

    # Writing

    def write(self, extents: Iterable[Extent]) -> None:
        runs = self.layout.runs(extents)
        while patches := [self._patch(run) for run in islice(runs, _BUSY_RANGES)]:
            self._apply(patches)

    def check_partial(self, extents: Sequence[Extent]) -> None:
        """Raises if a block of which `extents` would leave some old bytes is damaged."""
        partial = RangeSet(self.layout.touched(extents))
        for extent in extents:
            if len(extent.data) >= self.header.block or extent.offset % self.header.block == 0:
                partial.remove(*self._covered(extent))
        for span in partial:
            if damaged := self.damaged(*span):
                raise self._damage(damaged[0])

    def replacements(self, extents: Iterable[Extent]) -> list[Extent]:
        """Those parts of `extents` that each replace the whole of a damaged block."""
        block, length = self.header.block, self.header.length
        return [
            extent.part(index * block, min(index * block + block, length))
            for extent in extents
            for index in self.damaged(*self._covered(extent))
        ]

    def replace_block(self, whole: Extent) -> None:
        """For a damaged block only. A crash leaves it damaged or mended, so it needs no mark."""
        index = whole.offset // self.header.block
        self._write_entries(index, self.layout.entries(index, whole.data))
        self.file.write(self.layout.data_at(whole.offset), whole.data)

    def extend(self, length: int) -> None:
        self.file.truncate(self.layout.file_size(length))
        self.write_header(replace(self.header, length=length))

    def write_header(self, header: Header) -> None:
        self.file.write(0, seal(header, HEADER_BYTES))
        self.header = header

    def _covered(self, extent: Extent) -> Range:
        """The blocks of which `extent` leaves no old byte."""
        block = self.header.block
        last = -(-extent.end // block) if extent.end >= self.header.length else extent.end // block
        return -(-extent.offset // block), last

    def _patch(self, run: list[Extent]) -> _Patch:
        start, end = run[0].offset, run[-1].end
        first, last = blocks = self.layout.blocks_of(start, end)
        if len(run) == 1 and self._covered(run[0]) == blocks:
            return _Patch(blocks, self.layout.entries(first, run[0].data), start, run[0].data)
        old = b""
        if first < self.header.blocks:
            old, damaged = self._load(first, min(last, self.header.blocks))
            replaced = RangeSet(map(self._covered, run) if damaged else ())
            for index in damaged:
                if not replaced.covers(index, index + 1):
                    raise self._damage(index)
        base = first * self.header.block
        merged = bytearray(old.ljust(end - base, b"\0"))
        for offset, data in run:
            merged[offset - base : offset - base + len(data)] = data
        changed = memoryview(merged)[start - base : end - base]
        return _Patch(blocks, self.layout.entries(first, merged), start, changed)

    def _apply(self, patches: list[_Patch]) -> None:
        before = self.header
        solid = RangeSet(before.solid)
        busy = tuple(patch.blocks for patch in patches if patch.blocks[0] < before.blocks)
        begun: list[Range] = []
        try:
            if busy:
                self.write_header(replace(before, busy=busy))
            for patch in patches:
                begun.append(patch.blocks)
                # Checksums go first: on a full disk, no block is left without room for its own.
                self._write_entries(patch.blocks[0], patch.entries)
                self.file.write(self.layout.data_at(patch.offset), patch.data)
                solid.add(*patch.blocks)
            length = max(before.length, patches[-1].offset + len(patches[-1].data))
            self.write_header(replace(before, length=length, solid=longest(solid, _SOLID_RANGES)))
        except OSError:
            self.torn = True
            self.settle(before, begun)
            self.torn = False
            raise

    def _write_entries(self, first: int, entries: Sequence[int]) -> None:
        self.file.write(self.layout.entry_at(first), _packed(entries))

    # Cutting and settling, neither of which needs free space for bytes that were answered for

    def last_entry_if_cut(self, length: int) -> int | None:
        """None if the checksum stays as it is, so that a damaged block stays damaged."""
        index, kept = divmod(length, self.header.block)
        if not kept or length >= self.header.length:
            return None
        data, damaged = self._load(index, index + 1)
        if damaged or not self._entries(index, index + 1)[0]:
            return None
        return self.layout.entries(index, data[:kept])[0]

    def settle(self, header: Header, doubtful: Iterable[Range], entry: int | None = None) -> None:
        """Cut the file down to `header`, and take whatever the doubtful blocks hold as right.

        `entry` is the last block's new checksum.
        """
        self.header = header
        blocks, size = header.blocks, self.layout.file_size(header.length)
        if self.file.status().size > size:
            self.file.truncate(size)
        if blocks % GROUP_BLOCKS:
            self._correct_entries(blocks, [0] * (group_end(blocks) - blocks))
        if entry is not None:
            self._write_entries(blocks - 1, [entry])
        solid = RangeSet(header.solid)
        for span in doubtful:
            for first, last in self.stretches(*span):
                for index, written in enumerate(self._recompute(first, last), first):
                    (solid.add if written else solid.remove)(index, index + 1)
        kept = longest(solid.within(0, blocks), _SOLID_RANGES)
        self.write_header(replace(header, solid=kept, busy=()))

    def _recompute(self, first: int, last: int) -> list[int]:
        found = self.layout.entries(first, self._data(first, last))
        pairs = enumerate(zip(self._entries(first, last), found, strict=False), first)
        salt = self.layout.salt
        entries = [0 if new == salt(at) and new != old else new for at, (old, new) in pairs]
        self._correct_entries(first, entries)
        return entries

    def _correct_entries(self, first: int, entries: list[int]) -> None:
        pairs = zip(self._entries(first, first + len(entries)), entries, strict=True)
        wrong = RangeSet((at, at + 1) for at, (old, new) in enumerate(pairs) if old != new)
        for start, end in wrong:
            self._write_entries(first + start, entries[start:end])
