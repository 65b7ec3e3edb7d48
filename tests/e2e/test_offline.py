"""Offline work with real servers, real clients and kill -9."""

import asyncio
import errno
import os
import sqlite3
from contextlib import closing, suppress
from functools import partial
from itertools import count

import pytest

import pfs.blocking
from tests import offline_rules as rules
from tests.e2e.cluster import Cluster, eventually
from tests.e2e.remote import Remote

_numbers = count(1)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("offline"), 2, meta={"lease": "2s"}) as started:
        yield started


@pytest.fixture(scope="module")
def other(cluster):
    with pfs.blocking.connect(cluster.config) as client:
        yield client


@pytest.fixture
def config(cluster, tmp_path):
    return cluster.client(f"laptop-{next(_numbers)}", offline_dir=tmp_path / "offline")


class Awaited:
    """A blocking client or file, for the scripts that the simulator runs too."""

    def __init__(self, inner):
        self._inner = inner

    def __getattr__(self, name):
        async def call(*arguments):
            result = getattr(self._inner, name)(*arguments)
            return Awaited(result) if name == "open" else result

        return call

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        self._inner.close()


def script(function, client, *arguments):
    return asyncio.run(function(Awaited(client), *arguments))


def local_status(cluster, config):
    return cluster.json("status", config=config)["offline"]


def test_every_row_of_the_rule(other, config):
    other.mkdir("/rows")
    for name in rules.CASES:
        script(rules.build, other, f"/rows/{name}")
    with Remote(config) as laptop:
        laptop.pin("/rows")
        laptop.disconnect()
        for name, case in rules.CASES.items():
            script(rules.perform, laptop, f"/rows/{name}", case.local)
            script(rules.perform, other, f"/rows/{name}", case.remote)
    with Remote(config) as laptop:
        report = laptop.reconnect()
        laptop.disconnect()
        for name, case in rules.CASES.items():
            assert script(rules.tree, other, f"/rows/{name}") == case.expected, name
            assert script(rules.tree, laptop, f"/rows/{name}") == case.expected, name
    copies = [path for case in rules.CASES.values() for path in case.expected if path[-1] == "!"]
    assert len(report.conflicts) == len(copies)


def test_repeated_disconnections_give_one_copy_for_each_conflict(other, config):
    other.mkdir("/again")
    other.store("/again/f", b"base")
    with pfs.blocking.connect(config) as laptop, laptop.open("/again/f", "r+") as file:
        laptop.pin("/again")
        for round_ in range(6):
            laptop.disconnect()
            file.pwrite(b"A%d" % round_, 0)
            if round_ % 2:
                with other.open("/again/f", "r+") as theirs:
                    theirs.pwrite(b"B%d" % round_, 0)
            assert len(laptop.reconnect().conflicts) == round_ % 2
            assert file.pread(9, 0).data == b"%c%dse" % (b"AB"[round_ % 2], round_)
    found = script(rules.walk, other, "/again")
    assert sorted(found.values()) == [b"A1se", b"A3se", b"A5se", b"B5se"]


def test_kills_during_reconciliation_lose_and_double_nothing(cluster, other, config):
    names = [f"/killed/{number:02}" for number in range(40)]
    other.mkdir("/killed")
    for name in names:
        other.store(name, b"base")
    with pfs.blocking.connect(config) as laptop:
        laptop.pin("/killed")
        laptop.disconnect()
        for name in names:
            with laptop.open(name, "a") as file:
                file.write(b" mine")
            laptop.store(f"{name}-new", b"new")
    for name in names[::4]:
        other.store(name, b"theirs")
    for _ in range(3):
        watch = other.watch("/killed")
        with Remote(config), suppress(TimeoutError):
            watch.next(timeout=5)
    cluster.run("ls", config=config)
    expected = {}
    for name in names:
        expected[name[7:]], expected[f"{name[7:]}-new"] = "base mine", "new"
    for name in names[::4]:
        expected[name[7:]], expected[f"{name[7:]}!"] = "theirs", "base mine"
    assert script(rules.tree, other, "/killed") == expected


