"""The little that the metadata needs of a database. Every call blocks."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from pfs.core.errors import PFSError

Row = Any
"""A tuple of columns."""

DISK_FULL = "the metadata server's disk is full"


class StoreFailed(Exception):
    """The database is lost to this server, and the last commit may or may not have happened."""


class StoreAway(StoreFailed):
    """No connection could be made, for a reason that may pass by itself."""


class Undone(Exception):
    """The whole transaction is void, whichever statement was at fault. The database is well."""

    def __init__(self, error: PFSError, try_again: bool = False) -> None:
        super().__init__(error.message)
        self.error = error
        self.try_again = try_again


class Snapshot(Protocol):
    """The tables as they were at one instant. It holds up no writer."""

    def rows(self, table: str) -> Iterator[Row]: ...

    def close(self) -> None: ...


class Database(Protocol):
    """Statements mark their parameters with `?`. Errors are `Undone` or `StoreFailed`."""

    column_types: dict[str, str]
    """How this database spells `key` (an integer primary key), `bytes` and `clustered`."""
    label: str
    """Names it in messages, without any secret."""
    shared: bool
    """Whether other servers can have it open too."""
    patience: float
    """For how many seconds to wait for a database on another machine."""

    def query(self, statement: str, parameters: Sequence[object] = ()) -> list[Row]: ...

    def execute(self, statement: str, parameters: Sequence[object] = ()) -> None:
        """Within a transaction. Its error may come from any later call up to the commit."""

    def begin(self, alone: bool = False) -> None:
        """Transactions that are begun `alone` wait for each other."""

    def commit(self) -> None:
        """Returns once the transaction would survive a power loss."""

    def rollback(self) -> None: ...

    def table_names(self) -> list[str]: ...

    def end_rivals(self) -> None:
        """Abort what other servers have left uncommitted, so that their locks go."""

    def snapshot(self) -> Snapshot: ...

    def has_room(self) -> bool:
        """False while the last of the disk is kept for reading and deleting."""

    def close(self) -> None: ...
