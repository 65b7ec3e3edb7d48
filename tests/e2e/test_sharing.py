"""Caching clients in separate processes share files through real servers."""

import time

import pytest

from tests.e2e.cluster import Cluster, eventually
from tests.e2e.remote import Remote

UNIT = 4096
ROUNDS = 150


@pytest.fixture(scope="module")
def small_stripes(tmp_path_factory):
    keys = {"block_size": 1024, "stripe_unit": UNIT}
    with Cluster(tmp_path_factory.mktemp("sharing"), meta=keys) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def clients(small_stripes):
    configs = [small_stripes.client(name) for name in "ab"]
    configs.append(small_stripes.client("c", cache_size="8KiB"))
    with Remote(configs[0]) as a, Remote(configs[1]) as b, Remote(configs[2]) as c:
        yield a, b, c


def together(clients, work, path):
    clients[0].create(path, stripe_width=3)
    for client in clients:
        client.stat(path)
    for rank, client in enumerate(clients):
        client.begin(work, path, rank)
    return [client.result() for client in clients]


def write_own_bytes(client, path, rank):
    with client.open(path, "r+") as file:
        for offset in range(rank, 1023, 3):
            file.pwrite(b"abc"[rank : rank + 1], offset)


def test_different_bytes_of_one_block_all_survive(clients):
    together(clients, write_own_bytes, "/block")
    assert [client.fetch("/block") for client in clients] == [b"abc" * 341] * 3


def overwrite_and_look(client, path, rank):
    seen = []
    with client.open(path, "r+") as file:
        for _ in range(ROUNDS):
            file.pwrite(bytes([rank + 1]) * 5 * UNIT, 100)
            time.sleep(0.001)
            seen.append(frozenset(file.pread(5 * UNIT, 100).data))
    return seen


def test_overlapping_writes_across_stripes_never_mix(clients):
    seen = together(clients, overwrite_and_look, "/overlap")
    assert all(len(values) == 1 for reads in seen for values in reads)
    assert any(len(set(reads)) > 1 for reads in seen), "the clients never met"


def append_lines(client, path, rank):
    with client.open(path, "a") as file:
        return [(file.append(line := b"%d %04d\n" % (rank, n)), line) for n in range(500)]


def test_no_append_is_lost(clients):
    appended = sorted(it for lines in together(clients, append_lines, "/log") for it in lines)
    assert [offset for offset, _ in appended] == list(range(0, 1500 * 7, 7))
    assert clients[0].fetch("/log") == b"".join(line for _, line in appended)


def hold_a_part_then_want_all(client, path, rank):
    with client.open(path, "r+") as file:
        for _ in range(ROUNDS):
            file.pwrite(b"part", rank * UNIT)
            file.pwrite(bytes([rank + 1]) * 3 * UNIT, 0, timeout=20)


def read_then_upgrade(client, path, rank):
    with client.open(path, "r+") as file:
        for _ in range(ROUNDS):
            file.pread(3 * UNIT, 0)
            file.pwrite(bytes([rank + 1]) * 3 * UNIT, 0, timeout=20)


@pytest.mark.parametrize("work", [hold_a_part_then_want_all, read_then_upgrade])
def test_no_deadlock(clients, work):
    together(clients, work, f"/{work.__name__}")
    assert clients[0].fetch(f"/{work.__name__}") in [bytes([n]) * 3 * UNIT for n in (1, 2, 3)]
    assert clients[0].conflicts() == []


def test_a_lone_client_with_cached_data_sends_only_renewals(clients):
    client = clients[0]
    file = client.open("/lone", "w+")
    file.pwrite(b"." * 100_000, 0)
    file.fsync()
    before = client.stats()

    def renewed_meanwhile():
        assert file.pwrite(b"x" * 100_000, 0).cache_hit
        assert file.pread(200_000, 0) == (b"x" * 100_000, True)
        return client.stats().renewals > before.renewals

    eventually(renewed_meanwhile)
    after = client.stats()
    assert after.metadata_requests == before.metadata_requests
    assert after.data_requests == before.data_requests
