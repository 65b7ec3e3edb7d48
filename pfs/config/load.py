"""The keys of each role's file, and the rules between them. Defaults are in `core.settings`."""

import math
import os
import socket
from pathlib import Path
from typing import Any

from attrs import field, frozen

from pfs.config import values
from pfs.config.document import Document
from pfs.core import limits
from pfs.core.errors import NotFound
from pfs.core.limits import KIB, MIB
from pfs.core.names import PathLike, printable, to_bytes
from pfs.core.settings import ClientSettings, DataSettings, MetaSettings
from pfs.wire.address import is_wildcard, join_address, split_address
from pfs.wire.tls import Credentials

TLS_FOLDER = "tls"
CLUSTER_ID_FILE = "cluster-id"

# Keys that stand alone, and become the setting of the same name.
_META = {
    "block_size": values.size(512, MIB),
    "stripe_unit": values.size(512, 1 << 30),
    "stripe_width": values.count(1, limits.STRIPE_WIDTH),
    "copies": values.count(1, limits.COPIES),
    "lease": values.duration(0.1),
    "abandon_after": values.duration(0.1),
    "repair_after": values.duration(0),
    "repair_rate": values.size(KIB),
    "tombstone_lifetime": values.duration(0.1),
}
_DATA = {
    "advertise": values.address,
    "scrub_interval": values.duration(0.1),
    "scrub_rate": values.size(KIB),
}
_CLIENT = {
    "cache_size": values.size(512),
    "flush_interval": values.duration(0.001),
    "timeout": values.duration(0.001),
    "offline_size": values.size(KIB),
}

_ANY = ("tls", "ca", "certificate", "key", "cluster")
_SERVER = (*_ANY, "listen", "directory", "status_listen")
KEYS = {
    "meta": (*_SERVER, "store", *_META),
    "data": (*_SERVER, "meta", "name", *_DATA),
    "client": (*_ANY, "meta", "name", "harvest_low", "harvest_high", "offline_dir", *_CLIENT),
}
SYNC_KEYS = ("client", "local", "remote", "keep")


@frozen(kw_only=True)
class MetaConfig:
    path: Path
    settings: MetaSettings
    tls: Credentials | None
    directory: Path
    store: str | None = field(repr=False)
    """A PostgreSQL URL. None: SQLite in `directory`."""
    status_listen: str | None


@frozen(kw_only=True)
class DataConfig:
    path: Path
    settings: DataSettings
    tls: Credentials | None
    directory: Path
    status_listen: str | None


@frozen(kw_only=True)
class ClientConfig:
    path: Path
    settings: ClientSettings
    tls: Credentials | None


@frozen(kw_only=True)
class SyncConfig:
    client: ClientConfig
    local: bytes
    remote: bytes
    keep: float


def default_cluster() -> Path:
    """Where `pfs up` keeps its cluster if it is given no directory."""
    from platformdirs import user_data_path

    return user_data_path("pfs") / "cluster"


def default_client_file() -> Path:
    """The file of a client for which none is named. It may not exist."""
    return Path(os.environ.get("PFS_CONFIG") or default_cluster() / "client.toml")


def load_meta(path: PathLike) -> MetaConfig:
    document = _open(path, "meta")
    settings = MetaSettings(
        listen=document.require("listen", values.address, '"127.0.0.1:7400"'),
        cluster=_cluster(document),
        **_with_geometry(document, document.given(_META)),
    )
    return MetaConfig(
        path=document.path,
        settings=settings,
        tls=_credentials(document, document.path.stem, "meta"),
        directory=_directory(document),
        store=document.get("store", values.store),
        status_listen=document.get("status_listen", values.address),
    )


def load_data(path: PathLike) -> DataConfig:
    document = _open(path, "data")
    given = document.given(_DATA)
    listen = document.require("listen", values.address, '"127.0.0.1:7401"')
    host, port = split_address(listen)
    if is_wildcard(host) and "advertise" not in given:
        if not port:
            raise document.error("listen", "others cannot dial this; name a host or a port")
        given["advertise"] = join_address(socket.gethostname(), port)
    settings = DataSettings(
        listen=listen,
        meta=_meta(document),
        name=document.get("name", values.name, document.path.stem),
        cluster=_cluster(document),
        **given,
    )
    return DataConfig(
        path=document.path,
        settings=settings,
        tls=_credentials(document, settings.name, document.path.stem),
        directory=_directory(document),
        status_listen=document.get("status_listen", values.address),
    )


