"""The work of `pfs get`.

Nothing is written outside the target: each name from the server is checked, only real
directories are entered, and a file or link replaces a name without following it.
"""

import errno
import os
import posixpath
import stat
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from twisted.internet.defer import Deferred

from pfs.cli.batch import INTO_ITSELF, Batch
from pfs.cli.errors import naming
from pfs.cli.jobs import Job
from pfs.client import by_path, local, transfer
from pfs.client.paths import Place
from pfs.client.volume import Volume, timed
from pfs.core.errors import Gone, Invalid, IsADirectory, Unsupported
from pfs.core.inode import Entry
from pfs.core.names import check_name, is_within
from pfs.sync.mounts import path_in_cluster


class Download(Batch):
    def __init__(self, volume: Volume, recursive: bool) -> None:
        super().__init__(volume, "get", recursive)

    async def get(self, sources: Sequence[bytes], target: bytes, into: bool) -> None:
        pairs = self.pair(sources, target, into)
        await self.run([partial(self._named, *pair, True) for pair in pairs])

    async def _named(self, source: bytes, target: bytes, follow: bool) -> Sequence[Job] | None:
        async def find(place: Place) -> Entry:
            entry = place.existing()
            if self.recursive and entry.kind == stat.S_IFDIR:
                inner = await path_in_cluster(self.volume, next(self.workers).run, target)
                if inner is not None and inner != place.path and is_within(inner, place.path):
                    raise Invalid(INTO_ITSELF)
            return entry

        with naming(source, target):
            entry = await timed(self.volume, by_path.at(self.volume, source, find, follow))
        return await self._entry(entry, source, target, follow)

    async def _entry(
        self, entry: Entry, source: bytes, target: bytes, follow: bool = False
    ) -> Sequence[Job] | None:
        with naming(source, target):
            try:
                if entry.kind == stat.S_IFDIR:
                    return await self._directory(entry.file, source, target)
                if target.endswith(b"/"):
                    raise NotADirectoryError(errno.ENOTDIR, "no such directory; make it first")
                self.claim(source, target)
                if entry.kind == stat.S_IFLNK:
                    await self._link(entry.file, target)
                elif entry.kind == stat.S_IFREG:
                    await self._file(entry.file, target)
                else:
                    raise Unsupported("it is a special file, and was left out")
            except Gone:
                return [partial(self._named, source, target, follow)]
        self.progress.advance(files=1)
        return None

    async def _directory(self, file: int, source: bytes, target: bytes) -> list[Job]:
        if not self.recursive:
            raise IsADirectory("it is a directory; use -r")
        volume, worker = self.volume, next(self.workers)
        inode = await timed(volume, volume.stat(file))
        entries = await timed(volume, volume.entries(file, describe=True))
        for entry in entries:
            check_name(entry.name)
        if await worker.run(partial(local.make_directory, target, inode.mode)):
            finish = partial(local.set_attributes, target, inode.mode, inode.modified_ns)
            # One worker keeps them in order, so a parent is closed to us only after its children.
            self.last_jobs.append(lambda: self._workers[0].run(finish))
        return [
            partial(self._entry, it, posixpath.join(source, it.name), os.path.join(target, it.name))
            for it in entries
        ]

    async def _link(self, file: int, target: bytes) -> None:
        inode = await timed(self.volume, self.volume.describe(file))
        worker = next(self.workers)
        try:
            await worker.run(partial(local.make_link, target, inode.target, inode.modified_ns))
        finally:
            await worker.run(lambda: None)  # Even when cancelled, its temporary name must go.

    async def _file(self, file: int, target: bytes) -> None:
        volume, worker, new = self.volume, next(self.workers), local.Replacement(target)

        def write(chunk: bytes) -> Deferred[object]:
            self.progress.advance(len(chunk))
            return worker.run(partial(new.write, chunk))

        async with self.room_for((await timed(volume, volume.describe(file))).size):
            try:
                await worker.run(new.open)
                snapshot = await timed(volume, volume.snapshot(file))
                await transfer.fetch(volume, snapshot, write)
                inode = snapshot.inode
                await worker.run(partial(new.finish, inode.size, inode.mode, inode.modified_ns))
            finally:
                with suppress(OSError):
                    await worker.run(new.close)
