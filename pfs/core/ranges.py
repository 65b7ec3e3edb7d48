"""Sets of half-open byte ranges."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

INFINITY = (1 << 63) - 1
Range = tuple[int, int]


class RangeSet:
    """Disjoint ranges, kept as one sorted list of edges: a start, its end, the next start.

    An offset is inside the set when an odd number of edges lie at or below it. Up to one range is
    a tuple instead, which the cycle collector does not have to search: each cached file has five.
    """

    __slots__ = ("_edges",)

    def __init__(self, ranges: Iterable[Range] = ()) -> None:
        self._edges: list[int] | tuple[int, ...] = ()
        for start, end in ranges:
            self.add(start, end)

    def __bool__(self) -> bool:
        return bool(self._edges)

    def __len__(self) -> int:
        return len(self._edges) // 2

    def __iter__(self) -> Iterator[Range]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def __repr__(self) -> str:
        return f"RangeSet({list(self)})"

    def total(self) -> int:
        return sum(self._edges[1::2]) - sum(self._edges[::2])

    def clear(self) -> None:
        self._edges = ()

    def add(self, start: int, end: int) -> None:
        if start < end:
            edges = self._edges
            low, high = bisect_left(edges, start), bisect_right(edges, end)
            new = (start, end)[low & 1 : 2 - (high & 1)]
            if isinstance(edges, list):
                edges[low:high] = new
            else:
                edges = edges[:low] + new + edges[high:]
                self._edges = edges if len(edges) <= 2 else list(edges)

    def remove(self, start: int, end: int) -> None:
        if start < end and (edges := self._edges):
            low, high = bisect_left(edges, start), bisect_right(edges, end)
            new = (start, end)[1 - (low & 1) : 1 + (high & 1)]
            if isinstance(edges, list):
                edges[low:high] = new
            else:
                edges = edges[:low] + new + edges[high:]
                self._edges = edges if len(edges) <= 2 else list(edges)

    def covers(self, start: int, end: int) -> bool:
        edges = self._edges
        index = bisect_right(edges, start)
        return (index & 1 == 1 and edges[index] >= end) or start >= end

    def overlaps(self, start: int, end: int) -> bool:
        edges = self._edges
        index = bisect_right(edges, start)
        return start < end and (index & 1 == 1 or (index < len(edges) and edges[index] < end))

    def within(self, start: int, end: int) -> list[Range]:
        """The parts of [start, end) that are in the set."""
        return self._parts(start, end, 1)

    def gaps(self, start: int, end: int) -> list[Range]:
        """The parts of [start, end) that are not."""
        return self._parts(start, end, 0)

    def around(self, offset: int) -> Range:
        """The whole range, or the whole gap, in which `offset` lies."""
        edges = self._edges
        index = bisect_right(edges, offset)
        return edges[index - 1] if index else 0, edges[index] if index < len(edges) else INFINITY

    def intersection(self, ranges: Iterable[Range]) -> "RangeSet":
        return RangeSet(part for start, end in ranges for part in self.within(start, end))

    def _parts(self, start: int, end: int, inside: int) -> list[Range]:
        if start >= end:
            return []
        edges = self._edges
        low = bisect_right(edges, start)
        if low == len(edges) or edges[low] >= end:
            return [(start, end)] if low & 1 == inside else []
        cuts = [start, *edges[low : bisect_left(edges, end)], end]
        first = (low & 1) ^ inside
        return list(zip(cuts[first::2], cuts[first + 1 :: 2], strict=False))
