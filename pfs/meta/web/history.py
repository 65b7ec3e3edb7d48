"""Recent throughput, worked out from the counters in heartbeats."""

from collections import deque
from collections.abc import Iterable

from attrs import frozen

from pfs.meta.roster import Server

STEP_SECONDS = 2.0
KEPT_SECONDS = 900.0
_COUNTERS = ("read_bytes", "written_bytes", "pulled_bytes")


@frozen
class Rates:
    """Bytes a second."""

    read: float = 0.0
    written: float = 0.0
    repaired: float = 0.0


@frozen
class _Reading:
    at: float
    totals: list[int]
    rates: Rates


class History:
    def __init__(self) -> None:
        self.samples: deque[tuple[float, Rates]] = deque(maxlen=int(KEPT_SECONDS / STEP_SECONDS))
        """For the whole cluster, with the time of each."""
        self._readings: dict[int, _Reading] = {}

    def rates(self, server: int) -> Rates:
        return self._readings[server].rates if server in self._readings else Rates()

    def sample(self, now: float, servers: Iterable[Server]) -> None:
        self._readings = {it.id: self._read(it) for it in servers if it.up}
        rates = [reading.rates for reading in self._readings.values()]
        total = Rates(
            sum(it.read for it in rates),
            sum(it.written for it in rates),
            sum(it.repaired for it in rates),
        )
        self.samples.append((now, total))

    def _read(self, server: Server) -> _Reading:
        """A rate spans two heartbeats, and stands until the next one."""
        counters = server.heartbeat.counters if server.heartbeat else {}
        totals = [counters.get(name, 0) for name in _COUNTERS]
        last = self._readings.get(server.id)
        if last is not None and server.heard_at <= last.at:
            return last
        rates = Rates()
        if last is not None:
            steps = [new - old for new, old in zip(totals, last.totals, strict=True)]
            restarted = min(steps) < 0
            rates = Rates(
                *(it / (server.heard_at - last.at) for it in (totals if restarted else steps))
            )
        return _Reading(server.heard_at, totals, rates)
