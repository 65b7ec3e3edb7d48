"""Runs PFS and its peers in turn on the same workloads, and reports medians. Needs root."""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from tests.benchmarks import report
from tests.benchmarks.peers.workloads import WORKLOADS
from tests.e2e.cluster import Cluster
from tests.e2e.mount.mounts import Mount

_PEERS = Path(__file__).parent / "peers"
_MOUNT_WORKLOADS = (sys.executable, _PEERS / "workloads.py")


def _figures(*command, **environment):
    output = subprocess.run(
        command, env=os.environ | environment, stdout=subprocess.PIPE, timeout=1200, check=True
    ).stdout
    rows = [json.loads(line) for line in output.splitlines()]
    return {
        f"{row['workload']}.{key}": value
        for row in rows
        for key, value in row.items()
        if key != "workload"
    }


def local_disk(workloads):
    with tempfile.TemporaryDirectory() as directory:
        return _figures(*_MOUNT_WORKLOADS, directory, directory, "--only", "stream")


def peer(name, workloads, copies=1, caches="on"):
    command = _PEERS / "with-peer", name, str(copies), *_MOUNT_WORKLOADS
    return _figures(*command, "--only", ",".join(workloads), CACHES=caches)


def pfs(way, workloads, copies=1, tls=False):
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        cluster = stack.enter_context(Cluster(root / "cluster", tls=tls, meta={"copies": copies}))
        if way == "library":
            configs = map(cluster.client, "ab")
            return _figures(sys.executable, "-m", "tests.benchmarks.library", *configs, *workloads)
        mounts = [stack.enter_context(Mount(cluster, name, root / name)) for name in "ab"]
        paths = [mount.wait_ready().path for mount in mounts]
        return _figures(*_MOUNT_WORKLOADS, *paths, "--only", ",".join(workloads))


SYSTEMS = {
    "disk": local_disk,
    "library": partial(pfs, "library"),
    "mount": partial(pfs, "mount"),
    "moosefs": partial(peer, "moosefs"),
    "gluster": partial(peer, "gluster"),
    "library-tls": partial(pfs, "library", tls=True),
    "mount-tls": partial(pfs, "mount", tls=True),
    "moosefs-uncached": partial(peer, "moosefs", caches="off"),
    "gluster-uncached": partial(peer, "gluster", caches="off"),
    "library-3": partial(pfs, "library", copies=3),
    "mount-3": partial(pfs, "mount", copies=3),
    "moosefs-3": partial(peer, "moosefs", copies=3),
    "gluster-3": partial(peer, "gluster", copies=3),
}


def _usual_workloads(system):
    """The variants run what they are there to compare."""
    variant = system.partition("-")[2]
    if variant == "uncached":
        return ["stream", "coherence"]
    return ["stream"] if variant else list(WORKLOADS)


def _ticks():
    """Processor time that this machine has used, and that it wanted but its host withheld."""
    user, nice, system, _, _, irq, softirq, stolen = Path("/proc/stat").read_text().split()[1:9]
    return sum(map(int, (user, nice, system, irq, softirq))), int(stolen)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--systems", default=",".join(SYSTEMS))
    parser.add_argument("--only", help=f"workloads, of {', '.join(WORKLOADS)}")
    parser.add_argument("--out", type=Path, default=Path("build/bench"))
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    systems = options.systems.split(",")
    results = {name: [] for name in systems}
    options.out.mkdir(parents=True, exist_ok=True)
    for run in range(options.runs):
        for name in systems:
            # No system pays for the write-back that the one before it left behind.
            os.sync()
            began, before = time.monotonic(), _ticks()
            wanted = options.only.split(",") if options.only else _usual_workloads(name)
            figures = SYSTEMS[name](wanted)
            used, stolen = (now - then for now, then in zip(_ticks(), before, strict=True))
            results[name].append(figures | {"host.stolen": round(100 * stolen / (used + stolen))})
            print(f"run {run + 1}, {name}: {time.monotonic() - began:.0f} s", file=sys.stderr)
            (options.out / "results.json").write_text(json.dumps(results, indent=1))
    report.write(results, options.out)
    print((options.out / "tables.md").read_text())
    sys.exit(report.incoherence(results))


if __name__ == "__main__":
    main()
