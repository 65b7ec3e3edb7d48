"""Which disk this is, whose it is, and the little else that outlives the process.

The file holds the record twice. Both are overwritten in turn, so an update needs no free space,
and neither a torn write nor a flipped bit loses it.
"""

from contextlib import closing

from attrs import frozen

from pfs.core.errors import Damaged, Refused
from pfs.core.names import printable
from pfs.data.disk import Disk
from pfs.data.handles import Handle
from pfs.data.records import BUCKETS, FORMAT, SLOTS, bucket_path, seal, unseal

PATH = "identity"
_COPY_BYTES = 4096


@frozen
class _Versioned:
    format: int


@frozen
class DiskIdentity:
    disk: str
    cluster: str = ""
    epoch: int = 0
    """The highest that a metadata server has shown."""
    scrub_next: int = 0
    """The page of slots at which the scrub goes on."""
    scrub_rested_s: float = 0.0
    """Running time since the last scrub ended."""
    format: int = FORMAT
    origin: int = 0
    """That of the metadata which the slots belong to."""


def claim(disk: Disk, fresh: DiskIdentity) -> DiskIdentity:
    """Read the identity of a locked directory, which becomes `fresh` if it was never used."""
    names = disk.list_directory("")
    identity = _load(disk) if PATH in names else None
    if identity is None:
        if SLOTS in names:
            raise Damaged(
                f"{disk.label} holds slots, but its file {PATH!r} is missing or damaged; restore "
                "that file, or empty the directory to use it as a new disk"
            )
        identity = fresh
    if fresh.cluster and identity.cluster not in ("", fresh.cluster):
        raise Refused(
            f"{disk.label} belongs to cluster {printable(identity.cluster)}, not to "
            f"{printable(fresh.cluster)}; check the directory in the configuration"
        )
    save(disk, identity, create=True)
    disk.sync_directory("")
    disk.make_directory(SLOTS)
    present = set(disk.list_directory(SLOTS))
    for path in map(bucket_path, range(BUCKETS)):
        if path.rpartition("/")[2] not in present:
            disk.make_directory(path)
    disk.sync_directory(SLOTS)
    disk.sync_directory("")
    return identity


def save(disk: Disk, identity: DiskIdentity, create: bool = False) -> None:
    sealed = seal(identity, _COPY_BYTES)
    with closing(Handle(disk, PATH, create)) as file:
        # The copy that is written last must be whole, and durable, while the other is written.
        file.sync()
        second_is_whole = unseal(_Versioned, file.read(_COPY_BYTES, _COPY_BYTES)) is not None
        for offset in (0, _COPY_BYTES) if second_is_whole else (_COPY_BYTES, 0):
            file.write(offset, sealed)
            file.sync()


def _load(disk: Disk) -> DiskIdentity | None:
    with closing(Handle(disk, PATH)) as file:
        copies = [file.read(offset, _COPY_BYTES) for offset in (0, _COPY_BYTES)]
    for sealed in copies:
        version = unseal(_Versioned, sealed)
        if version is not None and version.format > FORMAT:
            raise Refused(
                f"{disk.label} has data format {version.format}, and this release of PFS reads "
                f"up to {FORMAT}; install a newer one"
            )
    whole = [identity for sealed in copies if (identity := unseal(DiskIdentity, sealed))]
    return max(whole, key=lambda identity: (identity.epoch, identity.cluster), default=None)
