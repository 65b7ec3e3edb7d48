"""Real `pfs mount` processes for tests."""

import os
import select
import shutil
import signal
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.e2e.cluster import TROUBLE


def skip_without_fuse():
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        pytest.skip("mounting needs /dev/fuse, open to this user")
    if not shutil.which("fusermount3"):
        pytest.skip("mounting needs fusermount3, from the package fuse3")


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")


needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="acting as other users needs root")


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert result.returncode == 0, f"{command} failed:\n{result.stdout}{result.stderr}"
    return result.stdout


class Mount:
    """The client `name` of the cluster, mounted on `path`. `keys` go into its configuration."""

    def __init__(self, cluster, name, path, *options, **keys):
        self.path = Path(path)
        self.path.mkdir(exist_ok=True)
        self.config = cluster.client(name, **keys)
        self._log = cluster.directory / "logs" / f"mount-{name}.log"
        with self._log.open("wb") as log:
            self.process = cluster.spawn(
                "mount", *options, self.path, config=self.config, stdout=subprocess.PIPE, stderr=log
            )

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self.process.kill()
        try:
            self.process.wait(10)
        except subprocess.TimeoutExpired:
            subprocess.run(["umount", "-f", self.path], timeout=30)
            raise
        finally:
            subprocess.run(["fusermount3", "-uqz", self.path], timeout=30)
        assert kind or not TROUBLE.search(self.log()), self.log()

    def __truediv__(self, name):
        return self.path / name

    def wait_ready(self):
        assert select.select([self.process.stdout], [], [], 60)[0], "the mount is not ready"
        assert b"is mounted" in self.process.stdout.readline(), self.log()
        return self

    def log(self):
        return self._log.read_text(errors="replace")

    def is_mounted(self):
        return f" {self.path} " in Path("/proc/self/mountinfo").read_text()

    def unmount(self):
        """Returns the exit status."""
        run("fusermount3", "-u", self.path)
        return self.process.wait(60)

    def end(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(30)

    def freeze(self):
        """Start no process while a file is open on it: the child would wait to close that."""
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)


@contextmanager
def opened(path, flags=os.O_RDWR):
    descriptor = os.open(path, flags, 0o644)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def fails_with(number):
    with pytest.raises(OSError) as caught:
        yield
    assert caught.value.errno == number, caught.value


@contextmanager
def meanwhile(*steps):
    """Repeat each step in a thread of its own until the block ends, and raise what they raise."""
    done = threading.Event()

    def repeat(step):
        step()
        while not done.is_set():
            step()

    with ThreadPoolExecutor(len(steps)) as pool:
        repeats = [pool.submit(repeat, step) for step in steps]
        try:
            yield
        finally:
            done.set()
    for each in repeats:
        each.result()


def together(*steps):
    with ThreadPoolExecutor(len(steps)) as pool:
        return [each.result() for each in [pool.submit(step) for step in steps]]


@contextmanager
def program(source, *arguments):
    """A Python program in another process, killed at the end. Its output is a pipe."""
    command = [sys.executable, "-S", "-uc", textwrap.dedent(source), *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()
