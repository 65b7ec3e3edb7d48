"""What users see when real processes are killed or frozen, and when a disk is full."""

import errno
import os
import subprocess
import time
from contextlib import suppress

import pytest

from tests.e2e.cluster import eventually
from tests.e2e.remote import Remote

MIB = 1 << 20
LEASE = 2


def test_open_files_carry_on_through_kill_9_of_any_server_or_all(cluster):
    with Remote(cluster.client("a")) as a, Remote(cluster.client("b")) as b:
        writer, content = a.open("/f", "w+"), b""
        reader = b.open("/f", "r")
        for turn, victims in enumerate([["meta"], ["data-2"], [*cluster.processes]]):
            synced, cached = os.urandom(3 * MIB), os.urandom(1000)
            writer.pwrite(synced, len(content))
            writer.fsync()
            a.mkdir(f"/answered-{turn}")
            writer.pwrite(cached, len(content) + len(synced))
            content += synced + cached
            cluster.restart(*victims)
            assert reader.pread(len(content) + 1, 0).data == content
        writer.close()
        assert b.listdir("/") == ["answered-0", "answered-1", "answered-2", "f"]


def test_a_dead_client_gives_way_and_a_frozen_one_loses_nothing(cluster):
    configs = [cluster.client(name) for name in ("dead", "frozen", "idle", "other")]
    with (
        Remote(configs[0]) as dead,
        Remote(configs[1]) as frozen,
        Remote(configs[2]) as idle,
        Remote(configs[3]) as other,
    ):
        files = {}
        for name, client in {"dead": dead, "frozen": frozen, "idle": idle}.items():
            other.store(f"/{name}", b"0123456789")
            files[name] = client.open(f"/{name}", "r+")
            files[name].pread(10, 0)
            files[name].pwrite(b"late", 0)
        dead.kill()
        frozen.freeze()
        idle.freeze()

        assert other.fetch("/dead") == b"0123456789"
        taker = other.open("/frozen", "r+")
        taker.pwrite(b"NEW", 1)
        taker.close()
        time.sleep(LEASE)
        frozen.thaw()
        idle.thaw()

        files["idle"].close()
        assert other.fetch("/idle") == b"late456789"
        assert files["frozen"].pread(10, 0).data == b"0NEW456789"
        with pytest.raises(OSError, match=r"frozen\.conflict-frozen-") as refused:
            files["frozen"].fsync()
        assert refused.value.errno == errno.EIO
        (conflict,) = other.conflicts()
        assert other.fetch("/frozen") == b"0NEW456789"
        assert other.fetch(conflict.path) == b"late456789"


def test_with_a_server_down_calls_end_at_their_timeout_and_name_it(cluster):
    with Remote(cluster.client("a", timeout=1)) as client:
        cluster.run("put", "-", "/f", input="x" * 3 * MIB)
        reader, writer = client.open("/f", "r", timeout=30), client.open("/f", "r+", timeout=30)
        for stop, name in [(cluster.freeze, "data-2"), (cluster.kill, "data-2")]:
            stop(name)
            with pytest.raises(TimeoutError, match="data-2"):
                reader.pread(3 * MIB, 0)
        writer.pwrite(b"y" * 3 * MIB, 0)
        with pytest.raises(TimeoutError, match="data-2"):
            writer.fsync()
        cluster.start("data-2")
        writer.fsync(timeout=30)
        cluster.kill("meta")
        with pytest.raises(TimeoutError, match=f"metadata server {cluster.address('meta')}"):
            client.mkdir("/d")


@pytest.fixture
def small_disk(make_cluster):
    cluster = make_cluster(start=False, data_servers=1, tls=False)
    disk = cluster.state("data-1")
    disk.mkdir(exist_ok=True)
    mount = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", disk]
    if subprocess.run(mount, capture_output=True, timeout=30).returncode:
        pytest.skip("a small disk needs the right to mount a tmpfs")
    try:
        cluster.start()
        yield cluster
    finally:
        cluster.kill()
        subprocess.run(["umount", "--lazy", disk], check=True, timeout=30)


def test_a_full_data_disk_gives_enospc_until_there_is_room(small_disk):
    old, new = os.urandom(9 * MIB), os.urandom(9 * MIB)
    with Remote(small_disk.config) as client:
        client.store("/old", old)
        file = client.open("/new", "w")
        with pytest.raises(OSError, match="data-1") as full:
            file.pwrite(new, 0)
            file.fsync()
        assert full.value.errno == errno.ENOSPC
        with suppress(OSError):
            file.close()
        with pytest.raises(OSError) as full:
            client.store("/old", new)
        assert full.value.errno == errno.ENOSPC
        assert small_disk.run("cat", "/old", text=False).stdout == old
        client.delete("/old")
        client.delete("/new")
        eventually(lambda: os.statvfs(small_disk.state("data-1")).f_bavail * 4096 > 12 * MIB)
        client.store("/new", new)
        assert small_disk.run("cat", "/new", text=False).stdout == new
