"""What is known about one path: on the local disk, in the cluster, and when they last agreed."""

import stat
from typing import Self

from attrs import define, field, frozen

from pfs.core.inode import Inode


class Overtaken(Exception):
    """Something changed, or is in use, since it was looked at. The path is looked at again."""


class StillWritten(Exception):
    """A file's writer has not closed it. The argument is what was seen of the file."""


class Halt(Exception):
    """Going on could do harm, so sync stops."""


class _Node:
    __slots__ = ()
    mode: int

    @property
    def kind(self) -> int:
        return stat.S_IFMT(self.mode)

    @property
    def is_folder(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_link(self) -> bool:
        return stat.S_ISLNK(self.mode)

    @property
    def is_special(self) -> bool:
        return self.kind not in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)

    @property
    def executable(self) -> bool:
        return bool(self.mode & stat.S_IXUSR)


@frozen(weakref_slot=False)
class Local(_Node):
    """A local file's stamp. That of a folder has no size and no times but its birth."""

    mode: int
    inode: int
    born_ns: int
    """0 if the file system does not say."""
    size: int = 0
    modified_ns: int = 0
    changed_ns: int = 0

    @property
    def identity(self) -> tuple[int, ...]:
        """What a rename keeps. The inode number will not do alone: it is reused at once."""
        if self.born_ns:
            return self.inode, self.born_ns
        return self.inode, self.size, self.modified_ns


@frozen(weakref_slot=False)
class Remote(_Node):
    mode: int
    file: int
    lineage: int
    version: int = 0
    size: int = 0
    modified_ns: int = 0
    checksum: int | None = field(default=None, eq=False)
    has_writer: bool = field(default=False, eq=False)

    @classmethod
    def of(cls, inode: Inode, has_writer: bool = False) -> Self:
        if inode.is_directory:
            return cls(inode.mode, inode.id, inode.lineage)
        return cls(
            inode.mode,
            inode.id,
            inode.lineage,
            inode.version,
            inode.size,
            inode.modified_ns,
            inode.checksum,
            has_writer,
        )

    @property
    def identity(self) -> tuple[int, ...]:
        return (self.lineage,)


@frozen(weakref_slot=False)
class Record:
    """The base: both sides as they were when they last had the same content."""

    local: Local
    remote: Remote
    digest: bytes = b""
    sure: bool = True
    """Whether any later edit must have changed the stamp. If not, only the digest can tell."""

    def vouches_for(self, local: Local | None) -> bool:
        if local is not None and local.is_folder:
            return self.local.is_folder and self.local.identity == local.identity
        return self.sure and self.local == local

    def describes(self, remote: Remote | None) -> bool:
        if remote is not None and remote.is_folder:
            return self.remote.file == remote.file
        return self.remote == remote


@define
class View:
    """All three states of some paths and of their ancestors.

    If a folder is not the same one in all three, the view holds everything below it too.
    """

    base: dict[bytes, Record] = field(factory=dict)
    local: dict[bytes, Local] = field(factory=dict)
    remote: dict[bytes, Remote] = field(factory=dict)

    def paths(self) -> list[bytes]:
        """Every folder comes before what it holds."""
        return sorted({*self.base, *self.local, *self.remote})

    def drop(self, path: bytes) -> None:
        for side in self.base, self.local, self.remote:
            side.pop(path, None)


def with_executable(mode: int, executable: bool) -> int:
    """Whoever may read the file may run it, or nobody."""
    if executable == bool(mode & stat.S_IXUSR):
        return mode
    return mode | stat.S_IXUSR | (mode & 0o044) >> 2 if executable else mode & ~0o111
