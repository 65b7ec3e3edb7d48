"""The store's record of damage: suspected once it is reported, confirmed if it cannot be mended."""

from attrs import frozen

from pfs.core import limits
from pfs.meta.store.transaction import Transaction

_SPOTS_A_FILE = 256


@frozen
class Spot:
    """Bytes of one copy of a slot."""

    slot: int
    server: int
    start: int = 0
    stop: int = limits.SLOT_BYTES
    confirmed: bool = False


def spots_of(tx: Transaction, file: int) -> list[Spot]:
    rows = tx.tables.query(
        "SELECT slot, server, start, stop, confirmed FROM damage WHERE file = ?"
        " ORDER BY slot, server, start",
        file,
    )
    return [Spot(slot, server, start, stop, bool(sure)) for slot, server, start, stop, sure in rows]


def suspect(tx: Transaction, file: int, spot: Spot) -> bool:
    """Says whether this is news about a good copy."""
    inode = tx.find(file)
    recipe = inode.recipe if inode else None
    if recipe is None or spot.slot >= recipe.width or spot.server not in recipe.slots[spot.slot]:
        return False
    known = spots_of(tx, file)
    for it in known:
        same_copy = (it.slot, it.server) == (spot.slot, spot.server)
        if same_copy and it.start <= spot.start and spot.stop <= it.stop:
            return False
    _insert(tx, file, spot if len(known) < _SPOTS_A_FILE else Spot(spot.slot, spot.server))
    return True


def replace(tx: Transaction, file: int, examined: list[Spot], left: list[Spot]) -> None:
    """What was reported since the examination began stays."""
    for spot in examined:
        tx.tables.execute(
            "DELETE FROM damage"
            " WHERE file = ? AND slot = ? AND server = ? AND start = ? AND stop = ?",
            file,
            spot.slot,
            spot.server,
            spot.start,
            spot.stop,
        )
    if len(left) > _SPOTS_A_FILE:
        left = list(dict.fromkeys(Spot(it.slot, it.server, confirmed=True) for it in left))
    for spot in left:
        _insert(tx, file, spot)


def forget(tx: Transaction, file: int) -> None:
    replace(tx, file, spots_of(tx, file), [])


def damaged_files(tx: Transaction, after: int, last: int, limit: int) -> dict[int, bool]:
    """Those with ids above `after` and up to `last`, and whether any damage is confirmed."""
    rows = tx.tables.query(
        "SELECT file, max(confirmed) FROM damage WHERE file > ? AND file <= ?"
        " GROUP BY file ORDER BY file LIMIT ?",
        after,
        last,
        limit,
    )
    return {file: bool(confirmed) for file, confirmed in rows}


def _insert(tx: Transaction, file: int, spot: Spot) -> None:
    tx.damage_changed = True
    tx.tables.execute(
        "INSERT INTO damage VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (file, slot, server, start)"
        " DO UPDATE SET confirmed = excluded.confirmed,"
        " stop = CASE WHEN damage.stop > excluded.stop THEN damage.stop ELSE excluded.stop END",
        file,
        spot.slot,
        spot.server,
        spot.start,
        spot.stop,
        int(spot.confirmed),
    )
