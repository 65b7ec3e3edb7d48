"""Decides when to survey, and runs a bounded number of jobs on what the survey finds."""

from contextlib import suppress
from functools import partial

from attrs import frozen
from twisted.logger import Logger

from pfs.core import limits
from pfs.core.errors import Busy, PFSError
from pfs.core.names import printable
from pfs.core.wording import count_text
from pfs.meta.repair import damage
from pfs.meta.repair.draining import Draining
from pfs.meta.repair.job import Job
from pfs.meta.repair.survey import Case, Tally, cases
from pfs.meta.repair.workshop import Workshop
from pfs.meta.roster import DRAINED, MEMBER
from pfs.meta.store.transaction import Transaction
from pfs.runtime.waiting import Signal, Tasks
from pfs.wire.metadata.servers import ReportDamage

_JOBS = 32
_JOBS_FOR_REPORTS = 8
"""On top of the others, so that a bad block need not wait for a whole server's rebuild."""
_REMEMBERED_SETBACKS = 10_000
_LONGEST_SETBACK_LEASES = 6
_REST_FOR_EACH_SURVEY_SECOND = 9
_log = Logger()

_Situation = list[tuple[int, str, bool, bool, bool]]


@frozen
class Obstacle:
    """Why a file could not be repaired."""

    file: int
    reason: str


@frozen
class _Setback:
    seconds: float
    until: float
    damaged: bool
    reason: str


