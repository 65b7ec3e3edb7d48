"""Changes a second on each store, and the cost of a backup and a restore.

python -m tests.benchmarks.store FILES
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import pfs.blocking
from pfs.cli.running import run
from pfs.runtime.waiting import gather
from tests.e2e.cluster import Cluster
from tests.postgres import Postgres

_IN_FLIGHT = 64
_ALONE = 500


async def create(config, folder, files, in_flight, reactor):
    async def some(first):
        for number in range(first, files, in_flight):
            await client.create(f"{folder}/{number}")

    async with await pfs.connect(config, reactor=reactor) as client:
        await client.mkdir(folder)
        began = time.monotonic()
        await gather(map(some, range(in_flight)))
        return files / (time.monotonic() - began)


def measure(folder, store, files):
    with Cluster(folder, tls=False, meta={"store": store, "lease": 4}) as cluster:
        alone = run(partial(create, cluster.config, "/alone", _ALONE, 1))
        together = run(partial(create, cluster.config, "/together", files, _IN_FLIGHT))
        print(f"  creates a second: {alone:.0f} alone, {together:.0f} with {_IN_FLIGHT} in flight")
        backup = Path(folder, "backup")
        with pfs.blocking.connect(cluster.config) as client:
            began, longest = time.monotonic(), 0.0
            command = cluster.spawn("backup", backup)
            while command.poll() is None:
                asked = time.monotonic()
                client.store("/busy", b"")
                longest = max(longest, time.monotonic() - asked)
                time.sleep(0.01)
        print(f"  backup: {time.monotonic() - began:.1f} s; longest store {longest:.3f} s")
        cluster.stop("meta")
        began = time.monotonic()
        cluster.run("restore", backup, "--replace", timeout=3600)
        loaded = time.monotonic()
        cluster.start("meta")
        with pfs.blocking.connect(cluster.config) as client:
            client.stat("/busy", timeout=3600)
        print(f"  restore: {loaded - began:.1f} s; serving after {time.monotonic() - loaded:.1f} s")


def main(files):
    with Postgres() as postgres:
        for name, store in {"SQLite": None, "PostgreSQL": postgres.new_store()}.items():
            print(name, flush=True)
            with tempfile.TemporaryDirectory() as folder:
                measure(folder, store, files)


if __name__ == "__main__":
    main(int(sys.argv[1]))
