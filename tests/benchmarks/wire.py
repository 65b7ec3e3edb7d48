"""The wire alone, between two processes on loopback: `python -m tests.benchmarks.wire`."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from attrs import frozen
from twisted.internet import task
from twisted.internet.defer import Deferred

from pfs.config import load_client, load_meta
from pfs.config.cluster import init_cluster
from pfs.core.limits import MIB
from pfs.runtime.system import SystemRuntime
from pfs.runtime.waiting import gather
from pfs.wire.messages import ANYONE, Hello, Request, Role, Table
from pfs.wire.network import PeerFactory, ServerPeer, dial
from pfs.wire.peer import Peer
from pfs.wire.tcp import TcpNetwork

BENCH = Table("bench")
BLOCK = bytes(MIB)


@BENCH.request(ANYONE)
@frozen
class Move(Request[bytes]):
    reading: bool


@BENCH.request(ANYONE)
@frozen
class CpuSeconds(Request[float]):
    pass


def cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime


class Server(ServerPeer):
    def greet(self, hello):
        self.serves = BENCH
        return hello.check("")

    def serve(self, request, payload):
        if isinstance(request, CpuSeconds):
            return cpu_seconds()
        return BLOCK if request.reading else b""


def serve(reactor, directory):
    runtime = SystemRuntime(reactor)
    network = TcpNetwork(reactor, load_meta(directory / "meta.toml").tls)
    listener = network.listen("127.0.0.1:0", PeerFactory(lambda who: Server(runtime, who, 60)))
    print(listener.address, flush=True)
    return Deferred()


async def measure(peer, title, count, in_flight, request, payload=()):
    async def repeat():
        for _ in range(count // in_flight):
            await peer.call(request, payload)

    theirs, ours, start = await peer.call(CpuSeconds()), cpu_seconds(), time.perf_counter()
    await gather(repeat() for _ in range(in_flight))
    rate, ours = count / (time.perf_counter() - start), cpu_seconds() - ours
    theirs = await peer.call(CpuSeconds()) - theirs
    each = 1e6 / count
    print(f"{title:34}{rate:9,.0f}/s   CPU µs each: {ours * each:4.0f} + {theirs * each:4.0f}")


async def run(reactor):
    for tls in (False, True):
        with tempfile.TemporaryDirectory() as directory:
            network = TcpNetwork(reactor, load_client(init_cluster(Path(directory), tls=tls)).tls)
            command = [sys.executable, "-m", __spec__.name, "--serve", directory]
            with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
                try:
                    peer = Peer(SystemRuntime(reactor), "the server", 60)
                    address = server.stdout.readline().strip()
                    await dial(network, address, peer, Hello("bench", ""), Role.META)
                    kind = "TLS" if tls else "plain"
                    await measure(peer, f"{kind}: read 1 MiB", 2048, 4, Move(True))
                    await measure(peer, f"{kind}: write 1 MiB", 2048, 4, Move(False), [BLOCK])
                    await measure(peer, f"{kind}: round trip", 10_000, 1, Move(False))
                    await measure(
                        peer, f"{kind}: round trip, 64 in flight", 64_000, 64, Move(False)
                    )
                finally:
                    server.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    directory = parser.parse_args().serve
    task.react(run) if directory is None else task.react(serve, [directory])
