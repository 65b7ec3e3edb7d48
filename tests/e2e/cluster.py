"""A cluster of real twistd processes on loopback, for end-to-end tests.

    with Cluster(tmp_path, data_servers=2, tls=True, meta={"lease": "2s"}) as cluster:
        cluster.run("mkdir", "/a")
        config = cluster.client("b", cache_size="1MiB")
        cluster.kill("data-1")
        cluster.start("data-1")

Roles are named after their files: "meta", "data-1", and so on.
"""

import json
import os
import random
import re
import select
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

from pfs.config.cluster import PORTS, enroll, init_cluster
from pfs.service.lifeline import RoleProcess

BIN = Path(sys.executable).parent
PFS = (
    sys.executable,
    "-P",
    "-c",
    "import sys, pfs.cli; sys.argv[0] = 'pfs'; sys.exit(pfs.cli.main())",
)
TROUBLE = re.compile(r"Traceback \(most recent call last\)|Unhandled [Ee]rror|#critical\]")


class Ports:
    """A block of free ports, below those that the kernel hands out.

    The port after the block stays bound, which keeps other test runs away from it.
    """

    def __init__(self):
        firsts = list(range(12000, 32000, PORTS + 8))
        random.SystemRandom().shuffle(firsts)
        for self.first in firsts:
            self._claim = socket.socket()
            try:
                self._claim.bind(("127.0.0.1", self.first + PORTS))
                for port in range(self.first, self.first + PORTS):
                    socket.create_server(("127.0.0.1", port)).close()
                return
            except OSError:
                self._claim.close()
        raise RuntimeError("no block of ports is free")

    def release(self):
        self._claim.close()


def set_keys(path, **keys):
    """Set top-level keys in a TOML file. None removes one."""
    lines = [
        line for line in path.read_text().splitlines() if line.split("=")[0].strip() not in keys
    ]
    lines += [
        f"{key} = {json.dumps(value, default=os.fspath, ensure_ascii=False)}"
        for key, value in keys.items()
        if value is not None
    ]
    path.write_text("\n".join(lines) + "\n")


