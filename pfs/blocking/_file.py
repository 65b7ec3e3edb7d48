"""An open file that is a standard binary file object too. The client's cache is its buffer."""

import io
import os
import threading
from collections.abc import Callable
from functools import partial
from operator import index
from typing import TYPE_CHECKING, Any, TypeVar

from twisted.internet.defer import Deferred

from pfs.blocking._session import Session, inherited
from pfs.client import file as deferred
from pfs.client.calls import Buffer, call, stable_bytes
from pfs.client.results import Stat
from pfs.client.volume import ReadResult, WriteResult
from pfs.core.errors import BadHandle, Invalid
from pfs.core.limits import KIB, MIB
from pfs.core.names import PathLike

if TYPE_CHECKING:
    from pfs.blocking._client import Client

T = TypeVar("T")

_MOST_AT_ONCE = 256 * MIB
_new_tuple = tuple.__new__


class _Misused(BadHandle, io.UnsupportedOperation, code="MISUSED", number=BadHandle.number):
    """Also what Python's own files raise, which is a `ValueError` too."""


class File(io.RawIOBase):
    """Made by `Client.open`."""

    _session: Session | None = None

    def __init__(
        self,
        client: "Client",
        path: PathLike,
        mode: str,
        stripe_width: int | None,
        copies: int | None,
        timeout: float | None,
    ) -> None:
        self._client = client
        self._after_fork()
        session = client._live_session()
        self._open(
            session,
            lambda: session.client.open(
                path, mode, stripe_width=stripe_width, copies=copies, timeout=timeout
            ),
        )
        plain = self._file.mode
        self.name = self._file.name
        self.mode = f"{plain[0]}b{plain[1:]}"
        self._readable = "r" in plain or "+" in plain
        self._appends = "a" in plain
        self._position = self.stat(timeout=timeout).size if self._appends else 0
        inherited.add(self)

    def _after_fork(self) -> None:
        self._lock = threading.RLock()

    def _open(self, session: Session, start: Callable[[], Deferred[deferred.File]]) -> None:
        self._file = session.loop.call(start, lambda late: session.unattended(late.close))
        self._handle = self._file._handle
        self._session = session
        session.files.add(self)

    def _live_session(self) -> Session:
        """In a forked child, the same file is opened again in the child's own session."""
        with self._lock:
            if self.closed:
                raise _Misused("the file is closed", self.name)
            if self._session is not None and self._session.live:
                return self._session
            session, old = self._client._live_session(), self._file

            async def reopen() -> deferred.File:
                handle = await session.volume.open(self._handle.file, self.writable(), old._path)
                return deferred.File(session.volume, handle, old._path, old.mode)

            self._open(session, lambda: call(session.volume, reopen(), old._path, None))
            return session

    def _call(self, start: Callable[[], Deferred[T]]) -> T:
        session = self._session
        if session is None or not session.live or self.closed:
            session = self._live_session()
        return session.loop.call(start)

    # As in the Deferred API

    def pread(self, length: int, offset: int, *, timeout: float | None = None) -> ReadResult:
        """Short only at the end of the file. The position stays."""
        session = self._session
        if session and session.live and self._readable and type(offset) is type(length) is int:
            data = session.loop.quick(self._handle.read_cached, offset, length)
            if data is not None:
                return _new_tuple(ReadResult, (data, True))
        if not self._readable:
            raise _Misused("the file is not open for reading", self.name)
        return self._call(lambda: self._file.pread(length, offset, timeout=timeout))

    def pwrite(self, data: Buffer, offset: int, *, timeout: float | None = None) -> WriteResult:
        """In mode "a" the bytes go to the end whatever the offset, as on Linux."""
        session, stable = self._session, stable_bytes(data)
        if session and session.live:
            plain = not self._appends and type(offset) is int
            if plain and session.loop.quick(self._handle.write_cached, offset, stable):
                return _new_tuple(WriteResult, (len(stable), True))
            if session.loop.is_inside():
                session.unattended(partial(self._file.pwrite, stable, offset))
                return WriteResult(len(stable), False)
        self._check_writable()
        return self._call(lambda: self._file.pwrite(stable, offset, timeout=timeout))

    def append(self, data: Buffer, *, timeout: float | None = None) -> int:
        """Write at the end, atomically among all clients. Gives the offset of the bytes."""
        stable = stable_bytes(data)
        self._check_writable()
        return self._call(lambda: self._file.append(stable, timeout=timeout))

    def truncate(self, size: int | None = None, *, timeout: float | None = None) -> int:
        new_size = self._position if size is None else index(size)
        self._check_writable()
        self._call(lambda: self._file.truncate(new_size, timeout=timeout))
        return new_size

    def fsync(self, *, timeout: float | None = None) -> None:
        self._call(lambda: self._file.fsync(timeout=timeout))

    def stat(self, *, timeout: float | None = None) -> Stat:
        return self._call(lambda: self._file.stat(timeout=timeout))

    def close(self, *, timeout: float | None = None) -> None:
        if self.closed:
            return
        super().close()
        session, self._session = self._session, None
        if session is not None and session.live:
            if session.loop.is_inside():
                session.unattended(self._file.close)
            else:
                session.loop.call(lambda: self._file.close(timeout=timeout))

    def __del__(self) -> None:
        session = self._session
        if session is not None and session.live:
            file = self._file
            session.after_finalizers(
                lambda: session.unattended(file.close) if session.live else None
            )

    # As a standard file

    def readable(self) -> bool:
        return self._readable

    def writable(self) -> bool:
        return self._handle.writable

    def seekable(self) -> bool:
        return True

    def _check_writable(self) -> None:
        if not self._handle.writable:
            raise _Misused("the file is not open for writing", self.name)

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size < 0:
            return self.readall()
        with self._lock:
            data = self.pread(size, self._position)[0]
            self._position += len(data)
        return data

    def readall(self) -> bytes:
        """In steps, so that the timeout need not cover a large file."""
        with self._lock:
            parts = [self.read(_MOST_AT_ONCE)]
            while len(parts[-1]) == _MOST_AT_ONCE:
                parts.append(self.read(_MOST_AT_ONCE))
        return b"".join(parts)

    def readinto(self, buffer: Any, /) -> int:
        with memoryview(buffer) as view, view.cast("B") as room:
            if room.readonly:
                raise TypeError("readinto needs a buffer that can be written")
            data = self.read(len(room))
            room[: len(data)] = data
        return len(data)

    def readline(self, size: int | None = -1, /) -> bytes:
        step = KIB
        with self._lock:
            while True:
                length = step if size is None or size < 0 else min(step, size)
                data = self.pread(length, self._position)[0]
                end = data.find(b"\n") + 1
                if end or len(data) < step:
                    self._position += end or len(data)
                    return data[:end] if end else data
                step *= 4

    def write(self, data: Any, /) -> int:
        """All of it, as one atomic write."""
        with self._lock:
            if self._appends and not (self._session and self._session.loop.is_inside()):
                stable = stable_bytes(data)
                self._position = self.append(stable) + len(stable)
                return len(stable)
            count = self.pwrite(data, self._position)[0]
            self._position += count
        return count

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        with self._lock:
            position = self.tell()
            if whence == os.SEEK_END:
                position = self.stat().size
            elif whence == os.SEEK_SET:
                position = 0
            elif whence != os.SEEK_CUR:
                raise Invalid(f"whence must be 0, 1 or 2, not {whence!r}")
            if position + index(offset) < 0:
                raise Invalid("a position cannot be negative", self.name)
            self._position = position + index(offset)
            return self._position

    def tell(self) -> int:
        if self.closed:
            raise _Misused("the file is closed", self.name)
        return self._position

    def __repr__(self) -> str:
        return f"<pfs.blocking.File name={self.name!r} mode={self.mode!r}>"
