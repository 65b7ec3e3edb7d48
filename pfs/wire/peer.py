"""One end of a connection: matches replies to requests, and serves the other end's requests.

- Every request that was sent gets exactly one outcome: its reply, its error, or `Unreachable`.
- A cancelled or expired request is still answered, so its sender learns what happened.
- Requests leave in the order in which they were made, apart from urgent ones.
- Whatever breaks the protocol ends this connection alone, with one log line.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from types import CoroutineType
from typing import Any, TypeVar

from attrs import define
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IPushProducer
from twisted.internet.protocol import Protocol, connectionDone
from twisted.logger import Logger
from twisted.python.failure import Failure
from zope.interface import implementer

from pfs.core import errors, limits
from pfs.core.errors import PFSError, ProtocolError, Unreachable
from pfs.core.names import printable
from pfs.runtime.interface import Runtime, Timer
from pfs.runtime.task import Task
from pfs.runtime.waiting import Signal, cancel_timer
from pfs.wire.framing import FrameReader, Header, Kind, Payload, encode_frame
from pfs.wire.messages import Identity, Request, Table, check_role, decode_body

R = TypeVar("R")
Outcome = Callable[[Any], object]
"""Receives a request's reply, or its `PFSError`."""

_SILENT_TICKS = 4
_UNFINISHED = (CoroutineType, Deferred)
_NOTHING = Table("reply-only")
_log = Logger()


@define
class _Sent:
    request: Request[Any]
    outcome: Outcome
    frame: Payload | None
    """None once it has left."""


class _Serving(Task):
    __slots__ = ("deadline", "expired", "identifier", "weight")

    def __init__(self, identifier: int, deadline: float | None, weight: int) -> None:
        super().__init__()
        self.identifier = identifier
        self.deadline = deadline
        self.weight = weight
        self.expired = False


