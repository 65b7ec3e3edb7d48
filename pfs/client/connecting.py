"""From a configuration to a volume that is ready for use."""

import os
from typing import Any

from twisted.internet.defer import Deferred, ensureDeferred

from pfs.client.api import Client
from pfs.client.online import OnlineVolume
from pfs.client.volume import Volume, timed
from pfs.config import load_client
from pfs.core.settings import ClientSettings
from pfs.runtime.interface import Runtime
from pfs.runtime.system import SystemRuntime
from pfs.wire.network import Network
from pfs.wire.tcp import TcpNetwork

ConfigPath = str | os.PathLike[str] | None


async def start_volume(
    runtime: Runtime, network: Network, settings: ClientSettings, timeout: float | None = None
) -> Volume:
    volume = OnlineVolume(runtime, network, settings)
    volume.start()
    try:
        await timed(volume, volume.meta.until_trusted(), timeout)
    except Exception:
        await volume.abandon()
        raise
    return volume


async def open_volume(reactor: Any, config: ConfigPath, timeout: float | None = None) -> Volume:
    loaded = load_client(config)
    network = TcpNetwork(reactor, loaded.tls)
    return await start_volume(SystemRuntime(reactor), network, loaded.settings, timeout)


def connect(
    config: ConfigPath = None, *, timeout: float | None = None, reactor: Any = None
) -> Deferred[Client]:
    """Start a session. With no `config`: `$PFS_CONFIG`, then the default local cluster."""
    if reactor is None:
        from twisted.internet import reactor as global_reactor

        reactor = global_reactor
    return ensureDeferred(open_volume(reactor, config, timeout)).addCallback(Client)
