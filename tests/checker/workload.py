"""Random work for one client, recorded for the checker. It runs on any `Runtime`."""

import errno
from contextlib import suppress
from functools import partial
from io import BytesIO

from attrs import frozen
from twisted.internet.defer import CancelledError, ensureDeferred

from pfs.client.offline.volume import OfflineVolume
from pfs.client.paths import resolve
from pfs.client.volume import timed
from pfs.core.errors import PFSError, TimedOut, WouldBlock
from pfs.core.locks import Lock, LockKind
from pfs.runtime.waiting import cancel_timer, gather, sleep
from tests.checker.history import FAILED, GAVE_UP, SAVED, Operation
from tests.checker.names import DIRECTORY

FOLDERS = ("/left", "/right")
LOCKED = "/locked"
EVERY_BYTE = 1 << 20
_NAMES = ("/left/a", "/left/b", "/right/a")
_ANSWERS = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError)


@frozen(kw_only=True)
class Mix:
    """The files and `FOLDERS` must exist, and `LOCKED` too. Weights are relative."""

    files: tuple[str, ...]
    span: int
    """Most offsets lie below this."""
    pause: float
    """The longest wait between two steps."""
    impatience: float = 0.0
    """The share of calls that are cancelled after at most `patience` seconds."""
    patience: float = 0.01
    weights: dict[str, float]


WEIGHTS = {
    **{"read": 8, "write": 8, "append": 3, "truncate": 2, "size": 3, "fsync": 2, "reopen": 2},
    **{"burst": 2, "names": 4, "lock": 1, "unlinked": 0.5, "scan": 2, "fetch": 2.5, "touch": 1},
    **{"update": 2, "ahead": 3},
}


