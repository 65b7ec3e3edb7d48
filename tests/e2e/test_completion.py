"""The completion scripts in zsh and fish themselves. That of bash is in `test_commands`."""

import os
import pty
import re
import select
import shlex
import shutil
import subprocess

import pytest

import pfs.blocking
from tests.e2e.cluster import PFS

# Ctrl-T prints the line as it stands, and clears it.
ZSHRC = """
autoload -U compinit && compinit -uD
eval "$(pfs completion zsh)"
show() { print -r "<<$BUFFER>>"; BUFFER= }
zle -N show && bindkey -e '^T' show
PS1='ready% '
"""


@pytest.fixture(scope="module")
def folder(shared_cluster):
    path = f"/completion-{os.urandom(4).hex()}"
    with pfs.blocking.connect(shared_cluster.config) as client:
        client.mkdir(f"{path}/a dir", parents=True)
        client.create(f"{path}/b,c:$(d)")
    return path


@pytest.fixture
def surroundings(shared_cluster, tmp_path):
    """Options for a shell whose home holds `pfs` and one more file."""
    (tmp_path / "pfs").write_text(f'#!/bin/sh\nexec {shlex.join(PFS)} "$@"\n')
    (tmp_path / "pfs").chmod(0o755)
    (tmp_path / "local,file").touch()
    home = dict.fromkeys(("HOME", "ZDOTDIR", "XDG_CONFIG_HOME", "XDG_DATA_HOME"), str(tmp_path))
    own = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "TERM": "dumb"}
    return {"cwd": tmp_path, "env": shared_cluster.environment() | home | own}


@pytest.mark.skipif(not shutil.which("zsh"), reason="needs zsh")
def test_zsh(folder, surroundings, tmp_path):
    def read_until(pattern):
        shown = b""
        while not (match := re.search(pattern, shown)):
            assert select.select([screen], [], [], 30)[0], shown
            shown += screen.read(4096)
        return match

    def complete(line):
        screen.write(line.encode() + b"\t\x14")
        return read_until(rb"<<(.*)>>")[1].decode()

    (tmp_path / ".zshrc").write_text(ZSHRC)
    ours, theirs = pty.openpty()
    with open(ours, "r+b", buffering=0) as screen, open(theirs, "rb") as terminal:
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
        zsh = subprocess.Popen(["zsh", "-di"], start_new_session=True, **streams, **surroundings)
        try:
            read_until(b"ready")
            assert complete("pfs tok") == "pfs tokens "
            assert complete(f"pfs cat {folder}/a") == rf"pfs cat {folder}/a\ dir/"
            assert complete(f"pfs cat {folder}/b") == rf"pfs cat {folder}/b,c:\$\(d\) "
            assert complete("pfs resolve f --keep=or") == "pfs resolve f --keep=original "
            assert complete("pfs --config=loc") == "pfs --config=local,file "
        finally:
            zsh.kill()
            zsh.wait()


@pytest.mark.skipif(not shutil.which("fish"), reason="needs fish")
def test_fish(folder, surroundings):
    def complete(line):
        script = "pfs completion fish | source; complete --do-complete $argv[1]"
        fish = ["fish", "--no-config", "-c", script, line]
        return subprocess.check_output(fish, text=True, timeout=30, **surroundings).splitlines()

    assert complete("pfs ls --js") == ["--json\tReport in JSON."]
    assert complete(f"pfs cat {folder}/") == [f"{folder}/a dir/", f"{folder}/b,c:$(d)"]
    assert complete("pfs resolve f --keep=or") == ["--keep=original"]
    assert complete("pfs --config=local,") == ["--config=local,file"]
