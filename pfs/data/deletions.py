"""The latest deletions, so that a write which was held up on its way cannot bring a slot back.

Such a write comes on a connection from before the deletion. None outlives this process, so memory
is enough. One that slips through leaves a slot that nothing reads, for `pfs fsck` to find.
"""

from collections import OrderedDict
from collections.abc import Iterable

from pfs.core.errors import Outdated
from pfs.wire.data import SlotRef
from pfs.wire.orders import Delete

_REMEMBERED = 50_000


class Deletions:
    def __init__(self) -> None:
        self.count = 0
        self._latest: OrderedDict[tuple[int, int], tuple[int, int]] = OrderedDict()

    def note(self, deletes: Iterable[Delete]) -> None:
        for delete in deletes:
            self.count += 1
            self._latest[delete.file, delete.slot] = self.count, delete.epoch
            if len(self._latest) > _REMEMBERED:
                self._latest.popitem(last=False)

    def check(self, ref: SlotRef, count_when_connected: int) -> None:
        count, epoch = self._latest.get((ref.file, ref.slot), (0, 0))
        if count > count_when_connected and ref.epoch <= epoch:
            raise Outdated(f"slot {ref.slot} of file {ref.file} has been deleted")
