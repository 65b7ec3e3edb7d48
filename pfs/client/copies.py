"""Reads and writes of one file's slots, over all their copies.

- A read takes any good copy, and counts only if the recipe has not changed meanwhile.
- A write is done when every good or filling copy has it or has been marked stale.
- While the outcome at the last good copy is unknown, a write is sent again, without end.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from pfs.client.state import FileState
from pfs.core.errors import (
    Behind,
    Damaged,
    Missing,
    NotServing,
    Outdated,
    PFSError,
    SessionEnded,
    Unreachable,
)
from pfs.runtime.waiting import Backoff, gather
from pfs.wire.data import Read, SlotRef
from pfs.wire.framing import Payload
from pfs.wire.messages import Request
from pfs.wire.metadata.files import MarkStale
from pfs.wire.metadata.servers import ReportDamage

_PASSING = (Unreachable, NotServing, Behind, Outdated, SessionEnded)


def _ref(state: FileState, slot: int) -> SlotRef:
    return SlotRef(state.id, slot, state.generation, state.recipe.epoch)


def _backoff(state: FileState) -> Backoff:
    return Backoff(state.runtime, min(0.25, state.link.lease / 10), first=0.002)


async def read_slot(
    state: FileState, slot: int, offset: int, length: int, wanted: Callable[[], bool]
) -> bytes:
    """`length` bytes. It stops trying servers that do not answer once they are not `wanted`."""
    channels, backoff = state.shared.channels, None
    broken: dict[tuple[int, int], PFSError] = {}
    while True:
        state.check_alive()
        recipe = state.recipe
        good = recipe.slots[slot]
        first = (state.id + state.session + offset // max(recipe.unit, length)) % len(good)
        passing: PFSError | None = None
        for server in sorted(good[first:] + good[:first], key=channels.is_suspect):
            if (server, recipe.epoch) in broken or state.recipe is not recipe or state.dead:
                continue
            try:
                data = await channels.call(server, Read(_ref(state, slot), offset, length))
            except _PASSING as error:
                passing = error
            except PFSError as error:
                broken[server, recipe.epoch] = error
                _report(state, slot, server, error, offset, length)
            else:
                await state.until_trusted()
                if state.recipe is recipe:
                    state.shared.counters.bytes_fetched += len(data)
                    return data.ljust(length, b"\0")
        if passing is not None:
            if not wanted():
                raise passing
            await (backoff := backoff or _backoff(state)).pause()
        await state.until_trusted()
        if passing is None and state.recipe is recipe:
            raise broken[good[0], recipe.epoch]


def _report(
    state: FileState, slot: int, server: int, error: PFSError, offset: int, length: int
) -> None:
    async def report() -> None:
        span = (offset, length) if isinstance(error, Damaged) else (0, 0)
        with suppress(PFSError):
            await state.link.call(ReportDamage(state.id, slot, server, *span), state.session)

    if isinstance(error, Damaged | Missing):
        state.shared.tasks.spawn(report())


async def to_all_copies(
    state: FileState,
    slot: int,
    build: Callable[[SlotRef], Request[None]],
    payload: Payload = (),
    outdated_passes: bool = True,
) -> None:
    channels, backoff = state.shared.channels, None
    done: list[int] = []
    failed: dict[int, PFSError] = {}
    began = state.runtime.now()

    async def attempt(server: int, request: Request[None]) -> None:
        try:
            await channels.call(server, request, payload)
            done.append(server)
        except PFSError as error:
            failed[server] = error

    def given_up(server: int) -> bool:
        # A short wait spares a server that is only restarting a whole new copy.
        waited = max(state.runtime.now() - began, channels.failing_for(server))
        return not isinstance(failed[server], _PASSING) or waited > state.link.lease / 4

    while True:
        state.check_alive()
        recipe = state.recipe
        targets = [server for server in recipe.write_targets(slot) if server not in done]
        if not targets:
            return
        failed.clear()
        request = build(_ref(state, slot))
        await gather(attempt(server, request) for server in targets)
        if state.recipe is not recipe:
            continue
        state.check_alive()
        if not failed:
            return
        for error in failed.values():
            if isinstance(error, Outdated) and not outdated_passes:
                raise error
        good = recipe.slots[slot]
        if any(server in done for server in good):
            fenced = any(isinstance(error, SessionEnded) for error in failed.values())
            if not fenced and all(map(given_up, failed)):
                stale = MarkStale(state.id, slot, tuple(failed), tuple(done))
                state.set_recipe(await state.link.call(stale, state.session))
                if state.recipe is not recipe:
                    continue
        elif not any(isinstance(failed[server], _PASSING) for server in good):
            await state.until_trusted()
            if state.recipe is recipe:
                raise failed[good[0]]
        await (backoff := backoff or _backoff(state)).pause()