@implementer(IPushProducer)
class Peer(Protocol):
    """Subclasses set `serves`, and override `handle` and `lost`."""

    transport: Any
    serves: Table = _NOTHING
    accepted = False
    """Only the accepting end stops reading when its output is full; if both did, both could."""

    def __init__(self, runtime: Runtime, label: str, patience: float) -> None:
        self.runtime = runtime
        self.label = label
        """How errors and logs name the other end."""
        self.patience = patience
        """Seconds of silence, with requests unanswered, after which the other end is dead."""
        self.identity: Identity | None = None
        self.failure: PFSError | None = None
        """Why the connection ended, once it has."""
        self.ended = Signal()
        self.has_heard = False
        self._reader = FrameReader()
        self._last_id = 0
        self._sent: dict[int, _Sent] = {}
        self._in_flight = 0
        self._backlog: deque[int] = deque()
        self._serving: dict[int, _Serving] = {}
        self._serving_bytes = 0
        self._output_full = False
        self._input_paused = False
        self._dispatching = False
        self._silent_ticks = 0
        self._ticker: Timer | None = None

    def handle(self, request: Any, payload: bytes) -> object:
        """Return the reply, or a Deferred or coroutine of it. A payload may be a list of bytes."""
        raise errors.Unsupported(f"{type(request).__name__} is not served here")

    def lost(self) -> None:
        """The connection has ended. Runs before the unanswered requests fail."""

    def may_answer(self) -> bool:
        """Asked just before each reply leaves. False ends the connection instead."""
        return True

    # Asking

    def call(
        self, request: Request[R], payload: Payload = (), timeout: float | None = None
    ) -> Deferred[R]:
        def finish(outcome: Any) -> None:
            if not answer.called:
                (answer.errback if isinstance(outcome, PFSError) else answer.callback)(outcome)

        answer: Deferred[R] = Deferred(lambda _: self.cancel(identifier))
        identifier = self.start(request, finish, payload, timeout)
        return answer

    def start(
        self,
        request: Request[Any],
        outcome: Outcome,
        payload: Payload = (),
        timeout: float | None = None,
    ) -> int:
        if self.failure is not None:
            outcome(self.failure.about(None))
            return 0
        self._last_id = identifier = self._last_id + 1
        timeout_ms = 0 if timeout is None else max(1, int(min(timeout, 1e9) * 1000))
        name = type(request).__name__
        frame = encode_frame(Kind.REQUEST, identifier, name, timeout_ms, request, payload)
        if not self._backlog and self._has_room(request):
            self._sent[identifier] = _Sent(request, outcome, None)
            self._in_flight += 1
            self.transport.writeSequence(frame)
        else:
            self._sent[identifier] = _Sent(request, outcome, frame)
            (self._backlog.appendleft if request.urgent else self._backlog.append)(identifier)
            self._send_backlog()
        self._keep_ticking()
        return identifier

    def cancel(self, identifier: int) -> None:
        """Ask that the request be dropped. Its outcome still arrives, on a later turn."""
        sent = self._sent.get(identifier)
        if sent is not None and sent.frame is None:
            self._write(encode_frame(Kind.CANCEL, identifier))
        elif sent is not None:
            del self._sent[identifier]
            error = errors.Cancelled("cancelled before it was sent")
            self.runtime.call_later(0, lambda: sent.outcome(error))

    def _send_backlog(self) -> None:
        while self._backlog:
            sent = self._sent.get(self._backlog[0])
            if sent is not None and not self._has_room(sent.request):
                return
            self._backlog.popleft()
            if sent is not None and sent.frame is not None:
                frame, sent.frame = sent.frame, None
                self._in_flight += 1
                self._write(frame)

    def _has_room(self, request: Request[Any]) -> bool:
        room = limits.REQUESTS_IN_FLIGHT - self._in_flight
        if request.urgent:
            return room > 0
        return room > limits.URGENT_REQUESTS and not self._output_full

    def _answered(self, header: Header, payload: bytes) -> None:
        sent = self._sent.get(header.id)
        if sent is None or sent.frame is not None:
            raise ProtocolError(f"a reply to request {header.id}, which is not in flight")
        if header.kind is Kind.FAILURE:
            outcome: object = errors.from_code(header.name, decode_body(str, header.body))
        else:
            reply_type = sent.request.reply_type
            outcome = payload if reply_type is bytes else decode_body(reply_type, header.body)
            self._reader.allow_full_frames()
        del self._sent[header.id]
        self._in_flight -= 1
        if self._backlog:
            self._send_backlog()
        sent.outcome(outcome)

    # Serving

    def _serve(self, header: Header, payload: bytes) -> None:
        if header.id in self._serving:
            raise ProtocolError(f"request id {header.id} is already in flight")
        if len(self._serving) >= limits.REQUESTS_IN_FLIGHT:
            raise ProtocolError(f"more than {limits.REQUESTS_IN_FLIGHT} requests in flight")
        try:
            request = self.serves.decode(header.name, header.body)
            check_role(self.identity, request.roles, header.name)
            result = self.handle(request, payload)
        except ProtocolError:
            raise
        except Exception:
            self._fail(header.id, Failure())
            return
        if not isinstance(result, _UNFINISHED):
            self._reply(header.id, result)
            return
        deadline = self.runtime.now() + header.timeout_ms / 1000 if header.timeout_ms else None
        serving = _Serving(header.id, deadline, len(payload) + request.reply_bytes())
        self._serving[header.id] = serving
        self._serving_bytes += serving.weight
        serving.start(result, self._served)
        if self.failure is not None:
            serving.cancel()
        elif self._serving:
            self._keep_ticking()

    def _served(self, result: object, serving: _Serving) -> None:
        identifier = serving.identifier
        del self._serving[identifier]
        self._serving_bytes -= serving.weight
        if not isinstance(result, Failure):
            self._reply(identifier, result)
        elif serving.expired and result.check(CancelledError):
            self._fail(identifier, Failure(errors.TimedOut("the request's deadline passed")))
        else:
            self._fail(identifier, result)
        if self._input_paused:
            self._dispatch()

    def _reply(self, identifier: int, result: Any) -> None:
        self._reader.allow_full_frames()
        try:
            if isinstance(result, (bytes, list)):
                payload = result if isinstance(result, list) else [result]
                frame = encode_frame(Kind.REPLY, identifier, payload=payload)
            else:
                frame = encode_frame(Kind.REPLY, identifier, body=result)
        except Exception:
            self._fail(identifier, Failure())
        else:
            self._answer(frame)

    def _fail(self, identifier: int, failure: Failure) -> None:
        error = failure.value
        if isinstance(error, CancelledError):
            error = errors.Cancelled("the request was cancelled")
        elif not isinstance(error, PFSError):
            _log.failure("A request from {peer} failed", failure, peer=self.label)
            error = PFSError(f"an internal error ({type(error).__name__}); see the server's log")
        self._answer(
            encode_frame(Kind.FAILURE, identifier, error.code, 0, printable(error.message))
        )

    def _answer(self, frame: Payload) -> None:
        if self.may_answer():
            self._write(frame)
        else:
            self.close("this end has stopped serving")

    # The connection

    def connectionMade(self) -> None:
        self.transport.registerProducer(self, True)

    def dataReceived(self, data: bytes) -> None:
        self.has_heard = True
        self._silent_ticks = 0
        self._reader.feed(data)
        self._dispatch()

    def payload_room(self) -> memoryview | None:
        """A transport may receive into this, and call `payload_received` for `dataReceived`."""
        return self._reader.payload_room()

    def payload_received(self, count: int) -> None:
        self._silent_ticks = 0
        self._reader.filled(count)
        self._dispatch()
        if self._reader.awaits_payload():
            self._keep_ticking()

    def _dispatch(self) -> None:
        if self._dispatching:
            return
        self._dispatching = True
        try:
            while self.failure is None and not self._overloaded():
                frame = self._reader.next_frame()
                if frame is None:
                    break
                self._received(*frame)
        except ProtocolError as error:
            self.reject(error.message)
        finally:
            self._dispatching = False
        if self.failure is None and self._overloaded() != self._input_paused:
            self._input_paused = not self._input_paused
            if self._input_paused:
                self.transport.pauseProducing()
            else:
                self.transport.resumeProducing()

    def _overloaded(self) -> bool:
        return self._serving_bytes >= limits.BYTES_IN_FLIGHT or (
            self.accepted and self._output_full
        )

    def _received(self, header: Header, payload: bytes) -> None:
        if header.kind is Kind.REQUEST:
            self._serve(header, payload)
        elif header.kind is Kind.CANCEL:
            if header.id in self._serving:
                self._serving[header.id].cancel()
        elif header.kind is not Kind.ALIVE:
            self._answered(header, payload)

    def _write(self, frame: Payload) -> None:
        if self.failure is None:
            self.transport.writeSequence(frame)

    def pauseProducing(self) -> None:
        self._output_full = True

    def resumeProducing(self) -> None:
        self._output_full = False
        self._send_backlog()
        if self._input_paused:
            self._dispatch()

    def stopProducing(self) -> None:
        """`connectionLost` follows."""

    def _keep_ticking(self) -> None:
        if self._ticker is None and self.failure is None:
            self._ticker = self.runtime.call_later(self.patience / _SILENT_TICKS, self._tick)

    def _tick(self) -> None:
        # Ticks are counted, not seconds, so that a process that was frozen does not blame others.
        self._ticker = None
        self._silent_ticks = self._silent_ticks + 1 if self._sent else 0
        if self._silent_ticks > _SILENT_TICKS:
            self.close(f"no answer for {self.patience:g} s")
            return
        now = self.runtime.now()
        for serving in list(self._serving.values()):
            if serving.deadline is not None and serving.deadline <= now and not serving.expired:
                serving.expired = True
                serving.cancel()
        # On a slow link, one payload can take longer to arrive than its sender's patience.
        if self._serving or self._reader.awaits_payload():
            self._write(encode_frame(Kind.ALIVE, 0))
        if self._sent or self._serving:
            self._keep_ticking()

    def reject(self, reason: str) -> None:
        """End the connection for something that the other end did wrong."""
        _log.warn("Dropped {peer}: {reason}", peer=self.label, reason=printable(reason))
        self.close(reason)

    def close(self, reason: str = "closed by this end", flush: bool = False) -> None:
        """End the connection. Nothing that arrives after this call is acted on."""
        if self.failure is None:
            self._end(Unreachable(f"{self.label}: {reason}"))
            if self.transport is not None:
                self.transport.unregisterProducer()
                (self.transport.loseConnection if flush else self.transport.abortConnection)()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        if self.failure is None:
            known = isinstance(reason.value, PFSError)
            self._end(reason.value if known else Unreachable(f"{self.label}: connection lost"))

    def _end(self, failure: Any) -> None:
        self.failure = failure
        cancel_timer(self._ticker)
        unanswered, self._sent = self._sent, {}
        self._backlog.clear()
        self.lost()
        for serving in list(self._serving.values()):
            serving.cancel()
        for sent in unanswered.values():
            sent.outcome(failure.about(None))
        self.ended.fire()
