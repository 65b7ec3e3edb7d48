"""Who is storing under which name. The right only orders stores: each is atomic without it.

So it is not durable, and ends as soon as its holder is out of touch.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from attrs import define

from pfs.core.errors import Busy
from pfs.meta.active_file import FileHandle
from pfs.meta.session import Attachment, Session
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Signal

_CHECK_SECONDS = 0.1


@define(eq=False)
class Right:
    holder: Attachment
    handle: FileHandle | None = None
    """On the hidden file, once there is one."""

    def stands(self) -> bool:
        handle = self.handle
        if handle is None:
            return self.holder.ready
        hidden = not handle.file.inode.links and handle.writing
        return self.holder.ready and hidden and handle.session.handles.get(handle.file.id) is handle


class StoreRights:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._rights: dict[tuple[int, bytes], list[Right]] = {}
        self._prune_at = 64
        self._changed = Signal()

    def is_rival(self, caller: Attachment, session: Session) -> bool:
        alive = session.expires > self._runtime.now() and not session.ending
        return alive and session is not caller.session

    async def until_free(self, caller: Attachment, directory: int, name: bytes, wait: bool) -> None:
        while rivals := [
            right.holder.session
            for right in self._rights.get((directory, name), ())
            if right.stands() and self.is_rival(caller, right.holder.session)
        ]:
            if not wait:
                raise Busy(f"client {rivals[0].name} is storing the file")
            await self._changed.wait_at_most(self._runtime, _CHECK_SECONDS)

    @contextmanager
    def take(self, caller: Attachment, directory: int, name: bytes) -> Iterator[Right]:
        if len(self._rights) > self._prune_at:
            standing = ((key, list(filter(Right.stands, its))) for key, its in self._rights.items())
            self._rights = {key: rights for key, rights in standing if rights}
            self._prune_at = 64 + 2 * len(self._rights)
        key, right = (directory, name), Right(caller)
        self._rights[key] = [*filter(Right.stands, self._rights.get(key, ())), right]
        try:
            yield right
        finally:
            if right.handle is None and right in self._rights.get(key, ()):
                self._rights[key].remove(right)

    def look_again(self) -> None:
        self._changed.fire()
