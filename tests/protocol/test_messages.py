"""Every message of every table, against an independent msgpack implementation."""

import enum

import msgpack
import msgspec
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from msgspec import inspect
from twisted.trial.unittest import SynchronousTestCase

from pfs.core.errors import ProtocolError, Unsupported
from pfs.wire.data import DATA, Read
from pfs.wire.messages import decode_body
from tests.protocol.decoding import MESSAGES, all_tables, check_body, check_stream
from tests.protocol.reference import fields_of, is_record

QUICK = settings(
    deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
TEXT = st.text("aé€\n\U0001f600", max_size=6)
SCALARS = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | TEXT
ANYTHING = SCALARS | st.binary(max_size=4) | st.lists(SCALARS, max_size=2) | st.just({1: {}})


def instances(kind):
    """A strategy for valid values, from msgspec's description of a type."""
    match kind:
        case inspect.NoneType():
            return st.none()
        case inspect.BoolType():
            return st.booleans()
        case inspect.IntType():
            least = -(2**63) if kind.ge is None else kind.ge
            most = (kind.lt or 2**63) - 1 if kind.le is None else kind.le
            return st.integers(least if kind.gt is None else kind.gt + 1, most)
        case inspect.FloatType():
            return st.floats(kind.ge, kind.le, allow_nan=False)
        case inspect.StrType():
            return TEXT.map(lambda text: text.ljust(kind.min_length or 0)[: kind.max_length])
        case inspect.BytesType():
            return st.binary(min_size=kind.min_length or 0, max_size=min(kind.max_length or 8, 64))
        case inspect.EnumType():
            return st.sampled_from(kind.cls)
        case inspect.LiteralType():
            return st.sampled_from(kind.values)
        case inspect.UnionType():
            return st.one_of(*map(instances, kind.types))
        case inspect.TupleType():
            return st.tuples(*map(instances, kind.item_types))
        case inspect.VarTupleType():
            least = kind.min_length or 0
            return st.lists(instances(kind.item_type), min_size=least, max_size=least + 2).map(
                tuple
            )
        case inspect.DictType():
            return st.dictionaries(instances(kind.key_type), instances(kind.value_type), max_size=2)
        case inspect.DataclassType() | inspect.StructType():
            return st.builds(kind.cls, **{f.name: instances(f.type) for f in kind.fields})
    raise TypeError(f"teach this test to make a {kind}")


def plain(value):
    """A message as the protocol's description has it: maps, arrays and scalars."""
    if is_record(type(value)):
        return {f.name: plain(getattr(value, f.name)) for f in fields_of(type(value))}
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return value.value if isinstance(value, enum.Enum) else value


def spoiled(value, draw):
    """`value` with one part of it dropped, or replaced by anything."""
    if not value or not isinstance(value, dict | list) or not draw(st.integers(0, 4)):
        return draw(ANYTHING)
    value = value.copy()
    key = draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
    if draw(st.integers(0, 4)):
        value[key] = spoiled(value[key], draw)
    else:
        del value[key]
    return value


class MessageTests(SynchronousTestCase):
    def test_all_tables_are_found(self):
        names = {table.name for table in all_tables() if table.requests}
        self.assertLessEqual({"callback", "data", "handshake", "metadata", "orders"}, names)

    def test_every_message_is_plain_msgpack_and_no_damage_to_it_gets_past_the_decoder(self):
        for kind in MESSAGES:
            self.check_messages_of(kind)

    def check_messages_of(self, kind):
        @settings(QUICK, max_examples=12)
        @given(instances(inspect.type_info(kind)), st.data())
        def check(message, data):
            encoded, expected = msgspec.msgpack.encode(message), plain(message)
            self.assertEqual(msgpack.unpackb(encoded, strict_map_key=False), expected)
            self.assertEqual(decode_body(kind, msgpack.packb(expected)), message)
            if is_record(type(message)):
                later = msgpack.packb(expected | {"from_a_later_version": [1, {}]})
                self.assertEqual(decode_body(kind, later), message)
            check_body(kind, msgpack.packb(spoiled(expected, data.draw)))
            cut = data.draw(st.integers(0, len(encoded) - 1))
            self.assertRaises(ProtocolError, decode_body, kind, encoded[:cut])
            check_body(kind, encoded[:cut] + data.draw(st.binary(max_size=2)) + encoded[cut + 1 :])

        check()

    @settings(QUICK, max_examples=200)
    @given(st.integers(0, 40), st.integers(0, 9), st.binary(max_size=60), st.integers(1, 9))
    def test_any_bytes_give_frames_or_a_protocol_error(self, header, payload, rest, cut):
        lengths = header.to_bytes(4) + payload.to_bytes(4)
        for stream in (rest, lengths + rest, lengths + b"\x95\x00" + rest):
            check_stream(stream, cut)

    def test_bounds_and_types_are_enforced(self):
        good = {
            "ref": {"file": 1, "slot": 0, "generation": 0, "epoch": 0},
            "offset": 0,
            "length": 1,
        }
        self.assertIsInstance(DATA.decode("Read", msgpack.packb(good)), Read)
        for wrong in ({"offset": -1}, {"length": 1 << 30}, {"length": "1"}, {"ref": None}):
            error = self.assertRaises(
                ProtocolError, DATA.decode, "Read", msgpack.packb(good | wrong)
            )
            self.assertIn(next(iter(wrong)), error.message)

    def test_an_unknown_request_is_unsupported(self):
        self.assertRaises(Unsupported, DATA.decode, "Teleport", msgpack.packb({}))
