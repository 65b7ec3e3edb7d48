"""A whole cluster in one process, on virtual time, with one-line ways to break it.

    class Example(SimTestCase):
        def test_a_restart_loses_nothing(self):
            cluster = self.cluster(data_servers=2)
            client = cluster.client()
            cluster.run(client.store("/a", b"abc"))
            cluster.power_off("data-1")
            cluster.restart("data-1")
            self.assertEqual(cluster.run(client.fetch("/a")), b"abc")

Machines are `meta-1` …, `data-1` … and `client-1` …. Helpers take such a name, a node or a client.
"""

import gc
from random import Random

from attrs import evolve
from twisted.internet.defer import ensureDeferred
from twisted.logger import LogLevel, formatEvent, globalLogPublisher
from twisted.python.failure import Failure
from twisted.trial.unittest import SynchronousTestCase

from pfs.core.settings import ClientSettings, DataSettings, MetaSettings
from pfs.data.layout import Layout
from pfs.data.records import SLOTS, SlotKey
from pfs.wire.metadata.admin import GetStatus
from tests.simulation import lifetime
from tests.simulation.database import SimStore
from tests.simulation.network import Network
from tests.simulation.nodes import ClientNode, DataNode, MetaServerNode
from tests.simulation.world import Machine, World

_PORT = 7400


