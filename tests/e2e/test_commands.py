"""The commands for names, reports and setting up."""

import json
import os
import pty
import signal
import subprocess
from datetime import timedelta
from subprocess import PIPE

import pytest
from crc32c import crc32c

import pfs.blocking
from pfs.cli import main
from pfs.cli.table import SECTIONS
from pfs.config.certificates import Authority, read_certificate
from tests.e2e.cluster import PFS, eventually
from tests.e2e.test_transfer_commands import unread_pipe


@pytest.fixture(scope="module")
def client(shared_cluster):
    with pfs.blocking.connect(shared_cluster.config) as client:
        yield client


@pytest.fixture
def folder(client):
    path = f"/commands-{os.urandom(4).hex()}"
    client.mkdir(path)
    return path


@pytest.fixture
def command(shared_cluster, capfdbinary, monkeypatch):
    """Runs `pfs` in this process, which is quicker. Gives its output, or its one error line."""
    monkeypatch.setenv("PFS_CONFIG", str(shared_cluster.config))

    def run(*arguments, status=0):
        found = main(list(map(str, arguments)))
        out, errors = map(os.fsdecode, capfdbinary.readouterr())
        assert (found, errors.count("\n")) == (status, bool(status)), errors
        return errors if status else json.loads(out) if "--json" in arguments else out

    return run


def test_help_and_wrong_usage(command):
    for name in (name for section in SECTIONS.values() for name in section):
        assert f"Usage: pfs {name}" in command(name, "--help")
    assert "is 'status' meant?" in command("statsu", status=2)
    assert "`pfs ls --help`" in command("ls", "--\x1b[2J", status=2)
    assert "empty" in command("rm", "-r", "", status=2)


def test_config_goes_before_or_after_the_command(command, shared_cluster, monkeypatch):
    monkeypatch.setenv("PFS_CONFIG", "/no/such.toml")
    assert "/no/such.toml" in command("ls", status=1)
    command("--config", shared_cluster.config, "ls")
    command("ls", "--config", shared_cluster.config)


def test_ls_leaves_the_slow_imports_out(shared_cluster):
    environment = shared_cluster.environment() | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run([*PFS, "ls"], env=environment, capture_output=True, timeout=60)
    imported = set(done.stderr.decode().split())
    assert done.returncode == 0 and "ssl" in imported
    assert not imported & {"cryptography", "rich", "urllib.request", "pfs.meta"}


def test_mkdir_mv_and_rm(command, client, folder):
    assert "use -p" in command("mkdir", f"{folder}/a/b", status=1)
    command("mkdir", "-p", f"{folder}/a/b", f"{folder}/kept", folder)
    for name in ("a/b/1", "2", "3", "kept/4"):
        client.store(f"{folder}/{name}", name.encode())
    client.symlink(f"{folder}/kept", f"{folder}/a/link")
    assert "exists" in command("mv", "-n", f"{folder}/2", f"{folder}/3", status=1)
    assert "no such directory" in command("mv", f"{folder}/2", f"{folder}/x/", status=1)
    command("mv", f"{folder}/a", f"{folder}/a/b", status=1)
    command("mv", f"{folder}/2", f"{folder}/3", f"{folder}/a")
    command("mv", f"{folder}/a", f"{folder}/z")
    assert command("ls", f"{folder}/z") == "2\n3\nb\nlink\n"
    assert "use -r" in command("rm", f"{folder}/z", status=1)
    command("rm", "-r", f"{folder}/z/b/..", status=1)
    assert "absent" in command("rm", "-r", f"{folder}/absent", f"{folder}/z", status=1)
    command("rm", "-f", f"{folder}/absent/too")
    assert (command("ls", folder), command("ls", f"{folder}/kept")) == ("kept\n", "4\n")


def test_mv_does_not_put_a_link_in_place_of_its_own_file(command, client, folder):
    client.store(f"{folder}/f", b"the only copy")
    client.symlink("f", f"{folder}/link")
    client.symlink("f", f"{folder}/other")
    client.symlink("nowhere", f"{folder}/broken")
    assert "link to" in command("mv", f"{folder}/link", f"{folder}/f", status=1)
    command("mv", f"{folder}/link", f"{folder}/other")
    command("mv", f"{folder}/broken", f"{folder}/new")
    assert client.fetch(f"{folder}/other") == b"the only copy"


def test_restore_guesses_no_store_from_a_bad_path(command, tmp_path):
    (tmp_path / "backup").touch()
    assert "a directory" in command("restore", "--meta", "", tmp_path / "backup", status=1)
    for config in ("", "/"):
        assert "--meta" in command("restore", "--config", config, tmp_path / "backup", status=1)


