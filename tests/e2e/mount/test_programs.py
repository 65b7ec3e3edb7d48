"""Real programs, doing what other network file systems have been reported to get wrong."""

import os
import random
import stat
import time
from functools import partial
from pathlib import Path

import pfs.core
from tests.e2e.mount.mounts import meanwhile, needs, opened, run, together

MIB = 1 << 20
SOURCE = Path(pfs.core.__file__).parent


def test_a_reader_sees_ten_thousand_appended_lines(a, b):
    (a / "f").write_text("first\n")
    assert (b / "f").read_text() == "first\n"
    with open(a / "f", "ab", buffering=0) as file:
        for line in range(10_000):
            file.write(b"%d\n" % line)
    assert (b / "f").read_text().split() == ["first", *map(str, range(10_000))]


def test_shells_take_turns_to_append(a, b):
    run("sh", "-c", 'for i in $(seq 100); do echo a$i >> "$0/f"; echo b$i >> "$1/f"; done', a, b)
    expected = "".join(f"a{line}\nb{line}\n" for line in range(1, 101))
    assert (a / "f").read_text() == (b / "f").read_text() == expected


def test_the_size_never_goes_back_while_the_folder_is_listed(a, b):
    (a / "f").touch()
    largest = {a: 0, b: 0}

    def list_folder(folder):
        [size] = [entry.stat().st_size for entry in os.scandir(folder)]
        assert size >= largest[folder]
        largest[folder] = size
        time.sleep(0.01)

    with meanwhile(partial(list_folder, a), partial(list_folder, b)):
        for record in range(5000):
            with opened(a / "f", os.O_WRONLY | os.O_APPEND) as file:
                os.write(file, b"%d\n" % record)
    assert (b / "f").read_text().split() == list(map(str, range(5000)))


def test_truncating_a_file_that_is_open_for_appending(a, b):
    with open(a / "log", "ab", buffering=0) as log:
        for folder in a, b:
            log.write(b"an old line\n")
            os.truncate(folder / "log", 0)
            log.write(b"new\n")
            assert (b / "log").read_bytes() == (a / "log").read_bytes() == b"new\n"


def test_truncating_while_several_threads_read(a, b):
    (a / "f").touch()
    with opened(a / "f") as here, opened(b / "f", os.O_RDONLY) as there:
        readers = [partial(os.pread, file, MIB, 0) for file in (here, there) * 2]
        with meanwhile(*readers):
            for turn in range(30):
                os.pwrite(here, b"x" * MIB, 0)
                os.truncate((a, b)[turn % 2] / "f", turn)
        assert os.pread(here, MIB, 0) == os.pread(there, MIB, 0) == b"x" * 29


@needs("sqlite3")
def test_sqlite_from_both(a, b):
    def sqlite(folder, script):
        return run("sqlite3", "-bail", folder / "db", input=f".timeout 60000\n{script}")

    sqlite(
        a,
        "create table t(who, body);"
        "insert into t select 'old', randomblob(500) from generate_series(1, 4000);"
        "delete from t where rowid % 2; vacuum;",
    )
    inserts = "insert into t values ('{}', randomblob(3000));\n" * 40
    together(
        partial(sqlite, a, inserts.replace("{}", "a") + "vacuum;"),
        partial(sqlite, b, inserts.replace("{}", "b")),
    )
    for folder in a, b:
        report = sqlite(folder, "pragma integrity_check; select who, count(*) from t group by 1;")
        assert report.split() == ["ok", "a|40", "b|40", "old|2000"]


@needs("git")
def test_git(a, b, tmp_path):
    git = partial(
        run,
        "git",
        *("-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "gc.autoDetach=false"),
        env={"PATH": os.environ["PATH"], "HOME": str(tmp_path)},
    )
    git("init", "-q", tmp_path / "origin")
    for commit in range(5):
        for name in range(8):
            content = random.Random(commit * 8 + name).randbytes(20_000)
            (tmp_path / "origin" / f"file-{name}").write_bytes(content)
        git("add", ".", cwd=tmp_path / "origin")
        git("commit", "-qm", str(commit), cwd=tmp_path / "origin")
    git("clone", "-q", tmp_path / "origin", a / "clone")
    git("gc", "-q", cwd=a / "clone")
    assert git("fsck", "--full", "--strict", cwd=b / "clone") == ""
    assert git("status", "--porcelain", cwd=b / "clone") == ""
    assert git("rev-list", "--count", "HEAD", cwd=b / "clone") == "5\n"


@needs("rsync")
def test_rsync_twice(a, b):
    def times(top):
        return {path.relative_to(top): path.lstat().st_mtime_ns for path in top.rglob("*")}

    run("rsync", "-a", "--modify-window=-1", f"{SOURCE}/", a / "copy")
    assert times(b / "copy") == times(SOURCE)
    for folder in a, b:
        assert run("rsync", "-aic", f"{SOURCE}/", folder / "copy") == ""


@needs("fio")
def test_fio_verifies_on_the_other_mount(a, b, tmp_path):
    job = ["fio", "--size=6m", "--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0"]
    jobs = [
        *("--name=random", "--rw=randwrite", "--bs=12k"),
        *("--name=direct", "--rw=write", "--bs=1m", "--direct=1"),
        *("--name=mapped", "--rw=randwrite", "--bs=64k", "--ioengine=mmap"),
    ]
    assert run(*job, f"--directory={a}", *jobs, cwd=tmp_path).count("err= 0") == 3
    assert run(*job, f"--directory={b}", "--verify_only", *jobs, cwd=tmp_path).count("err= 0") == 3


def test_a_descriptor_keeps_its_file_when_another_takes_the_name(a, b):
    for folder in a, b:
        (a / "f1").write_text("old")
        (a / "f2").write_text("new")
        with opened(a / "f1", os.O_RDONLY) as old:
            (folder / "f2").rename(folder / "f1")
            os.fchmod(old, 0o400)
            assert (os.read(old, 9), stat.S_IMODE(os.fstat(old).st_mode)) == (b"old", 0o400)
        assert (b / "f1").read_text() == "new"
        assert stat.S_IMODE((b / "f1").stat().st_mode) != 0o400


def test_renaming_over_an_empty_target_before_write_back(a, b):
    with opened(a / "temporary", os.O_CREAT | os.O_WRONLY) as file:
        os.write(file, b"new bytes")
        (a / "target").touch()
        (a / "temporary").rename(a / "target")
        assert (b / "target").read_bytes() == b"new bytes"
    assert (a / "target").read_bytes() == b"new bytes"
