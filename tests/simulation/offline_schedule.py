"""One seeded run of two offline clients and an ordinary one, and many such runs.

python -m tests.simulation.offline_schedule --count 5000
python -m tests.simulation.offline_schedule --seed 17
"""

import argparse
import sys
from contextlib import suppress
from functools import partial
from random import Random

from twisted.internet.defer import ensureDeferred

from pfs.core.errors import NotCached, PFSError
from pfs.wire.metadata.admin import Evict
from tests.offline_rules import walk
from tests.simulation.cluster import SimCluster
from tests.simulation.offline_node import add_offline_client
from tests.simulation.offline_workload import SEATS, VACANT, WEIGHTS, Book, User, short
from tests.simulation.schedule import ScheduleFailed
from tests.simulation.world import Latency

LEASE = 2.0
_GENTLE = ("disconnect", "disconnect", "reset")
_HARSH = ("partition", "partition", "crash", "pause", "evict", "crash_servers", "power_off_servers")
_STEPS = 70


def run_offline_schedule(seed):
    """Returns the story."""
    schedule = OfflineSchedule(seed)
    try:
        schedule.run()
    except Exception as error:
        replay = f"python -m tests.simulation.offline_schedule --seed {seed}"
        raise ScheduleFailed(f"{error!r}\nReplay it with: {replay}") from error
    return schedule.cluster.log


