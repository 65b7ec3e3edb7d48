"""The data protocol: a client, or a data server that makes a copy, asks a data server.

Offsets are within the slot. Requests for one slot take effect in the order of their arrival.
Each is checked against the slot first:

| the request has | answer |
|---|---|
| a fenced session | `SessionEnded` |
| a lower generation, or a lower epoch than the slot was prepared with | `Outdated` |
| a higher generation | `Behind`, until the trim arrives |
| a slot that is not there, and may not create it | `Missing` |

A server without a lease answers `NotServing`, and a hello meant for another disk gets `Missing`.
"""

from typing import Annotated

from attrs import frozen
from msgspec import Meta

from pfs.core import limits
from pfs.core.numbers import Natural, SlotIndex
from pfs.wire.messages import DATA_SERVERS, READERS, WRITERS, Request, Table

DATA = Table("data")

BlockSize = Annotated[int, Meta(ge=512, le=limits.MIB)]
SlotOffset = Annotated[int, Meta(ge=0, le=limits.SLOT_BYTES)]
PayloadLength = Annotated[int, Meta(ge=0, le=limits.PAYLOAD_BYTES)]


@frozen
class SlotRef:
    """A slot, and what the sender knows of its file."""

    file: Natural
    slot: SlotIndex
    generation: Natural
    epoch: Natural


@DATA.request(READERS | DATA_SERVERS)
@frozen
class Read(Request[bytes]):
    """The answer is short only where the slot ends. Holes read as zeros."""

    ref: SlotRef
    offset: SlotOffset
    length: PayloadLength

    def reply_bytes(self) -> int:
        return self.length


@DATA.request(WRITERS)
@frozen
class Write(Request[None]):
    """Answered once the bytes would survive the server process, though not yet a power loss."""

    ref: SlotRef
    block: BlockSize
    create: bool
    """The slot is not known to exist. A new one takes the request's generation."""
    extents: tuple[tuple[SlotOffset, PayloadLength], ...]
    """Offsets and lengths, ascending and disjoint. The payload holds their bytes in order."""


@DATA.request(READERS)
@frozen
class Sync(Request[None]):
    """Answered once all that was written to the slot, by anyone, would survive a power loss.

    It needs no token, so its generation is not checked.
    """

    ref: SlotRef


@DATA.request(WRITERS)
@frozen
class Clone(Request[None]):
    """Make the slot a copy of `source`, on the same server, whatever it held. Not synced."""

    ref: SlotRef
    source: SlotRef
