"""Which data servers get a file's slots."""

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


@frozen
class Candidate:
    id: int
    host: str
    up: bool
    free_bytes: int | None


def with_room(candidates: Sequence[Candidate], needed: int) -> list[Candidate]:
    """Those that run and have a fair share of the free space, as long as enough remain."""
    up = [server for server in candidates if server.up] or list(candidates)
    most = max((server.free_bytes or 0 for server in up), default=0)
    roomy = [it for it in up if it.free_bytes is None or it.free_bytes >= most * _CROWDED_SHARE]
    return roomy if len(roomy) >= needed else up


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
        width = settings.stripe_width if layout.stripe_width is None else layout.stripe_width
        copies = settings.copies if layout.copies is None else layout.copies
        if width is not None:
            check_count("stripe width", width, len(candidates), limits.STRIPE_WIDTH)
        if not candidates:
            raise NoSpace("no data server has joined this cluster yet; start one")
        check_count("copies =", copies, len(candidates), limits.COPIES)
        usable = with_room(candidates, max(width or 1, copies))
        slots: list[tuple[int, ...]] = []
        for slot in range(width or min(len(usable), _DEFAULT_WIDEST)):
            first = (turn + slot) % len(usable)
            if copies == 1:
                slots.append((usable[first].id,))
            else:
                slots.append(tuple(pick_copies(usable[first:] + usable[:first], (), copies)))
        return Recipe(settings.stripe_unit, settings.block_size, tuple(slots), copies)
