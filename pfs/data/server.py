"""A data server: its parts, and the order in which they start and stop."""

from attrs import frozen
from twisted.internet.defer import Deferred
from twisted.logger import Logger

from pfs.core.errors import PFSError
from pfs.core.settings import DataSettings
from pfs.data.access import Access
from pfs.data.disk import Disk
from pfs.data.keeper import Keeper
from pfs.data.link import Link
from pfs.data.records import SlotKey
from pfs.data.scrub import Scrub
from pfs.data.service import Service
from pfs.data.storage import Storage
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Tasks
from pfs.wire.network import Listener, Network

_COUNTERS = (
    *("reads", "read_bytes", "writes", "written_bytes", "syncs", "pulled_bytes"),
    *("scrubs", "scrubbed_bytes", "damage_found", "failed_slots"),
)
_log = Logger()


@frozen
class _Running:
    keeper: Keeper
    service: Service
    listener: Listener
    link: Link
    scrub: Scrub


class DataServer:
    def __init__(
        self, runtime: Runtime, network: Network, settings: DataSettings, disk: Disk
    ) -> None:
        self._runtime = runtime
        self._network = network
        self._settings = settings
        self._disk = disk
        self._access = Access(runtime.now)
        self._tasks = Tasks()
        self._running: _Running | None = None
        self.address = settings.listen
        """With the port that was really bound, once the server has started."""
        self.counters = dict.fromkeys(_COUNTERS, 0)
        self.failed: Deferred[PFSError] = Deferred()
        """Its callback gets the reason, if the cluster refuses this server for good."""

    @property
    def serving(self) -> bool:
        return self._access.leased

    async def start(self) -> None:
        runtime, settings = self._runtime, self._settings
        keeper = Keeper(runtime, self._disk, settings.cluster)
        storage = Storage(
            runtime, settings.name, self._disk, await keeper.open(), self._slot_failed
        )
        service = Service(runtime, settings.name, self._access, storage, self.counters)
        try:
            listener = self._network.listen(settings.listen, service.factory)
        except Exception:
            await storage.stop()
            await keeper.close()
            raise
        self.address = listener.address
        link = Link(runtime, self._network, settings, keeper, service)
        scrub = Scrub(runtime, settings, keeper, storage, link, self.counters)
        self._running = _Running(keeper, service, listener, link, scrub)
        self._tasks.spawn(storage.count_used())
        self._tasks.spawn(link.run(settings.advertise or self.address, self._refused))
        if settings.scrub_interval > 0 and settings.scrub_rate > 0:
            self._tasks.spawn(scrub.run())

    async def stop(self) -> None:
        """Sync everything, so that not even a reboot will look like a loss."""
        running, self._running = self._running, None
        if running is None:
            return
        self._access.end_lease()
        self._tasks.stop()
        deaf = running.listener.stop()
        running.service.factory.close_all()
        await deaf
        await running.scrub.save()
        try:
            await running.service.storage.stop()
        except PFSError as error:
            _log.error("Not everything was synced: {why}", why=error.message)
        finally:
            await running.keeper.close()

    def _refused(self, error: PFSError) -> None:
        self._access.end_lease()
        self.failed.callback(error)

    def _slot_failed(self, key: SlotKey, error: OSError) -> None:
        self.counters["failed_slots"] += 1
        _log.error("Could not write {slot}: {why}", slot=str(key), why=error.strerror)
        if self._running is not None:
            self._tasks.spawn(self._running.link.report_damage(key, 0, 0))
