"""Several metadata servers on one store, in the simulator."""

from random import Random

import pytest

from pfs.meta import leadership
from pfs.meta.store.database import StoreFailed
from pfs.meta.store.sqlite import SqliteDatabase
from tests.simulation.cluster import SimCluster
from tests.store.rig import Tree

LEASE = 4.0


@pytest.fixture
def cluster():
    with SimCluster(meta_servers=3, data_servers=2, lease=LEASE) as cluster:
        yield cluster


def leaders(cluster):
    return [node for node in cluster.metas if node.serving]


@pytest.mark.parametrize(("fault", "leases"), [("crash", 0.7), ("pause", 1.0), ("stop", 0.2)])
def test_a_standby_takes_over_and_clients_keep_what_they_hold(cluster, fault, leases):
    writer, reader = Tree(cluster), Tree(cluster)
    file = writer.open("/f", "w")
    cluster.run(file.pwrite(b"only in the cache", 0))
    (old,), began = leaders(cluster), cluster.world.time
    getattr(cluster, fault)(old)
    assert reader.fetch("/f") == b"only in the cache"
    assert cluster.world.time - began < leases * LEASE
    cluster.resume(old)
    cluster.advance(LEASE)
    cluster.run(file.close())
    assert len(leaders(cluster)) == 1 and not old.serving


def test_a_new_client_does_not_wait_long_for_a_frozen_server(cluster):
    cluster.pause("meta-1")
    cluster.advance(LEASE)
    began = cluster.world.time
    Tree(cluster)
    assert cluster.world.time - began < 1.1


def test_a_woken_leader_sends_nothing(cluster):
    Tree(cluster)
    (old,) = leaders(cluster)
    server = old.program.leader()
    cluster.pause(old)
    cluster.advance(LEASE / 2)
    assert old.program.leader() is None
    peer = server.roster.servers[1].peer
    assert peer.failure is None
    server.tasks.spawn(server.roster.fence((1,)))
    assert "stopped serving" in peer.failure.message


def test_a_busy_store_queue_does_not_cost_the_lease(cluster):
    (leader,) = leaders(cluster)
    server = leader.program.leader()
    server._queue._worker._free_at = cluster.world.time + 3 * LEASE
    Tree(cluster).mkdir("/slow")
    assert leader.program.leader() is server


def test_all_stand_by_while_the_store_is_away_and_then_one_serves(cluster, monkeypatch):
    def fail(*_):
        raise StoreFailed("it is away")

    tree = Tree(cluster)
    with monkeypatch.context() as patch:
        patch.setattr(SqliteDatabase, "query", fail)
        making = tree.client.mkdir("/d")
        cluster.restart("meta-2")
        cluster.advance(2 * LEASE)
        assert not leaders(cluster)
    cluster.run(making)
    assert tree.listdir("/") == ["d"]
    assert all(node.alive for node in cluster.metas)


def test_a_server_alone_on_its_store_writes_nothing_while_idle_and_restarts_at_once():
    with SimCluster(lease=LEASE) as cluster:
        cluster.advance(LEASE)
        changes = cluster.store.connection.total_changes
        cluster.advance(10 * LEASE)
        assert cluster.store.connection.total_changes == changes
        cluster.run(cluster.restart("meta-1"), seconds=0.1)
        assert leaders(cluster)


def two_ever_lead(seed):
    random = Random(seed)
    with SimCluster(seed, data_servers=0, meta_servers=3, drift=0.04, lease=LEASE) as cluster:
        cluster.advance(LEASE)
        for _ in range(30):
            node = random.choice(leaders(cluster) * 3 + cluster.metas)
            random.choice([cluster.pause, cluster.pause, cluster.restart])(node)
            if cluster.world.run(LEASE * random.random(), lambda: len(leaders(cluster)) > 1):
                return True
            cluster.resume(node)
        cluster.until(lambda: leaders(cluster), LEASE)
    return False


def test_two_never_lead_at_once(monkeypatch):
    assert not any(map(two_ever_lead, range(10)))
    monkeypatch.setattr(leadership, "_TRUSTED_SHARE", 1.3)
    assert any(map(two_ever_lead, range(10)))
