"""Mounting and unmounting, through fusermount3 so that it needs no root. All of this blocks."""

import errno
import os
import re
import shutil
import socket
import stat
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from pfs.core.errors import Busy, Denied, NotADirectory, PFSError, Unsupported
from pfs.core.limits import KIB
from pfs.mount import kernel

_DEVICE = "/dev/fuse"
_HELPER = "fusermount3"
_HELPER_SECONDS = 30
_READ_AHEAD_BYTES = 2 * kernel.REQUEST_BYTES


def _helper() -> str:
    path = shutil.which(_HELPER)
    if path is None:
        raise Unsupported(
            f"{_HELPER} is missing; install the package fuse3, as with `sudo apt install fuse3`"
        )
    return path


def _run_helper(*arguments: str, channel: int | None = None) -> str:
    """Returns its complaint, if it failed."""
    try:
        result = subprocess.run(
            [_helper(), *arguments],
            env=os.environ | ({} if channel is None else {"_FUSE_COMMFD": str(channel)}),
            pass_fds=() if channel is None else (channel,),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_HELPER_SECONDS,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        return f"{_HELPER} did not finish in {_HELPER_SECONDS} s"
    if not result.returncode:
        return ""
    return " ".join(os.fsdecode(result.stderr).split()) or f"{_HELPER} failed"


class MountPoint:
    def __init__(self, path: str) -> None:
        """Raises, with the remedy, if mounting there cannot work."""
        self.path = os.path.realpath(path)
        self._device_number = ""
        self._guard: subprocess.Popen[bytes] | None = None
        if not sys.platform.startswith("linux"):
            raise Unsupported("`pfs mount` needs Linux; `pfs sync` keeps a folder here instead")
        _helper()
        if not os.path.exists(_DEVICE):
            raise Unsupported(
                f"{_DEVICE} is missing; run `sudo modprobe fuse`, or give the container that device"
            )
        self._check_directory(path)

    def _check_directory(self, name: str) -> None:
        unmount = f"unmount it with `{_HELPER} -u`"
        try:
            mode = os.stat(self.path).st_mode
        except OSError as error:
            if error.errno == errno.ENOTCONN:
                raise Busy(f"a mount that has ended is still there; {unmount}", name) from None
            if error.errno == errno.ENOENT:
                raise NotADirectory("no such directory; make it with `mkdir`", name) from None
            raise
        if not stat.S_ISDIR(mode):
            raise NotADirectory("this is not a directory; name an empty one", name)
        if self._topmost()[1] == "fuse.pfs":
            raise Busy(f"PFS is mounted there already; {unmount}", name)

    def attach(self, allow_other: bool) -> int:
        """Returns the open device."""
        options = "default_permissions,fsname=pfs,subtype=pfs" + allow_other * ",allow_other"
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                complaint = _run_helper("-o", options, "--", self.path, channel=theirs.fileno())
            if complaint:
                remedy = f"; let this user read and write {_DEVICE}" * (_DEVICE in complaint)
                raise Denied(f"cannot mount: {complaint}{remedy}")
            _, [device], _, _ = socket.recv_fds(ours, 1, 1)
        os.set_inheritable(device, False)
        self._device_number = self._topmost()[0]
        try:
            self._guard = self._start_guard(device)
        except BaseException:
            os.close(device)
            self.detach()
            raise
        return device

    def _start_guard(self, device: int) -> "subprocess.Popen[bytes]":
        script = Path(__file__).with_name("guard.py")
        connection = self._device_number.partition(":")[2]
        return subprocess.Popen(
            [sys.executable, "-I", "-S", script, str(device), str(os.getpid()), connection],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            pass_fds=(device,),
            cwd="/",
            start_new_session=True,
        )

    def widen_read_ahead(self) -> None:
        """Only root may. Others read in smaller requests, from the client's own read-ahead."""
        with suppress(OSError):
            os.stat(self.path)  # The kernel sets its own value before it lets this through.
            setting = Path(f"/sys/class/bdi/{self._device_number}/read_ahead_kb")
            setting.write_text(str(_READ_AHEAD_BYTES // KIB))

    def detach(self) -> None:
        """Take it out of the tree even if it is in use, unless someone has done so already."""
        if self._topmost() == (self._device_number, "fuse.pfs"):
            complaint = _run_helper("-u", "-z", "--", self.path)
            if complaint:
                raise PFSError(f"cannot unmount: {complaint}")

    def dismiss_guard(self) -> None:
        if self._guard is not None:
            self._guard.communicate()

    def _topmost(self) -> tuple[str, str]:
        """The device number and type of what is mounted here."""
        escaped = re.sub(rb"[ \t\n\\]", lambda it: b"\\%03o" % ord(it[0]), os.fsencode(self.path))
        for line in reversed(Path("/proc/self/mountinfo").read_bytes().split(b"\n")[:-1]):
            fields = line.split(b" ")
            if fields[4] == escaped:
                return os.fsdecode(fields[2]), os.fsdecode(fields[fields.index(b"-") + 1])
        return "", ""
