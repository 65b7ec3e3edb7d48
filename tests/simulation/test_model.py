"""Three clients with tiny caches take turns at one file, which must behave like a bytearray."""

from random import Random

from crc32c import crc32c
from hypothesis import HealthCheck, settings
from hypothesis import strategies as some
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test
from twisted.trial.unittest import SynchronousTestCase

from tests.simulation.cluster import SimCluster

_CACHE_SIZES = (512, 2048, 8192)
_SETTINGS = settings(
    max_examples=60,
    stateful_step_count=40,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

clients = some.integers(0, len(_CACHE_SIZES) - 1)
near_a_block_edge = some.builds(
    lambda block, off: max(0, 512 * block + off), some.integers(0, 12), some.integers(-1, 1)
)
positions = some.integers(0, 6000) | near_a_block_edge
contents = some.builds(lambda seed, n: Random(seed).randbytes(n), some.integers(0, 999), positions)


class SharedFile(RuleBasedStateMachine):
    cluster = None

    @initialize(seed=some.integers(0, 999), width=some.integers(1, 3))
    def start(self, seed, width):
        self.cluster = SimCluster(seed=seed)
        self.run = self.cluster.run
        self.clients = [self.cluster.client(cache_size=size) for size in _CACHE_SIZES]
        self.run(self.clients[0].create("/file", stripe_width=width))
        self.files = [self.run(client.open("/file", "r+")) for client in self.clients]
        self.expected = bytearray()

    def teardown(self):
        if self.cluster is not None:
            with self.cluster:
                for client in self.clients:
                    self.run(client.close())
                assert self.run(self.cluster.client().fetch("/file")) == self.expected

    def _grow(self, size):
        self.expected += bytes(max(0, size - len(self.expected)))

    @rule(who=clients, offset=positions, data=contents)
    def write(self, who, offset, data):
        assert self.run(self.files[who].pwrite(data, offset)).count == len(data)
        if data:
            self._grow(offset)
            self.expected[offset : offset + len(data)] = data

    @rule(who=clients, data=contents)
    def append(self, who, data):
        assert self.run(self.files[who].append(data)) == len(self.expected)
        self.expected += data

    @rule(who=clients, offset=positions, length=positions)
    def read(self, who, offset, length):
        data, _ = self.run(self.files[who].pread(length, offset))
        assert data == self.expected[offset : offset + length]

    @rule(who=clients, size=positions)
    def truncate(self, who, size):
        self.run(self.files[who].truncate(size))
        self._grow(size)
        del self.expected[size:]

    @rule(who=clients)
    def stat(self, who):
        assert self.run(self.clients[who].stat("/file")).size == len(self.expected)

    @rule(who=clients)
    def fsync(self, who):
        self.run(self.files[who].fsync())

    @rule(who=clients)
    def reopen(self, who):
        self.run(self.files[who].close())
        self.files[who] = self.run(self.clients[who].open("/file", "r+"))

    @rule(who=clients)
    def fetch(self, who):
        assert self.run(self.clients[who].fetch("/file")) == self.expected

    @rule(who=clients)
    def checksum(self, who):
        assert self.run(self.clients[who].checksum("/file")) == crc32c(self.expected)

    @rule(seconds=some.sampled_from((0.001, 31)))
    def wait(self, seconds):
        self.cluster.advance(seconds)


class Model(SynchronousTestCase):
    def test_three_clients_agree_with_a_bytearray(self):
        run_state_machine_as_test(SharedFile, settings=_SETTINGS)
