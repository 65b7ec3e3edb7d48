"""The callback protocol: the client dials, the metadata server asks, the client acknowledges.

It has its own connection, so a request can overtake the grant that it is about. `after` is the
number of the last grant sent before it, and the client waits for that one.
"""

from attrs import frozen

from pfs.core.numbers import Span
from pfs.core.recipe import Recipe
from pfs.wire.messages import META_SERVERS, Request, Table
from pfs.wire.metadata.files import Report

CALLBACK = Table("callback")


@frozen
class GivenUp:
    range: Span
    keeps_reading: bool
    report: Report | None


@CALLBACK.request(META_SERVERS)
@frozen
class Revoke(Request[GivenUp]):
    """Someone needs `required`. The holder chooses how much more to give up."""

    file: int
    after: int
    write: bool
    required: Span


@frozen
class CachedSize:
    size: int
    modified_ns: int | None


@CALLBACK.request(META_SERVERS, urgent=True)
@frozen
class AskSize(Request[CachedSize]):
    file: int


@CALLBACK.request(META_SERVERS, urgent=True)
@frozen
class Recall(Request[None]):
    """The name tokens on these inodes end, also in answers that are still on their way."""

    files: tuple[int, ...]


@CALLBACK.request(META_SERVERS, urgent=True)
@frozen
class NewRecipe(Request[None]):
    file: int
    after: int
    recipe: Recipe


@CALLBACK.request(META_SERVERS)
@frozen
class Orphaned(Request[None]):
    """These files have lost their last name. Release each as soon as it is not open."""

    files: tuple[int, ...]
    after: int


@CALLBACK.request(META_SERVERS)
@frozen
class FeedMoved(Request[None]):
    pass
