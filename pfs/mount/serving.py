"""A mount from its start to its end."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from twisted.internet.defer import CancelledError, Deferred, ensureDeferred
from twisted.logger import Logger
from twisted.python.failure import Failure

from pfs.client.volume import Volume, timed
from pfs.core.errors import Cancelled, Invalid, PFSError
from pfs.core.names import printable
from pfs.mount.device import Device
from pfs.mount.filesystem import FileSystem
from pfs.mount.mountpoint import MountPoint
from pfs.runtime.waiting import Signal, cancel_timer

_PATIENT_SECONDS = 3.0
_LAST_CHANCE_SECONDS = 0.5
_log = Logger()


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
            outcomes.insert(
                0, Failure(Cancelled("interrupted; some changes were not written back"))
            )
    if outcomes[0] is not None:
        with suppress(PFSError):
            await timed(volume, volume.close(), _LAST_CHANCE_SECONDS)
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
                await self._stop(filesystem)

    async def _stop(self, filesystem: FileSystem) -> None:
        def explain() -> None:
            why = printable(self._volume.trouble())
            _log.warn("Still writing back (Ctrl-C gives up): {why}", why=why)

        timer = self._volume.runtime.call_later(_PATIENT_SECONDS, explain)
        try:
            await filesystem.stop()
        finally:
            cancel_timer(timer)
