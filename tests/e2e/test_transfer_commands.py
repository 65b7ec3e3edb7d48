"""put, get and cat."""

import os
import random
import signal
import stat
import subprocess
from subprocess import PIPE

import pytest
from crc32c import crc32c

import pfs.blocking
from pfs.core.ranges import INFINITY
from tests.e2e.cluster import eventually

MIB = 1 << 20
BIG = random.Random(1).randbytes(5 * MIB + 17)
ODD_NAMES = ["a b", "line\nbreak", "\x1b[31mred", "caf\udce9", "-rf", "é", "e\u0301", "n" * 255]


@pytest.fixture(scope="module")
def client(shared_cluster):
    with pfs.blocking.connect(shared_cluster.config) as client:
        yield client


@pytest.fixture
def run(shared_cluster):
    return shared_cluster.run


@pytest.fixture
def folder(client):
    path = f"/transfer-{os.urandom(4).hex()}"
    client.mkdir(path)
    return path


def unread_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    return open(writing, "wb")


def picture(root):
    """All that a copy should keep, by relative path."""
    found = {}
    for path in [root, *root.rglob("*")]:
        own = path.lstat()
        content = path.readlink() if path.is_symlink() else path.is_file() and path.read_bytes()
        found[path.relative_to(root)] = (own.st_mode, own.st_mtime_ns, content)
    return found


def test_a_file_keeps_its_bytes_mode_and_time(run, client, folder, tmp_path):
    source = tmp_path / "big"
    source.write_bytes(BIG + bytes(3 * MIB - 17))
    source.chmod(0o4750)
    os.utime(source, ns=(0, 1_234_567_890_123_456_789))
    run("put", "--stripe-width", "2", "--copies", "2", source, folder)
    stored = client.stat(f"{folder}/big")
    assert (stored.recipe.stripe_width, stored.recipe.copies) == (2, 2)
    assert stored.checksum == crc32c(source.read_bytes())
    run("get", f"{folder}/big", "back", cwd=tmp_path)
    back = tmp_path / "back"
    assert back.read_bytes() == source.read_bytes()
    assert back.stat().st_mtime_ns == source.stat().st_mtime_ns
    assert stat.S_IMODE(back.stat().st_mode) == 0o750


