"""The small records on a data server's disk, and where slots live. See doc/data-format.md."""

import struct
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast

import msgspec
from xxhash import xxh3_64_intdigest

from pfs.core.ranges import Range

T = TypeVar("T")

FORMAT = 1
SLOTS = "slots"
BUCKETS = 64
NEVER_PREPARED = -1

_CHECKSUM = struct.Struct("<Q")
_LENGTH = struct.Struct("<H")
_encode = msgspec.msgpack.Encoder().encode


class SlotKey(NamedTuple):
    file: int
    slot: int

    def __str__(self) -> str:
        return f"slot {self.slot} of file {self.file}"

    @property
    def bucket(self) -> int:
        return self.file % BUCKETS

    @property
    def path(self) -> str:
        return f"{SLOTS}/{self.file % BUCKETS:02}/{self.file}.{self.slot}"

    @classmethod
    def parse(cls, bucket: int, name: str) -> "SlotKey | None":
        """None for a file that this server did not make."""
        file, _, slot = name.partition(".")
        if not (name.isascii() and file.isdigit() and slot.isdigit()):
            return None
        key = cls(int(file), int(slot))
        return key if key.path == f"{bucket_path(bucket)}/{name}" else None


def bucket_path(bucket: int) -> str:
    return f"{SLOTS}/{bucket:02}"


class Header(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The start of a slot's file. Ranges count blocks."""

    file: int
    slot: int
    generation: int
    block: int
    floor: int = NEVER_PREPARED
    """The recipe epoch with which the slot was prepared."""
    length: int = 0
    solid: tuple[Range, ...] = ()
    """The longest runs without a hole. A blank checksum in one of them is damage."""
    busy: tuple[Range, ...] = ()
    """Being overwritten at this moment."""

    @property
    def key(self) -> SlotKey:
        return SlotKey(self.file, self.slot)

    @property
    def blocks(self) -> int:
        return -(-self.length // self.block)


class Intent(IntEnum):
    WRITE = 1
    """`ranges`, and all that lies past the end of `header`, may hold unsynced writes."""
    CUT = 2
    """The slot is to be cut down to `header`."""
    REPORT = 3
    """The metadata server has yet to hear that the slot may have lost writes."""


class Mark(msgspec.Struct, array_like=True, frozen=True, gc=False):
    intent: Intent
    header: Header
    new: bool = False
    """The slot's file is being made, so its name may not be durable."""
    ranges: tuple[Range, ...] = ()
    last_entry: int | None = None
    """For a cut: the checksum that the last block gets, if it changes."""
    boot: int = 0
    """The boot whose page cache holds the writes. 0 once that cache cannot be trusted."""
    sequence: int = 0


def seal(record: object, size: int) -> bytes:
    """`size` bytes: a checksum of the rest, a length, the record in msgpack, and zeros."""
    body = _encode(record)
    rest = (_LENGTH.pack(len(body)) + body).ljust(size - _CHECKSUM.size, b"\0")
    assert len(rest) == size - _CHECKSUM.size, "the record does not fit"
    return _CHECKSUM.pack(xxh3_64_intdigest(rest)) + rest


def unseal(kind: type[T], sealed: bytes) -> T | None:
    """None if the record is blank, torn or damaged."""
    start = _CHECKSUM.size + _LENGTH.size
    if len(sealed) < start:
        return None
    if _CHECKSUM.unpack_from(sealed)[0] != xxh3_64_intdigest(sealed[_CHECKSUM.size :]):
        return None
    (length,) = _LENGTH.unpack_from(sealed, _CHECKSUM.size)
    try:
        return cast(T, _decoder(cast(Any, kind)).decode(sealed[start : start + length]))
    except msgspec.DecodeError:
        return None


@cache
def _decoder(kind: Any) -> "msgspec.msgpack.Decoder[Any]":
    return msgspec.msgpack.Decoder(kind)
