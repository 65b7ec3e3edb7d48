"""Real servers lose disks and bits, join and leave, under a load that checks every byte."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from random import Random
from threading import Event

import pytest

from pfs.data.layout import Layout
from pfs.data.records import SLOTS, SlotKey
from tests.e2e.cluster import eventually
from tests.e2e.remote import Remote

KIB = 1 << 10
BLOCK = 4 * KIB
SIZE = 1024 * KIB
META = {"lease": "2s", "block_size": BLOCK, "stripe_unit": "64KiB", "repair_after": "1s"}


class Load:
    """One client writes and stores without pause, and another reads it all back."""

    def __init__(self, writer, reader):
        self.turns = 0
        self.stopping = Event()
        self._writer, self._reader = writer, reader
        self._files = {f"/file-{number}": os.urandom(SIZE >> number) for number in range(16)}
        self._busy = bytearray(os.urandom(SIZE))
        for path, data in {**self._files, "/busy": bytes(self._busy)}.items():
            writer.store(path, data)

    def run(self):
        random, written = Random(0), self._writer.open("/busy", "r+")
        read = self._reader.open("/busy", "r")
        while not self.stopping.wait(0.01):
            offset, piece = random.randrange(SIZE // 2), random.randbytes(200 * KIB)
            self._busy[offset : offset + len(piece)] = piece
            written.pwrite(piece, offset)
            written.fsync()
            assert read.pread(SIZE, 0).data == self._busy
            path = f"/file-{random.randrange(8, 16)}"
            self._files[path] = random.randbytes(random.randrange(100 * KIB))
            self._writer.store(path, self._files[path])
            self.turns += 1
        written.close()

    def check(self, client):
        for path, data in {**self._files, "/busy": self._busy}.items():
            assert client.fetch(path) == data, path


@contextmanager
def steady_load(cluster):
    """Yields a function that waits for a condition, and for the load to have moved on."""

    def until(condition=lambda: True):
        turns = load.turns
        eventually(lambda: running.done() or (load.turns > turns + 2 and condition()), 90)
        assert not running.done(), running.result()

    with Remote(cluster.client("a")) as a, Remote(cluster.client("b")) as b:
        load = Load(a, b)
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(load.run)
            try:
                until()
                yield until
                until()
            finally:
                load.stopping.set()
            running.result()
    with Remote(cluster.client("fresh")) as fresh:
        load.check(fresh)


def destroy(cluster, name):
    cluster.kill(name)
    shutil.rmtree(cluster.state(name))


def slot_files(cluster, name):
    return [path for path in (cluster.state(name) / SLOTS).rglob("*") if path.is_file()]


def copies_of(cluster, file):
    """The servers that have slot 0, and its path on each."""
    paths = {name: cluster.state(name) / SlotKey(file, 0).path for name in cluster.data_names}
    return {name: path for name, path in paths.items() if path.exists()}


def flip_bit(path, file):
    with path.open("r+b") as slot:
        at = Layout(SlotKey(file, 0), BLOCK).data_at(5000)
        os.pwrite(slot.fileno(), bytes([os.pread(slot.fileno(), 1, at)[0] ^ 1]), at)


def is_rebuilt(cluster, name):
    status = cluster.json("status")
    (server,) = (it for it in status["servers"] if it["name"] == name)
    return not (server["up"] or server["files_left"] or status["repair"]["surveying"])


def test_two_of_four_servers_are_destroyed_in_turn(make_cluster):
    cluster = make_cluster(data_servers=4, meta=META | {"copies": 2})
    with steady_load(cluster) as until:
        cluster.kill("data-4")
        until()
        cluster.start("data-4")
        until(lambda: cluster.json("status")["healthy"])
        destroy(cluster, "data-1")
        until(lambda: is_rebuilt(cluster, "data-1"))
        destroy(cluster, "data-2")
        assert "data-2 is down" in cluster.run("status").stdout
        for name in ("data-1", "data-2"):
            assert "has left the cluster" in cluster.run("drain", "--lost", name).stdout
        until(lambda: cluster.json("status")["healthy"])
        assert "no problems" in cluster.run("fsck").stdout


def test_a_server_joins_and_another_is_drained_with_one_copy(make_cluster):
    cluster = make_cluster(data_servers=1, meta=META)
    with steady_load(cluster) as until:
        refused = cluster.run("drain", "data-1", check=False)
        assert refused.returncode == 1
        assert "last data server" in refused.stderr
        cluster.start(cluster.add_data())
        assert "may be stopped and removed" in cluster.run("drain", "data-1").stdout
        assert slot_files(cluster, "data-1") == []
        destroy(cluster, "data-1")
        until(lambda: len(cluster.json("status")["servers"]) == 1)
        assert cluster.json("status")["healthy"]


def test_flipped_bits_are_mended_after_a_read_and_by_the_scrub(make_cluster):
    cluster = make_cluster(data_servers=2, meta=META)
    data = os.urandom(SIZE)
    with Remote(cluster.client("a")) as client:
        client.mkdir("/d")
        client.store("/d/f", data, stripe_width=1)
        file = client.stat("/d/f").id
    assert cluster.run("copies", "2", "/d", check=False).returncode == 1
    assert cluster.run("copies", "-r", "2", "/").stdout.startswith("1 file will have 2 copies")
    eventually(lambda: cluster.json("status")["healthy"])
    path = copies_of(cluster, file)["data-1"]
    sound = path.read_bytes()

    def read_until_mended():
        assert cluster.run("cat", "/d/f", text=False).stdout == data
        return path.read_bytes() == sound

    flip_bit(path, file)
    found = cluster.run("fsck", check=False)
    assert found.returncode == 1
    assert "/d/f: slot 0 on data server data-1 has 4096 damaged bytes" in found.stdout
    eventually(read_until_mended)

    flip_bit(path, file)
    cluster.configure("data-1", scrub_interval="1s")
    cluster.restart("data-1")
    eventually(lambda: path.read_bytes() == sound, what="the scrub")


def test_with_one_copy_damage_is_an_error_that_names_file_and_server(make_cluster):
    cluster = make_cluster(data_servers=1, meta=META)
    with Remote(cluster.client("a")) as client:
        names, paths = ("/flipped", "/missing", "/emptied", "/deleted"), {}
        for name in names:
            client.store(name, os.urandom(20 * KIB))
            paths[name] = copies_of(cluster, client.stat(name).id)["data-1"]
        cluster.stop("data-1")
        flip_bit(paths["/flipped"], client.stat("/flipped").id)
        paths["/missing"].unlink()
        client.delete("/deleted")
    cluster.start("data-1")
    eventually(lambda: not paths["/deleted"].exists())

    with Remote(cluster.client("b")) as client:
        for name in ("/flipped", "/missing"):
            with pytest.raises(OSError, match=f"data-1.*{name}"):
                client.fetch(name)
        eventually(lambda: "2 files.\n  /flipped\n  /missing\n" in cluster.run("status").stdout)
        destroy(cluster, "data-1")
        cluster.start("data-1")
        with pytest.raises(OSError, match=r"data-1.*/emptied"):
            client.fetch("/emptied")
        assert cluster.run("fsck", "--repair", check=False).returncode == 1
        for name in names[:3]:
            client.delete(name)
    eventually(lambda: cluster.json("status")["healthy"])
