"""Configuration files. `pfs.config.cluster` writes them, and is imported only by those who do."""

from pfs.config.load import (
    ClientConfig,
    DataConfig,
    MetaConfig,
    SyncConfig,
    default_cluster,
    load_client,
    load_data,
    load_meta,
    load_sync,
)
from pfs.config.text import decode_text

__all__ = [
    "ClientConfig",
    "DataConfig",
    "MetaConfig",
    "SyncConfig",
    "decode_text",
    "default_cluster",
    "load_client",
    "load_data",
    "load_meta",
    "load_sync",
]
