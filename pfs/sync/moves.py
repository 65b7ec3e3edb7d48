"""Finds renames in a view, by following files by identity. No I/O.

A rename that is not found here is synced as a deletion and a new file, which loses nothing.

- A file counts as renamed only if no new file has its old name. An editor that moves the original
  to a backup and writes a new one has changed the file.
- The new name must be free on the side that follows.
- What was renamed on one side and deleted on the other is new, and so survives.
"""

from collections.abc import Container, Mapping

from attrs import frozen

from pfs.core.reconcile import Action, reconcile_name
from pfs.sync.model import Local, Remote, View
from pfs.sync.paths import ancestors, depth, enclosing


@frozen
class Move:
    """Where one file or folder is in the base and on each side, and where it is to be."""

    base: bytes
    local: bytes
    remote: bytes
    to: bytes


def find_moves(view: View, refused: Container[Move] = ()) -> list[Move]:
    """Moves that do not touch one another. More may show once these are made."""
    local = _whereabouts(view.local, {path: it.local for path, it in view.base.items()})
    remote = _whereabouts(view.remote, {path: it.remote for path, it in view.base.items()})
    moves = []
    for path, here in local.items():
        there = remote.get(path)
        if there is None:
            continue
        action = reconcile_name(here != path, there != path)
        if action is not Action.NOTHING:
            move = Move(path, here, there, there if action is Action.TAKE_REMOTE else here)
            if move not in refused and _is_possible(move, view):
                moves.append(move)
    moves.sort(key=lambda move: (not view.local[move.local].is_folder, depth(move.to), move.to))
    return _independent(moves)


def _whereabouts(
    now: Mapping[bytes, Local | Remote], before: Mapping[bytes, Local | Remote]
) -> dict[bytes, bytes]:
    """For each path of the base, where its file is now on one side."""
    known = {node.identity for node in before.values()}
    arrivals = {
        node.identity: path
        for path, node in now.items()
        if node.identity in known and (path not in before or before[path].identity != node.identity)
    }
    found = {}
    for path, old in before.items():
        occupant = now.get(path)
        elsewhere = arrivals.get(old.identity)
        stays = occupant is not None and (
            occupant.identity == old.identity or not (old.is_folder or occupant.identity in known)
        )
        if elsewhere is not None and not stays and now[elsewhere].kind == old.kind:
            found[path] = elsewhere
        elif occupant is not None and occupant.kind == old.kind:
            found[path] = path
    return found


def _is_possible(move: Move, view: View) -> bool:
    if move.to in view.base or move.base in ancestors(move.to):
        return False
    return _can_follow(move.local, move.to, view.local) and _can_follow(
        move.remote, move.to, view.remote
    )


def _can_follow(source: bytes, target: bytes, side: Mapping[bytes, Local | Remote]) -> bool:
    if source == target:
        return True
    return target not in side and all(
        above != source and (above not in side or side[above].is_folder)
        for above in ancestors(target)
    )


def _independent(moves: list[Move]) -> list[Move]:
    chosen = []
    taken: set[bytes] = set()
    above_taken: set[bytes] = set()
    for move in moves:
        ends = move.base, move.local, move.remote
        if all(end not in above_taken and enclosing(end, taken) is None for end in ends):
            chosen.append(move)
            taken.update(ends)
            for end in ends:
                above_taken.update(ancestors(end))
    return chosen
