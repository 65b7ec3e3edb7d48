"""Where the metadata is kept."""

from importlib import import_module
from pathlib import Path

from pfs.core.errors import Refused
from pfs.meta.store.database import Database
from pfs.meta.store.sqlite import SqliteDatabase


def open_database(directory: Path, url: str | None, lease: float) -> Database:
    if url is None:
        return SqliteDatabase.open(directory)
    try:
        import_module("psycopg")
    except ImportError:
        raise Refused(
            "`store` names PostgreSQL, which needs psycopg; run: pip install 'psycopg[binary]'"
        ) from None
    from pfs.meta.store.postgres import PostgresDatabase

    return PostgresDatabase(url, lease)
