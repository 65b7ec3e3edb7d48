"""Which copies of a file to make, and which to give up. No I/O.

- A copy stays while its server is a member that has not been away for `repair_after`.
- A stale copy is brought up to date in place, or waited for, before another server is tried.
- A good copy goes only when enough others stay, and all of those are on running servers.
"""

from collections import Counter
from collections.abc import Collection

from attrs import frozen

from pfs.core.inode import Inode
from pfs.core.recipe import Recipe
from pfs.meta.placement import Candidate, pick_copies, with_room

Copy = tuple[int, int]
"""A slot and a server."""


@frozen
class Outlook:
    """The data servers at one moment."""

    up: frozenset[int]
    keepers: dict[int, Candidate]
    """Those whose copies stay."""

    def running(self, servers: Collection[int]) -> list[int]:
        return [server for server in servers if server in self.up]

    def staying(self, servers: Collection[int]) -> list[Candidate]:
        return [self.keepers[server] for server in servers if server in self.keepers]


@frozen
class Surplus:
    slot: int
    kept: tuple[int, ...]
    extra: tuple[int, ...]


def recipe_of(inode: Inode) -> Recipe:
    assert inode.recipe is not None
    return inode.recipe


def additions(inode: Inode, outlook: Outlook, shunned: Collection[int] = ()) -> list[Copy]:
    """The copies that can be made now. `shunned` servers have just failed to take one."""
    recipe = recipe_of(inode)
    load = Counter(server for _, server in recipe.all_copies())
    added: list[Copy] = []
    for slot, good in enumerate(recipe.slots):
        held = outlook.staying(good)
        if len(held) >= recipe.copies or (slot in inode.written and not outlook.running(good)):
            continue
        behind = outlook.staying([it for it in _not_good(recipe, slot) if it not in shunned])
        behind = sorted(behind, key=lambda it: not it.up)[: recipe.copies - len(held)]
        lacking = recipe.copies - len(held) - len(behind)
        others = [
            it
            for it in outlook.keepers.values()
            if it.up and it.id not in shunned and it not in held + behind
        ]
        others = with_room(others, lacking, held + behind, lacking)
        turn = (inode.id + slot) % max(1, len(others))
        order = sorted(others[turn:] + others[:turn], key=lambda it: load[it.id])
        fresh = pick_copies(order, held + behind, lacking)
        load.update(fresh)
        added += [(slot, server) for server in [it.id for it in behind if it.up] + fresh]
    return added


def holes(inode: Inode, written: Collection[int], outlook: Outlook) -> list[Copy]:
    """Additions that need no data server: the slot is a hole, and never was on the new server.

    Dropping a copy takes two epochs, so before that no deletion can be on its way. A file without
    a name may be a clone in the making, whose slots exist before they are reported.
    """
    recipe = recipe_of(inode)
    if recipe.epoch > 1 or not inode.links or len(written) == recipe.width:
        return []
    known = recipe.all_copies()
    return [it for it in additions(inode, outlook) if it[0] not in written and it not in known]


def surplus(recipe: Recipe, outlook: Outlook) -> list[Surplus]:
    found = []
    for slot, good in enumerate(recipe.slots):
        running = [it for it in outlook.staying(good) if it.up]
        if len(good) > recipe.copies <= len(running):
            kept = pick_copies(running, (), recipe.copies)
            found.append(Surplus(slot, tuple(kept), tuple(it for it in good if it not in kept)))
    return found


def leftovers(recipe: Recipe, outlook: Outlook) -> list[Copy]:
    """Stale copies that will not be brought up to date."""
    return [
        (slot, server)
        for slot, server in recipe.stale
        if server not in outlook.keepers
        or len(outlook.staying(recipe.slots[slot])) >= recipe.copies
    ]


def has_work(inode: Inode, outlook: Outlook) -> bool:
    recipe = recipe_of(inode)
    return bool(
        recipe.filling
        or leftovers(recipe, outlook)
        or surplus(recipe, outlook)
        or additions(inode, outlook)
    )


def is_under_replicated(recipe: Recipe, outlook: Outlook) -> bool:
    return any(len(outlook.running(good)) < recipe.copies for good in recipe.slots)


def is_out_of_reach(inode: Inode, outlook: Outlook) -> bool:
    """Whether some of its bytes are on no running server."""
    recipe = recipe_of(inode)
    return any(
        recipe.slot_length(slot, inode.size) and not outlook.running(recipe.slots[slot])
        for slot in inode.written
    )


def _not_good(recipe: Recipe, slot: int) -> list[int]:
    return [server for at, server in (*recipe.filling, *recipe.stale) if at == slot]
