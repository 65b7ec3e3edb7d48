"""The metadata server on a small tmpfs. This runs in a mount namespace of its own."""

import errno
import os
import subprocess
import sys
from contextlib import suppress
from itertools import count

import pytest

import pfs.blocking
from tests.e2e.cluster import Cluster, eventually


def fill(path):
    """As another program would, to the last byte."""
    with suppress(OSError), path.open("ab", buffering=0) as file:
        while True:
            file.write(bytes(4096))


def make_links(client, prefix="/links/"):
    """Until the disk is full. Returns how many there are."""
    for number in count():
        try:
            client.symlink("t" * 4000, f"{prefix}{number}")
        except OSError as error:
            assert error.errno == errno.ENOSPC and "metadata" in error.strerror, error
            return number


def main(directory):
    cluster = Cluster(directory, data_servers=1, tls=False, meta={"lease": "2s"})
    disk, content = cluster.state("meta"), os.urandom(100_000)
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=3m", "tmpfs", disk], check=True)
    (disk / "other").write_bytes(bytes(1 << 19))
    with cluster, pfs.blocking.connect(cluster.config) as client:
        client.store("/kept", content)
        client.mkdir("/links")
        file = client.open("/open", "w")
        made = make_links(client)
        assert made > 100
        fill(disk / "other")
        file.write(content)
        file.close()
        client.delete("/links/0")
        assert "Not serving" not in cluster.log("meta")

        for end in (cluster.kill, cluster.stop):
            end("meta")
            fill(disk / "other")
            cluster.start("meta")
            with pfs.blocking.connect(cluster.config) as late:
                assert late.fetch("/kept") == late.fetch("/open") == content
                assert len(late.listdir("/links")) == made - 1
                with pytest.raises(OSError, match="disk is full"):
                    late.store("/new", content)
        cluster.run("backup", cluster.directory / "backup")
        for number in range(1, made):
            client.delete(f"/links/{number}")

        (disk / "other").unlink()
        client.store("/new", content)
        # Full of its own files this time, so deleting some of them must be enough.
        made = make_links(client)
        for number in range(100):
            client.rename(f"/links/{number}", "/last")
        eventually(lambda: cluster.json("status")["usage"]["files"] < made - 90)
        assert make_links(client, "/more-") > 50


if __name__ == "__main__":
    main(sys.argv[1])
