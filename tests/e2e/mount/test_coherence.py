"""Whatever the kernel has cached, a call sees all that was done before it on any mount."""

import errno
import fcntl
import os
import stat
from functools import partial

import pytest

from tests.e2e.mount.mounts import fails_with, meanwhile, opened, together

PAGE = 4096


def number(value):
    return value.to_bytes(8, "big")


def reads_by(mount):
    """How many requests its process has read, among other things."""
    with open(f"/proc/{mount.process.pid}/io") as counters:
        return next(int(line.split()[1]) for line in counters if line.startswith("syscr"))


def test_the_page_cache_serves_rereads_and_reopening(two_mounts, a):
    (a / "f").write_bytes(bytes(4096 * PAGE))
    (a / "f").read_bytes()
    before = reads_by(two_mounts[0])
    with opened(a / "f") as file:
        for page in range(4095, 0, -2):
            assert os.pread(file, PAGE, page * PAGE) == bytes(PAGE)
    assert reads_by(two_mounts[0]) - before < 200


@pytest.mark.parametrize("writer_stays_open", [True, False])
def test_no_stale_read_beside_racing_readers(a, b, writer_stays_open):
    (a / "f").write_bytes(bytes(64 * PAGE))
    with opened(b / "f", os.O_RDONLY) as reader, opened(a / "f", os.O_RDONLY) as keeper:
        racer = partial(os.pread, reader, 64 * PAGE, 0)
        with opened(a / "f", os.O_RDWR if writer_stays_open else os.O_RDONLY), meanwhile(racer):
            for turn in range(1, 200):
                with opened(a / "f") as writer:
                    os.pwrite(writer, number(turn), 63 * PAGE)
                assert os.pread(reader, 8, 63 * PAGE) == number(turn)
                assert os.pread(keeper, 8, 63 * PAGE) == number(turn)


def test_taking_turns_with_the_file_open_on_both(a, b):
    (a / "f").write_bytes(bytes(PAGE))
    with opened(a / "f") as first, opened(b / "f") as second:
        for turn in range(1, 200):
            writer, reader = (first, second) if turn % 2 else (second, first)
            os.pwrite(writer, number(turn), 0)
            assert os.pread(reader, 8, 0) == number(turn)


@pytest.mark.parametrize("where", ["here", "there"])
def test_a_follower_gets_every_appended_byte_at_once(a, b, where):
    (a / "log").touch()
    with (
        opened((a if where == "here" else b) / "log", os.O_RDONLY) as follower,
        opened(a / "log", os.O_WRONLY | os.O_APPEND) as log,
    ):

        def race():
            assert b"\0" not in os.pread(follower, 1 << 20, 0)

        with meanwhile(race):
            for turn in range(300):
                line = b"line %d\n" % turn
                os.write(log, line)
                assert os.read(follower, 99) == line


def test_a_writer_reads_its_own_pages_beside_a_racing_reader(a):
    (a / "f").write_bytes(bytes(PAGE))
    with opened(a / "f") as file, meanwhile(partial(os.pread, file, PAGE, 0)):
        for turn in range(1000):
            os.pwrite(file, number(turn) * (PAGE // 8), 0)
            assert os.pread(file, 8, 0) == number(turn)


def test_truncation_reaches_an_open_reader(a, b):
    (a / "f").write_bytes(b"x" * 3 * PAGE)
    with opened(b / "f", os.O_RDONLY) as reader:
        for size in 3 * PAGE, PAGE + 5, 5, 0:
            os.truncate(a / "f", size)
            assert os.pread(reader, 4 * PAGE, 0) == b"x" * size
            assert os.lseek(reader, 0, os.SEEK_END) == size
        os.truncate(a / "f", PAGE)
        assert os.pread(reader, 4 * PAGE, 0) == bytes(PAGE)


def test_attributes_of_an_open_file(a, b):
    (a / "f").touch()
    with opened(b / "f", os.O_RDONLY) as file, meanwhile(partial(os.fstat, file)):
        for mode in range(0o600, 0o700):
            (a / "f").chmod(mode)
            assert stat.S_IMODE(os.fstat(file).st_mode) == mode


def test_names(a, b):
    for turn in range(30):
        assert not (b / "f").exists()
        (a / "new").write_text(str(turn))
        (a / "new").rename(a / "f")
        assert (os.listdir(b), (b / "f").read_text()) == (["f"], str(turn))
        (a / "f").unlink()
        with fails_with(errno.ENOENT):
            (b / "f").read_text()


def test_a_name_that_is_replaced_again_and_again_can_always_be_read(a, b):
    def replace():
        (a / "new").write_text("whole")
        (a / "new").rename(a / "f")

    replace()
    with meanwhile(replace):
        for _ in range(500):
            assert (b / "f").read_text() == "whole"


def test_both_create_the_same_names(a, b):
    def create(folder):
        won = 0
        for name in range(60):
            with open(folder / f"shared-{name}", "ab") as file:
                file.write(b"x")
            try:
                (folder / f"exclusive-{name}").touch(exist_ok=False)
                won += 1
            except FileExistsError:
                pass
        return won

    assert sum(together(partial(create, a), partial(create, b))) == 60
    assert {(a / f"shared-{name}").read_bytes() for name in range(60)} == {b"xx"}


def test_appends_from_both_at_once(a, b):
    def lines(name):
        return [b"%s %d\n" % (name, line) for line in range(500)]

    def append(folder, name):
        with open(folder / "log", "ab", buffering=0) as log:
            for line in lines(name):
                log.write(line)

    together(partial(append, a, b"a"), partial(append, b, b"b"))
    kept = (a / "log").read_bytes().splitlines(keepends=True)
    assert sorted(kept) == sorted(lines(b"a") + lines(b"b"))


def test_append_mode_that_is_set_after_opening(a, b):
    (a / "f").write_text("1")
    with opened(a / "f") as file:
        assert os.read(file, 9) == b"1"
        fcntl.fcntl(file, fcntl.F_SETFL, os.O_APPEND)
        with open(b / "f", "a") as other:
            other.write("2")
        os.write(file, b"3")
        assert os.pread(file, 9, 0) == b"123"


def test_records_that_share_pages(a, b):
    size, each = 47008, 100

    def write(rank, folder):
        with opened(folder / "f", os.O_CREAT | os.O_RDWR) as file:
            for index in range(rank, 2 * each, 2):
                os.pwrite(file, bytes([rank + 1]) * size, index * size)

    together(partial(write, 0, a), partial(write, 1, b))
    assert (a / "f").read_bytes() == (b / "f").read_bytes() == (b"\1" * size + b"\2" * size) * each
