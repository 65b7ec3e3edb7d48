"""Where a file's bytes live.

Byte `x` is in slot `(x // unit) % width`, and a slot holds its units back to back. A copy of a
slot is good (read and written), filling (written only, while repair copies the rest) or stale
(neither). A slot always has at least one good copy.
"""

from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from pfs.core import limits


class CopyState(Enum):
    GOOD = auto()
    FILLING = auto()
    STALE = auto()


class Piece(NamedTuple):
    """A run of a file's bytes that is contiguous in one slot."""

    slot: int
    slot_offset: int
    start: int
    end: int


class Recipe(Struct, frozen=True, gc=False):
    unit: int
    block: int
    slots: tuple[tuple[int, ...], ...]
    """For each slot, the ids of the servers with a good copy."""
    copies: int = 1
    """How many good copies each slot should have."""
    epoch: int = 0
    filling: tuple[tuple[int, int], ...] = ()
    """Pairs of slot and server, as is `stale`."""
    stale: tuple[tuple[int, int], ...] = ()
    losses: int = 0
    """How often a power loss may have cost this file bytes that were not yet synced."""

    @property
    def width(self) -> int:
        return len(self.slots)

    @property
    def max_size(self) -> int:
        return len(self.slots) * (limits.SLOT_BYTES // self.unit * self.unit)

    @property
    def whole(self) -> bool:
        """Whether every slot has just the copies that it should, all good."""
        return not (self.filling or self.stale) and set(map(len, self.slots)) == {self.copies}

    def pieces(self, start: int, end: int) -> Iterator[Piece]:
        unit, width = self.unit, len(self.slots)
        while start < end:
            index, within = divmod(start, unit)
            stop = min(end, start - within + unit)
            yield Piece(index % width, index // width * unit + within, start, stop)
            start = stop

    def slot_length(self, slot: int, size: int) -> int:
        """How many of the file's first `size` bytes are in `slot`."""
        stripes, rest = divmod(size, self.unit * self.width)
        return stripes * self.unit + min(self.unit, max(0, rest - slot * self.unit))

    def size_from(self, slot: int, length: int) -> int:
        """The smallest file in which `slot` is `length` bytes long."""
        if not length:
            return 0
        stripes, within = divmod(length - 1, self.unit)
        return (stripes * self.width + slot) * self.unit + within + 1

    def write_targets(self, slot: int) -> tuple[int, ...]:
        if not self.filling:
            return self.slots[slot]
        return self.slots[slot] + tuple(server for at, server in self.filling if at == slot)

    def all_copies(self) -> list[tuple[int, int]]:
        """Every pair of slot and server, whatever its state."""
        good = [(slot, server) for slot, servers in enumerate(self.slots) for server in servers]
        return [*good, *self.filling, *self.stale]

    def with_copies(self, slot: int, servers: Iterable[int], state: CopyState | None) -> "Recipe":
        """The next epoch, with these copies of `slot` in `state`, or dropped if that is None."""
        moved = [(slot, server) for server in servers]

        def after(pairs: Iterable[tuple[int, int]], kind: CopyState) -> tuple[tuple[int, int], ...]:
            kept = tuple(pair for pair in pairs if pair not in moved)
            return (*kept, *moved) if state is kind else kept

        good = after(((slot, server) for server in self.slots[slot]), CopyState.GOOD)
        assert good, "the last good copy is never given up"
        return replace(
            self,
            epoch=self.epoch + 1,
            slots=(*self.slots[:slot], tuple(pair[1] for pair in good), *self.slots[slot + 1 :]),
            filling=after(self.filling, CopyState.FILLING),
            stale=after(self.stale, CopyState.STALE),
        )
