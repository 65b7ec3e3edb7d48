"""Keeps Python's signal handlers out of the client's code, when the main thread runs some of it.

A `KeyboardInterrupt` can be raised between any two steps, and would leave the cache half changed.
Masking signals does not help, since another thread then takes them for the main one. So the
handlers are swapped for those few microseconds, and called afterwards.
"""

import _signal  # type: ignore[import-not-found]
import signal
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")

# The wrappers in `signal` convert to enums, which takes longer than a cached read.
_get_handler, _set_handler = _signal.getsignal, _signal.signal
_NAMES = ("INT", "TERM", "HUP", "QUIT", "ALRM", "USR1", "USR2", "VTALRM", "XCPU")
_WATCHED = tuple(int(signal.Signals[f"SIG{name}"]) for name in _NAMES)

_seen: list[object] = []
_handlers: dict[int, Callable[[int, FrameType | None], Any]] = {}
_held: list[tuple[int, FrameType | None]] = []
_holding = False


def uninterrupted(action: Callable[..., T], *arguments: object) -> T:
    global _holding
    if [*map(_get_handler, _WATCHED)] != _seen:
        _learn_handlers()
    try:
        _holding = True
        for number in _handlers:
            _set_handler(number, _hold)
        return action(*arguments)
    finally:
        _holding = False
        for number in _handlers:
            _set_handler(number, _handlers[number])
        while _held:
            _hold(*_held.pop(0))


def _hold(number: int, frame: FrameType | None) -> None:
    if _holding:
        _held.append((number, frame))
    else:
        _handlers[number](number, frame)


def _learn_handlers() -> None:
    global _handlers, _seen
    seen = [*map(_get_handler, _WATCHED)]
    # A stand-in is still there if one handler raised while the others were being put back.
    _handlers = {
        number: _handlers[number] if handler is _hold else handler
        for number, handler in zip(_WATCHED, seen, strict=True)
        if callable(handler)
    }
    _seen = seen
