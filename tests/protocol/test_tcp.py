"""The real network on loopback: the transport, the listener and mutual TLS."""

import contextlib
import errno
import os
import socket
import ssl
import tempfile
from datetime import timedelta
from pathlib import Path

from twisted.internet import reactor
from twisted.internet.defer import CancelledError, gatherResults
from twisted.trial.unittest import SkipTest, TestCase

from pfs.config.certificates import LIFETIME, Authority, key_pem, new_key
from pfs.core import errors, limits
from pfs.runtime.system import SystemRuntime
from pfs.runtime.waiting import sleep
from pfs.wire.address import split_address
from pfs.wire.messages import Role
from pfs.wire.network import PeerFactory, dial
from pfs.wire.peer import Peer
from pfs.wire.tcp import TcpNetwork
from pfs.wire.tls import Credentials
from tests.protocol.echo import (
    HELLO,
    Add,
    Administer,
    Change,
    Echo,
    EchoServer,
    Hold,
    Zeros,
    capture_warnings,
)

HOSTS = ("127.0.0.1", "::1", "localhost")
EXPIRED = timedelta(hours=-1)


class Loopback:
    timeout = 60
    tls = False

    def setUp(self):
        self.runtime = SystemRuntime(reactor)
        self.warnings = capture_warnings(self)
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.authority = Authority.create("test")
        self.addCleanup(sleep, self.runtime, 0.005)

    def credentials(self, role, hosts=(), signer=None, trusted=None, lifetime=LIFETIME):
        folder, key = Path(tempfile.mkdtemp(dir=self.folder)), new_key()
        files = Credentials(folder / "ca.crt", folder / "own.crt", folder / "own.key")
        files.ca.write_bytes((trusted or self.authority).pem())
        issue = (signer or self.authority).issue
        files.certificate.write_bytes(issue(f"a-{role}", role, hosts, key.public_key(), lifetime))
        files.key.write_bytes(key_pem(key))
        return files

    def listen(self, credentials=..., address="127.0.0.1:0"):
        if credentials is ...:
            credentials = self.credentials(Role.META, HOSTS) if self.tls else None
        self.factory = PeerFactory(lambda who: EchoServer(self.runtime, who))
        self.listener = TcpNetwork(reactor, credentials).listen(address, self.factory)
        self.addCleanup(self.factory.close_all)
        self.addCleanup(self.listener.stop)

    async def connect(self, credentials=..., address=None):
        if credentials is ...:
            credentials = self.credentials(Role.CLIENT) if self.tls else None
        peer = Peer(self.runtime, "the server", 20)
        self.addCleanup(peer.close)
        network = TcpNetwork(reactor, credentials)
        await dial(network, address or self.listener.address, peer, HELLO, Role.META)
        return peer

    async def pair(self):
        self.listen()
        client = await self.connect()
        (server,) = self.factory.peers
        return client, server

    def stranger(self):
        return self.enterContext(socket.create_connection(split_address(self.listener.address)))

    async def until(self, condition):
        while not condition():
            await sleep(self.runtime, 0.002)

    async def failure(self, kind, work):
        with self.assertRaises(kind) as caught:
            await work
        return caught.exception


