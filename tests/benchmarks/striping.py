"""Width 8 against width 1, with each data server behind a 200 Mbit/s link. Needs root."""

import subprocess
import sys
import tempfile
from contextlib import ExitStack
from statistics import median

from twisted.internet import task
from twisted.internet.defer import ensureDeferred

import pfs
from tests.benchmarks.library import stream
from tests.e2e.cluster import Cluster
from tests.e2e.hosts import Hosts, spread

_RUNS = 3
_MIB_FOR_EACH_SLOT = 128


async def measure(config):
    runs = {1: [], 8: []}
    async with await pfs.connect(config) as a, await pfs.connect(config) as b:
        for _ in range(_RUNS):
            for width, figures in runs.items():
                figures.append(await stream(a, b, _MIB_FOR_EACH_SLOT * width, stripe_width=width))
    for key in ("write_mib_s", "read_mib_s"):
        one, eight = ([run[key] for run in figures] for figures in runs.values())
        spreads = [f"{median(it):.1f} ({min(it):.1f} to {max(it):.1f})" for it in (one, eight)]
        gain = median(eight) / median(one)
        print(f"{key}: width 1 {spreads[0]}, width 8 {spreads[1]}, {gain:.2f} times")


def main():
    with tempfile.TemporaryDirectory() as directory, ExitStack() as stack:
        cluster = Cluster(directory, data_servers=8, tls=False)
        hosts = stack.enter_context(Hosts(["client", "meta", *cluster.data_names]))
        stack.push(cluster)
        for name in cluster.data_names:
            hosts.limit(name, "200mbit")
        spread(cluster, hosts)
        command = [sys.executable, "-m", "tests.benchmarks.striping", cluster.config]
        with hosts.inside("client"):
            subprocess.run(command, check=True, timeout=600)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        task.react(lambda _: ensureDeferred(measure(sys.argv[1])))
    else:
        main()