def test_one_process_owns_the_directory_and_its_children_work_online(other, config):
    with pfs.blocking.connect(config) as laptop:
        with pytest.raises(OSError, match=f"in use by process {os.getpid()}") as caught:
            pfs.blocking.connect(config)
        assert caught.value.errno == errno.EBUSY
    with Remote(config) as laptop:
        assert laptop.run(store_in_a_child, "/forked") == 0
        laptop.store("/parent", b"parent")
        laptop.disconnect()
        assert laptop.fetch("/parent") == b"parent"
    assert other.fetch("/forked") == b"child"


def store_in_a_child(client, path):
    child = os.fork()
    if not child:
        try:
            client.store(path, b"child")
            client.close()
            os._exit(0)
        finally:
            os._exit(1)
    return os.waitpid(child, 0)[1]


def test_a_read_only_client_may_not_write_offline_either(cluster, tmp_path):
    config = cluster.client("reader", read_only=True, offline_dir=tmp_path)
    with pfs.blocking.connect(config) as reader:
        reader.disconnect()
        with pytest.raises(PermissionError):
            reader.mkdir("/refused")


def test_a_directory_that_cannot_be_used_is_refused_by_name(cluster, config, tmp_path):
    pfs.blocking.connect(config).close()
    path = tmp_path / "offline" / "offline.db"
    assert path.stat().st_mode & 0o077 == 0
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(OSError, match=r"has format 2.*upgrade"):
        pfs.blocking.connect(config)
    path.write_bytes(b"not a database" * 100)
    with pytest.raises(OSError, match="cannot use the offline directory"):
        pfs.blocking.connect(config)
    assert path.read_bytes() == b"not a database" * 100


def test_without_a_directory_the_calls_say_what_to_set(cluster, other):
    with pytest.raises(OSError, match="offline_dir"):
        other.disconnect()
    assert "offline_dir" in cluster.run("pin", "/", check=False).stderr


def test_an_outage_from_end_to_end(cluster, other, config):
    other.mkdir("/trip")
    other.store("/trip/notes", b"one\n")
    other.store("/unpinned", b"far away")
    conflicts = len(other.conflicts())
    run = partial(cluster.run, config=config)
    with Remote(config) as laptop:
        run("pin", "/trip")
        assert run("ls", "/trip").stdout == "notes\n"
        assert local_status(cluster, config)["online"]
        file = laptop.open("/trip/notes", "a")
        file.append(b"two\n")
        cluster.kill()
        file.fsync()
        file.append(b"three\n")
        file.fsync()
        status = local_status(cluster, config)
        assert (status["online"], status["unsent_files"], status["unsent_bytes"]) == (False, 1, 10)
        assert status["pins"] == ["/trip"]
        assert len(cluster.json("conflicts", config=config)) == conflicts
        assert "until the cluster is back" in run("pin", "/unpinned").stdout
        refused = run("ls", check=False)
        assert refused.returncode == 1
        assert f"in use by process {laptop.process.pid}" in refused.stderr
    assert run("cat", "/trip/notes").stdout == "one\ntwo\nthree\n"
    assert "not yet sent: 2 files" in run("put", "-", "/trip/new", input="new").stderr
    assert "pfs pin" in run("cat", "/unpinned", check=False).stderr
    assert "Not yet sent: 2 files, 13 B" in run("status").stdout
    with Remote(config) as laptop:
        assert laptop.listdir("/trip") == ["new", "notes"]
        cluster.start()
        eventually(lambda: "new" in other.listdir("/trip"))
        eventually(lambda: local_status(cluster, config)["online"])
    assert script(rules.walk, other, "/trip") == {"/new": b"new", "/notes": b"one\ntwo\nthree\n"}
    assert "Everything has been sent" in run("status").stdout
