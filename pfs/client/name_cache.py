"""Attributes, names, absent names and listings, kept under name tokens.

An answer may be cached only if nothing spoiled its inode between the request and the answer: a
recall can overtake the answer that it is about, and so can this client's own change.
"""

from collections import OrderedDict
from collections.abc import Iterable, Sequence

from attrs import define, field

from pfs.core.inode import Entry, Inode
from pfs.runtime.waiting import Signal

_NODE_WEIGHT = 4
_MOST_WEIGHT = 300_000
_MOST_SPOILED = 50_000


@define
class Node:
    inode: Inode | None = None
    exact: bool = False
    """Whether size, times and version are covered too."""
    entries: dict[bytes, Entry | None] = field(factory=dict)
    complete: bool = False
    paging: Signal | None = None
    """Set while a page of its listing is fetched ahead of lookups."""
    xattrs: dict[bytes, bytes] | None = None
    misses: int = 0
    """Lookups in this directory that had to ask."""
    listed_to: bytes = b""
    """`entries` has every name up to this one."""


class NameCache:
    def __init__(self) -> None:
        self.tick = 0
        """Note this before a request, and hand it to `fill` with the answer."""
        self._nodes: OrderedDict[int, Node] = OrderedDict()
        self._weight = 0
        self._suspended: dict[int, int] = {}
        self._spoiled_at: dict[int, int] = {}
        self._all_spoiled_at = 0

    def get(self, file: int) -> Node | None:
        node = self._nodes.get(file)
        if node is None or file in self._suspended:
            return None
        self._nodes.move_to_end(file)
        return node

    def peek(self, directory: int, name: bytes) -> Entry | None:
        """A guess, which need not be covered."""
        node = self._nodes.get(directory)
        return node.entries.get(name) if node else None

    def unspoiled(self, file: int, since: int) -> bool:
        return self._spoiled_at.get(file, self._all_spoiled_at) <= since

    def fill(self, file: int, since: int) -> Node | None:
        """The node in which to put an answer to a request from tick `since`, if it may be kept."""
        if not self.unspoiled(file, since) or file in self._suspended:
            return None
        node = self._nodes.get(file)
        if node is None:
            self._make_room()
            node = self._nodes[file] = Node()
            self._weight += _NODE_WEIGHT
        return node

    def set_entry(self, directory: int, since: int, name: bytes, entry: Entry | None) -> None:
        self._make_room()
        node = self.fill(directory, since)
        if node is not None:
            self._weight -= len(node.entries)
            if entry is None and node.complete:
                node.entries.pop(name, None)
            else:
                node.entries[name] = entry
            self._weight += len(node.entries)

    def set_listing(self, directory: int, since: int, entries: list[Entry]) -> None:
        node = self.fill(directory, since)
        if node is not None:
            self._weight += len(entries) - len(node.entries)
            node.entries = {entry.name: entry for entry in entries}
            node.complete = True
            self._make_room()

    def add_page(self, directory: int, since: int, entries: Sequence[Entry], last: bool) -> None:
        """The entries that follow `listed_to`."""
        node = self.fill(directory, since)
        if node is not None:
            self._weight -= len(node.entries)
            node.entries.update((entry.name, entry) for entry in entries)
            self._weight += len(node.entries)
            node.listed_to = entries[-1].name if entries else node.listed_to
            node.complete |= last
            self._make_room()

    def overtake(self, file: int) -> None:
        """Keep the node, but no answer that is on its way."""
        if len(self._spoiled_at) >= _MOST_SPOILED:
            self._spoil_all()
        self.tick += 1
        self._spoiled_at[file] = self.tick

    def drop(self, file: int) -> None:
        self.overtake(file)
        node = self._nodes.pop(file, None)
        if node is not None:
            self._weight -= _NODE_WEIGHT + len(node.entries)

    def doubt_size(self, file: int) -> None:
        self.overtake(file)
        node = self._nodes.get(file)
        if node is not None:
            node.exact = False

    def clear(self) -> None:
        self._spoil_all()
        self._nodes.clear()
        self._weight = 0

    def suspend(self, files: Iterable[int]) -> None:
        """Use nothing about these while a change of ours is in flight, since none is recalled."""
        for file in files:
            if file in self._suspended:
                self.drop(file)
            self._suspended[file] = self._suspended.get(file, 0) + 1

    def resume(self, files: Iterable[int]) -> None:
        for file in files:
            self._suspended[file] -= 1
            if not self._suspended[file]:
                del self._suspended[file]

    def _spoil_all(self) -> None:
        self.tick += 1
        self._all_spoiled_at = self.tick
        self._spoiled_at.clear()

    def _make_room(self) -> None:
        while self._weight > _MOST_WEIGHT:
            self._weight -= _NODE_WEIGHT + len(self._nodes.popitem(last=False)[1].entries)
