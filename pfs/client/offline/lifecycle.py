"""Starting, disconnecting, reconnecting and closing: the waits that callers see."""

from contextlib import suppress

from pfs.client.offline.connection import WentOffline
from pfs.client.offline.presence import Presence
from pfs.client.volume import Reconciliation, Volume, timed
from pfs.core.errors import Refused, TimedOut

_CATCH_UP_SECONDS = 2.0
_LOOK_SECONDS = 0.02


class Lifecycle:
    def __init__(self, volume: Volume, presence: Presence) -> None:
        self._volume = volume
        self._runtime = volume.runtime
        self._presence = presence
        self._disk = presence.disk
        self._refreshed = 0

    async def start(self, timeout: float | None) -> None:
        """Wait until connected, or until it is plain that the store must do for now."""
        presence, seconds = self._presence, timeout or self._volume.settings.timeout
        deadline = self._runtime.now() + seconds / 2
        presence.start()
        while presence.connected is None:
            if isinstance(presence.failure, Refused):
                raise presence.failure
            connection = presence.connection
            absent = connection is not None and connection.online.meta.is_out_of_reach()
            if absent or presence.failure or self._runtime.now() > deadline:
                presence.report_problem()
                return
            await presence.changed.wait_at_most(self._runtime, _LOOK_SECONDS)

    async def _catch_up_briefly(self) -> None:
        recorder, keeper = self._presence.connected, self._presence.keeper
        if recorder is not None and keeper is not None and recorder.online.meta.trusted():
            with suppress(WentOffline, TimedOut):
                work = recorder.connection.run(keeper.catch_up())
                await timed(self._volume, work, _CATCH_UP_SECONDS)

    async def disconnect(self) -> None:
        losses = self._disk.store.losses
        await self._catch_up_briefly()
        if self._presence.connected is not None:
            self._take_report()
        await self._presence.park()
        await self._disk.commit(losses)

    async def reconnect(self) -> Reconciliation:
        presence = self._presence
        failures = presence.failures
        presence.unpark()
        while True:
            await timed(
                self._volume,
                presence.changed.until(
                    lambda: presence.sending or presence.connected or presence.failures > failures
                ),
            )
            await presence.changed.until(lambda: not presence.sending)
            if presence.failures > failures and presence.failure is not None:
                raise presence.failure.about(None)
            if presence.connected is not None and presence.keeper is not None:
                with suppress(WentOffline):
                    await presence.connected.connection.run(presence.keeper.catch_up())
                    await self._disk.commit(self._disk.store.losses)
                    return self._take_report()

    def _take_report(self) -> Reconciliation:
        tally, refreshed = self._presence.tally, self._disk.mirror.refreshed
        report = Reconciliation(
            tally.applied, refreshed - self._refreshed, tuple(tally.conflicts), tally.bytes_sent
        )
        tally.applied, tally.conflicts, tally.bytes_sent = 0, [], 0
        self._refreshed = refreshed
        return report

    async def close(self) -> None:
        """What cannot be written back in time stays in the journal, which is no failure."""
        presence, disk = self._presence, self._disk
        try:
            if (recorder := presence.connected) is not None:
                with suppress(WentOffline, TimedOut):
                    connection = recorder.connection
                    await connection.run(recorder.write_back())
                    await self._catch_up_briefly()
        finally:
            try:
                await presence.stop()
            finally:
                await disk.close()
        if presence.unclaimed_error is not None:
            raise presence.unclaimed_error
