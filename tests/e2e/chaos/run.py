"""The simulator's workload and checker on real processes, each on a host of its own.

A seed fixes the faults and each client's steps, though not how they interleave.
"""

import pickle
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack
from random import Random

from tests.checker import History, check
from tests.checker.workload import WEIGHTS, Mix
from tests.e2e.chaos.worker import recorded
from tests.e2e.cluster import TROUBLE, Cluster
from tests.e2e.hosts import Hosts, spread

LEASE = 1.0
FAULTS = (
    "kill_server",
    "kill_all_servers",
    "kill_client",
    "freeze_server",
    "freeze_client",
    "partition",
    "partition_one_way",
)
_CLIENTS = ("a", "b", "c")
_MIX = Mix(files=("/one", "/two"), span=4000, pause=0.8 * LEASE, weights=WEIGHTS)


class Chaos:
    def __init__(self, directory, seed, copies):
        self.random = Random(seed)
        self.directory = directory
        self.keys = {"lease": LEASE, "block_size": 512, "stripe_unit": 1024, "copies": copies}
        self.workers = {}
        self.killed_at = {}

    def run(self, faults, steps):
        """Returns how many operations of each outcome were checked."""
        with ExitStack() as self.stack:
            cluster = Cluster(self.directory, tls=False, meta=self.keys)
            self.servers = cluster.meta_names + cluster.data_names
            self.hosts = self.stack.enter_context(Hosts([*self.servers, *_CLIENTS]))
            self.cluster = self.stack.push(cluster)
            spread(cluster, self.hosts)
            self._finish(self._start("prepare", "a", "prepare"))
            for rank, name in enumerate(_CLIENTS):
                self._start(name, name, "work", steps, range(rank + 1, 256, len(_CLIENTS)))
            while not all(len(self._journal(name)) for name in _CLIENTS):
                assert all(self.workers[name].poll() is None for name in _CLIENTS)
                time.sleep(0.05)
            for fault in faults:
                getattr(self, fault)(LEASE * self.random.choice((0.3, 1.6)))
                time.sleep(self.random.random() * LEASE)
            for name in _CLIENTS:
                self._finish(name)
            copies = pickle.loads(self._finish(self._start("last", "a", "read")))
        history = History(conflict_copies=copies)
        for name in self.workers:
            for operation in self._journal(name):
                operation.end = min(operation.end, self.killed_at.get(name, operation.end))
                history.operations.append(operation)
        history.operations.sort(key=lambda operation: operation.start)
        check(history)
        for operation in history.operations:
            assert "gave up after" not in operation.message, f"it hung: {operation}"
        return Counter(operation.error or "answered" for operation in history.operations)

    def _journal(self, name):
        path = self.directory / f"{name}.journal"
        return recorded(path) if path.exists() else []

    def _start(self, name, host, role, steps=0, tags=()):
        config = self.directory / f"{name}.toml"
        config.write_text(self.cluster.config.read_text())
        self.cluster.configure(name, name=name, cache_size=self.random.choice((2048, 1 << 20)))
        job = {"name": name, "role": role, "steps": steps, "tags": tags, "mix": _MIX}
        job |= {"config": config, "journal": self.directory / f"{name}.journal"}
        command = [sys.executable, "-m", "tests.e2e.chaos.worker"]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with self.hosts.inside(host):
            worker = self.workers[name] = self.stack.enter_context(
                subprocess.Popen(command, **pipes)
            )
        self.stack.callback(worker.kill)
        worker.stdin.write(pickle.dumps(job | {"seed": self.random.random()}))
        worker.stdin.flush()
        return name

    def _finish(self, name):
        output, errors = self.workers[name].communicate(timeout=120)
        assert not TROUBLE.search(errors.decode()), errors.decode()
        assert name in self.killed_at or not self.workers[name].returncode, errors.decode()
        return output

    # Faults

    def _restart(self, names, seconds):
        self.cluster.kill(*names)
        time.sleep(seconds)
        for name in names:
            with self.hosts.inside(name):
                self.cluster.start(name, wait=False)
        self.cluster.wait_ready(*names)

    def kill_server(self, seconds):
        self._restart([self.random.choice(self.servers)], seconds)

    def kill_all_servers(self, seconds):
        self._restart(self.servers, seconds)

    def kill_client(self, _):
        self.workers["c"].kill()
        self.workers["c"].wait()
        self.killed_at.setdefault("c", time.monotonic())

    def freeze_server(self, seconds):
        name = self.random.choice(self.servers)
        self.cluster.freeze(name)
        time.sleep(seconds)
        self.cluster.thaw(name)

    def freeze_client(self, seconds):
        worker = self.workers[self.random.choice(_CLIENTS)]
        worker.send_signal(signal.SIGSTOP)
        time.sleep(seconds)
        worker.send_signal(signal.SIGCONT)

    def partition(self, seconds, both_ways=True):
        names = list(self.hosts.addresses)
        alone = self.random.choice(names)
        others = self.random.sample([it for it in names if it != alone], self.random.choice((2, 6)))
        for other in others:
            self.hosts.cut(alone, other)
            if both_ways:
                self.hosts.cut(other, alone)
        time.sleep(seconds)
        for name in [alone, *others]:
            self.hosts.heal(name)

    def partition_one_way(self, seconds):
        self.partition(seconds, both_ways=False)
