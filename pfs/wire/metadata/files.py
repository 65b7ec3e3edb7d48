"""Open files, their tokens and their advisory locks.

A session has a handle on each file that it has open or caches. Grants are numbered from 1 on each
connection. A message that gives something up says up to which number its sender had `seen` them
all, and gives up nothing if a later one is on its way.
"""

from typing import Annotated

from attrs import frozen
from msgspec import Meta

from pfs.core import limits
from pfs.core.inode import Condition, Inode
from pfs.core.locks import Lock
from pfs.core.numbers import Nanoseconds, Natural, SlotIndex, Span, Unsigned32
from pfs.core.recipe import Recipe
from pfs.wire.messages import READERS, WRITERS, Request
from pfs.wire.metadata.table import METADATA


@frozen
class Described:
    """An inode, with a name token on it."""

    inode: Inode
    shared: bool = False
    """Others have it open for writing, so the token does not cover size, times or version."""
    settled: bool = True
    """False if a report is on its way. Then not even a token on every byte covers those."""


@frozen
class Grant:
    number: int
    file: int
    write: bool
    ranges: tuple[Span, ...]
    size: int
    """As far as bytes have reached the data servers."""
    written: tuple[int, ...]
    generation: int
    time_generation: int
    recipe: Recipe
    shared: bool
    """Others have the file open for writing."""
    orphaned: bool


@frozen
class Changed:
    """The answer to every change."""

    file: int
    """The file that was made, moved, removed or changed."""
    inodes: tuple[Described, ...]
    """All that the change touched. Empty if this answers a request that was sent again."""
    grant: Grant | None = None


@frozen
class Report:
    """What a writer has put on the data servers. It is repeated until a `Commit` confirms it."""

    sequence: Natural
    """Rises with each write-back, so that the server can tell a repeat."""
    size: Natural
    written: tuple[SlotIndex, ...]
    modified_ns: Nanoseconds
    generation: Natural
    time_generation: Natural


@METADATA.request(READERS)
@frozen
class Open(Request[Changed]):
    """The grant holds the whole file if nobody is in the way, and otherwise no range."""

    file: Natural
    write: bool
    suspended: tuple[Natural, ...] = ()
    """As in `Once`."""


@METADATA.request(READERS)
@frozen
class OpenAhead(Request[tuple[Grant, ...]]):
    """Open for reading those that are regular, have no writer and at most `largest` bytes."""

    files: Annotated[tuple[Natural, ...], Meta(max_length=limits.FILES_AHEAD)]
    largest: Natural


@METADATA.request(READERS)
@frozen
class Acquire(Request[Grant]):
    file: Natural
    write: bool
    required: Span
    desired: Span
    ahead: Annotated[tuple[Span, ...], Meta(max_length=limits.RANGES_AHEAD)] = ()
    """Granted too, as far as they are free."""


@METADATA.request(WRITERS)
@frozen
class CheckVersion(Request[Inode]):
    """From the holder of the whole file's write token, before a conditional change in place."""

    file: Natural
    condition: Condition


@METADATA.request(WRITERS)
@frozen
class Commit(Request[Changed]):
    """Record a report durably. To close is to stop writing: write tokens become read tokens."""

    file: Natural
    report: Report | None
    close: bool
    seen: Natural
    suspended: tuple[Natural, ...] = ()


@METADATA.request(READERS)
@frozen
class Release(Request[None]):
    """Give up these handles, with their tokens."""

    files: tuple[Natural, ...]
    seen: Natural


@METADATA.request(WRITERS, urgent=True)
@frozen
class MarkStale(Request[Recipe]):
    """A write or sync reached `kept` and not `failed`. Ignored unless a kept copy is good."""

    file: Natural
    slot: SlotIndex
    failed: tuple[Natural, ...]
    kept: tuple[Natural, ...]


@METADATA.request(WRITERS, urgent=True)
@frozen
class Settle(Request[None]):
    """A write failed, perhaps halfway: make size and copies agree again. Answered before that."""

    file: Natural


@METADATA.request(WRITERS)
@frozen
class SetChecksum(Request[Changed]):
    """Ignored if the version has moved on."""

    file: Natural
    version: Natural
    checksum: Unsigned32


@METADATA.request(READERS)
@frozen
class SetLock(Request[bool]):
    """Answered with true, or with EAGAIN if it may not wait."""

    file: Natural
    lock: Lock
    wait: bool


@METADATA.request(READERS)
@frozen
class FindLock(Request[Lock | None]):
    """A lock that stands in this one's way. Its pid is 0 if it is on another client."""

    file: Natural
    lock: Lock
