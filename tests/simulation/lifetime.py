"""Keeps what one simulation leaves behind from ever running in another.

A killed process is a heap of suspended coroutines. Left to the garbage collector, their `finally`
blocks would run, and log, at some moment that no seed decides.
"""

import gc
import inspect
from contextlib import suppress
from itertools import count
from types import CoroutineType

from twisted.internet.defer import DebugInfo
from twisted.logger import globalLogPublisher

from pfs.runtime.waiting import Tasks

_RUNS_BETWEEN_FULL_COLLECTIONS = 50
_runs = count(1)


def begin():
    """From here on, the collector runs only when asked, and sees only what the simulation makes."""
    if next(_runs) % _RUNS_BETWEEN_FULL_COLLECTIONS == 0:
        gc.collect()
    gc.freeze()
    gc.disable()


def end():
    """Call this once every process is dead."""
    observers, globalLogPublisher._observers = globalLogPublisher._observers, []
    try:
        for found in gc.get_objects():
            if type(found) is Tasks:
                found.stopped = True  # Or a `finally` block would start new work.
        while suspended := list(filter(_is_unfinished, gc.get_objects())):
            for coroutine in suspended:
                with suppress(Exception):
                    coroutine.close()
        for found in gc.get_objects():
            if type(found) is DebugInfo:
                found.failResult = None
    finally:
        globalLogPublisher._observers = observers
        gc.unfreeze()
        gc.enable()


def _is_unfinished(found):
    return type(found) is CoroutineType and inspect.getcoroutinestate(found) in (
        inspect.CORO_CREATED,
        inspect.CORO_SUSPENDED,
    )
