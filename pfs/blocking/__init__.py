"""The client and its files without Deferreds. doc/api.md describes them."""

from pfs.blocking._client import Client, Watch, connect
from pfs.blocking._file import File

__all__ = ["Client", "File", "Watch", "connect"]
