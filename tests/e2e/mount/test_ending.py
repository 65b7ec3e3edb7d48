"""Starting, ending, and failures of the mount or the cluster."""

import errno
import mmap
import os
import random
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.e2e.cluster import PFS, eventually
from tests.e2e.mount.mounts import fails_with, needs, needs_root, opened, program, run

MIB = 1 << 20


def is_stuck_in_the_kernel(process):
    """Whether one of its threads is in a wait that no signal ends."""
    states = Path(f"/proc/{process.pid}/task").glob("*/stat")
    return any(state.read_text().rpartition(")")[2].split()[0] == "D" for state in states)


def test_unmounting_straight_after_a_large_copy(small_cluster, mount):
    a = mount(small_cluster, "a")
    data = random.Random(1).randbytes(MIB) * 64
    (a / "f").write_bytes(data)
    assert a.unmount() == 0
    assert small_cluster.run("cat", "/f", text=False).stdout == data


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_writes_back_open_files_and_mappings(small_cluster, mount, number):
    a = mount(small_cluster, "a")
    writer = """
        import mmap, os, sys
        file = os.open(sys.argv[1], os.O_CREAT | os.O_RDWR)
        os.write(file, b"written ......")
        mapped = mmap.mmap(file, 0)
        mapped[8:] = b"mapped"
        print(os.pread(file, 99, 0).decode())
        input()
        try:
            os.pread(file, 99, 0)
        except OSError as error:
            print(error.errno)
    """
    with program(writer, a / "f") as process:
        assert process.stdout.readline() == "written mapped\n"
        assert a.end(number) == 0
        assert not a.is_mounted()
        assert process.communicate("\n", 30)[0] == f"{errno.ENOTCONN}\n"
    assert small_cluster.run("cat", "/f").stdout == "written mapped"


def test_without_data_servers_fsync_and_close_fail_and_so_does_the_mount(small_cluster, mount):
    a = mount(small_cluster, "a", timeout="1s")
    file = os.open(a / "f", os.O_CREAT | os.O_WRONLY)
    small_cluster.kill("data-1")
    os.write(file, b"never stored")
    with fails_with(errno.EIO):
        os.fsync(file)
    with fails_with(errno.EIO):
        os.close(file)
    assert a.end() == 1
    assert "data-1" in a.log().splitlines()[0]
    assert "not written back" in a.log().splitlines()[-1]


def test_a_signal_that_a_wrapper_repeats_at_once_gives_up_nothing(small_cluster, mount):
    a = mount(small_cluster, "a")
    file = os.open(a / "f", os.O_CREAT | os.O_WRONLY)
    small_cluster.freeze("data-1")
    os.write(file, b"kept")
    a.process.send_signal(signal.SIGINT)
    a.process.send_signal(signal.SIGTERM)
    eventually(lambda: not a.is_mounted())
    small_cluster.thaw("data-1")
    assert a.process.wait(30) == 0
    with fails_with(errno.ENOTCONN):
        os.close(file)
    assert small_cluster.run("cat", "/f").stdout == "kept"


def test_a_second_signal_gives_up_on_writing_back(small_cluster, mount):
    a = mount(small_cluster, "a", timeout="10m")
    file = os.open(a / "f", os.O_CREAT | os.O_WRONLY)
    small_cluster.kill("data-1")
    os.write(file, b"never stored")
    a.process.send_signal(signal.SIGINT)
    eventually(lambda: "Still writing back" in a.log())
    assert a.end(signal.SIGINT) == 1
    assert "not written back" in a.log().splitlines()[-1]
    with fails_with(errno.ENOTCONN):
        os.close(file)


@needs_root
def test_a_full_disk(make_cluster, mount):
    cluster = make_cluster(start=False, data_servers=1, tls=False)
    cluster.state("data-1").mkdir(exist_ok=True)
    run("mount", "-t", "tmpfs", "-o", "size=80m", "tmpfs", cluster.state("data-1"))
    try:
        cluster.start()
        a = mount(cluster, "a")
        with fails_with(errno.ENOSPC):
            (a / "f").write_bytes(b"x" * 100 * MIB)
        (a / "f").unlink()
        eventually(lambda: os.statvfs(cluster.state("data-1")).f_bavail > 15_000)
        (a / "f").write_bytes(b"room again")
        assert cluster.run("cat", "/f").stdout == "room again"
    finally:
        run("umount", "-l", cluster.state("data-1"))


