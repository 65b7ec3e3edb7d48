"""Slots on a data server's disk that no recipe names, and that no chore will delete."""

from functools import partial

from pfs.core.ranges import INFINITY
from pfs.meta.ledger import Ledger
from pfs.meta.repair import damage
from pfs.meta.roster import Server
from pfs.meta.store.transaction import Transaction
from pfs.wire.metadata.fsck import Finding
from pfs.wire.orders import ListSlots

_Slot = tuple[int, int]
"""A file and one of its slots."""

_SLOTS_A_TRANSACTION = 500


async def check_disk(
    ledger: Ledger, server: Server, page: int, repair: bool
) -> tuple[list[Finding], int | None]:
    """Also returns the next page. A slot may have been deleted since it was listed: look twice."""
    listed = await server.order(ListSlots(page))
    suspects: list[_Slot] = []
    for batch in _batches(list(listed.slots)):
        suspects += await ledger.run(partial(_unowned, server.id, batch), publish=False)
    findings: list[Finding] = []
    still_there = set((await server.order(ListSlots(page))).slots) if suspects else set()
    for batch in _batches([slot for slot in suspects if slot in still_there]):
        findings += await ledger.run(partial(_report, server, batch, repair), publish=False)
    return findings, listed.next


def _batches(slots: list[_Slot]) -> list[list[_Slot]]:
    size = _SLOTS_A_TRANSACTION
    return [slots[first : first + size] for first in range(0, len(slots), size)]


def _unowned(server: int, slots: list[_Slot], tx: Transaction) -> list[_Slot]:
    def is_owned(file: int, slot: int) -> bool:
        inode = tx.tables.inode(file) if file <= tx.tables.counter("sequence") else None
        return bool(inode and inode.recipe and (slot, server) in inode.recipe.all_copies())

    unowned = [it for it in slots if not is_owned(*it)]
    files = [file for file, _ in unowned if file <= tx.tables.counter("sequence")]
    if not files:
        return unowned
    marks = ", ".join("?" * len(files))
    statement = (
        f"SELECT file, slot FROM chores WHERE server = ? AND deletes = 1 AND file IN ({marks})"
    )
    ordered = set(tx.tables.query(statement, server, *files))
    return [it for it in unowned if it not in ordered]


def _report(server: Server, slots: list[_Slot], repair: bool, tx: Transaction) -> list[Finding]:
    findings = []
    for file, slot in _unowned(server.id, slots, tx):
        text, deleted = f"slot {slot} on data server {server.name} belongs to no file", False
        if file > tx.tables.counter("sequence"):
            text += ", and is newer than the metadata, so it is kept"
        elif damage.spots_of(tx, file) or ((inode := tx.find(file)) and inode.fault):
            text += ", and is kept while that file is damaged"
        elif deleted := repair:
            inode = tx.find(file)
            epoch = inode.recipe.epoch if inode and inode.recipe else INFINITY
            tx.order_delete(server.id, file, slot, epoch)
        findings.append(Finding("leaked", text, file, b"", deleted))
    return findings
