"""The metadata server's end of a connection: who is at the other end, and what serves a request."""

from collections.abc import Awaitable, Callable
from inspect import isawaitable
from typing import Any, Protocol

from pfs.core.errors import Invalid, NotServing, PFSError, ProtocolError, Refused
from pfs.core.names import printable
from pfs.meta.chores import deliver_chores
from pfs.meta.roster import Server
from pfs.meta.server import MetaServer
from pfs.meta.session import Attachment
from pfs.runtime.interface import Runtime
from pfs.wire.messages import READERS, WRITERS, Greeting, Hello, check_role
from pfs.wire.metadata import admin, feed, files, fsck, names, servers, sessions
from pfs.wire.metadata.table import METADATA
from pfs.wire.network import ServerPeer
from pfs.wire.peer import Peer

Handler = Callable[[Attachment, Any], object]


class Host(Protocol):
    cluster: str

    def leader(self) -> MetaServer | None:
        """The server, while this process is sure that no other is serving."""


def client_handlers(server: MetaServer) -> dict[type, Handler]:
    """For the requests that need a session, and wait for the end of the grace period."""
    by_name, by_file, reports = server.name_requests, server.file_requests, server.reports
    return {
        names.Lookup: by_name.lookup,
        names.Stat: lambda caller, it: server.sizes.stat(caller, it.file, it.exact),
        names.List: by_name.list_directory,
        names.GetXattrs: by_name.get_xattrs,
        names.Make: by_name.make,
        names.BeginStore: by_name.begin_store,
        names.FinishStore: by_name.finish_store,
        names.Link: by_name.link,
        names.Remove: by_name.remove,
        names.Rename: by_name.rename,
        names.SetAttributes: by_name.set_attributes,
        names.SetXattr: by_name.set_xattr,
        files.Open: by_file.open,
        files.OpenAhead: by_file.open_ahead,
        files.Acquire: by_file.acquire,
        files.CheckVersion: by_file.check_version,
        files.Commit: by_file.commit,
        files.Release: by_file.release,
        files.MarkStale: by_file.mark_stale,
        files.Settle: by_file.settle,
        files.SetChecksum: by_file.set_checksum,
        files.SetLock: by_file.set_lock,
        files.FindLock: by_file.find_lock,
        feed.GetEvents: server.feed.events,
        feed.Locate: server.feed.locate,
        feed.GetConflicts: server.feed.conflicts,
        feed.RecordConflict: server.feed.record_conflict,
        feed.ForgetConflict: server.feed.forget_conflict,
        admin.GetUsage: lambda *_: reports.usage(),
        admin.GetTokens: lambda _, it: reports.tokens(it.file),
        admin.GetStatus: lambda *_: reports.status(server.cluster, server.epoch),
        admin.SetCopies: lambda _, it: server.draining.set_copies(it),
        admin.Drain: lambda _, it: server.draining.drain(it),
        fsck.Check: lambda _, it: server.checker.check(it),
        admin.ReadBackup: server.backups.read,
        admin.Evict: lambda _, it: server.evict(it.session),
    }