def test_without_the_metadata_server_calls_end_at_the_timeout_or_on_ctrl_c(small_cluster, mount):
    a, b = mount(small_cluster, "a", timeout="1s"), mount(small_cluster, "b", timeout="10m")
    caller = """
        import os, signal, sys
        signal.signal(signal.SIGUSR1, lambda *_: None)
        signal.signal(signal.SIGINT, lambda *_: sys.exit(7))
        print("calling")
        os.mkdir(sys.argv[1])
    """
    with opened(a / "f", os.O_CREAT | os.O_RDWR) as file:
        os.write(file, b"before")
        small_cluster.kill("meta")
        with program(caller, b / "x") as interrupted, program(caller, b / "y") as patient:
            assert interrupted.stdout.readline() == patient.stdout.readline() == "calling\n"
            with fails_with(errno.EIO):
                (a / "z").mkdir()
            patient.send_signal(signal.SIGUSR1)
            interrupted.send_signal(signal.SIGINT)
            assert interrupted.wait(30) == 7
            small_cluster.start("meta")
            assert patient.wait(30) == 0
        assert (b / "y").is_dir()
        os.write(file, b" and after")
    assert (b / "f").read_bytes() == b"before and after"
    assert "metadata server" in a.log()


def test_a_frozen_or_killed_mount_serves_nothing_stale(small_cluster, mount):
    a, b = mount(small_cluster, "a"), mount(small_cluster, "b")
    (a / "f").write_bytes(b"first")

    def warm(file, content):
        assert {os.pread(file, 99, 0) for _ in range(5)} == {content}

    with ThreadPoolExecutor() as pool:
        file = os.open(b / "f", os.O_RDONLY)
        try:
            warm(file, b"first")
            b.freeze()
            (a / "f").write_bytes(b"later")
            reading, size = pool.submit(os.pread, file, 99, 0), pool.submit(os.fstat, file)
            time.sleep(0.2)
            assert not (reading.done() or size.done())
            b.thaw()
            assert reading.result(30) == b"later"

            warm(file, b"later")
            b.end(signal.SIGKILL)
            (a / "f").write_bytes(b"final")
            with fails_with(errno.ENOTCONN):
                os.pread(file, 99, 0)
        finally:
            b.process.kill()
            with fails_with(errno.ENOTCONN):
                os.close(file)
    complaint = small_cluster.run("mount", b.path, check=False).stderr
    assert "fusermount3 -u" in complaint


def test_a_mount_that_is_killed_while_it_drops_pages_leaves_nobody_stuck(small_cluster, mount):
    """A read holds its page while the data server is frozen, and an eviction must drop that."""
    a, b = mount(small_cluster, "a"), mount(small_cluster, "b")
    (a / "f").write_bytes(bytes(mmap.PAGESIZE))
    reader = """
        import os, sys
        file = os.open(sys.argv[1], os.O_RDONLY)
        print("open")
        input()
        os.read(file, 1)
    """
    with program(reader, b / "f") as process:
        assert process.stdout.readline() == "open\n"
        small_cluster.freeze("data-1")
        print(file=process.stdin, flush=True)
        eventually(lambda: is_stuck_in_the_kernel(process))
        [session] = {
            it["session"] for it in small_cluster.json("tokens", "/f") if it["client"] == "b"
        }
        small_cluster.spawn("evict", str(session), stdout=subprocess.DEVNULL)
        eventually(lambda: is_stuck_in_the_kernel(b.process))
        assert b.end(signal.SIGKILL) == -signal.SIGKILL
        assert process.wait(30) == 1


def test_what_cannot_be_mounted_on(small_cluster, mount, tmp_path):
    def complaint(path, **environment):
        result = subprocess.run(
            [*PFS, "mount", path],
            env=small_cluster.environment() | environment,
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
        return result.stderr

    (tmp_path / "file").touch()
    assert "mkdir" in complaint(tmp_path / "absent")
    assert "not a directory" in complaint(tmp_path / "file")
    assert "mounted there already" in complaint(mount(small_cluster, "a").path)
    assert "install the package fuse3" in complaint(tmp_path, PATH="/nowhere")


@needs_root
@needs("unshare", "setpriv")
def test_an_ordinary_user(small_cluster, mount):
    """In a mount namespace with a /dev/fuse that is open to all, as distributions make it.

    The user keeps one capability, to read the interpreter and the checkout wherever they are.
    """
    prepare = """
        mount -t tmpfs tmpfs /mnt
        mknod -m 666 /mnt/fuse c 10 229
        mount --bind /mnt/fuse /dev/fuse
        install -d -o 65534 /mnt/home /mnt/home/pfs
        exec setpriv --reuid 65534 --regid 65534 --clear-groups \\
            --inh-caps +dac_read_search --ambient-caps +dac_read_search sh -ec "$0" sh "$@"
    """
    use = """
        cd /mnt/home
        mkfifo said
        timeout 60 "$@" mount pfs > said &
        read -r ready < said
        echo mine > pfs/open/f
        echo theirs 2> /dev/null > pfs/closed/f || echo denied
        stat -c %u pfs/open/f
        kill $!
        wait $!
        ls -A pfs
    """
    small_cluster.run("mkdir", "/open", "/closed")
    (mount(small_cluster, "a") / "open").chmod(0o777)
    command = "unshare", "--mount", "sh", "-ec", prepare, use, *PFS
    assert run(*command, env=small_cluster.environment()).split() == ["denied", "65534"]
    assert small_cluster.run("cat", "/open/f").stdout == "mine\n"