def test_a_tree_goes_there_and_back_by_the_rules_of_cp(run, client, folder, tmp_path):
    tree = tmp_path / "tree"
    (tree / "deep/er/empty").mkdir(parents=True)
    for number, name in enumerate([*ODD_NAMES, *(f"deep/{n}" for n in range(80))]):
        (tree / name).write_bytes(b"x" * number)
    (tree / "deep/er/up").symlink_to("..")
    (tree / "dangling").symlink_to("/no/such\udcff")
    (tree / "deep/er").chmod(0o555)
    run("put", "-r", tree, f"{folder}/new")
    run("get", "-r", f"{folder}/new", tmp_path / "back")
    assert picture(tmp_path / "back") == picture(tree)

    run("put", "-r", f"{tree}/.", f"{folder}/new")
    assert client.listdir(f"{folder}/new") == sorted(os.listdir(tree), key=os.fsencode)
    run("put", "-r", tree / "deep/er", tree / "a b", folder)
    assert client.listdir(folder) == ["a b", "er", "new"]
    run("get", "-r", f"{folder}/er/", f"{folder}/a b", tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["a b", "back", "er", "tree"]


def test_a_tree_carries_on_past_what_it_cannot_copy(run, client, folder, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    for name in ("clash", "good"):
        (tmp_path / name).write_text(name)
    client.mkdir(f"{folder}/clash")
    done = run("put", "-r", f"{tmp_path}/.", folder, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 2)
    assert f"{folder}/clash: " in done.stderr and "fifo: it is a special file" in done.stderr
    assert client.fetch(f"{folder}/good") == b"good"


def test_put_goes_on_and_fails_if_nobody_reads_its_errors(shared_cluster, client, folder, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    (tmp_path / "good").write_text("good")
    with unread_pipe() as errors:
        put = shared_cluster.spawn("put", "-r", f"{tmp_path}/.", folder, stderr=errors)
    assert put.wait(60) == 1
    assert client.fetch(f"{folder}/good") == b"good"


def test_put_takes_the_nearest_time_that_the_cluster_can_hold(run, client, folder, tmp_path):
    (tmp_path / "f").write_text("from 2300")
    for path in tmp_path / "f", tmp_path:
        os.utime(path, (0, 330 * 365 * 86400))
    if tmp_path.stat().st_mtime_ns < INFINITY:
        pytest.skip("this disk cannot hold such a time")
    run("put", "-r", tmp_path, f"{folder}/d")
    assert [client.stat(f"{folder}/{it}").modified_ns for it in ("d", "d/f")] == [INFINITY] * 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["put", "absent", "{}"], "absent: no such file"),
        (["put", ".", "{}"], "use -r"),
        (["put", "f", "{}/absent/"], "no such directory"),
        (["put", "f", "./f", "{}"], "would both go here"),
        (["put", "--stripe-width", "9", "f", "{}"], "3"),
        (["get", "{}/absent", "f"], "absent: no such file or directory; check"),
        (["get", "{}/r", "absent/r"], "absent/r: no such file"),
        (["get", "{}/r", "/dev/full"], "no space"),
    ],
)
def test_a_failure_is_one_line_and_changes_nothing(run, client, folder, tmp_path, arguments, cause):
    (tmp_path / "f").write_text("local")
    client.store(f"{folder}/r", b"remote")
    done = run(*(it.format(folder) for it in arguments), check=False, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and cause in done.stderr
    assert (os.listdir(tmp_path), (tmp_path / "f").read_text()) == (["f"], "local")
    assert client.listdir(folder) == ["r"]


def test_get_writes_through_no_link_that_an_earlier_get_left(run, client, folder, tmp_path):
    outside, target = tmp_path / "outside", tmp_path / "target"
    outside.mkdir()
    target.mkdir()
    (outside / "file").write_text("untouched")
    (target / "directory").symlink_to(outside)
    (target / "file").symlink_to(outside / "file")
    client.mkdir(f"{folder}/directory")
    for name in ("directory/inner", "file"):
        client.store(f"{folder}/{name}", b"new")
    before = picture(outside)
    assert run("get", "-r", f"{folder}/.", target, check=False).returncode == 1
    assert picture(outside) == before
    assert (target / "file").read_bytes() == b"new"


def test_a_link_does_not_replace_the_file_that_it_leads_to(run, client, folder, tmp_path):
    (tmp_path / "here").write_text("only")
    client.symlink(str(tmp_path / "here"), f"{folder}/here")
    client.store(f"{folder}/there", b"only")
    links = tmp_path / "links"
    links.mkdir()
    (links / "there").symlink_to(f"..{folder}/there")
    for command in ("get", "-r", f"{folder}/.", tmp_path), ("put", "-r", f"{links}/.", folder):
        done = run(*command, check=False)
        assert done.returncode == 1 and "would be lost" in done.stderr
    assert (tmp_path / "here").read_bytes() == client.fetch(f"{folder}/there") == b"only"


def test_two_sources_that_meet_below_the_target_are_reported(run, client, folder, tmp_path):
    for name in "a/d/same", "a/d/one", "d/same", "d/two":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
        client.mkdir(f"{folder}/{os.path.dirname(name)}", parents=True)
        client.store(f"{folder}/{name}", name.encode())
    client.mkdir(f"{folder}/to")
    (tmp_path / "to").mkdir()
    for command, start, end in ("put", tmp_path, folder), ("get", folder, tmp_path):
        done = run(command, "-r", f"{start}/a/.", f"{start}/d", f"{end}/to", check=False)
        assert (done.returncode, done.stderr.count("would both go here")) == (1, 1)
    names = ["one", "same", "two"]
    assert client.listdir(f"{folder}/to/d") == sorted(os.listdir(tmp_path / "to/d")) == names


def test_standard_input_and_output(run, folder):
    run("put", "-", f"{folder}/f", input=BIG, text=False)
    assert run("get", f"{folder}/f", "-", text=False).stdout == BIG
    assert run("cat", f"{folder}/f", f"{folder}/f", text=False).stdout == BIG + BIG


def test_cat_ends_quietly_when_its_reader_does(shared_cluster, client, folder):
    client.store(f"{folder}/f", BIG)
    with shared_cluster.spawn("cat", f"{folder}/f", stdout=PIPE, stderr=PIPE) as cat:
        assert cat.stdout.read(10) == BIG[:10]
        cat.stdout.close()
        assert (cat.stderr.read(), cat.wait(30)) == (b"", 0)


@pytest.mark.parametrize("replaced", [False, True])
def test_a_full_pipe_holds_up_no_writer(shared_cluster, client, folder, replaced):
    path = f"{folder}/f"
    client.store(path, BIG)
    with shared_cluster.spawn("get", path, "-", stdout=PIPE, stderr=PIPE, bufsize=0) as get:
        first = get.stdout.read(1)
        if replaced:
            client.store(path, b"short", timeout=5)
        else:
            with client.open(path, "r+") as file:
                file.pwrite(b"changed", 4 * MIB, timeout=5)
        rest, errors = get.communicate(timeout=30)
    if replaced:
        assert (get.returncode, first + rest) == (0, BIG)
    else:
        assert get.returncode == 1 and b"changed while it was read" in errors


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_put_leaves_the_old_file(shared_cluster, client, folder, number):
    client.store(f"{folder}/f", b"old")
    with shared_cluster.spawn("put", "-", f"{folder}/f", stdin=PIPE, stderr=PIPE) as put:
        put.stdin.write(BIG)
        put.stdin.flush()
        put.send_signal(number)
        assert (put.wait(30), put.stderr.read()) == (1, b"pfs: interrupted\n")
    assert (client.listdir(folder), client.fetch(f"{folder}/f")) == (["f"], b"old")
    client.store(f"{folder}/f", b"new", wait=False)


def test_a_file_that_changes_under_put_is_not_stored(run, client, folder, tmp_path):
    source = tmp_path / "f"
    source.write_bytes(BIG)
    with subprocess.Popen(["sh", "-c", "while sleep 0.002; do touch f; done"], cwd=tmp_path) as it:
        try:
            os.truncate(source, 1 << 34)
            done = run("put", source, folder, check=False)
        finally:
            it.kill()
    assert done.returncode == 1 and "changed while it was read" in done.stderr
    assert client.listdir(folder) == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_get_leaves_the_old_file(shared_cluster, client, folder, tmp_path, number):
    with client.open(f"{folder}/f", "w") as file:
        file.write(BIG)
        file.truncate(1 << 40)
    (tmp_path / "f").write_text("old")
    get = shared_cluster.spawn("get", f"{folder}/f", tmp_path, stderr=subprocess.DEVNULL)

    def is_writing():
        descriptors = f"/proc/{get.pid}/fd"
        paths = (os.path.realpath(f"{descriptors}/{it}") for it in os.listdir(descriptors))
        return any(path.startswith(str(tmp_path)) for path in paths)

    eventually(is_writing)
    get.send_signal(number)
    assert get.wait(30) != 0
    assert (os.listdir(tmp_path), (tmp_path / "f").read_text()) == (["f"], "old")
