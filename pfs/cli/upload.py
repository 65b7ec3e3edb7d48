"""The work of `pfs put`."""

import os
import posixpath
import stat
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from functools import partial

from pfs.cli.batch import INTO_ITSELF, STREAM, Batch
from pfs.cli.errors import naming
from pfs.cli.jobs import Job
from pfs.client import local, transfer
from pfs.client.paths import Place, locate, own_identity
from pfs.client.volume import NewFile, StoreOptions, Volume, timed
from pfs.core.errors import (
    Busy,
    Exists,
    Invalid,
    IsADirectory,
    LinkLoop,
    NameTooLong,
    NotADirectory,
    NotFound,
    Unsupported,
)
from pfs.core.limits import MIB
from pfs.core.names import is_within
from pfs.core.ranges import INFINITY
from pfs.runtime.interface import Worker
from pfs.sync.mounts import mounted_below, path_in_cluster
from pfs.wire.metadata.names import Attributes, Layout


class Upload(Batch):
    def __init__(self, volume: Volume, recursive: bool, layout: Layout) -> None:
        super().__init__(volume, "put", recursive)
        self._layout = layout

    async def put(self, sources: Sequence[bytes], target: bytes) -> None:
        with naming(target):
            entry = (await timed(self.volume, locate(self.volume, target))).entry
            into = entry is not None and entry.kind == stat.S_IFDIR
            if into and STREAM in sources:
                raise IsADirectory("it is a directory; give standard input a file's name")
        pairs = self.pair(sources, target, into)
        await self.run([partial(self._operand, *pair) for pair in pairs])

    async def _operand(self, source: bytes, target: bytes) -> Sequence[Job] | None:
        """Links are followed here, though not further down."""
        with naming(target, source):
            place = await timed(self.volume, locate(self.volume, target))
            found = (
                None if source == STREAM else await next(self.workers).run(partial(os.stat, source))
            )
            if found is not None and stat.S_ISDIR(found.st_mode):
                if not self.recursive:
                    raise IsADirectory("it is a directory; use -r", os.fsdecode(source))
                if await self._contains(source, place.path):
                    raise Invalid(INTO_ITSELF, os.fsdecode(source))
                return await self._directory(source, found, place)
            if place.entry is not None and place.entry.kind == stat.S_IFDIR:
                raise IsADirectory("it is a directory; a file cannot replace it")
            if target.endswith(b"/"):
                raise NotADirectory("no such directory; make it with `pfs mkdir`")
            self.claim(source, place.path)
            if found is not None and stat.S_ISREG(found.st_mode):
                await self._file(source, found.st_size, place, 0)
            else:
                await self._stream(source, place)
        return None

    async def _contains(self, source: bytes, path: bytes) -> bool:
        run = next(self.workers).run
        own = await path_in_cluster(self.volume, run, source)
        if own is not None and own != path and is_within(path, own):
            return True
        return any(is_within(path, top) for top in await mounted_below(self.volume, run, source))

    async def _entry(
        self, source: bytes, found: os.stat_result, place: Place
    ) -> Sequence[Job] | None:
        with naming(place.path, source):
            if stat.S_ISDIR(found.st_mode):
                return await self._directory(source, found, place)
            self.claim(source, place.path)
            if stat.S_ISLNK(found.st_mode):
                await self._link(source, found, place)
            elif stat.S_ISREG(found.st_mode):
                await self._file(source, found.st_size, place, os.O_NOFOLLOW)
            else:
                raise Unsupported("it is a special file, and was left out", os.fsdecode(source))
        return None

    async def _directory(self, source: bytes, found: os.stat_result, place: Place) -> list[Job]:
        volume, entry = self.volume, place.entry
        listing = await next(self.workers).run(partial(_scan, source))
        new = NewFile(stat.S_IFDIR | found.st_mode & local.KEPT_MODE_BITS, own_identity())
        try:
            if entry is not None:
                raise Exists("a file is in the way of this directory")
            directory = await timed(volume, volume.make(place.directory, place.name, new))
            self.last_jobs.append(partial(self._set_time, directory, found, place))
        except Exists:
            entry = entry or await timed(volume, volume.lookup(place.directory, place.name))
            if entry is None or entry.kind != stat.S_IFDIR:
                raise
            directory = entry.file
        return [
            partial(
                self._entry,
                os.path.join(source, name),
                inner,
                Place(directory, name, None, posixpath.join(place.path, name)),
            )
            for name, inner in listing
        ]

    async def _link(self, source: bytes, found: os.stat_result, place: Place) -> None:
        volume = self.volume
        target = await next(self.workers).run(lambda: os.readlink(source))
        new = NewFile(stat.S_IFLNK | 0o777, own_identity(), target=target)
        try:
            link = await timed(volume, volume.make(place.directory, place.name, new))
        except Exists:
            if await self._leads_to_its_place(source, target, place):
                raise Invalid(local.LINK_OVER_ITS_FILE) from None
            aside = b".pfs-put-" + os.urandom(8).hex().encode()
            try:
                link = await timed(volume, volume.make(place.directory, aside, new))
                move = volume.rename(place.directory, aside, place.directory, place.name)
                await timed(volume, move)
            except Exception:
                with suppress(OSError):
                    await timed(volume, volume.remove(place.directory, aside, False))
                raise
        await self._set_time(link, found, place)
        self.progress.advance(files=1)

    async def _leads_to_its_place(self, source: bytes, target: bytes, place: Place) -> bool:
        """Whether the link leads to the file that it would replace, here or in the cluster."""
        volume = self.volume
        old = await timed(volume, volume.lookup(place.directory, place.name))
        if old is None or old.kind == stat.S_IFLNK:
            return False
        if await path_in_cluster(volume, next(self.workers).run, source) == place.path:
            return True
        path = posixpath.join(posixpath.dirname(place.path), target)
        try:
            return (await timed(volume, locate(volume, path, look=False))).path == place.path
        except (NotFound, NotADirectory, LinkLoop, NameTooLong):
            return False

    async def _set_time(self, file: int, found: os.stat_result, place: Place) -> None:
        attributes = Attributes(modified_ns=_modified_ns(found))
        with naming(place.path):
            await timed(self.volume, self.volume.set_attributes(file, attributes))

    async def _file(self, source: bytes, size: int, place: Place, flags: int) -> None:
        worker, file = next(self.workers), _Source(source)
        async with self.room_for(size):
            try:
                found = await worker.run(partial(file.open, flags))
                mode = found.st_mode & local.KEPT_MODE_BITS
                await self._store(file, worker, place, mode, _modified_ns(found))
            finally:
                worker.run(file.close)

    async def _stream(self, source: bytes, place: Place) -> None:
        # A worker of its own, since a pipe may keep it waiting for any time.
        worker, file = self.volume.runtime.worker("pfs-stream"), _Source(source)
        try:
            await worker.run(file.open)
            await self._store(file, worker, place, None, None)
        finally:
            worker.run(file.close)
            worker.stop()

    async def _store(
        self, file: "_Source", worker: Worker, place: Place, mode: int | None, when: int | None
    ) -> None:
        async def chunks() -> AsyncIterator[bytes]:
            while not file.ended:
                chunk = await worker.run(file.read)
                self.progress.advance(len(chunk))
                yield chunk

        options = StoreOptions(own_identity(), mode, self._layout)
        await transfer.store(self.volume, place, chunks(), options, None, when)
        self.progress.advance(files=1)


