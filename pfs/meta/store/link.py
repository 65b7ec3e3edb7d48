"""One connection to the store, with the thread that it lives on."""

from collections.abc import Callable
from typing import TypeVar

from twisted.internet.defer import Deferred

from pfs.meta.store.database import Database
from pfs.runtime.interface import Runtime

T = TypeVar("T")


class StoreLink:
    database: Database
    """Set once `open` has returned."""

    def __init__(self, runtime: Runtime, name: str) -> None:
        self.worker = runtime.worker(name)

    def open(self, open_database: Callable[[], Database]) -> Deferred[None]:
        def work() -> None:
            self.database = open_database()

        return self.worker.run(work)

    def run(self, work: Callable[[Database], T]) -> Deferred[T]:
        return self.worker.run(lambda: work(self.database))

    def close(self) -> Deferred[None]:
        """After whatever is queued, even an `open` that nobody waits for any more."""

        def work() -> None:
            if hasattr(self, "database"):
                self.database.close()

        self.worker.run(work)
        return self.worker.stop()