class Repairer:
    def __init__(self, shop: Workshop, draining: Draining, tasks: Tasks) -> None:
        self.tally = Tally()
        self.repaired_files = 0
        self._repaired_before: int | None = None
        self.changed = Signal()
        """Fires when a survey or a job ends."""
        self._shop = shop
        self._draining = draining
        self._tasks = tasks
        self._surveyed: _Situation | None = None
        self._due = True
        self._wake = Signal()
        self._jobs: dict[int, None] = {}
        self._setbacks: dict[int, _Setback] = {}

    @property
    def surveying(self) -> bool:
        """Whether the servers have changed since the tally was made."""
        return self._surveyed != self._situation()

    def obstacle(self) -> Obstacle | None:
        found = (Obstacle(file, it.reason) for file, it in self._setbacks.items() if it.reason)
        return next(found, None)

    @property
    def working(self) -> int:
        """How many files are being repaired, or wait only for their turn or their writers."""
        stuck = sum(bool(it.reason or it.damaged) for it in self._setbacks.values())
        return max(len(self._jobs), self.tally.with_work - stuck)

    def committed(self, tx: Transaction) -> None:
        # The end of a file shows only in its chores.
        due = tx.damage_changed or bool(self.tally.files and tx.chores_for)
        for inode in tx.changed.values():
            if inode.recipe is not None:
                due = due or bool(self.tally.files) or not inode.recipe.whole
                setback = self._setbacks.get(inode.id)
                if setback and (
                    not inode.links or (setback.damaged and inode.id not in self._jobs)
                ):
                    del self._setbacks[inode.id]
        if due:
            self._look_again()

    async def report(self, report: ReportDamage) -> None:
        stop = report.offset + report.length if report.length else limits.SLOT_BYTES
        start = min(report.offset, limits.SLOT_BYTES - 1) if report.length else 0
        spot = damage.Spot(report.slot, report.server, start, min(stop, limits.SLOT_BYTES))
        suspect = partial(damage.suspect, file=report.file, spot=spot)
        if await self._shop.ledger.run(suspect, publish=False):
            _log.warn(
                "Damage is reported in slot {slot} of file {file} on data server {name}",
                slot=report.slot,
                file=report.file,
                name=self._shop.roster.name_of(report.server),
            )
            self._setbacks.pop(report.file, None)
            if self._surveyed is not None and len(self._jobs) < _JOBS + _JOBS_FOR_REPORTS:
                self._start(Case(report.file, has_work=True, damaged=True))

    async def repair_now(self, file: int) -> None:
        """Until a job that began after this call has ended."""
        await self.changed.until(lambda: file not in self._jobs)
        self._start(Case(file, has_work=True, damaged=True))
        await self.changed.until(lambda: file not in self._jobs)

    async def run(self) -> None:
        """Start this after the grace period, when all tokens are known."""
        runtime, lease = self._shop.runtime, self._shop.settings.lease
        self._tasks.spawn(self._follow_roster())
        while True:
            rested = runtime.now() + lease / 50
            if self._due or self.surveying:
                self._due = False
                with suppress(PFSError):
                    rested += await self._round() * _REST_FOR_EACH_SURVEY_SECOND
            while not self.surveying and (left := rested - runtime.now()) > 0:
                await self._wake.wait_at_most(runtime, min(left + 0.001, lease / 4))
            if not (self._due or self.surveying):
                await self._wake.wait_at_most(runtime, lease / 4)
                self._due |= any(it.until <= runtime.now() for it in self._setbacks.values())

    async def _follow_roster(self) -> None:
        while True:
            await self._shop.roster.changed.wait()
            self._wake.fire()
            self.changed.fire()

    def _look_again(self) -> None:
        if not self._due:
            self._due = True
            self._shop.runtime.call_later(0, self._wake.fire)

    def _situation(self) -> _Situation:
        keepers = self._shop.outlook().keepers
        return [
            (it.id, it.state, it.up, it.expected, it.id in keepers)
            for it in self._shop.roster.servers.values()
        ]

    async def _round(self) -> float:
        """Count, then hand out the work. Returns how long the counting took."""
        shop, situation, outlook = self._shop, self._situation(), self._shop.outlook()
        every_file = any(
            it.state != DRAINED and not (it.up and it.state == MEMBER)
            for it in shop.roster.servers.values()
        )
        tally, began = Tally(), shop.runtime.now()
        setbacks: dict[int, None] = {}
        async for page in cases(shop.ledger, outlook, every_file):
            if situation != self._situation():
                return 0.0
            for case in page:
                tally.add(case)
            setbacks |= {it.file: None for it in page if it.has_work and it.file in self._setbacks}
        seconds = shop.runtime.now() - began
        if situation != self._surveyed:
            setbacks.clear()
        self._setbacks = {file: it for file, it in self._setbacks.items() if file in setbacks}
        self.tally, self._surveyed = tally, situation
        self._log_progress(tally)
        self.changed.fire()
        try:
            self._due |= not await self._draining.release(tally.files_on)
        except PFSError:
            self._due = True
        if tally.with_work:
            async for page in cases(shop.ledger, outlook, every_file):
                for case in filter(self._is_ready, page):
                    await self.changed.until(lambda: len(self._jobs) < _JOBS or self.surveying)
                    if self.surveying:
                        return 0.0
                    self._start(case)
        return seconds

    def _log_progress(self, tally: Tally) -> None:
        """One line as work begins and one as it ends, however many files it takes."""
        if tally.with_work and self._repaired_before is None:
            self._repaired_before = self.repaired_files
            _log.info("Repairing {files}", files=count_text(tally.with_work, "file"))
        elif not tally.with_work and self._repaired_before is not None:
            _log.info(
                "Repair has ended: {done} repaired, {few} under-replicated, {lost} unreadable",
                done=self.repaired_files - self._repaired_before,
                few=tally.under_replicated,
                lost=tally.unreadable,
            )
            self._repaired_before = None

    def _is_ready(self, case: Case) -> bool:
        setback = self._setbacks.get(case.file)
        return case.has_work and (setback is None or setback.until <= self._shop.runtime.now())

    def _start(self, case: Case) -> None:
        if case.file not in self._jobs:
            self._jobs[case.file] = None
            self._tasks.spawn(self._work(case))

    async def _work(self, case: Case) -> None:
        done, reason = False, ""
        try:
            done = await self._repair(case.file)
        except Busy:
            pass
        except PFSError as error:
            reason = printable(error.message)
        finally:
            del self._jobs[case.file]
            earlier = self._setbacks.pop(case.file, None)
            if done:
                self.tally.cross_off(case)
            else:
                self._set_back(case, earlier, reason)
            if not self._tasks.stopped:
                self._look_again()
                self.changed.fire()

    def _set_back(self, case: Case, earlier: _Setback | None, reason: str) -> None:
        lease = self._shop.settings.lease
        seconds = (
            min(earlier.seconds * 2, _LONGEST_SETBACK_LEASES * lease) if earlier else lease / 20
        )
        if len(self._setbacks) < _REMEMBERED_SETBACKS:
            until = self._shop.runtime.now() + seconds
            self._setbacks[case.file] = _Setback(seconds, until, case.damaged, reason)
            if reason and not (earlier and earlier.reason):
                _log.warn("Cannot repair file {file} for now: {why}", file=case.file, why=reason)

    async def _repair(self, file_id: int) -> bool:
        shop = self._shop
        async with shop.files.use(file_id) as file:
            # With a fault, any copy may be the one that has the newest bytes.
            if file is None or file.inode.fault:
                await shop.ledger.run(partial(damage.forget, file=file_id), publish=False)
                return True
            job = Job(shop, file)
            try:
                return await job.run()
            finally:
                self.repaired_files += job.repaired
