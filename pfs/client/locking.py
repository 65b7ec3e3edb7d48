"""Advisory locks. The client's own record is what it reclaims, so it never overstates."""

from contextlib import suppress
from typing import Any

from twisted.internet.defer import CancelledError, Deferred

from pfs.client.state import FileState
from pfs.core import limits
from pfs.core.errors import NoLocks, SessionEnded
from pfs.core.locks import Lock, LockKind
from pfs.wire.metadata.files import SetLock


async def lock(state: FileState, wanted: Lock, wait: bool) -> None:
    shared = state.shared
    if wait and shared.lock_waits >= limits.LOCK_WAITS:
        raise NoLocks(f"a client may wait for {limits.LOCK_WAITS} locks at a time")
    if state.locks.ranges() >= limits.RANGES_HELD:
        raise NoLocks(f"a client may lock {limits.RANGES_HELD} ranges of one file")
    granted: Deferred[bool] = Deferred()

    def settled(outcome: Any) -> None:
        shared.lock_waits -= wait
        if outcome is True:
            state.locks.apply(state.session, wanted)
        granted.callback(outcome is True)

    shared.lock_waits += wait
    state.locks.weaken(state.session, wanted)
    try:
        await state.link.call(SetLock(state.id, wanted, wait), state.session, settled)
    except CancelledError:
        if not await granted:
            raise


async def unlock(state: FileState, unwanted: Lock) -> None:
    if state.locks.weaken(state.session, unwanted) and not state.dead:
        request = SetLock(state.id, unwanted, wait=False)
        with suppress(SessionEnded):
            await state.shared.tasks.shield(state.link.call(request, state.session))


async def unlock_all(state: FileState) -> None:
    for held in list(state.locks.held_by(state.session)):
        await unlock(state, Lock(held.owner, LockKind.UNLOCK, flock=held.flock))
