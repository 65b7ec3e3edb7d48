"""Commands whose local side is in a mount."""

import os
import subprocess

import pytest

from tests.e2e.cluster import PFS
from tests.e2e.mount.mounts import together


@pytest.fixture
def refused(two_mounts, tmp_path):
    def check(*arguments, cause="itself"):
        command = [*PFS, "--config", two_mounts[0].config, *arguments]
        environment = os.environ | {"XDG_STATE_HOME": str(tmp_path)}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=30)
        assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
        assert cause in done.stderr

    return check


def test_a_tree_is_not_copied_or_synced_into_itself(refused, two_mounts, a):
    (a / "d").mkdir()
    top, inner = f"/{a.name}", f"/{a.name}/d"
    together(
        lambda: refused("put", "-r", a, inner),
        lambda: refused("put", "-r", two_mounts[0].path.parent, inner),
        lambda: refused("get", "-r", top, a / "d"),
    )
    assert (os.listdir(a), os.listdir(a / "d")) == (["d"], [])
    together(
        lambda: refused("sync", "--once", a, inner),
        lambda: refused("sync", "--once", a / "d", top),
    )
    assert sorted(os.listdir(a)) == [".pfs", "d"] and os.listdir(a / "d") == [".pfs"]


def test_the_same_path_in_another_cluster_is_another_tree(shared_cluster, a):
    (a / "f").write_text("data")
    shared_cluster.run("mkdir", f"/{a.name}")
    shared_cluster.run("put", "-r", a, f"/{a.name}/copy")


def test_put_keeps_a_file_that_its_link_reaches_through_the_mount(refused, a, tmp_path):
    (a / "f").write_text("only")
    (tmp_path / "f").symlink_to(a / "f")
    refused("put", "-r", f"{tmp_path}/.", f"/{a.name}", cause="would be lost")
    assert (a / "f").read_text() == "only"
