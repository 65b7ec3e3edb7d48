"""One data server on a real directory, with its client in the same process.

Run as `python -m tests.benchmarks.data_server`. Times are microseconds a request.
"""

import os
import tempfile
import time

from twisted.internet.task import react

from pfs.core.limits import KIB, MIB
from pfs.core.settings import DataSettings
from pfs.data.disk import LocalDisk
from pfs.data.server import DataServer
from pfs.runtime.system import SystemRuntime
from pfs.runtime.waiting import gather, sleep
from pfs.wire.data import Read, Sync, Write
from pfs.wire.messages import Hello, Role
from pfs.wire.network import dial
from pfs.wire.peer import Peer
from pfs.wire.tcp import TcpNetwork
from tests.protocol.data.rig import FakeMeta, ref


async def measure(name, count, in_flight, request):
    async def work():
        for index in indices:
            await request(index)

    indices, clocks = iter(range(count)), (time.monotonic, time.process_time, time.thread_time)
    before = [clock() for clock in clocks]
    await gather(work() for _ in range(in_flight))
    wall, cpu, reactor = (
        (now() - then) / count * 1e6 for now, then in zip(clocks, before, strict=True)
    )
    print(f"{name:32}{wall:8.0f} wall{cpu:8.0f} CPU{cpu - reactor:8.0f} of it on disk threads")


async def workloads(peer):
    def write(file, *extents):
        payload = data[: sum(length for _, length in extents)]
        return peer.call(Write(ref(file), 64 * KIB, True, extents), [payload])

    def strided(index):
        return write(1, *((index * 4 * MIB + at * 2000, 500) for at in range(2000)))

    data, page, stride = os.urandom(MIB), 4 * KIB, 308 * KIB
    await measure("write 1 MiB", 1024, 8, lambda i: write(1, (i * MIB, MIB)))
    await measure("the sync after that", 1, 1, lambda i: peer.call(Sync(ref(1))))
    await measure("read 1 MiB", 1024, 8, lambda i: peer.call(Read(ref(1), i * MIB, MIB)))
    await measure("overwrite 1 MiB", 1024, 8, lambda i: write(1, (i * MIB, MIB)))
    await measure("overwrite 4 KiB", 2000, 1, lambda i: write(1, (i * stride, page)))
    await measure("read 4 KiB", 2000, 1, lambda i: peer.call(Read(ref(1), i * stride, page)))
    await measure("write 2,000 extents", 50, 1, strided)
    await measure("new 4 KiB slot", 1000, 1, lambda i: write(10 + i, (0, page)))
    await measure("new 4 KiB slot, 64 in flight", 5000, 64, lambda i: write(2000 + i, (0, page)))


async def main(reactor):
    runtime, network = SystemRuntime(reactor), TcpNetwork(reactor, None)
    meta = FakeMeta(runtime, network, "127.0.0.1:0")
    settings = DataSettings(listen="127.0.0.1:0", meta=(meta.listener.address,), name="data")
    with tempfile.TemporaryDirectory() as folder:
        server = DataServer(runtime, network, settings, LocalDisk(folder))
        await server.start()
        while not server.serving:
            await sleep(runtime, 0.01)
        peer = Peer(runtime, "data", 60)
        await dial(network, server.address, peer, Hello("data", "", session=1, server=1), Role.DATA)
        await workloads(peer)
        await server.stop()


if __name__ == "__main__":
    react(main)
