"""What the offline directory records, and how it is encoded."""

from typing import Any, TypeVar

import msgspec
from attrs import define, field, frozen
from xxhash import xxh3_64_digest

from pfs.core.errors import Damaged, PFSError
from pfs.core.inode import Condition, Inode
from pfs.core.names import printable
from pfs.core.ranges import RangeSet
from pfs.wire.metadata.feed import ConflictRecord
from pfs.wire.metadata.names import Attributes, ConflictNote, Layout

T = TypeVar("T")

PROVISIONAL = 1 << 62
"""Ids and versions from here up are this client's own. The cluster has not seen them."""


@frozen
class Landing:
    """A request that gives a node this name was sent, and its answer may never have come."""

    directory: int
    name: bytes
    file: int = 0
    """The draft that was to take the name, if there was one."""
    session: int = 0
    stamp: int = 0
    """That of the content that was sent."""


@define
class Node:
    """A file, directory or link, as this client sees it.

    No byte in `have` is older than `inode.version`, which is the base. So if the server still has
    that version, or only later ones that `session` made, it differs only by `dirty` and `cut`.
    """

    key: int
    """Stays the same when the id changes."""
    inode: Inode
    session: int = 0
    used: int = 0
    pinned: bool = False
    path: bytes = b""
    """Where it was opened, in case it has changes and no known name."""
    xattrs: dict[bytes, bytes] | None = None

    content: int = 0
    """Names its blocks."""
    stamp: int = 0
    """Changes whenever its bytes do."""
    have: RangeSet = field(factory=RangeSet)
    loose: RangeSet = field(factory=RangeSet)
    """Written while connected, and not yet confirmed by a close or an fsync."""
    suspect: bool = False
    """It was open for writing when the client crashed, so the last writes may be missing."""
    complete: bool = False
    """Every name in this directory is known."""
    stale: bool = False
    """It should be fetched or listed again."""
    too_large: bool = False
    """This directory is listed only if it is pinned."""

    edited: bool = False
    dirty: RangeSet = field(factory=RangeSet)
    cut: int | None = None
    """The least size to which it was truncated."""
    attributes: Attributes | None = None
    layout: Layout = field(factory=Layout)
    landing: Landing | None = None
    maybe_sent: bool = False
    """The server may have all of `dirty` already."""
    locked: bool = False
    """It was written under an advisory lock, so these bytes must never be replayed."""
    conflict: ConflictNote | None = None
    """It is a conflict copy that the server has yet to record."""
    underlay: int = 0
    """For a partial conflict copy, the file whose content lies under `dirty`."""

    @property
    def id(self) -> int:
        return self.inode.id

    @property
    def is_new(self) -> bool:
        return self.inode.id >= PROVISIONAL

    @property
    def base(self) -> Condition:
        return Condition(self.inode.version, self.session)

    @property
    def whole(self) -> bool:
        return self.have.covers(0, self.inode.size) and not self.underlay

    @property
    def pending(self) -> bool:
        """Whether it has something to send, apart from its name."""
        changed = self.edited or self.attributes is not None or self.conflict is not None
        return self.landing is not None or (changed and self.inode.links > 0)

    @property
    def wanting(self) -> bool:
        """Whether something should be fetched for it."""
        if self.inode.is_directory:
            return self.stale or (self.pinned and not self.complete)
        return self.inode.is_file and (self.stale or (self.pinned and not self.whole))


@frozen
class Name:
    """One name in a directory. The numbers are keys of nodes, and 0 stands for none."""

    directory: int
    name: bytes
    node: int = 0
    """What has the name here."""
    base: int = 0
    """What had it when this client and the cluster last agreed."""


@define
class State:
    cluster: str = ""
    counter: int = 0
    """The source of keys, stamps and provisional ids."""
    cursor: int | None = None
    online: bool = False
    read_only: bool = False
    problem: str = ""
    sessions: dict[int, bytes] = field(factory=dict)
    """Sessions that may not have ended, with their secrets."""
    pins: dict[bytes, int] = field(factory=dict)
    """Each pinned path, with the key of the node that is there now."""
    servers: dict[int, str] = field(factory=dict)
    conflicts: tuple[ConflictRecord, ...] = ()


def explained(error: PFSError) -> str:
    return printable(f"{error.filename}: {error.message}" if error.filename else error.message)


def seal(data: bytes) -> bytes:
    return xxh3_64_digest(data) + data


def unseal(sealed: bytes) -> bytes:
    data = sealed[8:]
    if xxh3_64_digest(data) != sealed[:8]:
        raise Damaged("the copy in the offline directory does not match its checksum")
    return data


def encode(record: object) -> bytes:
    return seal(msgspec.msgpack.encode(record, enc_hook=list))


def decode(sealed: bytes, kind: type[T]) -> T:
    return msgspec.msgpack.decode(unseal(sealed), type=kind, dec_hook=_ranges)


def _ranges(_: type, pairs: Any) -> RangeSet:
    return RangeSet(pairs)
