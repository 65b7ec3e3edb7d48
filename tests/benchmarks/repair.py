"""How fast real servers make a second copy: `python -m tests.benchmarks.repair [SMALL_FILES]`."""

import os
import sys
import tempfile
import time
from pathlib import Path

from pfs.core.limits import KIB, MIB
from tests.e2e.cluster import Cluster

_LARGE_FILES = 4
_LARGE_BYTES = 128 * MIB


def cpu_seconds(cluster):
    stats = [Path(f"/proc/{cluster.pid(name)}/stat").read_text() for name in cluster.processes]
    ticks = sum(int(it) for stat in stats for it in stat.rpartition(")")[2].split()[11:13])
    return ticks / os.sysconf("SC_CLK_TCK")


def measure(count, size):
    with tempfile.TemporaryDirectory() as directory:
        local = Path(directory, "files")
        local.mkdir()
        for number in range(count):
            (local / str(number)).write_bytes(os.urandom(size))
        with Cluster(Path(directory, "cluster"), tls=False, meta={"repair_rate": "10GiB"}) as it:
            it.run("put", "-r", str(local), "/", timeout=900)
            began, cpu = time.monotonic(), cpu_seconds(it)
            it.run("copies", "-r", "2", "/", timeout=900)
            while not it.json("status")["healthy"]:
                assert time.monotonic() < began + 900, "the repair does not end"
                time.sleep(0.5)
            seconds, cpu = time.monotonic() - began, cpu_seconds(it) - cpu
    print(
        f"{count} files of {size // KIB} KiB: {count / seconds:.1f} files/s, "
        f"{count * size / MIB / seconds:.1f} MiB/s, {cpu:.1f} s of the servers' CPU"
    )


if __name__ == "__main__":
    measure(int(sys.argv[1]) if sys.argv[1:] else 5000, 4 * KIB)
    measure(_LARGE_FILES, _LARGE_BYTES)
