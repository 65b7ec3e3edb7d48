"""The life of sessions: joining, reclaiming, leases, and eviction.

Eviction goes in this order: record the end, wait out the lease, fence at the data servers, queue
the settling of what it may have written, and only then take its tokens away.
"""

import hmac
from contextlib import suppress
from functools import partial

from attrs import evolve
from twisted.logger import Logger

from pfs.core.errors import Invalid, PFSError, ProtocolError, SessionEnded
from pfs.core.inode import Inode
from pfs.core.names import printable, to_bytes
from pfs.core.ranges import RangeSet
from pfs.core.settings import MetaSettings
from pfs.meta import content
from pfs.meta.active_file import FileHandle, check_report
from pfs.meta.files import Files
from pfs.meta.ledger import Ledger
from pfs.meta.roster import Roster
from pfs.meta.session import Attachment, Session
from pfs.meta.settling import Settler
from pfs.meta.store.transaction import Transaction
from pfs.meta.tokens import Holding
from pfs.runtime.interface import Runtime
from pfs.runtime.waiting import Signal, Tasks, sleep
from pfs.wire.messages import Hello
from pfs.wire.metadata.sessions import Claim, Join, Reclaim, Reclaimed, Renew
from pfs.wire.peer import Peer

_NAME_CHARACTERS = 255
_log = Logger()


