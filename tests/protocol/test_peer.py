"""Two peers on a clock, with the test carrying the bytes between them."""

import struct

from attrs import evolve
from twisted.internet.defer import CancelledError, ensureDeferred, succeed
from twisted.internet.testing import StringTransport
from twisted.trial.unittest import SynchronousTestCase

from pfs.core import errors, limits
from pfs.wire.framing import Kind, encode_frame
from pfs.wire.messages import Identity, Role
from pfs.wire.network import PeerFactory, dial
from pfs.wire.peer import Peer
from tests.protocol.echo import (
    HELLO,
    Add,
    Administer,
    Change,
    ClockRuntime,
    Echo,
    EchoServer,
    Hold,
    Ping,
    Raise,
    Zeros,
    capture_warnings,
)

PATIENCE = 4.0


def frame(*arguments, **options):
    return b"".join(encode_frame(*arguments, **options))


class Pair(SynchronousTestCase):
    def setUp(self):
        self.clock = ClockRuntime()
        self.warnings = capture_warnings(self)
        self.factory = PeerFactory(lambda who: EchoServer(self.clock, who, PATIENCE))
        self.connect()

    def connect(self):
        self.server = self.factory.buildProtocol("the client")
        self.client = Peer(self.clock, "the server", PATIENCE)
        for peer in (self.server, self.client):
            peer.makeConnection(StringTransport(lenient=True))

    def pump(self):
        while self.carry(self.client, self.server) | self.carry(self.server, self.client):
            pass

    def carry(self, source, target):
        data = source.transport.value()
        if not data or target.transport.producerState == "paused":
            return False
        source.transport.clear()
        target.dataReceived(data)
        return True

    def wait(self, seconds):
        for _ in range(int(seconds * 2)):
            self.pump()
            self.clock.advance(0.5)
        self.pump()

    def ask(self, request, *arguments, **options):
        answer = self.client.call(request, *arguments, **options)
        self.pump()
        return answer

    def assert_dropped(self, data, reason):
        self.server.dataReceived(data + frame(Kind.REQUEST, 9999, "Add", 0, Add(9, 9)))
        self.assertTrue(self.server.transport.disconnecting)
        self.assertNotIn(Add(9, 9), self.server.seen)
        (line,) = self.warnings
        self.assertIn(reason, line)
        self.assertNotIn("\n", line)


class HandshakeTests(Pair):
    def test_nothing_is_served_before_the_hello(self):
        self.failureResultOf(self.ask(Add(1, 2)), errors.Unsupported)
        self.assertEqual(self.server.seen, [])

    def test_another_version_or_cluster_is_refused_with_the_remedy(self):
        for change, remedy in ({"version": 2}, "same release"), ({"cluster": "x"}, "addresses"):
            self.connect()
            refused = self.failureResultOf(self.ask(evolve(HELLO, **change)), errors.Refused)
            self.assertIn(remedy, refused.value.message)
            self.clock.advance(0)
            self.assertTrue(self.server.transport.disconnecting)
        self.assertEqual(len(self.warnings), 2)

    def test_a_missing_hello_has_a_deadline(self):
        self.clock.advance(limits.HANDSHAKE_SECONDS)
        self.assert_dropped(b"", "no hello")

    def test_a_second_hello_changes_nothing(self):
        self.successResultOf(self.ask(HELLO))
        self.failureResultOf(self.ask(HELLO), errors.Unsupported)

    def test_a_payload_before_the_hello(self):
        self.assert_dropped(frame(Kind.REQUEST, 1, "Hello", 0, HELLO, [b"x"]), "over the limit")

    def test_dialling_a_silent_server_has_a_deadline(self):
        class Connected:
            def connect(self, address, peer):
                return succeed(None)

        dialled = ensureDeferred(dial(Connected(), "a:1", self.client, HELLO, Role.META))
        self.clock.advance(PATIENCE)
        self.failureResultOf(dialled, errors.Unreachable)
        self.assertTrue(self.client.transport.disconnecting)

    def test_connections_are_limited(self):
        self.patch(limits, "CONNECTIONS", 1)
        self.assertIsNone(self.factory.buildProtocol("one too many"))
        self.server.close()
        self.assertIsNotNone(self.factory.buildProtocol("the next"))