def test_fsck_goes_on_and_fails_if_nobody_reads_its_findings(make_cluster):
    cluster = make_cluster(data_servers=1)
    cluster.run("put", "-", "/f", input="bytes")
    cluster.kill("data-1")
    for options in ([], ["--json"]):
        with unread_pipe() as output:
            fsck = cluster.spawn("fsck", *options, stdout=output, stderr=subprocess.DEVNULL)
        assert fsck.wait(60) == 1


def test_odd_names_are_exact_in_a_pipe_and_harmless_on_a_terminal(
    command, shared_cluster, client, folder
):
    names = ["\x1b]0;title\x07", "a b", "caf\udce9", "line\nbreak", "\x9b2J"]
    for name in names:
        client.create(f"{folder}/{name}")
    assert command("ls", folder).split("\n")[:-1] == [it.replace("\n", "\\n") for it in names]
    assert command("ls", "-0", folder).split("\0")[:-1] == names
    assert [it["name"] for it in command("ls", "--json", folder)] == names
    shown = command("ls", "-l", folder) + command("stat", f"{folder}/{names[0]}")
    shown += command("mkdir", f"{folder}/{names[3]}", status=1)
    assert shown.replace("\n", "").isprintable()

    ours, theirs = pty.openpty()
    with open(ours, "rb", buffering=0) as screen, open(theirs, "wb") as terminal:
        assert shared_cluster.spawn("ls", folder, stdout=terminal).wait(30) == 0
        lines = [screen.readline().decode().rstrip() for _ in names]
    assert lines == [r"\x1b]0;title\x07", "a b", r"caf\xe9", r"line\nbreak", r"\x9b2J"]


def test_stat_and_tokens_show_another_clients_cached_write(command, client, folder):
    path = f"{folder}/f"
    with client.open(path, "w", stripe_width=2) as file:
        file.write(b"cached")
        (token,) = command("tokens", "--json", path)
        assert (token["mode"], token["start"], token["end"]) == ("write", 0, None)
        assert command("tokens", path).split()[-3:] == ["write", "0", "inf"]
        found = command("stat", "--json", path)
        assert (found["size"], found["recipe"]["stripe_width"]) == (6, 2)
    assert f"{crc32c(b'cached'):08x}" in command("stat", "--checksum", path)
    assert command("ls", "-l", path).split()[4] == "6"


def test_status_df_and_bench(command, client, folder):
    status = command("status", "--json")
    assert status["healthy"] is True and len(status["servers"]) == 3
    assert "is healthy" in command("status")
    assert command("df", "--json")["free_bytes"] > 0
    assert [line.split()[0] for line in command("df").splitlines()][-2] == "total"
    assert command("bench", "--size", "8", "--json", folder)["bytes"] == 8 << 20
    assert client.listdir(folder) == []


def test_status_warns_of_a_certificate_until_it_is_renewed(command, shared_cluster):
    config, keys = shared_cluster.client("expiring"), shared_cluster.directory / "tls"
    old = read_certificate(keys / "expiring.crt")
    brief = Authority.load(keys).issue(old.name, old.role, [], old.public_key, timedelta(days=3))
    (keys / "expiring.crt").write_bytes(brief)
    assert "pfs renew expiring" in command("status", "--config", config)
    command("renew", "expiring", "--cluster", shared_cluster.directory)
    assert "pfs renew expiring" not in command("status", "--config", config)


def test_enroll_and_revoke(command, shared_cluster, tmp_path):
    home = shared_cluster.directory
    command("enroll", "client", "guest", "--cluster", home, "--out", tmp_path, "--read-only")
    assert "neither meta.toml nor a data server" in command("up", tmp_path, status=1)
    guest = ("--config", tmp_path / "guest.toml")
    command(*guest, "ls")
    command(*guest, "mkdir", "/by-a-guest", status=1)
    command(*guest, "revoke", "admin", status=1)
    assert "check the spelling" in command("revoke", "geust")
    with pfs.blocking.connect(guest[1]):
        assert "check the spelling" not in command("revoke", "guest")
    assert "revoked" in command(*guest, "ls", status=1)


@pytest.mark.parametrize(
    ("keep", "contents"),
    [("copy", [b"evicted"]), ("original", [b"old"]), ("both", [b"evicted", b"old"])],
)
def test_evict_makes_a_conflict_that_resolve_settles(command, client, folder, keep, contents):
    def conflicts():
        return [it for it in command("conflicts", "--json") if it["original"] == path]

    path = f"{folder}/report.txt"
    client.store(path, b"old")
    file = client.open(path, "r+")
    file.write(b"evicted")
    command("evict", command("tokens", "--json", path)[0]["session"])
    (conflict,) = eventually(conflicts)
    with pytest.raises(pfs.PFSError):
        file.close()
    assert conflict["path"] in command("conflicts")
    assert "not an open conflict" in command("resolve", path, "--keep", keep, status=1)
    command("resolve", conflict["path"], "--keep", keep)
    names = client.listdir(folder)
    assert names[-1] == "report.txt" and conflicts() == []
    assert [client.fetch(f"{folder}/{name}") for name in names] == contents


