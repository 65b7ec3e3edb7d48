"""What a restored file is, given what the data servers hold of it now.

Since the backup, a slot may have been written, trimmed, deleted or copied elsewhere, and any copy
may have gone stale. No disk says which. So:

- Generation and, within one, length only rise. A copy that is behind in these is stale.
- A copy that was good in the backup, and has not been prepared since, was whole at some time.
  Any other may be half filled, unless a second agrees with it, or all of those were deleted.
- Where copies differ, all the good ones of the backup decide if they agree, and else a majority.
- Where that does not decide, nothing is guessed and nothing is touched: the file gets a fault.
"""

from collections.abc import Collection, Mapping

from msgspec.structs import replace

from pfs.core.inode import Inode
from pfs.core.recipe import Recipe
from pfs.wire.orders import FoundSlot

Copies = Mapping[int, FoundSlot]
"""Those of one slot, by server."""

_AMBIGUOUS = "its copies have differed since the backup, and none is known to be right"
_ABSENT = "a data server that holds part of it was away when the backup was restored"
_DELETED = "it was deleted or replaced after the backup that was restored"
_HALF_TRIMMED = "it was being truncated when the metadata was lost"


class _Fault(Exception):
    pass


def adopt(inode: Inode, found: Mapping[int, Copies], present: Collection[int]) -> Inode:
    """`found` is by slot, and comes from the servers in `present`."""
    recipe = inode.recipe
    assert recipe is not None
    try:
        chosen = [
            _choose(inode, recipe, slot, found.get(slot, {}), present)
            for slot in range(recipe.width)
        ]
    except _Fault as fault:
        return replace(inode, fault=str(fault))
    states = {slot: found[slot][servers[0]] for slot, servers in enumerate(chosen) if servers}
    if inode.written and not states:
        return replace(inode, fault=_DELETED)
    generation = max([inode.generation, *(state.generation for state in states.values())])
    if any(state.generation != generation for state in states.values()):
        return replace(inode, fault=_HALF_TRIMMED)
    size = max((recipe.size_from(slot, it.length) for slot, it in states.items()), default=0)
    truncated = generation != inode.generation and states.keys() >= set(inode.written)
    return replace(
        inode,
        fault="",
        generation=generation,
        size=size if truncated else max(size, inode.size),
        truncated_size=size if truncated else inode.truncated_size,
        written=tuple(sorted({*inode.written, *states})),
        recipe=_with_copies(inode, recipe, chosen, found, present),
    )


def _choose(
    inode: Inode, recipe: Recipe, slot: int, copies: Copies, present: Collection[int]
) -> tuple[int, ...]:
    """The servers with a good copy. Empty if the slot is a hole, or gone."""
    good = recipe.slots[slot]
    all_answered = all(server in present for server in good)
    copies = {
        server: copy
        for server, copy in copies.items()
        if (slot, server) not in recipe.stale or copy.prepared > recipe.epoch
    }
    if not copies:
        if slot in inode.written and not all_answered:
            raise _Fault(_ABSENT)
        return ()
    furthest = max((copy.generation, copy.length) for copy in copies.values())
    by_content: dict[bytes, list[int]] = {}
    for server, copy in copies.items():
        if (copy.generation, copy.length) == furthest:
            by_content.setdefault(copy.digest, []).append(server)
    best, *rivals = sorted(by_content.values(), key=len, reverse=True)
    whole = {it for it in good if it in copies and copies[it].prepared <= recipe.epoch}
    unanimous = [group for group in (best, *rivals) if whole == set(good) <= set(group)]
    if unanimous:
        best = unanimous[0]
    elif rivals:
        if len(best) == len(rivals[0]) or whole.isdisjoint(best):
            raise _Fault(_AMBIGUOUS)
    elif whole.isdisjoint(best) and len(best) == 1 and (whole or not all_answered):
        raise _Fault(_AMBIGUOUS if all_answered else _ABSENT)
    return tuple(sorted(best, key=lambda it: good.index(it) if it in good else len(good)))


def _with_copies(
    inode: Inode,
    recipe: Recipe,
    chosen: list[tuple[int, ...]],
    found: Mapping[int, Copies],
    present: Collection[int],
) -> Recipe:
    slots, stale = [], []
    for slot, servers in enumerate(chosen):
        # A hole stays one only on servers that were seen to have nothing there.
        empty = [it for it in present if it not in found.get(slot, {})]
        kept = tuple(it for it in recipe.slots[slot] if it in empty)
        spare = () if slot in inode.written else tuple(empty[:1])
        slots.append(servers or kept or spare or recipe.slots[slot])
        named = [server for at, server in recipe.all_copies() if at == slot]
        others = dict.fromkeys([*named, *found.get(slot, {})])
        stale += [(slot, server) for server in others if server not in slots[-1]]
    changed = replace(recipe, slots=tuple(slots), filling=(), stale=tuple(stale))
    prepared = max((it.prepared for at in found.values() for it in at.values()), default=0)
    if changed == recipe and prepared <= recipe.epoch:
        return recipe
    return replace(changed, epoch=max(recipe.epoch, prepared) + 1)
