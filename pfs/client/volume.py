"""The file system by file id: what the path API, the mount and sync are built on.

Calls wait for as long as it takes, through outages too. Callers bound them with `timed`, and may
cancel any of them. A change whose caller stopped waiting may still take effect.
"""

from typing import NamedTuple, Protocol, TypeVar

from attrs import field, frozen
from twisted.internet.defer import Deferred

from pfs.client.counters import Counters
from pfs.core.errors import TimedOut
from pfs.core.inode import Condition, Entry, Inode
from pfs.core.locks import Lock
from pfs.core.settings import ClientSettings
from pfs.runtime.interface import Runtime
from pfs.runtime.task import Work
from pfs.runtime.waiting import within
from pfs.wire.messages import Request
from pfs.wire.metadata.feed import Events
from pfs.wire.metadata.names import Attributes, ConflictNote, Layout, Ownership

T = TypeVar("T")
Bytes = bytes | memoryview


class ReadResult(NamedTuple):
    data: bytes
    cache_hit: bool


class WriteResult(NamedTuple):
    count: int  # type: ignore[assignment]
    cache_hit: bool


@frozen
class Reconciliation:
    """What coming back online did."""

    applied: int = 0
    """Changes made offline that the cluster now has."""
    refreshed: int = 0
    """Local copies that others' changes made obsolete."""
    conflicts: tuple[str, ...] = ()
    """The paths of the conflict copies that were made."""
    bytes_sent: int = 0


@frozen
class NewFile:
    """How to make a file, directory, link or special file."""

    mode: int
    owner: Ownership
    layout: Layout = field(factory=Layout)
    device: int = 0
    target: bytes = b""


@frozen
class StoreOptions:
    owner: Ownership
    mode: int | None = None
    """None keeps that of the file that is replaced."""
    layout: Layout = field(factory=Layout)
    wait: bool = True
    base: Inode | None = None
    """Start as a copy of this version, made on the data servers. Else `VersionChanged`."""


class Observer(Protocol):
    """Keeps a cache of its own, such as the kernel's. It is told before anyone is answered."""

    def attributes_changed(self, file: int) -> None:
        """What `stat` gave for the file is no longer covered."""

    def data_changed(self, file: int, start: int, end: int) -> None:
        """Bytes that were read from or written to this range are no longer covered."""

    def coverage_lost(self) -> None:
        """Nothing that `stat` gave is covered any more. Bytes are, until `data_changed`."""


class Handle(Protocol):
    """An open file."""

    file: int
    writable: bool

    def read_cached(self, offset: int, length: int) -> bytes | None:
        """The quick way. None means that `read` must be called."""

    async def read(self, offset: int, length: int) -> ReadResult: ...

    def write_cached(self, offset: int, data: Bytes) -> bool:
        """The quick way. False means that nothing was written, and `write` must be called."""

    async def write(self, offset: int, data: Bytes) -> WriteResult: ...

    async def append(self, data: Bytes) -> int:
        """Returns the offset at which the bytes went."""

    async def flush(self) -> None:
        """Send what was written to the data servers, and raise any error in doing so."""

    async def fsync(self) -> None: ...

    async def set_lock(self, lock: Lock, wait: bool) -> None:
        """If this is cancelled too late, it returns normally and the lock is held."""

    async def find_lock(self, lock: Lock) -> Lock | None: ...

    async def close(self) -> None:
        """Flushes first. The handle is closed even if that fails."""


class Snapshot(Protocol):
    """One version of a file, held still. Writers wait, so keep reading and close it soon."""

    inode: Inode

    async def read(self, offset: int, length: int) -> bytes: ...

    async def close(self, checksum: int | None = None) -> None:
        """A checksum of all the bytes is kept with the version."""


class Draft(Protocol):
    """A hidden file that takes its name in one step. Always end it with `finish` or `abort`."""

    async def write(self, offset: int, data: Bytes) -> None: ...

    async def truncate(self, size: int) -> None: ...

    async def finish(
        self,
        condition: Condition | None = None,
        checksum: int | None = None,
        modified_ns: int | None = None,
        conflict: ConflictNote | None = None,
    ) -> Inode:
        """Sync it and swap it in. After `VersionChanged` it may be finished in another way."""

    def abort(self) -> None:
        """Does nothing once it is finished."""


class Volume(Protocol):
    runtime: Runtime
    settings: ClientSettings
    counters: Counters
    observers: list[Observer]

    async def lookup(self, directory: int, name: bytes) -> Entry | None: ...

    async def stat(self, file: int) -> Inode: ...

    async def describe(self, file: int) -> Inode:
        """Like `stat`, but size, times and version may be old. It asks no other client."""

    def covered(self, file: int) -> tuple[Inode, float] | None:
        """The file's `stat`, if a token covers it, and for how many seconds more at the most."""

    async def entries(self, directory: int, describe: bool = False) -> list[Entry]:
        """Sorted by name. `describe` also caches their attributes."""

    async def xattrs(self, file: int) -> dict[bytes, bytes]: ...

    async def make(self, directory: int, name: bytes, new: NewFile) -> int: ...

    async def create(self, directory: int, name: bytes, new: NewFile, path: bytes = b"") -> Handle:
        """Make a regular file and open it for writing."""

    async def open(self, file: int, write: bool, path: bytes = b"") -> Handle:
        """`path` says where a conflict copy goes if the file has no name by then."""

    async def snapshot(self, file: int) -> Snapshot: ...

    async def begin_store(self, directory: int, name: bytes, options: StoreOptions) -> Draft: ...

    async def link(self, file: int, directory: int, name: bytes) -> None: ...

    async def remove(
        self,
        directory: int,
        name: bytes,
        is_directory: bool,
        condition: Condition | None = None,
        wait: bool = True,
    ) -> None: ...

    async def rename(
        self,
        directory: int,
        name: bytes,
        new_directory: int,
        new_name: bytes,
        *,
        replace: bool = True,
        exchange: bool = False,
        source: int = 0,
        condition: Condition | None = None,
    ) -> None: ...

    async def set_attributes(
        self, file: int, attributes: Attributes, condition: Condition | None = None
    ) -> None: ...

    async def set_xattr(
        self, file: int, name: bytes, value: bytes | None, exists: bool | None = None
    ) -> None: ...

    async def events(self, cursor: int | None, under: bytes, wait: bool) -> Events:
        """A page of the change feed. With `wait`, not before the cursor has moved."""

    async def ask(self, request: Request[T]) -> T:
        """Send the metadata server a request that touches no cache and may be repeated."""

    async def server_names(self, servers: set[int]) -> dict[int, str]: ...

    async def pin(self, path: bytes) -> None:
        """Returns once the file or tree is whole in the offline directory."""

    async def unpin(self, path: bytes) -> None: ...

    async def disconnect(self) -> None: ...

    async def reconnect(self) -> Reconciliation:
        """Like `pin`, it bounds each of its steps by the configured timeout."""

    def trouble(self) -> str:
        """What calls are waiting for, in words."""

    async def close(self) -> None:
        """Write back what can be within the configured timeout, and end the session."""


def timed(volume: Volume, work: Work[T], seconds: float | None = None) -> Deferred[T]:
    """Bound `work` by `seconds` or the configured timeout. The error names what it waited for."""
    limit = volume.settings.timeout if seconds is None else seconds
    return within(volume.runtime, limit, work, lambda: timed_out(volume, limit))


def timed_out(volume: Volume, seconds: float) -> TimedOut:
    return TimedOut(f"gave up after {seconds:g} s: {volume.trouble()}")
