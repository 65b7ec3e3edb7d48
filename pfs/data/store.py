"""What can be done to the slots of one shard. Calls block, and run one at a time."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from attrs import evolve, frozen
from msgspec.structs import replace

from pfs.core.errors import Behind, Damaged, Missing, Outdated
from pfs.core.ranges import INFINITY, Range, RangeSet
from pfs.data.dirty import Dirty, Ticket
from pfs.data.disk import Buffer, Disk
from pfs.data.files import SlotFiles
from pfs.data.journal import Journal
from pfs.data.layout import Extent
from pfs.data.records import BUCKETS, NEVER_PREPARED, Header, SlotKey
from pfs.data.slot import Slot
from pfs.wire.data import SlotRef
from pfs.wire.orders import Delete, FoundSlot, SlotState, Trim

SHARDS = 4
_SUSPECTS = 4096

Guard = Callable[[], None]
"""Raises if the sender may no longer be served. Safe on any thread."""


@frozen
class Change:
    """A write. Its extents are ascending, and neither empty nor touching."""

    ref: SlotRef
    block: int
    create: bool
    extents: Sequence[Extent]
    guard: Guard


class Findings(NamedTuple):
    damaged: list[Range]
    next: int
    """Where to go on. At or past `length`, all is done."""
    checked_bytes: int
    length: int


class Stretch(NamedTuple):
    offset: int
    data: bytes
    header: Header


def key_of(ref: SlotRef | Trim | Delete) -> SlotKey:
    return SlotKey(ref.file, ref.slot)


def unguarded() -> None:
    """Orders need neither a lease nor a session."""


class Store:
    def __init__(self, disk: Disk, shard: int) -> None:
        self.files = SlotFiles(disk, range(shard, BUCKETS, SHARDS))
        self.journal = Journal(disk, self.files, f"marks-{shard}")
        self._suspects: dict[SlotKey, None] = {}
        """Slots with known damage, which no mark may cover: settling would bless it."""

    def close(self) -> None:
        self.files.close()
        self.journal.marks.close()

    # Reading

    def read(self, ref: SlotRef, offset: int, length: int) -> list[bytes]:
        slot = self._existing(ref)
        try:
            return slot.read(offset, length)
        except Damaged:
            self._suspect(slot.key)
            raise

    def read_cached(self, ref: SlotRef, offset: int, length: int) -> Buffer | None:
        """Never blocks, so an idle shard lends it to the reactor's thread. None: call `read`."""
        key = key_of(ref)
        try:
            slot = self.files.find_open(key) if self.journal.is_sound(key) else None
            if slot is None:
                return None
            _check_current(ref, slot.header)
            # First, since a file system on which the name could block refuses this.
            data = slot.read_cached(offset, length)
            return data if data is not None and self.files.has_its_name(key) else None
        except OSError:
            return None

    def read_stretch(self, ref: SlotRef, offset: int) -> Stretch:
        """The next bytes that may be other than a hole. None are left if it is empty."""
        slot = self._existing(ref)
        block = slot.header.block
        for first, last in slot.stretches(-(-offset // block), INFINITY):
            parts = self.read(ref, first * block, (last - first) * block)
            return Stretch(first * block, b"".join(parts), slot.header)
        return Stretch(slot.header.length, b"", slot.header)

    def verify(self, key: SlotKey, ref: SlotRef | None, start: int, end: int) -> Findings:
        """Check the header, and the first stretch of the range."""
        self.files.forget(key)
        slot = self._find(key) if ref is None else self._existing(ref)
        if slot is None:
            return Findings([], 0, 0, 0)
        block, length = slot.header.block, slot.header.length
        for first, last in slot.stretches(*slot.layout.blocks_of(start, end)):
            damaged = [
                (i * block, min(i * block + block, length)) for i in slot.damaged(first, last)
            ]
            if damaged:
                self._suspect(key)
            return Findings(
                damaged, last * block, min(last * block, length) - first * block, length
            )
        return Findings([], length, 0, length)

    def describe(self, ref: SlotRef, start: int = 0, end: int = INFINITY) -> SlotState:
        key = key_of(ref)
        if (dirty := self.journal.dirty.get(key)) and not dirty.exists:
            # A write meant to make it. After a power loss its mark would, unknown to anyone.
            self.journal.remove([key])
            self.journal.marks.commit()
        slot = self._existing(ref)
        return SlotState(min(slot.header.length, end), slot.digest(start, end))

    def find_slots(self, keys: Sequence[SlotKey]) -> list[FoundSlot]:
        # If the whole directory is away, a slot that is not found may yet exist.
        self.journal.marks.status()
        found = []
        for key in keys:
            with suppress(Damaged):
                if slot := self._find(key):
                    it, digest = slot.header, slot.digest(0, INFINITY)
                    found.append(FoundSlot(*key, it.generation, it.floor, it.length, digest))
        return found

    def begin_sync(self, ref: SlotRef) -> Ticket | None:
        """At any generation, since a client may sync while it holds no token."""
        slot = self._find(key_of(ref))
        if slot is not None:
            ref = evolve(ref, generation=slot.header.generation)
        return self.journal.begin_sync(self._existing(ref).key)

    # Writing

    def write(self, change: Change, upcoming: Callable[[], Iterable[Change]] = tuple) -> Dirty:
        """The marks for `upcoming` changes share this one's sync, if it needs one."""
        change.guard()
        try:
            return self._write(change, upcoming)
        except Damaged:
            self._suspect(key_of(change.ref))
            raise

    def _write(self, change: Change, upcoming: Callable[[], Iterable[Change]]) -> Dirty:
        key, journal = key_of(change.ref), self.journal
        if key in self._suspects:
            self._mend(change.ref, change.extents, change.guard)
        if journal.full:
            journal.sync(journal.dirty)
        slot, header, dirty = self._intend(change)
        if journal.marks.promised:
            for later in upcoming():
                with suppress(OSError):
                    later.guard()
                    if key_of(later.ref) not in self._suspects:
                        self._intend(later)
            slot, header, dirty = self._intend(change)
            journal.marks.commit()
            change.guard()
        if slot is None:
            slot = self._create(header)
        dirty.exists = True
        try:
            slot.write(change.extents)
        except OSError as error:
            if slot.torn:
                journal.fail(key, error)
            raise
        finally:
            self.files.changed(key)
        return dirty

    def fill(self, ref: SlotRef, copied: Extent, guard: Guard) -> Dirty:
        """Write bytes from another copy, except for zeros where there is a hole."""
        slot = self._existing(ref)
        block = slot.header.block
        zeros, wanted = bytes(block), RangeSet([(copied.offset, copied.end)])
        for first, last in slot.holes(*slot.layout.blocks_of(copied.offset, copied.end)):
            for start in range(first * block, last * block, block):
                piece = copied.part(max(start, copied.offset), min(start + block, copied.end))
                if zeros.startswith(piece.data):
                    wanted.remove(start, start + block)
        return self.write(Change(ref, block, False, [copied.part(*at) for at in wanted], guard))

    def extend(self, ref: SlotRef, length: int, guard: Guard) -> None:
        if self._existing(ref).header.length < length:
            self.write(Change(ref, 0, False, (), guard))
            self._existing(ref).extend(length)

    def pull(self, ref: SlotRef, offset: int, asked: int, data: bytes) -> Dirty:
        """Make the range like the source's, which answered a read of it with `data`."""
        end, length = offset + len(data), self._existing(ref).header.length
        if end < length <= offset + asked:
            self._cut(key_of(ref), ref.generation, end)
            self.journal.marks.commit()
        elif length > offset + asked:
            # What lies past the range is not the puller's to cut: a writer may just have sent it.
            data = data.ljust(asked, b"\0")
        dirty = self.fill(ref, Extent(offset, memoryview(data)), unguarded)
        if data:
            self.extend(ref, end, unguarded)
        return dirty

    def mend(self, ref: SlotRef, offset: int, data: bytes) -> None:
        self._mend(ref, [Extent(offset, memoryview(data))], unguarded)

    def _mend(self, ref: SlotRef, extents: Sequence[Extent], guard: Guard) -> None:
        slot = self._checked(ref)
        if slot is None or not (blocks := slot.replacements(extents)):
            return
        if error := self.journal.sync([slot.key]):
            raise error
        self.journal.marks.commit()
        guard()
        for whole in blocks:
            slot.replace_block(whole)
        try:
            slot.file.sync()
        except OSError:
            slot.file.drop_cache()
            raise
        self.files.changed(slot.key)

    def _intend(self, change: Change) -> tuple[Slot | None, Header, Dirty]:
        ref, key = change.ref, key_of(change.ref)
        slot = self._checked(ref)
        if slot is not None:
            blocks = slot.layout.touched(change.extents)
            dirty = self.journal.covering(key, blocks)
            if dirty is None:
                slot.check_partial(change.extents)
                dirty = self.journal.intend(slot.header, False, blocks, key in self._suspects)
            return slot, slot.header, dirty
        earlier = self.journal.dirty.get(key)
        if not change.create or (earlier is not None and earlier.exists):
            raise _missing(key)
        header = Header(ref.file, ref.slot, ref.generation, change.block)
        return None, header, self.journal.intend(header, True, (), True)

    def _create(self, header: Header) -> Slot:
        slot = self.files.adopt(header)
        try:
            slot.write_header(header)
        except OSError:
            self.journal.remove([header.key])
            raise
        return slot

    # Durable changes

    def prepare(self, ref: SlotRef, block: int, keep: int = 0) -> int:
        key = key_of(ref)
        if (floor := self._floor(key)) >= ref.epoch:
            raise Outdated(f"{key} was already prepared with epoch {floor}")
        with suppress(OSError):
            slot = self._find(key) if keep else None
            if slot is not None and slot.header.block == block:
                self._cut(key, ref.generation, keep, floor=ref.epoch)
                self.journal.marks.commit()
                return self._existing(ref).header.length
        self._replace(Header(ref.file, ref.slot, ref.generation, block, ref.epoch))
        return 0

    def clear(self, ref: SlotRef, block: int, guard: Guard) -> None:
        """Make the slot empty, whatever it held."""
        guard()
        with suppress(Damaged):
            self._checked(ref)
        self._replace(Header(ref.file, ref.slot, ref.generation, block, self._floor(key_of(ref))))

    def chores(self, trims: Sequence[Trim], deletes: Sequence[Delete]) -> None:
        # If the whole directory is away, an absent slot is no reason to call a chore done.
        self.journal.marks.status()
        keys = [key_of(it) for it in deletes if self._floor(key_of(it)) <= it.epoch]
        self.journal.remove(keys)
        for key in keys:
            self._suspects.pop(key, None)
        self.journal.marks.commit()
        for trim in trims:
            self._trim(trim)
        self.journal.marks.commit()

    def _trim(self, trim: Trim) -> None:
        key = key_of(trim)
        self.journal.settle(key)
        try:
            slot = self.files.find(key)
        except Damaged:
            return
        if slot is None:
            self.journal.sync([key])
        elif slot.header.generation < trim.generation:
            self._cut(key, trim.generation, trim.length)

    def _cut(self, key: SlotKey, generation: int, length: int, floor: int = NEVER_PREPARED) -> None:
        error = self.journal.sync([key])
        if error is not None and key in self.journal.dirty:
            raise error
        self.journal.settle(key)
        if slot := self.files.find(key):
            length = min(length, slot.header.length)
            floor = max(floor, slot.header.floor)
            header = replace(slot.header, generation=generation, length=length, floor=floor)
            self.journal.cut(header, False, slot.last_entry_if_cut(length))

    def _replace(self, header: Header) -> None:
        self._suspects.pop(header.key, None)
        self.journal.cut(header, True)
        self.journal.marks.commit()

    # Finding slots

    def _floor(self, key: SlotKey) -> int:
        """A slot that cannot be read has none, so that it can be deleted or replaced."""
        with suppress(OSError):
            self.journal.check(key)
        try:
            slot = self.files.find(key)
        except OSError as error:
            if error.errno != Damaged.number:
                raise
            return NEVER_PREPARED
        return NEVER_PREPARED if slot is None else slot.header.floor

    def _find(self, key: SlotKey) -> Slot | None:
        self.journal.check(key)
        return self.files.find(key)

    def _checked(self, ref: SlotRef) -> Slot | None:
        slot = self._find(key_of(ref))
        if slot is not None:
            _check_current(ref, slot.header)
        return slot

    def _existing(self, ref: SlotRef) -> Slot:
        slot = self._checked(ref)
        if slot is None:
            raise _missing(key_of(ref))
        return slot

    def _suspect(self, key: SlotKey) -> None:
        self._suspects[key] = None
        if len(self._suspects) > _SUSPECTS:
            del self._suspects[next(iter(self._suspects))]
        with suppress(OSError):
            self.journal.sync([key])
            self.journal.marks.commit()


def _check_current(ref: SlotRef, header: Header) -> None:
    if ref.epoch < header.floor:
        raise Outdated(f"{header.key} was prepared with epoch {header.floor}, after {ref.epoch}")
    if ref.generation != header.generation:
        kind = Outdated if ref.generation < header.generation else Behind
        raise kind(f"{header.key} has generation {header.generation}, not {ref.generation}")


def _missing(key: SlotKey) -> Missing:
    return Missing(f"{key} is not on the disk")
