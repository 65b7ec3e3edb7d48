"""Runs transactions, and holds their answers back until no cache contradicts them.

A change is committed first. Then the name tokens on what it touched are recalled, and until they
are back, it and every later transaction that saw those inodes go unanswered. So nobody learns of
the new state while anyone can still see the old one, and no lock is held across a commit.
"""

from __future__ import annotations

from collections import OrderedDict, deque
from collections.abc import Callable, Coroutine, Iterable
from typing import Any, TypeVar

from attrs import define, field
from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from pfs.meta.session import Attachment
from pfs.meta.store.queue import Job, StoreQueue
from pfs.meta.store.transaction import Transaction
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Signal, Tasks, gather, sleep
from pfs.wire.callback import Recall

T = TypeVar("T")
Notice = Coroutine[Any, Any, None]

_MOST_NAME_TOKENS = 200_000
_RECALLED_FOR_ROOM = 2000


class _Uncancellable(Deferred[T]):
    """What has been handed to the store will happen, so its caller must hear of it."""

    def cancel(self) -> None:
        pass


@define(eq=False)
class _Publication:
    done: bool = False
    changed: Signal = field(factory=Signal)


class Ledger:
    committed: Callable[[Transaction, Attachment | None], list[Notice]]
    """Told of each change in order. Returns what else must be heard before it is answered."""

    def __init__(
        self, runtime: Runtime, queue: StoreQueue, tasks: Tasks, failed: Callable[[Failure], object]
    ) -> None:
        self._runtime = runtime
        self._queue = queue
        self._outbox: dict[Attachment, tuple[dict[int, None], _Publication]] = {}
        self._tasks = tasks
        self._failed = failed
        self._holders: OrderedDict[int, dict[Attachment, None]] = OrderedDict()
        self._token_count = 0
        self._pending: dict[int, _Publication] = {}
        self._finished: deque[_Publication] = deque()

    def run(
        self,
        work: Callable[[Transaction], T],
        caller: Attachment | None = None,
        suspended: tuple[int, ...] = (),
        then: Callable[[Transaction, T], Any] | None = None,
        grows: bool = False,
        publish: bool = True,
    ) -> Deferred[T]:
        """`then` runs in the store's order, before any later result is looked at.

        The server's own work may pass `publish=False`, to go on as soon as the commit is done.
        """
        answer: Deferred[T] = _Uncancellable()
        self._queue.submit(
            Job(work, self._finisher(answer, caller, suspended, then, publish), grows)
        )
        return answer

    def read(
        self,
        work: Callable[[Transaction], T],
        caller: Attachment,
        then: Callable[[Transaction, T], Any] | None = None,
        before_reports: bool = False,
    ) -> Deferred[T]:
        """Like `run`, but often without the store's thread.

        With `before_reports` it may miss reports that files still count as pending.
        """
        answer: Deferred[T] = _Uncancellable()
        job = Job(work, self._finisher(answer, caller, (), then, publish=True))
        if not self._queue.answer_from_memory(job, before_reports):
            self._queue.submit(job)
        return answer

    def _finisher(
        self,
        answer: Deferred[T],
        caller: Attachment | None,
        suspended: tuple[int, ...],
        then: Callable[[Transaction, T], Any] | None,
        publish: bool,
    ) -> Callable[[Transaction, Any], None]:
        if caller is not None:
            caller.check()

        def done(tx: Transaction, outcome: Any) -> None:
            failed = isinstance(outcome, Exception)
            is_news = tx.changed or tx.chores_for or tx.damage_changed
            notices = self.committed(tx, caller) if is_news else []
            if then is not None and not failed:
                then(tx, outcome)
            earlier = [self._pending[it] for it in tx.seen if it in self._pending]
            if tx.changed and tx.recalls:
                earlier += self._recall(tx.changed, caller, suspended)
            if caller is not None and not failed:
                self._grant(caller, [*tx.shown, *tx.changed])
            finish = answer.errback if failed else answer.callback
            if notices or earlier:
                publication = self._publish(tx.changed, earlier, notices)
                if publish and not publication.done:
                    publication.changed.wait().addCallback(lambda _: finish(outcome))
                    return
            finish(outcome)

        return done

    def must(
        self,
        work: Callable[[Transaction], T],
        then: Callable[[Transaction, T], Any] | None = None,
        caller: Attachment | None = None,
        suspended: tuple[int, ...] = (),
        can_wait: bool = False,
    ) -> None:
        """For a change that memory already reflects: if it fails, the server starts afresh."""
        answer: Deferred[T] = Deferred()
        answer.addErrback(self._failed)
        done = self._finisher(answer, caller, suspended, then, False)
        self._queue.submit(Job(work, done, can_wait=can_wait))

    def is_published(self, file: int) -> bool:
        """In the store's order: whether an answer that tells of the file could leave at once."""
        return file not in self._pending

    async def all_published(self) -> None:
        await self._after(list(self._pending.values()))

    def _recall(
        self, files: Iterable[int], caller: Attachment | None = None, spared: tuple[int, ...] = ()
    ) -> list[_Publication]:
        recalled: dict[Attachment, _Publication] = {}
        for file in files:
            holders = self._holders.pop(file, ())
            self._token_count -= len(holders)
            for holder in holders:
                if holder.session.attachment is holder and not (
                    holder is caller and file in spared
                ):
                    recalled[holder] = self._recall_soon(holder, file)
        return list(recalled.values())

    def _recall_soon(self, holder: Attachment, file: int) -> _Publication:
        """All that one commit takes from a client goes in one message."""
        if holder not in self._outbox:
            self._outbox[holder] = {}, _Publication()
            self._tasks.spawn(self._send_recall(holder))
        files, heard = self._outbox[holder]
        files[file] = None
        return heard

    async def _send_recall(self, holder: Attachment) -> None:
        await sleep(self._runtime, 0)
        files, heard = self._outbox.pop(holder)
        if holder.session.attachment is holder:
            await holder.session.tell(lambda _: Recall(tuple(files)))
        self._finish(heard)

    def _grant(self, caller: Attachment, files: list[int]) -> None:
        if self._token_count > _MOST_NAME_TOKENS:
            oldest = [
                file for file, _ in zip(self._holders, range(_RECALLED_FOR_ROOM), strict=False)
            ]
            earlier = [self._pending[file] for file in oldest if file in self._pending]
            self._publish(oldest, earlier + self._recall(oldest), [])
        for file in files:
            holders = self._holders.get(file)
            if holders is None:
                holders = self._holders[file] = {}
            self._holders.move_to_end(file)
            if caller not in holders:
                if len(holders) % 64 == 63:
                    for stale in [it for it in holders if it.session.attachment is not it]:
                        del holders[stale]
                        self._token_count -= 1
                holders[caller] = None
                self._token_count += 1

    def _publish(
        self, files: Iterable[int], earlier: list[_Publication], notices: list[Notice]
    ) -> _Publication:
        publication = _Publication()
        self._pending.update(dict.fromkeys(files, publication))

        async def publish() -> None:
            if notices:
                await gather(notices)
            await self._after(earlier)
            for file in files:
                if self._pending.get(file) is publication:
                    del self._pending[file]
            self._finish(publication)

        self._tasks.spawn(publish())
        return publication

    def _finish(self, publication: _Publication) -> None:
        publication.done = True
        # Each may wake the next, and a long chain must not nest that many calls.
        self._finished.append(publication)
        if len(self._finished) == 1:
            while self._finished:
                self._finished[0].changed.fire()
                self._finished.popleft()

    async def _after(self, publications: list[_Publication]) -> None:
        for publication in publications:
            if not publication.done:
                await publication.changed.wait()
