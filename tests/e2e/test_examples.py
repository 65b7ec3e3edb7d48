"""The demo, and the manual: its links, and the examples for the API and the commands."""

import os
import random
import re
import shlex
import subprocess
import sys

import click
import pytest

from pfs.cli.table import SECTIONS, root
from pfs.config import load_client, load_meta
from pfs.config.cluster import init_cluster
from tests.e2e.cluster import PFS
from tests.e2e.manual import PAGES, ROOT, examples


def numbered(page, language):
    found = examples(f"doc/{page}", language)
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


@pytest.mark.parametrize("example", numbered("api.md", "python"))
def test_python_example(example, shared_cluster, tmp_path):
    (tmp_path / "example.py").write_text(example)
    succeeds([sys.executable, "example.py"], cwd=tmp_path, env=shared_cluster.environment())


@pytest.mark.parametrize("example", numbered("commands.md", "sh"))
def test_shell_example(example, shared_cluster, tmp_path):
    script = f'pfs() {{ {shlex.join(PFS)} "$@"; }}\n{example}'
    succeeds(["bash", "-ec", script], cwd=tmp_path, env=shared_cluster.environment())


def test_every_command_is_in_the_manual():
    page = (ROOT / "doc" / "commands.md").read_text()
    names = [name for section in SECTIONS.values() for name in section]
    assert [name for name in names if not re.search(rf"`pfs {name}\b", page)] == []


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def broken_links(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", it).lower().replace(" ", "-") for it in headings]


def test_every_link_resolves(tmp_path):
    assert [(page.name, link) for page in PAGES for link in broken_links(page)] == []
    (tmp_path / "a.md").write_text("# A `b`\n[1](#a-b) [2](a.md#c) [3](b.md)")
    assert list(broken_links(tmp_path / "a.md")) == ["a.md#c", "b.md"]


def test_the_readme_lists_every_page():
    readme, *pages = PAGES
    assert [page.name for page in pages if f"(doc/{page.name})" not in readme.read_text()] == []


def test_every_command_line_in_the_manual_has_known_options():
    context = click.Context(root)
    unknown = []
    for page in PAGES:
        for name, rest in re.findall(
            r"(?:^|[`|$] ?)pfs ([a-z]+)([^`#\n]*)", page.read_text(), re.M
        ):
            command = root.get_command(context, name)
            known = {flag for it in command.get_params(context) for flag in it.opts}
            flags = re.findall(r"(?<![\w-])--?[a-z0][a-z-]*", rest)
            unknown += [(page.name, name, flag) for flag in flags if flag not in known]
    assert unknown == []


@pytest.mark.parametrize(("page", "kind"), [("offline", "client"), ("metadata", "meta")])
def test_configuration_examples(page, kind, tmp_path):
    init_cluster(tmp_path, tls=False)
    path = tmp_path / f"{kind}.toml"
    clean = path.read_text()
    load = {"client": load_client, "meta": load_meta}[kind]
    before = load(path)
    for example in examples(f"doc/{page}.md", "toml"):
        path.write_text(clean + example)
        assert load(path) != before


def test_the_demo_verifies_a_chosen_file_and_cleans_up(tmp_path):
    chosen = tmp_path / "my file"
    chosen.write_bytes(random.Random(1).randbytes(3_000_000))
    demo = [sys.executable, ROOT / "examples" / "demo.py", chosen]
    output = succeeds(demo, env=os.environ | {"TMPDIR": str(tmp_path)})
    assert "All 3,000,000 bytes" in output and re.search(r"bob +\d+ +write", output)
    assert os.listdir(tmp_path) == ["my file"]
