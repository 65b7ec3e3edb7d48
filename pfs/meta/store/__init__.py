"""Where the metadata is kept."""

from pathlib import Path

from pfs.meta.store.database import Database
from pfs.meta.store.sqlite import SqliteDatabase


def open_database(directory: Path, url: str | None) -> Database:
    return SqliteDatabase.open(directory)