class Sessions:
    def __init__(
        self,
        runtime: Runtime,
        settings: MetaSettings,
        ledger: Ledger,
        files: Files,
        roster: Roster,
        settler: Settler,
        tasks: Tasks,
    ) -> None:
        self.sessions: dict[int, Session] = {}
        self.last_session = 0
        self.evictions = 0
        self.changed = Signal()
        """Fires when a session has reclaimed what it holds, or is gone."""
        self._runtime = runtime
        self._lease = settings.lease
        self._ledger = ledger
        self._files = files
        self._roster = roster
        self._settler = settler
        self._tasks = tasks
        self._attachments = 0

    async def join(self, peer: Peer, request: Join) -> Attachment:
        for number, secret in request.superseded:
            with suppress(SessionEnded):
                self._supersede(self._find(number, secret))
        session = self._resume(request) if request.session else await self._start(request.name)
        session.detach()
        self._attachments += 1
        session.hung_up = False
        session.attachment = Attachment(session, self._attachments, peer, request.last_serial)
        for handle in session.handles.values():
            handle.last_grant = handle.last_write_grant = 0
        return session.attachment

    def _supersede(self, session: Session) -> None:
        """Its client trusts none of its caches, so there is no lease to wait out."""
        session.expires = 0.0
        if not session.ending:
            if session.attachment is not None:
                session.attachment.close()
            self.leave(session, clean=False)

    def _resume(self, request: Join) -> Session:
        session = self._find(request.session, request.secret)
        if session.ending:
            # To be asking, the client has stopped trusting its caches.
            session.expires = 0.0
            raise SessionEnded("the session was evicted")
        return session

    def _find(self, number: int, secret: bytes) -> Session:
        session = self.sessions.get(number)
        if session is None or not hmac.compare_digest(session.secret, secret):
            raise SessionEnded("the session was evicted")
        return session

    async def _start(self, name: str) -> Session:
        if not 0 < len(name) <= _NAME_CHARACTERS:
            raise Invalid(f"a client's name has 1 to {_NAME_CHARACTERS} characters")
        secret = self._runtime.random.randbytes(16)

        def record(tx: Transaction) -> int:
            number = tx.tables.count("last_session")
            row = number, to_bytes(name), secret
            tx.tables.execute("INSERT INTO sessions VALUES (?, ?, ?, 0)", *row)
            return number

        number = self.last_session = await self._ledger.run(record)
        expires = self._runtime.now() + self._lease
        session = self.sessions[number] = Session(number, name, secret, expires, known=True)
        session.hung_up = True
        return session

    def add_callback(self, peer: Peer, hello: Hello) -> Attachment:
        attachment = self._find(hello.session, hello.secret).attachment
        if attachment is None or attachment.number != hello.connection or attachment.callback:
            raise PFSError("the connection that this callback channel belongs to has ended")
        attachment.check()
        attachment.callback = peer
        return attachment

    # Reclaiming

    async def reclaim(self, caller: Attachment, request: Reclaim) -> tuple[Reclaimed, ...]:
        if caller.callback is None or caller.ready:
            raise ProtocolError("a reclaim comes after the callback channel, and only once")
        answers: list[Reclaimed] = []

        def take(_: Transaction, inodes: list[Inode | None]) -> None:
            if caller.session.attachment is caller and not caller.session.ending:
                answers.extend(map(partial(self._reclaim, caller), request.claims, inodes))

        if request.claims:
            find = partial(_claimed_files, request.claims)
            await self._ledger.run(find, caller, then=take, publish=False)
        caller.check()
        if request.last:
            self._finish_reclaim(caller)
        return tuple(answers)

    def _reclaim(self, caller: Attachment, claim: Claim, inode: Inode | None) -> Reclaimed:
        session = caller.session
        if (
            inode is None
            or not inode.is_file
            or (session.known and inode.id not in session.handles)
        ):
            return Reclaimed(claim.file, None, True)
        handle = self._files.add_handle(session, inode)
        file = handle.file
        caller.claimed[file.id] = None
        if not session.known:
            handle.writing = claim.writing
            handle.marked = claim.writing or claim.report is not None
        writable = claim.writable if handle.writing else ()
        holding = Holding(RangeSet([*claim.readable, *writable]), RangeSet(writable))
        report = claim.report
        if report is not None and not session.known:
            # It may repeat one from before others' writes. A time that was set may lie ahead.
            written_ns = min(inode.modified_ns, inode.changed_ns)
            report = evolve(report, modified_ns=max(report.modified_ns, written_ns))
        self._files.take_report(handle, report)
        file.tokens.reclaim(session.id, holding, session.known)
        if not claim.writing:
            self._files.stop_writing(handle)
        file.locks.drop(session.id)
        for lock in claim.locks:
            file.locks.apply(session.id, lock)
        self._files.pump(file)
        file.changed.fire()
        return Reclaimed(file.id, file.recipe, not inode.links)

    def _finish_reclaim(self, caller: Attachment) -> None:
        session = caller.session
        for handle in list(session.handles.values()):
            if handle.file.id not in caller.claimed:
                self._files.drop_handle(handle)
        caller.claimed.clear()
        if caller.replay_up_to:
            self._drop_old_marks(session)
        session.known = caller.ready = True
        session.expires = self._runtime.now() + self._lease
        # Later, so that the answer to the reclaim leaves before any callback.
        self._runtime.call_later(0, lambda: self._announce(session))

    def _announce(self, session: Session) -> None:
        session.changed.fire()
        self.changed.fire()

    def _drop_old_marks(self, session: Session) -> None:
        """Opens and closes whose answers were lost have left some."""
        writing = {file for file, handle in session.handles.items() if handle.writing}
        closed = [it for it in session.handles.values() if it.marked and not it.writing]

        def drop(tx: Transaction) -> None:
            for file in _marked_files(tx, session):
                if file not in writing:
                    content.unmark_writer(tx, session.id, file)

        def dropped(*_: object) -> None:
            for handle in closed:
                handle.marked = handle.writing

        self._ledger.must(drop, dropped)

    def renew(self, caller: Attachment, request: Renew) -> None:
        session = caller.session
        session.expires = self._runtime.now() + self._lease
        session.answered_below = request.answered_below
        for file in request.progress:
            if file in session.handles:
                session.handles[file].progress += 1

    # Ending

    def leave(self, session: Session, clean: bool) -> None:
        """The client has stopped trusting its caches, and closes its connections itself."""
        session.ending, session.expires, session.attachment = True, 0.0, None
        session.changed.fire()
        self._tasks.spawn(self._end(session, fence=not clean))

    def evict(self, session: Session, reason: str) -> None:
        if not session.ending:
            name = printable(session.name)
            _log.warn(
                "Evicting session {id} of {name}: {why}", id=session.id, name=name, why=reason
            )
            self.evictions += 1
            session.ending = True
            if session.attachment is not None:
                session.attachment.close()
            self._tasks.spawn(self._end(session, fence=True))

    async def _end(self, session: Session, fence: bool) -> None:
        if fence:
            statement = "UPDATE sessions SET ended = 1 WHERE id = ?"
            self._ledger.must(
                lambda tx: tx.tables.execute(statement, session.id), partial(_fenced, session)
            )
            await session.changed.until(lambda: session.fenced)
            while (left := session.expires - self._runtime.now()) >= 0:
                await sleep(self._runtime, min(left + 0.001, self._lease / 10))
            session.detach()
            await self._roster.fence((session.id,))
        # Whatever it wrote elsewhere, it has flushed and reported.
        suspect = {file for file, it in session.handles.items() if _holds_write_token(it)}

        def record(tx: Transaction) -> list[Inode]:
            marked = [it for it in _marked_files(tx, session) if it in suspect or not session.known]
            inodes = [inode for inode in map(tx.find, marked) if inode is not None]
            for inode in inodes:
                content.mark_unsettled(tx, inode.id, session.id)
            for statement in (
                "DELETE FROM writers WHERE session = ?",
                "DELETE FROM answers WHERE session = ?",
                "DELETE FROM sessions WHERE id = ?",
            ):
                tx.tables.execute(statement, session.id)
            return inodes

        def forget(_: Transaction, inodes: list[Inode]) -> None:
            self._settler.begin(inodes)
            for handle in list(session.handles.values()):
                handle.marked = False
                self._files.drop_handle(handle)
            session.gone = True
            del self.sessions[session.id]
            self._announce(session)

        self._ledger.must(record, forget)


def _claimed_files(claims: tuple[Claim, ...], tx: Transaction) -> list[Inode | None]:
    """Checked here, where an error fails the request alone and not the server."""
    inodes = [tx.find(claim.file) for claim in claims]
    for claim, inode in zip(claims, inodes, strict=True):
        if inode is not None and inode.recipe is not None:
            check_report(claim.report, inode.recipe)
    return inodes


def _fenced(session: Session, *_: object) -> None:
    session.fenced = True
    session.changed.fire()


def _holds_write_token(handle: FileHandle) -> bool:
    holding = handle.file.tokens.holdings.get(handle.session.id)
    return holding is not None and bool(holding.writable)


def _marked_files(tx: Transaction, session: Session) -> list[int]:
    rows = tx.tables.query("SELECT file FROM writers WHERE session = ? ORDER BY file", session.id)
    return [file for (file,) in rows]
