"""Each kind of machine: the production program that it runs, and what outlives that."""

from twisted.internet.defer import ensureDeferred
from twisted.logger import Logger

from pfs.client.api import Client
from pfs.client.connecting import start_volume
from pfs.data.server import DataServer
from pfs.meta.node import MetaNode
from tests.simulation.disk import Fuse, SimDisk
from tests.simulation.world import Process

_log = Logger()


class Node:
    def __init__(self, machine, network, settings):
        self.name = machine.name
        self.machine = machine
        self.settings = settings
        self.process = None
        self.program = None
        self.started = None
        """A Deferred of the program of the current process."""
        self._network = network
        self._remains = []

    @property
    def alive(self):
        return self.process.alive

    def start(self):
        self.machine.on = True
        self.process, self.program = Process(self.machine), None
        self.started = ensureDeferred(self._start(self._network.interface(self.process)))
        self._network.wake()
        return self.started

    def crash(self):
        self._remains += [self.process, self.program, self.started]
        self.process.kill()

    def power_off(self):
        self.machine.on = False
        self.crash()


class _ServerNode(Node):
    async def _start(self, network):
        self.fuse.fit(self.process)
        self.program = self._build(network)
        self.program.failed.addCallback(self._failed)
        try:
            await self.program.start()
        except Exception as error:
            self._failed(error)
            raise
        return self.program

    def _failed(self, error):
        _log.error("{name} gave up: {why}", name=self.name, why=error)
        self.crash()

    async def stop(self):
        await self.program.stop()
        self.crash()


class MetaServerNode(_ServerNode):
    def __init__(self, machine, network, settings, store):
        super().__init__(machine, network, settings)
        self.fuse = Fuse()
        self._store = store

    @property
    def serving(self):
        return self.alive and self.program.leader() is not None

    def _build(self, network):
        process = self.process
        self._store.cut_off.discard(self.name)
        return MetaNode(
            process, network, self.settings, lambda: self._store.open(process, self.fuse)
        )


class DataNode(_ServerNode):
    def __init__(self, machine, network, settings, random):
        super().__init__(machine, network, settings)
        self._random = random
        self.disk = SimDisk(f"/srv/{self.name}", random)

    @property
    def fuse(self):
        return self.disk.fuse

    @property
    def serving(self):
        return self.alive and self.program.serving

    def _build(self, network):
        self.process.on_death.append(self.disk.process_died)
        return DataServer(self.process, network, self.settings, self.disk)

    def power_off(self):
        super().power_off()
        self.disk.lose_power()

    def destroy(self):
        self.power_off()
        self.disk = SimDisk(self.disk.label, self._random)


class ClientNode(Node):
    volume = None

    async def _start(self, network):
        self.volume = await start_volume(self.process, network, self.settings)
        self.program = Client(self.volume)
        return self.program

    async def stop(self):
        await self.program.close()
        self.crash()
