"""The steps for folders, and renames."""

import stat
from contextlib import suppress
from functools import partial

from pfs.client.paths import own_identity
from pfs.client.volume import NewFile, timed
from pfs.core.errors import Exists, NotEmpty
from pfs.runtime.waiting import Signal
from pfs.sync.desk import Desk
from pfs.sync.model import Local, Overtaken, Record, Remote, View
from pfs.sync.moves import Move
from pfs.sync.paths import ancestors, parent, split
from pfs.sync.plan import Step, Task
from pfs.sync.workplace import Workplace


class Blocked(Exception):
    """The folder that is needed cannot be made. That folder's own step sees to it."""


class Folders:
    def __init__(self, place: Workplace, desk: Desk) -> None:
        self._place = place
        self._desk = desk
        self._state = place.folder.state
        self._making: dict[Step, Signal] = {}

    def remote_id(self, step: Step | None) -> int:
        assert step is not None and step.remote is not None
        return step.remote.file

    async def ensure(self, step: Step | None, own: bool = False) -> int:
        """Have the folder on both sides, even one that was deleted. Returns its remote id.

        `own`: this is the folder's step, which reports a failure on behalf of all within it.
        """
        missing, above = [], step
        while above is not None and above.task is not Task.NOTHING and not above.made:
            missing.append(above)
            above = above.parent
        for each in reversed(missing):
            if each in self._making:
                await self._making[each].wait()
            elif not each.made and each.error is None:
                self._making[each] = Signal()
                try:
                    await self._make(each)
                except (Blocked, Overtaken, OSError) as error:
                    each.error = error
                finally:
                    self._making.pop(each).fire()
            if not each.made:
                reported_elsewhere = each.task is Task.FOLDER and not (own and each is step)
                raise Blocked if reported_elsewhere or each.error is None else each.error
        return self.remote_id(step)

    async def _make(self, step: Step) -> None:
        local, remote = step.local, step.remote
        if not all(node.is_folder for node in (local, remote) if node is not None):
            raise Blocked
        above = self.remote_id(step.parent)
        if local is not None and remote is None:
            remote = await self._make_remote(above, step.path, local.mode)
        elif remote is not None and local is None:
            local = await self._make_local(step.path, remote.mode)
        assert local is not None and remote is not None
        await self._desk.run(partial(self._state.put, step.path, Record(local, remote)))
        step.local, step.remote, step.made = local, remote, True

    async def _make_remote(self, above: int, path: bytes, mode: int) -> Remote:
        volume, name = self._place.volume, split(path)[1]
        new = NewFile(stat.S_IFDIR | mode & 0o777 | 0o700, own_identity())
        with suppress(Exists):
            file = await timed(volume, volume.make(above, name, new))
            self._place.changed("made in the cluster", path + b"/")
            return Remote(new.mode, file, file)
        raise Overtaken("another client keeps making it")

    async def _make_local(self, path: bytes, mode: int) -> Local:
        local = await self._desk.run(partial(self._place.folder.make_folder, path, mode))
        self._place.changed("made here", path + b"/")
        return local

    async def remove(self, step: Step) -> None:
        """One that holds only ignored files stays, and so does its record: it is still deleted."""
        if step.made:
            return
        if step.local is not None and step.local.is_folder:
            removing = partial(self._place.folder.remove_folder, step.path)
            removed, where = await self._desk.run(removing), "here"
        else:
            removed, where = await self._remove_remote(step), "in the cluster"
        if removed:
            await self._desk.run(partial(self._state.forget, step.path))
            self._place.changed(f"deleted {where}", step.path + b"/")
        elif step.local is not None and step.remote is not None and not step.failed_within:
            await self.set_aside(step.path, step.local)

    async def _remove_remote(self, step: Step) -> bool:
        place = self._place
        if step.local is None:
            await self._desk.run(partial(place.folder.check_absent, step.path))
        above, name = self.remote_id(step.parent), split(step.path)[1]
        try:
            await timed(place.volume, place.volume.remove(above, name, is_directory=True))
        except NotEmpty:
            return False
        return True

    async def set_aside(self, path: bytes, local: Local) -> None:
        await self._desk.run(partial(self._place.staging.set_aside, path, local))
        self._place.changed("made a conflict copy of", path)

    # Renames

    async def make_room_for(self, move: Move, view: View) -> None:
        """The folders above its new path, which are recorded when they are next looked at."""
        for path in reversed(list(ancestors(move.to))):
            if move.local != move.to and path not in view.local:
                view.local[path] = await self._make_local(path, view.remote[path].mode)
            if move.remote != move.to and path not in view.remote:
                above = view.remote[parent(path)].file
                view.remote[path] = await self._make_remote(above, path, view.local[path].mode)

    async def move(self, move: Move, view: View) -> None:
        place = self._place
        if move.remote != move.to:
            (folder, name), (new_folder, new_name) = split(move.remote), split(move.to)
            ends = view.remote[folder].file, name, view.remote[new_folder].file, new_name
            source = view.remote[move.remote].file
            await timed(place.volume, place.volume.rename(*ends, replace=False, source=source))

        def follow() -> None:
            if move.local != move.to:
                place.folder.rename(move.local, view.local[move.local], move.to)
            self._state.move(move.base, move.to)

        await self._desk.run(follow)
        place.changed("renamed", move.base + b" -> " + move.to)
