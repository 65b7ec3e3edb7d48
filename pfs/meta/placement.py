"""Which data servers get a file's slots."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from attrs import frozen

from pfs.core import limits
from pfs.core.errors import Invalid, NoSpace
from pfs.core.recipe import Recipe
from pfs.core.settings import MetaSettings
from pfs.wire.metadata.names import Layout

_DEFAULT_WIDEST = 8
_CROWDED_SHARE = 0.1
_FULL_BYTES = 256 * limits.MIB


@frozen
class Candidate:
    id: int
    host: str
    up: bool
    free_bytes: int | None


def with_room(
    candidates: Sequence[Candidate], needed: int, held: Sequence[Candidate] = (), copies: int = 0
) -> list[Candidate]:
    """Those that run and have a fair share of the free space, as long as `needed` remain.

    A crowded server that is not full stays in if its host is needed to keep copies apart: those
    that are `held`, and as many more as `copies`.
    """
    up = [server for server in candidates if server.up] or list(candidates)
    fair = max((server.free_bytes or 0 for server in up), default=0) * _CROWDED_SHARE
    roomy = [it for it in up if it.free_bytes is None or it.free_bytes >= fair]
    if len(roomy) == len(up):
        return up
    taken = {server.host for server in held}
    by_room = sorted(up, key=lambda it: -(it.free_bytes or 0))
    for server in by_room:
        hosts = {it.host for it in roomy} - taken
        new_host = server.host not in hosts | taken
        if len(hosts) < copies and new_host and (server.free_bytes or 0) >= _FULL_BYTES:
            roomy.append(server)
    crowded = [server for server in by_room if server not in roomy]
    roomy += crowded[: max(0, needed - len(roomy))]
    return [server for server in up if server in roomy]


def across_hosts(servers: Sequence[Candidate]) -> list[Candidate]:
    """Neighbours in the list share slots, so hosts take turns in it."""
    seen: Counter[str] = Counter()
    ranked = []
    for server in servers:
        ranked.append((seen[server.host], server))
        seen[server.host] += 1
    return [server for _, server in sorted(ranked, key=lambda pair: pair[0])]


def pick_copies(order: Iterable[Candidate], held: Sequence[Candidate], count: int) -> list[int]:
    """Up to `count` more servers for a slot: on hosts without a copy first."""
    chosen = list(held)
    rest = [server for server in order if all(server.id != it.id for it in held)]
    while rest and len(chosen) < len(held) + count:
        hosts = [server.host for server in chosen]
        best = min(rest, key=lambda server: hosts.count(server.host))
        rest.remove(best)
        chosen.append(best)
    return [server.id for server in chosen[len(held) :]]


def check_count(what: str, wanted: int, servers: int, limit: int) -> None:
    if wanted > servers:
        have = "is 1 data server" if servers == 1 else f"are {servers} data servers"
        raise Invalid(f"{what} {wanted} needs {wanted} data servers, but there {have}")
    if not 1 <= wanted <= limit:
        raise Invalid(f"{what} must be from 1 to {limit}, not {wanted}")


class Placement:
    def __init__(self, settings: MetaSettings) -> None:
        self._settings = settings
        self._turn = 0

    def among(self, candidates: Sequence[Candidate]) -> Callable[[Layout], Recipe]:
        """Places one file. The first slot's server rotates from file to file."""
        self._turn += 1
        return partial(self._recipe, candidates, self._turn)

    def _recipe(self, candidates: Sequence[Candidate], turn: int, layout: Layout) -> Recipe:
        """While servers are down, the others take their slots, and copies may be too few."""
        settings = self._settings
        width = layout.stripe_width
        if width is None and settings.stripe_width is not None and candidates:
            # A drain may have left fewer servers than the configuration counts on.
            width = min(settings.stripe_width, len(candidates))
        copies = settings.copies if layout.copies is None else layout.copies
        if width is not None:
            check_count("stripe width", width, len(candidates), limits.STRIPE_WIDTH)
        if not candidates:
            raise NoSpace("no data server has joined this cluster yet; start one")
        check_count("copies =", copies, len(candidates), limits.COPIES)
        usable = across_hosts(with_room(candidates, max(width or 1, copies), copies=copies))
        slots: list[tuple[int, ...]] = []
        for slot in range(width or min(len(usable), _DEFAULT_WIDEST)):
            first = (turn + slot) % len(usable)
            if copies == 1:
                slots.append((usable[first].id,))
            else:
                slots.append(tuple(pick_copies(usable[first:] + usable[:first], (), copies)))
        return Recipe(settings.stripe_unit, settings.block_size, tuple(slots), copies)
