"""What the decoders must do with any bytes. The property tests and the fuzzer share this."""

import importlib
import pkgutil
from contextlib import suppress
from itertools import cycle

import msgspec

import pfs.wire
from pfs.core.errors import ProtocolError
from pfs.wire.framing import FrameReader
from pfs.wire.messages import Table, decode_body


def all_tables():
    tables = {}
    for found in pkgutil.walk_packages(pfs.wire.__path__, "pfs.wire."):
        for value in vars(importlib.import_module(found.name)).values():
            if isinstance(value, Table):
                tables[value.name] = value
    return [tables[name] for name in sorted(tables)]


REQUESTS = [kind for table in all_tables() for kind in table.requests.values()]
REPLIES = list(dict.fromkeys(kind.reply_type for kind in REQUESTS))
MESSAGES = REQUESTS + REPLIES


def read_frames(stream, cuts=(1 << 30,), direct=(False,)):
    """The frames in `stream`, if it arrives in pieces of these sizes, some of them in place."""
    reader, frames, position = FrameReader(), [], 0
    reader.allow_full_frames()
    for size, in_place in zip(cycle(cuts), cycle(direct)):
        piece = stream[position : position + size]
        if not piece:
            break
        room = reader.payload_room() if in_place else None
        if room is None:
            reader.feed(piece)
        else:
            with room:
                piece = piece[: len(room)]
                room[: len(piece)] = piece
            reader.filled(len(piece))
        position += len(piece)
        while (frame := reader.next_frame()) is not None:
            header, payload = frame
            fields = (header.kind, header.id, header.name, header.timeout_ms)
            frames.append((*fields, bytes(header.body), payload))
    return tuple(frames)


def check_stream(stream, cut):
    """It gives frames or a `ProtocolError`, and the same however it is cut."""
    outcomes = []
    for cuts, direct in (([1 << 30], [False]), ([cut], [True])):
        try:
            outcomes.append(read_frames(stream, cuts, direct))
        except ProtocolError as error:
            outcomes.append(error.message)
    assert outcomes[0] == outcomes[1]


def check_body(kind, body):
    """It gives a `ProtocolError`, or a message that survives being sent on."""
    encoded = None
    with suppress(ProtocolError):
        encoded = msgspec.msgpack.encode(decode_body(kind, body))
    if encoded is not None:
        assert msgspec.msgpack.encode(decode_body(kind, encoded)) == encoded