class RequestTests(Pair):
    def setUp(self):
        super().setUp()
        self.successResultOf(self.ask(HELLO))

    def test_answers_may_overtake_each_other(self):
        first, second, echo = self.ask(Hold(1)), self.ask(Hold(2)), self.ask(Echo(), [b"a", b"b"])
        self.assertEqual(self.successResultOf(echo), b"ab")
        self.server.held[2].callback(20)
        self.pump()
        self.assertEqual(self.successResultOf(second), 20)
        self.assertNoResult(first)

    def test_an_error_keeps_its_class_and_stays_one_line(self):
        failure = self.failureResultOf(self.ask(Raise(expected=True)), FileNotFoundError)
        self.assertEqual(failure.value.message, "no such\\nthing")

    def test_a_bug_in_the_server_is_logged_and_answered(self):
        failure = self.failureResultOf(self.ask(Raise(expected=False)), errors.PFSError)
        self.assertIn("internal error", failure.value.message)
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)
        self.assertEqual(self.successResultOf(self.ask(Add(1, 2))), 3)

    def test_cancelling_reaches_the_server(self):
        held = self.ask(Hold(1))
        held.cancel()
        self.failureResultOf(held, CancelledError)
        self.pump()
        self.assertEqual(self.server.held, {})
        self.assertEqual(self.successResultOf(self.ask(Add(1, 2))), 3)

    def test_a_cancel_that_comes_too_late_leaves_the_true_outcome(self):
        outcomes = []
        self.client.cancel(self.client.start(Add(1, 2), outcomes.append))
        self.pump()
        self.assertEqual(outcomes, [3])

    def test_a_request_that_is_cancelled_before_it_leaves_is_never_sent(self):
        outcomes = []
        self.client.pauseProducing()
        self.client.cancel(self.client.start(Add(1, 2), outcomes.append))
        self.client.resumeProducing()
        self.wait(1)
        self.assertEqual(list(map(type, outcomes)), [errors.Cancelled])
        self.assertEqual(self.server.seen, [])

    def test_the_server_ends_a_request_at_its_deadline(self):
        held = self.ask(Hold(1), timeout=3)
        self.wait(2.5)
        self.assertNoResult(held)
        self.wait(1.5)
        self.failureResultOf(held, errors.TimedOut)
        self.assertEqual(self.server.held, {})

    def test_a_slow_server_is_not_taken_for_dead(self):
        held = self.ask(Hold(1))
        self.wait(10 * PATIENCE)
        self.server.held[1].callback(5)
        self.pump()
        self.assertEqual(self.successResultOf(held), 5)

    def test_a_slow_link_is_not_taken_for_a_dead_server(self):
        echo = self.client.call(Echo(), [bytes(100_000)])
        sent = self.client.transport.value()
        self.client.transport.clear()
        self.server.dataReceived(sent[:-99_000])
        for _ in range(99):
            self.server.payload_room().release()
            self.server.payload_received(1000)
            self.wait(0.5)
        self.assertEqual(len(self.successResultOf(echo)), 100_000)

    def test_a_silent_server_is(self):
        added = self.client.call(Add(1, 2))
        self.clock.pump([1] * 4)
        self.assertNoResult(added)
        self.clock.pump([1])
        failure = self.failureResultOf(added, errors.Unreachable)
        self.assertEqual(failure.value.message, "the server: no answer for 4 s")

    def test_a_process_that_was_frozen_does_not_blame_the_server(self):
        added = self.client.call(Add(1, 2))
        self.clock.advance(100 * PATIENCE)
        self.pump()
        self.assertEqual(self.successResultOf(added), 3)

    def test_a_lost_connection_fails_all_requests_and_cancels_their_work(self):
        sent = self.ask(Hold(1))
        self.client.pauseProducing()
        waiting = self.ask(Add(1, 2))
        self.client.connectionLost()
        self.server.connectionLost()
        for answer in (sent, waiting, self.ask(Add(3, 4))):
            self.failureResultOf(answer, errors.Unreachable)
        self.assertEqual((self.server.held, self.clock.getDelayedCalls()), ({}, []))

    def test_requests_beyond_the_limit_wait_and_urgent_ones_pass_them(self):
        room = limits.REQUESTS_IN_FLIGHT - limits.URGENT_REQUESTS
        for key in range(room + 2):
            self.client.call(Hold(key))
        self.successResultOf(self.ask(Ping()))
        self.assertEqual(list(self.server.held), list(range(room)))
        self.server.held[0].callback(0)
        self.pump()
        self.assertEqual(list(self.server.held), list(range(room + 1)))

    def test_a_full_output_holds_requests_back_in_order(self):
        self.client.pauseProducing()
        for request in (Add(1, 1), Add(2, 2), Ping()):
            self.ask(request)
        self.assertEqual(self.server.seen, [Ping()])
        self.client.resumeProducing()
        self.pump()
        self.assertEqual(self.server.seen, [Ping(), Add(1, 1), Add(2, 2)])

    def test_a_server_with_a_full_output_stops_reading(self):
        self.server.pauseProducing()
        zeros = self.ask(Zeros(10))
        self.assertEqual((self.server.seen, self.server.transport.producerState), ([], "paused"))
        self.server.resumeProducing()
        self.pump()
        self.assertEqual(self.successResultOf(zeros), bytes(10))

    def test_a_server_with_too_many_bytes_in_hand_stops_reading(self):
        self.patch(limits, "BYTES_IN_FLIGHT", 100)
        for key in range(3):
            self.client.call(Hold(key), [bytes(50)])
        self.pump()
        self.assertEqual(list(self.server.held), [0, 1])
        self.assertEqual(self.server.transport.producerState, "paused")
        self.server.held[0].callback(0)
        self.assertEqual(list(self.server.held), [0, 1, 2])

    def test_roles(self):
        allowed = {Role.ADMIN: 3, Role.CLIENT: 2, Role.READER: 1, Role.DATA: 1, Role.META: 1}
        requests = [Ping(), Change(), Administer()]
        for role, count in allowed.items():
            self.server.identity, self.server.seen = Identity("x", role), []
            answers = [self.ask(request) for request in requests]
            self.assertEqual(self.server.seen, requests[:count])
            for answer in answers[count:]:
                self.failureResultOf(answer, PermissionError)

    def test_a_malformed_header(self):
        self.assert_dropped(struct.pack("!II", 1, 0) + b"\xc1", "malformed frame header")

    def test_a_malformed_body(self):
        self.assert_dropped(frame(Kind.REQUEST, 2, "Add", 0, {"left": "\n"}), "a malformed Add")

    def test_an_oversized_frame(self):
        self.assert_dropped(struct.pack("!II", 1, limits.PAYLOAD_BYTES + 1), "over the limit")

    def test_a_reply_to_nothing(self):
        self.assert_dropped(frame(Kind.REPLY, 5), "not in flight")

    def test_an_id_that_is_in_flight(self):
        self.assert_dropped(frame(Kind.REQUEST, 2, "Hold", 0, Hold(1)) * 2, "already in flight")

    def test_too_many_requests(self):
        keys = range(limits.REQUESTS_IN_FLIGHT + 1)
        frames = b"".join(frame(Kind.REQUEST, key, "Hold", 0, Hold(key)) for key in keys)
        self.assert_dropped(frames, "requests in flight")

    def test_a_malformed_reply_fails_its_request(self):
        added = self.client.call(Add(1, 2))
        self.client.dataReceived(frame(Kind.REPLY, 2, body="three"))
        self.failureResultOf(added, errors.Unreachable)
        self.assertEqual(len(self.warnings), 1)
