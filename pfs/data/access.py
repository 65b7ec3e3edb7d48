"""Who may be served, and until when. Changed on the reactor's thread, and asked on any."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from pfs.core.errors import NotServing, SessionEnded
from pfs.wire.metadata.servers import Registered

_TRUSTED_SHARE = 0.9
"""Of a lease. The rest allows for clocks that run at different rates."""


class _Fences(NamedTuple):
    last_session: int
    live: frozenset[int]
    named: set[int]

    def include(self, session: int) -> bool:
        return session in self.named or (
            0 < session <= self.last_session and session not in self.live
        )


class Access:
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._lease_end = float("-inf")
        self._fences = _Fences(0, frozenset(), set())
        self.server: int | None = None
        """This disk's id in the cluster, once it has registered."""
        self.shut_out: set[str] = set()

    @property
    def leased(self) -> bool:
        return self._now() < self._lease_end

    @property
    def named_fences(self) -> int:
        return len(self._fences.named)

    def registered(self, answer: Registered) -> None:
        """A fence may have overtaken the answer, so one is dropped only if the answer has it."""
        told = _Fences(answer.last_session, frozenset(answer.live_sessions), set())
        self._fences = told._replace(named={s for s in self._fences.named if not told.include(s)})
        self.server = answer.server

    def renew(self, sent_at: float, lease: float) -> None:
        self._lease_end = sent_at + _TRUSTED_SHARE * lease

    def end_lease(self) -> None:
        self._lease_end = float("-inf")

    def fence(self, sessions: Iterable[int]) -> None:
        self._fences.named.update(sessions)

    def check(self, session: int) -> None:
        if self._fences.include(session):
            raise SessionEnded(f"session {session} was evicted")
        if self._now() >= self._lease_end:
            raise NotServing("it has no lease from the metadata server")
