"""What a user of an offline client does, and the book of what must not be lost.

Files are runs of records, each written once. A record is promised when its fsync or store
returns, and excused once someone who has read it replaces or deletes it.
"""

import io
from contextlib import suppress
from itertools import count

from pfs.core.errors import PFSError, VersionChanged
from pfs.core.inode import Condition
from pfs.runtime.waiting import sleep
from pfs.wire.metadata.names import Attributes

RECORD = 128
SEATS = 3
"""A file begins with one record for each user to overwrite."""
VACANT = b"vacant".ljust(RECORD, b".")
FOLDERS = ("", "/d", "/e", "/d/e", "/e/d")
NAMES = ("a", "b", "c")
WEIGHTS = {
    "append": 6,
    "overwrite": 3,
    "create": 2,
    "store": 3,
    "truncate": 1,
    "delete": 2,
    "rename": 3,
    "mkdir": 1,
    "rmdir": 1,
    "move_folder": 1,
    "read": 3,
}


def records(data):
    return [data[at : at + RECORD] for at in range(0, len(data), RECORD)]


class Book:
    def __init__(self):
        self.written = {VACANT}
        self.promised = set()
        self.excused = set()
        self._numbers = count(1)

    def new(self, who, how_many=1):
        made = [
            f"{who} {next(self._numbers)}".encode().ljust(RECORD, b".") for _ in range(how_many)
        ]
        self.written.update(made)
        return made

    def check_file(self, path, data, holes):
        """A crash can leave `holes`. So can a partial conflict copy."""
        holes = holes or ".conflict-" in path.rpartition("/")[2]
        found = [it for it in records(data) if it != VACANT and (any(it) or not holes)]
        assert set(found) <= self.written, f"{path} has bytes that no one wrote: {_short(found)}"
        assert len(set(found)) == len(found), f"{path} has a record twice: {_short(found)}"

    def check_kept(self, contents):
        kept = {record for data in contents for record in records(data)}
        lost = self.promised - self.excused - kept
        assert not lost, f"lost: {_short(sorted(lost))}"


def _short(found):
    return [record.rstrip(b".\0").decode() for record in found]


class User:
    def __init__(self, node, seat, book, random, note, holes):
        self._node = node
        self._client = node.program
        self._seat = seat
        self._book = book
        self._random = random
        self._note = note
        self._holes = holes
        self._held = None

    async def work(self, weights, pause, may_go_on):
        random = self._random
        while may_go_on():
            await sleep(self._node.process, pause * random.random() ** 2)
            (verb,) = random.choices(list(weights), list(weights.values()))
            path = await self._likely_path() if verb != "create" else self._path()
            self._note(f"{verb} {path} ...")
            try:
                outcome = await getattr(self, verb)(path)
            except PFSError as error:
                outcome = f"{type(error).__name__}: {error.message}"
            self._note(f"{verb} {path}: {outcome}")
        with suppress(PFSError):
            await self._let_go()

    def _path(self):
        folder = self._random.choices(FOLDERS, (3, 3, 1, 0.5, 0.5))[0]
        return f"{folder}/{self._random.choice(NAMES)}"

    async def _likely_path(self):
        path = self._path()
        for folder in (path.rpartition("/")[0], ""):
            with suppress(PFSError):
                names = sorted(set(NAMES) & set(await self._client.listdir(folder or "/")))
                if names and self._random.random() < 0.85:
                    return f"{folder}/{self._random.choice(names)}"
        return path

    def _new(self, most=1):
        return self._book.new(self._node.name, self._random.randint(1, most))

    def _connection(self):
        presence = getattr(self._node.volume, "presence", None)
        return presence and presence.connected

    async def _let_go(self):
        file, self._held = self._held, None
        if file is not None:
            await file.close()

    async def _open(self, path):
        """Often the file of an earlier step, so that handles live through going and coming."""
        if self._held is None or self._random.random() < 0.6:
            await self._let_go()
            self._held = await self._client.open(path, "r+")
        return self._held

    async def _perhaps_sync(self, file, new):
        if self._random.random() < 0.2:
            return f"{file.name} {_short(new)} unsynced"
        connection = self._connection()
        await file.fsync()
        # Bytes that go to a file which has lost its last name are gone, as on any file system.
        if (await file.stat()).links and connection is self._connection():
            self._book.promised.update(new)
        return f"{file.name} {_short(new)}"

    async def append(self, path):
        file, new = await self._open(path), self._new(6)
        await file.append(b"".join(new))
        return await self._perhaps_sync(file, new)

    async def overwrite(self, path):
        file, new = await self._open(path), self._new()
        old, _ = await file.pread(RECORD, self._seat * RECORD)
        if old != VACANT and not old.startswith(self._node.name.encode()):
            return "not mine"
        self._book.excused.add(old)
        await file.pwrite(new[0], self._seat * RECORD)
        return await self._perhaps_sync(file, new)

    async def create(self, path):
        await self._let_go()
        file = self._held = await self._client.open(path, "x+")
        new = self._new(3)
        await file.append(VACANT * SEATS + b"".join(new))
        return await self._perhaps_sync(file, new)

    async def _look(self, path):
        into = io.BytesIO()
        found = await self._client.fetch(path, into)
        self._book.check_file(path, into.getvalue(), self._holes)
        return found, records(into.getvalue())

    async def _replacing(self, seen, change):
        fresh = set(seen) - self._book.excused
        self._book.excused |= fresh
        try:
            await change
        except VersionChanged:
            self._note(f"spared {_short(sorted(fresh))}")
            raise
        return f"replaced {_short(seen)}"

    async def read(self, path):
        return _short((await self._look(path))[1])

    async def store(self, path):
        version, seen, new = 0, [], self._new(12)
        with suppress(FileNotFoundError):
            found, seen = await self._look(path)
            version = found.version
        data = VACANT * SEATS + b"".join(new)
        outcome = await self._replacing(seen, self._client.store(path, data, if_version=version))
        self._book.promised.update(new)
        return f"{_short(new)} {outcome}"

    async def truncate(self, path):
        found, seen = await self._look(path)
        shorter = Attributes(size=min(found.size, SEATS * RECORD))
        change = self._node.volume.set_attributes(found.id, shorter, Condition(found.version))
        return await self._replacing(seen[SEATS:], change)

    async def delete(self, path):
        found, seen = await self._look(path)
        return await self._replacing(seen, self._client.delete(path, if_version=found.version))

    async def rename(self, path):
        await self._client.rename(path, target := self._path(), replace=False)
        return target

    async def mkdir(self, _):
        await self._client.mkdir(folder := self._random.choice(FOLDERS[1:]))
        return folder

    async def rmdir(self, _):
        folder = self._random.choice(FOLDERS[1:])
        for name in await self._client.listdir(folder):
            self._note(f"delete {folder}/{name}: {await self.delete(f'{folder}/{name}')}")
        await self._client.rmdir(folder)
        return folder

    async def move_folder(self, _):
        old, new = self._random.sample(FOLDERS[1:], 2)
        await self._client.rename(old, new, replace=False)
        return f"{old} to {new}"


def short(data):
    return _short(records(data or b""))
