"""A steady load that checks every answer, and how long it pauses when a leader is lost.

python -m tests.e2e.failover LEASE ROUNDS
"""

import os
import statistics
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import count

import pfs.blocking
from tests.e2e.cluster import Cluster, eventually
from tests.postgres import Postgres

_RECORD = 1000


class Load:
    """Two clients take turns to write and to check, so every step needs the metadata server."""

    def __init__(self, cluster):
        self.steps = 0
        self.longest = 0.0
        self._cluster = cluster
        self._stop = threading.Event()

    def __enter__(self):
        with ExitStack() as stack:
            self._clients = [
                stack.enter_context(pfs.blocking.connect(self._cluster.client(name)))
                for name in "ab"
            ]
            self._running = stack.enter_context(ThreadPoolExecutor(1)).submit(self._run)
            stack.callback(self._stop.set)
            self.pause_around(lambda: None)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()
        self._running.result()

    def pause_around(self, fault):
        """The longest step, from the fault until the load is steady again."""
        self.longest = 0.0
        fault()
        wanted = self.steps + 10
        eventually(lambda: self.steps >= wanted or self._running.done(), 90)
        assert not self._running.done(), self._running.exception()
        return self.longest

    def _run(self):
        clients, log = self._clients, b""
        with clients[0].open("/log", "w+") as first, clients[1].open("/log", "r+") as second:
            files = first, second
            for step in count():
                if self._stop.wait(0.01):
                    break
                began, record = time.monotonic(), os.urandom(_RECORD)
                writer, reader = step % 2, 1 - step % 2
                assert files[writer].append(record) == len(log)
                clients[writer].store(f"/new-{step}", record, if_version=0)
                clients[writer].rename(f"/new-{step}", f"/{step}")
                assert files[reader].pread(2 * _RECORD, len(log)).data == record
                assert clients[reader].fetch(f"/{step}") == record
                log += record
                self.longest = max(self.longest, time.monotonic() - began)
                self.steps += 1
        with pfs.blocking.connect(self._cluster.config) as late:
            assert set(late.listdir("/")) == {"log", *map(str, range(self.steps))}
            assert late.fetch("/log") == log


def with_standby(directory, store, lease):
    cluster = Cluster(directory, data_servers=2, meta={"lease": lease, "store": store})
    cluster.add_standby()
    return cluster


def leader(cluster):
    def latest_epoch(name):
        _, found, rest = cluster.log(name).rpartition("Serving, in epoch ")
        return int(rest.split()[0]) if found else 0

    return max(cluster.meta_names, key=latest_epoch)


def lose_leader(cluster, load, fault):
    """Returns the pause. The old leader stands by afterwards."""
    old = leader(cluster)
    stood_by = cluster.log(old).count("Standing by")
    pause = load.pause_around(lambda: getattr(cluster, fault)(old))
    assert leader(cluster) != old
    (cluster.thaw if fault == "freeze" else cluster.start)(old)
    eventually(lambda: cluster.log(old).count("Standing by") > stood_by)
    return pause


def main(lease, rounds):
    with (
        tempfile.TemporaryDirectory() as folder,
        Postgres() as postgres,
        with_standby(folder, postgres.new_store(), lease) as cluster,
        Load(cluster) as load,
    ):
        for fault in ("kill", "freeze", "stop"):
            pauses = [lose_leader(cluster, load, fault) for _ in range(rounds)]
            print(f"{fault}: median {statistics.median(pauses):.2f} s, longest {max(pauses):.2f} s")
    print(f"{load.steps} steps, no error")


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]))
