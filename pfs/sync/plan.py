"""From a view without renames to the steps that make both sides agree. No I/O."""

from enum import Enum, auto

from attrs import define

from pfs.core.reconcile import Action, Side, reconcile_content, reconcile_name
from pfs.sync.model import Local, Record, Remote, View
from pfs.sync.paths import TOP, parent


class Task(Enum):
    NOTHING = auto()
    FORGET = auto()
    """It is gone on both sides."""
    FILE = auto()
    """A file or link, for which `decide` says what to do once its digest is known."""
    FOLDER = auto()
    """Make the folder on the side that lacks it, and record it."""
    DELETED_FOLDER = auto()
    """Remove it after what it holds, unless something in it survives."""
    FILE_AGAINST_FOLDER = auto()
    """A new folder on one side has the name of a file on the other."""


@define(eq=False, weakref_slot=False)
class Step:
    path: bytes
    task: Task
    base: Record | None
    local: Local | None
    remote: Remote | None
    parent: "Step | None"
    made: bool = False
    """The folder is now on both sides, and recorded."""
    error: Exception | None = None
    """Why it could not be made."""
    failed_within: bool = False

    def fail(self) -> None:
        above = self.parent
        while above is not None:
            above.failed_within, above = True, above.parent

    @property
    def may_delete(self) -> bool:
        missing_on_one_side = (self.local is None) != (self.remote is None)
        return self.task is Task.DELETED_FOLDER or (self.base is not None and missing_on_one_side)


def plan(view: View) -> list[Step]:
    """Every folder's step comes before the steps within it."""
    steps = []
    folders: dict[bytes, Step] = {}
    for path in view.paths():
        above = folders.get(parent(path))
        if above is None and path != TOP:
            continue
        base, local, remote = view.base.get(path), view.local.get(path), view.remote.get(path)
        task = Task.NOTHING if path == TOP else _task(base, local, remote)
        step = Step(path, task, base, local, remote, above)
        held_any = any(node and node.is_folder for node in (local, remote, base and base.local))
        if held_any and task is not Task.FILE_AGAINST_FOLDER:
            folders[path] = step
        if task is not Task.NOTHING:
            steps.append(step)
    return steps


def _task(base: Record | None, local: Local | None, remote: Remote | None) -> Task:
    if local is None and remote is None:
        return Task.FORGET
    if base is not None and base.vouches_for(local) and base.describes(remote):
        return Task.NOTHING
    folders = [node for node in (local, remote) if node is not None and node.is_folder]
    if not folders:
        return Task.FILE
    if len(folders) == 2:
        return Task.FOLDER
    clash = local is not None and remote is not None
    if base is not None and base.local.is_folder:
        same_one = base.vouches_for(local) or base.describes(remote)
        return Task.DELETED_FOLDER if same_one or clash else Task.FOLDER
    return Task.FILE_AGAINST_FOLDER if clash else Task.FOLDER


def decide(base: Record | None, digest: bytes | None, remote: Remote | None) -> Action:
    """The shared rule, for a file whose local content has this digest, or is absent."""
    local_side = _side(base and base.digest, digest)
    remote_side = _side(base and _content(base.remote), remote and _content(remote))
    return reconcile_content(local_side, remote_side)


def _content(remote: Remote) -> tuple[int, int]:
    return remote.file, remote.version


def _side(before: object, now: object) -> Side:
    if before == now:
        return Side.UNCHANGED
    return Side.DELETED if now is None else Side.CHANGED


def merge_attributes(base: Record | None, local: Local, remote: Remote) -> tuple[Action, Action]:
    """What to do with the executable bit and with the mtime, when the content is the same.

    Each side is compared only with its own past, so a disk that rounds times or has no such bit
    does not pass that on. If both changed, the remote one stands, as with names.
    """
    if base is None:
        bit = Action.APPLY_LOCAL if local.executable else Action.TAKE_REMOTE
        time = Action.TAKE_REMOTE
    else:
        bit = reconcile_name(
            local.executable != base.local.executable, remote.executable != base.remote.executable
        )
        time = reconcile_name(
            local.modified_ns != base.local.modified_ns,
            remote.modified_ns != base.remote.modified_ns,
        )
    return (
        Action.NOTHING if local.executable == remote.executable else bit,
        Action.NOTHING if local.modified_ns == remote.modified_ns else time,
    )
