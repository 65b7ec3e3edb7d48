"""Who may have which bytes of one file. Requests go in, and grants and revokes come out.

- Read tokens overlap. A write token overlaps no token of another holder.
- A request's whole required range is granted at once.
- Overlapping requests are served in order. Others do not wait for them.
- A holder gets nothing while a revoke to it is unanswered, since it chooses what that takes.
- On a contended file a grant is what was required and asked for ahead, and no more.
"""

from collections import deque
from collections.abc import Iterator

from attrs import define, field, frozen

from pfs.core.ranges import INFINITY, Range, RangeSet

SERVER = 0
"""Holders at or below this number are the metadata server's own work, which is never revoked."""

_CONTENDED_REVOKES = 4
_CONTENDED_SECONDS = 1.0


@define(eq=False)
class Want:
    holder: int
    write: bool
    required: Range
    desired: Range | None = None
    ahead: tuple[Range, ...] = ()
    asking: set[int] = field(factory=set)


@frozen
class Granted:
    want: Want
    ranges: tuple[Range, ...]


@frozen(eq=False)
class RevokeNeeded:
    want: Want
    holder: int


@define
class Holding:
    readable: RangeSet = field(factory=RangeSet)
    """Includes all that is writable."""
    writable: RangeSet = field(factory=RangeSet)

    def against(self, write: bool) -> RangeSet:
        return self.readable if write else self.writable


class FileTokens:
    def __init__(self) -> None:
        self.holdings: dict[int, Holding] = {}
        self.queue: list[Want] = []
        self.revoking: dict[int, int] = {}
        self.turnover = 0
        """Rises whenever the write tokens change hands."""
        self._revoked_at: deque[float] | None = None

    def writers(self) -> list[int]:
        return [it for it, holding in self.holdings.items() if it > SERVER and holding.writable]

    def holds_whole(self, holder: int) -> bool:
        return holder in self.holdings and self.holdings[holder].readable.covers(0, INFINITY)

    def ranges_held(self, holder: int) -> int:
        holding = self.holdings.get(holder)
        return max(len(holding.readable), len(holding.writable)) if holding else 0

    def step(self, now: float) -> Granted | list[RevokeNeeded]:
        """The next grant, which has been entered, or else the revokes that are due."""
        passed = RangeSet()
        due: list[RevokeNeeded] = []
        for want in self.queue:
            if not passed.overlaps(*want.required):
                blockers = list(self._blockers(want))
                if not blockers and want.holder not in self.revoking:
                    self.queue.remove(want)
                    return Granted(want, self._grant(want, now))
                due += (RevokeNeeded(want, it) for it in blockers if it not in want.asking)
            passed.add(*want.required)
        due = [revoke for revoke in due if revoke.holder > SERVER]
        for revoke in due:
            revoke.want.asking.add(revoke.holder)
            self.revoking[revoke.holder] = self.revoking.get(revoke.holder, 0) + 1
        if due:
            self._revoked_at = self._revoked_at or deque(maxlen=_CONTENDED_REVOKES)
            self._revoked_at.append(now)
        return due

    def revoke_ended(self, revoke: RevokeNeeded) -> None:
        revoke.want.asking.discard(revoke.holder)
        self.revoking[revoke.holder] -= 1
        if not self.revoking[revoke.holder]:
            del self.revoking[revoke.holder]

    def grant_if_free(self, holder: int, write: bool) -> tuple[Range, ...]:
        """The whole file for the first client, and nothing if anyone would have to be asked."""
        want = Want(holder, write, (0, INFINITY))
        if self.queue or holder in self.revoking or any(True for _ in self._blockers(want)):
            return ()
        return self._enter(want, (want.required,))

    def give_up(self, holder: int, span: Range, keeps_reading: bool = False) -> None:
        holding = self.holdings.get(holder)
        if holding is None:
            return
        self.turnover += holding.writable.overlaps(*span)
        holding.writable.remove(*span)
        if not keeps_reading:
            holding.readable.remove(*span)
        if not holding.readable:
            del self.holdings[holder]

    def reclaim(self, holder: int, claimed: Holding, known: bool) -> None:
        """A server that has `known` the holder all along lets it keep only what it had."""
        had = self.holdings.pop(holder, Holding())
        if known:
            claimed = Holding(
                had.readable.intersection(claimed.readable),
                had.writable.intersection(claimed.writable),
            )
        self.turnover += 1
        if claimed.readable:
            self.holdings[holder] = claimed

    def _blockers(self, want: Want) -> Iterator[int]:
        for holder, holding in self.holdings.items():
            if holder != want.holder and holding.against(want.write).overlaps(*want.required):
                yield holder

    def _contended(self, now: float) -> bool:
        times = self._revoked_at
        return bool(times and len(times) == times.maxlen and now - times[0] < _CONTENDED_SECONDS)

    def _grant(self, want: Want, now: float) -> tuple[Range, ...]:
        start, end = want.required
        taken = [
            holding.against(want.write)
            for holder, holding in self.holdings.items()
            if holder != want.holder
        ]
        taken.append(RangeSet(other.required for other in self.queue if other.write or want.write))
        extra = RangeSet(want.ahead)
        if want.desired is not None and not self._contended(now):
            low, high = want.desired
            for ranges in taken:
                if start and not ranges.covers(start - 1, start):
                    low = max(low, ranges.around(start - 1)[0])
                else:
                    low = start
                high = end if ranges.covers(end, end + 1) else min(high, ranges.around(end)[1])
            extra.add(min(low, start), max(high, end))
        for low, high in want.ahead:
            for ranges in taken:
                for part in ranges.within(low, high):
                    extra.remove(*part)
        extra.add(start, end)
        return self._enter(want, tuple(extra))

    def _enter(self, want: Want, ranges: tuple[Range, ...]) -> tuple[Range, ...]:
        holding = self.holdings.setdefault(want.holder, Holding())
        self.turnover += want.write
        for span in ranges:
            holding.readable.add(*span)
            if want.write:
                holding.writable.add(*span)
        return ranges
