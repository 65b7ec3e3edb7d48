"""Builds the view of some paths, by looking at both sides as they are now."""

from collections.abc import Awaitable, Callable, Collection, Iterable
from functools import partial
from itertools import groupby
from typing import TypeVar

from attrs import evolve

from pfs.core import limits
from pfs.core.errors import Gone
from pfs.runtime.waiting import gather
from pfs.sync.desk import Desk
from pfs.sync.folder import Folder, Found
from pfs.sync.jobs import Activity
from pfs.sync.model import Record, Remote, View
from pfs.sync.paths import TOP, ancestors, depth, enclosing, join, parent, split
from pfs.sync.remote import RemoteFolder

T = TypeVar("T")

_AT_ONCE = 64
_WIDENINGS = 3


async def for_each(items: Iterable[T], action: Callable[[T], Awaitable[object]]) -> None:
    listed = list(items)
    rest = iter(listed)

    async def work() -> None:
        for item in rest:
            await action(item)

    await gather(work() for _ in listed[:_AT_ONCE])


class Survey:
    def __init__(self, folder: Folder, remote: RemoteFolder, desk: Desk, busy: Activity) -> None:
        self.view = View()
        self.held: dict[bytes, bytes] = {}
        """Paths that are left out with all below them, and the jobs that they wait behind."""
        self.skipped: dict[bytes, str] = {}
        """Likewise left out, for a reason that the user should hear."""
        self.vanished: set[bytes] = set()
        """Likewise: remote folders that went away while they were read."""
        self.whole: set[bytes] = set()
        """Paths that were looked at with all below them."""
        self.shallow: set[bytes] = set()
        """Folders whose deep look must wait for jobs. The paths named within them need not."""
        self._asked: set[bytes] = set()
        self._folder = folder
        self._remote = remote
        self._desk = desk
        self._busy = busy
        self._ignored: set[bytes] = set()
        self._origins: dict[bytes, list[bytes]] = {}

    async def take(self, paths: Collection[bytes], deep: Collection[bytes]) -> None:
        self.view.local[TOP], self.view.remote[TOP] = self._folder.top_stamp, self._remote.top
        for _ in range(_WIDENINGS):
            await self._look(paths, deep)
            origins = await self._desk.run(self._find_origins)
            paths = sorted(it for it in origins if it not in self.view.base)
            if not paths:
                break
        await self._desk.run(self._finish)

    def has_seen(self, path: bytes) -> bool:
        asked = path in self._asked or enclosing(path, self.whole) is not None
        return asked and enclosing(path, self.held) is None

    async def _look(self, paths: Iterable[bytes], deep: Collection[bytes]) -> None:
        wanted = set()
        for path in paths:
            behind = self._busy.job_over(path)
            if behind is not None:
                self.held[path] = behind
            elif enclosing(path, self.whole) is None:
                wanted.add(path)
                wanted.update(ancestors(path))
        wanted -= self._asked
        self._asked |= wanted
        for _, group in groupby(sorted(sorted(wanted), key=depth), depth):
            level = [path for path in group if self._is_reached(path)]
            await self._desk.run(partial(self._look_locally, level))
            await for_each(level, self._look_remotely)
            await self._expand([path for path in level if self._needs_whole(path, path in deep)])

    def _is_reached(self, path: bytes) -> bool:
        if path == TOP:
            return True
        above = parent(path)
        record = self.view.base.get(above)
        return (above == TOP or (record is not None and record.local.is_folder)) and not any(
            enclosing(above, left) is not None for left in (self.whole, *self._left_out())
        )

    def _left_out(self) -> tuple[Collection[bytes], ...]:
        return self.held, self.skipped, self.vanished, self._ignored

    def _look_locally(self, paths: list[bytes]) -> None:
        found = Found()
        for path in paths:
            if path != TOP:
                self._folder.look(path, found)
                if record := self._folder.state.get(path):
                    self.view.base[path] = record
        self.view.local.update(found.nodes)
        self.skipped.update(found.unreadable)

    async def _look_remotely(self, path: bytes) -> None:
        if path != TOP:
            above, name = split(path)
            try:
                if node := await self._remote.look(self.view.remote[above].file, name):
                    self.view.remote[path] = node
            except Gone:
                self.vanished.add(above)

    def _needs_whole(self, path: bytes, deep: bool) -> bool:
        if deep and self._busy.has_jobs_below(path):
            self.shallow.add(path)
            deep = False
        if path == TOP:
            return deep
        if self._is_ignored(path) or path in self.skipped:
            return False
        base, local = self.view.base.get(path), self.view.local.get(path)
        remote = self.view.remote.get(path)
        if not any(node and node.is_folder for node in (local, remote, base and base.local)):
            return False
        return deep or not (base and base.vouches_for(local) and base.describes(remote))

    def _is_ignored(self, path: bytes) -> bool:
        nodes = self.view.local.get(path), self.view.remote.get(path)
        kinds = {node.is_folder for node in nodes if node is not None}
        if any(self._folder.ignore.matches(path, is_folder) for is_folder in kinds):
            self._ignored.add(path)
        return path in self._ignored

    async def _expand(self, roots: list[bytes]) -> None:
        self.held.update({root: root for root in roots if self._busy.has_jobs_below(root)})
        roots = [root for root in roots if root not in self.held]
        if not roots:
            return
        self.whole.update(roots)
        await self._desk.run(partial(self._expand_locally, roots))
        level = roots
        while level:
            found: list[bytes] = []
            await for_each(level, partial(self._list_remotely, found))
            level = found

    def _expand_locally(self, roots: list[bytes]) -> None:
        for root in roots:
            self.view.base.update(self._folder.state.below(root))
        pending = [it for it in roots if it in self.view.local and self.view.local[it].is_folder]
        while pending:
            found = Found()
            self._folder.list(pending.pop(), found)
            self.view.local.update(found.nodes)
            self.skipped.update(found.unreadable)
            for path, node in found.nodes.items():
                if self._folder.ignore.matches(path, node.is_folder):
                    self._ignored.add(path)
                elif node.is_folder and path not in self.skipped:
                    pending.append(path)

    async def _list_remotely(self, folders: list[bytes], path: bytes) -> None:
        node = self.view.remote.get(path)
        if node is None or not node.is_folder:
            return
        try:
            children = await self._remote.list(node.file)
        except Gone:
            self.vanished.add(path)
            return
        for name, node in children.items():
            child = join(path, name)
            self.view.remote[child] = node
            if self._folder.ignore.matches(child, node.is_folder):
                self._ignored.add(child)
            elif len(child) > limits.PATH_BYTES:
                self.skipped[child] = f"its path has over {limits.PATH_BYTES} bytes"
            elif node.is_folder:
                folders.append(child)

    def _find_origins(self) -> set[bytes]:
        """Where the files that are new to their paths were before."""
        if TOP in self.whole:
            return set()
        view, holders = self.view, self._folder.state.holders
        for path in view.paths():
            if path != TOP and path not in self._origins:
                base = view.base.get(path)
                olds = (base.local, base.remote) if base else (None, None)
                news = view.local.get(path), view.remote.get(path)
                self._origins[path] = [
                    origin
                    for old, new in zip(olds, news, strict=True)
                    if new is not None and (old is None or old.identity != new.identity)
                    for origin in holders(new)
                ]
        return {origin for origins in self._origins.values() for origin in origins}

    def _finish(self) -> None:
        view, state = self.view, self._folder.state
        for path, origins in self._origins.items():
            for origin in origins:
                if (held := enclosing(origin, self.held)) is not None and path not in self.held:
                    self.held[path] = self.held[held]
        for path in view.paths():
            nodes = [it for it in (view.local.get(path), view.remote.get(path)) if it is not None]
            if path not in self._ignored and any(node.is_special for node in nodes):
                if all(node.is_special for node in nodes) and path not in view.base:
                    self._ignored.add(path)
                else:
                    self.skipped[path] = "is a device, pipe or socket on one side"
        for path in self._ignored:
            self.skipped.pop(path, None)
            if path in view.base:
                state.forget(path)
        left_out = {path for paths in self._left_out() for path in paths}
        for path in view.paths() if left_out else ():
            if enclosing(path, left_out) is not None:
                view.drop(path)
        for path, offer in state.offers().items():
            if self.has_seen(path) and enclosing(path, left_out) is None:
                self._settle_offer(path, offer, view.remote.get(path))

    def _settle_offer(self, path: bytes, offer: Record, remote: Remote | None) -> None:
        """An upload whose answer was never heard is known by the marks that it was to leave."""
        base = self.view.base.get(path)
        is_new = remote is not None and (base is None or base.remote.file != remote.file)
        if remote is not None and is_new and _marks(remote) == _marks(offer.remote):
            self.view.base[path] = evolve(offer, remote=remote)
            self._folder.state.put(path, self.view.base[path])
        self._folder.state.drop_offer(path)


def _marks(remote: Remote) -> tuple[object, ...]:
    return remote.kind, remote.size, remote.checksum, remote.modified_ns
