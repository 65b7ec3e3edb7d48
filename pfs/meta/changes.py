"""What all requests that change something have in common: they take effect once."""

from __future__ import annotations

from collections.abc import Callable

from pfs.meta.files import Files
from pfs.meta.ledger import Ledger
from pfs.meta.session import Attachment
from pfs.meta.store.transaction import Transaction
from pfs.wire.metadata.files import Changed
from pfs.wire.metadata.names import Once


class Changes:
    def __init__(self, ledger: Ledger, files: Files) -> None:
        self._ledger = ledger
        self._files = files

    async def earlier_answer(self, caller: Attachment, once: Once) -> Changed | None:
        """The first sending reached the store before this connection began, or never will."""
        if once.serial > caller.replay_up_to:
            return None
        statement = "SELECT file FROM answers WHERE session = ? AND serial = ?"
        rows = await self._ledger.run(
            lambda tx: tx.tables.query(statement, caller.session.id, once.serial), caller
        )
        if not rows:
            return None
        await self._ledger.all_published()
        return Changed(rows[0][0], ())

    async def make(
        self,
        caller: Attachment,
        once: Once | None,
        work: Callable[[Transaction], int],
        suspended: tuple[int, ...] = (),
        then: Callable[[Transaction, int], object] | None = None,
        grows: bool = False,
        reads_only: bool = False,
    ) -> Changed:
        answers: list[Changed] = []

        def recorded(tx: Transaction) -> int:
            file = work(tx)
            if once is not None:
                row = caller.session.id, once.serial, file
                # A broken constraint would count as a failure of the store.
                statement = "INSERT INTO answers VALUES (?, ?, ?) ON CONFLICT DO NOTHING"
                tx.tables.execute(statement, *row)
            return file

        def answer(tx: Transaction, file: int) -> None:
            if then is not None:
                then(tx, file)
            inodes = (tx.shown | tx.changed).values()
            answers.append(Changed(file, tuple(self._files.describe(it, caller) for it in inodes)))

        if reads_only:
            await self._ledger.read(work, caller, answer)
        else:
            spared = once.suspended if once else suspended
            await self._ledger.run(recorded, caller, spared, answer, grows)
        return answers[0]
