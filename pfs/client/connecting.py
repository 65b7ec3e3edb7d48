"""From a configuration to a volume that is ready for use."""

import os
from contextlib import suppress
from typing import Any, Literal

from twisted.internet.defer import Deferred, ensureDeferred

from pfs.client.api import Client
from pfs.client.calls import check_timeout
from pfs.client.online import OnlineVolume
from pfs.client.volume import Volume, timed
from pfs.config import load_client
from pfs.core.errors import Owned, TimedOut
from pfs.core.settings import ClientSettings
from pfs.runtime.interface import Runtime
from pfs.runtime.system import SystemRuntime
from pfs.wire.network import Network
from pfs.wire.tcp import TcpNetwork

ConfigPath = str | os.PathLike[str] | None
OfflineUse = Literal["own", "if free", "never"]
"""What to do about `offline_dir`. Beside its owner, "if free" works online only."""

_LOOK_SECONDS = 0.02


async def start_volume(
    runtime: Runtime,
    network: Network,
    settings: ClientSettings,
    timeout: float | None = None,
    offline: OfflineUse = "own",
) -> Volume:
    if settings.offline_dir is None or offline == "never":
        return await _start_online(runtime, network, settings, timeout)
    from pfs.client.offline.directory import Directory
    from pfs.client.offline.volume import OfflineVolume

    if offline == "if free":
        with suppress(Owned):
            home = Directory(settings.offline_dir, patient=False)
            return await OfflineVolume.start(runtime, network, settings, home, timeout)
        with suppress(TimedOut):
            return await _start_online(runtime, network, settings, timeout)
    try:
        home = Directory(settings.offline_dir)
        return await OfflineVolume.start(runtime, network, settings, home, timeout)
    except Owned as error:
        if offline == "own":
            raise
        raise Owned(f"the cluster is out of reach, and {error.message}") from None


async def _start_online(
    runtime: Runtime, network: Network, settings: ClientSettings, timeout: float | None
) -> Volume:
    volume = OnlineVolume(runtime, network, settings)
    volume.start()
    try:
        if settings.offline_dir is not None:
            await timed(volume, _unless_out_of_reach(volume), timeout)
        await timed(volume, volume.meta.until_trusted(), timeout)
    except Exception:
        await volume.abandon()
        raise
    return volume


async def _unless_out_of_reach(volume: OnlineVolume) -> None:
    """On a machine that expects to be offline at times, no one waits for the cluster."""
    link = volume.meta
    while not link.trusted():
        link.check()
        if link.is_out_of_reach():
            raise TimedOut(volume.trouble())
        await link.changed.wait_at_most(volume.runtime, _LOOK_SECONDS)


async def open_volume(
    reactor: Any, config: ConfigPath, timeout: float | None = None, offline: OfflineUse = "own"
) -> Volume:
    check_timeout(timeout)
    loaded = load_client(config)
    network = TcpNetwork(reactor, loaded.tls)
    return await start_volume(SystemRuntime(reactor), network, loaded.settings, timeout, offline)


def connect(
    config: ConfigPath = None, *, timeout: float | None = None, reactor: Any = None
) -> Deferred[Client]:
    """Start a session. With no `config`: `$PFS_CONFIG`, then the default local cluster."""
    if reactor is None:
        from twisted.internet import reactor as global_reactor

        reactor = global_reactor
    return ensureDeferred(open_volume(reactor, config, timeout)).addCallback(Client)