class OfflineSchedule:
    def __init__(self, seed):
        self.random = random = Random(f"offline {seed}")
        self.book = Book()
        self.cluster = None
        self._faults = random.choice((_GENTLE, _GENTLE + _HARSH, _HARSH))
        self._holes = self._faults is not _GENTLE
        kept = random.choice((1, 0.6))
        self._weights = {
            k: w for k, w in WEIGHTS.items() if k == "append" or random.random() < kept
        }
        self._think = random.choice((0.1, 0.5, 1.0)) * LEASE
        self._steps = _STEPS
        self._busy = {}
        self._troubled = {}
        self._failures = []

    def run(self):
        random = self.random
        with SimCluster(
            seed=random.getrandbits(64),
            data_servers=2,
            drift=0.02,
            lease=LEASE,
            tombstone_lifetime=random.choice((LEASE, 1e6, 1e6)),
        ) as self.cluster:
            self._prepare()
            for node in self._users:
                self._work(node)
            self.cluster.until(lambda: self._failures or not (self._busy or self._troubled), 5000)
            for failure in self._failures:
                failure.raiseException()
            self.cluster.run(self._check_ending(), 2000)

    def _prepare(self):
        random, cluster = self.random, self.cluster
        self._admin = admin = cluster.client("admin")
        cluster.run(admin.mkdir("/d"))
        for path in ("/a", "/b", "/d/a"):
            cluster.run(admin.store(path, VACANT * SEATS))
        self._laptops = [
            add_offline_client(cluster, name, cache_size=random.choice((1024, 1 << 20)))
            for name in ("ann", "bob")
        ]
        self._users = [*self._laptops, cluster.node(cluster.client("desk"))]
        self._pinned = [node for node in self._laptops if random.random() < 0.7]
        for node in self._pinned:
            cluster.run(node.program.pin("/"))
        cluster.network.latency = Latency(0.001, random.choice((0.005, 0.05)), 0.1)
        cluster.world.work_latency = Latency(random.choice((0.0001, 0.002)), 0.05, 0.02)

    def _work(self, node):
        async def work():
            await node.started
            seat, random = self._users.index(node), Random(self.random.getrandbits(64))
            user = User(node, seat, self.book, random, self.cluster.note, self._holes)
            await user.work(self._weights, self._think, self._next_step)
            del self._busy[node]

        self._busy[node] = None
        ensureDeferred(work()).addErrback(self._failures.append)

    # Faults

    def _next_step(self):
        self._steps -= 1
        if self._steps > 0 and self.random.random() < 0.15:
            self.cluster.world.after(0.05 * self.random.random() ** 2, self._strike)
        return self._steps > 0

    def _strike(self):
        random, cluster = self.random, self.cluster
        node, name = random.choice(self._laptops), random.choice(self._faults)
        if node in self._troubled or node.program is None or self._steps <= 0:
            return
        cluster.note(f"FAULT {name} of {node.name}")
        self._troubled[node] = None
        undo = getattr(self, f"_{name}")(node)

        def end():
            cluster.note(f"END of {name} of {node.name}")
            del self._troubled[node]
            if undo is not None:
                undo()
            if random.random() < 0.3:
                # This one often meets the reconciliation.
                cluster.world.after(0.4 * random.random(), self._strike)

        cluster.world.after(LEASE * random.choice((0.3, 2, 5)) * random.uniform(0.5, 1), end)

    def _in_background(self, work):
        call = ensureDeferred(work).addErrback(lambda failure: failure.trap(PFSError))
        call.addErrback(self._failures.append)

    def _disconnect(self, node):
        self._in_background(node.program.disconnect())
        return lambda: self._in_background(node.program.reconnect())

    def _reset(self, node):
        self.cluster.reset_connections(node)

    def _partition(self, node):
        servers = self.random.choice((self.cluster.metas, self.cluster.metas + self.cluster.data))
        outward, inward = self.random.choice(((True, True), (True, False), (False, True)))
        for server in servers:
            if outward:
                self.cluster.network.cut(node.name, server.name)
            if inward:
                self.cluster.network.cut(server.name, node.name)
        return partial(self.cluster.heal, node)

    def _crash(self, node):
        node.crash()
        if self.random.random() < 0.5:
            node.start()
            return self._work(node)
        self.cluster.partition(node)
        node.start()
        self._work(node)
        return partial(self.cluster.heal, node)

    def _pause(self, node):
        node.process.pause()
        return node.process.resume

    def _evict(self, node):
        if connection := node.volume.presence.connection:
            self._in_background(self.cluster.node("admin").volume.ask(Evict(connection.session)))

    def _crash_servers(self, _, power_off=False):
        down = [node for node in self.cluster.metas + self.cluster.data if node.alive]
        for node in down:
            (node.power_off if power_off else node.crash)()
        return lambda: [node.start() for node in down]

    def _power_off_servers(self, node):
        return self._crash_servers(node, power_off=True)

    # The end

    async def _check_ending(self):
        for _ in range(2):
            for node in self._laptops:
                await node.started
                await node.program.reconnect()
        tree = await walk(self._admin, "")
        files = {path: data for path, data in tree.items() if data is not None}
        for path, data in files.items():
            self.cluster.note(f"{path}: {short(data)}")
            self.book.check_file(path, data, self._holes)
        self.book.check_kept(files.values())
        for node in self._laptops:
            await node.program.reconnect()
            await node.program.disconnect()
            if node in self._pinned:
                seen = await walk(node.program, "")
                assert seen == tree, f"{node.name} differs in {_difference(seen, tree)}"
            for path, data in files.items():
                with suppress(NotCached):
                    assert await node.program.fetch(path) == data, f"{node.name} has an old {path}"


def _difference(one, other):
    paths = sorted({path for path, _ in set(one.items()) ^ set(other.items())})
    return {
        path: (short(one.get(path, b"absent")), short(other.get(path, b"absent"))) for path in paths
    }


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation.offline_schedule")
    parser.add_argument("--seed", type=int, help="replay this one, and print all that happens")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000)
    options = parser.parse_args()
    if options.seed is not None:
        schedule = OfflineSchedule(options.seed)
        try:
            return schedule.run()
        finally:
            print("\n".join(schedule.cluster.log), flush=True)
    failures = 0
    for seed in range(options.first, options.first + options.count):
        try:
            run_offline_schedule(seed)
        except ScheduleFailed as error:
            print(error, end="\n\n", flush=True)
            failures += 1
    print(f"{options.count} schedules, {failures} failed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
