"""Live folders, with real processes and the kernel's events."""

import os
import signal
import subprocess
import time
from random import Random

import pytest

from pfs.service.lifeline import RoleProcess
from tests.e2e.cluster import TROUBLE, eventually
from tests.simulation.folders import tree


class Live:
    def __init__(self, cluster, top, remote):
        self.cluster, self.top, self.remote = cluster, top, remote
        self.process = None
        self._log = top.with_suffix(".log")

    def __truediv__(self, path):
        return self.top / path

    def start(self):
        with self._log.open("ab") as log:
            self.process = self.cluster.spawn(
                *("sync", self.top, self.remote),
                config=self.cluster.client(self.top.name),
                stdout=log,
                stderr=subprocess.STDOUT,
            )

    def log(self):
        return self._log.read_text(errors="replace")

    def wait_up_to_date(self):
        eventually(lambda: self.log().endswith("up to date\n"), what=f"{self.top} to be up to date")

    def kill(self):
        self.process.kill()
        self.process.wait(30)

    def shows(self, path, content):
        def read():
            try:
                return (self / path).read_bytes()
            except FileNotFoundError:
                return None

        eventually(lambda: read() == content, what=f"{path} in {self.top}")


@pytest.fixture
def live(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    started = []

    def start(cluster, *names):
        folders = [Live(cluster, tmp_path / name, f"/{tmp_path.name}") for name in names]
        started.extend(folders)
        for folder in folders:
            folder.start()
        for folder in folders:
            folder.wait_up_to_date()
        return folders

    yield start
    for folder in started:
        folder.kill()
        assert not TROUBLE.search(folder.log()), folder.log()


def test_two_live_folders_and_a_command_line_client(shared_cluster, live, tmp_path):
    a, b = live(shared_cluster, "a", "b")
    binary = Random(1).randbytes(3_000_000)
    (a / "d/e").mkdir(parents=True)
    (a / "d/e/binary").write_bytes(binary)
    b.shows("d/e/binary", binary)
    shared_cluster.run("put", "-", f"{a.remote}/text", input="from the command\n")
    for folder in a, b:
        folder.shows("text", b"from the command\n")

    (b / "d").rename(b / "renamed")
    a.shows("renamed/e/binary", binary)
    (a / "renamed/e/later").write_bytes(b"in a folder that has moved")
    b.shows("renamed/e/later", b"in a folder that has moved")
    shared_cluster.run("rm", f"{a.remote}/text")
    for folder in a, b:
        folder.shows("text", None)
        folder.wait_up_to_date()
    assert tree(a.top) == tree(b.top)
    moved = [line for it in (a, b) for line in it.log().splitlines() if line.endswith("binary")]
    assert moved == ["sent d/e/binary", "received d/e/binary"]

    second = shared_cluster.run("sync", "--once", a.top, a.remote, check=False)
    assert (second.returncode, "another sync is running" in second.stderr) == (1, True)
    a.process.send_signal(signal.SIGINT)
    assert a.process.wait(30) == 0
    b.top.rename(tmp_path / "unplugged")
    b.top.mkdir()
    assert b.process.wait(30) == 1
    assert "unplugged" in b.log().splitlines()[-1]
    assert shared_cluster.run("sync", "--once", a.top, a.remote).stdout == "up to date\n"


def test_an_editors_save_is_one_version_and_never_a_moment_without_the_file(shared_cluster, live):
    a, b = live(shared_cluster, "a", "b")
    (a / "f").write_bytes(b"0")
    b.shows("f", b"0")

    def by_rename(content):
        (a / "f.tmp").write_bytes(content)
        (a / "f.tmp").replace(a / "f")

    def by_backup(content):
        (a / "f").rename(a / "f~")
        time.sleep(0.1)
        (a / "f").write_bytes(content)
        (a / "f~").unlink()

    def slowly(content):
        with (a / "f").open("wb", buffering=0) as file:
            for byte in content:
                time.sleep(0.1)
                file.write(bytes([byte]))

    for save, content in (slowly, b"0123456789"), (by_rename, b"1"), (by_backup, b"2"):
        save(content)
        deadline = time.monotonic() + 30
        while (b / "f").read_bytes() != content:
            assert time.monotonic() < deadline
            time.sleep(0.001)
    a.wait_up_to_date()
    assert [line for line in a.log().splitlines() if line.endswith(" f")] == ["sent f"] * 4
    eventually(lambda: tree(b.top) == {"f": b"2"})


def test_random_work_with_kills_and_a_restart_of_the_servers(cluster, live):
    """Each write adds a line to what the file held, so every line must be somewhere at the end."""
    folders, random, lines = live(cluster, "a", "b", "c"), Random(7), set()
    for number in range(90):
        folder = random.choice(folders)
        path = folder / random.choice(["x", "y", "d/x", "d/y", "e/z"])
        try:
            path.parent.mkdir(exist_ok=True)
            if random.random() < 0.15:
                path.rename(path.with_name(f"moved-{number}"))
            else:
                with path.open("ab") as file:
                    file.write(b"%d\n" % number)
                lines.add(b"%d" % number)
        except FileNotFoundError:
            pass
        if number % 25 == 20:
            folder.kill()
            folder.start()
        if number == 50:
            cluster.restart()
        time.sleep(random.random() / 12)

    def found():
        trees = [tree(folder.top) for folder in folders]
        contents = [it for it in trees[0].values() if isinstance(it, bytes)]
        return trees[0] == trees[1] == trees[2] and set(b"".join(contents).split()) == lines

    eventually(found, 60, "the folders to agree, with every line")


def test_a_restored_cluster_deletes_nothing_and_gets_back_what_it_lacks(
    make_cluster, live, tmp_path
):
    cluster = make_cluster(data_servers=1, meta={"lease": "2s"})
    a, b = live(cluster, "a", "b")
    (a / "early").write_bytes(b"in the backup")
    b.shows("early", b"in the backup")
    cluster.run("backup", tmp_path / "backup")
    for folder, other in (a, b), (b, a):
        (folder / folder.top.name).write_bytes(b"later")
        other.shows(folder.top.name, b"later")
    b.kill()
    cluster.stop("meta")
    cluster.run("restore", "--replace", tmp_path / "backup")
    cluster.start("meta")
    eventually(lambda: "sent b" in a.log())
    b.start()
    eventually(lambda: "restored" in b.log())
    for folder in a, b:
        folder.wait_up_to_date()
        assert tree(folder.top) == {"early": b"in the backup", "a": b"later", "b": b"later"}
    assert cluster.run("cat", f"{a.remote}/b").stdout == "later"


def test_the_service_catches_up_after_more_events_than_the_kernel_keeps(
    shared_cluster, live, tmp_path
):
    config = tmp_path / "sync.toml"
    remote = f"/{tmp_path.name}"
    config.write_text(f'client = "{shared_cluster.config}"\nlocal = "here"\nremote = "{remote}"\n')
    log = tmp_path / "service.log"
    role = RoleProcess("pfs-sync", config, log)
    try:
        eventually(lambda: "up to date" in log.read_text())
        role.process.send_signal(signal.SIGSTOP)
        noise = [tmp_path / "here" / name for name in ("a~", "b~")]
        for path in noise:
            path.touch()
        with open("/proc/sys/fs/inotify/max_queued_events") as limit:
            for number in range(min(int(limit.read()), 100_000) + 10):
                os.utime(noise[number % 2])
        (tmp_path / "here/unnoticed").write_text("found by the scan")
        role.process.send_signal(signal.SIGCONT)
        eventually(lambda: "sent unnoticed" in log.read_text())
        assert shared_cluster.run("cat", f"{remote}/unnoticed").stdout == "found by the scan"
        role.ask_to_stop()
        assert role.wait(30) == 0
    finally:
        role.process.kill()
        role.wait(30)
    assert not TROUBLE.search(log.read_text())
