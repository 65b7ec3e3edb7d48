"""A process beside the mount, which frees it if it is killed while dropping pages.

That thread cannot be killed while it waits for a page, the page waits for an answer from the dead
mount, and the kernel gives up on a mount only when all its threads have gone. So the guard fails
the requests until they have. It runs as a script, and so imports nothing of PFS.
"""

import errno
import os
import select
import struct
import sys
from contextlib import suppress

_OUT_HEADER = struct.Struct("=IiQ")
_UNIQUE = struct.Struct("=8xQ")
_NOTIFY_RESEND = 7
_BUFFER_BYTES = 2 << 20
_CHECK_MILLISECONDS = 1000


def guard(device: int, lifeline: int, mount: int, connection: str) -> None:
    """`lifeline` is a pipe that closes when the last thread of process `mount` has gone."""
    poller = select.poll()
    poller.register(lifeline, select.POLLIN)
    while not _is_dying(mount):
        if poller.poll(_CHECK_MILLISECONDS):
            return
    with suppress(OSError), open(f"/sys/fs/fuse/connections/{connection}/abort", "w") as abort:
        abort.write("1")
    # That needs the control file system. This needs Linux 6.9.
    with suppress(OSError):
        os.write(device, _OUT_HEADER.pack(_OUT_HEADER.size, _NOTIFY_RESEND, 0))
    poller.register(device, select.POLLIN)
    while poller.poll() == [(device, select.POLLIN)]:
        with suppress(OSError):
            [unique] = _UNIQUE.unpack_from(os.read(device, _BUFFER_BYTES))
            os.write(device, _OUT_HEADER.pack(_OUT_HEADER.size, -errno.ENOTCONN, unique))


def _is_dying(process: int) -> bool:
    """Whether its main thread has ended."""
    try:
        with open(f"/proc/{process}/stat", "rb") as status:
            return status.read().rpartition(b")")[2].split()[0] == b"Z"
    except OSError:
        return False


if __name__ == "__main__":
    guard(int(sys.argv[1]), sys.stdin.fileno(), int(sys.argv[2]), sys.argv[3])
