"""One shard's marks, from before a write until after its sync, and across restarts.

- A slot's file changes only under a durable mark. Mending a damaged block is the one exception.
- A mark is released only once its slot is synced.
- A slot whose sync failed is refused until it is replaced, or until a restart reports its loss.
- A slot that cannot be settled now, say on a full disk, keeps its marks and is tried at each use.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress

from msgspec.structs import replace
from xxhash import xxh3_64_intdigest

from pfs.core.errors import Damaged, NotServing
from pfs.core.ranges import Range
from pfs.data import recovery
from pfs.data.dirty import Dirty, Period, Ticket, flush
from pfs.data.disk import Disk
from pfs.data.files import SlotFiles
from pfs.data.marks import CELLS, MarkFile
from pfs.data.records import Header, Intent, Mark, SlotKey, bucket_path

_SETTLED_AT_ONCE = 64
_MARKS_FOR_WRITES = CELLS - 2 * _SETTLED_AT_ONCE
_LOST_BOOT = 0


class Journal:
    def __init__(self, disk: Disk, files: SlotFiles, path: str) -> None:
        self._disk = disk
        self._files = files
        self._boot = xxh3_64_intdigest(disk.boot_id().encode()) | 1
        self.marks = MarkFile(disk, path)
        self.dirty: dict[SlotKey, Dirty] = {}
        self.losses: dict[SlotKey, Mark] = {}
        self.failures: deque[tuple[SlotKey, OSError]] = deque()
        """Newly failed slots, for the reactor thread to take and report."""
        self.tick = 0
        self._unsettled: dict[SlotKey, list[Mark]] = {}
        self._failed: dict[SlotKey, OSError] = {}

    # Writes

    @property
    def full(self) -> bool:
        return len(self.marks) >= _MARKS_FOR_WRITES

    def covering(self, key: SlotKey, blocks: Iterable[Range]) -> Dirty | None:
        """The slot's entry, if a write to these blocks needs no further mark."""
        dirty = self.dirty.get(key)
        if dirty is None or dirty.period is None or dirty.period.uncovered(blocks):
            return None
        return dirty

    def intend(self, header: Header, new: bool, blocks: Iterable[Range], exact: bool) -> Dirty:
        """Add the mark that a write to these blocks needs, if any. It still has to be committed."""
        key = header.key
        dirty = self.dirty.get(key)
        period = dirty.period if dirty is not None else None
        if period is None or (new and period.base != header):
            period = Period.begin(header, new)
        needed = period.uncovered(blocks)
        if dirty is not None and period is dirty.period and not needed:
            return dirty
        if self.full:
            raise NotServing("too many slots wait for a sync")
        if dirty is None:
            dirty = self.dirty[key] = Dirty(key, self.tick, exists=not new)
        ranges = period.widen(needed, grow=not exact)
        mark = Mark(Intent.WRITE, period.base, period.new, ranges, boot=self._boot)
        dirty.marks.append(self.marks.add(mark))
        dirty.period = period
        for span in ranges:
            period.covered.add(*span)
        return dirty

    def begin_sync(self, key: SlotKey) -> Ticket | None:
        dirty = self.dirty.get(key)
        if dirty is None:
            return None
        dirty.period, dirty.since = None, self.tick
        return Ticket(dirty, tuple(dirty.marks))

    def end_sync(self, tickets: Iterable[Ticket]) -> None:
        for ticket in tickets:
            dirty = ticket.dirty
            if self.dirty.get(dirty.key) is not dirty:
                continue
            if dirty.error is not None:
                self.fail(dirty.key, dirty.error)
            elif ticket.error is None or isinstance(ticket.error, FileNotFoundError):
                synced = [mark for mark in dirty.marks if mark in ticket.marks]
                del dirty.marks[: len(synced)]
                self._release(synced)
                if not dirty.marks:
                    del self.dirty[dirty.key]
        with suppress(OSError):
            self.marks.write()

    def sync(self, keys: Iterable[SlotKey]) -> OSError | None:
        """Sync on this thread. Returns the first error."""
        tickets = [ticket for key in list(keys) if (ticket := self.begin_sync(key))]
        flush(self._disk, tickets)
        self.end_sync(tickets)
        return next((ticket.error for ticket in tickets if ticket.error), None)

    def fail(self, key: SlotKey, error: OSError) -> None:
        """Nobody knows any more what the disk holds of this slot."""
        if dirty := self.dirty.pop(key, None):
            dirty.error = error
            self._unsettled[key] = dirty.marks
        self._failed[key] = error
        self.failures.append((key, error))
        self._files.forget(key)
        marks = self._unsettled.get(key, [])
        if marks and not self._is_lost(marks):
            with suppress(OSError):
                marks.append(self.marks.add(replace(marks[-1], boot=_LOST_BOOT)))
                self.marks.commit()

    def is_sound(self, key: SlotKey) -> bool:
        """Whether `check` has nothing to do."""
        return key not in self._failed and key not in self._unsettled

    def check(self, key: SlotKey) -> None:
        """Raises unless the slot may be used."""
        if error := self._failed.get(key):
            raise Damaged(f"{key} could not be written to the disk: {error.strerror}")
        self.settle(key)

    # Changes that are durable when they return, once the marks are committed

    def cut(self, header: Header, new: bool, last_entry: int | None = None) -> None:
        """Trim a slot that has no unsynced writes, or with `new` replace any slot."""
        key = header.key
        mark = self.marks.add(Mark(Intent.CUT, header, new, (), last_entry, self._boot))
        self._unsettled[key] = [*self._take_marks(key), mark]
        if new:
            self._failed.pop(key, None)
        self.marks.commit()
        self.settle(key, header)

    def remove(self, keys: Sequence[SlotKey]) -> None:
        for key in keys:
            if marks := self._take_marks(key):
                self._unsettled[key] = marks
            self._files.remove(key)
        for bucket in sorted({key.bucket for key in keys}):
            self._disk.sync_directory(bucket_path(bucket))
        for key in keys:
            self._release(self._unsettled.pop(key, []))
            self._failed.pop(key, None)

    def _take_marks(self, key: SlotKey) -> list[Mark]:
        if dirty := self.dirty.pop(key, None):
            dirty.exists = False
            return dirty.marks
        return self._unsettled.pop(key, [])

    # Restarts

    def recover(self) -> None:
        for mark in self.marks.load():
            if mark.intent is Intent.REPORT:
                self.losses[mark.header.key] = mark
            else:
                self._unsettled.setdefault(mark.header.key, []).append(mark)
        keys = list(self._unsettled)
        for start in range(0, len(keys), _SETTLED_AT_ONCE):
            batch = keys[start : start + _SETTLED_AT_ONCE]
            for key in batch:
                self._note_loss(key)
            self.marks.commit()
            for key in batch:
                with suppress(OSError):
                    self.settle(key)
                if key in self._failed:
                    self._note_loss(key)
        self.marks.commit()

    def settle(self, key: SlotKey, header: Header | None = None) -> None:
        marks = self._unsettled.get(key)
        if marks is None:
            return
        self._note_loss(key)
        if self.marks.promised:
            self.marks.commit()
        # No write begins until an earlier cut is durably over, so a cut outranks all other marks.
        cuts = [mark for mark in marks if mark.intent is Intent.CUT]
        if cuts:
            slot = recovery.cut(self._files, cuts[-1], header or cuts[-1].header)
        elif self._is_lost(marks):
            slot = recovery.after_loss(self._files, marks)
        else:
            slot = recovery.after_kill(self._files, marks)
        try:
            if slot is not None:
                slot.file.sync()
            if any(mark.new for mark in marks):
                self._disk.sync_directory(bucket_path(key.bucket))
        except OSError as error:
            if slot is not None:
                slot.file.drop_cache()
            if not cuts:
                self.fail(key, error)
            raise
        self._files.changed(key)
        # Cells are blanked in no order, and only this mark would alone lead to the same slot again.
        anchor = cuts[-1] if cuts else min(reversed(marks), key=lambda mark: mark.header.length)
        if len(marks) > 1:
            self._unsettled[key] = [anchor]
            self._release(mark for mark in marks if mark is not anchor)
            self.marks.commit()
        self._release(self._unsettled.pop(key))

    def reported(self, keys: Iterable[SlotKey]) -> None:
        self._release(self.losses.pop(key) for key in keys if key in self.losses)
        self.marks.commit()

    def _is_lost(self, marks: Sequence[Mark]) -> bool:
        return any(mark.intent is Intent.WRITE and mark.boot != self._boot for mark in marks)

    def _note_loss(self, key: SlotKey) -> None:
        marks = self._unsettled[key]
        if self._is_lost(marks) and key not in self.losses:
            self.losses[key] = self.marks.add(Mark(Intent.REPORT, marks[-1].header))

    def _release(self, marks: Iterable[Mark]) -> None:
        for mark in marks:
            self.marks.release(mark)
