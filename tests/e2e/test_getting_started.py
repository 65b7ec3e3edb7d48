"""The README and doc/getting-started.md, typed as they stand."""

import shutil
import subprocess
from contextlib import ExitStack

import pytest

from tests.e2e.cluster import eventually
from tests.e2e.hosts import Hosts, can_make_hosts
from tests.e2e.manual import ROOT, Terminal, examples
from tests.e2e.mount.mounts import skip_without_fuse

# Each machine's home directory is named after its address.
SCP = 'scp() { cp -a "$2" "../${3%:}"; }\n'


def test_the_readme(tmp_path, first_port):
    _make, _install, up, commands = examples("README.md", "sh")
    (program,) = examples("README.md", "python")
    (tmp_path / "program.py").write_text(program)
    shutil.copy(ROOT / "README.md", tmp_path)
    # The usual port may be in use here.
    Terminal(tmp_path, f"pfs init ~/.local/share/pfs/cluster --port {first_port}").finish()
    with Terminal(tmp_path, up) as cluster:
        cluster.shows("Status page")
        shown = Terminal(tmp_path, commands).finish()
        assert "readme.md" in shown and "is healthy: 1 file or directory" in shown
        assert Terminal(tmp_path, "python program.py").finish() == ""
        assert "has stopped" in cluster.ctrl_c()


def test_three_machines(tmp_path):
    skip_without_fuse()
    if not can_make_hosts():
        pytest.skip("network namespaces need root, iproute2 and nftables")
    with Hosts(["alpha", "beta", "gamma"]) as hosts, ExitStack() as stack:
        homes = {name: tmp_path / address for name, address in hosts.addresses.items()}
        for home in homes.values():
            home.mkdir(exist_ok=True)
        shared = homes["gamma"] / "shared"
        stack.callback(subprocess.run, ["fusermount3", "-uqz", shared], timeout=30)

        def type_in(example, before=SCP):
            machine = example.split()[1]
            terminal = Terminal(homes[machine], before + example, hosts.inside(machine))
            return stack.enter_context(terminal)

        make, *starts, mount, write, look, look_again = examples("doc/getting-started.md", "sh")
        assert "pfs up beta" in type_in(make).finish()
        alpha, beta, gamma = [it.shows("Ctrl-C stops") for it in list(map(type_in, starts))]
        mounted = type_in(mount).shows("is mounted")
        type_in(write).finish()
        shown = type_in(look).finish()
        assert "hello from gamma" in shown and "is healthy" in shown and "Warning" not in shown
        assert "\ngamma " in shown

        exported = look.splitlines()[1] + "\n"
        beta.ctrl_c()
        assert "NOT healthy" in type_in(look_again, exported).finish()
        same = f"# gamma\ncmp shared/big {homes['alpha']}/big"
        type_in(same).finish()
        beta = type_in(starts[1]).shows("Ctrl-C stops")
        eventually(lambda: "is healthy" in type_in("# alpha\npfs status", exported).finish())
        for terminal in (mounted, gamma, beta, alpha):
            assert "pfs:" not in terminal.ctrl_c()
