"""Data servers on a clock, a network and disks in memory, under a scripted metadata server."""

from collections import deque
from random import Random
from types import SimpleNamespace

from twisted.internet.defer import Deferred, ensureDeferred, fail, maybeDeferred, succeed
from twisted.internet.task import Clock
from twisted.python.failure import Failure
from twisted.trial.unittest import SynchronousTestCase

from pfs.core.errors import Unreachable
from pfs.core.settings import DataSettings
from pfs.data.server import DataServer
from pfs.wire.data import Read, SlotRef, Write
from pfs.wire.messages import Hello, Role
from pfs.wire.metadata.servers import Register, Registered
from pfs.wire.metadata.table import METADATA
from pfs.wire.network import PeerFactory, ServerPeer, dial
from pfs.wire.peer import Peer
from tests.protocol.data.faulty_disk import FaultyDisk

BLOCK = 1024
LEASE = 8.0
CLUSTER = "test"


def ref(file=1, generation=0, epoch=0, slot=0):
    return SlotRef(file, slot, generation, epoch)


def noise(length, seed=0):
    return Random(seed).randbytes(length)


class World:
    """A runtime and a network. Nothing happens until `settle` or `advance`."""

    def __init__(self):
        self.random = Random(1)
        self.clock = Clock()
        self.now, self.call_later = self.clock.seconds, self.clock.callLater
        self.events = deque()
        self.stalled = {}
        self.factories = {}
        self.identities = {}
        """For the accepting end of the next connection to an address."""

    def worker(self, name):
        def run(work):
            def do():
                if name in self.stalled:
                    self.stalled[name].append(do)
                else:
                    maybeDeferred(lambda: [work()]).addCallback(list.pop).chainDeferred(done)

            done = Deferred()
            self.events.append(do)
            return done

        return SimpleNamespace(run=run, stop=lambda: run(lambda: None))

    def stall(self, name):
        self.stalled[name] = []

    def resume(self, name):
        self.events.extendleft(reversed(self.stalled.pop(name)))
        self.settle()

    def settle(self):
        while self.events:
            self.events.popleft()()
            if not self.events:
                self.clock.advance(0)

    def advance(self, seconds):
        end = self.now() + seconds
        self.settle()
        while self.now() < end:
            due = [call.getTime() for call in self.clock.getDelayedCalls()]
            self.clock.advance(max(1e-9, min([end, *due]) - self.now()))
            self.settle()

    def listen(self, address, factory):
        self.factories[address] = factory
        return SimpleNamespace(address=address, stop=lambda: succeed(self.factories.pop(address)))

    def connect(self, address, peer):
        if address not in self.factories:
            return fail(Unreachable(f"{peer.label}: connection refused"))
        accepted = self.factories[address].buildProtocol("peer:1")
        accepted.identity = self.identities.pop(address, None)
        accepted.makeConnection(Pipe(self, peer))
        peer.makeConnection(Pipe(self, accepted))
        return succeed(None)


class Pipe:
    def __init__(self, world, other):
        self.world, self.other = world, other

    def writeSequence(self, parts):
        data = b"".join(parts)
        self.world.events.append(lambda: self.other.dataReceived(data))

    def loseConnection(self):
        self.world.events.append(self.other.connectionLost)

    def ignore(self, *args):
        pass

    abortConnection = loseConnection
    registerProducer = unregisterProducer = pauseProducing = resumeProducing = ignore


class FakeMeta:
    def __init__(self, runtime, network, address="meta:1"):
        self.runtime = runtime
        self.cluster, self.epoch, self.lease = CLUSTER, 1, LEASE
        self.last_session, self.live, self.shut_out = 0, (), ()
        self.frozen = False
        self.disks, self.peers, self.heard = [], {}, []
        self.scripts = {}
        """For a kind of request: what to do in place of the usual."""
        self.factory = PeerFactory(lambda label: FakeMetaPeer(self, label))
        self.listener = network.listen(address, self.factory)

    def all(self, kind):
        return [request for request in self.heard if isinstance(request, kind)]

    def registered(self, request):
        if request.disk not in self.disks:
            self.disks.append(request.disk)
        server = self.disks.index(request.disk) + 1
        return Registered(
            server, self.lease, self.epoch, self.last_session, self.live, self.shut_out
        )


class FakeMetaPeer(ServerPeer):
    def __init__(self, meta, label):
        super().__init__(meta.runtime, label, meta.lease)
        self.meta = meta

    def dataReceived(self, data):
        if not self.meta.frozen:
            super().dataReceived(data)

    def greet(self, hello):
        self.serves = METADATA
        return hello.check(self.meta.cluster)

    def serve(self, request, payload):
        self.meta.heard.append(request)
        if isinstance(request, Register):
            self.meta.peers[request.name] = self
        if script := self.meta.scripts.get(type(request)):
            return script(request)
        return self.meta.registered(request) if isinstance(request, Register) else None


class DataTest(SynchronousTestCase):
    """`self.server` runs on `self.disk`, and `self.peer` is a connection of session 1 to it."""

    def setUp(self):
        self.boot(FaultyDisk())

    def boot(self, disk, **settings):
        """Leave all else behind, as a crash would."""
        self.new_world()
        self.disk, self.server = disk, self.start(disk, **settings)
        self.peer = self.connect()

    def new_world(self):
        self.world = World()
        self.meta = FakeMeta(self.world, self.world)

    def start(self, disk, name="data-1", meta=("meta:1",), **more):
        settings = DataSettings(listen=f"{name}:1", meta=meta, name=name, **more)
        server = DataServer(self.world, self.world, settings, disk)
        self.finish(server.start())
        return server

    def connect(self, session=1, connection=1, server=1, address="data-1:1", identity=None):
        peer = Peer(self.world, address, 60)
        self.world.identities[address] = identity
        hello = Hello("data", CLUSTER, session=session, connection=connection, server=server)
        self.finish(dial(self.world, address, peer, hello, Role.DATA))
        return peer

    def finish(self, work):
        outcomes = []
        ensureDeferred(work).addBoth(outcomes.append)
        self.world.settle()
        self.assertTrue(outcomes, "no answer came")
        if isinstance(outcomes[0], Failure):
            outcomes[0].raiseException()
        return outcomes[0]

    def call(self, request):
        return self.finish(self.peer.call(request))

    def order(self, request, name="data-1"):
        return self.finish(self.meta.peers[name].call(request))

    def send(self, offset, data, to=None, create=True, peer=None, block=BLOCK):
        request = Write(to or ref(), block, create, ((offset, len(data)),))
        return (peer or self.peer).call(request, [data])

    def write(self, *args, **options):
        self.finish(self.send(*args, **options))

    def read(self, offset=0, length=8 << 20, of=None, peer=None):
        return self.finish((peer or self.peer).call(Read(of or ref(), offset, length)))
