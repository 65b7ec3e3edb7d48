"""Name operations, answered from the name cache where a token allows."""

from __future__ import annotations

import stat
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import Any, Protocol

from attrs import evolve

from pfs.client.link import MetaLink
from pfs.client.name_cache import NameCache, Node
from pfs.client.volume import NewFile, Observer
from pfs.core import errors, limits
from pfs.core.inode import Condition, Entry, Inode
from pfs.core.names import check_name
from pfs.runtime.waiting import Backoff, Signal
from pfs.wire.messages import Request
from pfs.wire.metadata import names
from pfs.wire.metadata.files import Changed, Described
from pfs.wire.metadata.names import Attributes, Once

_LISTING_ATTEMPTS = 3
# A page of a listing costs about as much as this many lookups.
_MISSES_A_PAGE = 64
NewEntries = Callable[[Changed], Iterable[tuple[int, bytes, Entry | None]]]


class OwnFiles(Protocol):
    def holds_whole(self, file: int) -> bool: ...

    def with_own_writes(self, inode: Inode) -> Inode: ...

    def heard_of(self, inode: Inode) -> None: ...


class Namespace:
    own: OwnFiles

    def __init__(self, link: MetaLink, observers: list[Observer]) -> None:
        self.cache = NameCache()
        self._link = link
        self._observers = observers
        self._latest_directory = 0

    def recall(self, file: int) -> None:
        self.cache.drop(file)
        for observer in self._observers:
            observer.attributes_changed(file)

    def doubt_size(self, file: int) -> None:
        self.cache.doubt_size(file)
        for observer in self._observers:
            observer.attributes_changed(file)

    def _cached(self, file: int) -> Node | None:
        return self.cache.get(file) if self._link.may_hurry() else None

    async def _known(self, file: int) -> Node | None:
        if not self._link.may_hurry():
            await self._link.until_trusted()
        return self.cache.get(file)

    def _keep(self, described: Described, since: int) -> None:
        file = described.inode.id
        node = self.cache.fill(file, since)
        if node is not None:
            node.inode = described.inode
            node.exact = described.settled and (not described.shared or self.own.holds_whole(file))

    # Reading

    async def lookup(self, directory: int, name: bytes) -> Entry | None:
        node = self._cached(directory) or await self._known(directory)
        self._latest_directory = directory
        if node is not None and name in node.entries:
            return node.entries[name]
        check_name(name)
        if node is not None and node.complete:
            return None
        if node is not None and node.paging is not None:
            await node.paging.wait()
            return await self.lookup(directory, name)
        if node is not None:
            node.misses += 1
            if node.misses % _MISSES_A_PAGE == 0:
                await self._look_ahead(directory, node)
                return await self.lookup(directory, name)
        since = self.cache.tick
        found = await self._link.call(names.Lookup(directory, name))
        entry, self._latest_directory = None, directory
        if found is not None:
            self._keep(found, since)
            entry = Entry(name, found.inode.id, stat.S_IFMT(found.inode.mode))
        self.cache.set_entry(directory, since, name, entry)
        return entry

    def latest_directory(self) -> tuple[int, Collection[Entry | None]]:
        """The one that was last looked in, and its cached names. They are only good for guesses."""
        node = self.cache.get(self._latest_directory)
        return self._latest_directory, node.entries.values() if node else ()

    async def _look_ahead(self, directory: int, node: Node) -> None:
        """Whoever looks up many names in a directory that nobody else changes will want more."""
        since, after = self.cache.tick, node.listed_to
        paged = node.paging = Signal()
        try:
            page = await self._link.call(names.List(directory, after, describe=True))
            if self.cache.get(directory) is node and node.listed_to == after:
                self.cache.add_page(directory, since, page.entries, last=not page.more)
            for described in page.inodes:
                self._keep(described, since)
        finally:
            node.paging = None
            paged.fire()

    def covered(self, file: int) -> Inode | None:
        node = self._cached(file)
        if node is None or node.inode is None or not node.exact:
            return None
        return self.own.with_own_writes(node.inode)

    async def stat(self, file: int) -> Inode:
        backoff = None
        while (inode := self.covered(file)) is None:
            with suppress(errors.Behind):
                return await self.stat_if_settled(file)
            backoff = backoff or Backoff(self._link.runtime, self._link.lease / 10)
            await backoff.pause()
        return inode

    async def stat_if_settled(self, file: int) -> Inode:
        """`Behind` if the file must be settled first, and that waits for this client's token."""
        await self._link.until_trusted()
        inode = self.covered(file)
        if inode is not None:
            return inode
        since = self.cache.tick
        described = await self._link.call(names.Stat(file))
        self._keep(described, since)
        return described.inode

    async def describe(self, file: int) -> Inode:
        node = await self._known(file)
        if node is not None and node.inode is not None:
            return node.inode
        since = self.cache.tick
        described = await self._link.call(names.Stat(file, exact=False))
        self._keep(described, since)
        return described.inode

    async def entries(self, directory: int, describe: bool) -> list[Entry]:
        node = await self._known(directory)
        if node is not None and node.complete:
            known = [entry for entry in node.entries.values() if entry is not None]
            if not describe or all(self.cache.get(entry.file) for entry in known):
                return sorted(known, key=lambda entry: entry.name)
        # A listing of several pages that keeps changing is taken as it comes, as by readdir.
        for _ in range(_LISTING_ATTEMPTS):
            since = self.cache.tick
            entries = await self._list(directory, describe)
            if len(entries) <= limits.LISTING_PAGE or self.cache.unspoiled(directory, since):
                break
        self.cache.set_listing(directory, since, entries)
        return entries

    async def _list(self, directory: int, describe: bool) -> list[Entry]:
        entries: list[Entry] = []
        while True:
            since = self.cache.tick
            after = entries[-1].name if entries else b""
            page = await self._link.call(names.List(directory, after, describe))
            entries += page.entries
            for described in page.inodes:
                self._keep(described, since)
            if not page.more:
                return entries

    async def xattrs(self, file: int) -> dict[bytes, bytes]:
        if not (await self.describe(file)).xattr_count:
            return {}
        node = self._cached(file)
        if node is not None and node.xattrs is not None:
            return dict(node.xattrs)
        since = self.cache.tick
        xattrs = await self._link.call(names.GetXattrs(file))
        node = self.cache.fill(file, since)
        if node is not None and sum(map(len, xattrs.values())) <= limits.KIB:
            node.xattrs = dict(xattrs)
        return xattrs

    # Changing

    async def change(
        self,
        build: Callable[[Once], Request[Changed]],
        touched: Iterable[int] = (),
        new_entries: NewEntries | None = None,
        session: int | None = None,
        repeatable: bool = False,
    ) -> Changed:
        """Send a change, and bring the cache up to date with its answer.

        The server does not recall `touched` from this client. `new_entries` says what the change
        did to those of them that are directories; without it they are dropped.
        """
        suspended = tuple(dict.fromkeys(touched))
        once = Once(self._link.new_serial(), suspended)
        self.cache.suspend(suspended)
        for file in suspended:
            for observer in self._observers:
                observer.attributes_changed(file)
        since = self.cache.tick

        def settled(outcome: Any) -> None:
            self._link.retire_serial(once.serial)
            self.cache.resume(suspended)
            if isinstance(outcome, Changed):
                self._apply(outcome, suspended, since, new_entries)
            for file in suspended:
                # An overlapping change may have been answered before this one, or not at all.
                if self.cache.unspoiled(file, since):
                    self.cache.overtake(file)
                else:
                    self.cache.drop(file)

        return await self._link.call(lambda: build(once), session, settled, repeatable)

    def _apply(
        self,
        changed: Changed,
        suspended: tuple[int, ...],
        since: int,
        new_entries: NewEntries | None,
    ) -> None:
        for described in changed.inodes:
            inode = described.inode
            self.own.heard_of(inode)
            if inode.id in suspended and inode.is_directory and not (new_entries and inode.links):
                self.cache.drop(inode.id)
            self._keep(described, since)
        if new_entries is not None and changed.inodes:
            for directory, name, entry in new_entries(changed):
                self.cache.set_entry(directory, since, name, entry)

    def occupants(self, *places: tuple[int, bytes]) -> list[int]:
        """The directories, and whatever is thought to have these names in them."""
        entries = [self.cache.peek(directory, name) for directory, name in places]
        return [place[0] for place in places] + [entry.file for entry in entries if entry]

    async def make(self, directory: int, name: bytes, new: NewFile, opened: bool) -> Changed:
        check_name(name)
        since = self.cache.tick
        changed = await self.change(
            lambda once: names.Make(
                once,
                directory,
                name,
                new.mode,
                new.owner,
                new.layout,
                new.device,
                new.target,
                opened,
            ),
            [directory],
            lambda made: [(directory, name, Entry(name, made.file, stat.S_IFMT(new.mode)))],
        )
        if stat.S_ISDIR(new.mode) and changed.inodes:
            self.cache.set_listing(changed.file, since, [])
        return changed

    async def link(self, file: int, directory: int, name: bytes) -> None:
        check_name(name)
        await self.change(
            lambda once: names.Link(once, file, directory, name),
            [directory, file],
            lambda changed: [(directory, name, entry_for(changed, name))],
        )

    async def remove(
        self,
        directory: int,
        name: bytes,
        is_directory: bool,
        condition: Condition | None,
        wait: bool,
    ) -> None:
        check_name(name)
        await self.change(
            lambda once: names.Remove(once, directory, name, is_directory, condition, wait),
            self.occupants((directory, name)),
            lambda _: [(directory, name, None)],
        )

    async def rename(self, request: names.Rename) -> None:
        old, new = (request.directory, request.name), (request.new_directory, request.new_name)
        check_name(request.name)
        check_name(request.new_name)

        def moved(changed: Changed) -> list[tuple[int, bytes, Entry | None]]:
            return [(*old, None), (*new, entry_for(changed, request.new_name))]

        await self.change(
            lambda once: evolve(request, once=once),
            self.occupants(old, new),
            None if request.exchange else moved,
        )

    async def set_attributes(
        self,
        file: int,
        attributes: Attributes,
        condition: Condition | None,
        session: int | None = None,
    ) -> None:
        if attributes.size is not None and not 0 <= attributes.size < 1 << 63:
            problem = errors.Invalid if attributes.size < 0 else errors.TooLarge
            raise problem(f"a file cannot have the size {attributes.size}")
        await self.change(
            lambda once: names.SetAttributes(once, file, attributes, condition),
            [file],
            lambda _: [],
            session,
        )

    async def set_xattr(
        self, file: int, name: bytes, value: bytes | None, exists: bool | None
    ) -> None:
        if value is not None and len(value) > limits.XATTR_VALUE_BYTES:
            raise errors.NoSpace(f"an attribute may have {limits.XATTR_VALUE_BYTES} bytes")
        await self.change(lambda once: names.SetXattr(once, file, name, value, exists))


def entry_for(changed: Changed, name: bytes) -> Entry:
    mode = next(each.inode.mode for each in changed.inodes if each.inode.id == changed.file)
    return Entry(name, changed.file, stat.S_IFMT(mode))
