"""The blocking file calls that a data server makes, so that a simulator can replace them.

Paths are relative to the data directory, with `/` between names; `""` is the directory itself.
Failures are plain `OSError`s. The server assumes this much of a disk:

- A killed process loses nothing that a call has finished.
- A power loss keeps what `sync` and `sync_directory` covered. Each other byte, size and directory
  entry may have any value that it had since; bytes that no call touched do not change.
- A write that fails may have written a part. Overwriting written bytes needs no free space.
"""

import ctypes
import errno
import fcntl
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple, Protocol

Buffer = bytes | bytearray | memoryview

_SYNC_FILE_RANGE_WRITE = 2
_NO_WAITING: int = getattr(os, "RWF_NOWAIT", 0)


class FileStatus(NamedTuple):
    inode: int
    """Differs once the name leads to another file."""
    size: int
    allocated_bytes: int


class Space(NamedTuple):
    capacity_bytes: int
    free_bytes: int
    device: str
    """Equal for directories that share their room."""


class Disk(Protocol):
    label: str
    """How messages name the directory."""

    def lock(self) -> None:
        """Make the directory if need be, and hold it. `BlockingIOError` if another does."""

    def unlock(self) -> None:
        """Happens by itself when the process dies."""

    def boot_id(self) -> str:
        """Changes when writes that were not synced may have been lost."""

    def space(self) -> Space: ...

    def make_directory(self, path: str) -> None:
        """Its parent must exist. Does nothing if it is there already."""

    def list_directory(self, path: str) -> list[str]:
        """Names, in any order."""

    def sync_directory(self, path: str) -> None: ...

    def status(self, path: str) -> FileStatus: ...

    def remove(self, path: str) -> None: ...

    def open(self, path: str, create: bool = False) -> int:
        """A handle for reading and writing. `create` leaves an existing file as it is."""

    def close(self, handle: int) -> None: ...

    def read(self, handle: int, offset: int, length: int) -> bytes:
        """Short only at the end of the file. Holes read as zeros."""

    def read_cached(self, handle: int, offset: int, length: int) -> Buffer:
        """All of them, or an `OSError` if that would mean waiting for the disk."""

    def write(self, handle: int, offset: int, data: Buffer) -> None:
        """Offsets reach past 8 TiB, so files must be sparse."""

    def truncate(self, handle: int, size: int) -> None:
        """Shrinks the file, or extends it with a hole."""

    def sync(self, handle: int) -> None:
        """Covers the file's bytes and size, through whichever handle written, but not its name."""

    def next_data(self, handle: int, offset: int) -> int | None:
        """An offset up to which there are only holes from `offset` on. None: up to the end."""

    def start_writeback(self, handle: int) -> None:
        """A hint that a sync will come."""

    def drop_cache(self, handle: int) -> None:
        """A hint to forget cached pages that count as written, as they do after a failed sync."""


class LocalDisk:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.label = os.path.abspath(path)
        self._prefix = self.label + "/"
        self._lock: int | None = None

    def lock(self) -> None:
        _make_durably(Path(self.label))
        handle = os.open(self.label, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(handle)
            raise
        self._lock = handle

    def unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def boot_id(self) -> str:
        try:
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        except OSError:
            return os.urandom(16).hex()  # Unknown, so every crash counts as a power loss.
        return f"{boot}/{os.stat(self.label).st_dev}"

    def space(self) -> Space:
        room = os.statvfs(self.label)
        device = f"{os.uname().nodename}/{os.stat(self.label).st_dev}/{room.f_fsid}"
        return Space(room.f_blocks * room.f_frsize, room.f_bavail * room.f_frsize, device)

    def make_directory(self, path: str) -> None:
        Path(self._prefix + path).mkdir(0o700, exist_ok=True)

    def list_directory(self, path: str) -> list[str]:
        return os.listdir(self._prefix + path)

    def sync_directory(self, path: str) -> None:
        _sync_directory(self._prefix + path)

    def status(self, path: str) -> FileStatus:
        found = os.stat(self._prefix + path)
        return FileStatus(found.st_ino, found.st_size, found.st_blocks * 512)

    def remove(self, path: str) -> None:
        os.unlink(self._prefix + path)

    def open(self, path: str, create: bool = False) -> int:
        return os.open(self._prefix + path, os.O_RDWR | (os.O_CREAT if create else 0), 0o600)

    def close(self, handle: int) -> None:
        os.close(handle)

    def read(self, handle: int, offset: int, length: int) -> bytes:
        data = os.pread(handle, length, offset)
        while len(data) < length:
            more = os.pread(handle, length - len(data), offset + len(data))
            if not more:
                break
            data += more
        return data

    def read_cached(self, handle: int, offset: int, length: int) -> Buffer:
        data = bytearray(length)
        if not _NO_WAITING or os.preadv(handle, (data,), offset, _NO_WAITING) < length:
            raise BlockingIOError
        return data

    def write(self, handle: int, offset: int, data: Buffer) -> None:
        done = os.pwrite(handle, data, offset)
        while done < len(data):
            done += os.pwrite(handle, memoryview(data)[done:], offset + done)

    def truncate(self, handle: int, size: int) -> None:
        os.ftruncate(handle, size)

    def sync(self, handle: int) -> None:
        if sys.platform == "darwin":
            fcntl.fcntl(handle, fcntl.F_FULLFSYNC)
        else:
            os.fdatasync(handle)

    def next_data(self, handle: int, offset: int) -> int | None:
        try:
            return os.lseek(handle, offset, os.SEEK_DATA)
        except OSError as error:
            return None if error.errno == errno.ENXIO else offset

    def start_writeback(self, handle: int) -> None:
        if call := _sync_file_range():
            call(handle, 0, 0, _SYNC_FILE_RANGE_WRITE)

    def drop_cache(self, handle: int) -> None:
        if sys.platform != "darwin":
            os.posix_fadvise(handle, 0, 0, os.POSIX_FADV_DONTNEED)


def _make_durably(directory: Path) -> None:
    if not directory.is_dir():
        _make_durably(directory.parent)
        directory.mkdir(0o700, exist_ok=True)
        _sync_directory(str(directory.parent))


def _sync_directory(path: str) -> None:
    handle = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


@cache
def _sync_file_range() -> Callable[[int, int, int, int], int] | None:
    call = getattr(ctypes.CDLL(None), "sync_file_range", None)
    if call is not None:
        call.argtypes = [ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint]
    return call
