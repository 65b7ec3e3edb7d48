"""One seeded run: clients work while faults strike, the faults end, and all is checked."""

from hashlib import sha256
from math import inf, nextafter
from random import Random

from attrs import evolve
from twisted.internet.defer import ensureDeferred

from pfs.core.errors import PFSError
from pfs.runtime.waiting import gather
from tests.checker import History, check
from tests.checker.history import Operation
from tests.checker.workload import FOLDERS, LOCKED, WEIGHTS, Mix, Workload
from tests.simulation import ending
from tests.simulation.cluster import SimCluster
from tests.simulation.faults import Faults
from tests.simulation.profiles import PROFILES
from tests.simulation.world import Latency

LEASE = 2.0
_DRIFT = 0.02
_TIMEOUT = 40 * LEASE
# A few kinds of operation meet each other far more often than all kinds do.
_FOCUSES = (
    *[tuple(WEIGHTS)] * 4,
    ("read", "write", "scan", "burst"),
    ("read", "write", "truncate", "size"),
    ("read", "append", "truncate", "size", "reopen"),
    ("read", "write", "fsync", "reopen"),
    ("write", "append", "size", "reopen", "lock"),
    ("write", "append", "size", "fetch", "touch", "reopen"),
    ("write", "truncate", "fetch", "reopen"),
    ("names", "unlinked", "ahead"),
    ("update", "size", "reopen"),
    ("ahead", "write", "truncate", "fetch", "reopen"),
)


class ScheduleFailed(AssertionError):
    pass


def run_schedule(profile, seed):
    """Returns a digest of all that happened."""
    schedule = Schedule(profile, seed)
    try:
        schedule.run()
    except Exception as error:
        replay = f"python -m tests.simulation {profile} --seed {seed}"
        raise ScheduleFailed(f"{error}\nReplay it with: {replay}") from error
    return sha256("\n".join(schedule.story()).encode()).hexdigest()


