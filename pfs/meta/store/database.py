"""The little that the metadata needs of a database. Every call blocks."""

from collections.abc import Sequence
from typing import Any, Protocol

Row = Any
"""A tuple of columns."""


class StoreFailed(Exception):
    """The database is lost to this server, and the last commit may or may not have happened."""


class Database(Protocol):
    """Statements mark their parameters with `?`. Errors are `NoSpace` or `StoreFailed`."""

    column_types: dict[str, str]
    """How this database spells `key` (an integer primary key), `bytes` and `clustered`."""

    def query(self, statement: str, parameters: Sequence[object] = ()) -> list[Row]: ...

    def execute(self, statement: str, parameters: Sequence[object] = ()) -> None: ...

    def begin(self) -> None: ...

    def commit(self) -> None:
        """Returns once the transaction would survive a power loss."""

    def rollback(self) -> None: ...

    def has_room(self) -> bool:
        """False while the last of the disk is kept for reading and deleting."""

    def close(self) -> None: ...
