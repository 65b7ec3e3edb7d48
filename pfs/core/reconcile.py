"""The one rule by which offline work and sync bring two sides together.

Each side is compared with the base that both last shared. Content and name are decided apart,
because files are followed by id. No clock takes part.
"""

from enum import Enum, auto


class Side(Enum):
    UNCHANGED = auto()
    CHANGED = auto()
    """Changed or created."""
    DELETED = auto()


class Action(Enum):
    NOTHING = auto()
    TAKE_REMOTE = auto()
    APPLY_LOCAL = auto()
    """On condition that the remote version still is the one that was compared."""
    CONFLICT_COPY = auto()
    """The remote content keeps the name, and the local one becomes a conflict copy."""


_RULE = {
    (Side.UNCHANGED, Side.UNCHANGED): Action.NOTHING,
    (Side.UNCHANGED, Side.CHANGED): Action.TAKE_REMOTE,
    (Side.UNCHANGED, Side.DELETED): Action.TAKE_REMOTE,
    (Side.CHANGED, Side.UNCHANGED): Action.APPLY_LOCAL,
    (Side.CHANGED, Side.CHANGED): Action.CONFLICT_COPY,
    (Side.CHANGED, Side.DELETED): Action.APPLY_LOCAL,
    (Side.DELETED, Side.UNCHANGED): Action.APPLY_LOCAL,
    (Side.DELETED, Side.CHANGED): Action.TAKE_REMOTE,
    (Side.DELETED, Side.DELETED): Action.NOTHING,
}


def reconcile_content(local: Side, remote: Side, same_content: bool = False) -> Action:
    """What to do with a file. A folder counts as changed if a file in it is new or changed."""
    action = _RULE[local, remote]
    return Action.NOTHING if same_content and action is Action.CONFLICT_COPY else action


def reconcile_name(renamed_locally: bool, renamed_remotely: bool) -> Action:
    if renamed_remotely:
        return Action.TAKE_REMOTE
    return Action.APPLY_LOCAL if renamed_locally else Action.NOTHING