class Workload:
    """`tags` yields bytes that no other client uses. `clock` orders all clients' operations."""

    def __init__(self, name, client, runtime, random, mix, history, clock, tags):
        self._name = name
        self._client = client
        self._runtime = runtime
        self._random = random
        self._mix = mix
        self._history = history
        self._clock = clock
        self._tags = tags
        self._offset = 0
        self.on_start = lambda: None

    async def run(self, steps):
        """One thread of an application. Several may run at once."""
        random, mix, files = self._random, self._mix, {}
        for kind in random.choices(list(mix.weights), list(mix.weights.values()), k=steps):
            if random.random() < 0.4:
                await sleep(self._runtime, mix.pause * random.random() ** 4)
            if kind in ("names", "lock", "unlinked", "ahead"):
                await getattr(self, f"_{kind}")()
                continue
            path = random.choice(mix.files)
            file = files[path] = files.get(path) or await self.open(path)
            if file is None:
                continue
            if kind == "reopen":
                await self.close(files.pop(path))
            elif kind == "burst":
                kinds = random.choices(("read", "write", "append", "size", "fsync"), k=3)
                await gather(self._use(file, kind) for kind in kinds)
            else:
                await self._use(file, kind)
        for file in filter(None, files.values()):
            await self.close(file)

    # Files

    async def open(self, path, mode="r+"):
        handle = len(self._history.operations)
        opened = await self._record("open", (), self._client.open, (path, mode), (path, handle))
        file, opened.result = opened.result, None
        return file and _Open(file, (path, handle))

    async def close(self, opened):
        await self._record("close", (), opened.file.close, (), opened.key)

    async def read(self, opened, offset, length):
        async def read():
            return (await opened.file.pread(length, offset)).data

        return await self._record("read", (offset, length), read, (), opened.key)

    async def fetch(self, opened):
        content, stats = BytesIO(), []

        async def fetch():
            stats.append(await self._client.fetch(opened.key[0], content))
            return content.getvalue()

        fetched = await self._record("read", (0, EVERY_BYTE), fetch, (), opened.key)
        fetched.version = stats[0].version if stats else None

    async def fsync(self, opened):
        return await self._record("fsync", (), opened.file.fsync, (), opened.key)

    async def _use(self, opened, kind):
        file, path, (offset, length) = opened.file, opened.key[0], self._range()

        async def write():
            await file.pwrite(bytes([tag]) * length, offset)

        async def size():
            return (await file.stat()).size

        async def size_by_name():
            return (await self._client.stat(path)).size

        if kind in ("write", "append") and (tag := next(self._tags, None)) is None:
            kind = "read"
        match kind:
            case "read" if self._random.random() < 0.2:
                await self.read(opened, 0, 4 * self._mix.span)
            case "read":
                await self.read(opened, offset, length)
            case "scan":
                for self._offset in range(offset, offset + 600, 200):
                    await self.read(opened, self._offset, 200)
                await self._use(opened, "write")
            case "update":
                for _ in range(3):
                    await self.read(opened, 0, 64)
                    if tag := next(self._tags, None):
                        offset, length = self._random.randrange(64), 8
                        await self._record("write", (offset, length, tag), write, (), opened.key)
                    await sleep(self._runtime, self._mix.pause * self._random.random() ** 4)
            case "write":
                await self._record(kind, (offset, length, tag), write, (), opened.key)
            case "append":
                data = bytes([tag]) * (length // 4 + 1)
                await self._record(kind, (len(data), tag), file.append, (data,), opened.key)
            case "truncate":
                await self._record(kind, (offset,), file.truncate, (offset,), opened.key)
            case "size":
                await self._record(
                    kind, (), self._random.choice((size, size_by_name)), (), opened.key
                )
            case "fetch":
                await self.fetch(opened)
            case "touch":
                touch = partial(self._client.set_attributes, path, modified_ns=offset)
                await self._record(kind, (), touch, (), opened.key)
            case "fsync":
                await self.fsync(opened)

    def _range(self):
        random, span = self._random, self._mix.span
        grain = random.choice((1, 1, 128, 512))
        near = self._offset + random.randrange(-200, 500)
        offset = self._offset = (near if random.random() < 0.5 else random.randrange(span)) % span
        offset -= offset % grain
        return offset, random.randrange(span // random.choice((1, 3, 20))) // grain * grain + grain

    async def _unlinked(self):
        """An open file outlives its name."""
        path = f"/unlinked-{self._name}-{len(self._history.operations)}"
        opened = await self.open(path, "x+")
        if opened is not None:
            await self._use(opened, "write")
            await self._use(opened, self._random.choice(("fsync", "write")))
            await self._record("unlink", (), self._client.delete, (path,), opened.key)
            await self._use(opened, "write")
            await self.read(opened, 0, 4 * self._mix.span)
            await self.close(opened)

    async def _ahead(self):
        """What a scan of a directory sets off, on files that the others are using."""
        volume, files = self._client._volume, []
        for path in (*self._mix.files, *_NAMES):
            with suppress(PFSError, CancelledError):
                files.append((await timed(volume, resolve(volume, path.encode()))).file)
        if isinstance(volume, OfflineVolume):
            if volume.presence.connected is None:
                return
            volume = volume.presence.connected.online
        table = volume._table
        for closed in list(table._closed.values()):
            table.release(closed)
        await sleep(self._runtime, 0.12 * self._random.random())  # The release leaves at 0.1 s.
        table.ahead._is_worth_fetching = lambda: True
        table.ahead.open(files)

    async def _lock(self):
        opened = await self.open(LOCKED)
        if opened is None:
            return
        random, handle, owner = self._random, opened.file._handle, opened.key[1]
        start, exclusive, wait = random.randrange(3), random.random() < 0.7, random.random() < 0.7
        lock = Lock(owner, LockKind.EXCLUSIVE if exclusive else LockKind.SHARED, start, start + 2)

        async def take():
            with suppress(WouldBlock):
                await handle.set_lock(lock, wait)
                return True
            return False

        async def probe():
            await opened.file.pread(1, 0)

        taken = await self._record("lock", (start, start + 2, exclusive), take, (), opened.key)
        if taken.result:
            await sleep(self._runtime, self._mix.pause * random.random())
            await self._record("probe", (), probe, (), opened.key)
        unlock = Lock(owner, LockKind.UNLOCK), False
        await self._record("unlock", (), handle.set_lock, unlock, opened.key)
        await self.close(opened)

    # Names

    async def _names(self):
        for _ in range(2):
            await self._use_a_name()

    async def _use_a_name(self):
        random = self._random
        path, other = random.sample(_NAMES, 2)
        content = random.randbytes(1) * random.randrange(1, self._mix.span)
        await self.name_operation(
            *random.choice(
                [
                    *[("stat", path), ("listdir", random.choice(FOLDERS)), ("fetch", path)] * 3,
                    *[("store", path, content), ("rename", path, other), ("create", path)] * 2,
                    *[("delete", path), ("delete", path), ("mkdir", path), ("rmdir", path)],
                ]
            )
        )

    async def name_operation(self, kind, *arguments):
        async def call():
            try:
                result = await getattr(self._client, kind)(*arguments)
            except _ANSWERS as error:
                return errno.errorcode[error.errno]
            if kind == "stat":
                return DIRECTORY if result.is_directory else result.size
            return None if kind == "store" else result

        return await self._record(kind, arguments, call, (), (None, 0))

    async def read_names(self):
        for folder in FOLDERS:
            await self.name_operation("listdir", folder)
        for path in _NAMES:
            await self.name_operation("fetch", path)

    async def _record(self, kind, arguments, function, given, key):
        operation = Operation(self._name, kind, arguments, *key, start=self._clock())
        self._history.operations.append(operation)
        self.on_start()
        call, timer = ensureDeferred(function(*given)), None
        if self._random.random() < self._mix.impatience:
            timer = self._runtime.call_later(
                self._mix.patience * self._random.random(), call.cancel
            )
        try:
            operation.result, operation.error = await call, None
        except CancelledError:
            pass
        except TimedOut as error:
            operation.error, operation.message = GAVE_UP, error.message
        except PFSError as error:
            saved = "its unsent bytes are in" in error.message
            operation.error, operation.message = SAVED if saved else FAILED, error.message
        cancel_timer(timer)
        operation.end = self._clock()
        return operation


@frozen
class _Open:
    file: object
    key: tuple[str, int]
