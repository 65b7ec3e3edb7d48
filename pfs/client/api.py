"""The client of the Deferred API. doc/api.md describes every call."""

from __future__ import annotations

import stat as modes
from collections.abc import Awaitable, Callable, Coroutine
from io import RawIOBase
from typing import Any, BinaryIO, Self, TypeVar, overload

from attrs import evolve
from msgspec.structs import replace
from twisted.internet.defer import Deferred

from pfs.client import by_path, transfer
from pfs.client.calls import Buffer, call, layout, stable_bytes, whole_number
from pfs.client.counters import Counters
from pfs.client.file import File
from pfs.client.paths import Place, locate, own_identity
from pfs.client.results import Conflict, Stat, conflict_of, stat_of
from pfs.client.volume import NewFile, Reconciliation, Snapshot, StoreOptions, Volume, timed
from pfs.client.watch import Watch
from pfs.core.errors import IsADirectory, WouldBlock
from pfs.core.inode import Condition
from pfs.core.names import PathLike, to_bytes, to_text
from pfs.core.ranges import INFINITY
from pfs.runtime.interface import Worker
from pfs.wire.metadata.feed import GetConflicts
from pfs.wire.metadata.names import Attributes

T = TypeVar("T")


def _condition(if_version: int | None) -> Condition | None:
    if if_version is None:
        return None
    return Condition(whole_number(if_version, "if_version", 0, INFINITY))


def _permissions(mode: int) -> int:
    return whole_number(mode, "mode", 0, 0o7777)


def _time(nanoseconds: int | None) -> int | None:
    return None if nanoseconds is None else whole_number(nanoseconds, "a time", -INFINITY, INFINITY)