class Transport(Loopback):
    async def test_payloads_of_every_size_arrive_whole_and_in_order(self):
        client, _ = await self.pair()
        noise = os.urandom(limits.PAYLOAD_BYTES)
        sizes = [size + step for size in (1, 16 << 10, 32 << 10, 1 << 16) for step in (-1, 0, 1)]
        payloads = [noise[-size:] if size else b"" for size in (*sizes, len(noise), 1 << 20, 7)] * 2
        answers = await gatherResults([client.call(Echo(), [payload]) for payload in payloads])
        self.assertEqual({type(answer) for answer in answers}, {bytes})
        self.assertTrue(answers == payloads)

    async def test_a_payload_may_have_more_pieces_than_one_system_call_takes(self):
        client, _ = await self.pair()
        pieces = [os.urandom(n % 700) for n in range(5000)] + [memoryview(b"abc"), b""]
        self.assertTrue(await client.call(Echo(), pieces) == b"".join(pieces))

    async def test_many_small_requests_are_pipelined(self):
        client, _ = await self.pair()
        sums = await gatherResults([client.call(Add(n, 1)) for n in range(3000)])
        self.assertEqual(sums, list(range(1, 3001)))

    async def test_a_client_that_does_not_read_stops_the_server_until_it_does(self):
        client, server = await self.pair()
        client.transport.pauseProducing()
        calls = [client.call(Zeros(limits.MIB)).addCallback(len) for _ in range(100)]
        await self.until(lambda: server.seen)
        await sleep(self.runtime, 0.1)
        self.assertLess(len(server.seen), 50)
        client.transport.resumeProducing()
        self.assertEqual(await gatherResults(calls), [limits.MIB] * 100)

    async def test_what_arrived_before_a_pause_is_read_after_it(self):
        self.patch(limits, "BYTES_IN_FLIGHT", 60_000)
        client, server = await self.pair()
        await client.call(Add(0, 0))
        # Made while that answer is being handled, these leave together and share a TLS record.
        held, added = client.call(Hold(1), [bytes(1000)] * 60), client.call(Add(1, 2))
        await self.until(lambda: server.held)
        self.assertNoResult(added)
        server.held[1].callback(0)
        self.assertEqual((await held, await added), (0, 3))

    async def test_a_reset_fails_the_requests_in_flight(self):
        client, server = await self.pair()
        held = client.call(Hold(1))
        await self.until(lambda: server.held)
        server.close()
        await self.failure(errors.Unreachable, held)
        self.assertEqual(self.warnings, [])

    async def test_neither_a_failed_write_nor_an_abort_calls_back_at_once(self):
        for end in (lambda peer: peer.transport.abortConnection(), self.write_to_closed_socket):
            client, _ = await self.pair()
            end(client)
            self.assertIsNone(client.failure)
            await client.ended.wait()

    def write_to_closed_socket(self, peer):
        with socket.fromfd(peer.transport.fileno(), socket.AF_INET, socket.SOCK_STREAM) as twin:
            twin.shutdown(socket.SHUT_WR)
        peer.transport.write(b"x")

    async def test_a_flushing_close_delivers_what_is_queued(self):
        client, server = await self.pair()
        client.transport.pauseProducing()
        answer = client.call(Zeros(limits.PAYLOAD_BYTES))
        await self.until(lambda: server.seen)
        server.close(flush=True)
        client.transport.resumeProducing()
        self.assertEqual(len(await answer), limits.PAYLOAD_BYTES)

    async def test_a_host_name_is_looked_up(self):
        self.listen()
        client = await self.connect(address=self.listener.address.replace("127.0.0.1", "localhost"))
        self.assertEqual(await client.call(Add(1, 1)), 2)

    async def test_each_address_of_a_name_is_tried_and_a_failed_look_up_is_named(self):
        self.listen()
        closed = self.enterContext(socket.socket())
        closed.bind(("127.0.0.1", 0))
        targets = [closed.getsockname(), split_address(self.listener.address)]
        found = [(socket.AF_INET, 0, 0, "", target) for target in targets]
        self.patch(socket, "getaddrinfo", lambda *_, **__: found)
        await self.connect(address="localhost:1")

        def fail(*_, **__):
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

        self.patch(socket, "getaddrinfo", fail)
        error = await self.failure(errors.Unreachable, self.connect(address="localhost:1"))
        self.assertIn("host name cannot be found", error.message)

    async def test_ipv6(self):
        try:
            self.listen(address="[::1]:0")
        except errors.Invalid:
            raise SkipTest("this machine has no IPv6 loopback") from None
        self.assertEqual(await (await self.connect()).call(Add(1, 1)), 2)

    async def test_a_closed_port_is_unreachable(self):
        self.listen()
        await self.listener.stop()
        error = await self.failure(errors.Unreachable, self.connect())
        self.assertEqual(error.message, "the server: connection refused")

    def test_a_busy_port_is_named_with_the_remedy(self):
        self.listen()
        error = self.assertRaises(errors.Busy, self.listen, address=self.listener.address)
        self.assertIn(f"{self.listener.address}: the port is already in use", error.message)

    async def test_a_cancelled_connection_attempt_leaves_nothing_behind(self):
        self.listen()
        network = TcpNetwork(reactor, self.credentials(Role.CLIENT) if self.tls else None)
        attempt = network.connect(self.listener.address, Peer(self.runtime, "the server", 1))
        attempt.cancel()
        await self.failure(CancelledError, attempt)

    async def test_silent_strangers_count_against_the_limit_until_their_deadline(self):
        self.patch(limits, "CONNECTIONS", 2)
        self.patch(limits, "HANDSHAKE_SECONDS", 0.3)
        self.listen()
        credentials = self.credentials(Role.CLIENT) if self.tls else None
        self.stranger()
        self.stranger().send(b"\x16\x03" if self.tls else b"\0\0")
        await self.failure(errors.Unreachable, self.connect(credentials))
        await self.until(lambda: len(self.warnings) == 3)
        self.assertIn("2 connections are open", self.warnings[0])
        self.assertEqual(sum("within 0.3 s" in line for line in self.warnings), 2)
        self.patch(limits, "HANDSHAKE_SECONDS", 10)
        await self.connect(credentials)

    async def test_another_protocol_ends_that_connection_alone_with_one_line(self):
        client, _ = await self.pair()
        self.stranger().close()
        self.stranger().send(b"GET / HTTP/1.1\r\n\r\n")
        await self.until(lambda: self.warnings)
        self.assertEqual(await client.call(Add(1, 1)), 2)
        self.assertEqual(len(self.warnings), 1)


