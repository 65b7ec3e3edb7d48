"""Keeps the store within its limit: first bytes go, then names, least recently used first.

What is pinned or unsent never goes.
"""

from pfs.client.offline.records import Node
from pfs.client.offline.store import Store
from pfs.core.errors import NoSpace

_BATCH = 32


def find_room(store: Store, needed: int) -> bool:
    goal = store.capacity - needed
    if goal < 0:
        return False
    while store.used_bytes() > goal:
        oldest = store.select("spare_bytes IS NOT NULL ORDER BY spare_bytes LIMIT 1")
        if not oldest:
            return _forget_names(store, goal)
        store.content.clear(oldest[0])
        store.save(oldest[0])
    return True


def require_room(store: Store, needed: int) -> None:
    if not find_room(store, needed):
        raise NoSpace(
            f"pinned and unsent data fill the offline directory's {store.capacity:,} bytes; "
            "unpin something, reconnect, or raise `offline_size`"
        )


def _forget_names(store: Store, goal: int) -> bool:
    after = -1
    while nodes := store.select("spare > ? ORDER BY spare LIMIT ?", after, _BATCH):
        after = nodes[-1].used
        for node in nodes:
            _forget(store, node)
        if store.used_bytes() <= goal:
            return True
    return False


def _forget(store: Store, node: Node) -> None:
    names = store.names_of(node.key)
    if (
        store.is_open(node)
        or store.former_names(node.key)
        or any(name.base != name.node for name in names)
        or store.names("directory = ? AND node + base > 0 LIMIT 1", node.key)
    ):
        return
    for name in names:
        directory = store.get(name.directory)
        directory.complete, directory.too_large = False, True
        store.save(directory)
    store.database.execute("DELETE FROM names WHERE node = ?", (node.key,))
    store.delete(node)
