"""PFS, a coherent parallel file system. doc/api.md describes the names offered here.

They are imported on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pfs.core.errors import CursorExpired, PFSError, VersionChanged

if TYPE_CHECKING:
    from pfs.client.api import Client
    from pfs.client.connecting import connect
    from pfs.client.counters import Counters
    from pfs.client.file import File
    from pfs.client.results import Change, Conflict, RecipeInfo, Stat
    from pfs.client.volume import ReadResult, Reconciliation, WriteResult
    from pfs.client.watch import Watch

__all__ = [
    "Change",
    "Client",
    "Conflict",
    "Counters",
    "CursorExpired",
    "File",
    "PFSError",
    "ReadResult",
    "RecipeInfo",
    "Reconciliation",
    "Stat",
    "VersionChanged",
    "Watch",
    "WriteResult",
    "connect",
]

_HOMES = ("results", "volume", "counters", "file", "watch", "api", "connecting")


def __getattr__(name: str) -> object:
    if name in ("blocking", "classic"):
        return import_module(f"pfs.{name}")
    if name in __all__:
        for home in _HOMES:
            found = getattr(import_module(f"pfs.client.{home}"), name, None)
            if found is not None:
                globals()[name] = found
                return found
    raise AttributeError(f"module 'pfs' has no attribute {name!r}")