def eventually(condition, seconds=30.0, what=None):
    """Wait until `condition()` is true, and return its value."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds:g} s for {what or condition}"
        time.sleep(0.03)
    return result


class Cluster:
    """`meta`, `data` and `client` hold keys for the files of that kind, later ones too."""

    def __init__(self, directory, data_servers=3, tls=True, meta=None, data=None, client=None):
        self.directory = Path(directory)
        self.ports = Ports()
        self.config = init_cluster(self.directory, data_servers, port=self.ports.first, tls=tls)
        """The administrator's client.toml."""
        self.data_names = [f"data-{number}" for number in range(1, data_servers + 1)]
        self.meta_names = ["meta"]
        self.processes = {}
        self._data_keys, self._client_keys = data or {}, client or {}
        self._commands = []
        (self.directory / "logs").mkdir()
        self.configure("meta", **meta or {})
        self.configure("client", **self._client_keys)
        for name in self.data_names:
            self.configure(name, **self._data_keys)

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, kind, *_):
        self.close()
        if kind is None:
            self.check_logs()

    # Files

    def path(self, name):
        """The configuration file of a role or client."""
        return self.directory / f"{name}.toml"

    def state(self, name):
        """The directory in which a server keeps its state."""
        return self.directory / name

    def configure(self, name, /, **keys):
        set_keys(self.path(name), **keys)

    def client(self, name, read_only=False, **keys):
        """The file of one more client, enrolled on first use. It is no administrator."""
        if not self.path(name).exists():
            enroll("client", name, self.directory, self.directory, read_only=read_only)
            self.configure(name, **self._client_keys)
        self.configure(name, **keys)
        return self.path(name)

    def add_data(self, name=None, **keys):
        """Enroll one more data server, and return its name. It is not started."""
        name = name or f"data-{len(self.data_names) + 1}"
        enroll("data", name, self.directory, self.directory)
        self.configure(name, **self._data_keys | keys)
        self.data_names.append(name)
        return name

    def add_standby(self, name="meta-2"):
        """Enroll a metadata server on the same `store`, and list it in all files. Not started."""
        address = enroll("meta", name, self.directory, self.directory).address
        self.meta_names.append(name)
        for path in self.directory.glob("*.toml"):
            if listed := re.search(r"^meta = (.*)$", path.read_text(), re.MULTILINE):
                set_keys(path, meta=[*json.loads(listed[1]), address])
        return name

    # Servers

    def start(self, *names, wait=True):
        """Start the named roles, or all that are not running.

        A data server is ready only once it has reached a metadata server.
        """
        names = names or [n for n in self.meta_names + self.data_names if not self.running(n)]
        for name in names:
            assert not self.running(name), f"{name} is running"
            if name in self.processes:
                self.processes[name].wait(0)
            plugin = "pfs-meta" if name in self.meta_names else "pfs-data"
            self.processes[name] = RoleProcess(plugin, self.path(name), self._log_path(name))
        if wait:
            self.wait_ready(*names)

    def wait_ready(self, *names, seconds=60.0):
        """Of several metadata servers, each need only have started, since some stand by."""
        deadline = time.monotonic() + seconds
        for name in names:
            role = self.processes[name]
            may_stand_by = name in self.meta_names and len(self.meta_names) > 1
            poller = select.poll()
            poller.register(role, select.POLLIN)
            while not (role.ready or (may_stand_by and role.address)):
                heard = poller.poll(max(0, deadline - time.monotonic()) * 1000)
                assert heard, f"{name} is not ready:\n{self.log(name)}"
                assert role.hear(), f"{name} ended: {role.failure}\n{self.log(name)}"

    def running(self, name):
        return name in self.processes and self.processes[name].process.poll() is None

    def pid(self, name):
        return self.processes[name].process.pid

    def address(self, name):
        return self.processes[name].address

    def stop(self, *names):
        """SIGTERM the named roles, or all, and check that they end cleanly."""
        for name in names or [name for name in self.processes if self.running(name)]:
            self.processes[name].ask_to_stop()
            status = self.processes[name].wait(45)
            assert status == 0, f"{name} ended with status {status}:\n{self.log(name)}"

    def kill(self, *names):
        """kill -9 the named roles, or all."""
        roles = [self.processes[name] for name in names or self.processes]
        for role in roles:
            role.process.kill()
        for role in roles:
            role.wait(45)

    def restart(self, *names):
        """kill -9, then start."""
        self.kill(*names)
        self.start(*names)

    def freeze(self, name):
        self.processes[name].process.send_signal(signal.SIGSTOP)

    def thaw(self, name):
        self.processes[name].process.send_signal(signal.SIGCONT)

    def log(self, name):
        return self._log_path(name).read_text(errors="replace")

    def check_logs(self):
        for name in self.processes:
            assert not TROUBLE.search(self.log(name)), f"{name} logged:\n{self.log(name)}"

    def close(self):
        for command in self._commands:
            with command:
                command.kill()
        self.kill()
        self.ports.release()

    def _log_path(self, name):
        return self.directory / "logs" / f"{name}.log"

    # The command

    def environment(self, config=None):
        return os.environ | {"PFS_CONFIG": str(config or self.config)}

    def run(self, *arguments, config=None, check=True, timeout=90, text=True, **options):
        """Run `pfs` to its end. Other options go to `subprocess.run`."""
        result = subprocess.run(
            [*PFS, *arguments],
            env=self.environment(config),
            capture_output=True,
            timeout=timeout,
            **({"encoding": "utf-8", "errors": "surrogateescape"} if text else {}),
            **({} if "input" in options else {"stdin": subprocess.DEVNULL}) | options,
        )
        assert "Traceback (most" not in str(result.stderr), result.stderr
        assert not (check and result.returncode), f"pfs {arguments} failed: {result.stderr}"
        return result

    def json(self, *arguments, **options):
        return json.loads(self.run(*arguments, "--json", **options).stdout)

    def spawn(self, *arguments, config=None, **options):
        """Start `pfs` in the background. It is killed with the cluster at the latest."""
        command = subprocess.Popen([*PFS, *arguments], env=self.environment(config), **options)
        self._commands.append(command)
        return command
