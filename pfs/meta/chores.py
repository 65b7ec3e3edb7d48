"""Delivers the trims and deletions that the store owes a data server, whenever it is there."""

from pfs.core.errors import Damaged, Missing, PFSError
from pfs.meta.ledger import Ledger
from pfs.meta.roster import Server
from pfs.meta.store.database import Row
from pfs.meta.store.transaction import Transaction
from pfs.runtime.waiting import Backoff
from pfs.wire.orders import Chores, Delete, Trim
from pfs.wire.peer import Peer

_BATCH = 200


async def deliver_chores(ledger: Ledger, server: Server, peer: Peer) -> None:
    backoff = Backoff(peer.runtime, longest=5.0)
    server.has_chores = True
    while server.peer is peer:
        if not server.has_chores:
            await server.chores.wait()
            continue
        server.has_chores = False
        try:
            await _deliver_batch(ledger, server, peer)
            server.fails_chores = False
        except PFSError as error:
            server.has_chores = True
            server.fails_chores = isinstance(error, Damaged | Missing)
            await backoff.pause()


async def _deliver_batch(ledger: Ledger, server: Server, peer: Peer) -> None:
    def due(tx: Transaction) -> list[Row]:
        # Trims go first, since clients wait for them.
        return tx.tables.query(
            "SELECT deletes, id, file, slot, number, length FROM chores WHERE server = ?"
            " ORDER BY deletes, id LIMIT ?",
            server.id,
            _BATCH,
        )

    def cross_off(tx: Transaction) -> None:
        for deletes, last in {row[0]: row[1] for row in rows}.items():
            statement = "DELETE FROM chores WHERE server = ? AND deletes = ? AND id <= ?"
            tx.tables.execute(statement, server.id, deletes, last)

    rows = await ledger.run(due)
    if rows:
        trims = tuple(Trim(*row[2:]) for row in rows if not row[0])
        await peer.call(Chores(trims, tuple(Delete(*row[2:5]) for row in rows if row[0])))
        await ledger.run(cross_off)
        server.has_chores |= len(rows) == _BATCH
