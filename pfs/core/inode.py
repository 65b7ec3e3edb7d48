"""What is recorded about a file, directory, link or special file."""

import stat

from attrs import frozen
from msgspec import Struct

from pfs.core.numbers import Natural
from pfs.core.recipe import Recipe

ROOT = 1


class Inode(Struct, frozen=True, gc=False):
    """The store keeps these fields by position, so new ones go last and have a default.

    Each change copies and encodes several, which a `Struct` does in C.
    """

    id: int
    mode: int
    """Type and permission bits, as in `st_mode`."""
    links: int
    uid: int
    gid: int
    created_ns: int
    accessed_ns: int
    modified_ns: int
    changed_ns: int
    version: int
    """Rises with every reported change of content. No two files share a version."""
    lineage: int
    """The id of the first file in the chain that `store` replaced to get here."""
    closed_ns: int = 0
    size: int = 0
    checksum: int | None = None
    """The CRC-32C of this version's bytes, if a client has computed it."""
    written: tuple[int, ...] = ()
    """The slots that exist. The others are holes."""
    generation: int = 0
    """Rises when a truncation shortens the file."""
    time_generation: int = 0
    """Rises when size or modification time is set outright, which voids earlier reports."""
    truncated_size: int = 0
    """The size that the last truncation set, which no bytes on a data server vouch for."""
    writer: int = 0
    """The session that made every version after `writer_since`."""
    writer_since: int = 0
    parent: int = 0
    """For a directory, the one that holds it."""
    device: int = 0
    target: bytes = b""
    xattr_count: int = 0
    recipe: Recipe | None = None
    fault: str = ""
    """Why a restore could not tell what the file holds. It cannot be opened."""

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
class Condition:
    """A change applies only to this version. Version 0 stands for "the name is free"."""

    version: Natural
    session: Natural = 0
    """If given, later versions pass too, provided that this session alone made them."""

    def holds(self, inode: Inode | None) -> bool:
        if inode is None:
            return self.version == 0
        if self.session and inode.writer == self.session:
            return inode.writer_since <= self.version <= inode.version
        return inode.version == self.version


class Entry(Struct, frozen=True, gc=False):
    """One name in a directory."""

    name: bytes
    file: int
    kind: int
    """The type bits of the file's mode."""
