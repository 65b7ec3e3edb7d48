"""Frames come out the same however their bytes arrive."""

import struct
import tracemalloc

import msgpack
from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from pfs.core import limits
from pfs.core.errors import ProtocolError
from pfs.wire.framing import FrameReader, Kind, encode_frame
from tests.protocol.decoding import read_frames


def frame(*arguments, **options):
    return b"".join(encode_frame(*arguments, **options))


def raw_frame(header):
    return struct.pack("!II", len(header), 0) + header


class FramingTests(SynchronousTestCase):
    stream = frame(Kind.REQUEST, 7, "Write", 250, {"a": 1}, [b"ab", b"c"]) + frame(Kind.CANCEL, 7)
    frames = (
        (Kind.REQUEST, 7, "Write", 250, msgpack.packb({"a": 1}), b"abc"),
        (Kind.CANCEL, 7, "", 0, msgpack.packb(None), b""),
    )

    def test_the_bytes_of_a_frame_are_fixed(self):
        self.assertEqual(
            frame(Kind.REQUEST, 1, "A", 2, None, [b"xyz"]).hex(),
            "00000007" + "00000003" + "950001a14102c0" + "78797a",
        )

    def test_whole(self):
        self.assertEqual(read_frames(self.stream), self.frames)

    def test_byte_by_byte(self):
        self.assertEqual(read_frames(self.stream, [1]), self.frames)

    def test_trailing_data_waits_for_the_rest(self):
        first = frame(Kind.REQUEST, 7, "Write", 250, {"a": 1}, [b"abc"])
        for cut in range(len(first)):
            self.assertEqual(read_frames(self.stream + first[:cut]), self.frames)

    def test_header_elements_from_a_later_version_are_ignored(self):
        header = msgpack.packb([3, 7, "", 0, None, "more", {"and": "more"}])
        self.assertEqual(read_frames(raw_frame(header)), self.frames[1:])

    def test_malformed_headers(self):
        good = msgpack.packb([3, 7, "", 0, None])
        wrong = [[9, 1, "", 0, None], [0, -1, "", 0, None], [0, 1, b"", 0, None], [0, 1], {}]
        nested = good[:-1] + b"\x91" * 100_000 + b"\xc0"
        bad_text = b"\x95\x00\x01\xa1\xff\x00\xc0"
        for header in [b"", good[:-1], good + b"\0", nested, bad_text, *map(msgpack.packb, wrong)]:
            self.assertRaises(ProtocolError, read_frames, raw_frame(header))

    def test_an_oversized_frame_is_refused_from_its_lengths_alone(self):
        for lengths in ((limits.HEADER_BYTES + 1, 0), (1, limits.PAYLOAD_BYTES + 1)):
            error = self.assertRaises(ProtocolError, read_frames, struct.pack("!II", *lengths))
            self.assertIn("over the limit", error.message)
        at_the_limits = struct.pack("!II", limits.HEADER_BYTES, limits.PAYLOAD_BYTES)
        self.assertEqual(read_frames(at_the_limits), ())

    def test_a_stranger_may_send_only_a_small_header(self):
        for lengths in ((limits.HELLO_BYTES + 1, 0), (1, 1)):
            reader = FrameReader()
            reader.feed(struct.pack("!II", *lengths))
            self.assertRaises(ProtocolError, reader.next_frame)

    def test_an_oversized_frame_is_not_sent(self):
        payload = [bytes(limits.PAYLOAD_BYTES), b"x"]
        self.assertRaises(ProtocolError, encode_frame, Kind.REPLY, 1, payload=payload)

    def test_a_large_payload_is_never_held_twice(self):
        reader = FrameReader()
        reader.allow_full_frames()
        reader.feed(encode_frame(Kind.REPLY, 1, payload=[bytes(limits.MIB)])[0] + b"start")
        self.assertIsNone(reader.next_frame())
        tracemalloc.start()
        self.addCleanup(tracemalloc.stop)
        with reader.payload_room() as room:
            room[-3:], count = b"end", len(room)
        reader.filled(count)
        _, payload = reader.next_frame()
        self.assertLess(tracemalloc.get_traced_memory()[1], 1.5 * limits.MIB)
        self.assertEqual(payload, b"start" + bytes(limits.MIB - 8) + b"end")

    @settings(deadline=None, derandomize=True, max_examples=150)
    @given(
        st.lists(st.integers(0, 50) | st.integers(30_000, 200_000), max_size=5),
        st.lists(st.integers(1, 30), max_size=3),
        st.integers(1000, 100_000),
        st.lists(st.booleans(), min_size=1, max_size=4),
    )
    def test_any_cutting_and_either_way_of_receiving(self, sizes, small, large, direct):
        pattern = bytes(range(251)) * 800
        payloads = [pattern[n : n + size] for n, size in enumerate(sizes)]
        stream = b"".join(frame(Kind.REPLY, n, payload=[p]) for n, p in enumerate(payloads))
        frames = read_frames(stream, [*small, large], direct)
        self.assertTrue([(f[1], f[5]) for f in frames] == list(enumerate(payloads)))
