"""The namespace.

A name token on an inode covers its attributes and, for a directory, its entries and the absence
of others. Every answer here grants one on the inodes that it describes and on the directory that
it looked in.
"""

from typing import Annotated

from attrs import field, frozen
from msgspec import Meta

from pfs.core import limits
from pfs.core.inode import Condition, Entry
from pfs.core.numbers import Nanoseconds, Natural, Unsigned32
from pfs.wire.messages import READERS, WRITERS, Request
from pfs.wire.metadata.files import Changed, Commit, Described
from pfs.wire.metadata.table import METADATA


@METADATA.request(READERS)
@frozen
class Lookup(Request[Described | None]):
    directory: Natural
    name: bytes


@METADATA.request(READERS)
@frozen
class Stat(Request[Described]):
    """Size and modification time include what writers still have in their caches, if `exact`."""

    file: Natural
    exact: bool = True


@frozen
class Listing:
    entries: tuple[Entry, ...]
    inodes: tuple[Described, ...]
    more: bool


@METADATA.request(READERS)
@frozen
class List(Request[Listing]):
    directory: Natural
    after: bytes
    describe: bool


@METADATA.request(READERS)
@frozen
class GetXattrs(Request[dict[bytes, bytes]]):
    file: Natural


@frozen
class Once:
    """Makes a change take effect once, however often it is sent."""

    serial: Natural
    suspended: tuple[Natural, ...] = ()
    """The sender uses nothing cached about these inodes until it has the answer."""


@frozen
class Ownership:
    uid: Unsigned32
    gid: Unsigned32


@frozen
class Layout:
    """None stands for the cluster's default."""

    stripe_width: int | None = None
    copies: int | None = None


@METADATA.request(WRITERS)
@frozen
class Make(Request[Changed]):
    """A file, directory, symbolic link or special file, as `mode` says. The name must be free."""

    once: Once
    directory: Natural
    name: bytes
    mode: Unsigned32
    owner: Ownership
    layout: Layout = field(factory=Layout)
    device: Natural = 0
    target: bytes = b""
    open: bool = False
    """Open it for writing too. The grant is absent if this was sent again."""


@METADATA.request(WRITERS)
@frozen
class BeginStore(Request[Changed]):
    """Take the right to store under a name, and open a hidden file for writing.

    The file that has the name now passes on its owner, and by default its mode and copies.
    """

    directory: Natural
    name: bytes
    mode: Unsigned32 | None
    owner: Ownership
    layout: Layout
    wait: bool
    like: Natural = 0
    """Place the slots where this file's are, so that they can be cloned."""


@frozen
class ConflictNote:
    original: bytes
    """The path of the file that kept its name."""
    client: str
    partial: bool
    """The client held only part of the file, so its bytes lie over the server's content."""
    key: Annotated[str, Meta(max_length=200)] = ""
    """If a recorded conflict has this key already, nothing is made and that copy is answered."""


@METADATA.request(WRITERS)
@frozen
class FinishStore(Request[Changed]):
    """Close the hidden file and swap it in. With a `conflict` note, it gets a name beside."""

    once: Once
    commit: Commit
    directory: Natural
    name: bytes
    condition: Condition | None
    checksum: Unsigned32 | None
    modified_ns: Nanoseconds | None
    conflict: ConflictNote | None = None


@METADATA.request(WRITERS)
@frozen
class Link(Request[Changed]):
    once: Once
    file: Natural
    directory: Natural
    name: bytes


@METADATA.request(WRITERS)
@frozen
class Remove(Request[Changed]):
    once: Once
    directory: Natural
    name: bytes
    is_directory: bool
    condition: Condition | None = None
    wait: bool = True


@METADATA.request(WRITERS)
@frozen
class Rename(Request[Changed]):
    once: Once
    directory: Natural
    name: bytes
    new_directory: Natural
    new_name: bytes
    replace: bool = True
    exchange: bool = False
    source: Natural = 0
    """If not 0, the file that must have the old name."""
    condition: Condition | None = None
    """On the file that would be replaced."""


@frozen
class Attributes:
    """None leaves an attribute as it is."""

    mode: Unsigned32 | None = None
    uid: Unsigned32 | None = None
    gid: Unsigned32 | None = None
    size: Natural | None = None
    accessed_ns: Nanoseconds | None = None
    modified_ns: Nanoseconds | None = None


@METADATA.request(WRITERS)
@frozen
class SetAttributes(Request[Changed]):
    once: Once
    file: Natural
    attributes: Attributes
    condition: Condition | None = None


@METADATA.request(WRITERS)
@frozen
class SetXattr(Request[Changed]):
    once: Once
    file: Natural
    name: bytes
    value: Annotated[bytes, Meta(max_length=limits.XATTR_VALUE_BYTES)] | None
    """None removes it."""
    exists: bool | None = None
    """Whether it must, or must not, be there already."""
