"""What the metadata server asks of a data server, on the metadata connection that it dialled.

Orders are obeyed from the moment that `Register` is sent, with or without a lease.
"""

from attrs import frozen

from pfs.core.numbers import Natural, SlotIndex
from pfs.wire.data import BlockSize, PayloadLength, SlotOffset, SlotRef
from pfs.wire.messages import META_SERVERS, Request, Table

ORDERS = Table("orders")


@ORDERS.request(META_SERVERS, urgent=True)
@frozen
class Fence(Request[None]):
    """Refuse these sessions from now on. Answered once none of their writes can still land."""

    sessions: tuple[Natural, ...]


@ORDERS.request(META_SERVERS, urgent=True)
@frozen
class ShutOut(Request[None]):
    """Refuse certificates with these names, and end their connections."""

    names: tuple[str, ...]


@frozen
class Trim:
    """If the slot exists with a lower generation: cut it to at most `length`, and take this one."""

    file: Natural
    slot: SlotIndex
    generation: Natural
    length: Natural


@frozen
class Delete:
    """Remove the slot, unless it was prepared with an epoch above this one."""

    file: Natural
    slot: SlotIndex
    epoch: Natural


@ORDERS.request(META_SERVERS)
@frozen
class Chores(Request[None]):
    """Trims apply in order. Answered once all is durable. Doing a chore twice is harmless."""

    trims: tuple[Trim, ...]
    deletes: tuple[Delete, ...]


@frozen
class SlotState:
    length: int
    digest: bytes
    """Equal for copies with equal bytes. It comes from the stored checksums."""


@ORDERS.request(META_SERVERS)
@frozen
class Inspect(Request[SlotState]):
    """Sync the slot and describe it. Checked like a data request."""

    ref: SlotRef


@ORDERS.request(META_SERVERS)
@frozen
class Digest(Request[SlotState]):
    """Describe the slot as if it had only the blocks in this range. Nothing is synced."""

    ref: SlotRef
    offset: SlotOffset
    length: PayloadLength


@ORDERS.request(META_SERVERS)
@frozen
class Prepare(Request[int]):
    """Durably make the slot empty, with this generation, and refuse lower epochs from now on.

    `Outdated` if it was already prepared with this epoch or a higher one.
    """

    ref: SlotRef
    block: BlockSize
    keep: SlotOffset = 0
    """Up to so many of its old bytes may stay. The answer says how many did."""


@frozen
class Source:
    server: Natural
    address: str


@ORDERS.request(META_SERVERS)
@frozen
class Pull(Request[int]):
    """Read a range from another server's copy, and write it here. Answers with the bytes read.

    `ref` is checked again when the bytes are written. Zeros do not fill holes.
    """

    ref: SlotRef
    source: Source
    offset: SlotOffset
    length: PayloadLength
    damaged_only: bool = False
    """Replace only whole blocks that fail their checksum at that moment. This needs no token."""


@frozen
class Verdict:
    damaged: tuple[tuple[int, int], ...]
    """Offsets and lengths of blocks that fail their checksum."""
    length: int
    """The slot's whole length."""


@ORDERS.request(META_SERVERS)
@frozen
class Verify(Request[Verdict]):
    ref: SlotRef
    offset: SlotOffset
    length: Natural


@frozen
class SlotPage:
    slots: tuple[tuple[int, int], ...]
    """Pairs of file and slot."""
    next: Natural | None


@ORDERS.request(META_SERVERS)
@frozen
class ListSlots(Request[SlotPage]):
    """Every slot on the disk, a page at a time. Start with 0, and go on with `next`."""

    page: Natural


@frozen
class FoundSlot:
    file: Natural
    slot: SlotIndex
    generation: Natural
    prepared: int
    """The epoch with which it was last prepared, or -1."""
    length: SlotOffset
    digest: bytes


@ORDERS.request(META_SERVERS)
@frozen
class FindSlots(Request[tuple[FoundSlot, ...]]):
    """Describe those of these slots that are here and readable, whatever their generation."""

    slots: tuple[tuple[Natural, SlotIndex], ...]
