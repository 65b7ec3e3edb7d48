"""The local side of a transfer, for the commands and fsspec. These calls block."""

import os
import select
import stat
from contextlib import suppress

from pfs.core.errors import Invalid
from pfs.core.limits import MIB

KEPT_MODE_BITS = 0o1777
"""Without set-user-id and set-group-id, since the owner is not kept."""

LINK_OVER_ITS_FILE = "a link to this file would replace it, and it would be lost; it was kept"

_ZEROS = bytes(MIB)


def read_chunk(descriptor: int) -> bytes:
    """A mebibyte, or less at the end."""
    parts, left = [], MIB
    while left:
        try:
            part = os.read(descriptor, left)
        except BlockingIOError:
            select.select([descriptor], [], [])
            continue
        if not part:
            break
        parts.append(part)
        left -= len(part)
    return b"".join(parts)


def write_all(descriptor: int, data: bytes) -> None:
    view = memoryview(data)
    while view:
        try:
            view = view[os.write(descriptor, view) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


def make_directory(path: bytes, mode: int) -> bool:
    """False if it was there. A link does not count, since it may lead anywhere."""
    try:
        os.mkdir(path, mode & 0o777 | stat.S_IRWXU)
    except FileExistsError:
        if stat.S_ISDIR(os.lstat(path).st_mode):
            return False
        raise
    return True


def make_link(path: bytes, target: bytes, modified_ns: int) -> None:
    if os.path.isfile(path) and not os.path.islink(path):
        folder, name = os.path.split(os.path.join(os.path.dirname(path), target))
        if os.path.join(os.path.realpath(folder), name) == os.path.realpath(path):
            raise Invalid(LINK_OVER_ITS_FILE, os.fsdecode(path))
    temporary = _temporary_beside(path)
    os.symlink(target, temporary)
    try:
        os.utime(temporary, ns=(modified_ns, modified_ns), follow_symlinks=False)
        os.rename(temporary, path)
    except OSError:
        os.unlink(temporary)
        raise


def set_attributes(file: bytes | int, mode: int | None, modified_ns: int | None) -> None:
    if mode is not None:
        with suppress(PermissionError):  # FAT and some network drives have no modes.
            os.chmod(file, mode & KEPT_MODE_BITS)
    if modified_ns is not None:
        os.utime(file, ns=(os.stat(file).st_atime_ns, modified_ns))


def _temporary_beside(path: bytes) -> bytes:
    return os.path.join(os.path.dirname(path), b".pfs-get-" + os.urandom(8).hex().encode())


class Replacement:
    """A file that takes its name in one step. Always end with `close`.

    Where the system allows, it has no name until then, so that even kill -9 leaves nothing.
    """

    def __init__(self, path: bytes) -> None:
        self._path = path
        self._descriptor = -1
        self._temporary: bytes | None = None

    def open(self, mode: int = 0o600) -> None:
        if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
            with suppress(OSError):
                folder = os.path.dirname(self._path) or b"."
                self._descriptor = os.open(folder, os.O_TMPFILE | os.O_WRONLY, mode)
                return
        temporary = _temporary_beside(self._path)
        self._descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        self._temporary = temporary

    def write(self, chunk: bytes) -> None:
        if chunk == _ZEROS:
            os.lseek(self._descriptor, len(chunk), os.SEEK_CUR)
        else:
            write_all(self._descriptor, chunk)

    def finish(self, size: int, mode: int | None, modified_ns: int | None) -> None:
        descriptor = self._descriptor
        os.ftruncate(descriptor, size)
        set_attributes(descriptor, mode, modified_ns)
        if os.path.lexists(self._path):
            os.fsync(descriptor)  # Or a power loss could leave neither the old bytes nor the new.
        if self._temporary is None:
            temporary = _temporary_beside(self._path)
            # Only with a directory descriptor, unused here, does Python ask to follow the link.
            os.link(b"/proc/self/fd/%d" % descriptor, temporary, src_dir_fd=descriptor)
            self._temporary = temporary
        self._descriptor = -1
        os.close(descriptor)  # A network drive may report a failed write only now.
        os.rename(self._temporary, self._path)
        self._temporary = None

    def close(self) -> None:
        if self._temporary is not None:
            os.unlink(self._temporary)
        if self._descriptor != -1:
            os.close(self._descriptor)