class PlainTransportTests(Transport, TestCase):
    async def test_a_server_that_is_out_of_descriptors_rests_and_recovers(self):
        def exhausted(_):
            patch.restore()
            raise OSError(errno.EMFILE, "Too many open files")

        patch = self.patch(socket.socket, "accept", exhausted)
        client, _ = await self.pair()
        self.assertEqual(await client.call(Add(1, 1)), 2)
        self.assertEqual(len(self.warnings), 1)


class TlsTransportTests(Transport, TestCase):
    tls = True


class MutualTlsTests(Loopback, TestCase):
    tls = True

    async def assert_refused(self, credentials, told, logged):
        error = await self.failure(errors.Refused, self.connect(credentials))
        self.assertIn(told, error.message)
        await self.until(lambda: self.warnings)
        await sleep(self.runtime, 0.01)
        (line,) = self.warnings
        self.assertIn(logged, line)
        self.assertEqual(self.factory.peers, {})

    async def test_both_ends_learn_name_role_and_expiry(self):
        client, server = await self.pair()
        self.assertEqual((client.identity.name, client.identity.role), ("a-meta", Role.META))
        self.assertEqual((server.identity.name, server.identity.role), ("a-client", Role.CLIENT))
        expected = self.runtime.wall_ns() / 1e9 + LIFETIME.total_seconds()
        self.assertApproximates(server.identity.expires_s, expected, 120)

    async def test_the_role_in_the_certificate_is_enforced(self):
        client, _ = await self.pair()
        await client.call(Change())
        await self.failure(errors.Denied, client.call(Administer()))
        reader = await self.connect(self.credentials(Role.READER))
        await self.failure(errors.ReadOnly, reader.call(Change()))

    async def test_a_client_of_another_cluster(self):
        self.listen()
        other = Authority.create("other")
        credentials = self.credentials(Role.ADMIN, signer=other, trusted=other)
        await self.assert_refused(credentials, "CA of another cluster", "trusts another CA")

    async def test_a_client_certificate_from_another_ca(self):
        self.listen()
        credentials = self.credentials(Role.ADMIN, signer=Authority.create("other"))
        await self.assert_refused(credentials, "trusts another CA", "CA of another cluster")

    async def test_a_client_certificate_from_another_ca_of_the_same_name(self):
        self.listen()
        credentials = self.credentials(Role.ADMIN, signer=Authority.create("test"))
        await self.assert_refused(credentials, "trusts another CA", "CA of another cluster")

    async def test_an_expired_client_certificate(self):
        self.listen()
        credentials = self.credentials(Role.CLIENT, lifetime=EXPIRED)
        await self.assert_refused(credentials, "has expired; run `pfs renew`", "has expired")

    async def test_an_expired_server_certificate(self):
        self.listen(self.credentials(Role.META, HOSTS, lifetime=EXPIRED))
        await self.assert_refused(..., "the server has expired", "has expired")

    async def test_a_server_certificate_for_another_host(self):
        self.listen(self.credentials(Role.META, ["elsewhere.example"]))
        await self.assert_refused(..., "another host name", "host name")

    async def test_a_client_certificate_cannot_serve(self):
        self.listen(self.credentials(Role.ADMIN))
        await self.assert_refused(..., "the certificate of the server", "did not accept")

    async def test_a_data_server_cannot_pose_as_the_metadata_server(self):
        self.listen(self.credentials(Role.DATA, HOSTS))
        error = await self.failure(errors.Refused, self.connect())
        self.assertIn("for the role data", error.message)

    async def test_a_plain_client_at_a_tls_server(self):
        self.listen()
        await self.assert_refused(None, "set `tls` alike", "uses TLS and its peer does not")

    async def test_a_tls_client_at_a_plain_server(self):
        self.listen(None)
        await self.assert_refused(..., "set `tls` alike", "does not use TLS and its peer does")

    async def drop_line_for(self, context):
        self.listen()
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        secured = context.wrap_socket(self.stranger(), do_handshake_on_connect=False)
        self.enterContext(secured).setblocking(False)
        while not self.warnings:
            with contextlib.suppress(ssl.SSLError):
                secured.do_handshake()
            await sleep(self.runtime, 0.002)
        self.assertEqual(self.factory.peers, {})
        return self.warnings[0]

    async def test_a_client_without_a_certificate(self):
        line = await self.drop_line_for(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
        self.assertIn("has no certificate", line)

    async def test_older_tls(self):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        self.assertIn("TLS 1.3", await self.drop_line_for(context))

    def test_unusable_files_are_named(self):
        for field in ("ca", "certificate", "key"):
            for damage in (Path.unlink, lambda path: path.write_text("rubbish")):
                credentials = self.credentials(Role.CLIENT)
                damage(path := getattr(credentials, field))
                error = self.assertRaises(errors.Refused, TcpNetwork, reactor, credentials)
                self.assertIn(str(path), error.message)
