"""From paths to file ids. An absolute symbolic link starts again at the cluster's root."""

import os
import stat

from attrs import frozen

from pfs.client.volume import Volume
from pfs.core import limits
from pfs.core.errors import Gone, LinkLoop, NotADirectory, NotFound
from pfs.core.inode import ROOT, Entry
from pfs.core.names import split_path
from pfs.wire.metadata.names import Ownership

_ROOT_ENTRY = Entry(b"", ROOT, stat.S_IFDIR)


@frozen
class Place:
    """Where a path leads, whether or not anything is there."""

    directory: int
    name: bytes
    """Empty for the root."""
    entry: Entry | None
    path: bytes
    """Absolute, and free of links."""

    def existing(self) -> Entry:
        if self.entry is None:
            raise NotFound("no such file or directory")
        return self.entry


def own_identity() -> Ownership:
    return Ownership(os.geteuid(), os.getegid())


async def locate(volume: Volume, path: bytes, follow: bool = True, look: bool = True) -> Place:
    """The last name is looked up only if `look`, and followed as a link only if `follow`."""
    names = split_path(path)[::-1]
    trail = [_ROOT_ENTRY]
    hops = 0
    look |= path.endswith(b"/")
    while names:
        name = names.pop()
        if trail[-1].kind != stat.S_IFDIR:
            raise NotADirectory("a part of the path is not a directory")
        if name == b"..":
            del trail[max(1, len(trail) - 1) :]
            continue
        try:
            entry = await volume.lookup(trail[-1].file, name) if names or look else None
            if entry is not None and entry.kind == stat.S_IFLNK and (names or follow):
                hops += 1
                if hops > limits.SYMLINK_HOPS:
                    raise LinkLoop(f"more than {limits.SYMLINK_HOPS} symbolic links")
                target = (await volume.describe(entry.file)).target
                names += split_path(target)[::-1]
                del trail[1 if target.startswith(b"/") else len(trail) :]
                continue
        except Gone:
            raise NotFound("no such file or directory") from None
        if entry is None and names:
            raise NotFound("no such file or directory")
        if entry is None:
            return Place(trail[-1].file, name, None, _joined(trail).rstrip(b"/") + b"/" + name)
        trail.append(entry)
    if path.endswith(b"/") and trail[-1].kind != stat.S_IFDIR:
        raise NotADirectory("it is not a directory")
    return Place(trail[max(0, len(trail) - 2)].file, trail[-1].name, trail[-1], _joined(trail))


async def resolve(volume: Volume, path: bytes, follow: bool = True) -> Entry:
    return (await locate(volume, path, follow)).existing()


def _joined(trail: list[Entry]) -> bytes:
    return b"/".join([entry.name for entry in trail]) or b"/"