@pytest.fixture
def copy(command, client, folder):
    """The name of a conflict copy of `old/report.txt`."""
    path = f"{folder}/old/report.txt"
    client.mkdir(f"{folder}/old")
    client.store(path, b"old")
    file = client.open(path, "r+")
    file.write(b"evicted")
    command("evict", command("tokens", "--json", path)[0]["session"])
    (conflict,) = eventually(lambda: [it for it in client.conflicts() if it.original == path])
    with pytest.raises(pfs.PFSError):
        file.close()
    yield os.path.basename(conflict.path)
    for it in client.conflicts():
        if it.original == path:
            command("resolve", it.path, "--keep", "both")


@pytest.mark.parametrize("keep", ["copy", "original"])
def test_resolve_takes_no_namesake_for_the_original(command, client, folder, copy, keep):
    client.store(f"{folder}/report.txt", b"unrelated")
    client.rename(f"{folder}/old/{copy}", f"{folder}/{copy}")
    command("rm", "-r", f"{folder}/old")
    assert "pfs mv" in command("resolve", f"{folder}/{copy}", "--keep", keep, status=1)
    assert client.fetch(f"{folder}/report.txt") == b"unrelated"
    client.delete(f"{folder}/report.txt")
    command("resolve", f"{folder}/{copy}", "--keep", "copy")
    assert client.fetch(f"{folder}/report.txt") == b"evicted"


@pytest.mark.parametrize(("keep", "content"), [("copy", b"evicted"), ("original", b"old")])
def test_resolve_follows_a_renamed_directory(command, client, folder, copy, keep, content):
    client.rename(f"{folder}/old", f"{folder}/new")
    command("resolve", f"{folder}/new/{copy}", "--keep", keep)
    assert client.listdir(f"{folder}/new") == ["report.txt"]
    assert client.fetch(f"{folder}/new/report.txt") == content


def test_resolve_does_not_take_a_link_to_the_copy_for_the_original(command, client, folder, copy):
    client.delete(f"{folder}/old/report.txt")
    client.symlink(copy, f"{folder}/old/report.txt")
    assert "only version" in command(
        "resolve", f"{folder}/old/{copy}", "--keep", "original", status=1
    )
    assert client.fetch(f"{folder}/old/report.txt") == b"evicted"


def test_bash_completes_commands_and_remote_paths(command, shared_cluster, client, folder):
    client.mkdir(f"{folder}/a dir")
    client.create(f"{folder}/a$(file)")
    script = command("completion", "bash") + (
        'pfs() { "${PFS[@]}" "$@"; }; PFS=("$@")\n'
        'try() { COMP_WORDS=("$@") COMP_CWORD=$(($# - 1)); _pfs_completion pfs 2>/dev/null\n'
        '        printf "%s\\n" "${COMPREPLY[@]}"; }\n'
        f"try pfs tok; try pfs cat {folder}/a\n"
    )
    done = subprocess.run(["bash", "-c", script, "-", *PFS], capture_output=True, timeout=30)
    expected = ["tokens", rf"{folder}/a\ dir/", rf"{folder}/a\$\(file\)"]
    assert done.stdout.decode().splitlines() == expected


def test_up_says_what_to_type_and_stops_on_ctrl_c(command, tmp_path, first_port):
    home = tmp_path / "a cluster"
    init = ("init", home, "--port", first_port, "--data-servers", "1")
    command(*init)
    assert "never overwritten" in command(*init, status=1)
    with subprocess.Popen([*PFS, "up", home], stdout=PIPE, stderr=PIPE, text=True) as up:
        try:
            greeting = "".join(iter(lambda: up.stdout.readline().replace("  pfs status\n", ""), ""))
            assert "ready" in greeting and "http://127.0.0.1:" in greeting
            assert f"export PFS_CONFIG='{home}/client.toml'" in greeting
            assert command("status", "--json", "--config", home / "client.toml")["healthy"]
        finally:
            up.send_signal(signal.SIGINT)
        assert (up.wait(60), up.stderr.read()) == (0, "")
    with (home / "client.toml").open("a") as config:
        config.write("timeout = 0.2\n")
    error = command("ls", "--config", home / "client.toml", status=1)
    assert f"127.0.0.1:{first_port}" in error and "pfs up" in error
