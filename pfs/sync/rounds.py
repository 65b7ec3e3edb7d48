"""One round: sift what is due, survey it, then make its renames or start its steps.

Jobs run on while later rounds are taken, so a slow or busy file holds up nothing else.
"""

from collections.abc import Callable
from functools import partial

from twisted.internet.defer import CancelledError

from pfs.core import errors
from pfs.runtime.task import Work
from pfs.sync.agenda import Agenda, Item, Why
from pfs.sync.desk import Desk
from pfs.sync.files import FileJob
from pfs.sync.folders import Blocked, Folders
from pfs.sync.jobs import Jobs
from pfs.sync.model import Overtaken, StillWritten, View
from pfs.sync.moves import Move, find_moves
from pfs.sync.paths import TOP, ancestors, enclosing
from pfs.sync.plan import Step, Task, plan
from pfs.sync.scanning import sift
from pfs.sync.survey import Survey, for_each
from pfs.sync.troubles import Troubles
from pfs.sync.workplace import Workplace

DOUBT_SECONDS = 0.3
"""What is missing may be half of a rename, or of an editor's save. It gets a second look."""

_MOVE_ATTEMPTS = 3
_PASSING = (
    *(Overtaken, errors.VersionChanged, errors.Busy, errors.Gone, errors.NotFound, errors.Exists),
    *(errors.NotADirectory, errors.IsADirectory, errors.SessionEnded, BlockingIOError),
)


class Restored(Exception):
    """The cluster has been put back to a backup, so the base no longer is a shared past."""


