"""What the commands do in cases that a sound cluster and an ordinary disk do not bring about."""

import io
import os
import stat
import sys
import tempfile
from contextlib import redirect_stderr
from pathlib import Path
from types import SimpleNamespace

from twisted.internet.defer import maybeDeferred, succeed
from twisted.trial.unittest import SynchronousTestCase

from pfs.cli import progress
from pfs.cli.download import Download
from pfs.cli.errors import Reported
from pfs.client import local
from pfs.core.inode import ROOT, Entry


class _Listing:
    """A volume whose root has these entries. Its directories hold a link, and links lead up."""

    settings = SimpleNamespace(timeout=1)
    runtime = SimpleNamespace(
        worker=lambda name: SimpleNamespace(run=maybeDeferred, stop=lambda: succeed(None))
    )

    def __init__(self, *entries):
        self._entries = [Entry(name, 2, kind) for name, kind in entries]

    async def entries(self, directory, describe):
        return self._entries if directory == ROOT else [Entry(b"planted", 3, stat.S_IFLNK)]

    async def stat(self, file):
        return SimpleNamespace(mode=0o755, modified_ns=0, target=b"..")

    describe = stat


class InScratch(SynchronousTestCase):
    def setUp(self):
        scratch = tempfile.TemporaryDirectory()
        self.addCleanup(scratch.cleanup)
        self.scratch = Path(scratch.name)


class GetStaysInItsTargetTests(InScratch):
    def refused(self, *entries):
        target = bytes(self.scratch / "target")
        with redirect_stderr(io.StringIO()):
            get = Download(_Listing(*entries), True).get([b"/"], target, False)
            self.failureResultOf(get, Reported)
        self.assertLessEqual(set(os.listdir(self.scratch)), {"target"})

    def test_a_name_that_is_a_path(self):
        for name in (b"..", b"../beside", bytes(self.scratch / "beside"), b"", b"a\0"):
            self.refused((name, stat.S_IFDIR))

    def test_a_link_and_a_directory_with_one_name(self):
        self.refused((b"twice", stat.S_IFLNK), (b"twice", stat.S_IFDIR))


class ReplacementWithoutUnnamedFilesTests(InScratch):
    def replace(self, finish):
        if hasattr(os, "O_TMPFILE"):
            self.patch(os, "O_TMPFILE", 0)
        path = self.scratch / "f"
        path.write_bytes(b"old")
        new = local.Replacement(bytes(path))
        new.open()
        new.write(b"new")
        self.assertEqual(len(os.listdir(self.scratch)), 2)
        if finish:
            new.finish(3, 0o644, 0)
        new.close()
        self.assertEqual(os.listdir(self.scratch), ["f"])
        return path.read_bytes()

    def test_finished(self):
        self.assertEqual(self.replace(finish=True), b"new")

    def test_given_up(self):
        self.assertEqual(self.replace(finish=False), b"old")


class ProgressTests(SynchronousTestCase):
    def draw(self, descriptor):
        self.patch(progress, "_FIRST_SECONDS", 0)
        self.patch(os, "environ", {})
        with open(descriptor, "w") as stream:
            self.patch(sys, "stderr", stream)
            with progress.Progress("put \x07", 4096) as shown:
                shown.advance(1024)

    def test_a_terminal_sees_it_and_is_left_clean(self):
        screen, terminal = os.openpty()
        self.addCleanup(os.close, screen)
        self.addCleanup(os.close, terminal)
        self.draw(os.dup(terminal))
        seen = b""
        while seen.count(b"\r\x1b[K") < 2:
            seen += os.read(screen, 1000)
        self.assertIn(rb"put \x07: 1.0 KiB of 4.0 KiB (25%)", seen)

    def test_a_pipe_does_not(self):
        reader, writer = os.pipe()
        self.addCleanup(os.close, reader)
        self.draw(writer)
        self.assertEqual(os.read(reader, 1000), b"")
