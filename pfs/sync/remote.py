"""The folder in the cluster: what is in it now, and what has changed.

Questions go past the client's name cache. Its exact answers wait for whoever is writing a file,
and its quick ones may be old.
"""

import stat
from typing import Self

from attrs import frozen

from pfs.client.by_path import make_directories
from pfs.client.paths import locate, own_identity
from pfs.client.volume import NewFile, Volume, timed
from pfs.core import limits
from pfs.core.errors import Gone, NotADirectory, NotFound
from pfs.core.names import check_name, is_within, printable
from pfs.sync.model import Halt, Remote
from pfs.sync.paths import TOP
from pfs.wire.metadata.files import Described
from pfs.wire.metadata.names import List, Lookup


@frozen
class News:
    changes: list[tuple[bytes, Remote | None]]
    cursor: int
    more: bool


class RemoteFolder:
    def __init__(self, volume: Volume, path: bytes, top: Remote, history: int) -> None:
        self.volume = volume
        self.path = path
        self.top = top
        self.history = history

    @classmethod
    async def find(cls, volume: Volume, path: bytes, create: bool) -> Self | None:
        history = (await timed(volume, volume.events(None, b"/", wait=False))).history
        if create:
            new = NewFile(stat.S_IFDIR | 0o755, own_identity())
            await timed(volume, make_directories(volume, path, new))
        try:
            place = await timed(volume, locate(volume, path))
        except (NotFound, NotADirectory):
            return None
        if place.entry is None or place.entry.kind != stat.S_IFDIR:
            return None
        top = Remote(stat.S_IFDIR, place.entry.file, place.entry.file)
        return cls(volume, place.path, top, history)

    async def still_same_history(self) -> bool:
        """False if the cluster has been restored from a backup since this last asked."""
        now = await self.find(self.volume, self.path, create=False)
        if now is None or (now.top, now.path) != (self.top, self.path):
            raise Halt(
                f"{printable(self.path)} has been moved or deleted in the cluster; "
                "sync with its new path, or delete .pfs/state.db to make it again from this folder"
            )
        before, self.history = self.history, now.history
        return before == now.history

    def absolute(self, path: bytes) -> bytes:
        return self.path.rstrip(b"/") + b"/" + path

    async def describe(self, folder: int, name: bytes) -> Described | None:
        return await timed(self.volume, self.volume.ask(Lookup(folder, name)))

    async def look(self, folder: int, name: bytes) -> Remote | None:
        described = await self.describe(folder, name)
        return None if described is None else Remote.of(described.inode, described.shared)

    async def list(self, folder: int) -> dict[bytes, Remote]:
        found: dict[bytes, Remote] = {}
        after = b""
        while True:
            page = await timed(self.volume, self.volume.ask(List(folder, after, describe=True)))
            inodes = {it.inode.id: Remote.of(it.inode, it.shared) for it in page.inodes}
            for entry in page.entries:
                check_name(entry.name)
                if entry.file not in inodes:
                    raise Gone("a file went away while its folder was listed")
                found[entry.name] = inodes[entry.file]
                after = entry.name
            if not page.more:
                return found

    async def news(self, cursor: int | None, wait: bool) -> News:
        asking = self.volume.events(cursor, self.path, wait)
        page = await (asking if wait else timed(self.volume, asking))
        changes: list[tuple[bytes, Remote | None]] = []
        for event in page.events:
            if is_within(self.path, event.path):
                changes.append((TOP, None))
            elif is_within(event.path, self.path):
                path = event.path[len(self.path) :].lstrip(b"/")
                _check_path(path)
                changes.append((path, Remote.of(event.inode) if event.inode else None))
        return News(changes, page.cursor, page.more)


def _check_path(path: bytes) -> None:
    for name in path.split(b"/"):
        if len(name) > limits.NAME_BYTES or name in (b"", b".", b"..") or b"\0" in name:
            raise Halt(f"the server has sent the impossible path '{printable(path)}'")
