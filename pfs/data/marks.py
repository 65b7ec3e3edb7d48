"""A file of fixed cells, each blank or holding one mark.

A cell that is in use is never rewritten with other bytes, so a torn write spoils only a mark that
nobody relies on yet, or any more. The file never grows, so it works on a full disk.
"""

import errno
import heapq
from contextlib import suppress

from msgspec.structs import replace

from pfs.core.ranges import RangeSet
from pfs.data.disk import Disk
from pfs.data.handles import Handle
from pfs.data.records import Mark, seal, unseal
from pfs.data.slot import longest

CELLS = 1024
RANGES_IN_MARK = 6
_SOLID_IN_MARK = 2
_CELL_BYTES = 256
_BLANK = bytes(_CELL_BYTES)


class MarkFile:
    def __init__(self, disk: Disk, path: str) -> None:
        self._file = Handle(disk, path, create=True)
        self.close = self._file.close
        self.status = self._file.status
        self._cells = [_BLANK] * CELLS
        self._cell_of: dict[int, int] = {}
        self._free: list[int] = []
        self._sequence = 0
        self._unwritten = RangeSet()
        self._unsynced = RangeSet()
        self.promised = False
        """A mark was added that is not durable yet."""

    def __len__(self) -> int:
        return len(self._cell_of)

    @property
    def durable(self) -> bool:
        return not self._unsynced

    def load(self) -> list[Mark]:
        """The marks that are there, oldest first."""
        size = CELLS * _CELL_BYTES
        stored = self._file.read(0, size)
        if len(stored) < size:
            stored = stored.ljust(size, b"\0")
            self._file.write(0, stored)
        elif self._file.status().allocated_bytes < size:
            # A power loss or a copying tool left holes, which a full disk could not fill later.
            with suppress(OSError):
                self._file.write(0, stored)
        self._file.sync()
        marks = []
        for cell in range(CELLS):
            sealed = stored[cell * _CELL_BYTES : (cell + 1) * _CELL_BYTES]
            mark = None if sealed == _BLANK else unseal(Mark, sealed)
            if mark is None:
                self._free.append(cell)
            else:
                self._cells[cell], self._cell_of[mark.sequence] = sealed, cell
                marks.append(mark)
        self._sequence = max(self._cell_of, default=0)
        return sorted(marks, key=lambda mark: mark.sequence)

    def add(self, mark: Mark) -> Mark:
        """It counts from the next `commit` on."""
        if not self._free:
            raise OSError(errno.EIO, "too many slots could not be synced")
        self._sequence += 1
        header = replace(mark.header, solid=longest(mark.header.solid, _SOLID_IN_MARK), busy=())
        mark = replace(mark, header=header, sequence=self._sequence)
        self._cell_of[mark.sequence] = cell = heapq.heappop(self._free)
        self._set(cell, seal(mark, _CELL_BYTES))
        self.promised = True
        return mark

    def release(self, mark: Mark) -> None:
        cell = self._cell_of.pop(mark.sequence)
        heapq.heappush(self._free, cell)
        self._set(cell, _BLANK)

    def write(self) -> None:
        for first, last in self._unwritten:
            self._file.write(first * _CELL_BYTES, b"".join(self._cells[first:last]))
        self._unwritten.clear()

    def commit(self) -> None:
        if self._unsynced:
            try:
                self.write()
                self._file.sync()
            except OSError:
                # The kernel may have dropped the pages, so another sync alone would prove nothing.
                self._unwritten = RangeSet(self._unsynced)
                raise
            self._unsynced.clear()
        self.promised = False

    def _set(self, cell: int, sealed: bytes) -> None:
        self._cells[cell] = sealed
        self._unwritten.add(cell, cell + 1)
        self._unsynced.add(cell, cell + 1)
