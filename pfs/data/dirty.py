"""Slots with unsynced writes: which marks they need, and syncing them from any thread."""

from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from threading import Lock

from attrs import Factory, define

from pfs.core.ranges import INFINITY, Range, RangeSet
from pfs.data.disk import Disk
from pfs.data.handles import Handle
from pfs.data.marks import RANGES_IN_MARK
from pfs.data.records import Header, Mark, SlotKey, bucket_path

_WIDENING = 8


@define
class Period:
    """The writes to a slot since its last sync began."""

    base: Header
    new: bool
    covered: RangeSet
    grain: int = 1

    @classmethod
    def begin(cls, base: Header, new: bool) -> "Period":
        return cls(base, new, RangeSet([(base.blocks, INFINITY)]))

    def uncovered(self, blocks: Iterable[Range]) -> list[Range]:
        return [span for span in blocks if not self.covered.covers(*span)]

    def widen(self, blocks: Sequence[Range], grow: bool) -> tuple[Range, ...]:
        """Ranges for one more mark. The first is exact; later ones grow, so that few are needed."""
        grain = self.grain if grow else 1
        while True:
            wide = RangeSet((a // grain * grain, -(-b // grain) * grain) for a, b in blocks)
            if len(wide) <= RANGES_IN_MARK:
                break
            grain *= 2
        if blocks and grow:
            self.grain = min(grain * _WIDENING, INFINITY // _WIDENING)
        return tuple(wide)


@define(eq=False)
class Dirty:
    key: SlotKey
    since: int
    """The tick at which its oldest mark was made."""
    exists: bool
    """Marks are made ahead of writes, which may then be refused."""
    marks: list[Mark] = Factory(list)
    period: Period | None = None
    unstarted_bytes: int = 0
    """Written since write-back was last started."""
    error: OSError | None = None
    """From a sync that failed. The kernel reports that once, so it is kept under `lock`."""
    lock: Lock = Factory(Lock)


@define(eq=False)
class Ticket:
    """A sync that is under way, and the marks that it will make needless."""

    dirty: Dirty
    marks: tuple[Mark, ...]
    error: OSError | None = None


def flush(disk: Disk, tickets: Sequence[Ticket]) -> None:
    """Sync the slots and their new names. Each ticket gets its own outcome."""
    if len(tickets) > 1:
        for ticket in tickets:
            start_writeback(disk, ticket.dirty.key)
    named: dict[int, list[Ticket]] = {}
    for ticket in tickets:
        if ticket.dirty.exists:
            _flush_file(disk, ticket)
            if ticket.error is None and any(mark.new for mark in ticket.marks):
                named.setdefault(ticket.dirty.key.bucket, []).append(ticket)
    for bucket, waiting in named.items():
        try:
            disk.sync_directory(bucket_path(bucket))
        except OSError as error:
            for ticket in waiting:
                ticket.error = ticket.dirty.error = error


def start_writeback(disk: Disk, key: SlotKey) -> None:
    with suppress(OSError), closing(Handle(disk, key.path)) as file:
        file.start_writeback()


def _flush_file(disk: Disk, ticket: Ticket) -> None:
    dirty = ticket.dirty
    try:
        with dirty.lock, closing(Handle(disk, dirty.key.path)) as file:
            try:
                if dirty.error is None:
                    file.sync()
            except OSError as error:
                dirty.error = error
        ticket.error = dirty.error
    except OSError as error:
        if dirty.exists:
            ticket.error = error
