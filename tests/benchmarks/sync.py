"""Folder sync beside Unison in socket mode, on loopback and without TLS.

python -m tests.benchmarks.sync [--files 10000] [--no-unison]
"""

import argparse
import filecmp
import os
import shutil
import socket
import statistics
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from random import Random

from tests.e2e.cluster import PFS, Cluster, Ports, eventually

_FILE_BYTES = 4096
_FILES_A_FOLDER = 100
_EDITS = 40
_IDLE_SECONDS = 10


def fill(top, count):
    random = Random(0)
    for number in range(count):
        folder = top / f"{number // _FILES_A_FOLDER:04d}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{number}.bin").write_bytes(random.randbytes(_FILE_BYTES))
    os.sync()


def check_same(one, other):
    for path in one.glob("*/*.bin"):
        assert filecmp.cmp(path, other / path.relative_to(one), shallow=False), path


def measure(label, command, environment, files):
    began = time.monotonic()
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.monotonic() - began
    process.returncode = os.waitstatus_to_exitcode(status)
    assert not process.returncode, f"{label} failed"
    print(
        f"{label:34} {seconds:7.2f} s {files / seconds:8.0f} files/s "
        f"{usage.ru_utime + usage.ru_stime:7.2f} s CPU {usage.ru_maxrss / 1024:5.0f} MiB",
        flush=True,
    )


def cpu_seconds(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def with_pfs(home, source, files):
    target = home / "pfs-target"
    with Cluster(home / "cluster", tls=False) as cluster:
        for label, folder in (
            ("first sync, sending", source),
            ("first sync, receiving", target),
            ("nothing to do", source),
        ):
            command = [*PFS, "sync", "--once", "--quiet", folder, "/bench"]
            measure(f"PFS, {label}", command, cluster.environment(), files)
        check_same(source, target)
        live = [
            cluster.spawn("sync", folder, "/bench", stdout=subprocess.PIPE, text=True)
            for folder in (source, target)
        ]
        for process in live:
            assert any(line == "up to date\n" for line in process.stdout)
        delays = sorted(edit(source / "edited", target / "edited", it) for it in range(_EDITS))
        print(
            f"{'PFS, an edit to the other folder':34} {statistics.median(delays) * 1000:7.0f} ms "
            f"at the median, {delays[-1] * 1000:.0f} ms at the most"
        )
        time.sleep(3)
        before = cpu_seconds(live[0])
        time.sleep(_IDLE_SECONDS)
        print(f"{'PFS, idle':34} {(cpu_seconds(live[0]) - before) / _IDLE_SECONDS:7.1%} of a core")


def edit(path, other, number):
    time.sleep(0.2)
    content, began = b"%d" % number, time.monotonic()
    path.write_bytes(content)
    while not (other.exists() and other.read_bytes() == content):
        assert time.monotonic() < began + 30, "the edit did not arrive"
        time.sleep(0.002)
    return time.monotonic() - began


@contextmanager
def unison_server(environment):
    def listens():
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", ports.first))

    ports = Ports()
    command = ["unison", "-socket", str(ports.first), "-listen", "127.0.0.1"]
    with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as server:
        try:
            eventually(listens)
            yield f"socket://127.0.0.1:{ports.first}"
        finally:
            server.kill()
            ports.release()


def with_unison(home, source, files):
    environment = os.environ | {"UNISON": str(home / "unison")}
    target = home / "unison-target"
    target.mkdir()
    with unison_server(environment) as server:
        command = ["unison", source, f"{server}/{target}", "-batch", "-silent", "-times"]
        command += ["-log=false", "-ignore", "Name .pfs"]
        for label in "first sync", "nothing to do":
            measure(f"Unison, {label}", command, environment, files)
    check_same(source, target)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=10_000)
    parser.add_argument("--no-unison", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="pfs-bench-") as directory:
        home = Path(directory)
        os.environ["XDG_STATE_HOME"] = str(home / "state")
        fill(home / "source", options.files)
        print(f"{options.files:,} files of 4 KiB; CPU and memory are the client's")
        if not options.no_unison and shutil.which("unison"):
            with_unison(home, home / "source", options.files)
        else:
            print("Unison is left out")
        with_pfs(home, home / "source", options.files)


if __name__ == "__main__":
    main()
