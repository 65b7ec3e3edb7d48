"""One name with everything in it, through every command that takes or shows a name."""

import json
import os
import signal
from subprocess import PIPE, STDOUT

import pytest

import pfs.blocking
from tests.e2e.cluster import Cluster, eventually
from tests.e2e.mount.mounts import Mount, skip_without_fuse

ODD = "a b\n\x1b[2J\x07\x9b\udce9[bold]{x}%s"
SHOWN = r"a b\n\x1b[2J\x07\x9b\xe9[bold]{x}%s"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("odd") / ODD, 2, meta={"lease": "2s"}) as started:
        yield started
        started.check_logs()
        for name in started.processes:
            harmless(started.log(name))


def harmless(text):
    assert text.replace("\n", "").isprintable() and "a b\n" not in text, text
    return text


@pytest.fixture
def run(cluster):
    def run(*arguments, status=0, **options):
        done = cluster.run(*arguments, check=False, **options)
        assert done.returncode == status, done.stderr
        return harmless(done.stdout + done.stderr)

    return run


def test_files_sync_and_offline_work(cluster, run, tmp_path):
    local, remote = tmp_path / ODD, f"/sync {ODD}"
    local.mkdir()
    (local / ODD).write_text("one")
    os.symlink(ODD, local / "link")
    run("put", "-r", local, remote)
    assert run("ls", "-l", remote).count(SHOWN) == 2
    run("mv", f"{remote}/{ODD}", f"{remote}/{ODD}2")
    assert run("cat", f"{remote}/{ODD}2") == "one"
    assert f"{SHOWN}2" in run("sync", "--once", local, remote)
    run("get", "-r", remote, tmp_path / f"{ODD}2")
    assert sorted(os.listdir(tmp_path / f"{ODD}2")) == [ODD, f"{ODD}2", "link"]
    laptop = cluster.client("laptop", offline_dir="offline")
    run("pin", remote, config=laptop)
    run("status", config=laptop)
    assert cluster.json("status", config=laptop)["offline"]["pins"] == [remote]
    run("unpin", remote, config=laptop)
    assert SHOWN in run("unpin", remote, config=laptop, status=1)
    run("rm", "-r", remote)


def test_conflicts_and_administration(cluster, run, tmp_path):
    path = f"/{ODD}"
    with pfs.blocking.connect(cluster.config) as client:
        client.store(path, b"old")
        file = client.open(path, "r+")
        file.write(b"evicted")
        run("evict", str(json.loads(run("tokens", "--json", path))[0]["session"]))
        (conflict,) = eventually(client.conflicts)
        with pytest.raises(pfs.PFSError):
            file.close()
        assert SHOWN in run("conflicts")
        run("resolve", conflict.path, "--keep", "copy")
        assert client.fetch(path) == b"evicted"
        run("copies", "2", path)
        client.store(path, b"to be damaged" * 9, stripe_width=1, copies=1)
        damaged = client.stat(path)
    assert SHOWN in run("backup", tmp_path / ODD)
    (server,) = damaged.recipe.slots[0]
    (slot,) = cluster.state(server).glob(f"slots/*/{damaged.id}.0")
    slot.write_bytes(slot.read_bytes().replace(b"damaged", b"DAMAGED"))
    assert SHOWN in run("fsck", status=1)
    assert SHOWN in run("cat", path, status=1)
    eventually(lambda: SHOWN in run("status"))


def test_sync_and_mount_end_on_sigterm(cluster, tmp_path):
    sync = cluster.spawn("sync", tmp_path / f"{ODD}2", "/live", stdout=PIPE, stderr=STDOUT)
    assert any(b"up to date" in harmless(os.fsdecode(it)).encode() for it in sync.stdout)
    sync.send_signal(signal.SIGTERM)
    assert sync.wait(30) == 0
    skip_without_fuse()
    with Mount(cluster, "mounted", tmp_path / ODD) as mount:
        (mount.wait_ready() / "live" / ODD).write_text("one")
        assert os.listdir(mount / "live") == [ODD]
        mount.process.send_signal(signal.SIGTERM)
        assert mount.process.wait(30) == 0
        assert not os.path.ismount(mount.path)


def test_a_configured_path_does_not_depend_on_the_locale(cluster, run, tmp_path, monkeypatch):
    config = cluster.client("ascii", offline_dir=tmp_path / "caf\xe9")
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0"}.items():
        monkeypatch.setenv(name, value)
    run("mkdir", "/ascii", config=config)
    assert os.listdir(os.fsencode(tmp_path)) == [b"caf\xc3\xa9"]
