"""The step for one file or link. Every change is conditional on what was seen."""

from functools import partial

from attrs import evolve

from pfs.client.volume import timed
from pfs.core.errors import Busy, VersionChanged
from pfs.core.inode import Condition
from pfs.core.reconcile import Action
from pfs.sync.content import SMALL_BYTES, Content
from pfs.sync.desk import Desk
from pfs.sync.folders import Folders
from pfs.sync.model import Local, Overtaken, Record, Remote, StillWritten, with_executable
from pfs.sync.paths import split
from pfs.sync.plan import Step, decide, merge_attributes
from pfs.sync.staging import Staged
from pfs.sync.transfers import Upload, download
from pfs.sync.workplace import Workplace
from pfs.wire.metadata.names import Attributes


class FileJob:
    def __init__(
        self, place: Workplace, folders: Folders, step: Step, desk: Desk, patient: bool
    ) -> None:
        """`patient`: leave a file for later if its writer has not closed it."""
        self.unsure = False
        """Whether a new content was recorded with a stamp that cannot vouch for it yet."""
        self._place = place
        self._folders = folders
        self._step = step
        self._desk = desk
        self._patient = patient
        self._path = step.path
        self._state = place.folder.state
        self._base = None if step.base is None or step.base.local.is_folder else step.base

    async def run(self) -> None:
        content = await self._examine(self._step.local)
        remote = self._step.remote
        action = decide(self._base, content.digest if content else None, remote)
        if content is None and remote is not None and action is Action.APPLY_LOCAL:
            await self._delete_remote(remote)
        elif content is not None and action is Action.APPLY_LOCAL:
            await self._send(content, remote)
        elif content is not None and remote is None:
            await self._delete_local(content)
        elif content is not None and remote is not None and action is Action.NOTHING:
            await self._agree(content, remote)
        elif remote is not None:
            await self._receive(content, remote)

    async def give_way_to_folder(self) -> None:
        """An unchanged file was deleted to make room. Otherwise the remote side keeps the name."""
        local, remote, base = self._step.local, self._step.remote, self._base
        assert local is not None and remote is not None
        if local.is_folder and base and decide(base, None, remote) is Action.APPLY_LOCAL:
            await self._delete_remote(remote)
            return
        content = None if local.is_folder else await self._examine(local)
        if content is not None and base is not None and content.digest == base.digest:
            await self._delete_local(content)
        else:
            await self._folders.set_aside(self._path, local)

    async def _examine(self, local: Local | None) -> Content | None:
        if local is None:
            return None
        if self._base is not None and self._base.vouches_for(local):
            return Content(local, self._base.digest, sure=True)
        return await self._desk.run(partial(self._place.folder.examine, self._path, self._patient))

    async def _record(self, record: Record, blocks: bytes) -> None:
        def write() -> None:
            self._state.put(self._path, record)
            self._state.put_blocks(record, blocks)
            self._state.drop_offer(self._path)

        await self._desk.run(write)

    # From here to the cluster

    async def _send(self, content: Content, remote: Remote | None) -> None:
        stamp, base = content.stamp, self._base
        mode = stamp.mode & 0o170777
        if remote is not None and base is not None and remote.kind == stamp.kind:
            toggled = stamp.executable != base.local.executable
            mode = with_executable(remote.mode, stamp.executable) if toggled else remote.mode
        folder = await self._folders.ensure(self._step.parent)
        checksum = None if stamp.is_link else content.checksum
        marks = Remote(mode, 0, 0, 0, stamp.size, stamp.modified_ns, checksum)
        offer = Record(stamp, marks, content.digest, content.sure)
        await self._desk.run(partial(self._state.put_offer, self._path, offer))
        upload = Upload(self._place, self._desk, self._path, folder, content, mode)
        try:
            stored = await upload.replace(remote, base)
        except (VersionChanged, Busy, Overtaken):
            await self._desk.run(partial(self._state.drop_offer, self._path))
            raise
        if remote is not None and base is not None and stored.executable != stamp.executable:
            # The other side's change of mode has yet to be made here.
            stored = evolve(stored, mode=base.remote.mode)
        await self._record(evolve(offer, remote=stored), content.blocks)
        self.unsure = not content.sure
        self._place.changed("sent", self._path)

    async def _delete_remote(self, remote: Remote) -> None:
        place, local, base = self._place, self._step.local, self._base

        def prepare() -> None:
            place.folder.check_absent(self._path, allow_folder=local is not None)
            # The file may only have moved. If it turns up after a crash, it must count as changed,
            # or this very deletion would be taken for another client's and applied to it.
            assert base is not None
            self._state.put(self._path, evolve(base, digest=b"", sure=False))

        await self._desk.run(prepare)
        folder, name = self._folders.remote_id(self._step.parent), split(self._path)[1]
        removing = place.volume.remove(folder, name, False, Condition(remote.version), wait=False)
        await timed(place.volume, removing)
        await self._desk.run(partial(self._state.forget, self._path))
        place.changed("deleted in the cluster", self._path)

    # From the cluster to here

    async def _delete_local(self, content: Content) -> None:
        staging = self._place.staging
        swap = await self._desk.run(partial(staging.prepare_removal, self._path, content.digest))
        await self._desk.run(partial(staging.carry_out, swap, content.stamp))
        self._place.changed("deleted here", self._path)

    async def _receive(self, content: Content | None, remote: Remote) -> None:
        place, staging = self._place, self._place.staging
        if content is not None:
            await self._desk.run(partial(staging.check_replaceable, self._path, content.stamp))
        if remote.has_writer and self._patient:
            raise StillWritten(remote)
        await self._folders.ensure(self._step.parent)
        if content is not None and self._base is not None and content.stamp.size > SMALL_BYTES:
            blocks = content.blocks or await self._desk.run(partial(self._state.blocks, self._base))
            content = evolve(content, blocks=blocks)
        staged = await download(place, self._desk, self._path, remote, content)
        try:
            await self._use(content, staged)
        finally:
            if staged.swap is None:
                await self._desk.run(partial(staging.discard, staged))

    async def _use(self, content: Content | None, staged: Staged) -> None:
        base, remote = self._base, staged.remote
        if content is not None and content.digest == staged.digest:
            await self._agree(evolve(content, blocks=staged.blocks), remote)
            return
        if content is not None and (base is None or content.digest != base.digest):
            if base is not None and staged.digest == base.digest:
                await self._send(content, remote)  # It was only stored again.
                return
            if content.stamp.is_link:
                await self._folders.set_aside(self._path, content.stamp)
                content = None
            else:
                await self._make_conflict_copy(content, remote)
        await self._install(content, staged)

    async def _make_conflict_copy(self, content: Content, remote: Remote) -> None:
        folder, mode = self._folders.remote_id(self._step.parent), content.stamp.mode & 0o777
        upload = Upload(self._place, self._desk, self._path, folder, content, mode)
        await upload.as_conflict_copy(remote, self._base)
        self._place.changed("made a conflict copy of", self._path)

    async def _install(self, content: Content | None, staged: Staged) -> None:
        staging, base = self._place.staging, self._base
        seen, expected = (content.stamp, content.digest) if content else (None, None)
        toggled = seen and base and seen.executable != base.local.executable
        if seen and base and toggled and seen.kind == base.local.kind == staged.remote.kind:
            mode = with_executable(staged.remote.mode, seen.executable)
            staged.remote = await self._set_remote_attributes(staged.remote, mode, None)
        await self._desk.run(partial(staging.prepare, staged, self._path, seen, expected))
        await self._desk.run(partial(staging.install, staged, seen))
        self.unsure = True
        self._place.changed("received", self._path)

    # The same content on both sides

    async def _agree(self, content: Content, remote: Remote) -> None:
        local, sure = content.stamp, content.sure
        actions = () if local.is_link else merge_attributes(self._base, local, remote)
        if Action.APPLY_LOCAL in actions:
            mode, time = _carried(actions, Action.APPLY_LOCAL, local, remote)
            remote = await self._set_remote_attributes(remote, mode, time)
        if Action.TAKE_REMOTE in actions:
            mode, time = _carried(actions, Action.TAKE_REMOTE, remote, local)
            setting = partial(self._place.folder.set_attributes, self._path, local, mode, time)
            local, sure, self.unsure = await self._desk.run(setting), False, True
        await self._record(Record(local, remote, content.digest, sure), content.blocks)
        if any(action is not Action.NOTHING for action in actions):
            self._place.changed("updated the mode or time of", self._path)

    async def _set_remote_attributes(
        self, remote: Remote, mode: int | None, modified_ns: int | None
    ) -> Remote:
        volume = self._place.volume
        attributes = Attributes(mode and mode & 0o7777, modified_ns=modified_ns)
        setting = volume.set_attributes(remote.file, attributes, Condition(remote.version))
        await timed(volume, setting)
        return evolve(
            remote,
            mode=remote.mode if mode is None else mode,
            modified_ns=remote.modified_ns if modified_ns is None else modified_ns,
        )


def _carried(
    actions: tuple[Action, ...], way: Action, source: Local | Remote, target: Local | Remote
) -> tuple[int | None, int | None]:
    """The target's new mode and mtime, each if it travels this way."""
    bit, time = actions
    return (
        with_executable(target.mode, source.executable) if bit is way else None,
        source.modified_ns if time is way else None,
    )
