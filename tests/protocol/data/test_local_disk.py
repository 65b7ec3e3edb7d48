"""The server on a real directory, with real threads and sockets."""

import os
import shutil
import tempfile
from pathlib import Path

from twisted.internet import reactor
from twisted.trial.unittest import TestCase

from pfs.core import errors, limits
from pfs.core.settings import DataSettings
from pfs.data.disk import LocalDisk
from pfs.data.records import SlotKey
from pfs.data.server import DataServer
from pfs.runtime.system import SystemRuntime
from pfs.runtime.waiting import gather, sleep
from pfs.wire.data import Clone, Read, Sync, Write
from pfs.wire.messages import Hello, Role
from pfs.wire.network import dial
from pfs.wire.peer import Peer
from pfs.wire.tcp import TcpNetwork
from tests.protocol.data.rig import FakeMeta, noise, ref

BLOCK = 64 * limits.KIB


class RealDirectory(TestCase):
    timeout = 60

    async def setUp(self):
        self.runtime, self.network = SystemRuntime(reactor), TcpNetwork(reactor, None)
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory())) / "new" / "data"
        self.meta = FakeMeta(self.runtime, self.network, "127.0.0.1:0")
        self.addCleanup(sleep, self.runtime, 0.01)
        self.addCleanup(self.meta.factory.close_all)
        self.addCleanup(self.meta.listener.stop)
        await self.start()

    def build(self):
        settings = DataSettings(listen="127.0.0.1:0", meta=(self.meta.listener.address,), name="d")
        return DataServer(self.runtime, self.network, settings, LocalDisk(self.folder))

    async def start(self):
        self.server = self.build()
        self.addCleanup(self.server.stop)
        await self.server.start()
        while not self.server.serving:
            await sleep(self.runtime, 0.005)
        self.peer = Peer(self.runtime, "d", 30)
        self.addCleanup(self.peer.close)
        hello = Hello("data", "", session=1, server=1)
        await dial(self.network, self.server.address, self.peer, hello, Role.DATA)

    def write(self, file, offset, data):
        return self.peer.call(Write(ref(file), BLOCK, True, ((offset, len(data)),)), [data])

    async def test_streams_with_syncs_in_between_outlive_a_restart(self):
        chunks = [noise(700_001, seed) for seed in range(16)]
        sent = []
        for index, chunk in enumerate(chunks):
            for file in (1, 2, 5):
                sent += [
                    self.write(file, index * len(chunk), chunk),
                    self.peer.call(Sync(ref(file))),
                ]
        await gather(sent)
        await self.server.stop()
        await self.start()
        for file in (1, 2, 5):
            found = await self.peer.call(Read(ref(file), 5_000_000, limits.PAYLOAD_BYTES))
            self.assertTrue(found == b"".join(chunks)[5_000_000:])

    async def test_reads_are_checked_whether_or_not_the_bytes_are_in_memory(self):
        data, path = noise(3 * BLOCK, 1), self.folder / SlotKey(1, 0).path
        await self.write(1, 0, data)
        await self.peer.call(Sync(ref(1)))
        with path.open("r+b", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            for _ in range(2):
                self.assertTrue(await self.peer.call(Read(ref(1), 7, 9 * BLOCK)) == data[7:])
            os.pwrite(file.fileno(), b"rot", BLOCK * 2)
        with self.assertRaises(errors.Damaged):
            await self.peer.call(Read(ref(1), 7, 9 * BLOCK))

    async def test_holes_stay_holes(self):
        await self.write(1, 1 << 40, b"far")
        await self.peer.call(Clone(ref(2), ref(1)))
        self.assertEqual(await self.peer.call(Read(ref(2), (1 << 40) - 1, 9)), b"\0far")
        self.assertLess((self.folder / SlotKey(2, 0).path).stat().st_blocks * 512, limits.MIB)

    async def test_a_second_server_is_refused(self):
        with self.assertRaises(errors.Busy):
            await self.build().start()

    async def test_an_open_slot_goes_missing_with_its_directory(self):
        await self.write(1, 0, b"x")
        shutil.rmtree(self.folder)
        with self.assertRaises(errors.Missing):
            await self.peer.call(Read(ref(1), 0, 1))
        with self.assertRaises(errors.Missing):
            await self.write(2, 0, b"x")
