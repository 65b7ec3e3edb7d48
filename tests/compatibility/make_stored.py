"""`python -m tests.compatibility.make_stored NAME` writes stored/NAME.tar.xz in today's formats.

The cluster has no TLS, and its configuration is left out, so the archive holds no key and no path.
"""

import os
import sys
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path

import pfs.blocking
from tests.compatibility import stored_contents as stored
from tests.e2e.cluster import Cluster, eventually

LAYOUT = {"block_size": 512, "stripe_unit": 1024, "copies": 2, "lease": "2s"}
KEPT = ("cluster-id", *stored.SERVERS, "metadata.backup", "offline", "folder")


def make_tree(client):
    client.mkdir("/tree/deep", parents=True, mode=0o750)
    for path in ("/tree/striped", "/tree/empty", stored.ODD):
        client.store(path, stored.FILES[path], mode=0o640, modified_ns=stored.MODIFIED_NS)
    with client.open("/tree/sparse", "w") as file:
        file.pwrite(b"head", 0)
        file.pwrite(b"tail", 4 + stored.HOLE_BYTES)
    client.store("/tree/cut", stored.STRIPED)
    with client.open("/tree/cut", "r+") as file:
        file.truncate(1500)
        file.truncate(3000)
    client.symlink("../striped", "/tree/deep/symbolic")
    striped, deep = client.stat("/tree/striped").id, client.stat("/tree/deep").id

    async def link_and_label(volume):
        await volume.link(striped, deep, b"linked")
        for name, value in stored.XATTRS.items():
            await volume.set_xattr(striped, name, value)

    stored.on_volume(client, link_and_label)


def make_conflict(cluster, client):
    path = "/tree/report.txt"
    with pfs.blocking.connect(cluster.client("desktop")) as desktop:
        file = desktop.open(path, "w")
        file.write(stored.CONFLICTING)
        cluster.run("evict", str(cluster.json("tokens", path)[0]["session"]))
        eventually(client.conflicts)
        with suppress(pfs.PFSError):
            file.close()
    with client.open(path, "w") as file:
        file.write(stored.FILES[path])


def make_unsent_work(cluster, client):
    client.mkdir("/trip")
    for name, content in stored.PINNED.items():
        client.store(f"/trip/{name}", content)
    with pfs.blocking.connect(cluster.client("laptop", offline_dir="offline")) as laptop:
        laptop.pin("/trip")
        laptop.disconnect()
        with laptop.open("/trip/edited", "r+") as file:
            file.write(b"EDIT")
        laptop.store("/trip/new", b"new")
        laptop.rename("/trip/moved", "/trip/to")
        laptop.delete("/trip/deleted")


def make_synced_folder(cluster, client):
    folder = cluster.directory / "folder"
    folder.mkdir()
    for name, content in stored.SYNCED.items():
        (folder / name).write_bytes(content)
    cluster.run("sync", "--once", folder, "/synced")
    (folder / "deleted here").unlink()
    (folder / "changed here").write_bytes(b"here")
    client.store("/synced/changed there", b"there")


def anonymous(member):
    if member.name.endswith(("/ballast", "/owner")):
        return None
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def make(archive, scratch):
    os.environ["XDG_STATE_HOME"] = str(scratch)
    with Cluster(scratch / "cluster", tls=False, meta=LAYOUT) as cluster:
        cluster.configure("client", name="admin")
        with pfs.blocking.connect(cluster.config) as client:
            make_tree(client)
            make_conflict(cluster, client)
            make_unsent_work(cluster, client)
            make_synced_folder(cluster, client)
        cluster.run("backup", cluster.directory / "metadata.backup")
        cluster.stop()
    archive.parent.mkdir(exist_ok=True)
    with tarfile.open(archive, "x:xz") as packed:
        for name in KEPT:
            packed.add(cluster.directory / name, name, filter=anonymous)


if __name__ == "__main__":
    (label,) = sys.argv[1:]
    with tempfile.TemporaryDirectory() as temporary:
        make(stored.ARCHIVES / f"{label}.tar.xz", Path(temporary))
