"""A simulated client with an offline directory, which keeps what was committed when it dies."""

import sqlite3
from pathlib import Path

from pfs.client.api import Client
from pfs.client.offline.directory import prepare
from pfs.client.offline.volume import OfflineVolume
from pfs.core.settings import ClientSettings
from tests.simulation.nodes import ClientNode


class SimHome:
    def __init__(self):
        self.database = sqlite3.connect(":memory:", isolation_level=None)
        prepare(self.database, "in memory")

    def open(self):
        self.database.rollback()
        return self.database

    def close(self):
        self.database.rollback()


class OfflineNode(ClientNode):
    def __init__(self, machine, network, settings):
        super().__init__(machine, network, settings)
        self.home = SimHome()

    async def _start(self, network):
        self.volume = None
        self.volume = await OfflineVolume.start(self.process, network, self.settings, self.home)
        self.program = Client(self.volume)
        return self.program

    @property
    def online(self):
        return self.volume is not None and self.volume.presence.connected is not None

    def __del__(self):
        self.home.database.close()


def add_offline_client(cluster, name, **settings):
    """The node. `node.program` is its client."""
    addresses = tuple(meta.settings.listen for meta in cluster.metas)
    own = ClientSettings(meta=addresses, name=name, offline_dir=Path(name), **settings)
    node = cluster._add(OfflineNode, name, own)
    cluster.until(lambda: node.started.called)
    return node
