import asyncio
import errno
import gc
import inspect
import io
import os
import pickle
import subprocess
import sys
import textwrap
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfs
import pfs.blocking
from pfs import classic
from tests.e2e.cluster import eventually


@pytest.fixture(scope="module")
def client(shared_cluster):
    with pfs.blocking.connect(shared_cluster.config) as client:
        yield client


@pytest.fixture
def path():
    return f"/blocking-{os.urandom(4).hex()}"


@pytest.fixture
def run_script(shared_cluster, path, tmp_path):
    """Runs a program that has `client` and `path`. It must succeed without a word."""

    def run(text):
        script = tmp_path / "script.py"
        script.write_text(
            "import io, os, signal, sys, time, pfs.blocking\n"
            f"client, path = pfs.blocking.connect(), {path!r}\n" + textwrap.dedent(text)
        )
        done = subprocess.run(
            [sys.executable, "-W", "ignore:This process", script],
            env=shared_cluster.environment(),
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert (done.returncode, done.stderr) == (0, "")

    return run


def public_calls(kind):
    return {
        name: list(inspect.signature(call).parameters)
        for name, call in vars(kind).items()
        if callable(call) and not name.startswith("_")
    }


def test_it_has_every_call_of_the_deferred_api():
    assert public_calls(pfs.blocking.Client) == public_calls(pfs.Client)
    assert public_calls(pfs.blocking.File).items() >= public_calls(pfs.File).items()


_TEXT = st.lists(st.sampled_from([b"\n", b"ab", b"x" * 1023]), max_size=6).map(b"".join)
_SIZES = st.sampled_from([-1, 0, 1, 3, 1024, 1025, 5000])
_STEPS = st.one_of(
    st.tuples(st.just("write"), _TEXT),
    st.tuples(st.sampled_from(["read", "readline"]), _SIZES),
    st.tuples(st.sampled_from(["readlines", "tell", "truncate"])),
    st.tuples(st.just("seek"), st.integers(-5, 3000), st.integers(0, 2)),
)


@pytest.mark.parametrize("mode", ["w+b", "a+b"])
def test_a_file_behaves_like_a_local_one(client, path, tmp_path, mode):
    def outcome(file, name, *arguments):
        try:
            return getattr(file, name)(*arguments)
        except OSError as error:
            return error.errno

    @settings(max_examples=40, deadline=None, derandomize=True, database=None)
    @given(st.lists(_STEPS, max_size=20))
    def compare(steps):
        with client.open(path, mode) as ours, open(tmp_path / "f", mode, buffering=0) as local:
            for step in [("truncate", 0), ("seek", 0), *steps, ("seek", 0), ("read",)]:
                assert outcome(ours, *step) == outcome(local, *step), step

    compare()


def test_the_standard_library_can_build_on_a_file(client, path):
    with io.TextIOWrapper(client.open(path, "w"), encoding="utf-8") as text:
        print("één", "two", sep="\n", file=text)
    with io.BufferedReader(client.open(path)) as buffered:
        assert list(buffered) == ["één\n".encode(), b"two\n"]
    with client.open(path, "w") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("inner", b"zipped")
    with client.open(path) as file, zipfile.ZipFile(file) as archive:
        assert archive.read("inner") == b"zipped"
        room = bytearray(2)
        assert (file.seek(0), file.readinto(room), room) == (0, 2, b"PK")


def test_misuse_raises_what_python_and_pfs_would(client, path):
    with pytest.raises(FileNotFoundError) as missing:
        client.open(path)
    assert pickle.loads(pickle.dumps(missing.value)).filename == path
    with client.open(path, "w") as file, pytest.raises(io.UnsupportedOperation):
        file.read(1)
    with client.open(path) as file, pytest.raises(pfs.PFSError) as refused:
        file.write(b"x")
    assert refused.value.errno == errno.EBADF
    with pytest.raises(ValueError, match="closed"):
        file.read(1)


def test_a_closed_client_has_written_back_and_refuses_calls(shared_cluster, client, path):
    other = pfs.blocking.connect(shared_cluster.config)
    file = other.open(path, "w")
    assert file.pwrite(b"abc", 0) == (3, True)
    other.close()
    assert other.stats().write_hits == 1
    with pytest.raises(pfs.PFSError, match="closed"):
        file.write(b"more")
    file.close()
    assert client.fetch(path) == b"abc"


def test_threads_share_a_client_and_a_file(client, path):
    def write(number):
        for turn in range(200):
            shared.write(b"%d %03d\n" % (number, turn))
            assert client.stat(path).size >= shared.tell() - 8 * 200 * 6

    with client.open(path, "w") as shared, ThreadPoolExecutor(8) as pool:
        list(pool.map(write, range(8)))
    lines = sorted(client.fetch(path).splitlines())
    assert lines == [b"%d %03d" % (number, turn) for number in range(8) for turn in range(200)]


def test_it_works_inside_an_asyncio_loop(client, path):
    async def main():
        client.store(path, b"from a coroutine")
        return client.fetch(path)

    assert asyncio.run(main()) == b"from a coroutine"


def test_a_watch_sees_changes_and_times_out(client, path):
    client.mkdir(path)
    watch = client.watch(path)
    with pytest.raises(TimeoutError):
        watch.next(timeout=0.05)
    client.create(f"{path}/new")
    assert next(it for it in watch if it.path != path).path == f"{path}/new"


def test_garbage_collected_on_the_reactors_thread_is_written(client, path):
    gc.disable()
    try:
        cycle = [io.TextIOWrapper(client.open(path, "w"), encoding="ascii")]
        cycle[0].write("buffered")
        cycle.append(cycle)
        del cycle

        async def collect():
            gc.collect()

        client._session.loop.call(collect)
    finally:
        gc.enable()
    eventually(lambda: client.fetch(path) == b"buffered")


def test_exit_writes_back_even_a_text_wrappers_buffer(run_script, client, path):
    run_script("""
        text = io.TextIOWrapper(io.BufferedWriter(client.open(path, "w")), encoding="ascii")
        text.write("never closed")
        assert "twisted.internet.reactor" not in sys.modules
    """)
    assert client.fetch(path, timeout=5) == b"never closed"


def test_a_forked_child_has_a_session_of_its_own(run_script, client, path):
    run_script("""
        file = client.open(path, "w+")
        file.write(b"parent")
        for leave in (sys.exit, os._exit):  # A child that never uses the client.
            assert os.waitpid(os.fork() or leave(0), 0)[1] == 0
        assert client.stats().bytes_sent == 0 and file.pwrite(b"P", 0).cache_hit
        if not (child := os.fork()):
            assert client.stats().write_hits == 0
            assert file.pread(6, 0).data == b"Parent"
            file.write(b" child")
            sys.exit()
        assert os.waitpid(child, 0)[1] == 0
        file.pwrite(b"!", 12)
        assert client.stats().conflict_copies == 0
    """)
    assert client.fetch(path, timeout=5) == b"Parent child!"


@pytest.mark.parametrize("method", ["fork", "forkserver"])
def test_workers_write_back_however_they_end(run_script, client, path, method):
    run_script(f"""
        import multiprocessing
        left_open = []

        def work(offset):
            left_open.append(client.open(path, "r+"))
            left_open[-1].pwrite(b"w", offset)

        if __name__ == "__main__":
            context = multiprocessing.get_context("{method}")
            client.create(path)
            worker = context.Process(target=work, args=[0])
            worker.start()
            worker.join()
            with context.Pool(1) as pool:
                pool.apply(work, [1])
                pool.apply_async(time.sleep, [30])
                time.sleep(0.2)
    """)
    assert client.fetch(path, timeout=5) == b"ww"


def test_ctrl_c_cancels_a_call_and_never_harms_the_cache(run_script):
    run_script("""
        import gc
        gc.disable()  # A finalizer would swallow the interrupt.
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        client.mkdir(path)
        watch = client.watch(path)
        try:
            signal.setitimer(signal.ITIMER_REAL, 0.1)
            watch.next()
        except KeyboardInterrupt:
            pass
        else:
            assert False
        file, done = client.open(path + "/f", "w+"), 0
        for turn in range(400):
            try:
                signal.setitimer(signal.ITIMER_REAL, 0.0002 + turn / 1e6)
                while True:
                    record = b"%100d" % done
                    file.pwrite(record, done * 100)
                    assert file.pread(100, done * 100).data == record
                    done += 1
            except KeyboardInterrupt:
                pass
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        file.truncate(done * 100)
        client.close()
        expected = b"".join(b"%100d" % number for number in range(done))
        assert pfs.blocking.connect().fetch(path + "/f") == expected
    """)


def test_the_classic_calls(shared_cluster, client, path):
    name = path.lstrip("/")
    with pytest.raises(pfs.PFSError, match="pfs_initialize"):
        classic.pfs_open(name, "r")
    client_id = classic.pfs_initialize(shared_cluster.config)
    try:
        with pytest.raises(FileNotFoundError):
            classic.pfs_open(name, "rw")
        classic.pfs_create(name, 2)
        fd = classic.pfs_open(name, "rw")
        classic.pfs_write(fd, b"abc", 0)
        assert classic.pfs_write(fd, b"def", 3) == (3, True)
        assert classic.pfs_read(fd, 100, 1) == (b"bcdef", True)
        assert classic.pfs_fstat(fd).recipe.stripe_width == 2
        classic.pfs_close(fd)
        assert classic.pfs_execstat().close_writebacks == 1
        with pytest.raises(pfs.PFSError, match="not an open descriptor"):
            classic.pfs_read(fd, 1, 0)
        with pytest.raises(ValueError, match='"r" or "rw"'):
            classic.pfs_open(name, "w")
        with pytest.raises(pfs.PFSError, match="not open for writing"):
            classic.pfs_write(classic.pfs_open(name, "r"), b"x", 0)
        classic.pfs_create(name + "2", 1)
        classic.pfs_delete(name + "2")
        classic.pfs_write(classic.pfs_open(name, "rw"), b"A", 0)
    finally:
        classic.pfs_finish(client_id)
    assert client.fetch(path) == b"Abcdef"
    assert name + "2" not in client.listdir("/")
