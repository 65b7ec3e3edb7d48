"""What the wire cannot carry is refused at once. A server would only drop the connection."""

import os

import fsspec
import pytest

import pfs.blocking
from pfs import classic
from pfs.core.limits import HEADER_BYTES
from pfs.fsspec import _filesystem
from tests.e2e.test_commands import command  # noqa: F401

NUMBERS = [-(1 << 63), 1 << 63, 1 << 64, 10**400, 10**5000]
NAMES = ["n" * 256, "n/" * 3000, "n" * (HEADER_BYTES + 1), "a\0b", "\ud800"]

WITH_A_NUMBER = {
    "create width": lambda it, n: it.client.create(it.new, n),
    "create copies": lambda it, n: it.client.create(it.new, copies=n),
    "create mode": lambda it, n: it.client.create(it.new, mode=n),
    "open width": lambda it, n: it.client.open(it.new, "w", stripe_width=n),
    "mkdir mode": lambda it, n: it.client.mkdir(it.new, mode=n),
    "store mode": lambda it, n: it.client.store(it.path, b"x", mode=n),
    "store time": lambda it, n: it.client.store(it.path, b"x", modified_ns=n),
    "store version": lambda it, n: it.client.store(it.path, b"x", if_version=n),
    "delete version": lambda it, n: it.client.delete(it.path, if_version=n),
    "set mode": lambda it, n: it.client.set_attributes(it.path, mode=n),
    "set time": lambda it, n: it.client.set_attributes(it.path, modified_ns=n),
    "watch": lambda it, n: it.client.watch("/", n),
    "pwrite": lambda it, n: it.file.pwrite(b"x", n),
    "seek and write": lambda it, n: (it.file.seek(n), it.file.write(b"x")),
    "truncate": lambda it, n: it.file.truncate(n),
    "classic create": lambda it, n: classic.pfs_create(it.new, n),
    "classic write": lambda it, n: classic.pfs_write(it.descriptor, b"x", n),
    "fsspec width": lambda it, n: it.fs.pipe_file(it.path, b"x", stripe_width=n),
    "fsspec copies": lambda it, n: it.fs.open(it.new, "wb", copies=n),
}
WITH_A_NAME = {
    **{
        call: lambda it, name, call=call: getattr(it.client, call)(name)
        for call in ("create", "open", "fetch", "stat", "listdir", "mkdir", "delete", "watch")
    },
    "store": lambda it, name: it.client.store(name, b"x"),
    "rename": lambda it, name: it.client.rename(it.path, name),
    "symlink": lambda it, name: it.client.symlink(name * 17 if len(name) == 256 else name, it.new),
    "classic open": lambda it, name: classic.pfs_open(name, "r"),
    "fsspec pipe": lambda it, name: it.fs.pipe_file(name, b"x"),
    "fsspec mv": lambda it, name: it.fs.mv(it.path, name),
}


@pytest.fixture(scope="module")
def config(shared_cluster):
    return shared_cluster.client("bounds", timeout=5)


class Ways:
    def __init__(self, config, client):
        self.client = client
        self.path, self.new = (f"/bounds-{os.urandom(4).hex()}" for _ in range(2))
        client.store(self.path, b"data")
        self.file = client.open(self.path, "r+")
        self.descriptor = classic.pfs_open(self.path, "rw")
        self.fs = fsspec.filesystem("pfs", config=config)


@pytest.fixture(scope="module")
def ways(config):
    client_id = classic.pfs_initialize(config)
    with pfs.blocking.connect(config) as client:
        yield Ways(config, client)
    classic.pfs_finish(client_id)
    while _filesystem._clients:
        _filesystem._clients.popitem()[1].close()


def check_refused(ways, call, value):
    with pytest.raises(pfs.PFSError) as caught:
        call(ways, value)
    assert not isinstance(caught.value, TimeoutError)
    assert ways.client.fetch(ways.path) == b"data"


@pytest.mark.parametrize("call", WITH_A_NUMBER)
def test_a_number_out_of_range(ways, call):
    for number in NUMBERS:
        check_refused(ways, WITH_A_NUMBER[call], number)


@pytest.mark.parametrize("call", WITH_A_NAME)
def test_an_impossible_name(ways, call):
    for name in NAMES:
        check_refused(ways, WITH_A_NAME[call], name)


def test_an_impossible_name_to_pin(shared_cluster, ways, tmp_path):
    config = shared_cluster.client("bounds-laptop", timeout=5, offline_dir=tmp_path)
    with pfs.blocking.connect(config) as client:
        for name in NAMES:
            check_refused(ways, lambda _, name: client.pin(name), name)
            check_refused(ways, lambda _, name: client.unpin(name), name)


def test_the_largest_numbers_that_pass_the_check_are_answered(ways):
    most = (1 << 63) - 1
    for call in "pwrite", "truncate", "store version", "delete version":
        check_refused(ways, WITH_A_NUMBER[call], most)
    for time in most, -most:
        ways.client.set_attributes(ways.path, modified_ns=time)
        assert ways.client.stat(ways.path).modified_ns == time


def test_a_read_beyond_any_file_is_short(ways):
    for number in (1 << 63) - 2, *NUMBERS[1:]:
        assert ways.file.pread(number, 0).data == b"data"
        assert ways.file.pread(1, number).data == b""
        assert ways.fs.cat_file(ways.path, -number, number) == b"data"


@pytest.mark.parametrize("timeout", [float("nan"), "5", 10**400], ids=["nan", "text", "huge"])
def test_a_timeout_that_is_no_time(ways, config, timeout):
    for call in (
        lambda it, timeout: it.client.stat(it.path, timeout=timeout),
        lambda it, timeout: it.file.fsync(timeout=timeout),
        lambda it, timeout: pfs.blocking.connect(config, timeout=timeout),
    ):
        check_refused(ways, call, timeout)


@pytest.mark.parametrize("timeout", [float("inf"), 1e300, 1 << 64])
def test_an_endless_timeout(ways, config, timeout):
    with pfs.blocking.connect(config, timeout=timeout) as client:
        assert client.fetch(ways.path, timeout=timeout) == b"data"


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["evict", 1 << 63], 2),
        (["evict", (1 << 63) - 1], 1),
        (["revoke", "n" * 100_000], 2),
        (["drain", "n" * 100_000], 1),
        (["copies", 1 << 64, "/"], 2),
        (["put", "--stripe-width", 1 << 64, __file__, "/bounds"], 1),
        (["bench", "--stripe-width", 1 << 64], 1),
        *(([name, "n" * 100_000], 1) for name in ("ls", "stat", "cat", "rm", "mkdir", "tokens")),
    ],
    ids=lambda it: str(it)[:30],
)
def test_a_command(command, arguments, status):  # noqa: F811
    assert "gave up" not in command(*arguments, status=status)
