"""The loop that feeds rounds with changes from both sides, and keeps the place in the feed."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from twisted.internet.defer import CancelledError

from pfs.client.volume import timed
from pfs.core.errors import CursorExpired, Gone, SessionEnded, TimedOut
from pfs.runtime.task import Work
from pfs.runtime.waiting import Signal, Tasks, cancel_timer, sleep
from pfs.sync.agenda import Agenda, Why
from pfs.sync.desk import Desk
from pfs.sync.kept import Kept
from pfs.sync.paths import TOP
from pfs.sync.rounds import Restored, Rounds
from pfs.sync.transfers import remove_link_draft
from pfs.sync.workplace import Workplace
from pfs.wire.metadata.feed import RecordConflict
from pfs.wire.metadata.names import ConflictNote

RESTORED = "the cluster has been restored from a backup; merging both sides, and deleting nothing"

_TICK_SECONDS = 2.0
_CHORES_SECONDS = 3600.0
_ROUND_SECONDS = 0.01
_BUSY_ROUND_SECONDS = 0.1
_MOST_UNFINISHED = 1000


class Engine:
    def __init__(self, place: Workplace, kept: Kept, desks: list[Desk], live: bool) -> None:
        self._place = place
        self._kept = kept
        self._desk = desks[0]
        self._live = live
        self._runtime = place.volume.runtime
        self._state = place.folder.state
        self._agenda = Agenda()
        self._woken = Signal()
        self._rounds = Rounds(place, self._agenda, desks, live, self._woken.fire, self._fail)
        self._tasks = Tasks()
        self._failure: Exception | None = None
        self._cursor: int | None = None
        self._saved: object = None
        self._asides_seen: set[bytes] = set()
        self._said = ""
        self._changes_said = 0

    def notice(self, changes: Iterable[tuple[bytes, Why]]) -> None:
        """Events from the local disk."""
        now = self._runtime.now()
        for path, why in changes:
            self._agenda.add_local_event(path, why, now)
        self._woken.fire()

    async def run(self) -> dict[bytes, str]:
        """Unless it is live, it ends when nothing more can be done, with what could not be."""
        try:
            self._cursor = await self._desk.run(partial(self._state.fact, "cursor"))
            for path in await self._desk.run(self._state.unfinished):
                self._agenda.add(path, Why.DEEP)
            for path, offer in (await self._desk.run(self._state.offers)).items():
                if offer.local.is_link:
                    await self._patiently(remove_link_draft(self._place, path))
            await self._loop()
            return self._rounds.troubles.reported
        finally:
            self._tasks.stop()
            self._rounds.jobs.stop()

    def _fail(self, error: Exception) -> None:
        self._failure = self._failure or error
        self._woken.fire()

    async def _loop(self) -> None:
        next_tick = next_chores = 0.0
        following = False
        while self._failure is None:
            now = self._runtime.now()
            if now >= next_chores:
                next_chores = now + _CHORES_SECONDS
                await self._desk.run(self._chores)
                self._agenda.add(TOP, Why.SCAN)
            if not following:
                following = await self._patiently(self._catch_up()) and self._live
                if following:
                    self._tasks.spawn(self._follow())
            self._rounds.sweep()
            if now >= next_tick:
                next_tick = now + _TICK_SECONDS
                await self._tick()
                await self._patiently(self._list_conflict_copies())
            if await self._round():
                busy = self._rounds.jobs.left > 1000
                await sleep(self._runtime, _BUSY_ROUND_SECONDS if busy else _ROUND_SECONDS)
            elif not self._live and self._is_idle():
                await self._list_conflict_copies()
                await self._catch_up()
                if self._is_idle():
                    await self._tick()
                    self._say_state()
                    return
            else:
                await self._rest(next_tick)
        raise self._failure

    def _is_idle(self) -> bool:
        return not self._rounds.jobs.activity.paths and self._agenda.next_due() is None

    async def _rest(self, next_tick: float) -> None:
        jobs, due = self._rounds.jobs, self._agenda.next_due()
        if not jobs.activity.paths:
            reported = self._rounds.troubles.reported
            if all(path in reported for path in self._agenda.waiting()):
                self._say_state()
        if not jobs.activity.ended and self._failure is None:
            until = next_tick if due is None else min(due, next_tick)
            await self._woken.wait_at_most(self._runtime, until - self._runtime.now())
        await sleep(self._runtime, _ROUND_SECONDS if jobs.left else 0)

    async def _round(self) -> bool:
        items = self._agenda.take(self._runtime.now())
        try:
            if items and not await self._patiently(self._rounds.take(dict(items))):
                self._agenda.give_back(items)
        except Restored:
            await self._start_afresh()
        return bool(items)

    async def _patiently(self, work: Work[None]) -> bool:
        """False if it must be done again, after an outage."""
        timer = self._runtime.call_later(_TICK_SECONDS, self._say_outage)
        try:
            await work
        except SessionEnded:
            return False
        except TimedOut:
            if not self._live:
                raise
            self._say_outage()
            return False
        finally:
            cancel_timer(timer)
        return True

    async def _start_afresh(self) -> None:
        jobs = self._rounds.jobs
        await self._woken.until(lambda: not jobs.left or self._failure)
        self._place.listener.noted(RESTORED)
        await self._desk.run(partial(self._state.start_afresh, self._place.remote.history))
        self._cursor = None
        await self._patiently(self._catch_up())

    # The feed

    async def _catch_up(self) -> None:
        while await self._hear(wait=False):
            pass

    async def _follow(self) -> None:
        try:
            while True:
                with suppress(TimedOut, SessionEnded):
                    if not await self._hear(wait=True):
                        await sleep(self._runtime, _ROUND_SECONDS)
        except CancelledError:
            raise
        except Exception as error:
            self._fail(error)

    async def _hear(self, wait: bool) -> bool:
        """Whether more is waiting."""
        cursor = self._cursor
        try:
            news = await self._place.remote.news(cursor, wait and cursor is not None)
        except CursorExpired:
            self._cursor = None
            return True
        if self._cursor != cursor:
            return True
        if cursor is None:
            self._agenda.add(TOP, Why.DEEP)
        for path, node in news.changes:
            # A folder may have been away, and changed meanwhile where the feed does not look.
            if path == TOP or (node is not None and node.is_folder):
                self._agenda.add(path, Why.DEEP)
            else:
                self._agenda.add(path, Why.HEARD if node else Why.LOOK, heard=node)
        self._cursor = news.cursor
        if news.changes or cursor is None:
            self._woken.fire()
        return news.more

    # Between rounds

    async def _tick(self) -> None:
        await self._desk.run(self._place.folder.check_present)
        self._say_outage()
        rounds, cursor = self._rounds, self._cursor
        if cursor is None or len(rounds.jobs.activity.paths) > _MOST_UNFINISHED:
            return
        unfinished = {
            *self._agenda.unfinished(),
            *rounds.jobs.activity.paths,
            *rounds.troubles.reported,
        }
        if len(unfinished) > _MOST_UNFINISHED:
            unfinished = {TOP}
        if self._saved != (cursor, unfinished):
            self._saved = cursor, unfinished
            await self._desk.run(partial(self._state.set_cursor, cursor, unfinished))

    async def _list_conflict_copies(self) -> None:
        """Those that began as a local rename are listed once they have reached the cluster."""
        place, state = self._place, self._state
        for path, original in (await self._desk.run(state.asides)).items():
            record = await self._desk.run(partial(state.get, path))
            if record is not None:
                absolute = place.remote.absolute(original)
                note = ConflictNote(absolute, place.volume.settings.name, partial=False)
                request = RecordConflict(record.remote.file, note)
                with suppress(Gone):
                    await timed(place.volume, place.volume.ask(request))
            elif await self._desk.run(partial(place.folder.has, path)):
                if path not in self._asides_seen:
                    self._asides_seen.add(path)
                    self._agenda.add(path, Why.DEEP)
                continue
            self._asides_seen.discard(path)
            await self._desk.run(partial(state.drop_aside, path))

    def _chores(self) -> None:
        self._kept.expire()
        self._state.drop_unused_blocks()

    def _say_outage(self) -> None:
        if not self._place.volume.meta.trusted():
            self._say(f"waiting for the cluster: {self._place.volume.trouble()}", "waiting")

    def _say_state(self) -> None:
        if self._live and not self._place.volume.meta.trusted():
            return
        count = len(self._rounds.troubles.reported)
        state = f"{count} {'path is' if count == 1 else 'paths are'} not synced" if count else ""
        if self._place.tally.changes != self._changes_said:
            self._changes_said, self._said = self._place.tally.changes, ""
        self._say(state or "up to date")

    def _say(self, message: str, topic: str = "") -> None:
        if self._said != (topic or message):
            self._said = topic or message
            self._place.listener.noted(message)
