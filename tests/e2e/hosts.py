"""Network namespaces as machines, on a bridge that is connected to nothing else."""

import ctypes
import os
import shutil
import subprocess
import uuid
from contextlib import contextmanager

_CLONE_NEWNET = 0x40000000
_SWITCH = "switch"


def can_make_hosts():
    tools = all(map(shutil.which, ("ip", "nft", "tc", "unshare")))
    return tools and not subprocess.run(["unshare", "--net", "true"], timeout=30).returncode


class Hosts:
    def __init__(self, names):
        self.addresses = {name: f"10.77.0.{number}" for number, name in enumerate(names, 1)}
        self._prefix = f"pfs-{uuid.uuid4().hex[:8]}"
        self._made = []

    def __enter__(self):
        try:
            self._add(_SWITCH)
            self._ip(_SWITCH, "link add bridge0 up type bridge")
            for number, (name, address) in enumerate(self.addresses.items()):
                self._add(name)
                peer = f"peer name eth0 netns {self._namespace(name)}"
                self._ip(_SWITCH, f"link add port{number} up master bridge0 type veth {peer}")
                self._ip(name, f"address add {address}/24 dev eth0", "link set eth0 up")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for name in self._made:
            subprocess.run(["ip", "netns", "delete", self._namespace(name)], timeout=30)

    @contextmanager
    def inside(self, name):
        """Processes that this thread starts meanwhile run on that host."""
        with open("/proc/thread-self/ns/net") as home:
            with open(f"/run/netns/{self._namespace(name)}") as host:
                _enter(host)
            try:
                yield
            finally:
                _enter(home)

    def cut(self, sender, receiver):
        """Drop packets one way."""
        rule = f"ip saddr {self.addresses[sender]} drop"
        chain = f"chain input {{ type filter hook input priority 0; {rule}; }}"
        self._run(receiver, ["nft", "-f", "-"], f"table ip partition {{\n{chain}\n}}\n")

    def heal(self, name):
        self._run(name, ["nft", "flush", "ruleset"])

    def limit(self, name, rate):
        """Both ways, as in "200mbit"."""
        port = f"port{list(self.addresses).index(name)}"
        for host, device in ((name, "eth0"), (_SWITCH, port)):
            shape = f"tc qdisc add dev {device} root tbf rate {rate} burst 256kb latency 100ms"
            self._run(host, shape.split())

    def _namespace(self, name):
        return f"{self._prefix}-{name}"

    def _add(self, name):
        subprocess.run(["ip", "netns", "add", self._namespace(name)], check=True, timeout=30)
        self._made.append(name)
        self._ip(name, "link set lo up")

    def _ip(self, name, *commands):
        self._run(name, ["ip", "-batch", "-"], "\n".join(commands))

    def _run(self, name, command, text=""):
        with self.inside(name):
            subprocess.run(command, input=text, text=True, check=True, timeout=30)


def spread(cluster, hosts):
    """Give each server of a cluster without TLS the address of the host of its name."""
    meta = [f"{hosts.addresses[name]}:7400" for name in cluster.meta_names]
    for name in cluster.meta_names + cluster.data_names:
        cluster.configure(name, listen=f"{hosts.addresses[name]}:7400")
    for name in [*cluster.data_names, "client"]:
        cluster.configure(name, meta=meta)
    for name in cluster.meta_names + cluster.data_names:
        with hosts.inside(name):
            cluster.start(name, wait=False)
    cluster.wait_ready(*cluster.processes)


def _enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
