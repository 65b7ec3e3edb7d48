"""TCP as programs see it: each connection is in order, and nothing else is certain."""

from collections import deque

from twisted.internet.defer import Deferred, succeed
from twisted.internet.error import ConnectionLost
from twisted.python.failure import Failure

from pfs.core.errors import Busy, Unreachable
from tests.simulation.world import Latency

_SYN_SECONDS = 0.25
_SLOW_SECONDS = 0.03
_CLOSED = None


class Network:
    def __init__(self, world):
        self.world = world
        self.latency = Latency(0.0005)
        self.slow_share = 0.0
        """Of connections, in each direction, on which everything takes many times as long."""
        self.split_share = 0.05
        """How often what has arrived is handed over in two pieces."""
        self.window_bytes = 1 << 20
        self.machines = {}
        self.listeners = {}
        self.ends = {}
        self.sent_bytes = 0
        self._cut = set()

    def interface(self, process):
        """The `Network` that one process is given."""
        self.machines[process.machine.name] = process.machine
        return _Interface(self, process)

    def delay(self):
        return self.latency.draw(self.world.random.random)

    def passes(self, source, target):
        return (source, target) not in self._cut

    def cut(self, source, target):
        """Hold back what `source` sends to `target`. As with TCP, it arrives after healing."""
        self._cut.add((source, target))

    def heal(self, name=None):
        self._cut = {pair for pair in self._cut if name is not None and name not in pair}
        self.wake()

    def wake(self):
        for end in list(self.ends):
            end.expect()
            end.other.expect()

    def connections(self, name):
        return [end for end in self.ends if end.name == name]


class _Listener:
    def __init__(self, network, process, address, factory):
        self.network, self.process, self.address, self.factory = network, process, address, factory

    def stop(self):
        if self.network.listeners.get(self.address) is self:
            del self.network.listeners[self.address]
        return succeed(None)


class _Interface:
    def __init__(self, network, process):
        self._network = network
        self._process = process

    def listen(self, address, factory):
        if address in self._network.listeners:
            raise Busy(f"cannot listen on {address}: the port is already in use")
        listener = _Listener(self._network, self._process, address, factory)
        self._network.listeners[address] = listener
        self._process.on_death.append(listener.stop)
        return listener

    def connect(self, address, peer):
        network, process, world = self._network, self._process, self._network.world
        here, there = process.machine.name, address.rpartition(":")[0]
        connected = Deferred()

        def attempt():
            if connected.called:
                return
            machine, listener = network.machines.get(there), network.listeners.get(address)
            reachable = network.passes(here, there) and network.passes(there, here)
            if not reachable or (machine is not None and not machine.on):
                world.after(_SYN_SECONDS, attempt, process)
            elif peer.failure is not None:
                connected.errback(peer.failure.about(None))
            elif listener is None:
                connected.errback(Unreachable(f"{peer.label}: connection refused"))
            else:
                near, far = _End(network, process), _End(network, listener.process)
                near.other, far.other = far, near
                world.after(network.delay(), lambda: far.accept(listener), listener.process)
                near.attach(peer)
                connected.callback(None)

        world.after(network.delay(), attempt, process)
        return connected


class _End:
    """A transport, and the bytes that are on their way to it."""

    def __init__(self, network, process):
        self.name = process.machine.name
        self.other = None
        self._network = network
        self._world = network.world
        self._process = process
        self._peer = None
        self._producer = None
        self._luck = self._world.random.random()
        self._incoming = deque()
        self._incoming_bytes = 0
        self._expecting = False
        self._reading = False
        self._output_full = False
        self._closed = False
        self._said_so = False
        network.ends[self] = None
        process.on_death.append(self._died)

    def accept(self, listener):
        listening = self._network.listeners.get(listener.address) is listener
        peer = listening and not self._closed and listener.factory.buildProtocol(self.other.name)
        if peer:
            self.attach(peer)
        else:
            self.abortConnection()

    def attach(self, peer):
        self._peer = peer
        peer.makeConnection(self)
        self.resumeProducing()

    # Sending

    def registerProducer(self, producer, streaming):
        self._producer = producer

    def unregisterProducer(self):
        self._producer = None

    def writeSequence(self, pieces):
        if self._closed or not self._process.alive:
            return
        data = b"".join(pieces)
        self._network.sent_bytes += len(data)
        self.other._send_here(data)
        if self.other._incoming_bytes > self._network.window_bytes and not self._output_full:
            self._output_full = True
            if self._producer is not None:
                self._producer.pauseProducing()

    def _drained(self):
        if self._output_full and not self._closed:
            self._output_full = False
            if self._producer is not None:
                self._producer.resumeProducing()

    def _send_here(self, data):
        delay = self._network.delay()
        if self._luck < self._network.slow_share:
            delay += _SLOW_SECONDS * self._world.random.random()
        self._incoming.append((self._world.time + delay, data))
        self._incoming_bytes += len(data or b"")
        self.expect()

    # Receiving

    def pauseProducing(self):
        self._reading = False

    def resumeProducing(self):
        self._reading = True
        self.expect()

    def expect(self):
        if self._incoming and not self._expecting and not self._said_so:
            self._expecting = True
            if self._closed:
                self._world.at(self._incoming[0][0], self._answer_with_reset)
            else:
                self._world.at(self._incoming[0][0], self._receive, self._process)

    def _receive(self):
        self._expecting = False
        incoming, network = self._incoming, self._network
        if self._closed or not self._reading or not network.passes(self.other.name, self.name):
            return
        if incoming and incoming[0][1] is _CLOSED:
            self.abortConnection()
            return
        pieces, now = [], self._world.time
        while incoming and incoming[0][0] <= now and incoming[0][1] is not _CLOSED:
            pieces.append(incoming.popleft()[1])
        data = b"".join(pieces)
        if len(data) > 1 and self._world.random.random() < network.split_share:
            cut = self._world.random.randrange(1, len(data))
            incoming.appendleft((now + network.delay(), data[cut:]))
            data = data[:cut]
        self._incoming_bytes -= len(data)
        if self.other._output_full and self._incoming_bytes <= network.window_bytes:
            self._world.after(network.delay(), self.other._drained, self.other._process)
        self.expect()
        if data:
            self._peer.dataReceived(data)

    _receive.is_input = True

    # Ending

    def loseConnection(self):
        self._close()
        self._say_closed()

    def abortConnection(self):
        if not self._closed:
            self._lose_unsent()
            self.loseConnection()

    def reset(self):
        """Something on the way ends the connection. The ends hear of it at different times."""
        for end in (self, self.other):
            end._lose_unsent()
            end.other._send_here(_CLOSED)

    def _lose_unsent(self):
        on_the_way = self.other._incoming
        for _ in range(self._world.random.randint(0, len(on_the_way))):
            if on_the_way[-1][1] is not _CLOSED:
                on_the_way.pop()

    def _close(self):
        if not self._closed:
            self._closed = True
            self._network.ends.pop(self)
            if self._peer is not None:
                lost = Failure(ConnectionLost())
                self._process.call_later(0, lambda: self._peer.connectionLost(lost))

    def _say_closed(self):
        if not self._said_so:
            self._said_so = True
            self.other._send_here(_CLOSED)

    def _died(self):
        if self._closed:
            return
        self._lose_unsent()
        self._close()
        self._expecting = False
        if self._process.machine.on:
            self._say_closed()

    def _answer_with_reset(self):
        """A machine that lost power says nothing, until it is back and is sent something."""
        self._expecting = False
        if self._process.machine.on and self._network.passes(self.other.name, self.name):
            self._say_closed()
