"""Frames: two big-endian 32-bit lengths, a msgpack header, and a raw payload.

The header is the array `[kind, id, name, timeout_ms, body]`. Elements after those are ignored.
"""

import struct
from collections import deque
from collections.abc import Sequence
from enum import IntEnum
from io import BytesIO

import msgspec

from pfs.core import limits
from pfs.core.errors import ProtocolError
from pfs.core.numbers import Natural

Payload = Sequence[bytes | memoryview]

_PREFIX = struct.Struct("!II")
_DIRECT_BYTES = 32 * limits.KIB


class Kind(IntEnum):
    REQUEST = 0
    REPLY = 1
    FAILURE = 2
    """`name` is the error's code, and `body` its message."""
    CANCEL = 3
    ALIVE = 4
    """Sent while requests take long, so that their sender can tell slow from dead."""


class Header(msgspec.Struct, array_like=True, frozen=True, gc=False):
    kind: Kind
    id: Natural
    name: str
    timeout_ms: Natural
    body: msgspec.Raw


_encode = msgspec.msgpack.Encoder().encode
_decode_header = msgspec.msgpack.Decoder(Header).decode


def encode_frame(
    kind: Kind,
    identifier: int,
    name: str = "",
    timeout_ms: int = 0,
    body: object = None,
    payload: Payload = (),
) -> Payload:
    header = _encode((kind, identifier, name, timeout_ms, body))
    payload_bytes = sum(map(len, payload))
    _check_lengths(len(header), payload_bytes, limits.HEADER_BYTES, limits.PAYLOAD_BYTES)
    return [_PREFIX.pack(len(header), payload_bytes) + header, *payload]


def _check_lengths(header: int, payload: int, header_limit: int, payload_limit: int) -> None:
    if header > header_limit:
        raise ProtocolError(f"a header of {header} bytes is over the limit of {header_limit}")
    if payload > payload_limit:
        raise ProtocolError(f"a payload of {payload} bytes is over the limit of {payload_limit}")


class FrameReader:
    """Collects what arrives, and joins the pieces of a frame once, when it is whole.

    A transport may instead receive the rest of a large payload into `payload_room()`.
    """

    def __init__(self) -> None:
        self._header_limit = limits.HELLO_BYTES
        self._payload_limit = 0
        self._chunks: deque[bytes] = deque()
        self._offset = 0
        self._available = 0
        self._header_bytes: int | None = None
        self._header: Header | None = None
        self._payload_bytes = 0
        self._payload: BytesIO | None = None
        self._missing = 0

    def allow_full_frames(self) -> None:
        """Until the hello has passed, a stranger can make us hold very little."""
        self._header_limit, self._payload_limit = limits.HEADER_BYTES, limits.PAYLOAD_BYTES

    def feed(self, data: bytes) -> None:
        if self._payload is not None and self._missing:
            count = min(len(data), self._missing)
            self._payload.getbuffer()[-self._missing :][:count] = data[:count]
            self._missing -= count
            data = data[count:]
        if data:
            self._chunks.append(data)
            self._available += len(data)

    def payload_room(self) -> memoryview | None:
        """Where the next bytes belong, if in a large payload. Release it, then call `filled`."""
        if self._payload is None:
            if self._header is None or self._payload_bytes - self._available < _DIRECT_BYTES:
                return None
            # With no view of it left, BytesIO gives its buffer away as bytes without a copy.
            self._payload = BytesIO(bytes(self._payload_bytes))
            self._missing = self._payload_bytes - self._available
            self._payload.write(self._take(self._available))
        return self._payload.getbuffer()[-self._missing :] if self._missing else None

    def filled(self, count: int) -> None:
        self._missing -= count

    def awaits_payload(self) -> bool:
        return self._missing > 0

    def next_frame(self) -> tuple[Header, bytes] | None:
        if not (self._available or self._header):
            return None
        header = self._header or self._next_header()
        if header is None:
            return None
        if self._payload is None:
            if self._available < self._payload_bytes:
                return None
            payload = self._take(self._payload_bytes)
        elif self._missing:
            return None
        else:
            payload, self._payload = self._payload.getvalue(), None
        self._header = None
        return header, payload

    def _next_header(self) -> Header | None:
        if self._header_bytes is None:
            if self._available < _PREFIX.size:
                return None
            header_bytes, payload_bytes = _PREFIX.unpack(self._take(_PREFIX.size))
            _check_lengths(header_bytes, payload_bytes, self._header_limit, self._payload_limit)
            self._header_bytes, self._payload_bytes = header_bytes, payload_bytes
        if self._available < self._header_bytes:
            return None
        encoded, self._header_bytes = self._take(self._header_bytes), None
        try:
            self._header = _decode_header(encoded)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise ProtocolError(f"a malformed frame header: {error}") from None
        return self._header

    def _take(self, count: int) -> bytes:
        if not count:
            return b""
        self._available -= count
        chunks, start = self._chunks, self._offset
        if start + count < len(chunks[0]):
            self._offset += count
            return chunks[0][start : start + count]
        if start + count == len(chunks[0]):
            self._offset = 0
            return chunks.popleft()[start:]
        parts = []
        while count:
            part = memoryview(chunks[0])[start : start + count]
            parts.append(part)
            count -= len(part)
            start += len(part)
            if start == len(chunks[0]):
                chunks.popleft()
                start = 0
        self._offset = start
        return b"".join(parts)
