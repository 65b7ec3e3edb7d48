"""One shard's slot files: a bounded cache of open ones, and how much room they all take."""

from collections import OrderedDict
from contextlib import suppress

from attrs import define

from pfs.core.errors import Damaged
from pfs.data.disk import Disk
from pfs.data.handles import Handle
from pfs.data.records import Header, SlotKey, bucket_path
from pfs.data.slot import Slot, read_header

_OPEN_FILES = 64
_COUNTED_AT_ONCE = 256


@define
class _Open:
    slot: Slot
    inode: int
    allocated_bytes: int


def list_bucket(disk: Disk, bucket: int) -> list[SlotKey]:
    names = disk.list_directory(bucket_path(bucket))
    return sorted(key for name in names if (key := SlotKey.parse(bucket, name)))


class SlotFiles:
    def __init__(self, disk: Disk, buckets: range) -> None:
        self._disk = disk
        self._open: OrderedDict[SlotKey, _Open] = OrderedDict()
        self._unlisted = list(buckets)
        self._uncounted: dict[SlotKey, None] = {}
        self.used_bytes = 0

    def find(self, key: SlotKey) -> Slot | None:
        """Goes by the name each time, since an open file outlives its removal."""
        try:
            status = self._disk.status(key.path)
        except FileNotFoundError:
            self.forget(key)
            return None
        known = self._open.get(key)
        if known is not None and known.inode == status.inode:
            self._open.move_to_end(key)
            return known.slot
        self.forget(key)
        file = Handle(self._disk, key.path)
        try:
            header = read_header(file, key)
            if header is None:
                raise Damaged(f"the header of {key} is damaged, or belongs to another slot")
        except OSError:
            file.close()
            raise
        return self._keep(_Open(Slot(file, header), status.inode, status.allocated_bytes))

    def find_open(self, key: SlotKey) -> Slot | None:
        """Believe what it holds only if it `has_its_name`."""
        known = self._open.get(key)
        return known.slot if known else None

    def has_its_name(self, key: SlotKey) -> bool:
        """Of an open slot, whose name and inode a local file system keeps in memory."""
        self._open.move_to_end(key)
        return self._open[key].inode == self._disk.status(key.path).inode

    def adopt(self, header: Header) -> Slot:
        """Open the slot's file, or make it, without reading or writing its header."""
        self.forget(header.key)
        file = Handle(self._disk, header.key.path, create=True)
        try:
            status = file.status()
        except OSError:
            file.close()
            raise
        return self._keep(_Open(Slot(file, header), status.inode, status.allocated_bytes))

    def size(self, key: SlotKey) -> int | None:
        try:
            return self._disk.status(key.path).size
        except FileNotFoundError:
            return None

    def remove(self, key: SlotKey) -> None:
        self.forget(key)
        with suppress(FileNotFoundError):
            allocated = self._disk.status(key.path).allocated_bytes
            self._disk.remove(key.path)
            self._count(key, -allocated)

    def forget(self, key: SlotKey) -> None:
        if known := self._open.pop(key, None):
            known.slot.file.close()

    def close(self) -> None:
        for key in list(self._open):
            self.forget(key)

    def changed(self, key: SlotKey) -> None:
        if known := self._open.get(key):
            with suppress(OSError):
                allocated = known.slot.file.status().allocated_bytes
                self._count(key, allocated - known.allocated_bytes)
                known.allocated_bytes = allocated

    def count_some(self) -> bool:
        """A short step of adding up the slots that were there at the start. True if more follow."""
        while self._unlisted and not self._uncounted:
            with suppress(OSError):
                self._uncounted = dict.fromkeys(list_bucket(self._disk, self._unlisted.pop()))
        for _ in range(min(_COUNTED_AT_ONCE, len(self._uncounted))):
            key, _none = self._uncounted.popitem()
            with suppress(OSError):
                self.used_bytes += self._disk.status(key.path).allocated_bytes
        return bool(self._unlisted or self._uncounted)

    def _count(self, key: SlotKey, change: int) -> None:
        if key not in self._uncounted and key.bucket not in self._unlisted:
            self.used_bytes += change

    def _keep(self, opened: _Open) -> Slot:
        self._open[opened.slot.key] = opened
        if len(self._open) > _OPEN_FILES:
            self.forget(next(iter(self._open)))
        return opened.slot
