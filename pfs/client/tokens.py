"""The tokens that this client holds on one file, what it asks for, and what it gives up."""

from attrs import frozen

from pfs.core import limits
from pfs.core.ranges import INFINITY, Range, RangeSet
from pfs.wire.metadata.files import Acquire

_STRIDES_AHEAD = 256
_MOST_BYTES_AHEAD = 64 * limits.MIB
_UPDATES_IN_A_ROW = 3


@frozen(eq=False)
class Surrender:
    start: int
    end: int
    keeps_reading: bool


class Updates:
    """Notices bytes that clients take turns to read and then write, such as a counter.

    Asking for the write token at the read spares each turn a second revoke. One read that no write
    follows ends it, so clients that only read are soon left to share the bytes again.
    """

    __slots__ = ("_in_a_row", "_read", "_written")

    def __init__(self) -> None:
        self._read: Range = (0, 0)
        self._written = False
        self._in_a_row = 0

    def read_missed(self, start: int, end: int) -> bool:
        """Whether a write is likely to follow."""
        again = self._written and self._overlaps(start, end)
        self._in_a_row = self._in_a_row + 1 if again else 0
        self._read, self._written = (start, end), False
        return self._in_a_row >= _UPDATES_IN_A_ROW

    def wrote(self, start: int, end: int) -> None:
        self._written = self._written or self._overlaps(start, end)

    def _overlaps(self, start: int, end: int) -> bool:
        return start < self._read[1] and self._read[0] < end


class TokenTable:
    __slots__ = ("earlier_start", "latest_start", "leaving", "readable", "updates", "writable")

    def __init__(self) -> None:
        self.readable = RangeSet()
        """Includes all that is writable."""
        self.writable = RangeSet()
        self.leaving: list[Surrender] = []
        """Still held, until their dirty bytes are flushed, but closed to new operations."""
        self.latest_start = 0
        self.earlier_start = 0
        self.updates: Updates | None = None
        """Made by the first read that lacks a token while the file is open for writing."""

    def expects_write(self, start: int, end: int) -> bool:
        """For a read that has to ask for its token."""
        self.updates = self.updates or Updates()
        return self.updates.read_missed(start, end)

    def accessed(self, start: int) -> None:
        self.earlier_start, self.latest_start = self.latest_start, start

    def add(self, write: bool, ranges: tuple[Range, ...]) -> None:
        for start, end in ranges:
            self.readable.add(start, end)
            if write:
                self.writable.add(start, end)

    def covers(self, write: bool, start: int, end: int) -> bool:
        return (self.writable if write else self.readable).covers(start, end)

    def is_leaving(self, write: bool, start: int, end: int) -> bool:
        return any(
            part.start < end and start < part.end and (write or not part.keeps_reading)
            for part in self.leaving
        )

    def request(self, file: int, write: bool, start: int, end: int) -> Acquire:
        """Everything is desired, unless the accesses have a stride with room for others between."""
        length, stride = end - start, start - self.latest_start
        if stride < length or stride != self.latest_start - self.earlier_start:
            return Acquire(file, write, (start, end), (0, INFINITY))
        if stride == length:
            run = min(end + min(length * _STRIDES_AHEAD, _MOST_BYTES_AHEAD), INFINITY)
            return Acquire(file, write, (start, end), (0, INFINITY), ((end, run),))
        count = min(_STRIDES_AHEAD, (INFINITY - end) // stride)
        ahead = tuple((start + n * stride, end + n * stride) for n in range(1, count + 1))
        return Acquire(file, write, (start, end), (start, end), ahead)

    def begin_surrender(self, for_writer: bool, required: Range, in_use: bool) -> Surrender:
        """Keep the side on which this client last worked, and let the newcomer have the other."""
        start, end = required
        if not in_use:
            start, end = 0, INFINITY
        elif start > self.latest_start:
            end = INFINITY
        elif start < self.latest_start:
            start, end = 0, max(end, self.latest_start)
        surrender = Surrender(start, end, keeps_reading=not for_writer)
        self.leaving.append(surrender)
        return surrender

    def finish_surrender(self, surrender: Surrender) -> None:
        self.writable.remove(surrender.start, surrender.end)
        if not surrender.keeps_reading:
            self.readable.remove(surrender.start, surrender.end)