def _modified_ns(found: os.stat_result) -> int:
    """The nearest time that the cluster can hold. Some disks go beyond the year 2262."""
    return max(-INFINITY, min(found.st_mtime_ns, INFINITY))


def _scan(directory: bytes) -> list[tuple[bytes, os.stat_result]]:
    found = []
    for name in sorted(os.listdir(directory)):
        with suppress(FileNotFoundError):
            found.append((name, os.lstat(os.path.join(directory, name))))
    return found


class _Source:
    """A local file that must stay as it is while it is read, or a stream. Its calls block."""

    def __init__(self, path: bytes) -> None:
        self.ended = False
        self._path = path
        self._descriptor = -1

    def open(self, flags: int = 0) -> os.stat_result:
        stdin = self._path == STREAM
        self._descriptor = os.dup(0) if stdin else os.open(self._path, os.O_RDONLY | flags)
        self._first = os.fstat(self._descriptor)
        return self._first

    def read(self) -> bytes:
        chunk = local.read_chunk(self._descriptor)
        self.ended = len(chunk) < MIB
        if self._path != STREAM and stat.S_ISREG(self._first.st_mode):
            first, now = self._first, os.fstat(self._descriptor)
            if (first.st_size, first.st_mtime_ns) != (now.st_size, now.st_mtime_ns):
                raise Busy(
                    "it changed while it was read, so nothing was stored; try again",
                    os.fsdecode(self._path),
                )
        return chunk

    def close(self) -> None:
        if self._descriptor != -1:
            os.close(self._descriptor)
