"""System calls, made on one mount and observed on both."""

import ctypes
import errno
import mmap
import os
import random
import shutil
import socket
import stat
import time

import pytest

from tests.e2e.cluster import eventually
from tests.e2e.mount.mounts import fails_with, needs, needs_root, opened, run

MIB = 1 << 20
NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4
KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 1, 2, 8, 16
libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def rename(old, new, flags):
    checked(libc.renameat2(-100, bytes(old), -100, bytes(new), flags))


def fallocate(descriptor, mode, offset, length):
    checked(libc.fallocate(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def test_bytes_across_stripes(a, b):
    data = random.Random(1).randbytes(7 * MIB + 13)
    (a / "f").write_bytes(data)
    assert (b / "f").read_bytes() == (a / "f").read_bytes() == data


def test_names_are_kept_exactly(a, b):
    names = {b"\xff\xfe", b"new\nline", b" ", "é".encode(), b"e\xcc\x81", b"x" * 255}
    for name in names:
        (a / os.fsdecode(name)).write_bytes(name)
    assert set(os.listdir(bytes(b))) == names
    with fails_with(errno.ENAMETOOLONG):
        (a / ("x" * 256)).touch()


def test_links(a, b):
    (a / "f").write_text("one")
    os.link(a / "f", a / "hard")
    (a / "soft").symlink_to("hard")
    assert (b / "f").stat().st_nlink == (a / "f").stat().st_nlink == 2
    assert (b / "soft").lstat().st_size == len(os.readlink(b / "soft")) == 4
    assert (b / "soft").samefile(b / "f")
    (b / "f").unlink()
    assert ((a / "soft").read_text(), (a / "hard").stat().st_nlink) == ("one", 1)


def test_rename_flags(a, b):
    (a / "x").write_text("x")
    (a / "y").mkdir()
    with fails_with(errno.EEXIST):
        rename(a / "x", a / "y", NOREPLACE)
    with fails_with(errno.EINVAL if os.geteuid() == 0 else errno.EPERM):
        rename(a / "x", a / "z", WHITEOUT)
    assert (b / "y").is_dir()
    rename(a / "x", a / "y", EXCHANGE)
    assert (b / "x").is_dir()
    rename(b / "y", b / "z", NOREPLACE)
    assert (a / "z").read_text() == "x"
    assert sorted(os.listdir(a)) == ["x", "z"]


@pytest.mark.parametrize("moment", [1_234_567_890_123_456_789, -1_000_000_001, 0])
def test_times_keep_their_nanoseconds(a, b, moment):
    with opened(a / "f", os.O_CREAT | os.O_WRONLY) as file:
        os.write(file, b"written back only later")
        os.utime(file, ns=(moment + 1, moment))
    for seen in (a / "f").stat(), (b / "f").stat():
        assert (seen.st_atime_ns, seen.st_mtime_ns) == (moment + 1, moment)


def test_touch_never_goes_back_before_a_write(a):
    for _ in range(20):
        (a / "f").write_text("x")
        written = (a / "f").stat().st_mtime_ns
        os.utime(a / "f")
        assert written <= (a / "f").stat().st_mtime_ns <= time.time_ns()


@needs_root
def test_owners_devices_and_set_id_bits(a, b):
    os.mknod(a / "null", stat.S_IFCHR | 0o600, os.makedev(259, 70000))
    assert (b / "null").stat().st_rdev == os.makedev(259, 70000)
    (a / "f").touch()
    (a / "f").chmod(0o6755)
    assert stat.S_IMODE((b / "f").stat().st_mode) == 0o6755
    os.chown(a / "f", 1234, 5678)
    seen = (b / "f").stat()
    assert (seen.st_uid, seen.st_gid, stat.S_IMODE(seen.st_mode)) == (1234, 5678, 0o755)


@needs_root
@needs("setpriv")
@pytest.mark.parametrize("change", ["echo x >> f", "echo x 1<> f", ": > f"])
def test_a_change_without_privilege_clears_set_id_bits(a, b, change):
    (a / "f").write_text("a program")
    (b / "f").chmod(0o6755)
    run("setpriv", "--bounding-set=-fsetid", "sh", "-c", change, cwd=a)
    assert [stat.S_IMODE((it / "f").stat().st_mode) for it in (a, b)] == [0o755, 0o755]


def test_fifos_and_sockets(a, b, monkeypatch):
    os.mkfifo(a / "fifo")
    monkeypatch.chdir(a)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    assert (b / "fifo").is_fifo()
    assert (b / "socket").is_socket()
    with opened(a / "fifo") as fifo:
        (a / "fifo").unlink()
        os.write(fifo, b"x")
        assert (os.read(fifo, 1), os.fstat(fifo).st_nlink) == (b"x", 0)


def test_extended_attributes(a, b):
    (a / "f").touch()
    assert os.listxattr(b / "f") == []
    os.setxattr(a / "f", "user.long", bytes(range(256)) * 200)
    os.setxattr(a / "f", "user.empty", b"", os.XATTR_CREATE)
    assert os.listxattr(b / "f") == ["user.empty", "user.long"]
    assert os.getxattr(b / "f", "user.long") == bytes(range(256)) * 200
    with fails_with(errno.EEXIST):
        os.setxattr(b / "f", "user.empty", b"x", os.XATTR_CREATE)
    os.removexattr(b / "f", "user.empty")
    with fails_with(errno.ENODATA):
        os.getxattr(a / "f", "user.empty")
    with fails_with(errno.ENODATA):
        os.setxattr(a / "f", "user.empty", b"x", os.XATTR_REPLACE)
    with fails_with(errno.EOPNOTSUPP):
        os.getxattr(a / "f", "system.posix_acl_access")


def test_statfs(a):
    seen = os.statvfs(a)
    assert 0 < seen.f_bavail <= seen.f_blocks
    assert seen.f_namemax == 255


def test_holes_read_as_zeros(a, b):
    with opened(a / "f", os.O_CREAT | os.O_RDWR) as file:
        os.pwrite(file, b"far", 1 << 40)
    with opened(b / "f") as file:
        assert os.pread(file, 100, (1 << 40) - 2) == b"\0\0far"
        os.ftruncate(file, 2)
        os.ftruncate(file, 4)
    assert (a / "f").read_bytes() == bytes(4)


def test_fallocate(a, b):
    with opened(a / "f", os.O_CREAT | os.O_RDWR) as file:
        os.write(file, b"0123456789")
        fallocate(file, 0, 0, 5)
        fallocate(file, KEEP_SIZE, 0, MIB)
        fallocate(file, PUNCH_HOLE | KEEP_SIZE, 1, 2)
        assert (b / "f").read_bytes() == b"0\0\0003456789"
        fallocate(file, ZERO_RANGE, 8, 4)
        fallocate(file, 0, 10, 4)
        assert os.pread(file, 99, 0) == (b / "f").read_bytes() == b"0\0\00034567" + bytes(6)
        with fails_with(errno.EOPNOTSUPP):
            fallocate(file, COLLAPSE_RANGE, 0, 4096)
        with fails_with(errno.ENOSPC):
            fallocate(file, 0, 0, 1 << 60)


def test_mappings(a, b):
    (a / "f").write_bytes(bytes(8192))
    with opened(a / "f") as file, mmap.mmap(file, 8192) as mapped:
        mapped[4094:4098] = b"edge"
        mapped.flush()
        assert (b / "f").read_bytes()[4093:4099] == b"\0edge\0"
        with opened(b / "f") as other:
            os.pwrite(other, b"other", 0)
        eventually(lambda: mapped[:5] == b"other")


def test_running_a_program_that_another_machine_replaces(a, b):
    shutil.copy(shutil.which("echo"), a / "program")
    assert run("echo", "first", executable=b / "program") == "first\n"
    (a / "program").write_text("#!/bin/sh\necho second\n")
    assert run(b / "program") == "second\n"


def test_an_open_file_outlives_its_name(a, b):
    with opened(a / "f", os.O_CREAT | os.O_RDWR) as file:
        os.write(file, b"before")
        (b / "f").unlink()
        os.write(file, b" and after")
        os.fsync(file)
        assert (os.pread(file, 99, 0), os.fstat(file).st_nlink) == (b"before and after", 0)
        assert os.listdir(a) == []


def test_a_large_directory_that_changes_while_it_is_read(a, b):
    names = [f"{number:0100}" for number in range(1100)]
    for name in names:
        os.mknod(a / name)
    seen = []
    for entry in os.scandir(b):
        seen.append(entry.name)
        if len(seen) % 10 == 0:
            (a / entry.name).rename(a / f"-{entry.name}")
    assert seen == names
    shutil.rmtree(b)
    assert not a.exists()
