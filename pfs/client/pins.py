"""Orders this client's own operations, and revokes, on one file: first come, first served.

An operation pins its range only once it has the token. A revoke queues like any operation, so it
waits for those in flight and holds back later ones.
"""

from collections import deque

from attrs import define
from twisted.internet.defer import Deferred


@define(eq=False)
class Pin:
    start: int
    end: int
    exclusive: bool
    turn: Deferred[None] | None = None
    """Set while it waits."""

    def blocks(self, start: int, end: int, exclusive: bool) -> bool:
        return self.start < end and start < self.end and (exclusive or self.exclusive)


class Pins(list[Pin]):
    __slots__ = ("_turns",)

    def __init__(self) -> None:
        self._turns: deque[Deferred[None]] | None = None

    def block(self, start: int, end: int, exclusive: bool) -> bool:
        return any(pin.blocks(start, end, exclusive) for pin in self)

    async def take(self, start: int, end: int, exclusive: bool) -> Pin:
        pin = Pin(start, end, exclusive)
        if self and self.block(start, end, exclusive):
            pin.turn = Deferred()
        self.append(pin)
        if pin.turn is not None:
            try:
                await pin.turn
            except BaseException:
                self.release(pin)
                raise
        return pin

    def release(self, pin: Pin) -> None:
        self.remove(pin)
        if not self:
            return
        # Only the outermost release wakes anyone, or a long queue would nest that many calls.
        outermost = self._turns is None
        turns = self._turns = deque() if self._turns is None else self._turns
        for index, waiter in enumerate(self):
            if waiter.turn is not None and pin.blocks(waiter.start, waiter.end, waiter.exclusive):
                earlier = (self[before] for before in range(index))
                if not any(it.blocks(waiter.start, waiter.end, waiter.exclusive) for it in earlier):
                    turns.append(waiter.turn)
                    waiter.turn = None
            if waiter.exclusive and waiter.start <= pin.start and pin.end <= waiter.end:
                break  # All later ones that waited for `pin` wait for this one too.
        if outermost:
            while turns:
                turns.popleft().callback(None)
            self._turns = None