class Rounds:
    def __init__(
        self,
        place: Workplace,
        agenda: Agenda,
        desks: list[Desk],
        live: bool,
        wake: Callable[[], None],
        fail: Callable[[Exception], None],
    ) -> None:
        self._desk, quick, *bulk = desks
        self.jobs = Jobs(self._perform, self._job_ended, quick, bulk)
        self.troubles = Troubles(place.listener, keeps_trying=live)
        self._place = place
        self._agenda = agenda
        self._live = live
        self._wake = wake
        self._fail = fail
        self._now = place.volume.runtime.now
        self._folders = Folders(place, quick)
        self._doubted: dict[bytes, float] = {}
        self._failed_moves: dict[Move, int] = {}

    def sweep(self) -> None:
        for path in self.jobs.activity.sweep():
            self._agenda.release(path)

    async def take(self, items: dict[bytes, Item]) -> None:
        place, busy = self._place, self.jobs.activity
        if await self._desk.run(self._check_folder):
            self._agenda.add(TOP, Why.DEEP)
        for path in list(items):
            if (behind := busy.job_over(path)) is not None:
                self._agenda.park(path, items.pop(path), behind)
        wanted = await self._desk.run(partial(sift, place.folder, items))
        if not wanted:
            return
        deep = {path for path, why in wanted.items() if why & Why.DEEP}
        survey = Survey(place.folder, place.remote, self._desk, busy)
        await survey.take(wanted, deep)
        # Only now is it known that the view is of the same two folders as the base.
        await self._desk.run(place.folder.check_present)
        if not await place.remote.still_same_history():
            raise Restored
        self._postpone(survey, wanted)
        refused = {move for move, count in self._failed_moves.items() if count >= _MOVE_ATTEMPTS}
        if moves := await self._desk.run(partial(find_moves, survey.view, refused)):
            await self._rename(moves, survey.view)
            for path, why in wanted.items():
                self._agenda.add(path, why & Why.DEEP | Why.LOOK)
        else:
            self._start(await self._desk.run(partial(plan, survey.view)), survey)
            if (
                self._doubted
                and not self._live
                and not (TOP in items and items[TOP].why & Why.SCAN)
            ):
                self._agenda.add(TOP, Why.SCAN)  # No event will say where it went.

    def _check_folder(self) -> bool:
        self._place.folder.check_present()
        return self._place.folder.reload_ignore()

    def _postpone(self, survey: Survey, wanted: dict[bytes, Why]) -> None:
        for path, behind in survey.held.items():
            is_job = path == behind and behind in self.jobs.activity.paths
            why = wanted.get(path, Why.LOOK) if is_job else Why.DEEP
            self._agenda.park(path, Item(why & ~Why.HEARD | Why.LOOK, 0.0), behind)
        for path in sorted(survey.shallow):
            self._agenda.park(path, Item(Why.DEEP, 0.0), path)
        for path in sorted(survey.vanished):
            self._retry(path, "it keeps being replaced in the cluster", passing=True)
        for path, reason in survey.skipped.items():
            self._retry(path, reason, passing=False)

    async def _rename(self, moves: list[Move], view: View) -> None:
        failed = set()

        async def attempt(action: Callable[[Move, View], Work[None]], move: Move) -> None:
            try:
                if move not in failed:
                    await action(move, view)
            except errors.TimedOut:
                raise
            except (Overtaken, OSError):
                failed.add(move)
                self._failed_moves[move] = self._failed_moves.get(move, 0) + 1

        for move in moves:
            await attempt(self._folders.make_room_for, move)
            for path in move.base, move.local, move.remote:
                self._agenda.add(path, Why.DEEP)
        await for_each(moves, partial(attempt, self._folders.move))

    def _start(self, steps: list[Step], survey: Survey) -> None:
        is_seen = survey.has_seen
        stepping = {step.path for step in steps} | survey.vanished | set(survey.skipped)
        self.troubles.clear_where(lambda path: path not in stepping and is_seen(path))
        self._failed_moves = {
            move: count for move, count in self._failed_moves.items() if not is_seen(move.base)
        }
        now, before = self._now(), self._doubted
        self._doubted = {path: due for path, due in before.items() if not is_seen(path)}
        ready = []
        deleting: set[bytes] = set()
        waiting: set[bytes] = set()
        for step in steps:
            if step.may_delete and enclosing(step.path, deleting) is None:
                deleting.add(step.path)
                due = before.get(step.path, now + DOUBT_SECONDS * self._live)
                if step.path not in before or now < due:
                    self._doubted[step.path] = due
                    self._agenda.add(step.path, Why.LOOK, due)
                    waiting.add(step.path)
            if not waiting or enclosing(step.path, waiting) is None:
                ready.append(step)
        self._spare_folders(ready, [*waiting, *survey.held, *survey.skipped, *survey.vanished])
        self._place.files_left += len(ready)
        self.jobs.start(ready)

    def _spare_folders(self, steps: list[Step], left_out: list[bytes]) -> None:
        """A folder is not judged by what remains in it while part of that is unknown."""
        incomplete = {above for path in left_out for above in ancestors(path)}
        for step in steps if incomplete else ():
            step.failed_within = step.path in incomplete

    # Jobs

    async def _perform(self, step: Step, desk: Desk) -> None:
        try:
            await self._carry_out(step, desk)
        except Blocked:
            pass
        except CancelledError:
            raise
        except StillWritten as error:
            step.fail()
            seconds = self.troubles.add_writer(step.path, error.args, self._now())
            self._agenda.add(step.path, Why.LOOK, self._now() + seconds)
        except (Overtaken, OSError) as error:
            step.fail()
            if isinstance(error, errors.TimedOut) and not self._live:
                self._fail(error)
            why = error.strerror if isinstance(error, OSError) else None
            self._retry(step.path, why or str(error), isinstance(error, _PASSING))
        except Exception as error:
            self._fail(error)
        else:
            self.troubles.clear(step.path)

    async def _carry_out(self, step: Step, desk: Desk) -> None:
        place = self._place
        job = FileJob(
            place, self._folders, step, desk, self.troubles.is_patient(step.path, self._now())
        )
        if step.task is Task.FILE:
            await job.run()
        elif step.task is Task.FORGET:
            await desk.run(partial(place.folder.state.forget, step.path))
        elif step.task is Task.FOLDER:
            await self._folders.ensure(step, own=True)
        elif step.task is Task.DELETED_FOLDER:
            await self._folders.remove(step)
        else:
            await job.give_way_to_folder()
        if job.unsure:
            self._agenda.add(step.path, Why.STAMP, self._now() + 0.02)
        clash = step.local and step.remote and step.local.is_folder != step.remote.is_folder
        if clash and not step.failed_within:
            self._agenda.add(step.path, Why.DEEP)

    def _retry(self, path: bytes, why: str, passing: bool) -> None:
        seconds = self.troubles.add(path, why, passing)
        if seconds is not None:
            self._agenda.add(path, Why.DEEP, self._now() + seconds)

    def _job_ended(self) -> None:
        self._place.files_left -= 1
        self._place.moved_bytes()
        self._wake()
