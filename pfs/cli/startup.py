"""What makes the process start and end quickly. Most of `pfs ls` is spent importing."""

import atexit
import gc
import os
import sys

_IMPORTING_THRESHOLD = 300_000

_usual_thresholds: list[tuple[int, int, int]] = []


def begin_process() -> None:
    _fill_closed_streams()
    # Modules are not garbage. Searching them for it, now and at exit, costs a quarter of the time.
    _usual_thresholds.append(gc.get_threshold())
    gc.set_threshold(_IMPORTING_THRESHOLD)
    atexit.register(gc.freeze)


def imports_are_done() -> None:
    if _usual_thresholds:
        gc.freeze()
        gc.set_threshold(*_usual_thresholds.pop())


def _fill_closed_streams() -> None:
    """Or a socket would get that number, and a file's bytes with it. Reading still fails."""
    for name in ("stdin", "stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(os.open(os.devnull, os.O_WRONLY), "w"))
