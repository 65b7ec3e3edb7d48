"""Does an operation cost more in a larger cluster? python -m tests.benchmarks.scale [CASE ...]

Each case fills a small cluster and a large one through real clients, and times operations one at a
time. The two take turns, batch by batch, so that a busy machine slows both alike.
"""

import random
import re
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from twisted.internet import task
from twisted.internet.defer import ensureDeferred

import pfs
from pfs.runtime.waiting import gather
from pfs.service.process import raise_descriptor_limit
from pfs.wire.metadata.admin import GetTokens
from tests.benchmarks.library import in_flight, timed
from tests.e2e.cluster import Cluster

_SAMPLES = 900
_BATCHES = 15


class Site:
    """A cluster, and the clients that stay connected to it."""

    def __init__(self, cluster):
        self.cluster = cluster
        self.clients = []

    async def connect(self):
        self.clients.append(await pfs.connect(self.cluster.config))
        return self.clients[-1]

    def peak_mib(self):
        status = Path(f"/proc/{self.cluster.pid('meta')}/status").read_text()
        return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) // 1024


async def name_steps(site, count, per_directory):
    """By a new client, which has nothing cached, on files from all over."""
    paths = [f"/{n // per_directory}/{n}" for n in range(count)]
    folders = {path.rpartition("/")[0] for path in paths}
    async with await pfs.connect(site.cluster.config) as maker:
        await in_flight(maker.mkdir, folders)
        await in_flight(maker.create, paths, 256)
    client = await site.connect()
    await in_flight(client.stat, folders)
    old = random.Random(count).sample(paths, _SAMPLES)
    new = [f"{path}.new" for path in old]
    return {
        "stat": (client.stat, old),
        "create": (client.create, new),
        "delete": (client.delete, new),
    }


async def files(site, count):
    return await name_steps(site, count, 1000)


async def directory(site, count):
    return await name_steps(site, count, count)


async def ranges(site, count):
    """Two writers take alternate records, then a third takes single ones from among them."""
    clients = [await site.connect() for _ in range(3)]
    await clients[0].create("/f")
    one, other, third = [await client.open("/f", "r+") for client in clients]
    for record in range(count + _SAMPLES):
        await (other if record % 2 else one).pwrite(b"x" * 8, record * 8)
    await gather([one.fsync(), other.fsync()])
    held = await clients[0]._volume.ask(GetTokens((await one.stat()).id))
    if len(held) < count:
        raise RuntimeError(f"the file has only {len(held)} token ranges")

    async def take(record):
        # The holder works just behind the record, so that it gives up little.
        await (other if record % 2 else one).pwrite(b"y" * 8, record * 8)
        await third.pwrite(b"z" * 8, record * 8)

    return {"revoke and grant": (take, random.Random(count).sample(range(count), _SAMPLES))}


async def clients(site, count):
    """Each has a file of its own open and dirty, and renews its lease."""
    for number in range(count):
        await (await (await site.connect()).open(f"/own-{number}", "w")).pwrite(b"x", 0)
    return await name_steps(site, 1000, 1000)


CASES = {
    files: (100_000, 1_000_000),
    directory: (10_000, 100_000),
    ranges: (1000, 100_000),
    clients: (5, 500),
}


async def microseconds(steps):
    """For each step, the median of its batches."""
    means = [[] for _ in steps]
    for first in range(_BATCHES):
        for (operation, items), own in zip(steps, means, strict=True):
            batch = items[first::_BATCHES]
            own.append(await timed(in_flight(operation, batch, 1)) / len(batch))
    return [median(own) * 1e6 for own in means]


async def compare(case, sizes):
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        sites = [Site(stack.enter_context(Cluster(root / str(it), tls=False))) for it in sizes]
        small, large = [await case(site, size) for site, size in zip(sites, sizes, strict=True)]
        title = f"{case.__name__}, {sizes[0]:,} and {sizes[1]:,}"
        for name in small:
            before, after = await microseconds([small[name], large[name]])
            print(f"{title}: {name} {before:.0f} and {after:.0f} µs, {after / before:.2f} times")
        print(f"{title}: the metadata server's peak is {sites[1].peak_mib()} MiB", flush=True)
        await in_flight(lambda it: it.close(), [it for site in sites for it in site.clients])


async def main(names):
    raise_descriptor_limit()
    known = {case.__name__: case for case in CASES}
    for case in [known[name] for name in names or known]:
        await compare(case, CASES[case])


if __name__ == "__main__":
    task.react(lambda _: ensureDeferred(main(sys.argv[1:])))