class SimCluster:
    """`settings` are those of `MetaSettings`. Only one cluster may be open at a time."""

    def __init__(
        self,
        seed=0,
        data_servers=3,
        meta_servers=1,
        drift=0.0,
        data_settings=None,
        store=None,
        **settings,
    ):
        lifetime.begin()
        self.world = World(seed)
        self.network = Network(self.world)
        self.nodes = {}
        self.log = []
        self.on_log = lambda: None
        self._errors = []
        self._expected_errors = []
        self._drift = drift
        self._data_settings = {"scrub_interval": 0, **(data_settings or {})}
        self._admin = None
        self._addresses = tuple(f"meta-{n + 1}:{_PORT}" for n in range(meta_servers))
        self.settings = MetaSettings(
            listen="", cluster="simulated", **{"block_size": 512, "stripe_unit": 1024, **settings}
        )
        self.store = store or SimStore(shared=meta_servers > 1)
        globalLogPublisher.addObserver(self._logged)
        try:
            for address in self._addresses:
                own = evolve(self.settings, listen=address)
                self._add(MetaServerNode, address.partition(":")[0], own, self.store)
            for _ in range(data_servers):
                self.add_data_server()
            self.until(lambda: all(node.serving for node in self.data))
        except BaseException:
            self.close(check=False)
            raise

    # Members

    @property
    def metas(self):
        return [node for node in self.nodes.values() if isinstance(node, MetaServerNode)]

    @property
    def data(self):
        return [node for node in self.nodes.values() if isinstance(node, DataNode)]

    @property
    def clients(self):
        return [node for node in self.nodes.values() if isinstance(node, ClientNode)]

    def node(self, who):
        if isinstance(who, str):
            return self.nodes[who]
        return next(it for it in self.nodes.values() if it is who or it.program is who)

    def add_data_server(self):
        name = f"data-{len(self.data) + 1}"
        settings = DataSettings(
            listen=f"{name}:{_PORT}", meta=self._addresses, name=name, **self._data_settings
        )
        return self._add(DataNode, name, settings, Random(self.world.random.getrandbits(64)))

    def add_client(self, name=None, **settings):
        """A node whose client has yet to connect. `settings` are those of `ClientSettings`."""
        name = name or f"client-{len(self.clients) + 1}"
        settings = ClientSettings(meta=self._addresses, name=name, **settings)
        return self._add(ClientNode, name, settings)

    def client(self, name=None, **settings):
        """A connected `pfs.Client`. Its `Volume` is `cluster.node(client).volume`."""
        return self.run(self.add_client(name, **settings).started)

    def _add(self, kind, name, *arguments):
        machine = Machine(self.world, name, self._drift)
        node = self.nodes[name] = kind(machine, self.network, *arguments)
        node.start()
        return node

    # Time

    def run(self, work, seconds=600):
        """The result of a coroutine or Deferred, after as much virtual time as it takes."""
        outcomes = []
        ensureDeferred(work).addBoth(outcomes.append)
        self.until(lambda: outcomes, seconds)
        if isinstance(outcomes[0], Failure):
            outcomes[0].raiseException()
        return outcomes[0]

    def until(self, condition, seconds=600):
        done = self.world.run(seconds, condition)
        self.check_log()
        assert done, f"still waiting after {seconds:g} virtual seconds"

    def advance(self, seconds):
        self.world.run(seconds)
        self.check_log()

    # Faults

    def crash(self, who):
        """kill -9."""
        self.node(who).crash()

    def power_off(self, who):
        self.node(who).power_off()

    def stop(self, who):
        """SIGTERM."""
        self.run(self.node(who).stop())

    def restart(self, who):
        """Kills it first if need be. The Deferred gives the new server or client."""
        node = self.node(who)
        node.crash()
        return node.start()

    def pause(self, who):
        """SIGSTOP. A test's own calls into a paused client still begin."""
        self.node(who).process.pause()

    def resume(self, who):
        self.node(who).process.resume()

    def partition(self, who, *others, one_way=False):
        """Cut `who` off from `others`, or from all. One way, only what `who` sends is held up."""
        name = self.node(who).name
        for other in [self.node(other).name for other in others] or self.nodes:
            self.network.cut(name, other)
            if not one_way:
                self.network.cut(other, name)

    def heal(self, who=None):
        self.network.heal(who and self.node(who).name)

    def reset_connections(self, who):
        for end in self.network.connections(self.node(who).name):
            end.reset()

    def fill(self, who, full=True):
        """A data server's disk has no room left, or has again."""
        self.node(who).disk.full = full

    def slots(self, who):
        """The `SlotKey` of every slot on a data server's disk."""
        names = [path.rpartition("/")[2] for path in self.node(who).disk.files(SLOTS)]
        return sorted(SlotKey(*map(int, name.split("."))) for name in names)

    def corrupt(self, who, slot=None, offset=0):
        """Flip a bit in the byte at `offset` of a slot, or of each one on that server."""
        for key in [slot] if slot else self.slots(who):
            at = Layout(key, self.settings.block_size).data_at(offset)
            self.node(who).disk.flip_bit(key.path, at)

    def destroy(self, who):
        """A data server's machine dies. If it is restarted, that is with an empty disk."""
        self.node(who).destroy()

    # Watching

    def ask(self, request):
        """Send the metadata server an administrative request."""
        if self._admin is None:
            self._admin = self.node(self.client("admin")).volume
        return self.run(self._admin.ask(request))

    def status(self):
        return self.ask(GetStatus())

    def expect_errors(self, *texts):
        """Logged errors fail the test, unless they hold one of these."""
        self._expected_errors += texts

    def check_log(self):
        errors, self._errors = self._errors, []
        errors = [it for it in errors if not any(text in it for text in self._expected_errors)]
        assert not errors, "errors were logged:\n" + "\n".join(errors)

    def note(self, text):
        process = self.world.current
        source = process.machine.name if process else "-"
        self.log.append(f"{self.world.time:.6f} {source}: {text}")

    def _logged(self, event):
        failure = event.get("log_failure")
        self.note(formatEvent(event) + ("\n" + failure.getTraceback() if failure else ""))
        self.on_log()
        if event["log_level"] >= LogLevel.error:
            self._errors.append(self.log[-1])

    def close(self, check=True):
        gc.collect()  # An error that nobody handled is logged only when it is collected.
        globalLogPublisher.removeObserver(self._logged)
        for node in self.nodes.values():
            node.crash()
        lifetime.end()
        self.store.close()
        if check:
            self.check_log()

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self.close(check=kind is None)


class SimTestCase(SynchronousTestCase):
    def cluster(self, **options):
        cluster = SimCluster(**options)
        self.addCleanup(cluster.close)
        return cluster
