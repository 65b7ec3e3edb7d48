"""What one session knows about one file. It dies with the session, or when it is released."""

from contextlib import suppress

from attrs import define, field

from pfs.client.blocks import FileBlocks
from pfs.client.channels import DataChannels
from pfs.client.counters import Counters
from pfs.client.harvester import Harvester
from pfs.client.link import MetaLink
from pfs.client.namespace import Namespace
from pfs.client.pins import Pin, Pins
from pfs.client.tokens import TokenTable
from pfs.client.volume import Observer
from pfs.core.errors import BadHandle, PFSError, SessionEnded
from pfs.core.locks import LockTable
from pfs.core.ranges import INFINITY
from pfs.core.recipe import Recipe
from pfs.runtime.waiting import Signal, Tasks
from pfs.wire.metadata.files import Grant


@define
class Shared:
    """The parts of a client that all its files use."""

    link: MetaLink
    channels: DataChannels
    names: Namespace
    harvester: Harvester
    counters: Counters
    observers: list[Observer]
    tasks: Tasks = field(factory=Tasks)
    progress: dict[int, None] = field(factory=dict)
    """Files on which bytes have moved while a revoke waited."""
    last_report: int = 0
    lock_waits: int = 0


class FileState:
    def __init__(self, shared: Shared, grant: Grant) -> None:
        self.shared = shared
        self.link = shared.link
        self.runtime = shared.link.runtime
        self.session = shared.link.session
        self.id = grant.file
        self.path = b""
        self.recipe = grant.recipe
        self.max_size = grant.recipe.max_size
        self.generation = 0
        self.time_generation = 0
        self.written: set[int] = set()
        self.stored_size = 0
        """As far as bytes have reached the data servers. Beyond it, what is not cached is zero."""
        self.size = 0
        """The file is at least this long, while any token is held."""
        self.tokens = TokenTable()
        self.pins = Pins()
        self.blocks = FileBlocks(shared.harvester.pool, grant.file, grant.recipe.block)
        self.locks = LockTable()
        self.changed = Signal()
        """Fires when a surrender or a write-back ends, and at death."""
        self.disturbances = 0
        """Counts revokes and this client's own writes."""
        self.handles = 0
        self.writers = 0
        self.writing = False
        """Whether the metadata server takes the file to be open for writing here."""
        self.torn = False
        """A write failed, and no version stands for the bytes until settling takes every token."""
        self.orphaned = False
        self.dead = False
        self.flushes = 0
        self.synced_flushes = 0
        self.error: PFSError | None = None
        self.errors = 0
        """How many write-backs have failed. Each handle reports each new one once."""
        self.errors_told = 0
        """How many had failed when a handle last reported one."""

    def apply(self, grant: Grant) -> None:
        if self.tokens.readable:
            self.size = max(self.size, grant.size)
            self.stored_size = max(self.stored_size, grant.size)
        else:
            # Truncation takes every token, so only now can the file have shrunk.
            self.size = self.stored_size = grant.size
            self.torn = False
        self.generation, self.time_generation = grant.generation, grant.time_generation
        self.written.update(grant.written)
        self.set_recipe(grant.recipe)
        self.writing |= grant.write
        self.tokens.add(grant.write, grant.ranges)

    def set_recipe(self, recipe: Recipe) -> None:
        if recipe.epoch > self.recipe.epoch:
            if recipe.losses > self.recipe.losses and self.flushes != self.synced_flushes:
                self.lost_unsynced()
            self.recipe = recipe

    def lost_unsynced(self) -> None:
        self.fail(PFSError("a data server lost power, and may have lost bytes not yet synced"))

    def fail(self, error: PFSError) -> None:
        self.error = error
        self.errors += 1

    def size_is_exact(self) -> bool:
        return self.tokens.readable.covers(self.size, INFINITY)

    def made_progress(self) -> None:
        if self.tokens.leaving:
            self.shared.progress[self.id] = None

    def check_alive(self) -> None:
        self.link.check(self.session)
        if self.dead:
            raise SessionEnded("the file's tokens were given up")

    async def until_trusted(self) -> None:
        if self.dead or not self.link.may_hurry():
            await self.link.until_trusted(self.session)
            self.check_alive()

    async def until_held(self, write: bool, start: int, end: int) -> bool:
        """Wait until a token covers the range. Says whether that needed no server."""
        tokens, hit = self.tokens, True
        while True:
            # After a grant, a turn of the reactor here could let a revoke in first.
            if not self.link.trusted():
                await self.link.until_trusted(self.session)
            self.check_alive()
            if write and not self.writers:
                raise BadHandle("the file was closed")
            if tokens.leaving and tokens.is_leaving(write, start, end):
                await self.changed.wait()
            elif tokens.covers(write, start, end):
                return hit
            else:
                await self.link.call(tokens.request(self.id, write, start, end), self.session)
            hit = False

    async def until_readable(self, start: int, end: int) -> bool:
        """Like `until_held`, but it takes the write token for bytes that will soon be written."""
        tokens = self.tokens
        lacking = self.writers and not tokens.readable.covers(start, end)
        if lacking and tokens.expects_write(start, end):
            with suppress(BadHandle):
                return await self.until_held(True, start, end)
        return await self.until_held(False, start, end) and not lacking

    async def pin(self, write: bool, start: int, end: int) -> Pin:
        """Call this in the turn in which `until_held` returned."""
        pin = await self.pins.take(start, end, exclusive=write)
        try:
            await self.until_trusted()
        except BaseException:
            self.pins.release(pin)
            raise
        return pin
