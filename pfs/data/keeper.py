"""The data directory as a whole: its lock, its identity and its free space."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from attrs import evolve

from pfs.core.errors import Busy, NoSpace, PFSError
from pfs.data import identity
from pfs.data.disk import Disk, Space
from pfs.data.identity import DiskIdentity
from pfs.data.shard import explain
from pfs.data.storage import open_stores
from pfs.data.store import Store
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Signal

T = TypeVar("T")


class Keeper:
    def __init__(self, runtime: Runtime, disk: Disk, cluster: str) -> None:
        self._runtime = runtime
        self._disk = disk
        self._worker = runtime.worker("pfs-directory")
        self._measuring = False
        self._measured = Signal()
        self.identity = DiskIdentity(f"{runtime.random.getrandbits(128):032x}", cluster)
        self._saved = self.identity
        self.space = Space(0, 0, "")

    async def open(self) -> list[Store]:
        def work() -> tuple[DiskIdentity, Space, list[Store]]:
            try:
                self._disk.lock()
            except BlockingIOError:
                raise Busy(
                    f"another data server is running on {self._disk.label}; stop it first"
                ) from None
            try:
                claimed = identity.claim(self._disk, self.identity)
                return claimed, self._disk.space(), open_stores(self._disk)
            except OSError:
                self._disk.unlock()
                raise

        try:
            self.identity, self.space, stores = await self._run(work)
        except PFSError:
            await self._worker.stop()
            raise
        self._saved = self.identity
        return stores

    async def close(self) -> None:
        await self._worker.run(self._disk.unlock)
        await self._worker.stop()

    async def update(self, **changes: Any) -> None:
        """The changes count at once, and are durable when this returns."""
        self.identity = wanted = evolve(self.identity, **changes)
        if wanted != self._saved:
            await self._run(partial(identity.save, self._disk, wanted))
            self._saved = wanted

    async def measure(self, seconds: float) -> Space:
        """A slow disk gets its last figures again, so that it does not cost the lease."""

        def work() -> Space:
            with suppress(OSError):
                return self._disk.space()
            return self.space._replace(free_bytes=0)

        def measured(space: Space) -> None:
            self.space, self._measuring = space, False
            self._measured.fire()

        if not self._measuring:
            self._measuring = True
            self._worker.run(work).addCallback(measured)
        await self._measured.wait_at_most(self._runtime, seconds)
        return self.space

    async def _run(self, work: Callable[[], T]) -> T:
        try:
            return await self._worker.run(work)
        except PFSError:
            raise
        except OSError as error:
            kind = NoSpace if isinstance(explain("", error), NoSpace) else PFSError
            raise kind(f"cannot use {self._disk.label}: {error.strerror}") from None