class MetaConnection(ServerPeer):
    _server: MetaServer

    def __init__(self, runtime: Runtime, label: str, lease: float, host: Host) -> None:
        super().__init__(runtime, label, lease)
        self._host = host
        self._greeted = False
        self._handlers: dict[type, Handler] = {}
        self._attachment: Attachment | None = None
        self._data_server: Server | None = None
        self._introduced = False
        self._closing = False

    def may_answer(self) -> bool:
        return not self._greeted or self._host.leader() is self._server

    def start(self, *arguments: Any, **options: Any) -> int:
        if not self.may_answer():
            self.close("this end has stopped serving")
        return super().start(*arguments, **options)

    def greet(self, hello: Hello) -> Greeting:
        greeting = hello.check(self._host.cluster)
        server = self._host.leader()
        if server is None:
            raise NotServing("it is standing by")
        if self.identity is not None and self.identity.name in server.shut_out:
            raise Refused(
                f"the certificate of {printable(self.identity.name)} has been revoked; "
                "enroll this machine again under another name"
            )
        if hello.protocol == "callback":
            check_role(self.identity, READERS, "the callback channel")
            self._attachment = server.sessions.add_callback(self, hello)
            self.serves = Peer.serves
        elif hello.protocol == "metadata":
            self.serves = METADATA
            self._handlers = client_handlers(server)
        else:
            raise Refused("this is a metadata server; check the addresses in the configuration")
        self._server, self._greeted = server, True
        return greeting

    def close(self, reason: str = "closed by this end", flush: bool = False) -> None:
        self._closing = True
        super().close(reason, flush)

    def lost(self) -> None:
        super().lost()
        attachment = self._attachment
        if attachment is not None:
            if not self._closing and attachment.session.attachment is attachment:
                attachment.session.hung_up = True
            attachment.close()
        if self._data_server is not None:
            self._server.roster.disconnected(self._data_server, self)

    def serve(self, request: Any, payload: bytes) -> object:
        server = self._server
        if not self.may_answer():
            raise NotServing("it is standing by")
        server.requests[type(request).__name__] += 1
        handler = self._handlers.get(type(request))
        if handler is None:
            return self._serve_membership(request)
        caller = self._caller()
        once = getattr(request, "once", None)
        if server.in_grace or (once is not None and once.serial <= caller.replay_up_to):
            return self._serve_later(handler, caller, request)
        return handler(caller, request)

    async def _serve_later(self, handler: Handler, caller: Attachment, request: Any) -> object:
        server = self._server
        await server.grace_ended.until(lambda: not server.in_grace or server.survey.obstacle)
        if server.in_grace:
            raise PFSError(server.survey.obstacle)
        caller.check()
        once = getattr(request, "once", None)
        earlier = once and await self._server.changes.earlier_answer(caller, once)
        if earlier:
            return earlier
        caller.check()
        result = handler(caller, request)
        return await result if isawaitable(result) else result

    async def _after_grace(self, work: Callable[[], Awaitable[None]]) -> None:
        await self._server.grace_ended.until(lambda: not self._server.in_grace)
        await work()

    def _caller(self, ready: bool = True) -> Attachment:
        caller = self._attachment
        if caller is None or (ready and not caller.ready):
            raise ProtocolError("a request before the session was joined and reclaimed")
        caller.check()
        return caller

    def _registered(self) -> Server:
        if self._data_server is None:
            raise ProtocolError("a request before the data server has registered")
        return self._data_server

    def _serve_membership(self, request: Any) -> object:
        server = self._server
        match request:
            case sessions.Renew():
                server.sessions.renew(self._caller(), request)
                return server.roster.down_names()
            case servers.Heartbeat():
                server.roster.heartbeat(self._registered(), request)
                return None
            case sessions.Join() | servers.Register() if self._introduced:
                raise ProtocolError("a second join or registration on one connection")
            case sessions.Join():
                return self._join(request)
            case servers.Register():
                return self._register(request)
            case sessions.Reclaim():
                if any(claim.writing or claim.report for claim in request.claims):
                    check_role(self.identity, WRITERS, "writing")
                return server.sessions.reclaim(self._caller(ready=False), request)
            case sessions.Leave():
                server.sessions.leave(self._caller().session, request.clean)
                return None
            case sessions.GetServers():
                return server.roster.addresses()
            case servers.ReportLoss():
                lossy = self._registered()
                return self._after_grace(lambda: server.settler.report_loss(lossy, request.slots))
            case servers.ReportDamage():
                if self._data_server is None:
                    self._caller()
                return server.repairer.report(request)
            case admin.RevokeCertificate():
                if self.identity is None or self.identity.name == request.name:
                    why = "it is the one in use" if self.identity else "this cluster has no TLS"
                    raise Invalid(f"the certificate cannot be revoked: {why}")
                return server.revoke_certificate(request.name, self._close_named)
        return super().serve(request, b"")

    def _close_named(self, name: str) -> bool:
        named = [it for it in self.factory.peers if it.identity and it.identity.name == name]
        for peer in named:
            peer.close("its certificate was revoked")
        return bool(named)

    async def _join(self, request: sessions.Join) -> sessions.Welcome:
        server = self._server
        self._introduced = True
        try:
            caller = self._attachment = await server.sessions.join(self, request)
        finally:
            self._introduced = self._attachment is not None
        session = caller.session
        session.hung_up = self.failure is not None
        lease = server.settings.lease
        return sessions.Welcome(
            session.id, session.secret, caller.number, lease, server.roster.addresses()
        )

    async def _register(self, request: servers.Register) -> servers.Registered:
        server = self._server
        self._introduced = True
        if request.origin not in (0, server.origin):
            raise NotServing(
                "the metadata was started afresh, and knows nothing of this data server's files; "
                "check the metadata server's `directory` and `store`, load a backup with "
                "`pfs restore`, or empty the data server's directory"
            )
        if request.epoch > server.epoch:
            raise NotServing(
                f"the metadata server is in epoch {server.epoch}, but the data server has seen "
                f"{request.epoch}: its metadata is old, and must be loaded with `pfs restore`"
            )
        if self.identity is not None and self.identity.name != request.name:
            raise Refused(
                f"the data server's name is {printable(request.name)}, but its certificate is for "
                f"{printable(self.identity.name)}; correct `name`, or enroll it again"
            )
        member = self._data_server = await server.roster.register(self, request)
        self.label = f"data server {member.name}"
        server.tasks.spawn(deliver_chores(server.ledger, member, self))
        return servers.Registered(
            member.id,
            server.settings.lease,
            server.epoch,
            server.sessions.last_session,
            tuple(it.id for it in server.sessions.sessions.values() if not it.fenced),
            tuple(server.shut_out),
            server.origin,
        )
