from contextlib import ExitStack
from itertools import count

import pytest

from tests.e2e.cluster import Cluster, Ports


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory):
    """One default cluster for the whole run. Work in a folder of your own, and break nothing."""
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def make_cluster(tmp_path):
    """Takes the options of `Cluster`, and `start=False`. The logs are checked afterwards."""
    numbers = count(1)

    def make(start=True, **options):
        cluster = Cluster(tmp_path / f"cluster-{next(numbers)}", **options)
        stack.push(cluster)
        if start:
            cluster.start()
        return cluster

    with ExitStack() as stack:
        yield make


@pytest.fixture
def cluster(make_cluster):
    """A cluster of this test's own: three data servers, TLS, and a lease of 2 s."""
    return make_cluster(meta={"lease": "2s"})


@pytest.fixture
def first_port():
    """The first of a block of free ports, for a test that runs `init` itself."""
    ports = Ports()
    yield ports.first
    ports.release()
