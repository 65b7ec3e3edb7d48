"""Does an operation cost more in a larger cluster? python -m tests.benchmarks.scale [CASE ...]

Each case times operations one at a time, at a small size and at a large one. Everything is made
through real clients.
"""

import random
import re
import sys
import tempfile
from pathlib import Path

from twisted.internet import task
from twisted.internet.defer import ensureDeferred

import pfs
from pfs.runtime.waiting import gather
from pfs.service.process import raise_descriptor_limit
from pfs.wire.metadata.admin import GetTokens
from tests.benchmarks.library import in_flight, timed
from tests.e2e.cluster import Cluster

_SAMPLES = 300
_BATCHES = 5


async def microseconds(operation, items):
    """The median of several batches."""
    batches = [items[first::_BATCHES] for first in range(_BATCHES)]
    means = [await timed(in_flight(operation, batch, 1)) / len(batch) for batch in batches]
    return round(sorted(means)[_BATCHES // 2] * 1e6)


async def time_names(cluster, existing):
    """With a new client, which has nothing cached, on files from all over."""
    paths = random.Random(len(existing)).sample(existing, _SAMPLES * 3)
    new = [f"{path}.new" for path in paths]
    async with await pfs.connect(cluster.config) as client:
        await in_flight(client.stat, {path.rpartition("/")[0] for path in paths})
        steps = {"stat": (client.stat, paths), "create": (client.create, new)}
        steps["delete"] = client.delete, new
        return {name: await microseconds(*step) for name, step in steps.items()}


async def grow_names(cluster, sizes, per_directory):
    paths = []
    for size in sizes:
        async with await pfs.connect(cluster.config) as client:
            more = [f"/{n // per_directory}/{n}" for n in range(len(paths), size)]
            folders = {path.rpartition("/")[0] for path in more}
            await in_flight(lambda path: client.mkdir(path, parents=True), folders)
            await in_flight(client.create, more, 256)
        paths += more
        yield f"{size:,}", await time_names(cluster, paths)


def files(cluster):
    return grow_names(cluster, (100_000, 1_000_000), 1000)


def directory(cluster):
    return grow_names(cluster, (25_000, 100_000), 100_000)


async def ranges(cluster):
    """Two writers take alternate records, then a third takes single ones from among them."""
    clients = [await pfs.connect(cluster.client(name)) for name in "abc"]
    for count in (1000, 100_000):
        path = f"/{count}"
        await clients[0].create(path)
        one, other, third = [await client.open(path, "r+") for client in clients]
        for record in range(count + _SAMPLES):
            await (other if record % 2 else one).pwrite(b"x" * 8, record * 8)
        await gather([one.fsync(), other.fsync()])
        held = await clients[0]._volume.ask(GetTokens((await one.stat()).id))

        async def take(record, one=one, other=other, third=third):
            # The holder works just behind the record, so that it gives up little.
            await (other if record % 2 else one).pwrite(b"y" * 8, record * 8)
            await third.pwrite(b"z" * 8, record * 8)

        records = random.Random(count).sample(range(count), _SAMPLES)
        yield f"{len(held):,}", {"revoke and grant": await microseconds(take, records)}
        await gather(file.close() for file in (one, other, third))
    await gather(client.close() for client in clients)


async def clients(cluster):
    """Each has a file of its own open and dirty, and renews its lease."""
    connected = [await pfs.connect(cluster.config)]
    await connected[0].mkdir("/own")
    await connected[0].mkdir("/names")
    paths = [f"/names/{n}" for n in range(1000)]
    await in_flight(connected[0].create, paths)
    for count in (5, 500):
        while len(connected) < count:
            connected.append(await pfs.connect(cluster.config))
            await (await connected[-1].open(f"/own/{len(connected)}", "w")).pwrite(b"x", 0)
        yield f"{count:,}", await time_names(cluster, paths)
    await in_flight(lambda client: client.close(), connected)


async def main(cases):
    raise_descriptor_limit()
    for case in cases:
        with tempfile.TemporaryDirectory() as root, Cluster(root, tls=False) as cluster:
            async for size, figures in case(cluster):
                status = Path(f"/proc/{cluster.pid('meta')}/status").read_text()
                peak = int(re.search(r"VmHWM:\s+(\d+)", status)[1]) // 1024
                print(
                    f"{case.__name__} {size}: microseconds {figures}, peak {peak} MiB", flush=True
                )


if __name__ == "__main__":
    known = {case.__name__: case for case in (files, directory, ranges, clients)}
    task.react(lambda _: ensureDeferred(main([known[name] for name in sys.argv[1:] or known])))
