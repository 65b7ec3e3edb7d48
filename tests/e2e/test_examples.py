"""The demo, and the examples on the manual's pages for the API and the commands."""

import os
import random
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from pfs.cli.table import SECTIONS
from tests.e2e.cluster import PFS

ROOT = Path(__file__).parents[2]


def examples(page, language):
    text = (ROOT / "doc" / page).read_text()
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    assert found
    return [pytest.param(example, id=str(number)) for number, example in enumerate(found, 1)]


def succeeds(command, **options):
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    ) as process:
        try:
            output, errors = process.communicate(timeout=120)
        finally:
            process.terminate()
    assert (process.returncode, errors) == (0, "")
    return output


@pytest.mark.parametrize("example", examples("api.md", "python"))
def test_python_example(example, shared_cluster, tmp_path):
    (tmp_path / "example.py").write_text(example)
    succeeds([sys.executable, "example.py"], cwd=tmp_path, env=shared_cluster.environment())


@pytest.mark.parametrize("example", examples("commands.md", "sh"))
def test_shell_example(example, shared_cluster, tmp_path):
    script = f'pfs() {{ {shlex.join(PFS)} "$@"; }}\n{example}'
    succeeds(["bash", "-ec", script], cwd=tmp_path, env=shared_cluster.environment())


def test_every_command_is_in_the_manual():
    page = (ROOT / "doc" / "commands.md").read_text()
    names = [name for section in SECTIONS.values() for name in section]
    assert [name for name in names if not re.search(rf"`pfs {name}\b", page)] == []


def test_the_demo_verifies_a_chosen_file_and_cleans_up(tmp_path):
    chosen = tmp_path / "my file"
    chosen.write_bytes(random.Random(1).randbytes(3_000_000))
    demo = [sys.executable, ROOT / "examples" / "demo.py", chosen]
    output = succeeds(demo, env=os.environ | {"TMPDIR": str(tmp_path)})
    assert "All 3,000,000 bytes" in output and re.search(r"bob +\d+ +write", output)
    assert os.listdir(tmp_path) == ["my file"]
