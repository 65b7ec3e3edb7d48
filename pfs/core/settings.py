"""What each role is told at its start. `pfs.config` reads these from TOML files."""

from pathlib import Path

from attrs import frozen

from pfs.core.limits import KIB, MIB


@frozen(kw_only=True)
class MetaSettings:
    listen: str
    cluster: str
    block_size: int = 64 * KIB
    stripe_unit: int = MIB
    stripe_width: int | None = None
    """None: all data servers, up to 8."""
    copies: int = 1
    lease: float = 10.0
    abandon_after: float = 3600.0
    """A session that has been silent this long is evicted, though nobody needs its tokens."""
    repair_after: float = 300.0
    repair_rate: int = 100 * MIB
    """Bytes a second."""
    tombstone_lifetime: float = 30 * 86400.0


@frozen(kw_only=True)
class DataSettings:
    listen: str
    meta: tuple[str, ...]
    name: str
    cluster: str = ""
    advertise: str | None = None
    """The address that others dial, if it is not `listen`."""
    scrub_interval: float = 7 * 86400.0
    scrub_rate: int = 20 * MIB
    """Bytes a second."""


@frozen(kw_only=True)
class ClientSettings:
    meta: tuple[str, ...]
    name: str
    cluster: str = ""
    cache_size: int = 256 * MIB
    harvest_low: int | None = None
    """Bytes. None: 2.5% of the cache."""
    harvest_high: int | None = None
    """Bytes. None: 5% of the cache."""
    flush_interval: float = 30.0
    timeout: float = 60.0
    offline_dir: Path | None = None
    offline_size: int = 10 << 30