class Schedule:
    def __init__(self, profile, seed):
        self.profile = PROFILES[profile]
        self.random = Random(f"{profile} {seed}")
        self.history = History()
        self.cluster = None
        self.closed = []
        self.victims = []
        """The clients that a fault has given cause for eviction."""
        self._time = 0.0
        self._tags = iter(range(1, 256))
        self._busy = {}
        self._failures = []
        self._strikes = []
        self._aftershocks = 0
        self._open_faults = 0
        self._requests = 0

    def run(self):
        random, profile = self.random, self.profile
        copies = random.choice(profile.copies)
        with SimCluster(
            seed=random.getrandbits(64),
            data_servers=random.randint(1, 3) if copies == 1 else copies + random.randint(0, 1),
            meta_servers=profile.meta_servers,
            drift=_DRIFT,
            lease=LEASE,
            abandon_after=4 * LEASE if "crash_client" in profile.faults else 3600,
            repair_after=random.choice((1, 100)) * LEASE,
            stripe_unit=random.choice((512, 1024)),
            copies=copies,
            repair_rate=random.choice((16 << 10, 1 << 20)),
            data_settings={"scrub_interval": 2 * LEASE * ("flip_bit" in profile.faults)},
        ) as self.cluster:
            self.cluster.expect_errors(*ending.excused_errors(profile))
            self.cluster.world.most_steps = 300_000
            self._prepare()
            self._work()
            try:
                ending.check_ending(self)
            finally:
                check(self.history)

    def clock(self):
        """Virtual time, but never the same twice."""
        self._time = max(self.cluster.world.time, nextafter(self._time, inf))
        return self._time

    def story(self):
        lines = [*self.cluster.log, *map(str, self.history.operations)]
        return sorted(lines, key=lambda line: float(line.split()[0].partition("-")[0]))

    def _prepare(self):
        random, cluster = self.random, self.cluster
        focus = self.profile.focus or random.choice(_FOCUSES)
        self.mix = Mix(
            files=("/one", "/two")[: random.choice((1, 1, 2))],
            span=random.choice((600, 3000, 6000)),
            pause=random.choice((0.01, 0.3, 1.0)) * (LEASE / 2 if self.profile.faults else 0.05),
            impatience=random.choice((0, 0, 0.1)),
            weights={kind: WEIGHTS[kind] for kind in focus},
        )
        client = cluster.client("admin", timeout=_TIMEOUT)
        self.admin = cluster.node(client).volume
        cluster.run(gather(map(client.mkdir, FOLDERS)))
        cluster.run(gather(map(client.create, (*self.mix.files, LOCKED))))
        network = cluster.network
        network.latency = Latency(0.001, random.choice((0.005, 0.05)), random.choice((0.02, 0.2)))
        network.slow_share = random.choice((0, 0.2, 0.2, 0.4))
        network.window_bytes = random.choice((600, 1 << 20))
        cluster.world.work_latency = Latency(random.choice((0.0001, 0.002)), 0.05, 0.02)

    def _work(self):
        random, cluster = self.random, self.cluster
        threads = [random.randint(1, 2) for _ in range(random.randint(2, 3))]
        self._steps = 36 // sum(threads)
        if self.profile.faults:
            self._strikes = [random.randrange(2, 40) for _ in range(random.randint(1, 4))]
            self._aftershocks = random.choice((0, 2, 4))
            cluster.on_log = self._perhaps_strike_again
        for count in threads:
            self._add_client(count)
        cluster.until(
            lambda: self._failures or not (self._busy or self._open_faults or self._requests),
            10 * _TIMEOUT,
        )
        for failure in self._failures:
            failure.raiseException()

    # Clients

    def busy_clients(self):
        return list(self._busy)

    def workload(self, node, **changes):
        random, mix = Random(self.random.getrandbits(64)), evolve(self.mix, **changes)
        recording = self.history, self.clock, self._tags
        return Workload(node.name, node.program, node.process, random, mix, *recording)

    def _add_client(self, threads):
        node = self.cluster.add_client(
            cache_size=self.random.choice((512, 2048, 4096, 1 << 20)),
            flush_interval=self.random.choice((LEASE / 4, 30.0)),
            timeout=_TIMEOUT,
        )

        async def work():
            await node.started
            workload = self.workload(node)
            workload.on_start = self._perhaps_strike
            await gather(workload.run(self._steps) for _ in range(threads))
            del self._busy[node]

        self._busy[node] = None
        ensureDeferred(work()).addErrback(self._failures.append)

    def replace_client(self, node, power_off):
        (node.power_off if power_off else node.crash)()
        del self._busy[node]
        for operation in self.history.operations:
            if operation.client == node.name and operation.end == inf:
                operation.end = self.clock()
        self._add_client(1)

    def close_client(self, node):
        """If that succeeds, it has closed every handle."""

        async def close():
            start = self.clock()
            await node.program.close()
            own = [it for it in self.history.operations if it.client == node.name and it.file]
            times = start, self.clock()
            for key in dict.fromkeys((it.file, it.handle) for it in own):
                closing = Operation(node.name, "close", (), *key, *times, error=None)
                self.history.operations.append(closing)

        self.closed.append(node.name)
        self.in_background(close())
        self._add_client(1)

    def in_background(self, work):
        """An administrator's request, which may come too late to make sense."""

        def ended(_):
            self._requests -= 1

        self._requests += 1
        request = ensureDeferred(work).addErrback(lambda failure: failure.trap(PFSError))
        request.addErrback(self._failures.append).addCallback(ended)

    # Faults

    def _perhaps_strike(self):
        """Faults come just after an operation has begun, since idle moments hide no races."""
        for _ in range(self._strikes.count(len(self.history.operations))):
            self.cluster.world.after(0.02 * self.random.random() ** 2, self._strike)

    def _perhaps_strike_again(self):
        """A log line means that an eviction, a recovery or a repair has just taken a step."""
        if self._aftershocks and self.random.random() < 0.3:
            self._aftershocks -= 1
            self.cluster.world.after(0.05 * self.random.random() ** 3, self._strike)

    def is_quiet(self):
        """No other fault is on, and no file lacks a copy."""
        cluster = self.cluster
        leaders = [node.program.leader() for node in cluster.metas if node.serving]
        return (
            self._open_faults == 1
            and all(node.serving for node in cluster.data)
            and any(not it.in_grace and _all_up(it.roster) for it in leaders)
            and not cluster.store.connection.execute("SELECT 1 FROM inodes WHERE needy").fetchall()
        )

    def postpone(self, name):
        self.cluster.world.after(0.1, lambda: self._strike(name))

    def _strike(self, name=None):
        random, cluster = self.random, self.cluster
        if not self._busy:
            return
        name = name or random.choice(self.profile.faults)
        self._open_faults += 1
        seconds = LEASE * random.choice(self.profile.leases) * random.uniform(0.5, 1)
        cluster.note(f"FAULT {name} for {seconds:.3f} s")
        undo = getattr(Faults(self), name)()

        def end():
            self._open_faults -= 1
            if undo is not None:
                cluster.note(f"END of {name}")
                undo()

        cluster.world.after(seconds if undo else 0, end)


def _all_up(roster):
    return all(server.up for server in roster.servers.values())
