"""An open file, in the Deferred API."""

from __future__ import annotations

import posixpath
from operator import index
from typing import Self

from twisted.internet.defer import Deferred, succeed

from pfs.client.calls import Buffer, call, stable_bytes, whole_number
from pfs.client.results import Stat, stat_of
from pfs.client.volume import Bytes, Handle, ReadResult, Volume, WriteResult
from pfs.core.errors import BadHandle, TooLarge
from pfs.core.names import to_text
from pfs.core.ranges import INFINITY
from pfs.wire.metadata.names import Attributes


class File:
    def __init__(self, volume: Volume, handle: Handle, path: bytes, mode: str) -> None:
        self.name = to_text(path)
        self.mode = mode
        self.closed = False
        self._volume = volume
        self._handle = handle
        self._path = path
        self._readable = "r" in mode or "+" in mode
        self._appends = "a" in mode

    def pread(
        self, length: int, offset: int, *, timeout: float | None = None
    ) -> Deferred[ReadResult]:
        """Short only at the end of the file."""
        if self._readable and type(offset) is type(length) is int:
            data = self._handle.read_cached(offset, length)
            if data is not None:
                return succeed(ReadResult(data, True))
        return call(self._volume, self._pread(length, offset), self._path, timeout)

    async def _pread(self, length: int, offset: int) -> ReadResult:
        if not self._readable:
            raise BadHandle("the file is not open for reading")
        return await self._handle.read(index(offset), index(length))

    def pwrite(
        self, data: Buffer, offset: int, *, timeout: float | None = None
    ) -> Deferred[WriteResult]:
        """In mode "a" the bytes go to the end whatever the offset, as on Linux."""
        data = stable_bytes(data)
        if not self._appends and type(offset) is int and self._handle.write_cached(offset, data):
            return succeed(WriteResult(len(data), True))
        return call(self._volume, self._pwrite(data, offset), self._path, timeout)

    async def _pwrite(self, data: Bytes, offset: int) -> WriteResult:
        if not self._appends:
            return await self._handle.write(index(offset), data)
        misses = self._volume.counters.write_misses
        await self._handle.append(data)
        return WriteResult(len(data), self._volume.counters.write_misses == misses)

    def append(self, data: Buffer, *, timeout: float | None = None) -> Deferred[int]:
        """Write at the end, atomically among all clients. Gives the offset of the bytes."""
        return call(self._volume, self._handle.append(stable_bytes(data)), self._path, timeout)

    def truncate(self, size: int, *, timeout: float | None = None) -> Deferred[None]:
        async def truncate() -> None:
            if self.closed or not self._handle.writable:
                raise BadHandle("the file is not open for writing")
            if index(size) > INFINITY:
                raise TooLarge(f"a file's size cannot be over {INFINITY}")
            attributes = Attributes(size=whole_number(size, "size", 0, INFINITY))
            await self._volume.set_attributes(self._handle.file, attributes)

        return call(self._volume, truncate(), self._path, timeout)

    def fsync(self, *, timeout: float | None = None) -> Deferred[None]:
        return call(self._volume, self._handle.fsync(), self._path, timeout)

    def stat(self, *, timeout: float | None = None) -> Deferred[Stat]:
        async def stat() -> Stat:
            if self.closed:
                raise BadHandle("the file is closed")
            inode = await self._volume.stat(self._handle.file)
            return await stat_of(self._volume, posixpath.basename(self._path), inode)

        return call(self._volume, stat(), self._path, timeout)

    def close(self, *, timeout: float | None = None) -> Deferred[None]:
        self.closed = True
        return call(self._volume, self._handle.close(), self._path, timeout)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
