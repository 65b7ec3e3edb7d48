import errno
import fcntl
import os
import signal
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from tests.e2e.cluster import eventually
from tests.e2e.mount.mounts import fails_with, needs, opened, program, run, together

FLOCK = struct.Struct("hhqqi4x")
LOCKER = """
    import fcntl, signal, sys
    signal.signal(signal.SIGUSR1, lambda *_: sys.exit(7))
    file = open(sys.argv[1], "r+")
    print("asking")
    getattr(fcntl, sys.argv[2])(file, fcntl.LOCK_EX)
    print("locked")
    input()
"""
both_kinds = pytest.mark.parametrize("kind", ["lockf", "flock"])


@pytest.fixture(autouse=True)
def file(a):
    (a / "f").touch()


def takes(kind, descriptor, how=fcntl.LOCK_EX, *extent):
    try:
        getattr(fcntl, kind)(descriptor, how | fcntl.LOCK_NB, *extent)
    except BlockingIOError:
        return False
    return True


def test_ranges(a, b):
    with opened(a / "f") as here, opened(b / "f") as there:
        assert takes("lockf", here, fcntl.LOCK_EX, 10, 5)
        assert takes("lockf", there, fcntl.LOCK_EX, 5, 0)
        assert takes("lockf", there, fcntl.LOCK_EX, 0, 15)
        assert not takes("lockf", there, fcntl.LOCK_SH, 1, 14)
        found = fcntl.fcntl(there, fcntl.F_GETLK, FLOCK.pack(fcntl.F_RDLCK, 0, 0, 0, 0))
        assert FLOCK.unpack(found) == (fcntl.F_WRLCK, 0, 5, 10, 0)
        assert takes("lockf", here, fcntl.LOCK_SH, 10, 5)
        assert takes("lockf", there, fcntl.LOCK_SH, 1, 14)
        assert takes("flock", there)


def test_closing_any_descriptor_ends_a_process_s_locks_but_not_an_open_file_s(a, b):
    with opened(b / "f") as there:
        with opened(a / "f") as here:
            assert takes("lockf", here, fcntl.LOCK_EX, 1, 0)
            fcntl.fcntl(here, fcntl.F_OFD_SETLK, FLOCK.pack(fcntl.F_WRLCK, 0, 1, 1, 0))
            assert takes("flock", here)
            (a / "f").read_bytes()
            os.close(os.dup(here))
            assert takes("lockf", there, fcntl.LOCK_EX, 1, 0)
            assert not takes("lockf", there, fcntl.LOCK_EX, 1, 1)
            assert not takes("flock", there)
        eventually(lambda: takes("lockf", there, fcntl.LOCK_EX, 1, 1) and takes("flock", there))


@both_kinds
def test_a_waiter_gets_the_lock_when_its_owner_dies(a, b, kind):
    with opened(a / "f"), opened(b / "f") as there, ThreadPoolExecutor() as pool:
        with program(LOCKER, a / "f", kind) as owner:
            assert owner.stdout.readline() + owner.stdout.readline() == "asking\nlocked\n"
            assert not takes(kind, there)
            waiting = pool.submit(getattr(fcntl, kind), there, fcntl.LOCK_EX)
        waiting.result(30)


@both_kinds
@pytest.mark.parametrize(("number", "status"), [(signal.SIGUSR1, 7), (signal.SIGKILL, -9)])
def test_a_signal_ends_a_wait(a, b, kind, number, status):
    with opened(a / "f") as here, program(LOCKER, b / "f", kind) as waiter:
        assert takes(kind, here)
        assert waiter.stdout.readline() == "asking\n"
        time.sleep(0.1)
        waiter.send_signal(number)
        assert waiter.wait(30) == status
        getattr(fcntl, kind)(here, fcntl.LOCK_UN)
        eventually(lambda: takes(kind, here))


def test_two_flock_readers_that_both_upgrade(a, b):
    def upgrade(descriptor):
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        fcntl.flock(descriptor, fcntl.LOCK_UN)

    with opened(a / "f") as here, opened(b / "f") as there:
        assert takes("flock", here, fcntl.LOCK_SH)
        assert takes("flock", there, fcntl.LOCK_SH)
        together(partial(upgrade, here), partial(upgrade, there))
        assert takes("flock", here)
        with fails_with(errno.EAGAIN):
            fcntl.flock(there, fcntl.LOCK_SH | fcntl.LOCK_NB)


@needs("ping_pong")
def test_ping_pong_sees_both_writers(a, b):
    """Each reports by how much a counter rose between its visits: 2 if it sees the other."""

    def play(folder):
        return run("sh", "-c", "timeout 2.5 stdbuf -o0 ping_pong -rw f 3; [ $? = 124 ]", cwd=folder)

    for report in together(partial(play, a), partial(play, b)):
        assert "data increment = 2" in report
        assert "failed" not in report
