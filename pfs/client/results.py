"""What the public calls return."""

import stat

from attrs import frozen

from pfs.client.volume import Volume
from pfs.core.inode import Inode
from pfs.core.names import to_text
from pfs.wire.metadata.feed import ConflictRecord


@frozen
class RecipeInfo:
    stripe_unit: int
    stripe_width: int
    copies: int
    slots: tuple[tuple[str, ...], ...]
    """For each slot, the names of the data servers that have a good copy."""


@frozen
class Stat:
    name: str
    id: int
    mode: int
    links: int
    uid: int
    gid: int
    size: int
    created_ns: int
    accessed_ns: int
    modified_ns: int
    changed_ns: int
    closed_ns: int
    version: int
    checksum: int | None
    """The CRC-32C, if it is known for this version. `Client.checksum` works it out."""
    recipe: RecipeInfo | None
    target: str | None
    """Where a symbolic link points."""

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)

    @property
    def is_symlink(self) -> bool:
        return stat.S_ISLNK(self.mode)


@frozen
class Conflict:
    path: str
    original: str
    client: str
    partial: bool
    """The client held only part of the file, so its bytes lie over the server's content."""
    created_ns: int


@frozen
class Change:
    path: str
    stat: Stat | None
    """None if the name is gone: deleted, or moved away."""
    id: int


def conflict_of(record: ConflictRecord) -> Conflict:
    path, original = to_text(record.path), to_text(record.original)
    return Conflict(path, original, record.client, record.partial, record.created_ns)


async def stat_of(volume: Volume, name: bytes, inode: Inode) -> Stat:
    recipe, described = inode.recipe, None
    if recipe is not None:
        names = await volume.server_names({server for good in recipe.slots for server in good})
        slots = tuple(tuple(names[server] for server in good) for good in recipe.slots)
        described = RecipeInfo(recipe.unit, recipe.width, recipe.copies, slots)
    return Stat(
        to_text(name) or "/",
        inode.id,
        inode.mode,
        inode.links,
        inode.uid,
        inode.gid,
        inode.size,
        inode.created_ns,
        inode.accessed_ns,
        inode.modified_ns,
        inode.changed_ns,
        inode.closed_ns,
        inode.version,
        inode.checksum,
        described,
        to_text(inode.target) if inode.is_symlink else None,
    )
