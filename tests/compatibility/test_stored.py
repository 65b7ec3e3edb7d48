"""What an earlier release stored opens whole."""

import shutil
import subprocess

import pytest

import pfs.blocking
from tests.compatibility import stored_contents as stored
from tests.e2e.cluster import Cluster


@pytest.fixture(params=sorted(stored.ARCHIVES.glob("*.tar.xz")), ids=lambda path: path.name)
def cluster(request, tmp_path, monkeypatch):
    """Not yet started."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    cluster = Cluster(tmp_path / "cluster", tls=False, meta={"lease": "2s"})
    try:
        subprocess.run(["tar", "xf", request.param, "-C", cluster.directory], check=True)
        cluster.client("laptop", offline_dir="offline")
        for name in (*stored.SERVERS, "client", "laptop"):
            cluster.configure(name, cluster=(cluster.directory / "cluster-id").read_text().strip())
        yield cluster
        cluster.check_logs()
    finally:
        cluster.close()


def contents(client, folder):
    return {name: client.fetch(f"{folder}/{name}") for name in client.listdir(folder)}


def check_tree(cluster):
    with pfs.blocking.connect(cluster.config) as client:
        assert {path: client.fetch(path) for path in stored.FILES} == stored.FILES
        striped = client.stat("/tree/deep/symbolic")
        assert striped.id == client.stat("/tree/deep/linked").id
        assert (striped.links, striped.mode & 0o777) == (2, 0o640)
        assert striped.modified_ns == stored.MODIFIED_NS
        assert [len(slot) for slot in striped.recipe.slots] == [2, 2, 2]
        assert stored.on_volume(client, lambda volume: volume.xattrs(striped.id)) == stored.XATTRS
        (conflict,) = client.conflicts()
        assert (conflict.original, conflict.client) == ("/tree/report.txt", "desktop")
        assert client.fetch(conflict.path) == stored.CONFLICTING
        assert contents(client, "/trip") == stored.PINNED
        client.store("/written today", stored.STRIPED)
    assert cluster.json("fsck")["findings"] == []


def test_a_cluster_with_its_offline_directory_and_synced_folder(cluster):
    with pfs.blocking.connect(cluster.path("laptop")) as laptop:
        assert contents(laptop, "/trip") == stored.AFTER_THE_TRIP
    cluster.start()
    check_tree(cluster)
    with pfs.blocking.connect(cluster.path("laptop")) as laptop:
        laptop.reconnect()
    folder = cluster.directory / "folder"
    cluster.run("sync", "--once", folder, "/synced")
    local = {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
    with pfs.blocking.connect(cluster.config) as client:
        assert contents(client, "/trip") == stored.AFTER_THE_TRIP
        assert contents(client, "/synced") == local == stored.AFTER_THE_SYNC


def test_a_backup(cluster):
    shutil.rmtree(cluster.state("meta"))
    cluster.run("restore", cluster.directory / "metadata.backup")
    cluster.start()
    check_tree(cluster)


def test_there_is_an_archive():
    assert list(stored.ARCHIVES.glob("*.tar.xz"))
