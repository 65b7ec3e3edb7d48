"""A sync from start to end: its folder, threads, connection and watcher."""

import os
import sqlite3
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from attrs import field, frozen
from platformdirs import user_state_path

from pfs.client.online import OnlineVolume
from pfs.client.volume import timed
from pfs.core.errors import Exists, NotADirectory, PFSError, TimedOut
from pfs.core.names import is_within, printable
from pfs.core.settings import ClientSettings
from pfs.core.wording import count_text
from pfs.runtime.interface import Runtime
from pfs.sync import opening
from pfs.sync.desk import Desk
from pfs.sync.engine import RESTORED, Engine
from pfs.sync.folder import Folder
from pfs.sync.jobs import LARGE_AT_ONCE
from pfs.sync.kept import Kept
from pfs.sync.model import Halt
from pfs.sync.mounts import path_in_cluster
from pfs.sync.remote import RemoteFolder
from pfs.sync.staging import Staging
from pfs.sync.workplace import Listener, Workplace
from pfs.wire.network import Network

FromThread = Callable[[Callable[[], object]], object]

_PATIENT_SECONDS = 2.0


@frozen
class Pairing:
    local: bytes
    remote: bytes
    keep_seconds: float
    memory: Path = field(factory=lambda: user_state_path("pfs") / "synced")
    """Where it is noted which folders have been synced."""


@frozen
class Session:
    runtime: Runtime
    network: Network
    settings: ClientSettings
    pairing: Pairing
    listener: Listener
    from_thread: FromThread | None = None
    """Runs a call on the reactor. With it, sync goes on until it is cancelled."""
    opened: Callable[[], object] = lambda: None
    """Called once the local folder is found fit, before the cluster is needed."""

    async def run(self) -> dict[bytes, str]:
        """The paths that could not be synced, and why."""
        try:
            async with AsyncExitStack() as stack:
                return await self._run(stack)
        except Halt as halt:
            raise PFSError(str(halt)) from None
        except sqlite3.Error as error:
            state = f"{printable(self.pairing.local)}/.pfs/state.db"
            remedy = "make room" if "full" in str(error) else "delete it to merge both sides afresh"
            raise PFSError(f"cannot use {state}: {error}; {remedy}") from None

    async def _run(self, stack: AsyncExitStack) -> dict[bytes, str]:
        runtime, pairing, settings = self.runtime, self.pairing, self.settings
        keeper = runtime.worker("sync")
        stack.push_async_callback(keeper.stop)
        marker = opening.marker_for(pairing.memory, pairing.local, settings.cluster, pairing.remote)
        folder = await keeper.run(
            lambda: opening.open_folder(os.path.realpath(pairing.local), marker)
        )
        stack.push_async_callback(keeper.run, folder.close)
        kept = Kept(folder, runtime, pairing.keep_seconds)
        staging = await keeper.run(partial(Staging, folder, kept, runtime, settings.name))
        stack.callback(staging.close)
        desks = [Desk(runtime, "sync", folder.state.commit) for _ in range(2 + LARGE_AT_ONCE)]
        for each in desks:
            stack.push_async_callback(each.stop)
        stack.callback(setattr, folder, "stopping", True)
        desk = desks[0]
        if unknown := await desk.run(staging.recover):
            self.listener.noted(
                f"an interrupted sync left {count_text(unknown, 'file')} that may be yours; "
                f"look in {printable(folder.path)}/.pfs/kept/*/recovered"
            )
        if doubted := await desk.run(partial(opening.distrust_copy, folder)):
            self.listener.noted(
                f"{printable(folder.path)} is a copy of a synced folder, with "
                f"{count_text(doubted, 'path')} missing or shorter; the cluster's versions stand"
            )
        self.opened()

        # Sync has a base of its own, so it never works through `offline_dir`.
        volume = OnlineVolume(runtime, self.network, settings)
        volume.start()
        stack.push_async_callback(volume.abandon)
        remote = await self._find_remote(volume, folder, desk)
        await desk.run(partial(opening.leave_marker, marker, folder.path))
        key = await desk.run(partial(folder.state.fact, "key"))
        place = Workplace(volume, folder, remote, staging, self.listener, key)
        engine = Engine(place, kept, desks, live=self.from_thread is not None)
        if self.from_thread is not None:
            from pfs.sync.watcher import Watcher

            deliver = partial(self.from_thread, lambda: engine.notice(watcher.take()))
            watcher: Watcher = Watcher(folder.path, deliver)
            stack.push_async_callback(keeper.run, watcher.stop)
            await keeper.run(watcher.start)
        return await engine.run()

    async def _find_remote(self, volume: OnlineVolume, folder: Folder, desk: Desk) -> RemoteFolder:
        asked = self.pairing.remote
        is_new = await desk.run(partial(folder.state.fact, "folder")) is None
        try:
            await timed(
                volume, volume.meta.until_trusted(), min(_PATIENT_SECONDS, self.settings.timeout)
            )
        except TimedOut:
            self.listener.noted(f"waiting for the cluster: {volume.trouble()}")
        while True:
            try:
                remote = await RemoteFolder.find(volume, asked, create=is_new)
                if remote is not None:
                    await _refuse_overlap(volume, folder, remote, desk)
            except (Exists, NotADirectory):
                remote = None
            except TimedOut:
                if self.from_thread is None:
                    raise
                continue
            if await desk.run(partial(opening.bind, folder, remote, asked, volume.meta.cluster)):
                self.listener.noted(RESTORED)
            assert remote is not None
            return remote


async def _refuse_overlap(
    volume: OnlineVolume, folder: Folder, remote: RemoteFolder, desk: Desk
) -> None:
    own = await path_in_cluster(volume, desk.run, folder.path)
    if own is not None and (is_within(own, remote.path) or is_within(remote.path, own)):
        raise Halt(
            f"{printable(folder.path)} is {printable(own)} in a mount of this cluster, and would "
            "be synced into itself; choose a folder outside the mount"
        )
