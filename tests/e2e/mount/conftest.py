from contextlib import ExitStack
from itertools import count

import pytest

from tests.e2e.cluster import Cluster
from tests.e2e.mount.mounts import Mount, skip_without_fuse

_folders = count(1)


@pytest.fixture(scope="package")
def two_mounts(tmp_path_factory):
    skip_without_fuse()
    base = tmp_path_factory.mktemp("mounts")
    with (
        Cluster(base / "cluster", tls=False) as cluster,
        Mount(cluster, "a", base / "a") as first,
        Mount(cluster, "b", base / "b") as second,
    ):
        yield first.wait_ready(), second.wait_ready()
        assert (first.unmount(), second.unmount()) == (0, 0), first.log() + second.log()


@pytest.fixture
def a(two_mounts):
    """A new folder, seen through the first mount."""
    folder = two_mounts[0] / f"folder-{next(_folders)}"
    folder.mkdir()
    return folder


@pytest.fixture
def b(two_mounts, a):
    """The same folder, seen through the second."""
    return two_mounts[1] / a.name


@pytest.fixture
def small_cluster(make_cluster):
    """One that a test may break: one data server, and a short lease."""
    skip_without_fuse()
    return make_cluster(data_servers=1, tls=False, meta={"lease": "1.5s"})


@pytest.fixture
def mount(make_cluster, tmp_path):
    """Takes a cluster, a client's name, and keys for its configuration."""

    def start(cluster, name, *options, **keys):
        started = stack.enter_context(Mount(cluster, name, tmp_path / name, *options, **keys))
        return started.wait_ready()

    skip_without_fuse()
    with ExitStack() as stack:
        yield start
