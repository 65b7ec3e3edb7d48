"""Real local folders, synced by the production code with a simulated cluster."""

import os
import shutil
import stat
import tempfile
from functools import partial
from pathlib import Path

from twisted.internet.defer import ensureDeferred

from pfs.core.settings import ClientSettings
from pfs.sync import opening, system
from pfs.sync import session as session_module
from pfs.sync import watcher as watcher_module
from pfs.sync.agenda import Why
from pfs.sync.session import Pairing, Session
from pfs.sync.state import State
from tests.simulation.cluster import SimTestCase
from tests.simulation.nodes import Node
from tests.simulation.world import Killed, Process

FOLDER = "folder"


def tree(top):
    """Path to content: bytes for a file, a 1-tuple for a link, FOLDER for a folder."""
    found = {}
    for place, folders, files in os.walk(top):
        if ".pfs" in folders:
            folders.remove(".pfs")
        for path in (Path(place, name) for name in folders + files):
            name, mode = str(path.relative_to(top)), path.lstat().st_mode
            if stat.S_ISLNK(mode):
                found[name] = (os.readlink(path),)
            elif stat.S_ISDIR(mode) or stat.S_ISREG(mode):
                found[name] = FOLDER if stat.S_ISDIR(mode) else path.read_bytes()
    return found


class LateWatcher:
    """Stands in for the kernel's events: names what differs, some time after it is prompted."""

    def __init__(self, node, on_news):
        self._node, self._process, self._on_news = node, node.process, on_news
        self._stamps = {}
        node.watcher = self

    def start(self):
        self.take()

    def stop(self):
        self._node.watcher = None

    def prompt(self):
        self._process.call_later(self._process.random.choice([0.001, 0.02, 0.5]), self._on_news)

    def take(self):
        before, self._stamps = self._stamps, {}
        for path, content in self._node.tree().items():
            info = (self._node / path).lstat()
            self._stamps[path] = info.st_ino, content, content == FOLDER or info.st_mtime_ns
        differing = {path for path, _ in before.items() ^ self._stamps.items()}
        return [(os.fsencode(path), Why.SCAN) for path in sorted(differing)]


class SyncNode(Node):
    """A machine with one folder. It is also the listener of its sync."""

    def __init__(self, machine, network, settings, cluster, home):
        super().__init__(machine, network, settings)
        self.top = home / self.name
        self.top.mkdir()
        self.remote = b"/shared"
        self.keep_seconds = 86400.0
        self.fuse = None
        """How many more steps on the local disk it lives to take."""
        self.opened = []
        self.watcher = None
        self._runs = []
        """Held so that the collector does not run the clean-up of one that was killed."""
        self._cluster = cluster
        self._memory = home / "memory"

    def start(self):
        self.process = Process(self.machine)
        self.process.owner = self

    def begin(self, live=False):
        self.crash()
        self.start()
        self.changes, self.notes, self.sent, self.received = [], [], 0, 0
        pairing = Pairing(os.fsencode(self.top), self.remote, self.keep_seconds, self._memory)
        network = self._network.interface(self.process)
        from_thread = partial(self.process.call_later, 0) if live else None
        session = Session(self.process, network, self.settings, pairing, self, from_thread)
        self._runs.append(session.run())
        self.started = ensureDeferred(self._runs[-1])
        self._network.wake()
        return self.started

    def attempt(self):
        """The paths that failed, or None if it was killed."""
        running = self.begin()
        self._cluster.until(lambda: running.called or not self.alive)
        if not self.alive:
            self.crash()
            return None
        self.opened.clear()
        return self._cluster.run(running)

    def sync(self):
        assert self.attempt() == {}
        return self.changes

    def crash(self):
        super().crash()
        opened, self.opened = self.opened, []
        for it in opened if not (self.started and self.started.called) else ():
            it.close()
            it.close = lambda: None

    def changed(self, what, path):
        self.changes.append(f"{what} {os.fsdecode(path)}")
        self._cluster.note(f"sync has {self.changes[-1]}")
        self.prompt()

    def prompt(self):
        if self.watcher is not None:
            self.watcher.prompt()

    def failed(self, path, why):
        self.notes.append(why)

    def progressed(self, files_left, tally):
        self.sent, self.received = tally.sent_bytes, tally.received_bytes

    def noted(self, message):
        self.notes.append(message)

    # The user

    def __truediv__(self, path):
        return self.top / path

    def write(self, path, content):
        (self / path).parent.mkdir(parents=True, exist_ok=True)
        (self / path).write_bytes(content)

    def delete(self, path):
        target = self / path
        shutil.rmtree(target) if target.is_dir() and not target.is_symlink() else target.unlink()

    def rename(self, old, new):
        (self / new).parent.mkdir(parents=True, exist_ok=True)
        (self / old).rename(self / new)

    def tree(self):
        return tree(self.top)

    def kept(self):
        return [it for it in tree(self / ".pfs/kept").values() if it != FOLDER]


