"""File ids that callers hold stay valid when the file gets another id in the cluster."""

from attrs import evolve
from msgspec.structs import replace

from pfs.core.inode import Entry, Inode
from pfs.wire.metadata.feed import Event


class Aliases:
    """One pair for each file that was made, or made again, offline since the process started."""

    def __init__(self) -> None:
        self._inward: dict[int, int] = {}
        self._outward: dict[int, int] = {}

    def inward(self, held: int) -> int:
        return self._inward.get(held, held)

    def outward(self, real: int) -> int:
        return self._outward.get(real, real)

    def move(self, old: int, new: int) -> None:
        held = self._outward.pop(old, old)
        self._inward[held] = new
        self._outward[new] = held

    def entry(self, entry: Entry) -> Entry:
        held = self.outward(entry.file)
        return entry if held == entry.file else replace(entry, file=held)

    def event(self, event: Event) -> Event:
        inode = self.inode(event.inode) if event.inode else None
        directory, file = self.outward(event.directory), self.outward(event.file)
        return evolve(event, directory=directory, file=file, inode=inode)

    def inode(self, inode: Inode) -> Inode:
        if inode.id not in self._outward and inode.parent not in self._outward:
            return inode
        return replace(inode, id=self.outward(inode.id), parent=self.outward(inode.parent))
