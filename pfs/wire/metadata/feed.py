"""The change feed, and the record of conflict copies."""

from attrs import frozen

from pfs.core.inode import Inode
from pfs.core.numbers import Natural
from pfs.wire.messages import READERS, WRITERS, Request
from pfs.wire.metadata.names import ConflictNote
from pfs.wire.metadata.table import METADATA


@frozen
class Event:
    """A name's latest state. A directory that moves is one event, whatever it holds."""

    sequence: int
    path: bytes
    """For a name that is gone, the path that it had then. Otherwise its path now."""
    directory: int
    file: int
    inode: Inode | None
    """None if `file` no longer has this name: it was deleted, or moved away."""


@frozen
class Events:
    events: tuple[Event, ...]
    cursor: int
    more: bool
    history: int = 0
    """Another after each restore from a backup. What is missing then was not deleted by anyone."""


@METADATA.request(READERS)
@frozen
class GetEvents(Request[Events]):
    """Events after `cursor` at, below or on the way to `under`. None asks for the present cursor.

    When no more follow, the next change brings one `FeedMoved` over the callback channel.
    """

    cursor: Natural | None
    under: bytes


@METADATA.request(READERS)
@frozen
class Locate(Request[tuple[bytes, ...]]):
    """The paths of a file. There are none if it has no name."""

    file: Natural


@frozen
class ConflictRecord:
    file: int
    path: bytes
    original: bytes
    client: str
    partial: bool
    created_ns: int


@METADATA.request(READERS)
@frozen
class GetConflicts(Request[tuple[ConflictRecord, ...]]):
    """A page of them, by rising file id. An empty page is the last."""

    after: Natural = 0


@METADATA.request(WRITERS)
@frozen
class RecordConflict(Request[None]):
    """List a file, link or directory that was made in the ordinary way as a conflict copy."""

    file: Natural
    note: ConflictNote


@METADATA.request(WRITERS)
@frozen
class ForgetConflict(Request[None]):
    file: Natural
