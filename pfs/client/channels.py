"""This session's connections to the data servers, dialled when first needed."""

from contextlib import suppress
from typing import TypeVar

from attrs import define, field

from pfs.client.counters import Counters
from pfs.client.link import MetaLink
from pfs.core.errors import Missing, NotServing, PFSError, Refused, Unreachable
from pfs.core.names import printable
from pfs.runtime.waiting import Signal, Tasks
from pfs.wire.framing import Payload
from pfs.wire.messages import Hello, Request, Role
from pfs.wire.metadata.sessions import GetServers, ServerAddress
from pfs.wire.network import Network, dial
from pfs.wire.peer import Peer

T = TypeVar("T")

_REDIAL_WAIT_SECONDS = 0.1


@define
class _Channel:
    peer: Peer | None = None
    dialling: bool = False
    dialled: Signal = field(factory=Signal)
    failure: PFSError | None = None
    """Why the server did not serve, until it does again."""
    failing_since: float = 0.0
    failed_at: float = 0.0
    calls: int = 0


class DataChannels:
    def __init__(self, link: MetaLink, network: Network, counters: Counters) -> None:
        self._link = link
        self._runtime = link.runtime
        self._network = network
        self._counters = counters
        self._servers: dict[int, ServerAddress] = {}
        self._channels: dict[int, _Channel] = {}
        self._dials = 0
        self._tasks = Tasks()

    def learn(self, servers: tuple[ServerAddress, ...]) -> None:
        self._servers.update((server.id, server) for server in servers)

    async def names(self, servers: set[int]) -> dict[int, str]:
        if not servers <= self._servers.keys():
            self.learn(await self._link.call(GetServers()))
        return {id_: self._servers[id_].name if id_ in self._servers else "?" for id_ in servers}

    def label(self, server: int) -> str:
        known = self._servers.get(server)
        return f"data server {f'{printable(known.name)} ({known.address})' if known else server}"

    def failing_for(self, server: int) -> float:
        """For how many seconds the server has not served, as far as this client knows."""
        channel = self._channels.get(server)
        if channel is None or channel.failure is None:
            return 0.0
        return channel.failed_at - channel.failing_since

    def is_suspect(self, server: int) -> bool:
        channel = self._channels.get(server)
        if channel is None or channel.failure is None:
            return False
        return self._runtime.now() - channel.failed_at < self._link.lease

    def calls_in_flight(self) -> int:
        return sum(channel.calls for channel in self._channels.values())

    def trouble(self) -> list[str]:
        failing = [
            channel.failure.message
            for server, channel in self._channels.items()
            if channel.failure and (channel.calls or self.is_suspect(server))
        ]
        return failing or [
            f"no answer from {self.label(server)}"
            for server, channel in self._channels.items()
            if channel.calls
        ]

    async def call(self, server: int, request: Request[T], payload: Payload = ()) -> T:
        """One attempt. Errors name the server."""
        channel = self._channels.get(server) or self._channels.setdefault(server, _Channel())
        channel.calls += 1
        try:
            peer = channel.peer
            if peer is None or peer.failure is not None:
                peer = await self._connect(server, channel)
            self._counters.data_requests += 1
            reply = await peer.call(request, payload)
        except PFSError as error:
            label = self.label(server)
            known = self._servers.get(server)
            cause = error.message.removeprefix(f"data server {known.name}: " if known else "")
            named = error if label in cause else type(error)(f"{label}: {cause}")
            if isinstance(error, Unreachable | NotServing):
                self._failed(channel, named)
            raise named from None
        finally:
            channel.calls -= 1
        channel.failure = None
        return reply

    def _failed(self, channel: _Channel, error: PFSError) -> None:
        channel.failed_at = self._runtime.now()
        if channel.failure is None:
            channel.failing_since = channel.failed_at
        channel.failure = error

    async def _connect(self, server: int, channel: _Channel) -> Peer:
        if not channel.dialling:
            channel.dialling = True
            self._tasks.spawn(self._dial(server, channel))
        if channel.dialling and isinstance(channel.failure, Unreachable):
            # It failed before, so another copy may be the quicker way.
            await channel.dialled.wait_at_most(self._runtime, _REDIAL_WAIT_SECONDS)
        elif channel.dialling:
            await channel.dialled.wait()
        if channel.peer is None or channel.peer.failure is not None:
            raise (channel.failure or Unreachable("connection lost")).about(None)
        return channel.peer

    async def _dial(self, server: int, channel: _Channel) -> None:
        link, session = self._link, self._link.session
        try:
            if server not in self._servers:
                self.learn(await link.call(GetServers(), session))
            elif channel.failure is not None and link.trusted():
                self._tasks.spawn(self._refresh())
            known = self._servers.get(server)
            if known is None:
                raise Unreachable("it has left the cluster")
            self._dials += 1
            hello = Hello(
                "data", link.cluster, session=session, connection=self._dials, server=server
            )
            peer = Peer(self._runtime, self.label(server), link.lease)
            await dial(self._network, known.address, peer, hello, Role.DATA)
            channel.peer = peer
        except (Missing, Refused) as error:
            self._failed(channel, await self._confirmed(server, error))
        except PFSError as error:
            self._failed(channel, error)
        finally:
            channel.dialling = False
            channel.dialled.fire()

    async def _confirmed(self, server: int, error: PFSError) -> PFSError:
        """A stranger at the server's address is final only if that still is its address."""
        dialled = self._servers[server].address
        await self._refresh()
        if self._servers[server].address != dialled:
            return Unreachable(f"{self.label(server)}: it has moved")
        if self._servers[server].replaced:
            return Missing("its disk is gone, and it now runs on an empty or different directory")
        return error

    async def _refresh(self) -> None:
        with suppress(PFSError):
            self.learn(await self._link.call(GetServers()))

    def reset(self) -> None:
        """Close every connection. Each belongs to the session that dialled it."""
        channels, self._channels = self._channels, {}
        tasks, self._tasks = self._tasks, Tasks()
        tasks.stop()
        for channel in channels.values():
            if channel.peer is not None:
                channel.peer.close()
