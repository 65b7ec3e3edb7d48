"""fcntl and flock locks.

The kernel does not unlock for a program that closes a file or dies. A process's fcntl locks go
when it closes any descriptor of the file. Other locks belong to an open file, and go with it.
"""

import fcntl
from collections.abc import Callable

from pfs.client.volume import Handle
from pfs.core.locks import Lock, LockKind
from pfs.core.ranges import INFINITY
from pfs.mount import kernel
from pfs.mount.device import Request
from pfs.mount.dispatch import Handler
from pfs.mount.kernel import Opcode

_KINDS = {
    fcntl.F_RDLCK: LockKind.SHARED,
    fcntl.F_WRLCK: LockKind.EXCLUSIVE,
    fcntl.F_UNLCK: LockKind.UNLOCK,
}
_TYPES = {kind: number for number, kind in _KINDS.items()}


class HeldLocks:
    def __init__(self, handle_of: Callable[[int], Handle]) -> None:
        self._handle_of = handle_of
        self._owners: dict[int, dict[tuple[int, bool], Handle]] = {}
        """For each file: who may hold locks, whether by flock, and through which handle."""

    def handlers(self) -> dict[int, Handler]:
        return {Opcode.GETLK: self._find, Opcode.SETLK: self._set, Opcode.SETLKW: self._set}

    def holds(self, file: int, owner: int) -> bool:
        return (owner, False) in self._owners.get(file, ())

    def any_through(self, handle: Handle) -> bool:
        return any(used is handle for used in self._owners.get(handle.file, {}).values())

    async def release_owner(self, handle: Handle, owner: int) -> None:
        await self._release(handle, owner, flock=False)

    async def release_handle(self, handle: Handle) -> None:
        for (owner, flock), used in list(self._owners.get(handle.file, {}).items()):
            if used is handle:
                await self._release(handle, owner, flock)

    async def _release(self, handle: Handle, owner: int, flock: bool) -> None:
        owners = self._owners.get(handle.file)
        if owners and owners.pop((owner, flock), None):
            if not owners:
                del self._owners[handle.file]
            await handle.set_lock(Lock(owner, LockKind.UNLOCK, flock=flock), wait=False)

    def _parse(self, request: Request) -> tuple[Handle, Lock]:
        number, owner, first, last, kind, pid, flags = kernel.LOCK_IN.unpack(request.body)
        # The very last byte, which no file can have, shares its lock with the one before it.
        start, end = min(first, INFINITY - 1), min(last + 1, INFINITY)
        lock = Lock(owner, _KINDS[kind], start, end, bool(flags & kernel.LOCK_FLOCK), pid)
        return self._handle_of(number), lock

    async def _find(self, request: Request) -> bytes:
        handle, wanted = self._parse(request)
        found = await handle.find_lock(wanted)
        if found is None:
            return kernel.LOCK_OUT.pack(0, 0, fcntl.F_UNLCK, 0)
        last = INFINITY if found.end == INFINITY else found.end - 1
        return kernel.LOCK_OUT.pack(found.start, last, _TYPES[found.kind], found.pid)

    async def _set(self, request: Request) -> bytes:
        handle, lock = self._parse(request)
        wait = request.opcode == Opcode.SETLKW
        if lock.kind is LockKind.UNLOCK:
            await handle.set_lock(lock, wait=False)
            return b""
        if lock.flock and wait and (lock.owner, True) in self._owners.get(handle.file, ()):
            await self._convert(handle, lock)
        else:
            await handle.set_lock(lock, wait)
        self._owners.setdefault(handle.file, {})[lock.owner, lock.flock] = handle
        return b""

    async def _convert(self, handle: Handle, lock: Lock) -> None:
        """flock lets go before it waits, or two readers that both upgrade would wait for ever."""
        try:
            await handle.set_lock(lock, wait=False)
        except BlockingIOError:
            await self._release(handle, lock.owner, flock=True)
            await handle.set_lock(lock, wait=True)