def load_client(path: PathLike | None = None) -> ClientConfig:
    document = _open(_find_client_file() if path is None else path, "client")
    given = document.given(_CLIENT)
    settings = ClientSettings(
        meta=_meta(document),
        name=document.get("name", values.name) or socket.gethostname(),
        cluster=_cluster(document),
        offline_dir=document.location("offline_dir"),
        **given,
        **_marks(document, given.get("cache_size", _default(ClientSettings, "cache_size"))),
    )
    named = [settings.name] if "name" in document else []
    tls = _credentials(document, *named, document.path.stem, "admin")
    return ClientConfig(path=document.path, settings=settings, tls=tls)


def load_sync(path: PathLike) -> SyncConfig:
    document = Document(path)
    document.check_keys("sync", {**KEYS, "sync": SYNC_KEYS})
    document.require("local", values.text, '"~/Documents"')
    return SyncConfig(
        local=os.fsencode(document.location("local") or ""),
        remote=to_bytes(document.require("remote", values.text, '"/documents"')),
        keep=document.get("keep", values.duration(0), 30 * 86400.0),
        client=load_client(document.location("client")),
    )


def _find_client_file() -> PathLike:
    default = default_client_file()
    if not os.environ.get("PFS_CONFIG") and not os.path.exists(default):
        raise NotFound(
            f"no cluster is configured ({printable(str(default))} is not there); "
            "start one with `pfs up`, or name a client's file with --config or $PFS_CONFIG"
        )
    return default


def _open(path: PathLike, role: str) -> Document:
    document = Document(path)
    document.check_keys(role, KEYS)
    return document


def _default(settings: Any, name: str) -> int:
    return int(getattr(settings.__attrs_attrs__, name).default)


def _meta(document: Document) -> Any:
    return document.require("meta", values.addresses, '["127.0.0.1:7400"]')


def _directory(document: Document) -> Path:
    return document.location("directory") or document.path.parent / document.path.stem


def _cluster(document: Document) -> str:
    if "cluster" in document:
        return str(document.get("cluster", values.name))
    try:
        return (document.path.parent / CLUSTER_ID_FILE).read_text("ascii").strip()
    except (OSError, ValueError):
        return ""


def _credentials(document: Document, *names: str) -> Credentials | None:
    """Without a `certificate` key: the first of `names` that has a key here, or the only one."""
    if not document.get("tls", values.switch, True):
        return None
    folder = document.path.parent / TLS_FOLDER
    certificate = document.location("certificate")
    if certificate is None:
        owners = [key.stem for key in folder.glob("*.key") if key.stem != "ca"]
        fallback = owners[0] if len(owners) == 1 else names[0]
        certificate = folder / f"{next((n for n in names if n in owners), fallback)}.crt"
    return Credentials(
        ca=document.location("ca") or certificate.parent / "ca.crt",
        certificate=certificate,
        key=document.location("key") or certificate.parent / f"{certificate.stem}.key",
    )


def _with_geometry(document: Document, given: dict[str, Any]) -> dict[str, Any]:
    """If only one of block size and stripe unit is given, the other is made to fit it."""
    block = given.get("block_size", _default(MetaSettings, "block_size"))
    unit = given.get("stripe_unit", _default(MetaSettings, "stripe_unit"))
    if "stripe_unit" not in given:
        unit -= unit % block
    elif "block_size" not in given:
        block = unit if unit < block else max(512, math.gcd(unit, block))
    if unit % block:
        size = values.exact_size
        cause = f"{size(unit)} is not a multiple of block_size, {size(block)}"
        raise document.error("stripe_unit", cause)
    return given | {"block_size": block, "stripe_unit": unit}


def _marks(document: Document, cache: int) -> dict[str, Any]:
    """If only one mark is given, the other keeps its default where that is on the right side."""
    low = document.get("harvest_low", values.share_of(cache))
    high = document.get("harvest_high", values.share_of(cache))
    if low is not None and high is not None and low > high:
        raise document.error("harvest_low", "it is above harvest_high; swap the two")
    if low is not None and high is None and low > cache // 20:
        high = min(2 * low, (low + cache) // 2)
    if high is not None and low is None and high < cache // 40:
        low = high // 2
    return {"harvest_low": low, "harvest_high": high}
