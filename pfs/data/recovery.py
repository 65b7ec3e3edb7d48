"""Putting a marked slot right. Each way can be cut off at any point, and done again.

Each returns the slot if there is one to sync.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from pfs.core.errors import Damaged
from pfs.core.ranges import INFINITY, RangeSet
from pfs.data.files import SlotFiles
from pfs.data.records import Header, Mark
from pfs.data.slot import Slot, read_header


def after_kill(files: SlotFiles, marks: Sequence[Mark]) -> Slot | None:
    """The page cache is whole, so only the write that was under way is in doubt."""
    key = marks[0].header.key
    try:
        slot = files.find(key)
    except Damaged:
        if any(mark.new for mark in marks) and files.size(key) == 0:
            files.remove(key)
        return None
    if slot is not None:
        slot.settle(slot.header, slot.header.busy)
    return slot


def after_loss(files: SlotFiles, marks: Sequence[Mark]) -> Slot | None:
    """Any unsynced byte may be old or new, those of the header and of the checksums too."""
    header = marks[-1].header
    size = files.size(header.key)
    if size is None and not any(mark.new for mark in marks):
        return None
    slot = files.adopt(header)
    slot.file.drop_cache()
    synced = min((mark.header for mark in marks), key=lambda base: base.length)
    length = slot.layout.length_within(size or 0)
    if stored := read_header(slot.file, header.key):
        header, length = replace(header, solid=stored.solid), min(length, stored.length)
    doubtful = RangeSet(span for mark in marks for span in mark.ranges)
    doubtful.add(synced.blocks, INFINITY)
    slot.settle(replace(header, length=max(length, synced.length)), doubtful)
    return slot


def cut(files: SlotFiles, mark: Mark, header: Header) -> Slot | None:
    """`header` is the mark's, or a fuller form of it."""
    if mark.new:
        files.remove(header.key)
    elif files.size(header.key) is None:
        return None
    slot = files.adopt(header)
    slot.settle(header, (), mark.last_entry)
    return slot
