"""A mount with an offline directory, through an outage."""

import errno
import fcntl
import os

from tests.e2e.cluster import eventually
from tests.e2e.mount.mounts import fails_with, opened


def test_programs_carry_on_through_an_outage(small_cluster, mount, tmp_path):
    cluster = small_cluster
    cluster.run("mkdir", "/work")
    for path in ("/work/notes", "/work/shared", "/unpinned"):
        cluster.run("put", "-", path, input="base\n")
    laptop = mount(cluster, "laptop", offline_dir=tmp_path / "offline")
    work = laptop / "work"
    cluster.run("pin", "/work", config=laptop.config)
    with opened(work / "notes", os.O_RDWR | os.O_APPEND) as notes:
        os.write(notes, b"online\n")
        cluster.kill()
        os.write(notes, b"offline\n")
        (work / "new").mkdir()
        (work / "new" / "draft").write_text("saved")
        (work / "new" / "draft").rename(work / "new" / "text")
        (work / "new" / "text").chmod(0o600)
        assert sorted(os.listdir(work)) == ["new", "notes", "shared"]
        assert os.statvfs(work).f_bavail
        with fails_with(errno.ENETDOWN):
            (laptop / "unpinned").read_text()
        with fails_with(errno.ENOLCK):
            fcntl.flock(notes, fcntl.LOCK_EX)
        with opened(work / "new", os.O_RDONLY) as folder, opened(work / "shared") as shared:
            assert os.pread(shared, 99, 0) == b"base\n"
            number = os.stat(work / "new" / "text").st_ino
            cluster.start()
            eventually(lambda: cluster.json("status", config=laptop.config)["offline"]["online"])
            assert os.stat("text", dir_fd=folder).st_ino == number
            other = mount(cluster, "other")
            (other / "work" / "shared").write_text("anew\n")
            assert os.pread(shared, 99, 0) == b"anew\n"
        os.write(notes, b"back\n")
    assert (other / "work" / "notes").read_text() == "base\nonline\noffline\nback\n"
    assert (other / "work" / "new" / "text").read_text() == "saved"
    assert (other / "work" / "new" / "text").stat().st_mode & 0o777 == 0o600
    assert laptop.unmount() == 0


def test_mounting_while_the_cluster_is_down_and_meeting_a_conflict(small_cluster, mount, tmp_path):
    cluster, keys = small_cluster, {"offline_dir": tmp_path / "offline", "timeout": "20s"}
    cluster.run("mkdir", "/work")
    for name in "work/notes", "work/shared", "work/theirs", "unseen":
        cluster.run("put", "-", f"/{name}", input="base\n")
    a = mount(cluster, "a", **keys)
    cluster.run("pin", "/work", config=a.config)
    assert sorted(os.listdir(a.path)) == ["unseen", "work"]

    with opened(a / "work/notes", os.O_WRONLY | os.O_APPEND) as notes:
        os.write(notes, b"online\n")
        cluster.kill("meta")
        os.write(notes, b"offline\n")
        with fails_with(errno.ENOLCK):
            fcntl.flock(notes, fcntl.LOCK_EX)
    with fails_with(errno.ENETDOWN):
        (a / "unseen").read_text()
    assert "pin" in a.log()
    assert a.unmount() == 0

    cluster.start("meta")
    b = mount(cluster, "b")
    (b / "work/shared").write_text("other\n")
    (b / "work/theirs").write_text("later\n")
    cluster.kill("meta")

    a = mount(cluster, "a", **keys)
    assert (a / "work/notes").read_text() == "base\nonline\noffline\n"
    (a / "work/new").mkdir()
    (a / "work/new/draft").write_text("made offline\n")
    (a / "work/new/draft").rename(a / "work/new/final")
    (a / "work/shared").write_text("mine\n")
    assert os.statvfs(a.path).f_bavail

    with opened(a / "work/shared") as shared, opened(a / "work/theirs", os.O_RDONLY) as theirs:
        assert (os.pread(shared, 99, 0), os.pread(theirs, 99, 0)) == (b"mine\n", b"base\n")
        cluster.start("meta")
        eventually(lambda: os.pread(theirs, 99, 0) == b"later\n")
        eventually(lambda: (b / "work/new/final").exists())
        [copy] = eventually(lambda: list((b / "work").glob("shared.conflict-a-*")))
        assert copy.read_text() == "mine\n"
        eventually(lambda: (a / "work/shared").read_text() == "other\n")
    for side in a, b:
        assert (side / "work/notes").read_text() == "base\nonline\noffline\n"
        assert (side / "work/new/final").read_text() == "made offline\n"
    (b / "work/new/final").write_text("and changed\n")
    assert (a / "work/new/final").read_text() == "and changed\n"
    assert a.unmount() == 0
