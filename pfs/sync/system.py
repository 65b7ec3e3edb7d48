"""System calls that Python lacks, each with what has to do where Linux's is missing."""

import ctypes
import errno
import fcntl
import os
import signal
import stat
import struct
import sys
from contextlib import suppress
from typing import Any

from pfs.sync.model import Local

_libc = ctypes.CDLL(None, use_errno=True)
_statx = getattr(_libc, "statx", None)
_renameat2 = getattr(_libc, "renameat2", None)
CAN_SYNC_FILE_SYSTEM = hasattr(_libc, "syncfs")

_RENAME_NOREPLACE, _RENAME_EXCHANGE = 1, 2
_AT_SYMLINK_NOFOLLOW, _AT_NO_AUTOMOUNT, _AT_EMPTY_PATH = 0x100, 0x800, 0x1000
_STATX_BASIC_STATS, _STATX_BTIME = 0x7FF, 0x800
# mask, mode, inode, size, then birth, change and modification time, then the device.
_STATX = struct.Struct("=I24xH2xqQ32xqI4xqI4xqI4x8xII")
_StatxBuffer = ctypes.c_char * 256
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP)
_LATEST_NS = (1 << 63) - 1


def _check(result: Any) -> None:
    if result:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))


def stamp(descriptor: int, name: bytes = b"") -> tuple[Local, int]:
    """Of a name in a folder, or of the descriptor itself, with its device. No link is followed."""
    if _statx is None:
        info = os.lstat(name, dir_fd=descriptor) if name else os.fstat(descriptor)
        mode, inode, size, device = (
            info.st_mode,
            info.st_ino & _LATEST_NS,
            info.st_size,
            info.st_dev,
        )
        born, modified, changed = 0, info.st_mtime_ns, info.st_ctime_ns
    else:
        buffer = _StatxBuffer()
        flags = _AT_SYMLINK_NOFOLLOW | _AT_NO_AUTOMOUNT | _AT_EMPTY_PATH
        _check(_statx(descriptor, name, flags, _STATX_BASIC_STATS | _STATX_BTIME, buffer))
        mask, mode, inode, size, *times, major, minor = _STATX.unpack_from(buffer)
        born = _nanoseconds(times[0], times[1]) if mask & _STATX_BTIME else 0
        changed, modified = _nanoseconds(times[2], times[3]), _nanoseconds(times[4], times[5])
        device = os.makedev(major, minor)
    if stat.S_ISDIR(mode):
        return Local(mode, inode, born), device
    return Local(mode, inode, born, size, modified, changed), device


def _nanoseconds(seconds: int, rest: int) -> int:
    total = seconds * 1_000_000_000 + rest
    return total if -_LATEST_NS < total < _LATEST_NS else _LATEST_NS if total > 0 else -_LATEST_NS


def _rename(folder: int, name: bytes, new_folder: int, new_name: bytes, flag: int) -> bool:
    if _renameat2 is None:
        return False
    try:
        _check(_renameat2(folder, name, new_folder, new_name, flag))
    except OSError as error:
        if error.errno in _UNSUPPORTED:
            return False
        raise
    return True


def exchange(folder: int, name: bytes, other_folder: int, other_name: bytes) -> bool:
    """Swap two names in one step. False if this file system cannot."""
    return _rename(folder, name, other_folder, other_name, _RENAME_EXCHANGE)


def rename_to_free_name(
    folder: int, name: bytes, new_folder: int, new_name: bytes, tmp: int | None = None
) -> None:
    """`tmp` is a private folder, and must be given if other programs use the old name.

    Without rename flags, only a link can refuse a name atomically. A crash may then leave both.
    """
    if _rename(folder, name, new_folder, new_name, _RENAME_NOREPLACE):
        return
    try:
        linked = _link(folder, name, new_folder, new_name)
    except FileExistsError:
        # The link may be ours, from before a crash or from a request that NFS sent twice.
        if tmp is not None or not same_file(folder, name, new_folder, new_name):
            raise
        linked = True
    if not linked:
        _rename_if_absent(folder, name, new_folder, new_name)
    elif tmp is None:
        os.unlink(name, dir_fd=folder)
    else:
        _drop_old_name(folder, name, new_folder, new_name, tmp)


def _link(folder: int, name: bytes, new_folder: int, new_name: bytes) -> bool:
    """False for a folder, or on a disk without hard links. The rename names any other trouble."""
    if stat.S_ISDIR(os.lstat(name, dir_fd=folder).st_mode):
        return False
    try:
        os.link(name, new_name, src_dir_fd=folder, dst_dir_fd=new_folder, follow_symlinks=False)
    except FileExistsError:
        raise
    except OSError:
        return False
    return True


def _rename_if_absent(folder: int, name: bytes, new_folder: int, new_name: bytes) -> None:
    try:
        os.lstat(new_name, dir_fd=new_folder)
    except FileNotFoundError:
        os.rename(name, new_name, src_dir_fd=folder, dst_dir_fd=new_folder)
    else:
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))


def _drop_old_name(folder: int, name: bytes, new_folder: int, new_name: bytes, tmp: int) -> None:
    """An editor may have saved over it since the link, so it is taken out and then checked."""
    held = b"moved-" + os.urandom(8).hex().encode()
    try:
        os.rename(name, held, src_dir_fd=folder, dst_dir_fd=tmp)
    except FileNotFoundError:
        return
    except OSError:
        if same_file(folder, name, new_folder, new_name):
            os.unlink(new_name, dir_fd=new_folder)
        raise
    if same_file(tmp, held, new_folder, new_name):
        os.unlink(held, dir_fd=tmp)
    else:
        with suppress(FileExistsError):  # Saved once more. The next start keeps what is held.
            rename_to_free_name(tmp, held, folder, name)


def same_file(folder: int, name: bytes, other_folder: int, other_name: bytes) -> bool:
    """Whether the names are hard links of one file."""
    try:
        one, other = os.lstat(name, dir_fd=folder), os.lstat(other_name, dir_fd=other_folder)
    except FileNotFoundError:
        return False
    return one.st_nlink > 1 and os.path.samestat(one, other)


def has_writer(descriptor: int) -> bool:
    """Whether a program has the file open for writing, as far as a read lease can tell."""
    if sys.platform != "linux":
        return False
    try:
        # Breaking a lease signals its holder, and the default signal would end this process.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return error.errno == errno.EAGAIN
    fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    return False


def sync_file_system(descriptor: int) -> None:
    _check(_libc.syncfs(descriptor))
