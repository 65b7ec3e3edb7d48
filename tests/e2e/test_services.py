"""The roles under twistd and twist, and the supervisor behind `pfs up`."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

import pytest

from pfs.config import load_data, load_meta
from pfs.config.certificates import Authority, read_certificate
from pfs.wire.address import split_address
from tests.e2e.cluster import BIN, eventually

UP = """
import sys, pathlib
from pfs.cli.supervisor import run_cluster
ready = lambda supervisor: print(*(role.process.pid for role in supervisor.roles), flush=True)
try:
    run_cluster(pathlib.Path(sys.argv[1]), ready, lambda line: print(line, flush=True))
except OSError as error:
    sys.exit(error.strerror)
"""


@pytest.fixture
def idle(make_cluster):
    """A cluster's files, with nothing running."""
    return make_cluster(data_servers=1, start=False)


@pytest.fixture
def launch(idle):
    started = []

    def start(*command):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, cwd=idle.directory, **pipes))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()
    for pidfile in idle.directory.glob("*.pid"):
        with suppress(ProcessLookupError):
            os.kill(int(pidfile.read_text()), signal.SIGKILL)


def has_ended(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return state.stdout.strip()[:1] in ("", "Z")


def read_until(process, text):
    assert any(text in line for line in process.stdout), process.stderr.read()


def complaint(process):
    """The one line with which a role gives up."""
    output, errors = process.communicate(timeout=60)
    assert process.returncode == 1, errors
    assert "Traceback" not in output
    assert errors.count("\n") == 1, errors
    return errors


def test_twistd_and_twist_run_side_by_side_and_stop_cleanly(idle, launch):
    meta = launch(BIN / "twistd", "-n", "pfs-meta", "--config", "meta.toml")
    data = launch(BIN / "twist", "pfs-data", "--config", "data-1.toml")
    for process in (meta, data):
        read_until(process, "is ready")
    assert not list(idle.directory.glob("*.pid"))
    assert [idle.state(name).stat().st_mode & 0o077 for name in ("meta", "data-1")] == [0, 0]
    for process, number in (data, signal.SIGINT), (meta, signal.SIGTERM):
        process.send_signal(number)
        read_until(process, "has stopped")
        assert process.wait(30) == 0


def test_daemons_from_one_directory_get_files_of_their_own(idle, launch):
    for plugin, name in ("pfs-meta", "meta"), ("pfs-data", "data-1"):
        command = launch(BIN / "twistd", plugin, "--config", f"{name}.toml")
        assert (command.communicate(timeout=60), command.returncode) == (("", ""), 0)
    eventually(lambda: "is ready" in (idle.directory / "data-1.log").read_text())

    for plugin, name in ("pfs-meta", "meta"), ("pfs-data", "data-1"):
        again = launch(BIN / "twistd", "--pidfile=again.pid", plugin, "--config", f"{name}.toml")
        assert re.search("in use|another", complaint(again))
        eventually(lambda: not (idle.directory / "again.pid").exists())

    for pidfile in (idle.directory / "data-1.pid", idle.directory / "meta.pid"):
        os.kill(int(pidfile.read_text()), signal.SIGTERM)
        eventually(lambda pidfile=pidfile: not pidfile.exists())
        assert "Traceback" not in pidfile.with_suffix(".log").read_text()


def test_a_busy_port(idle, launch):
    meta, data = load_meta(idle.path("meta")), load_data(idle.path("data-1"))
    for runner, plugin, config in (
        (["twistd", "-n"], "pfs-meta", meta),
        (["twist"], "pfs-data", data),
    ):
        with socket.create_server(split_address(config.settings.listen)):
            line = complaint(launch(BIN / runner[0], *runner[1:], plugin, "--config", config.path))
        assert f"{config.settings.listen}: the port is already in use" in line


def test_unusable_configuration_and_certificates(idle, launch):
    folder = idle.directory / "tls"
    own = read_certificate(folder / "data-1.crt")
    issue = Authority.load(folder).issue
    old = issue(own.name, own.role, own.hosts, own.public_key, timedelta(hours=-1))
    (folder / "old.crt").write_bytes(old)
    cases = {
        "did you mean `scrub_rate`?": {"scrub_rat": 1},
        "cannot read .*gone.crt": {"certificate": "tls/gone.crt"},
        "has the role admin": {"certificate": "tls/admin.crt"},
        "expired on .* `pfs renew`": {"certificate": "tls/old.crt", "key": "tls/data-1.key"},
    }
    for number, (expected, keys) in enumerate(cases.items()):
        idle.path(number).write_text(idle.path("data-1").read_text())
        idle.configure(number, **keys)
        process = launch(BIN / "twistd", "-n", "pfs-data", "--config", idle.path(number))
        assert re.search(expected, complaint(process))
    assert "--config is missing" in complaint(launch(BIN / "twist", "pfs-meta"))


def test_a_data_server_of_another_cluster_is_refused_for_good(idle, launch, shared_cluster):
    idle.configure("data-1", meta=[shared_cluster.address("meta")])
    line = complaint(launch(BIN / "twistd", "-n", "pfs-data", "--config", "data-1.toml"))
    assert "another cluster" in line


def up(launch, directory: Path):
    supervisor = launch(sys.executable, "-c", UP, directory)
    pids = [int(pid) for pid in supervisor.stdout.readline().split()]
    assert pids, supervisor.stderr.read()
    return supervisor, pids


def test_up_reports_a_dead_role_keeps_the_rest_and_stops_cleanly(idle, launch):
    supervisor, (meta, data) = up(launch, idle.directory)
    os.kill(data, signal.SIGKILL)
    assert supervisor.stdout.readline() == "data-1 has ended: killed by signal 9\n"
    assert not has_ended(meta)
    supervisor.send_signal(signal.SIGINT)
    assert (supervisor.communicate(timeout=60), supervisor.returncode) == (("", ""), 0)
    assert has_ended(meta)
    assert "pfs-meta has stopped" in idle.log("meta")


def test_no_role_outlives_up(idle, launch):
    supervisor, pids = up(launch, idle.directory)
    supervisor.kill()
    eventually(lambda: all(map(has_ended, pids)))
    assert "pfs-data has stopped" in idle.log("data-1")


def test_up_stops_the_others_when_one_cannot_start(idle, launch):
    with socket.create_server(split_address(load_data(idle.path("data-1")).settings.listen)):
        line = complaint(launch(sys.executable, "-c", UP, idle.directory))
    assert line.startswith("data-1 could not start: cannot listen on")
    socket.create_server(split_address(load_meta(idle.path("meta")).settings.listen)).close()


def test_the_log_check_notices_a_traceback(idle):
    idle.start("meta")
    idle.stop("meta")  # Or its next line could land on top of this test's.
    log = idle.processes["meta"].log
    clean = log.read_text()
    log.write_text(clean + "Traceback (most recent call last):\n")
    with pytest.raises(AssertionError):
        idle.check_logs()
    log.write_text(clean)


def test_a_cluster_written_by_hand_from_the_documented_keys(idle):
    (idle.directory / "cluster-id").unlink()
    for name in ("meta", "data-1", "client"):
        idle.configure(name, cluster=None, certificate=None, status_listen=None)
    idle.start()
    idle.run("put", "-", "/a", input="by hand")
    assert idle.run("cat", "/a").stdout == "by hand"
    assert idle.json("status")["cluster"]


def test_servers_can_be_added_frozen_and_restarted(make_cluster):
    cluster = make_cluster(data_servers=1, tls=False)
    cluster.start(cluster.add_data())
    cluster.run("put", "--stripe-width", "2", "-", "/a", input="x" * 3_000_000)
    cluster.restart()
    hasty = cluster.client("hasty", timeout="0.5s")
    cluster.freeze("meta")
    assert cluster.run("ls", "/", config=hasty, check=False).returncode == 1
    cluster.thaw("meta")
    assert cluster.run("cat", "/a").stdout == "x" * 3_000_000
    cluster.stop()


def test_a_client_with_the_wrong_certificate_is_told_at_once(idle, shared_cluster):
    address = shared_cluster.address("meta")
    for keys, remedy in ({}, "CA of another cluster"), ({"tls": False}, "set `tls` alike"):
        idle.configure("client", meta=[address], timeout="1h", **keys)
        result = idle.run("ls", "/", check=False)
        assert (result.returncode, result.stderr.count("\n")) == (1, 1)
        assert remedy in result.stderr
