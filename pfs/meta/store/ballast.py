"""Disk space set aside, so that reading, closing and deleting go on when the disk is full.

It is given back a slice at a time, since whatever filled the disk may take that too.
"""

import errno
import os
from pathlib import Path

from pfs.core.limits import KIB, MIB

_SLICES = 8
_LARGEST_SLICE = 4 * MIB
_SMALLEST_SLICE = 64 * KIB
_SLICES_A_DISK = 64


def allocate(path: Path, size: int) -> bool:
    """Extend the file to `size` with zeros that have their blocks. False if they do not fit."""
    with path.open("ab", buffering=0) as file:
        had = file.tell()
        try:
            if had < size and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), had, size - had)
            elif had < size:
                file.write(bytes(size - had))
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            file.truncate(had)
        return os.fstat(file.fileno()).st_size >= size


class Ballast:
    def __init__(self, path: Path) -> None:
        self._path = path
        disk = os.statvfs(path.parent)
        share = disk.f_blocks * disk.f_frsize // _SLICES_A_DISK
        self.slice_bytes = max(_SMALLEST_SLICE, min(_LARGEST_SLICE, share))
        self._held = path.stat().st_size if path.exists() else 0

    def free_bytes(self) -> int:
        disk = os.statvfs(self._path.parent)
        return disk.f_bavail * disk.f_frsize

    def refill(self) -> int:
        """Returns how many bytes are lacking for it to be whole, with two slices free beside it."""
        whole = _SLICES * self.slice_bytes
        lacking = max(0, whole - self._held) + 2 * self.slice_bytes - self.free_bytes()
        if lacking <= 0 and self._held < whole:
            if not allocate(self._path, whole):
                return whole - self._held
            self._held = whole
        return max(0, lacking)

    def release_slice(self) -> bool:
        """False if none was left."""
        if not self._held:
            return False
        self._held = max(0, self._held - self.slice_bytes)
        os.truncate(self._path, self._held)
        return True