class SyncTestCase(SimTestCase):
    def setUp(self):
        # In memory where that can be had, since every step is flushed to disk.
        memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
        self.home = Path(tempfile.mkdtemp(prefix="pfs-sync-", dir=memory))
        self.addCleanup(shutil.rmtree, self.home)
        self.sim = self.cluster(**self.cluster_options())
        self.a, self.b = self.add_folder("a"), self.add_folder("b")
        for owner, name in (opening, "open_folder"), (session_module, "Staging"):
            self.patch(owner, name, self._noting(getattr(owner, name)))
        self.patch(watcher_module, "Watcher", lambda _, news: LateWatcher(self._running(), news))
        for owner, name in _DISK_STEPS:
            self.patch(owner, name, self._fused(getattr(owner, name)))

    def cluster_options(self):
        return {"data_servers": 2, "block_size": 65536, "stripe_unit": 1 << 20, "lease": 2.0}

    def add_folder(self, name):
        settings = ClientSettings(meta=self.sim.metas[0].settings.listen.split(), name=name)
        return self.sim._add(SyncNode, name, settings, self.sim, self.home)

    def _running(self):
        return getattr(self.sim.world.current, "owner", None)

    def _noting(self, kind):
        def make(*arguments):
            made = kind(*arguments)
            self._running().opened.append(made)
            return made

        return make

    def _fused(self, step):
        def fused(*arguments, **options):
            node = self._running()
            if node is not None and node.fuse is not None and _has_effect(step, arguments):
                node.fuse -= 1
                if node.fuse < 0:
                    node.fuse = None
                    node.process.kill()
            if node is not None and not node.alive:
                raise Killed
            return step(*arguments, **options)

        return fused

    def before(self, owner, name, action):
        """Do `action` once, just before the next call of a function."""
        original = getattr(owner, name)
        waiting = [action]

        def hooked(*arguments, **options):
            if waiting:
                waiting.pop()()
            return original(*arguments, **options)

        self.patch(owner, name, hooked)

    def share(self, **files):
        for name, content in files.items():
            self.a.write(name.replace("__", "/"), content)
        self.settle()

    def settle(self, *folders):
        """Sync all in turn, and return the tree on which they agree."""
        folders = folders or (self.a, self.b)
        for folder in (*folders, *folders[:-1]):
            folder.sync()
        for folder in folders:
            self.assertEqual(folder.sync(), [])
            apart = folder.tree().items() ^ folders[0].tree().items()
            self.assertFalse(apart, "\n".join([f"{folder.name} differs", *self.sim.log]))
            self.assertEqual(os.listdir(folder / ".pfs/tmp"), [])
        return folders[0].tree()


def _has_effect(step, arguments):
    if step.__name__ == "commit":
        return arguments[0]._db.in_transaction
    return step.__name__ != "_run"


_DISK_STEPS = [
    (State, "commit"),
    (State, "_run"),
    (system, "_rename"),
    *((os, name) for name in ("rename", "link", "unlink", "mkdir", "rmdir")),
]
