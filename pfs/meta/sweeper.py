"""The one place where a lease is found to have ended."""

from functools import cache, partial

from pfs.core.recipe import Recipe
from pfs.core.settings import MetaSettings
from pfs.meta.files import Files
from pfs.meta.ledger import Ledger
from pfs.meta.roster import Roster
from pfs.meta.session import Session
from pfs.meta.sessions import Sessions
from pfs.meta.store.transaction import Transaction
from pfs.meta.tokens import RevokeNeeded
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import sleep

_SWEEPS_A_LEASE = 10
_STALLED_LEASES = 3
_DEAD_PROCESS_LEASES = 2


class Sweeper:
    def __init__(
        self,
        runtime: Runtime,
        settings: MetaSettings,
        ledger: Ledger,
        files: Files,
        roster: Roster,
        sessions: Sessions,
    ) -> None:
        self._runtime = runtime
        self._settings = settings
        self._ledger = ledger
        self._files = files
        self._roster = roster
        self._sessions = sessions
        self._stalled: dict[RevokeNeeded, tuple[int, int]] = {}
        """For each revoke, its holder's progress count, and for how many sweeps that has stood."""

    async def run(self) -> None:
        lease = self._settings.lease
        while True:
            before = self._runtime.now()
            await sleep(self._runtime, lease / _SWEEPS_A_LEASE)
            now = self._runtime.now()
            if now - before > lease / 2:
                self._forgive(now + lease)
            self._roster.sweep(now)
            for session in list(self._sessions.sessions.values()):
                if not session.ending:
                    self._sweep(session, now)
            self._evict_stalled()

    def _forgive(self, until: float) -> None:
        """This server was the one that stood still, so the others could not renew."""
        for session in self._sessions.sessions.values():
            if session.attachment is not None and not session.ending:
                session.expires = max(session.expires, until)
        for server in self._roster.servers.values():
            if server.up:
                server.expires = max(server.expires, until)

    def _sweep(self, session: Session, now: float) -> None:
        settings, silent = self._settings, now - session.expires
        if session.answered_below > session.pruned_below:
            session.pruned_below = session.answered_below
            self._ledger.must(partial(_prune_answers, session.id, session.answered_below))
        if silent <= 0:
            return
        if session.needed:
            self._sessions.evict(session, "its lease has ended, and what it holds is needed")
        elif silent > settings.abandon_after:
            self._sessions.evict(session, f"silent for {settings.abandon_after:g} s")
        elif silent > _DEAD_PROCESS_LEASES * settings.lease and _has_nothing_to_lose(session):
            self._sessions.evict(session, "it has hung up")
        elif session.told:
            session.detach()

    def _evict_stalled(self) -> None:
        earlier, self._stalled = self._stalled, {}
        is_excused = cache(self._waits_for_a_server)
        for revoke, handle in list(self._files.revokes.items()):
            progress, sweeps = earlier.get(revoke, (handle.progress, 0))
            excused = self._is_cut_off(handle.file.recipe) or is_excused(handle.session)
            sweeps = 0 if excused or progress != handle.progress else sweeps + 1
            self._stalled[revoke] = handle.progress, sweeps
            if sweeps > _STALLED_LEASES * _SWEEPS_A_LEASE:
                self._sessions.evict(handle.session, "it makes no progress on a revoke")

    def _is_cut_off(self, recipe: Recipe) -> bool:
        """Nobody can flush to a slot whose servers are all down."""
        return not all(any(map(self._roster.is_up, good)) for good in recipe.slots)

    def _waits_for_a_server(self, session: Session) -> bool:
        """Bytes that it cannot flush may fill its cache, and so hold up its other files."""
        handles = session.handles.values()
        return any(it.writing and self._is_cut_off(it.file.recipe) for it in handles)


def _has_nothing_to_lose(session: Session) -> bool:
    return session.hung_up and not any(
        (handle.writing and handle.file.inode.links) or any(handle.file.locks.held_by(session.id))
        for handle in session.handles.values()
    )


def _prune_answers(session: int, below: int, tx: Transaction) -> None:
    tx.tables.execute("DELETE FROM answers WHERE session = ? AND serial < ?", session, below)