class Client:
    """Made by `pfs.connect`."""

    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._local_disk: Worker | None = None

    def _call(
        self,
        path: PathLike,
        timeout: float | None,
        work: Callable[[bytes], Awaitable[T]],
        stepwise: bool = False,
    ) -> Deferred[T]:
        async def run() -> T:
            return await work(to_bytes(path))

        return call(self._volume, run(), path, timeout, stepwise)

    def _worker(self) -> Worker:
        if self._local_disk is None:
            self._local_disk = self._volume.runtime.worker("pfs-local-files")
        return self._local_disk

    # Files

    def create(
        self,
        path: PathLike,
        stripe_width: int | None = None,
        *,
        copies: int | None = None,
        mode: int = 0o644,
        timeout: float | None = None,
    ) -> Deferred[None]:
        async def create(raw: bytes) -> None:
            bits = modes.S_IFREG | _permissions(mode)
            new = NewFile(bits, own_identity(), layout(stripe_width, copies))
            await by_path.make(self._volume, raw, new)

        return self._call(path, timeout, create)

    def open(
        self,
        path: PathLike,
        mode: str = "r",
        *,
        stripe_width: int | None = None,
        copies: int | None = None,
        timeout: float | None = None,
    ) -> Deferred[File]:
        async def open_file(raw: bytes) -> File:
            plain, shape = by_path.plain_mode(mode), layout(stripe_width, copies)
            handle, real_path = await by_path.open_file(self._volume, raw, plain, shape)
            return File(self._volume, handle, real_path, plain)

        return self._call(path, timeout, open_file)

    def store(
        self,
        path: PathLike,
        source: Buffer | BinaryIO,
        *,
        stripe_width: int | None = None,
        copies: int | None = None,
        mode: int | None = None,
        modified_ns: int | None = None,
        if_version: int | None = None,
        wait: bool = True,
        timeout: float | None = None,
    ) -> Deferred[Stat]:
        """Replace or make the file in one durable step. `if_version=0` needs the name free."""
        volume = self._volume

        async def store(raw: bytes) -> Stat:
            content = source if hasattr(source, "read") else stable_bytes(source)
            bits = None if mode is None else _permissions(mode)
            options = StoreOptions(own_identity(), bits, layout(stripe_width, copies), bool(wait))
            condition, when = _condition(if_version), _time(modified_ns)
            place = await timed(volume, locate(volume, raw))
            if not place.name or raw.endswith(b"/"):
                raise IsADirectory("it is a directory")
            chunks = transfer.chunks_of(content, self._worker)
            inode = await transfer.store(volume, place, chunks, options, condition, when)
            return await timed(volume, stat_of(volume, place.name, inode))

        return self._call(path, timeout, store, stepwise=True)

    @overload
    def fetch(self, path: PathLike, *, timeout: float | None = None) -> Deferred[bytes]: ...

    @overload
    def fetch(
        self, path: PathLike, into: BinaryIO, *, timeout: float | None = None
    ) -> Deferred[Stat]: ...

    def fetch(
        self, path: PathLike, into: BinaryIO | None = None, *, timeout: float | None = None
    ) -> Deferred[Any]:
        """One version of the file, verified: its bytes, or its `Stat` if they go `into` a file."""
        volume = self._volume

        async def fetch(raw: bytes) -> bytes | Stat:
            name, snapshot = await self._snapshot(raw)
            if into is None:
                chunks: list[bytes] = []
                await transfer.fetch(volume, snapshot, chunks.append)
                return b"".join(chunks)
            checksum = await transfer.fetch(
                volume, snapshot, lambda chunk: self._worker().run(lambda: _write_all(into, chunk))
            )
            inode = replace(snapshot.inode, checksum=checksum)
            return await timed(volume, stat_of(volume, name, inode))

        return self._call(path, timeout, fetch, stepwise=True)

    def checksum(self, path: PathLike, *, timeout: float | None = None) -> Deferred[int]:
        """The CRC-32C of the file's bytes."""

        async def checksum(raw: bytes) -> int:
            _, snapshot = await self._snapshot(raw)
            if snapshot.inode.checksum is None:
                return await transfer.fetch(self._volume, snapshot, lambda _: None)
            await snapshot.close()
            return snapshot.inode.checksum

        return self._call(path, timeout, checksum, stepwise=True)

    def _snapshot(self, path: bytes) -> Deferred[tuple[bytes, Snapshot]]:
        async def take(place: Place) -> tuple[bytes, Snapshot]:
            return place.name, await self._volume.snapshot(by_path.regular(place.existing()))

        return timed(self._volume, by_path.at(self._volume, path, take))

    # Names

    def stat(
        self, path: PathLike, *, follow_symlinks: bool = True, timeout: float | None = None
    ) -> Deferred[Stat]:
        return self._call(
            path, timeout, lambda raw: by_path.stat_path(self._volume, raw, follow_symlinks)
        )

    def listdir(self, path: PathLike = "/", *, timeout: float | None = None) -> Deferred[list[str]]:
        async def listdir(raw: bytes) -> list[str]:
            return [to_text(it.name) for it in await by_path.list_directory(self._volume, raw)]

        return self._call(path, timeout, listdir)

    def scandir(
        self, path: PathLike = "/", *, timeout: float | None = None
    ) -> Deferred[list[Stat]]:
        """The `Stat` of each entry, without following links."""
        return self._call(path, timeout, lambda raw: by_path.scan_directory(self._volume, raw))

    def mkdir(
        self,
        path: PathLike,
        *,
        mode: int = 0o755,
        parents: bool = False,
        timeout: float | None = None,
    ) -> Deferred[None]:
        """With `parents` it is `mkdir -p`."""

        async def mkdir(raw: bytes) -> None:
            new = NewFile(modes.S_IFDIR | _permissions(mode), own_identity())
            await (by_path.make_directories if parents else by_path.make)(self._volume, raw, new)

        return self._call(path, timeout, mkdir)

    def symlink(
        self, target: PathLike, path: PathLike, *, timeout: float | None = None
    ) -> Deferred[None]:
        async def symlink(raw: bytes) -> None:
            new = NewFile(modes.S_IFLNK | 0o777, own_identity(), target=to_bytes(target))
            await by_path.make(self._volume, raw, new)

        return self._call(path, timeout, symlink)

    def rmdir(self, path: PathLike, *, timeout: float | None = None) -> Deferred[None]:
        return self._at_name(
            path, timeout, lambda place: self._volume.remove(place.directory, place.name, True)
        )

    def delete(
        self,
        path: PathLike,
        *,
        if_version: int | None = None,
        wait: bool = True,
        timeout: float | None = None,
    ) -> Deferred[None]:
        def delete(place: Place) -> Coroutine[Any, Any, None]:
            condition = _condition(if_version)
            return self._volume.remove(place.directory, place.name, False, condition, bool(wait))

        return self._at_name(path, timeout, delete)

    def rename(
        self,
        path: PathLike,
        new_path: PathLike,
        *,
        replace: bool = True,
        timeout: float | None = None,
    ) -> Deferred[None]:
        async def rename(old: Place) -> None:
            await by_path.at_name(
                self._volume,
                to_bytes(new_path),
                lambda new: self._volume.rename(
                    old.directory, old.name, new.directory, new.name, replace=bool(replace)
                ),
            )

        return self._at_name(path, timeout, rename)

    def _at_name(
        self, path: PathLike, timeout: float | None, work: Callable[[Place], Awaitable[None]]
    ) -> Deferred[None]:
        return self._call(path, timeout, lambda raw: by_path.at_name(self._volume, raw, work))

    def set_attributes(
        self,
        path: PathLike,
        *,
        mode: int | None = None,
        modified_ns: int | None = None,
        timeout: float | None = None,
    ) -> Deferred[None]:
        async def change(place: Place) -> None:
            bits = None if mode is None else _permissions(mode)
            attributes = Attributes(mode=bits, modified_ns=_time(modified_ns))
            await self._volume.set_attributes(place.existing().file, attributes)

        return self._call(path, timeout, lambda raw: by_path.at(self._volume, raw, change))

    # Offline work

    def pin(self, path: PathLike, *, timeout: float | None = None) -> Deferred[None]:
        """Keep a file or tree whole and current in `offline_dir`. Fires once it is there."""
        return self._call(path, timeout, self._volume.pin, stepwise=True)

    def unpin(self, path: PathLike, *, timeout: float | None = None) -> Deferred[None]:
        return self._call(path, timeout, self._volume.unpin)

    def disconnect(self, *, timeout: float | None = None) -> Deferred[None]:
        """Go offline, and stay so until `reconnect`."""
        return call(self._volume, self._volume.disconnect(), None, timeout)

    def reconnect(self, *, timeout: float | None = None) -> Deferred[Reconciliation]:
        """Go online. Fires once all that was done offline is reconciled."""
        return call(self._volume, self._volume.reconnect(), None, timeout, stepwise=True)

    # The client

    def watch(
        self, path: PathLike = "/", cursor: int | None = None, *, timeout: float | None = None
    ) -> Deferred[Watch]:
        """Changes from now on, or from an earlier watch's `cursor`."""

        async def watch(raw: bytes) -> Watch:
            under = (await locate(self._volume, raw)).path
            if cursor is not None:
                return Watch(self._volume, under, whole_number(cursor, "cursor", 0, INFINITY))
            return Watch(
                self._volume, under, (await self._volume.events(None, under, False)).cursor
            )

        return self._call(path, timeout, watch)

    def conflicts(self, *, timeout: float | None = None) -> Deferred[list[Conflict]]:
        async def conflicts() -> list[Conflict]:
            found: list[Conflict] = []
            after = 0
            while page := await self._volume.ask(GetConflicts(after)):
                after = page[-1].file
                found += map(conflict_of, page)
            return found

        return call(self._volume, conflicts(), None, timeout)

    def stats(self) -> Counters:
        return evolve(self._volume.counters)

    def close(self, *, timeout: float | None = None) -> Deferred[None]:
        """Write back all open files and end the session. Fails if anything could not be sent."""

        async def close() -> None:
            try:
                await self._volume.close()
            finally:
                worker, self._local_disk = self._local_disk, None
                if worker is not None:
                    # Not awaited: it may be stuck in a read of a terminal or pipe.
                    worker.stop()

        return call(self._volume, close(), None, timeout, stepwise=True)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _write_all(file: BinaryIO, data: bytes) -> None:
    """A raw file answers None when it would block. Other writers do when they keep no count."""
    view = memoryview(data)
    while view:
        count: int | None = file.write(view)
        if count is None and isinstance(file, RawIOBase):
            raise WouldBlock("the destination is non-blocking and full; give a blocking one")
        view = view[len(view) if count is None else count :]
