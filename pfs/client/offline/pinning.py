"""Pinning, for the owner's own callers and for other processes that leave it a request."""

from contextlib import suppress
from functools import partial

from pfs.client.offline.mailbox import Answer, Mailbox, Request
from pfs.client.offline.presence import Presence
from pfs.client.offline.recorder import Recorder
from pfs.client.paths import locate
from pfs.client.volume import Volume, timed
from pfs.core.errors import NoSpace, NotCached, NotFound, PFSError
from pfs.core.names import split_path
from pfs.runtime.waiting import Tasks, sleep

MOST_PINS = 10_000
_MAIL_SECONDS = 0.25


class Pinning:
    def __init__(self, volume: Volume, presence: Presence) -> None:
        self._volume = volume
        self._presence = presence
        self._disk = presence.disk

    async def _real_path(self, path: bytes) -> bytes:
        place = await timed(self._volume, locate(self._volume, path))
        place.existing()
        return place.path

    async def pin(self, path: bytes) -> None:
        """Offline, the pin is recorded even if the tree cannot be fetched yet."""
        disk, store = self._disk, self._disk.store

        def record() -> bool:
            if path not in store.state.pins and len(store.state.pins) >= MOST_PINS:
                raise NoSpace(f"a client may have {MOST_PINS:,} pins; pin a folder instead")
            new = path not in store.state.pins
            store.state.pins.setdefault(path, 0)
            store.pins_changed()
            return new

        async def fetch(_: Recorder) -> None:
            keeper = self._presence.keeper
            assert keeper is not None
            await keeper.catch_up(path)
            if error := await keeper.failure_under(path):
                if new:
                    await disk.durably(lambda: store.unpin(path))
                raise error.about(None)

        async def check(_: bool) -> None:
            if await disk.run(lambda: disk.mirror.lacking(path)) is not None:
                raise NotCached("it is pinned, and will be fetched when the cluster is back")

        try:
            path = await self._real_path(path)
        except NotCached:
            path = _normal(path)
        new = await disk.durably(record)
        await self._presence.serve(fetch, check)
        await disk.commit(store.losses)

    async def unpin(self, path: bytes) -> None:
        store = self._disk.store
        paths = [_normal(path)]
        with suppress(NotFound, NotCached, NotADirectoryError):
            paths.append(await self._real_path(path))

        def forget() -> None:
            pinned = next((each for each in paths if each in store.state.pins), None)
            if pinned is None:
                raise NotFound("it is not pinned; `pfs status` lists what is")
            store.unpin(pinned)

        await self._disk.durably(forget)

    async def serve_mail(self, mailbox: Mailbox, tasks: Tasks) -> None:
        worker = self._disk.worker

        async def answer(ticket: str, request: Request) -> None:
            try:
                await (self.pin if request.pin else self.unpin)(request.path)
                reply = Answer()
            except PFSError as error:
                reply = Answer(error.code, error.message, error.filename)
            if not tasks.stopped:
                await worker.run(partial(mailbox.answer, ticket, reply))

        while True:
            for ticket, request in await worker.run(mailbox.collect):
                tasks.spawn(answer(ticket, request))
            await sleep(self._volume.runtime, _MAIL_SECONDS)


def _normal(path: bytes) -> bytes:
    names: list[bytes] = []
    for name in split_path(path):
        names = names[:-1] if name == b".." else [*names, name]
    return b"/" + b"/".join(names)
