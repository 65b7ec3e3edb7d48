"""A mount from its start to its end."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from twisted.internet.defer import CancelledError, Deferred, ensureDeferred

from pfs.client.volume import Volume
from pfs.core.errors import Cancelled, Invalid
from pfs.mount.device import Device
from pfs.mount.filesystem import FileSystem
from pfs.mount.mountpoint import MountPoint
from pfs.runtime.waiting import Signal


async def serve(
    reactor: Any, volume: Volume, point: MountPoint, allow_other: bool, ready: Callable[[], None]
) -> None:
    """Until it is unmounted or cancelled, and has written back. Cancel twice to give up on that."""
    offline_dir = volume.settings.offline_dir
    if offline_dir is not None and Path(offline_dir).resolve().is_relative_to(point.path):
        raise Invalid("the mount would hide offline_dir; mount somewhere else", point.path)
    mount = _Mount(reactor, volume, point)
    outcomes: list[Any] = []
    finished = Signal()
    running = ensureDeferred(mount.run(allow_other, ready))
    running.addBoth(outcomes.append).addBoth(lambda _: finished.fire())
    try:
        await finished.until(lambda: outcomes)
    except CancelledError:
        mount.end()
        try:
            await finished.until(lambda: outcomes)
        except CancelledError:
            raise Cancelled("interrupted before everything was written back") from None
    if outcomes[0] is not None:
        outcomes[0].raiseException()


class _Mount:
    def __init__(self, reactor: Any, volume: Volume, point: MountPoint) -> None:
        self._reactor = reactor
        self._volume = volume
        self._point = point
        self._worker = volume.runtime.worker("mount")
        self._ended: Deferred[None] = Deferred()

    def end(self) -> None:
        if not self._ended.called:
            self._ended.callback(None)

    async def run(self, allow_other: bool, ready: Callable[[], None]) -> None:
        point, worker = self._point, self._worker
        try:
            descriptor = await worker.run(lambda: point.attach(allow_other))
            await self._serve(Device(self._reactor, descriptor, self.end), ready)
        finally:
            await worker.run(point.dismiss_guard)
            await worker.stop()

    async def _serve(self, device: Device, ready: Callable[[], None]) -> None:
        filesystem = FileSystem(self._volume, device)
        filesystem.start()
        try:
            await self._worker.run(self._point.widen_read_ahead)
            if filesystem.refusal is not None:
                raise filesystem.refusal
            ready()
            await self._ended
        finally:
            try:
                await self._worker.run(self._point.detach)
            finally:
                await filesystem.stop()
