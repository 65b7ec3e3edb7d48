"""What the steps work with, and whom they tell."""

from typing import Protocol

from attrs import define, field

from pfs.client.online import OnlineVolume
from pfs.sync.folder import Folder
from pfs.sync.remote import RemoteFolder
from pfs.sync.staging import Staging


@define
class Tally:
    changes: int = 0
    sent_bytes: int = 0
    received_bytes: int = 0


class Listener(Protocol):
    def changed(self, what: str, path: bytes) -> None:
        """`what` is such as "sent" or "deleted here"."""

    def failed(self, path: bytes, why: str) -> None:
        """Told once for as long as the reason stays the same."""

    def progressed(self, files_left: int, tally: Tally) -> None: ...

    def noted(self, message: str) -> None:
        """The state of the whole, such as "up to date"."""


@define
class Workplace:
    volume: OnlineVolume
    folder: Folder
    remote: RemoteFolder
    staging: Staging
    listener: Listener
    key: str
    """Tells this folder's conflict copies from those of others."""
    tally: Tally = field(factory=Tally)
    files_left: int = 0

    def changed(self, what: str, path: bytes) -> None:
        self.tally.changes += 1
        self.listener.changed(what, path)

    def moved_bytes(self, sent: int = 0, received: int = 0) -> None:
        self.tally.sent_bytes += sent
        self.tally.received_bytes += received
        self.listener.progressed(self.files_left, self.tally)
