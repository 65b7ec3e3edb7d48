"""Expiry, renewal and revocation, on real TLS."""

import re
from datetime import timedelta

import pytest

import pfs.blocking
from pfs.cli.running import run
from pfs.config import certificates, load_client
from pfs.config.certificates import Authority, read_certificate
from pfs.core.errors import PFSError
from pfs.runtime.system import SystemRuntime
from pfs.wire.messages import Hello, Role
from pfs.wire.network import dial
from pfs.wire.peer import Peer
from pfs.wire.tcp import TcpNetwork
from pfs.wire.tls import Credentials
from tests.e2e.web import Web


def shorten(cluster, name):
    path = cluster.directory / "tls" / f"{name}.crt"
    old, authority = read_certificate(path), Authority.load(path.parent)
    path.write_bytes(authority.issue(name, old.role, old.hosts, old.public_key, timedelta(days=9)))


def expiring(cluster):
    warnings = "\n".join(cluster.json("status")["warnings"])
    return sorted(
        re.findall(r"(CA)'s certificate expires", warnings)
        + re.findall(r"of (\S+) expires", warnings)
    )


def test_status_warns_of_each_certificate_until_it_is_renewed(make_cluster, monkeypatch):
    monkeypatch.setattr(certificates, "_CA_LIFETIME", timedelta(days=100))
    cluster = make_cluster(start=False, data_servers=1)
    laptop = cluster.client("laptop")
    for name in ("meta", "data-1", "laptop"):
        shorten(cluster, name)
    cluster.start()
    with pfs.blocking.connect(laptop) as client:
        client.store("/a", b"kept")
        assert expiring(cluster) == ["CA", "data-1", "laptop", "meta"]
        assert "Healthy, with 4 warnings" in Web(cluster).text("/")
        expires = read_certificate(load_client(laptop).tls.certificate).expires.timestamp()
        assert (
            Web(cluster).metrics()["pfs_certificate_expiry_timestamp_seconds", "laptop"] == expires
        )
    cluster.run("renew", "--cluster", cluster.directory)
    cluster.stop()
    cluster.start()
    with pfs.blocking.connect(laptop) as client, client.open("/a", "r") as file:
        assert file.read() == b"kept"
        assert expiring(cluster) == ["CA"]


def greet_data_server(cluster, name, meanwhile=lambda: None):
    """As `name`, past the metadata server. Says whether the connection outlives `meanwhile`."""
    folder = cluster.directory / "tls"
    credentials = Credentials(folder / "ca.crt", folder / f"{name}.crt", folder / f"{name}.key")
    hello = Hello("data", load_client(cluster.config).settings.cluster, session=1000, server=1)

    async def greet(reactor):
        runtime = SystemRuntime(reactor)
        peer = Peer(runtime, "data-1", 30)
        network = TcpNetwork(reactor, credentials)
        await dial(network, cluster.address("data-1"), peer, hello, Role.DATA)
        meanwhile()
        await peer.ended.wait_at_most(runtime, 0.2)
        is_open = peer.failure is None
        peer.close()
        return is_open

    return run(greet)


def test_a_revoked_machine_is_shut_out_at_once_and_after_restarts(make_cluster):
    cluster = make_cluster(start=False, data_servers=2, meta={"lease": "2s"})
    cluster.start("meta", "data-1")
    cluster.start("data-2")
    laptop = cluster.client("laptop")
    client = pfs.blocking.connect(laptop)
    try:
        client.mkdir("/before")
        for name in ("laptop", "data-2"):
            assert not greet_data_server(cluster, name, lambda it=name: cluster.run("revoke", it))
        with pytest.raises(PFSError, match="revoked"):
            client.mkdir("/after")
    finally:
        client.close()
    assert cluster.processes["data-2"].wait(30) == 1

    cluster.run("renew", "laptop", "data-2", "--cluster", cluster.directory)
    cluster.restart("meta", "data-1")
    assert greet_data_server(cluster, load_client(cluster.config).tls.certificate.stem)
    for name in ("laptop", "data-2"):
        with pytest.raises(PFSError, match="revoked"):
            greet_data_server(cluster, name)
    with pytest.raises(PFSError, match="revoked"):
        pfs.blocking.connect(laptop)
    with pytest.raises(AssertionError, match="has been revoked"):
        cluster.start("data-2")

    cluster.start(cluster.add_data("data-3", directory=cluster.state("data-2")))
    servers = [(it["id"], it["name"], it["state"]) for it in cluster.json("status")["servers"]]
    assert servers == [(1, "data-1", "up"), (2, "data-3", "up")]
