"""Taking a local folder into use, and refusing where syncing it could do harm. Calls block."""

import fcntl
import os
import secrets
from contextlib import ExitStack, suppress
from hashlib import sha256
from pathlib import Path

from pfs.core.names import printable
from pfs.sync import system
from pfs.sync.folder import Folder, Found
from pfs.sync.kept import open_or_make
from pfs.sync.model import Halt
from pfs.sync.paths import STATE_NAME, TOP
from pfs.sync.remote import RemoteFolder
from pfs.sync.state import State


def open_folder(local: bytes, marker: Path) -> Folder:
    """`marker` is outside the folder, and exists if the folder has been synced before."""
    shown = printable(local)
    if marker.exists() and not _holds_anything(local):
        raise Halt(
            f"{shown} has been synced before, and is now empty or missing: is its drive unplugged? "
            f"Bring it back, or make the directory {shown}/.pfs to fetch everything again"
        )
    with ExitStack() as undo:
        with suppress(FileExistsError):
            os.makedirs(local)
        top = os.open(local, os.O_RDONLY | os.O_DIRECTORY)
        undo.callback(os.close, top)
        try:
            private = open_or_make(top, STATE_NAME)
            undo.callback(os.close, private)
            lock = os.open(b"lock", os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600, dir_fd=private)
        except OSError as error:
            raise Halt(f"cannot keep sync's state in {shown}/.pfs: {error.strerror}") from None
        undo.callback(os.close, lock)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Halt(f"another sync is running on {shown}; stop that one first") from None
        state = State(local + b"/.pfs/state.db")
        undo.callback(state.close)
        folder = Folder(local, top, private, lock, state)
        folder.reload_ignore()
        folder.note_ignore()
        undo.pop_all()
    return folder


def _holds_anything(local: bytes) -> bool:
    try:
        with os.scandir(local) as entries:
            return any(entries)
    except FileNotFoundError:
        return False


def marker_for(memory: Path, local: bytes, cluster: str, remote: bytes) -> Path:
    names = os.path.abspath(local), cluster.encode(), remote.strip(b"/")
    return memory / sha256(b"\0".join(names)).hexdigest()


def leave_marker(marker: Path, local: bytes) -> None:
    """Without one, an empty mount point is filled from the cluster. That still deletes nothing."""
    with suppress(OSError):
        if not marker.exists():
            marker.parent.mkdir(parents=True, exist_ok=True)
            marker.write_bytes(local + b"\n")


def distrust_copy(folder: Folder) -> int:
    """A copy of a synced folder may have been cut short, so what it lacks is no change of its own.

    Returns for how many missing or shorter files and folders the base was given up.
    """
    state, home = folder.state, system.stamp(folder.private)[0]
    # Some disks number their inodes anew at each mount.
    here, before = home.born_ns or home.inode, state.fact("home")
    if here == before:
        return 0
    doubted = 0
    records = {} if before is None else state.below(TOP)
    records.pop(TOP, None)
    for path, record in records.items():
        found = Found()
        folder.look(path, found)
        now = found.nodes.get(path)
        if not found.unreadable and (now is None or now.size < record.local.size):
            state.forget(path)
            doubted += 1
    state.set_facts(home=here)
    if doubted:
        state.set_facts(cursor=None)
    return doubted


def bind(folder: Folder, remote: RemoteFolder | None, asked: bytes, cluster: str) -> bool:
    """Tie the state to the remote folder, or check that it is. True if the base was given up."""
    state, shown = folder.state, printable(folder.path)
    afresh = f"delete {shown}/.pfs/state.db to merge the two afresh"
    known = state.fact("folder") is not None
    if known and state.fact("cluster") != cluster:
        raise Halt(f"{shown} is synced with another cluster; use that one's --config, or {afresh}")
    if remote is None and not known:
        raise Halt(f"{printable(asked)} is not a directory in the cluster")
    if remote is None or (known and state.fact("folder") != remote.top.file):
        raise Halt(
            f"{printable(asked)} is not the folder that {shown} is synced with, which was "
            f"{printable(state.fact('path'))}; name that by its present path, or {afresh}"
        )
    history = remote.history
    restored = known and state.fact("history") != history
    if restored:
        state.start_afresh(history)
    if not known:
        key = secrets.token_hex(16)
        state.set_facts(cluster=cluster, folder=remote.top.file, history=history, key=key)
    if state.fact("path") != remote.path:
        state.set_facts(path=remote.path, cursor=None)
    return restored
